"""The live agent on simulated time in a process of its own, so that its memory is its own.

`run` starts it, and hands it frames through a pipe. Nothing at the top may load pydantic.
"""

import logging
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from typing import NamedTuple

from packwatch.service.startup import import_paho, load_decoder
from packwatch.service.worker import ProcessWorker
from tests.support import ROOT, usage

_PIECE = 5000  # frames, so that the agent's process never holds many


class PatientWorker(ProcessWorker):
    """Simulated time waits for each fit, whose peak memory is noted."""

    peak_mb = cpu_s = 0

    def submit(self, fn, /, *args):
        before_s, future = sum(os.times()[2:4]), super().submit(fn, *args)
        while not wait([future], 0.05).done:
            with suppress(AttributeError, OSError, IndexError):  # not yet started, or just ended
                self.peak_mb = max(self.peak_mb, usage.peak_mb(self._child.pid))
        self.cpu_s += sum(os.times()[2:4]) - before_s
        return future


class RepeatingWorker(Executor):
    """Runs the electrode fit and each pack's OCV fit once, and then repeats those results."""

    def __init__(self, worker):
        self._worker, self._results = worker, {}

    def submit(self, fn, *args):
        ocv_job = None if args else fn.args[0]
        key = ocv_job and ocv_job.pack
        if self._results.get(key) is None:
            self._results[key] = self._worker.submit(fn, *args).result()
        future, result = Future(), self._results[key]
        future.set_result(result.model_copy(update={"time": ocv_job.time_s}) if ocv_job else result)
        return future


class Used(NamedTuple):
    """The first three count from before the first batch."""

    cpu_s: float  # without the fits
    rare_cpu_s: float  # of the fits, and of the steps that wrote to the disk
    written_mb: float
    resident_mb: float
    peak_mb: float
    fit_peak_mb: float
    state_mb: float  # unpacked


def run(config_path, stretches, batch_s, times_s, *, every_fit=False):
    """What it has `Used` at each of these times from its start, and after a clean stop then."""
    command = [sys.executable, "-m", __name__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as child:
        with suppress(BrokenPipeError):  # it has seen enough
            pickle.dump((config_path, batch_s, times_s, every_fit), child.stdin)
            for frames in stretches:
                for piece in _pieces(frames):
                    pickle.dump(piece, child.stdin)
        child.stdin.close()
        return [Used(*one) for one in pickle.loads(child.stdout.read())]


def _pieces(frames):
    return (frames[start : start + _PIECE] for start in range(0, len(frames), _PIECE))


def _received(until_s):
    """The frames of that many seconds."""
    start_s = None
    while sys.stdin.buffer.peek():
        frames = pickle.load(sys.stdin.buffer)
        start_s = start_s or frames.time_s[0]
        yield frames[frames.time_s < start_s + until_s]
        if frames.time_s[-1] >= start_s + until_s:
            return


def _serve(config_path, batch_s, times_s, every_fit):
    logging.disable()
    decoder = load_decoder(config_path)
    import_paho()
    from packwatch.service.host import prefer_small_heap
    from tests.support.fast_forward import fast_forward

    def used():
        memory_mb = usage.resident_mb(), usage.peak_mb(), worker.peak_mb
        cpu_s = time.process_time() - start_s, rare_s + worker.cpu_s
        return *cpu_s, usage.written_mb() - start_mb, *memory_mb, _state_mb(directory)

    prefer_small_heap()
    directory, worker = config_path.with_suffix(".state"), PatientWorker()
    fits = worker if every_fit else RepeatingWorker(worker)
    steps = fast_forward(decoder, directory, _received(times_s[-1]), batch_s, times_s[-1], fits)
    start_s = step_s = time.process_time()
    start_mb = step_mb = usage.written_mb()
    rare_s, due_s = 0, list(times_s)
    for elapsed_s in steps:
        rare_s += (time.process_time() - step_s) * (usage.written_mb() > step_mb)
        if due_s and elapsed_s >= due_s[0]:
            del due_s[0]
            yield used()
        step_mb, step_s = usage.written_mb(), time.process_time()
    yield used()


def _state_mb(directory):
    """Read by another process, which leaves this one's memory be."""
    script = """
import pathlib, sys
from packwatch.store import codec, read_snapshot
print(len(codec.serialise(read_snapshot(pathlib.Path(sys.argv[1])).state)) / 1e6)
"""
    return float(subprocess.check_output([sys.executable, "-c", script, directory]))


if __name__ == "__main__":
    pickle.dump(list(_serve(*pickle.load(sys.stdin.buffer))), sys.stdout.buffer)
