"""Statistics that a few wild or missing values do not move.

NumPy's own medians and quantiles import `numpy.ma`, which would cost the live agent over 1 MB.
"""

from collections.abc import Sequence

import numpy as np

from packwatch.batches import Bools, Floats

SIGMA_PER_MAD = 1.4826  # for Gaussian noise, 1 / Φ⁻¹(3/4)


def median(values: Floats) -> Floats:
    """Along the last axis, without NaNs. Many times faster than `np.nanmedian`, and silent."""
    rows = np.sort(values)
    if not np.isnan(rows[..., -1]).any():
        return (rows[..., (rows.shape[-1] - 1) // 2] + rows[..., rows.shape[-1] // 2]) / 2
    known = rows.shape[-1] - np.isnan(rows).sum(axis=-1, keepdims=True)
    pair = np.take_along_axis(rows, np.concatenate([(known - 1) // 2, known // 2], -1), axis=-1)
    middle: Floats = pair.mean(axis=-1)
    return middle


def upper_quantile(values: Floats, share: float) -> float:
    """The value with this share of them below it; of two candidates, the higher."""
    return float(np.sort(values)[int(share * len(values))])


def spread(centred: Floats) -> float:
    """The standard deviation of values around zero, from their median size."""
    return SIGMA_PER_MAD * float(np.fmax(median(np.abs(centred)), 0))


def mean(values: Floats, axis: int) -> Floats:
    """The mean of what is known, or NaN."""
    known = np.isfinite(values)
    if known.all():
        return np.asarray(values.sum(axis=axis, dtype=float) / values.shape[axis])
    return ratio(np.where(known, values, 0).sum(axis=axis, dtype=float), known.sum(axis=axis) * 1.0)


def ratio(above: Floats, below: Floats) -> Floats:
    """A quotient that is NaN unless the divisor is positive."""
    return above / np.where(below > 0, below, np.nan)


def weighted_quantiles(values: Floats, weights: Floats, shares: Sequence[float]) -> Floats:
    """The least values below which these shares of the weight lie."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    quantiles: Floats = values[order[below.searchsorted(below[-1] * np.array(shares))]]
    return quantiles


def weighted_median(values: Floats, weights: Floats) -> Floats:
    """Along the first axis of [row, cell], without NaNs."""
    weights = np.where(np.isfinite(values + weights), weights, 0)
    order = np.argsort(values, axis=0)
    below = np.take_along_axis(weights, order, axis=0).cumsum(axis=0)
    cells = np.arange(values.shape[1])
    middle = values[order[np.argmax(below >= below[-1] / 2, axis=0), cells], cells]
    return np.where(below[-1] > 0, middle, np.nan)


def nan_outside(values: Floats, low: float, high: float) -> Floats:
    """The values with NaN for those beyond the bounds. If none is, as is usual, it is no copy."""
    if low <= values.min(initial=high) and values.max(initial=low) <= high:
        return values
    return np.where((values >= low) & (values <= high), values, np.nan)


def zero_unless(known: Bools, values: Floats) -> Floats:
    """The values with 0 for those that are not known. If all are, as is usual, it is no copy."""
    return values if known.all() else np.where(known, values, 0)


def mean_where(known: Bools, values: Floats) -> tuple[Floats, Bools]:
    """The mean [instant] of the packs' known values [pack, instant], and where there is any."""
    count = known.sum(axis=0, dtype=np.uint8)
    return zero_unless(known, values).sum(axis=0) / np.maximum(count, 1), count > 0
