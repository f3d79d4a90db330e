"""The most distant current–voltage curve: a published method, see docs/methods/cells.md.

Each cell's readings are reduced to a few clusters, a fuzzy curve is laid through those, and the
curves are compared. That names a cell in a healthy pack too, so the verdict does not rest on it.
"""

from typing import NamedTuple

import numpy as np

from packwatch.batches import Floats
from packwatch.cells import parameters as p
from packwatch.fuzzy.membership import triangles
from packwatch.fuzzy.sugeno import infer
from packwatch.numerics.regression import roughness_penalty
from packwatch.numerics.robust import weighted_quantiles


class Clusters(NamedTuple):
    current_a: Floats  # [cell, cluster], in the order found
    voltage_v: Floats
    volume: Floats  # zero for the last ones of a cell that needed fewer


class CurveDistances(NamedTuple):
    md_v: Floats  # by cell; the largest is the authors' aged cell
    curves_v: Floats  # [cell, current]

    def wmd_v(self, cell: int) -> float:
        return weighted_mean_distance(pair_distances(self.curves_v, cell), cell)


def compare(current_a: Floats, voltage_v: Floats, counts: Floats) -> CurveDistances | None:
    """From cells' voltages [cell, point] at shared currents; None if those hardly vary."""
    tails = p.TAIL_SHARE, 1 - p.TAIL_SHARE
    low_a, high_a = weighted_quantiles(current_a, counts, tails)
    low_v, high_v = weighted_quantiles(voltage_v.mean(axis=0), counts, tails)
    if low_a == high_a or low_v == high_v:
        return None
    widths = p.COVER_WIDTH * (high_a - low_a), p.COVER_WIDTH * (high_v - low_v)
    at_a = np.linspace(low_a, high_a, p.CHECK_POINTS)
    curves_v = fuzzy_curves(cluster(current_a, voltage_v, counts, *widths), at_a)
    md_v = [mean_distances(pair_distances(curves_v, cell)) for cell in range(len(curves_v))]
    return CurveDistances(np.array(md_v), curves_v)


def cluster(
    current_a: Floats, voltage_v: Floats, counts: Floats, width_a: float, width_v: float
) -> Clusters:
    """Equation 23: take the largest volume Σ P·H, then P ← P·(1 - H), until ε of Σ P is left."""
    middle_v = voltage_v.mean()
    x = (current_a / width_a).astype(np.float32)
    y = ((voltage_v - middle_v) / width_v).astype(np.float32)
    # Cells lie so close together that one table of neighbours shows each where to start.
    neighbours = _cover(x, y.mean(axis=0), x, y.mean(axis=0))
    uncovered = np.tile(counts.astype(np.float32), (len(y), 1))  # P
    found = []
    for _ in range(p.MAX_CLUSTERS):
        unfinished = uncovered.sum(axis=1) > p.INFORMATION_LOSS * counts.sum()
        if not unfinished.any():
            break
        start = np.argmax(uncovered @ neighbours, axis=1)
        at_x, at_y = x[start], y[np.arange(len(y)), start]
        for _ in range(p.MAX_MEAN_SHIFTS):  # climbs the same volume as the authors' particle swarm
            weight = uncovered * _cover(x, y, at_x, at_y) + 1e-20
            volume, from_x, from_y = weight.sum(axis=1), at_x, at_y
            at_x, at_y = weight @ x / volume, np.vecdot(weight, y) / volume
            if np.hypot(at_x - from_x, at_y - from_y).max() < p.SETTLED_SHIFT:
                break
        covered = uncovered * _cover(x, y, at_x, at_y) * unfinished[:, None]
        uncovered -= covered
        found.append((at_x, at_y, covered.sum(axis=1)))
    centre_x, centre_y, volume = np.array(found, dtype=float).transpose(1, 2, 0)
    return Clusters(centre_x * width_a, centre_y * width_v + middle_v, volume)


def _cover(x: Floats, y: Floats, at_x: Floats, at_y: Floats) -> Floats:
    """Equation 22: H = exp(-distance² / 2), in widths. The cap avoids slow subnormal numbers."""
    squared = (x - at_x[:, None]) ** 2 + (y - at_y[:, None]) ** 2
    return np.asarray(np.exp(-0.5 * np.minimum(squared, 80)))


def fuzzy_curves(clusters: Clusters, at_a: Floats) -> Floats:
    """Equation 24: the Sugeno curves [cell, current] that minimise Σ volume · (V - curve)²."""
    peaks = np.linspace(at_a[0], at_a[-1], p.RULES)
    degrees = triangles(clusters.current_a, peaks)
    share = clusters.volume / clusters.volume.sum(axis=1, keepdims=True)
    weighted = degrees.mT * share[:, None, :]
    roughness = roughness_penalty(p.RULES) + 1e-6 * roughness_penalty(p.RULES, order=1)
    smoothing = p.RULE_SMOOTHING * roughness
    normal, rhs = weighted @ degrees + smoothing, weighted @ clusters.voltage_v[..., None]
    strengths = triangles(at_a, peaks)  # cell by cell, for all at once would take megabytes
    return np.array([infer(strengths, rules_v) for rules_v in np.linalg.solve(normal, rhs).mT])


def pair_distances(curves_v: Floats, cell: int) -> Floats:
    """Equation 25: PD = mean |V_i - V_j|. From one cell: a table of all would be large."""
    return np.asarray(np.abs(curves_v - curves_v[cell]).sum(axis=1) / curves_v.shape[1])


def mean_distances(distances_v: Floats) -> Floats:
    """Equation 26: MD = Σ PD / (cells - 1), along the last axis."""
    return np.asarray(distances_v.sum(axis=-1) / (distances_v.shape[-1] - 1))


def weighted_mean_distance(distances_v: Floats, cell: int) -> float:
    """Equation 27: WMD = Σ w·PD / Σ w over the other cells, with w = exp(-PD² / 2·sd²)."""
    others_v = np.delete(distances_v, cell)
    exponent = -0.5 * (others_v / p.WMD_SD_V) ** 2
    return float(np.average(others_v, weights=np.exp(exponent - exponent.max())))
