"""Each cell's resistance against the median: how much further its voltage moves with a load step.

Steps are second differences in time, Δ² (equation 2). Unlike `battery.resistance`, this regresses
on the median cell's voltage and not on the current. It gives no ohms, but temperature, SOC and a
current that is reported late affect all cells alike, and drop out.
"""

from typing import NamedTuple

import numpy as np

from packwatch.batches import HOUR_S, Floats, Ints
from packwatch.cells import parameters as p
from packwatch.cells.snapshots import CellSegment, gapless
from packwatch.numerics.filters import first_order_mean, second_difference
from packwatch.numerics.robust import SIGMA_PER_MAD, mean, median, ratio, weighted_median

MEDIAN_SD = 1.2533  # √(π / 2): the standard error of a median over that of a mean


class RelativeResistance(NamedTuple):
    excess: Floats  # by cell: 0.25 for 25 % more than the median; NaN where nothing is known
    sd: Floats  # by noise alone
    residual: Floats  # RMS, as a share of the voltage steps
    sufficient: bool  # to judge the pack by
    volts_per_c: float = np.nan  # the median cell's resistance


class SegmentSlopes(NamedTuple):
    """The regressions of the latest segments with a changing load."""

    time_s: Floats
    steps: Floats  # how many load steps each had
    excess: Floats  # [segment, cell]
    residual: Floats  # [segment, cell]
    volts_per_c: Floats  # the median cell's resistance
    slow_v: Floats  # the median cell's polarisation, per C; NaN in what release 0.1.0 stored
    slow_weight: Floats
    slow_excess_v: Floats  # [segment, cell]: each cell's polarisation, less that

    @classmethod
    def empty(cls, cells: int) -> "SegmentSlopes":
        by_segment, by_cell = np.zeros(0), np.zeros((0, cells), np.float16)
        return cls._make([*[by_segment] * 2, *[by_cell] * 2, *[by_segment] * 3, by_cell])

    def after(self, segment: CellSegment, capacity_ah: float) -> "SegmentSlopes":
        new = _regress(segment, capacity_ah, 1) or _regress(segment, capacity_ah, p.SLOW_LAG)
        both = SegmentSlopes(*map(np.concatenate, zip(self, new, strict=True))) if new else self
        return SegmentSlopes(*(column[-p.KEPT_SEGMENTS :] for column in both))

    def estimate(self) -> RelativeResistance:
        """The weighted median over time, so that an OCV knee or a glitch does not count."""
        if not len(self.time_s):
            unknown = np.full(self.excess.shape[1], np.nan)
            return RelativeResistance(unknown, unknown, unknown, sufficient=False)
        excess, residual = self.excess.astype(float), self.residual.astype(float)
        steps = self.steps[:, None]
        variance = _slope_sd(median(residual)[:, None], steps) ** 2 + p.SEGMENT_SD_FLOOR**2
        weights = np.where(np.isnan(excess), 0, steps / variance)
        effective_steps = ratio(weights.sum(axis=0) ** 2, (weights**2 / steps).sum(axis=0))
        excess, residual = weighted_median(excess, weights), weighted_median(residual, weights)
        # A cell that fits worse than the others is less sure; one that fits better is not surer.
        sd = _slope_sd(np.maximum(residual, median(residual)), effective_steps)
        enough = any(steps.sum() >= n and median(sd) < most for n, most in p.ENOUGH_STEPS_AND_SD)
        excess = (1 + excess) / np.maximum(1 + median(excess), 0.1) - 1
        return RelativeResistance(excess, sd, residual, enough, float(median(self.volts_per_c)))

    def polarisation(self, neighbours: Ints) -> tuple[Floats, Floats]:
        """Each cell's excess polarisation over its `neighbours` [cell, n], and the sd by noise.

        Those were read at about the same instants, and so share its errors of timing.
        """
        rows = self.slow_weight > 0
        unknown = np.full(len(neighbours), np.nan)
        if rows.sum() < p.MIN_POLARISATION_SEGMENTS:
            return unknown, unknown
        weights = self.slow_weight[rows, None]
        weights = np.minimum(weights, p.MAX_RECORD_WEIGHT * median(weights[:, 0]))
        usual_v = weighted_median(self.slow_v[rows, None], weights)[0]
        if not usual_v > p.MIN_POLARISATION_SHARE * median(self.volts_per_c):
            return unknown, unknown
        excess = self.slow_excess_v[rows].astype(np.float32) / usual_v
        for segment in excess:  # all at once would take megabytes
            segment -= median(segment[neighbours])
        middle = weighted_median(excess, weights)
        scatter = SIGMA_PER_MAD * median((np.abs(excess - middle) * np.sqrt(weights)).T)
        freedom = 1 - 2 / rows.sum()  # the median has used up some of the scatter
        return middle, MEDIAN_SD * np.fmax(scatter, median(scatter)) / np.sqrt(
            weights.sum() * freedom
        )


def _slope_sd(residual: Floats, steps: Floats) -> Floats:
    """Equation 4: residual · √(2 / steps). The 2 is because second differences overlap."""
    return np.asarray(residual * np.sqrt(2 / steps))


def _regress(segment: CellSegment, capacity_ah: float, lag: int) -> SegmentSlopes | None:
    """Equation 3: 1 + excess = Σ Δ²V · Δ²V_median / Σ (Δ²V_median)². None if steps are faint."""
    load_a = second_difference(segment.current_a, lag)
    rows = (np.abs(load_a) > p.MIN_STEP_C * capacity_ah) & gapless(segment.time_s, lag)
    if rows.sum() < p.MIN_STEPS * lag:
        return None
    read_v, skew_v = (second_difference(v, lag)[rows] for v in (segment.voltage_v, segment.skew_v))
    load_a, median_v = load_a[rows, None], median(read_v - skew_v)[:, None]
    norms = np.linalg.norm(load_a) * np.linalg.norm(median_v)
    if lag > 1 and not -np.vdot(load_a, median_v) > p.MIN_SLOW_CORRELATION * norms:
        return None
    expected_v = median_v + skew_v  # of the median cell, had it been read at this cell's instants
    power = mean(expected_v**2, axis=0)
    power[np.isfinite(expected_v).sum(axis=0) < max(p.MIN_STEPS, rows.sum() / 4)] = np.nan
    cross = mean(read_v * expected_v, axis=0)
    residual = np.sqrt(ratio(mean((read_v - ratio(cross, power) * expected_v) ** 2, 0), power))
    if not (median(power) > p.MIN_STEP_V**2 and median(residual) < p.MAX_RESIDUAL):
        return None
    # The skew moves only the ohmic drop to the cell's instant, although its polarisation moved too.
    # Left in, their product would favour the cells that are sent last.
    polarisation_v = median_v - segment.skew_ohm * load_a
    slope = ratio(cross, power - mean(skew_v * polarisation_v, axis=0))
    excess, residual = np.clip([[slope - 1], [residual]], -100, 100).astype(np.float16)
    volts_per_c = -capacity_ah * np.vdot(load_a, median_v) / np.vdot(load_a, load_a)
    slow_v, slow_weight = _polarisation(segment, capacity_ah)
    usual_v = median(slow_v)
    steps, volts_per_c, usual_v, slow_weight = np.array(
        [[rows.sum() / lag], [volts_per_c], [usual_v], [slow_weight]]
    )
    slow_excess_v = np.clip(slow_v - usual_v, -100, 100)[None].astype(np.float16)
    return SegmentSlopes(
        segment.time_s[-1:],
        steps,
        excess,
        residual,
        volts_per_c,
        usual_v,
        slow_weight,
        slow_excess_v,
    )


def _polarisation(segment: CellSegment, capacity_ah: float) -> tuple[Floats, float]:
    """Equation 14: each cell's slow polarisation in V per C, and its weight, 1 / variance.

        V = −p · u − r · I + (the currents just before and after) + (a cubic in DOD)

    It is the voltage that follows the filtered current u, once all else is allowed for: the cell's
    own current, that of the snapshots around, and the OCV. A link's voltage is wholly among those.
    """
    run = np.cumsum(np.diff(segment.time_s, prepend=segment.time_s[0]) > p.GAP_S)
    rows = np.flatnonzero(run == np.argmax(np.bincount(run)))
    if len(rows) < p.MIN_POLARISATION_SNAPSHOTS:
        return np.full(segment.voltage_v.shape[1], np.nan), 0.0
    time_s, dod = segment.time_s[rows], segment.discharged_ah[rows] / capacity_ah
    span_s, dod = np.diff(time_s), dod - dod.mean()
    mean_c, current_c = np.diff(dod) * HOUR_S / span_s, segment.current_a[rows] / capacity_ah
    filtered_c = first_order_mean(mean_c, span_s / p.POLARISATION_S)
    unseen_start = np.exp((time_s[0] - time_s[1:-1]) / p.POLARISATION_S)
    around = current_c[:-2], current_c[2:], mean_c[1:], mean_c[:-1]
    others = np.column_stack([np.vander(dod[1:-1], 4), unseen_start, *around])
    unexplained = np.eye(len(others)) - others @ np.linalg.pinv(others, rcond=1e-9)

    rows = rows[1:-1]
    voltage_v = segment.deviation_v()[rows] + segment.skew_v[rows] + segment.median_v[rows, None]
    own_c = segment.cell_current_a[rows] / capacity_ah
    own_c = np.where(np.isnan(own_c), current_c[1:-1, None], own_c)
    voltage_v = np.where(np.isnan(voltage_v), segment.median_v[rows, None], voltage_v)
    voltage_v, own_c, slow_c = (unexplained @ x for x in (voltage_v, own_c, filtered_c[1:, None]))
    own_c /= np.linalg.norm(own_c, axis=0) + 1e-6
    voltage_v, slow_c = (x - own_c * (own_c * x).sum(axis=0) for x in (voltage_v, slow_c))
    power = (slow_c**2).sum(axis=0) + 1e-12
    slow_v = -(voltage_v * slow_c).sum(axis=0) / power
    residual_v = voltage_v + slow_v * slow_c
    noise = median(mean((residual_v - median(residual_v)[:, None]) ** 2, axis=0))
    slow_v[np.isfinite(segment.voltage_v[rows]).mean(axis=0) < 0.5] = np.nan
    return slow_v, float(median(power) / (noise + p.NOISE_FLOOR_V**2))
