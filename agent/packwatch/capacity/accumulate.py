"""Samples to rows of two minutes: all that is done at the rate of the bus.

A row holds time-weighted means. Its sums are kept in whole multiples of a small unit, so they are
exact, and do not depend on where batches are cut.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import Floats, Ints, Quantity, Samples
from packwatch.battery.chemistry import PLAUSIBLE_CELL_V
from packwatch.capacity import parameters as p
from packwatch.numerics.robust import nan_outside, zero_unless

# Stored by position: the order and the types must stay.
ROW = np.dtype(
    [
        ("end_s", "f8"),  # in calendar time
        ("span_s", "f4"),  # the time that was measured
        ("current_a", "f4"),
        ("open_share", "f4"),  # of the time, with the contactor open
        ("unseen_a2s", "f4"),  # the mean of ΔI²·Δt between readings, which the count may miss
        ("cell_v", "f4"),  # the mean cell's
        ("soc_pct", "f4"),
        ("temperature_c", "f4"),
        ("step_vas", "f4"),  # the mean of −ΔV·ΔI·Δt, which over `unseen_a2s` is the resistance
        ("lowest_v", "f4"),  # the lowest and the highest reading of any cell
        ("highest_v", "f4"),
    ]
)
Rows = NDArray[Any]  # of ROW
_MEANS = 7  # the fields from `current_a` to `step_vas`
_UNIT = 2.0**-24
_SIDES: list[tuple[Quantity, np.ufunc, int]]
_SIDES = [("cell_voltage_min", np.fmin, 1), ("cell_voltage_max", np.fmax, -1)]


class RowBuilder:
    """The open row of every pack. A row ends with its two minutes, or at a gap."""

    def __init__(self, packs: int, cells: int, max_current_a: float) -> None:
        self._cells, self._max_current_a = cells, max_current_a
        self._last_s = -np.inf
        self._last = np.full((2, packs), np.nan)  # the current and the mean cell's voltage
        self._sums = np.zeros((2, _MEANS, packs))  # of value · span, and of span
        self._extremes_v = np.full((2, packs), np.nan)  # the lowest, and minus the highest
        # Cells read since the last sample wait here: they belong to the row of the next.
        self._waiting_v = np.full((2, packs), np.nan)

    def add(self, samples: Samples) -> Rows:
        """Take a batch in. Returns the rows that it closed, as [row, pack]."""
        packs = self._last.shape[1]
        if not len(samples):
            self._note_cells(samples, np.empty(0), self._waiting_v[:, :, None])
            return np.empty((0, packs), ROW)
        time_s = samples.time_s + samples.parked_s
        before_s = np.concatenate([[self._last_s], time_s[:-1]])
        begins = np.floor(time_s / p.ROW_S) != np.floor(before_s / p.ROW_S)
        begins |= time_s - before_s > samples.span_s + p.ROW_ENDING_GAP_S
        # The row that was open comes first, and may get no sample.
        firsts = np.flatnonzero(begins)
        mean_v = _plausible_v(samples["voltage"] / self._cells)
        starts = firsts if begins[0] else np.concatenate([[0], firsts])
        sums = np.zeros((*self._sums.shape, len(firsts) + 1))
        sums[..., -len(starts) :] = _sums(self._values(samples, mean_v), samples.span_s, starts)
        sums[..., 0] += self._sums
        extremes_v = np.full((2, packs, len(firsts) + 1), np.nan)
        extremes_v[..., -len(starts) :] = self._extremes(samples, mean_v, starts)
        extremes_v[..., 0] = np.fmin(extremes_v[..., 0], self._extremes_v)
        self._sums, self._extremes_v = sums[..., -1].copy(), extremes_v[..., -1].copy()
        self._last_s = float(time_s[-1])
        if not len(firsts):
            return np.empty((0, packs), ROW)
        return _as_rows(before_s[firsts], sums[..., :-1], extremes_v[..., :-1])

    def open_rows(self) -> Rows:
        """The open row as it stands, as [1, pack]."""
        extremes_v = np.fmin(self._extremes_v, self._waiting_v)
        return _as_rows(np.array([self._last_s]), self._sums[..., None], extremes_v[..., None])

    def forget(self, pack: int) -> None:
        self._sums[..., pack] = 0
        self._extremes_v[:, pack] = self._waiting_v[:, pack] = self._last[:, pack] = np.nan

    def save(self, pack: int) -> dict[str, Any]:
        return {
            "last": np.array([self._last_s, *self._last[:, pack]]),
            "sums": self._sums[..., pack].copy(),
            "extremes_v": np.array([self._extremes_v[:, pack], self._waiting_v[:, pack]]),
        }

    def restore(self, pack: int, saved: Mapping[str, Any]) -> None:
        self._last_s, self._last[:, pack] = float(saved["last"][0]), saved["last"][1:]
        self._sums[..., pack] = saved["sums"]
        self._extremes_v[:, pack], self._waiting_v[:, pack] = saved["extremes_v"]

    def _values(self, samples: Samples, mean_v: Floats) -> list[Floats]:
        """What is averaged, each as [pack, sample], with NaN for what is not plausible."""
        current_a = nan_outside(samples["current"], -self._max_current_a, self._max_current_a)
        step_a, step_v = (
            np.diff(read, prepend=last[:, None])
            for read, last in zip((current_a, mean_v), self._last, strict=True)
        )
        self._last = np.array([current_a[:, -1], mean_v[:, -1]], float)
        return [
            current_a,
            (samples["connected"] == 0).astype(float),
            step_a**2 * samples.span_s,
            mean_v,
            nan_outside(samples["soc"], 0, 100),
            nan_outside(samples["temperature"], *p.TEMPERATURE_RANGE_C),
            -step_v * step_a * samples.span_s,
        ]

    def _extremes(self, samples: Samples, mean_v: Floats, starts: Ints) -> Floats:
        """The lowest cell voltage and minus the highest from each start on, as [2, pack, row]."""
        # One column more than rows, for the cells that were read after the last sample.
        extremes_v = np.full((2, len(mean_v), len(starts) + 1), np.nan)
        for side, (quantity, outermost, sign) in enumerate(_SIDES):
            read_v = mean_v
            if quantity in samples.values:
                read_v = outermost(mean_v, _plausible_v(samples[quantity]))
            extremes_v[side, :, :-1] = sign * outermost.reduceat(read_v, starts, axis=1)
        extremes_v[..., 0] = np.fmin(extremes_v[..., 0], self._waiting_v)
        self._note_cells(samples, samples.time_s[np.append(starts[1:], 0) - 1], extremes_v)
        self._waiting_v = extremes_v[..., -1].copy()
        return extremes_v[..., :-1]

    @staticmethod
    def _note_cells(samples: Samples, ends_s: Floats, extremes_v: Floats) -> None:
        """Enter each cell's reading in the column of the first row that does not end before it."""
        for pack, cells in samples.cell_voltages.items():
            edges = np.concatenate([[0], cells.time_s.searchsorted(ends_s, "right"), [len(cells)]])
            columns = np.flatnonzero(edges[1:] > edges[:-1])
            if len(columns):
                cell_v = _plausible_v(cells.value)
                read_v = np.fmin.reduceat([cell_v, -cell_v], edges[columns], axis=1)
                extremes_v[:, pack, columns] = np.fmin(extremes_v[:, pack, columns], read_v)


def _sums(values: list[Floats], span_s: Floats, starts: Ints) -> Floats:
    """Σ value · span and Σ span from each start on, in `_UNIT`s, as [2, mean, pack, row].

    A value counts only where the first of them, the current, is known too.
    """
    span, has_current = span_s / _UNIT, np.isfinite(values[0])
    whole_span = np.rint(span)
    sums = np.empty((2, len(values), len(has_current), len(starts)))
    for mean, value in enumerate(values):
        known = np.isfinite(value) & has_current
        known_span = whole_span if known.all() else known * whole_span
        sums[0, mean] = np.add.reduceat(np.rint(zero_unless(known, value) * span), starts, -1)
        sums[1, mean] = np.add.reduceat(known_span, starts, -1)
    return sums


def _plausible_v(cell_v: Floats) -> Floats:
    """A reading on a bound is a saturated sensor's."""
    low_v, high_v = PLAUSIBLE_CELL_V
    return nan_outside(cell_v, np.nextafter(low_v, high_v), np.nextafter(high_v, low_v))


def _as_rows(end_s: Floats, sums: Floats, extremes_v: Floats) -> Rows:
    weighted, span = sums
    means = weighted / np.where(span > 0, span, np.nan)
    columns = [end_s, span[0] * _UNIT, *means, extremes_v[0], -extremes_v[1]]
    rows = np.empty(weighted.shape[1:], ROW)
    for name, column in zip(ROW.names or (), columns, strict=True):
        rows[name] = column
    return rows.T
