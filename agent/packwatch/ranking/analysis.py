"""Ranks the parallel packs by capacity, and says by how much and how surely they differ.

Three methods see the same samples, and decide.py makes the message of their results:

    counts.py      -> cycles.py -> electrodes.py, electrode_fit.py -> capacity.py
                                            each pack's whole capacity, which gives the order
    counts.py      -> charge_share.py       who does the work in the range that is used
    differences.py -> fuzzy_comparator.py   a score for each pair, after Wunsch et al.

All would be misled by a faulty current sensor (sensor_faults.py) or by a record that spans a
change of pack (replacement.py), so this analysis looks for those and drops what they spoil.
"""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Literal

import numpy as np

from packwatch.analysis import Analysis, State
from packwatch.batches import Samples
from packwatch.battery.chemistry import PLAUSIBLE_C_RATE
from packwatch.config import Config
from packwatch.messages import EventMessage, Message, RankingMessage
from packwatch.numerics.robust import nan_outside
from packwatch.ranking import parameters as par
from packwatch.ranking.accumulate import RowWindow
from packwatch.ranking.capacity import FitKeeper
from packwatch.ranking.decide import Assessment, Comparisons, Snapshots, SohWatch, ranking_message
from packwatch.ranking.differences import DifferenceHistograms
from packwatch.ranking.pairs import pairs_of, pairs_with
from packwatch.ranking.replacement import SerialWatch, find_replacements
from packwatch.ranking.sensor_faults import SensorFaults


class RankingAnalysis(Analysis):
    name = "ranking"
    rests_on = ("current", "connected")

    def __init__(self, config: Config, worker: Executor | None = None) -> None:
        super().__init__(config, worker)
        self._names = names = config.pack_names
        self._window_s = config.ranking.window_days * 86400
        self.differences, self._window = DifferenceHistograms(config), RowWindow(config)
        self._serials, self._faults = SerialWatch(names), SensorFaults(names)
        self._soh, self._fits = SohWatch(names), FitKeeper(config, worker)
        self.snapshots = Snapshots.none(len(pairs_of(len(names))[0]))
        self._snapshot_due_s = 0.0

    @property
    def serials(self) -> dict[str, int]:
        return self._serials.confirmed

    @classmethod
    def applies_to(cls, config: Config) -> bool:
        return True

    def take(self, samples: Samples) -> list[Message]:
        events: list[Message] = []
        for change in self._serials.take(samples):
            before, samples = samples.split(change.time_s)
            self._gather(before)
            events.append(self._replace(change.time_s, change.pack, change.time_s, change.detail))
        self._gather(samples)
        return events

    def evaluate(self, time_s: float) -> list[Message]:
        if len(self._names) < 2:
            return []
        messages: list[Message] = [*self._sensor_events(time_s)]
        self._fits.collect()
        found = None
        if time_s >= self._snapshot_due_s:
            self._snapshot_due_s = (time_s // par.SNAPSHOT_EVERY_S + 1) * par.SNAPSHOT_EVERY_S
            messages += self._replacements(time_s)
            found = self._assess(time_s, "if due")
            self.snapshots = self._snapshots_with(time_s, found)
            messages += self._soh.update(time_s, self.snapshots)
        if self.interim:
            messages.append(self._message(time_s, found or self._assess(time_s)))
        return messages

    def conclude(self, time_s: float) -> list[Message]:
        if len(self._names) < 2:
            reason = "A ranking needs two packs or more."
            return [RankingMessage(time=time_s, status="insufficient_data", reason=reason)]
        self._fits.collect()
        return [self._message(time_s, self._assess(time_s, "now"))]

    def forget_pack(self, pack: int) -> None:
        self._serials.forget_pack(pack)
        self._drop(pack, self._window.latest_s)

    def save(self) -> State:
        return self.differences.save() | self._window.save() | self._other_parts()

    def checkpoint(self) -> State:
        return self.differences.checkpoint() | self._window.checkpoint() | self._other_parts()

    def _other_parts(self) -> State:
        watch = {
            "serials": self._serials.save(),
            "faults": self._faults.save(),
            "soh": self._soh.save(),
        }
        snapshots = {"packs": self._names, "due_s": self._snapshot_due_s, **self.snapshots.save()}
        return self._fits.save() | {"watch": watch, "reviews": snapshots}

    def restore(self, state: State) -> None:
        self.differences.restore(state)
        self._window.restore(state)
        self._fits.restore(state)
        watch, snapshots = state["watch"], state["reviews"]
        self._serials.restore(watch["serials"])
        self._faults.restore(watch["faults"])
        self._soh.restore(watch["soh"])
        saved_names = list(snapshots["packs"])
        self.snapshots = Snapshots.restore(snapshots).for_packs(saved_names, self._names)
        self._snapshot_due_s = snapshots["due_s"]

    def _gather(self, samples: Samples) -> None:
        if len(self._names) > 1:
            most_a = PLAUSIBLE_C_RATE * self.config.battery.pack_capacity_ah
            current_a = nan_outside(samples["current"], -most_a, most_a)
            samples = replace(samples, values={**samples.values, "current": current_a})
            self.differences.take(samples, self._faults.trusted)
            self._window.take(samples)
            self._soh.take(samples)
            self._fits.lowest_cells.take(samples)

    def _sensor_events(self, time_s: float) -> list[EventMessage]:
        trusted = self._faults.trusted
        events = self._faults.update(time_s, self._window.rows(time_s).sensor_state)
        for pack in np.flatnonzero(trusted & ~self._faults.trusted).tolist():
            self.differences.forget_pack(pack)  # they have counted the fault's first hour
        return events

    def _replacements(self, time_s: float) -> list[EventMessage]:
        found = find_replacements(self._window.rows(time_s), self._faults.trusted, self.config)
        return [self._replace(time_s, *replacement) for replacement in found]

    def _replace(self, time_s: float, pack: int, installed_s: float, detail: str) -> EventMessage:
        self._drop(pack, installed_s)
        name = self._names[pack]
        return EventMessage(time=time_s, event="pack_replaced", pack=name, detail=detail)

    def _drop(self, pack: int, before_s: float) -> None:
        self.differences.forget_pack(pack)
        self._window.forget_pack(pack, before_s)
        self.snapshots = self.snapshots.without(pairs_with(pack, len(self._names)))
        self._faults.forget_pack(self._names[pack])
        self._soh.forget_pack(pack)
        self._fits.forget_pack(pack)

    def _assess(self, time_s: float, fit: Literal["no", "if due", "now"] = "no") -> Assessment:
        evidence, rows = self.differences.evidence(time_s), self._window.rows(time_s)
        found = Comparisons.of(evidence, rows, self._faults.trusted, self.config)
        calendar_s, packs = time_s + self.parked_s, np.isfinite(found.shares.pct)
        if fit == "if due":
            is_read = self.interim or any(pack.soh for pack in self.config.packs)
            self._fits.update(calendar_s, rows, packs, is_read)
        latest = self._fits.fresh(calendar_s, rows, packs) if fit == "now" else self._fits.latest
        capacities = self._fits.capacities(calendar_s, found.shares, latest)
        return Assessment(**vars(found), capacities=capacities)

    def _snapshots_with(self, time_s: float, found: Assessment) -> Snapshots:
        """The window's earlier snapshots, and this one."""
        age_s = time_s - self.snapshots.time_s
        earlier = self.snapshots[(age_s > 0) & (age_s < self._window_s)]
        return earlier + Snapshots.one(time_s, found, self._soh.lead_pct)

    def _message(self, time_s: float, found: Assessment) -> RankingMessage:
        snapshots = self._snapshots_with(time_s, found)
        return ranking_message(time_s, found, snapshots, self._faults.described, self.config)
