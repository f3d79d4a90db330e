"""The live agent. `run_agent` puts it together, and `Agent.step` is one second of its life.

    reader thread        main thread                             publisher thread
    bus ─ frames ─ queue ─ decode ─ pipeline ─ checkpoint ─ outbox ─ broker

Only the main thread touches the pipeline. No fault of the bus, the disk or the broker ends the
agent: each part lists its own under `faults`, and the main thread tells of them in `health`.
"""

import logging
import time
from contextlib import ExitStack
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from packwatch.can.bus import steady_s
from packwatch.can.decode import Decoder
from packwatch.can.polling import PollingBus, open_bus
from packwatch.messages import EventMessage, HealthMessage
from packwatch.mqtt.publisher import MqttPublisher
from packwatch.pipeline import Pipeline
from packwatch.service.balancing import LiveBalancing
from packwatch.service.checkpoints import Checkpoints, StateWriter
from packwatch.service.health import HealthWatch, TrafficWatch
from packwatch.service.host import WallClock, disk_faults, notify, prefer_small_heap
from packwatch.service.probe import HealthProbe
from packwatch.service.reader import BusBatch, BusReader
from packwatch.service.worker import ProcessWorker
from packwatch.store import Store
from packwatch.version import VERSION

log = logging.getLogger(__name__)

log.setLevel(logging.INFO)

_FLUSH_TIMEOUT_S = 5  # for the last messages to reach the broker; our judgement


def run_agent(decoder: Decoder, directory: Path) -> None:
    config = decoder.config
    assert config.can is not None
    prefer_small_heap()
    with ExitStack() as stack:
        store = stack.enter_context(Store(directory, config))
        worker = ProcessWorker()
        stack.callback(worker.shutdown, cancel_futures=True)
        pipeline = Pipeline(config, store.load(), worker=worker, live=True)
        balancing = LiveBalancing(decoder) if config.balancing else None
        sends_on = balancing.channels if balancing else ()
        bus = stack.enter_context(open_bus(config, decoder.can_filters(), sends_on))
        reader = BusReader(bus, balancing)
        reader.stop_on_signals()
        agent = Agent(
            decoder, pipeline, store, reader, bus if isinstance(bus, PollingBus) else None
        )
        probe = stack.enter_context(HealthProbe(directory))
        agent.begin()
        if agent.publisher:
            stack.enter_context(agent.publisher)
        with reader:
            channels = ", ".join(config.can.channels)
            log.info("%s is reading %s; its state is in %s.", VERSION, channels, directory)
            notify("READY=1")
            for batch in reader:
                agent.step(batch)
                probe.answer(agent.health)
                notify("WATCHDOG=1")  # proves that this thread and the reader both live
        notify("STOPPING=1")
        agent.end()


class Agent:
    """Call `begin`, then `step` with each batch, then `end`."""

    def __init__(
        self,
        decoder: Decoder,
        pipeline: Pipeline,
        store: Store,
        reader: BusReader,
        polling: PollingBus | None = None,
    ) -> None:
        self._decoder = decoder
        self._pipeline = pipeline
        self._store = store
        self._reader = reader
        self._polling = polling
        self._clock = WallClock()
        self._now_s = steady_s()
        self._watch = HealthWatch()
        self._traffic = TrafficWatch(self._now_s)
        self._writer = StateWriter(decoder.config, pipeline, store, live=True)
        self._checkpoints = Checkpoints(self._writer, self.health, self._now_s)
        self._connections = 0
        # A new installation or configuration shows at once that it works.
        self._owes_results = pipeline.engine.time_s == 0 or any(pipeline.engine.change)
        settings = decoder.config.mqtt
        self.publisher = MqttPublisher(settings, store) if settings else None

    def begin(self) -> None:
        """Announce the start. The publisher may be started after this."""
        self._queue_notices()
        self._queue_health()
        self._checkpoints.commit(self._now_s)
        if self.publisher is None:
            return
        self._renew_will(self.publisher)
        # With the same ID as before a power cut, the broker ends the dead connection at once,
        # and so its will cannot arrive after we are back.
        vehicle, state_id = self._decoder.config.vehicle, self._pipeline.engine.state_id
        identity = sha256(f"{vehicle}/{state_id}".encode()).hexdigest()[:12]
        self.publisher.client_id = self.publisher.settings.client_id or f"packwatch-{identity}"

    def step(self, batch: BusBatch) -> None:
        self._now_s = batch.until_s
        self._follow_clock()
        self._analyse(batch)
        self._queue_notices()
        was_silent = "bus_silent" in self._traffic.faults
        frames, stale = self._decoder.counts.mapped, self._pipeline.stale_signals
        self._traffic.observe(self._now_s, frames, self._reader.dropped, stale)
        if self.publisher and self.publisher.connections > self._connections:
            self._connections = self.publisher.connections
            if self._connections > 1:  # the last will has said that we are offline
                self._watch.request_message()
            self._renew_will(self.publisher)
        self._queue_health()
        if "bus_silent" in self._traffic.faults and not was_silent:
            self._checkpoints.commit(self._now_s)  # the power may go next
        self._checkpoints.write_if_due(self._now_s, silent="bus_silent" in self._traffic.faults)

    def end(self) -> None:
        """Save everything, and then publish the final results as far as the broker allows."""
        self._checkpoints.commit(self._now_s, everything=True)
        results = self._pipeline.finish() if self._traffic.frames else []
        self._checkpoints.queue([*results, self._pipeline.stamp(self.health(online=False))])
        self._checkpoints.commit(self._now_s, everything=True)
        deadline = time.monotonic() + _FLUSH_TIMEOUT_S
        while self.publisher and self.publisher.is_sending:
            if time.monotonic() > deadline:
                break
            time.sleep(0.02)
        self._checkpoints.remove_delivered(self._now_s)

    def _follow_clock(self) -> None:
        if step_s := self._clock.follow():
            self._pipeline.clock_stepped(step_s)
            sentence = (
                f"The clock was set {'forward' if step_s > 0 else 'back'} by {abs(step_s):.0f} s."
            )
            log.warning("clock_stepped: %s", sentence)
            self._watch.incident("clock_stepped", sentence)

    def _analyse(self, batch: BusBatch) -> None:
        offset_s = self._clock.offset_s
        frames = replace(batch.frames, time_s=batch.frames.time_s + offset_s)
        readings = self._decoder.decode(frames, batch.until_s + offset_s)
        if self._polling:
            self._polling.note_readings(readings)
        messages = self._pipeline.feed(readings, gather=True)
        for message in batch.messages:
            in_unix_time = message.model_copy(update={"time": round(message.time + offset_s, 3)})
            messages.append(self._pipeline.stamp(in_unix_time))
        if self._owes_results and self._traffic.frames:
            messages += self._pipeline.finish()
            self._owes_results = False
        self._checkpoints.queue(messages)

    def _queue_notices(self) -> None:
        notices = self._writer.notices(self._clock.now())
        self._checkpoints.queue(notices)
        for notice in notices:
            if isinstance(notice, EventMessage) and notice.event == "state_damaged":
                self._watch.incident(notice.event, notice.detail)

    def _queue_health(self) -> None:
        failed = {f"{name}_failed": error for name, error in self._pipeline.failures.items()}
        self._watch.observe(
            self._reader.faults
            | self._traffic.faults
            | self._clock.faults
            | self._checkpoints.faults
            | disk_faults(self._store.directory)
            | (self.publisher.faults if self.publisher else {})
            | failed,
            logged=failed,
        )
        if (faults := self._watch.due(self._now_s)) is not None:
            self._checkpoints.queue([self._pipeline.stamp(self.health(faults=faults))])

    def _renew_will(self, publisher: MqttPublisher) -> None:
        """Each connection has a will of its own, or subscribers would drop it as a duplicate."""
        publisher.will = self._pipeline.stamp(self.health(online=False, last_will=True, faults={}))

    def health(self, **fields: Any) -> HealthMessage:
        usual = {
            "time": self._clock.now(),
            "vehicle": self._decoder.config.vehicle,
            "online": True,
            "version": VERSION,
            "frames": self._traffic.frames,
            "dropped_frames": self._traffic.dropped,
            "broken_transfers": self._decoder.counts.broken,
            "stale_signals": len(self._pipeline.stale_signals),
            "queued_messages": self._store.queued_count(),
            "dropped_messages": self._store.dropped_count(),
            "faults": self._watch.faults,
        }
        return HealthMessage.model_validate(usual | fields)
