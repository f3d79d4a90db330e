"""A capacity from a log alone, for a configuration that has no nominal capacity yet."""

import numpy as np

from packwatch.batches import HOUR_S, Floats, Quantity, Samples
from packwatch.capacity.accumulate import RowBuilder, Rows
from packwatch.capacity.analysis import PackEvidence
from packwatch.capacity.history import Joined, join
from packwatch.capacity.model import CellType
from packwatch.config import Chemistry, Config
from packwatch.messages.capacity import Basis
from packwatch.numerics.robust import median

# Judgement.
_MAX_SD = 0.1  # relative: a vaguer figure is not drafted
_OTHER_GUESS = 1.5  # nor one that moves as far when the nominal is taken to be this much larger
_GAP_PERIODS = 3.5  # as in the aligner
_TRIALS = 4
_SETTLED = 0.01  # relative: a result so close to its guess needs no further trial


def draft_capacity_ah(
    time_s: Floats,
    current_a: Floats,
    cell_v: Floats,
    soc_pct: Floats,
    chemistry: Chemistry = "other",
    cell_range_v: tuple[Floats, Floats] | None = None,
) -> tuple[float, Basis] | None:
    """One pack's capacity and its basis, or None if the readings support no figure.

    The arrays are equally long, with discharge positive and NaN for what is not known.
    `cell_range_v` is the lowest and the highest cell's voltage. The BMS's belief comes before the
    voltage here, since it is closer to the nominal capacity that is sought.
    """
    if len(time_s) < 3 or not np.isfinite(current_a).any():
        return None
    step_s = np.diff(time_s, prepend=time_s[0])
    span_s = np.where(step_s <= max(_GAP_PERIODS * float(median(step_s[1:])), 1), step_s, 0)
    read: dict[Quantity, Floats] = {"current": current_a, "voltage": cell_v, "soc": soc_pct}
    if cell_range_v:
        read["cell_voltage_min"], read["cell_voltage_max"] = cell_range_v
    values = {quantity: np.asarray(one, float)[None] for quantity, one in read.items()}
    builder = RowBuilder(1, 1, np.inf)
    rows = builder.add(Samples(float(time_s[-1]), time_s, span_s, values))
    rows = np.concatenate([rows, builder.open_rows()])[:, 0]
    battery = {"chemistry": chemistry, "pack_capacity_ah": 1, "cells_in_series": 1}
    packs = [{"name": "pack", "current": "current"}]
    cell = CellType.of(Config.model_validate({"battery": battery, "packs": packs}))

    # Thresholds and priors scale with the nominal capacity, so each result is the next trial's.
    guess_ah = _first_guess_ah(np.nan_to_num(rows["current_a"] * rows["span_s"]) / HOUR_S)
    found = None
    for _ in range(_TRIALS if guess_ah else 0):
        found = _estimate(rows, cell, guess_ah)
        tried_ah, guess_ah = guess_ah, found.capacity_ah if found else 2 * guess_ah
        if abs(guess_ah / tried_ah - 1) < _SETTLED:
            break
    if found is None or found.sd > _MAX_SD:
        return None
    if found.best.basis == "voltage":  # which may merely have repeated the guess
        other = _estimate(rows, cell, _OTHER_GUESS * guess_ah)
        if other is None or abs(np.log(other.capacity_ah / found.capacity_ah)) > _MAX_SD:
            return None
    return found.capacity_ah, found.best.basis


def _estimate(rows: Rows, cell: CellType, nominal_ah: float) -> Joined | None:
    evidence = PackEvidence()
    evidence.add(rows)
    evidence.settle(cell, nominal_ah, everything=True)
    own, bms = (join(one, float(rows["end_s"][-1])) for one in (evidence.own, evidence.bms))
    return own if own and own.best.basis == "full_cycle" else bms or own


def _first_guess_ah(moved_ah: Floats) -> float:
    """The swing of the count, unless that is mostly drift beside the longest run one way."""
    turns = np.flatnonzero(np.diff(np.sign(moved_ah), prepend=2))
    longest_ah = np.abs(np.add.reduceat(moved_ah, turns)).max()
    return float(min(np.ptp(np.cumsum(moved_ah)), 10 * longest_ah))
