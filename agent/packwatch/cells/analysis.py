"""The cells analysis: what is watched in each pack, and what is published when."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from packwatch.analysis import Analysis, State
from packwatch.batches import Samples
from packwatch.battery.chemistry import CHEMISTRIES, PLAUSIBLE_C_RATE
from packwatch.battery.coulomb import charge_moved
from packwatch.cells import parameters as p
from packwatch.cells.accumulate import CellAccumulator
from packwatch.cells.decide import CellsVerdict, judge
from packwatch.cells.extremes import ExtremesAccumulator, judge_spread
from packwatch.cells.results import cells_message, event_for, spread_message, weak_cell_event
from packwatch.cells.state import (
    STATE_VERSION,
    CellCheckpoints,
    LastCellsVerdict,
    restore_last,
    restore_pack,
    save_last,
    save_pack,
)
from packwatch.config import Config, Pack
from packwatch.messages import Message
from packwatch.numerics.robust import nan_outside


def _is_watched(pack: Pack) -> bool:
    return bool(pack.cell_voltages or (pack.cell_voltage_min and pack.cell_voltage_max))


class CellsAnalysis(Analysis):
    """Judges every pack that has its cell voltages, or else its lowest and highest."""

    name = "cells"
    rests_on = ("current", "connected", "cell_voltages", "cell_voltage_min", "cell_voltage_max")
    rests_on_battery = ("pack_capacity_ah",)
    learns_at_rest = True  # a parked pack shows its leaks best

    def __init__(self, config: Config, worker: Executor | None = None) -> None:
        super().__init__(config, worker)
        self._names = config.pack_names
        self._strings: dict[int, CellAccumulator] = {}
        self._extremes: dict[int, ExtremesAccumulator] = {}
        self._checkpoints: dict[int, CellCheckpoints] = {}
        self._last: dict[int, LastCellsVerdict] = {}
        for pack in range(len(config.packs)):
            self.forget_pack(pack)

    @classmethod
    def applies_to(cls, config: Config) -> bool:
        return any(map(_is_watched, config.packs))

    def take(self, samples: Samples) -> list[Message]:
        most_a = PLAUSIBLE_C_RATE * self.config.battery.pack_capacity_ah
        currents_a = nan_outside(samples["current"], -most_a, most_a)
        samples = replace(samples, values={**samples.values, "current": currents_a})
        for pack, string in self._strings.items():
            current_a, readings = samples["current"][pack], samples.cell_voltages.get(pack)
            flowing = np.isfinite(current_a) & (samples["connected"][pack] != 0)
            moved_ah = np.where(flowing, charge_moved(current_a, samples.span_s), 0)
            if readings and readings.current_a is not None:
                at_cells_a = nan_outside(readings.current_a, -most_a, most_a)
                readings = replace(readings, current_a=at_cells_a)
            if readings and samples.parked_s:
                readings = replace(readings, time_s=readings.time_s + samples.parked_s)
            string.take(samples.time_s + samples.parked_s, moved_ah, readings)
        for pack, extremes in self._extremes.items():
            extremes.take(samples, pack)
        return []

    def evaluate(self, time_s: float) -> list[Message]:
        messages: list[Message] = []
        for pack, last in self._last.items():
            if self._is_due(time_s, pack):
                messages += self._judge(time_s, pack, final=False)
                last.evaluated_s = time_s
        return messages

    def conclude(self, time_s: float) -> list[Message]:
        return [one for pack in self._last for one in self._judge(time_s, pack, final=True)]

    def forget_pack(self, pack: int) -> None:
        if cells := len(self.config.packs[pack].cell_voltages):
            self._strings[pack] = CellAccumulator(cells, self.config.battery)
            self._checkpoints[pack] = CellCheckpoints()
        elif _is_watched(self.config.packs[pack]):
            self._extremes[pack] = ExtremesAccumulator(self.config.battery)
        else:
            return
        self._last[pack] = LastCellsVerdict()

    def save(self) -> State:
        return self._saved(self._strings)

    def checkpoint(self) -> State:
        capacity_ah = self.config.battery.pack_capacity_ah
        strings = self._strings.items()
        return self._saved({n: self._checkpoints[n].lean(one, capacity_ah) for n, one in strings})

    def restore(self, state: State) -> None:
        by_pack: dict[str, State] = {}
        for full_name, part in state.items():
            name, _, key = full_name.rpartition("/")
            by_pack.setdefault(name, {})[key] = part
        for pack in self._last:
            parts = by_pack.get(self._names[pack])
            if parts and parts["open"]["valid_for"] == self._valid_for(pack):
                if pack in self._strings:
                    restore_pack(self._strings[pack], parts)
                else:
                    self._extremes[pack].restore(parts["open"]["extremes"])
                self._last[pack] = restore_last(parts["open"]["told"])

    def _saved(self, strings: dict[int, CellAccumulator]) -> State:
        state: State = {}
        for pack, last in self._last.items():
            if pack in strings:
                parts = save_pack(strings[pack])
            else:
                parts = {"open": {"extremes": self._extremes[pack].save()}}
            parts["open"] |= {"valid_for": self._valid_for(pack), "told": save_last(last)}
            state |= {f"{self._names[pack]}/{key}": part for key, part in parts.items()}
        return state

    def _valid_for(self, pack: int) -> list[float]:
        """What a saved pack must agree with: the format, the cell count and the capacity."""
        cells = len(self.config.packs[pack].cell_voltages)
        return [STATE_VERSION, cells, self.config.battery.pack_capacity_ah]

    def _is_due(self, time_s: float, pack: int) -> bool:
        last = self._last[pack]
        if last.evaluated_s is None:
            return True
        if (
            last.findings.decided
            and not self.interim
            and time_s - last.evaluated_s < p.EVENTS_ONLY_S
        ):
            return False
        source = self._strings[pack].averager if pack in self._strings else self._extremes[pack]
        return bool(np.max(source.last_read_s) - self.parked_s >= last.evaluated_s)

    def _judge(self, time_s: float, pack: int, *, final: bool) -> list[Message]:
        """A result if it is final or news, and the events. A final one leaves the findings be."""
        last, name, battery = self._last[pack], self._names[pack], self.config.battery
        capacity_ah = battery.pack_capacity_ah
        if string := self._strings.get(pack):
            statistics = string.statistics()
            verdict = judge(
                statistics,
                string.averager.last_read_s,
                last.findings,
                battery.chemistry,
                final=final,
            )
            findings = verdict.findings
            events = [
                event_for(event, time_s, name, cell, verdict, capacity_ah)
                for event, cell in self._unannounced(last, verdict, final)
            ]
        else:
            is_sloped = CHEMISTRIES[battery.chemistry].is_sloped
            spread = judge_spread(self._extremes[pack].all_rows(), last.findings.weak, is_sloped)
            findings = last.findings._replace(decided=spread.weak is not None, weak=spread.weak)
            is_news = spread.weak and not last.announced.get("weak_cell")
            events = [weak_cell_event(time_s, name, spread)] if is_news else []
            if spread.weak or not final:
                last.announced["weak_cell"] = [0] if spread.weak else []
        if not final:
            is_stale = last.published_s is None or abs(time_s - last.published_s) >= p.REPEAT_S
            is_changed, last.findings = findings.named != last.findings.named, findings
            if not (self.interim and (is_changed or is_stale)):
                return [*events]
            last.published_s = time_s
        if string:
            return [
                cells_message(time_s, name, statistics, verdict, capacity_ah, string.averager),
                *events,
            ]
        return [spread_message(time_s, name, spread), *events]

    @staticmethod
    def _unannounced(
        last: LastCellsVerdict, verdict: CellsVerdict, final: bool
    ) -> list[tuple[str, int]]:
        """Each finding has one event, and another only if it was refuted in between."""
        found, news = verdict.findings, []
        named = {
            "cell_suspect": sorted(found.suspects, key=lambda cell: -verdict.score[cell]),
            "cell_self_discharge": [cell for cell, _ in found.leaks],
            "loose_joint": list(found.loose_joints),
        }
        for event, cells in named.items():
            told = last.announced.get(event, [])
            new = [cell for cell in cells if cell not in told]
            if not final and event == "cell_suspect":
                told = [
                    cell
                    for cell in told
                    if cell in cells or not verdict.score[cell] < p.ORDINARY_SCORE
                ]
            elif not final and (found.decided or event == "cell_self_discharge"):
                told = [cell for cell in told if cell in cells]
            last.announced[event] = told + new
            news += [(event, cell) for cell in new]
        return news
