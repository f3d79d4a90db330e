"""Runs each costly job in a child process of its own, so that the agent neither waits nor grows.

Jobs and results are pickled, but only across the pipes between the agent and its own child.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from packwatch import models

P = ParamSpec("P")
T = TypeVar("T")

_NICEST = 19  # the lowest priority in nice(2)
_ORPHAN_GRACE_S = 5  # so that a living agent's own time limit strikes first


class WorkerError(Exception):
    """A job failed, overran or was stopped."""


class ProcessWorker(ThreadPoolExecutor):
    """One job at a time. A job is a function that a module defines, with its arguments."""

    def __init__(self, time_limit_s: float = 120, niceness: int = _NICEST) -> None:
        super().__init__(max_workers=1, thread_name_prefix="worker")
        self._time_limit_s, self._niceness = time_limit_s, niceness
        self._child_lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._stopping = False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return super().submit(self._run, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, the running job is stopped too."""
        if cancel_futures:
            super().shutdown(wait=False, cancel_futures=True)
            with self._child_lock:
                self._stopping = True
                if self._child:
                    self._child.kill()
        super().shutdown(wait)

    def _run(self, fn: Callable[..., T], args: object, kwargs: object) -> T:
        job = pickle.dumps((fn, args, kwargs))
        with self._start() as child:
            try:
                answer, complaint = child.communicate(job, self._time_limit_s)
            except subprocess.TimeoutExpired:
                child.kill()
                raise WorkerError(f"it overran its {self._time_limit_s:g} s") from None
            finally:
                self._child = None
        if child.returncode < 0:
            raise WorkerError(f"its process was ended by signal {-child.returncode}")
        if child.returncode:
            lines = complaint.decode(errors="replace").strip().splitlines()
            raise WorkerError(lines[-1] if lines else f"it exited with status {child.returncode}")
        result: T = pickle.loads(answer)
        return result

    def _start(self) -> "subprocess.Popen[bytes]":
        # The child finds the modules that the agent finds, and none in the working directory.
        path = os.pathsep.join(filter(None, sys.path))
        with self._child_lock:
            if self._stopping:
                raise WorkerError("the agent is stopping")
            limits = [str(self._time_limit_s), str(self._niceness)]
            self._child = subprocess.Popen(
                [sys.executable, "-P", __file__, *limits, *["plain"] * models.are_plain()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
            )
            return self._child


def _serve(time_limit_s: float, niceness: int) -> None:
    """The child. It steps back before it imports anything heavy."""
    if sys.platform != "win32":
        os.nice(niceness)
        signal.alarm(int(time_limit_s) + _ORPHAN_GRACE_S)  # in case the agent is killed meanwhile
    answer, sys.stdout = sys.stdout.buffer, sys.stderr
    fn, args, kwargs = pickle.load(sys.stdin.buffer)
    answer.write(pickle.dumps(fn(*args, **kwargs)))
    answer.flush()


if __name__ == "__main__":
    if "plain" in sys.argv:
        models.prefer_plain()  # as in the agent
    _serve(float(sys.argv[1]), int(sys.argv[2]))
