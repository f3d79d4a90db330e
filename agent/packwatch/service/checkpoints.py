"""Writing the pipeline's state and its messages to the store, and when to do so.

A checkpoint is one commit: the messages, and the state that gave rise to them. So a power
cut can lose the last two minutes of evidence, but never a queued message.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from packwatch.analysis import State
from packwatch.config import Config
from packwatch.messages import EventMessage, HealthMessage, Message
from packwatch.messages.event import URGENT_EVENTS
from packwatch.pipeline import Pipeline
from packwatch.service.host import trim_heap
from packwatch.store import DiskError, Store
from packwatch.store.directory import HEALTH_PART, requested_replacements

log = logging.getLogger(__name__)

# Each write wears the flash. The periods are our judgement of that against what a power cut loses.
_CHECKPOINT_S = 118  # just under the two minutes that docs/gateway.md promises
# A gateway that has just started may be on a short trip, and waits only a share of its uptime.
_SHARE_OF_UPTIME, _SHORTEST_WAIT_S = 1 / 12, 20
_SILENT_CHECKPOINT_S = 3600
_GATHER_S = 2  # messages, and acknowledgements, that come close together share a write
_RETRY_S = 5  # while the disk takes no writes


class StateWriter:
    """Commits messages together with the state that gave rise to them."""

    def __init__(self, config: Config, pipeline: Pipeline, store: Store, *, live: bool) -> None:
        self._live = live  # a replay's events bear the time of its data
        self._config = config
        self._pipeline = pipeline
        self.store = store
        self._applied_requests: set[Path] = set()  # whose files are still there
        store.withdraw(pipeline.engine.is_void)

    def notices(self, time_s: float) -> list[Message]:
        """Apply an operator's `replaced` requests, and tell of lost evidence and damaged files."""
        messages = self._pipeline.engine.notices(time_s) if self._live else []
        for path, pack in requested_replacements(self.store.directory).items():
            if path in self._applied_requests:
                continue
            self._applied_requests.add(path)
            if pack in self._config.pack_names:
                messages += self.catch_up()
                time = {"time": time_s} if self._live else {}
                events = self._pipeline.replace_pack(pack)
                messages += [event.model_copy(update=time) for event in events]
            else:
                log.warning("%s: no pack is named '%s' any more; ignored.", path, pack)
        for report in self.store.take_damage_reports():
            log.warning("%s", report)
            event = EventMessage(time=time_s, event="state_damaged", detail=report)
            messages.append(self._pipeline.stamp(event))
        return messages

    def catch_up(self) -> list[Message]:
        return self._pipeline.catch_up()

    def commit(
        self,
        messages: Sequence[Message],
        own_parts: State | None = None,
        *,
        everything: bool = True,
        capped: bool = True,
    ) -> None:
        """Raises DiskError if nothing could be written."""
        state = self._pipeline.save(everything=everything) | (own_parts or {})
        self.store.commit(state, messages, capped=capped)
        for path in list(self._applied_requests):
            with suppress(OSError):
                path.unlink(missing_ok=True)
                self._applied_requests.remove(path)


class Checkpoints:
    """When the live agent writes, and what it does if the disk fails. Times are steady seconds."""

    def __init__(
        self, writer: StateWriter, health: Callable[[], HealthMessage], now_s: float
    ) -> None:
        self.faults: dict[str, str] = {}
        self._writer = writer
        self._store = writer.store
        self._health = health
        self._pending: list[Message] = []
        self._written_s = -math.inf
        self._started_s = self._due_s = now_s

    def queue(self, messages: Sequence[Message]) -> None:
        """Add stamped messages to the next commit."""
        self._pending += messages
        if any(isinstance(one, EventMessage) and one.event in URGENT_EVENTS for one in messages):
            self._written_s = -math.inf  # it waits for no other

    def write_if_due(self, now_s: float, *, silent: bool = False) -> None:
        """A silent bus brings nothing that a power cut could lose."""
        has_gathered = now_s - self._written_s >= _GATHER_S
        may_wait = silent and not self.faults and now_s - self._written_s < _SILENT_CHECKPOINT_S
        if (now_s >= self._due_s and not may_wait) or (self._pending and has_gathered):
            self.commit(now_s)
        elif has_gathered and not self.faults:
            self.remove_delivered(now_s)

    def commit(self, now_s: float, *, everything: bool = False) -> None:
        messages, self._pending = self._pending, []
        wait_s = max(_SHARE_OF_UPTIME * (now_s - self._started_s), _SHORTEST_WAIT_S)
        health = messages[-1] if messages and messages[-1].kind == "health" else self._health()
        messages += self._writer.catch_up()
        try:
            self._writer.commit(messages, {HEALTH_PART: health.model_dump()}, everything=everything)
            self.faults = {}
        except DiskError as error:
            self._store.hold(messages)
            self.faults, wait_s = {"disk_unwritable": str(error)}, _RETRY_S
        self._written_s, self._due_s = now_s, now_s + min(wait_s, _CHECKPOINT_S)
        trim_heap()  # a commit follows each evaluation, and these two use the most

    def remove_delivered(self, now_s: float) -> None:
        if self._store.has_delivered:
            self._written_s = now_s
            try:
                self._store.commit(None, [])
            except DiskError:
                self.commit(now_s)  # which tells of it
