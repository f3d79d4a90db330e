"""The balancer on a live bus: which frames it may believe, and getting its commands out.

It runs on steady time, which no setting of a clock disturbs. docs/methods/balancing-faults.md
lists what can fail, and what then stops the current.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from typing import TYPE_CHECKING

from packwatch.batches import Frames
from packwatch.can.bus import LiveBus, steady_s
from packwatch.can.bus.live import STALL_S, NotOpenError
from packwatch.can.decode import Decoder
from packwatch.can.frames import join_frames
from packwatch.messages import Message

if TYPE_CHECKING:
    import can

    from packwatch.balancing import Balancer

# All of these are our judgement.
_RETRY_S = 60.0  # after an internal error
_UNSENT_HOLD_OFF_S, _UNSENT_FAULT_S = 10.0, 60.0  # after a command that did not go out
_OPENING_S = 5.0  # a serial adapter takes two seconds to open
_STOP_TRIES = 3
# Several steps cost hardly more than one, and give the same messages with the same times. So advice
# is worked out only this often, unless a BMS's permit may withdraw it.
_ADVICE_EVERY_S = 5.0


class LiveBalancing:
    def __init__(self, decoder: Decoder) -> None:
        self._config = config = decoder.config
        assert config.balancing is not None
        self._period_s = config.balancing.period_s
        # The main thread's decoder is not to be shared, but what is frozen in it may be.
        self._decoder = deepcopy(decoder, {id(one): one for one in (config, *decoder.bindings)})
        self._commands = None
        if config.balancing.transmit:
            from packwatch.can.command import CanCommands  # loads python-can and cantools

            self._commands = CanCommands(config)
        self._hazards = self._commands.hazards if self._commands else []
        self.channels = self._commands.channels if self._commands else set()  # that it sends on
        self.balancer = self._new_balancer()
        self._waiting: list[Frames] = []
        is_urgent = self.channels or any(pack.balancing_permit for pack in config.packs)
        self._patience_s = 0.0 if is_urgent else _ADVICE_EVERY_S - self._period_s
        self._discarded_until_s = self._retry_s = self._unsent_s = -math.inf
        self._first_s = math.inf
        self._failure = self._unsent = ""
        self.faults: dict[str, str] = {}  # replaced as a whole, for another thread reads it
        self._note_faults(0.0)

    @property
    def next_step_s(self) -> float:
        """When a command is next due."""
        return self.balancer.next_step_s

    def step(self, bus: LiveBus, frames: Frames, until_s: float) -> list[Message]:
        if until_s < self._retry_s:
            return []
        self._first_s = min(self._first_s, until_s)
        frames = self._without_backlog(bus, frames)
        self._waiting.append(frames)
        return self._advance(bus, until_s) if until_s > self.next_step_s + self._patience_s else []

    def halt(self, bus: LiveBus, until_s: float) -> list[Message]:
        """Tell every converter to stop. Returns the last messages."""
        overdue = self._advance(bus, until_s) if self._waiting and self._patience_s else []
        return overdue + self._stop(bus, until_s)

    def _advance(self, bus: LiveBus, until_s: float) -> list[Message]:
        """After an error, the converters are told to stop and a new balancer begins later."""
        waiting, self._waiting = self._waiting, []
        try:
            messages = self.balancer.take(self._decoder.decode(join_frames(waiting), until_s))
            if self._commands:
                # After a stall in the line above, the setpoints are as old as their readings.
                is_late = steady_s() - until_s > STALL_S
                setpoints = self.balancer.setpoints
                due = self._commands.stop() if is_late else self._commands.due(setpoints)
                self._send(bus, due, until_s)
            self._failure = ""
        except Exception as error:
            messages = self._stop(bus, until_s)
            self._failure = f"{error!r}; the converters were told to stop."
            self.balancer, self._retry_s = self._new_balancer(), until_s + _RETRY_S
        self._note_faults(until_s)
        return messages

    def _stop(self, bus: LiveBus, until_s: float) -> list[Message]:
        for frame in self._commands.stop().values() if self._commands else ():
            for _ in range(_STOP_TRIES):
                with suppress(OSError):
                    bus.send(frame)
                    break
        return self.balancer.halt(until_s)

    def _new_balancer(self) -> "Balancer":
        from packwatch.balancing import Balancer  # an agent that does not balance is spared it

        commanded = self._commands.packs if self._commands else ()
        return Balancer(self._config, self._hazards, commanded)

    def _without_backlog(self, bus: LiveBus, frames: Frames) -> Frames:
        """What waited in a buffer during a stall would pass for fresh."""
        backlog_until_s = bus.backlog_until_s
        if self.channels and backlog_until_s > self._discarded_until_s:  # advice may time out
            self._discarded_until_s, self._waiting = backlog_until_s, []
            self.balancer.discard_readings()
        if len(frames) and frames.time_s[0] <= backlog_until_s:
            return frames[frames.time_s > backlog_until_s]
        return frames

    def _send(self, bus: LiveBus, frames: Mapping[int, "can.Message"], now_s: float) -> None:
        """A pack whose commands are lost is held idle, or its loop would wind up unheard."""
        for index, frame in frames.items():
            try:
                bus.send(frame)
            except OSError as error:
                if isinstance(error, NotOpenError) and now_s < self._first_s + _OPENING_S:
                    self.balancer.hold_off(index, now_s + self._period_s)
                    continue
                self.balancer.hold_off(index, now_s + _UNSENT_HOLD_OFF_S)
                name = self._config.packs[index].name
                self._unsent = f"Balancing commands for {name} are not sent ({error})."
                self._unsent_s = now_s

    def _note_faults(self, now_s: float) -> None:
        names = self._config.pack_names
        defects = (f"{names[n]}: {text}." for n, text in self.balancer.defects.items())
        faults = {
            "balancing_unsafe": self._hazards and f"It stays idle: {' '.join(self._hazards)}",
            "balancing_failed": self._failure,
            "balancing_tripped": " ".join(defects),
            "command_unsent": self._unsent if now_s < self._unsent_s + _UNSENT_FAULT_S else "",
        }
        self.faults = {name: text for name, text in faults.items() if text}
