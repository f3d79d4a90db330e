"""Accumulates the fuzzy comparator's three inputs for each pair of packs a and b.

    D1 = sign(mean current) · (i_a - i_b)   where the mean current's size is in the top 5 %
    D2 = d · (i_a - i_b)                    where it is in the bottom 15 %
    D3 = d · (v_a - v_b)                    at the end of a rest with open contactors

d is 1 after half an hour of mostly discharge and -1 after mostly charge, so a positive difference
always speaks for a having more capacity. No samples are kept, only histograms.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from packwatch.analysis import State
from packwatch.batches import Bools, Floats, Ints, Samples
from packwatch.config import Config
from packwatch.numerics.robust import mean_where, zero_unless
from packwatch.ranking import parameters as par
from packwatch.ranking.fuzzy_comparator import Distribution, PairDistributions
from packwatch.ranking.histogram import AsinhBins, PairHistogram
from packwatch.ranking.pairs import pairs_of

MINUTE_MS = 60_000
# The current runs against the last half hour's direction, there was none, or it runs along it.
AGAINST, ALONG, WAYS = 0, 2, 3


class DifferenceHistograms:
    """Which currents are high or low is known only at evaluation, so the differences are
    counted by class of mean current, and the classes are picked then."""

    def __init__(self, config: Config) -> None:
        names, battery = config.pack_names, config.battery
        self._first, self._second = pairs_of(len(names))
        self._lay_out_bins(battery.pack_capacity_ah, battery.cells_in_series)
        self._direction = RecentDirection(battery.pack_capacity_ah)
        self._rests = RestVoltages(names)
        window_s = config.ranking.window_days * 86400
        shape = par.CURRENT_CLASSES, WAYS, len(self._current_bins)
        self._currents = PairHistogram(names, shape, window_s)
        self._voltages = PairHistogram(names, (len(self._voltage_bins),), window_s)
        self._together_ms = PairHistogram(names, (1,), window_s)
        self._histograms = {
            "currents": self._currents,
            "voltages": self._voltages,
            "together_ms": self._together_ms,
        }

    def take(self, samples: Samples, trusted: Bools) -> None:
        """Count a batch. `trusted` [pack] is False for a pack whose current sensor is faulty."""
        while len(samples):
            part, samples = samples.split(self._currents.bucket_end_s(samples.time_s[0]))
            self._count(part, trusted)

    def evidence(self, time_s: float) -> list[PairDistributions]:
        """For each pair, the window that ends at `time_s`."""
        totals = (one.totals(time_s) for one in self._histograms.values())
        return list(map(self._evidence, *totals))

    def _evidence(self, currents: Ints, voltages: Ints, together_ms: Ints) -> PairDistributions:
        sizes = currents.sum(axis=(1, 2))
        high = _lowest(currents[::-1], sizes[::-1], par.HIGH_CURRENT_SHARE)
        low = _lowest(currents, sizes, par.LOW_CURRENT_SHARE)
        amperes = self._current_bins.centres
        return PairDistributions(
            float(together_ms[0]) / 3.6e6,
            Distribution(amperes, high.sum(axis=0)),
            Distribution(amperes, low[ALONG] + low[AGAINST, ::-1]),
            Distribution(self._voltage_bins.centres, voltages.astype(float)),
        )

    def forget_pack(self, pack: int) -> None:
        self._rests.forget_pack(pack)
        for histogram in self._histograms.values():
            histogram.forget_pack(pack)

    def save(self) -> State:
        return self._saved(PairHistogram.save)

    def checkpoint(self) -> State:
        return self._saved(PairHistogram.checkpoint)

    def restore(self, state: State) -> None:
        self._lay_out_bins(*state["bins"])  # the counts outlive a corrected nominal capacity
        self._direction.restore(state["phases"]["direction"])
        self._rests.restore(state["phases"]["rests"])
        for name, histogram in self._histograms.items():
            histogram.restore(state, name)

    def _saved(self, parts_of: Callable[[PairHistogram, str], State]) -> State:
        phases = {"direction": self._direction.save(), "rests": self._rests.save()}
        state: State = {"phases": phases, "bins": self._battery}
        for name, histogram in self._histograms.items():
            state |= parts_of(histogram, name)
        return state

    def _lay_out_bins(self, capacity_ah: float, cells: int) -> None:
        """Tuned with `CURRENT_CLASSES`. Stored counts rest on these figures."""
        self._battery = [capacity_ah, cells]
        self._classes = AsinhBins(capacity_ah / 280, per_unit=64, outermost=par.CURRENT_CLASSES - 1)
        self._current_bins = AsinhBins(capacity_ah / 3000, per_unit=3, outermost=26)  # to 1 C
        self._voltage_bins = AsinhBins(cells * 2e-5, per_unit=40, outermost=460)  # to 1 V a cell

    def _count(self, samples: Samples, trusted: Bools) -> None:
        """Count a batch that lies within one time bucket."""
        start_s = float(samples.time_s[0])
        usable = (samples["connected"] == 1) & np.isfinite(samples["current"]) & trusted[:, None]
        current_a = zero_unless(usable, samples["current"])
        mean_a, in_use = mean_where(usable, current_a)
        # Whole milliseconds add up alike wherever the batches are cut.
        span_ms = np.rint(samples.span_s * 1000).astype(np.int64) * in_use
        direction, one_way = self._direction.take(mean_a, span_ms)
        for difference_v in self._rests.take(samples, one_way):
            pairs = np.flatnonzero(np.isfinite(difference_v))
            bins = self._voltage_bins
            cells = pairs * len(bins) + bins.outermost + bins.signed_index(difference_v[pairs])
            self._voltages.add(start_s, cells)
        both = usable[self._first] & usable[self._second]
        together_ms = span_ms.sum() - np.array([span_ms[~row].sum() for row in both], dtype=int)
        self._together_ms.add(start_s, np.arange(len(both)), together_ms)
        self._count_currents(start_s, current_a, mean_a, direction, both)

    def _count_currents(
        self, time_s: float, current_a: Floats, mean_a: Floats, direction: Ints, both: Bools
    ) -> None:
        """`both` [pair, instant] says where a pair's packs are connected."""
        charging = mean_a < 0
        way = 1 + np.where(charging, -direction, direction)
        size_class = self._classes.signed_index(np.abs(mean_a))
        bins = self._current_bins
        flowing_a = current_a.astype(np.float32) * np.where(charging, np.float32(-1), np.float32(1))
        cells = bins.signed_index(flowing_a[self._first] - flowing_a[self._second])
        cells += (size_class * WAYS + way) * len(bins) + bins.outermost
        cells_per_pair = par.CURRENT_CLASSES * WAYS * len(bins)
        cells += np.arange(len(cells), dtype=np.int32)[:, None] * cells_per_pair
        self._currents.add(time_s, cells if both.all() else cells[both])


def _lowest(currents: Ints, sizes: Ints, share: float) -> Floats:
    """The counts [way, bin] of the lowest `share` of those [class, way, bin].

    `sizes` [class] are their sums. The class on the threshold counts in part.
    """
    wanted = share * sizes.sum()
    edge = int(np.cumsum(sizes).searchsorted(wanted))
    part = (wanted - sizes[:edge].sum()) / max(sizes[edge], 1)
    counts: Floats = currents[:edge].sum(axis=0) + part * currents[edge]
    return counts


class RecentDirection:
    """d: which way the current has mostly run in the last 30 full minutes of connected time."""

    def __init__(self, capacity_ah: float) -> None:
        self._idle_a = par.DIRECTIONLESS_C * capacity_ah
        self._connected_ms = 0
        # Time spent discharging and charging in each recent minute, then in the running one.
        self._minutes_ms = np.zeros((2, par.RECENT_MINUTES + 1))

    def take(self, mean_a: Floats, span_ms: Ints) -> tuple[Ints, Ints]:
        """For each instant 1 (discharging), -1 or 0; and the same where it was 80 % one way."""
        elapsed_ms = self._connected_ms + np.cumsum(span_ms)
        passed = self._connected_ms // MINUTE_MS
        minute = elapsed_ms // MINUTE_MS - passed
        minutes_ms = np.zeros((2, par.RECENT_MINUTES + 1 + minute[-1]))
        minutes_ms[:, : par.RECENT_MINUTES + 1] = self._minutes_ms
        for row, runs in enumerate([mean_a > self._idle_a, mean_a < -self._idle_a]):
            minutes_ms[row, par.RECENT_MINUTES :] += np.bincount(minute, span_ms * runs)
        self._connected_ms = int(elapsed_ms[-1])
        self._minutes_ms = minutes_ms[:, -par.RECENT_MINUTES - 1 :]
        before_ms = np.cumsum(minutes_ms, axis=1) - minutes_ms
        out_ms, in_ms = before_ms[:, par.RECENT_MINUTES :] - before_ms[:, : -par.RECENT_MINUTES]
        direction = np.sign(out_ms - in_ms).astype(np.int32)
        one_way = np.maximum(out_ms, in_ms) >= par.ONE_WAY_SHARE * (out_ms + in_ms)
        one_way &= passed + np.arange(len(one_way)) >= par.RECENT_MINUTES
        return direction[minute], (direction * one_way)[minute]

    def save(self) -> dict[str, Any]:
        return {"connected_ms": self._connected_ms, "minutes_ms": self._minutes_ms.copy()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._connected_ms, self._minutes_ms = saved["connected_ms"], saved["minutes_ms"]


class RestVoltages:
    """Finds D3: each pair's voltage difference at the end of a disconnection of all packs.

    The silence of a sleeping vehicle is part of a disconnection.
    """

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._first, self._second = pairs_of(len(names))
        self._last_connected_s = np.full(len(names), -np.inf)
        self._direction = 0
        self._difference_v = np.full(len(self._first), np.nan)

    def take(self, samples: Samples, one_way: Ints) -> list[Floats]:
        """The differences [pair] of each rest that has ended; NaN where a pair has none."""
        closed, opened = samples["connected"] == 1, samples["connected"] == 0
        in_use = closed.any(axis=0)
        edges = [0, *(np.flatnonzero(in_use[1:] != in_use[:-1]) + 1), len(samples)]
        ended = []
        for start, end in pairwise(edges):
            time_s = samples.time_s[start:end]
            if in_use[start]:
                if np.isfinite(self._difference_v).any():
                    ended.append(self._difference_v)
                    self._difference_v = np.full(len(self._first), np.nan)
                self._direction = int(one_way[end - 1])
                self._last_connected_s = _last(closed[:, start:end], time_s, self._last_connected_s)
            elif self._direction:
                voltage_v = np.where(opened[:, start:end], samples["voltage"][:, start:end], np.nan)
                self._rest(voltage_v, time_s)
        return ended

    def forget_pack(self, pack: int) -> None:
        self._last_connected_s[pack] = -np.inf
        self._difference_v[(self._first == pack) | (self._second == pack)] = np.nan

    def save(self) -> dict[str, Any]:
        return {
            "packs": self._names,
            "last_connected_s": self._last_connected_s.copy(),
            "direction": self._direction,
            "difference_v": self._difference_v.copy(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        if list(saved["packs"]) == self._names:  # otherwise one rest is lost
            self._last_connected_s = saved["last_connected_s"].copy()
            self._direction, self._difference_v = saved["direction"], saved["difference_v"].copy()

    def _rest(self, voltage_v: Floats, time_s: Floats) -> None:
        opened_s = self._last_connected_s.max()
        voltage_v[self._last_connected_s < opened_s - par.OPENED_TOGETHER_S] = np.nan
        voltage_v[:, time_s < opened_s + par.SHORTEST_REST_S] = np.nan
        difference_v = self._direction * (voltage_v[self._first] - voltage_v[self._second])
        self._difference_v = _last(np.isfinite(difference_v), difference_v, self._difference_v)


def _last(where: Bools, values: Floats, otherwise: Floats) -> Floats:
    """Each row's last value where `where` holds."""
    rows, column = np.arange(len(where)), where.shape[1] - 1 - where[:, ::-1].argmax(axis=1)
    last = np.broadcast_to(values, where.shape)[rows, column]
    return np.where(where[rows, column], last, otherwise)


def differences_by_pack(state: State) -> list[dict[str, Distribution]]:
    """D1, D2 and D3 of a saved state, each pack against all others. Empty if none were saved."""
    prefix = "ranking/"
    parts = {key.removeprefix(prefix): one for key, one in state.items() if key.startswith(prefix)}
    names = list(state["engine/progress"]["signals"]) if parts else []
    if len(names) < 2:
        return []
    differences = DifferenceHistograms(_stand_in(names))
    differences.restore(parts)
    evidence = differences.evidence(-np.inf)  # every bucket
    return [_pooled(names, by_pair) for by_pair in zip(*(one[1:] for one in evidence), strict=True)]


def _stand_in(names: Sequence[str]) -> Config:
    """The state brings its own bins, and holds no more than its window."""
    return Config.model_validate(
        {
            "battery": {"pack_capacity_ah": 1, "cells_in_series": 1},
            "packs": [{"name": name, "current": f"current {name}"} for name in names],
            "ranking": {"window_days": 90},
        }
    )


def _pooled(names: Sequence[str], by_pair: Sequence[Distribution]) -> dict[str, Distribution]:
    centres = by_pair[0].centres
    counts = {name: np.zeros(len(centres)) for name in names}
    for (a, b), pair in zip(combinations(names, 2), by_pair, strict=True):
        counts[a] += pair.counts
        counts[b] += pair.counts[::-1]
    return {name: Distribution(centres, counts[name]) for name in names}
