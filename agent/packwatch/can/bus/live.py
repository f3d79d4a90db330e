"""The live bus: all configured channels as one source of batches.

Each channel is a `Port`: `socketcan_port` for SocketCAN, `slcan_port` for serial adapters, and
`any_port` for python-can's other drivers.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from packwatch.batches import Frames
from packwatch.can.frames import CanFilter, frames_of, join_frames

if TYPE_CHECKING:
    import can

    from packwatch.config.can import Can

LONGEST_POLL_S = 0.25  # often enough to tell a stall from a sleep
RETRY_S = 1.0  # judgement: prompt after a cable is plugged in, and no load while it is out
SEND_S = 0.02  # a late command is worse than none; a fifth of the balancer's 100 ms batch
# A reader that was away this long has stalled. What it finds is of unknown age, and so is what an
# adapter hands over from a buffer of its own just afterwards. Both figures are our judgement.
STALL_S, _FLUSHED_AFTER_S = 1.0, 1.0


class NotOpenError(OSError):
    def __init__(self) -> None:
        super().__init__("the interface is not open")


def steady_s() -> float:
    """A clock that nobody can set and that, on Linux, runs on while the gateway is suspended."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


class Port(ABC):
    """One channel. It opens itself, and again after any failure."""

    def __init__(self, channel: str) -> None:
        self.channel = channel
        self.is_listen_only = False  # as far as is known without trying
        self.backlog_until_s = -math.inf
        self.poll_s = LONGEST_POLL_S  # how soon it must be polled again
        self.faults: dict[str, str] = {}  # replaced as a whole, never changed
        self.dropped = 0

    @abstractmethod
    def poll(self) -> None:
        """Collect what has arrived, without waiting."""

    @abstractmethod
    def take(self) -> Frames | None:
        """The frames collected since the last call, stamped by `steady_s`."""

    def close(self) -> None:
        """Release the channel for good."""
        self._release()

    @abstractmethod
    def send(self, message: "can.Message") -> None:
        """Raises OSError, after `SEND_S` at the latest, also if the frame before got nowhere."""

    def note_lag(self, caught_up_s: float, now_s: float) -> None:
        """What is read now may have waited since `caught_up_s`."""
        if now_s - caught_up_s > STALL_S:
            self.backlog_until_s = now_s + _FLUSHED_AFTER_S

    def _fail(self, error: Exception) -> None:
        cause = str(getattr(error, "strerror", None) or error).rstrip(".")
        sentence = f"{self.channel} is unavailable ({cause}); check that it exists and is up."
        self.faults = {"bus_unavailable": sentence}
        self._release()

    @abstractmethod
    def _release(self) -> None:
        """Let go of what is open, if anything is."""


class LiveBus:
    """Never fails: a channel that is away is named in `faults` and tried again each second.

    A channel that is not among `sends_on` is opened listen-only, where its driver can do that.
    """

    def __init__(
        self, settings: "Can", filters: Sequence[CanFilter] = (), sends_on: Collection[str] = ()
    ) -> None:
        self._names = settings.channels
        self._sends_on = () if settings.listen_only else sends_on
        self._nothing = replace(frames_of([]), bus_names=self._names)
        self._ports = [_port(settings, name, filters, name in sends_on) for name in self._names]
        self._until_s = steady_s()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for port in self._ports:
            port.close()

    @property
    def faults(self) -> dict[str, str]:
        return {name: text for port in self._ports for name, text in port.faults.items()}

    @property
    def dropped(self) -> int:
        """Frames lost to a full buffer or garbled on a serial line."""
        return sum(port.dropped for port in self._ports)

    @property
    def backlog_until_s(self) -> float:
        """Frames that were read by this time may be much older than their stamps, after a stall."""
        return max(port.backlog_until_s for port in self._ports)

    def read(self, duration_s: float) -> tuple[Frames, float]:
        """Listen until `duration_s` after the last batch's end.

        Returns the frames and this batch's end, both by `steady_s`.
        """
        start_s = self._until_s
        while True:
            polled_s, self._until_s = self._until_s, steady_s()
            for port in self._ports:
                port.note_lag(polled_s, self._until_s)
                port.poll()
            if (left_s := start_s + duration_s - self._until_s) <= 0:
                return self._collect(start_s), self._until_s
            time.sleep(min(left_s, *(port.poll_s for port in self._ports)))

    def send(self, message: "can.Message") -> None:
        """Send on the message's channel. Raises OSError."""
        for port in self._ports:
            if port.channel == message.channel:
                if port.is_listen_only or port.channel not in self._sends_on:
                    raise OSError("the interface is listen-only")
                return port.send(message)
        raise OSError(f"{message.channel} is none of the configured channels")

    def _collect(self, start_s: float) -> Frames:
        batches = [
            replace(frames, bus=np.full(len(frames), index, np.uint8), bus_names=self._names)
            for index, port in enumerate(self._ports)
            if (frames := port.take())
        ]
        if not batches:
            return self._nothing
        frames = join_frames(batches)
        if len(batches) > 1:
            frames = frames[np.argsort(frames.time_s, kind="stable")]
        # The kernel stamps by the wall clock, which may have been set meanwhile. Unlike a log's
        # stamps, which timing/ repairs, these are known to lie within the batch.
        time_s = np.maximum.accumulate(frames.time_s.clip(start_s, self._until_s))
        return replace(frames, time_s=time_s)


def _port(settings: "Can", channel: str, filters: Sequence[CanFilter], sends: bool) -> Port:
    if settings.interface == "socketcan":
        from packwatch.can.bus.socketcan_port import SocketCanPort

        return SocketCanPort(channel, filters)
    from packwatch.can.bus.any_port import AnyPort  # python-can, which takes 5 MB
    from packwatch.can.bus.slcan_port import SlcanPort

    listen_only = not sends if settings.listen_only is None else settings.listen_only
    kind = SlcanPort if settings.interface == "slcan" else AnyPort
    return kind(settings, channel, listen_only)
