"""Simulated and real batteries through the ranking analysis alone."""

from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.batches import DAY_S, Readings
from packwatch.config.ranking import Ranking
from packwatch.engine import Engine
from packwatch.ranking import RankingAnalysis
from packwatch.recording import open_recording
from packwatch.sim.mapping import config_of
from packwatch.sim.physics import drive
from packwatch.sim.sensors import Sensors
from packwatch.timing.align import Aligner
from tests.support import shared
from tests.support.packs import joined

BATCH_H = 6  # the analysis takes a snapshot no more often
SIGNALS = ("current", "voltage", "connected", "temperature")


def stretches(vehicles, days, rate_hz, signals=SIGNALS):
    """Every vehicle's samples, six hours at a time. No serial number gives a swap away."""
    sensors = [Sensors(vehicle, rate_hz) for vehicle in vehicles]
    aligners = [Aligner(config_with(vehicle, signals)) for vehicle in vehicles]
    hours = []
    for traces in drive(vehicles, 24 * days):
        hours.append([one.read(trace) for one, trace in zip(sensors, traces, strict=True)])
        if len(hours) == BATCH_H:
            batches = (
                joined([_only(hour, signals) for hour in own]) for own in zip(*hours, strict=True)
            )
            yield [aligner.take(batch) for aligner, batch in zip(aligners, batches, strict=True)]
            hours = []


def _only(readings, signals):
    series = {key: one for key, one in readings.series.items() if key.quantity in signals}
    return Readings(readings.until_s, series)


def config_with(vehicle, signals):
    config = config_of(vehicle)
    unmapped = {name: None for name, _, _ in config.packs[0].signals() if name not in signals}
    packs = tuple(pack.model_copy(update=unmapped) for pack in config.packs)
    return config.model_copy(update={"packs": packs})


def with_values(samples, **values):
    """The samples with other quantities; None takes one away."""
    merged = dict(samples.values) | values
    return replace(samples, values={name: v for name, v in merged.items() if v is not None})


def with_ranking(config, **settings):
    return config.model_copy(update={"ranking": Ranking(**config.ranking.model_dump() | settings)})


def ranking_engine(config, state=None, **options):
    """An engine with the ranking alone."""
    engine = Engine(config, state, **options)
    engine.analyses = {RankingAnalysis.name: engine.analyses[RankingAnalysis.name]}
    return engine


@dataclass
class Run:
    """A ranking analysis that is fed stretches, and keeps its events."""

    analysis: RankingAnalysis
    events: list = field(default_factory=list)
    until_s: float = 0.0

    @classmethod
    def of(cls, config):
        analysis = RankingAnalysis(config)
        analysis.interim = False
        return cls(analysis)

    def feed(self, samples, watch=True):
        self.until_s = samples.until_s
        self.events += self.analysis.take(samples)
        if watch and len(samples):
            self.events += self.analysis.evaluate(samples.until_s)

    def ranking(self):
        return self.analysis.conclude(self.until_s)[0]


def recorded(data_set, name, days=np.inf, **ranking):
    """A public table's configuration, and the samples of its first `days`, six hours at a time."""
    recording = open_recording([str(shared(name))], data_set.config(ranking=ranking))
    batches = []
    for batch in recording.readings():
        batches.append(batch)
        if batch.until_s > batches[0].until_s + days * DAY_S:
            break
    readings = joined(batches)
    samples, parts = Aligner(recording.config).take(readings), []
    for end_s in np.arange(samples.time_s[0], samples.until_s, BATCH_H * 3600) + BATCH_H * 3600:
        part, samples = samples.split(end_s)
        parts.append(part)
    return recording.config, parts


def intervals(ranking, field="charge_share"):
    """Arrays of each pack's estimate, and of its interval's two ends."""
    return np.array([(one.pct, one.low, one.high) for one in getattr(ranking, field).values()]).T


def week_by_week(config, parts, field="charge_share"):
    """The events of a long record, and the intervals [week, end, pack] of its full weeks."""
    run, weeks = Run.of(config), []
    for count, part in enumerate(parts, 1):
        run.feed(part)
        if count * BATCH_H % (7 * 24) == 0:
            weeks.append(intervals(run.ranking(), field)[1:])
    return run.events, np.array(weeks)


def overlapping(weeks):
    """Whether each interval meets that of the week before."""
    low, high = weeks[:, 0], weeks[:, 1]
    return (low[1:] <= high[:-1]) & (low[:-1] <= high[1:])
