"""The agent's side of the bus: a thread that reads frames and hands them over once a second.

It waits for neither the disk nor an analysis, so frames are read in time. The balancer runs here
too, so that no command to a converter is ever late.
"""

import queue
import signal
import threading
from collections.abc import Iterator
from typing import NamedTuple, Self

from packwatch.batches import Frames
from packwatch.can.bus import LiveBus, steady_s
from packwatch.can.frames import join_frames
from packwatch.messages import Message
from packwatch.service.balancing import LiveBalancing

_BATCH_S = 1.0  # the oldest that a reading gets before it is analysed
_TICK_S = 0.1  # while transmitting: the longest from a signal to stop to the zero command
# Our judgement: what may wait for a stalled main thread.
_MOST_BATCHES, _MOST_MESSAGES = 60, 1000
# Each would end the process at once, with a converter still running.
_ENDING_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGPWR")


class BusBatch(NamedTuple):
    """Its times are by `steady_s`, and its messages are not yet stamped."""

    frames: Frames
    until_s: float
    messages: list[Message]


class BusReader:
    def __init__(self, bus: LiveBus, balancing: LiveBalancing | None) -> None:
        self._bus = bus
        self._balancing = balancing
        self._batches: queue.Queue[BusBatch] = queue.Queue(_MOST_BATCHES)
        self._dropped = 0
        self._until_s = steady_s()
        self._stopping = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, name="reader", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._thread.join(5 * _BATCH_S)

    def __iter__(self) -> Iterator[BusBatch]:
        """A batch a second, silent or not, until `stop`."""
        while self._thread.is_alive() or not self._batches.empty():
            try:
                yield self._batches.get(timeout=0.05 if self._stopping else 2 * _BATCH_S)
            except queue.Empty:
                continue
        if self._error:
            raise self._error

    def stop(self) -> None:
        """Safe to call from a signal handler."""
        self._stopping = True

    def stop_on_signals(self) -> None:
        """Those that are ignored stay so, as SIGHUP is under `nohup`."""
        known = [getattr(signal, name) for name in _ENDING_SIGNALS if hasattr(signal, name)]
        fatal = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
        for number in (signal.SIGTERM, signal.SIGINT, *fatal):
            signal.signal(number, lambda *_: self.stop())

    @property
    def dropped(self) -> int:
        return self._dropped + self._bus.dropped

    @property
    def faults(self) -> dict[str, str]:
        return self._bus.faults | (self._balancing.faults if self._balancing else {})

    def _run(self) -> None:
        unsent: list[Message] = []
        is_last = False
        try:
            while not is_last:
                frames, until_s, messages = self._read()
                if (is_last := self._stopping) and self._balancing:
                    messages += self._balancing.halt(self._bus, until_s)
                unsent = (unsent + messages)[-_MOST_MESSAGES:]
                try:
                    self._batches.put_nowait(BusBatch(frames, until_s, unsent))
                    unsent = []
                except queue.Full:
                    self._dropped += len(frames)
        except BaseException as error:
            self._error = error
            if self._balancing:
                self._balancing.halt(self._bus, steady_s())

    def _read(self) -> BusBatch:
        balancing = self._balancing
        if balancing is None or not balancing.channels:
            frames, until_s = self._bus.read(_BATCH_S)
            advice = balancing.step(self._bus, frames, until_s) if balancing else []
            return BusBatch(frames, until_s, advice)
        parts: list[Frames] = []
        messages, end_s = [], self._until_s + _BATCH_S
        while not parts or (self._until_s < end_s and not self._stopping):
            # A tick ends just after a step falls due, so that its command leaves at once.
            wait_s = balancing.next_step_s - self._until_s
            frames, self._until_s = self._bus.read(
                wait_s + 1e-4 if 0 <= wait_s < _TICK_S else _TICK_S
            )
            parts.append(frames)
            messages += balancing.step(self._bus, frames, self._until_s)
        return BusBatch(join_frames(parts), self._until_s, messages)
