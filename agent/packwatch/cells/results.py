"""A verdict as messages: the `cells` result, and an event for each finding to act on."""

import math

import numpy as np

from packwatch.batches import Floats
from packwatch.cells import parameters as p
from packwatch.cells.accumulate import CellStatistics
from packwatch.cells.curve_distance import compare
from packwatch.cells.decide import CellsVerdict
from packwatch.cells.extremes import SpreadVerdict
from packwatch.cells.self_discharge import Leak
from packwatch.cells.snapshots import SweepAverager
from packwatch.messages import CellsMessage, EventMessage
from packwatch.messages.cells import CellFault, CellSpread, LooseJoint, SelfDischarge, Suspect

Z_95 = 1.96
MONTH_DAYS = 30


def cells_message(
    time_s: float,
    pack: str,
    statistics: CellStatistics,
    verdict: CellsVerdict,
    capacity_ah: float,
    averager: SweepAverager,
) -> CellsMessage:
    found, usable, bins, distances = verdict.findings, verdict.usable, statistics.iv_bins, None
    if found.decided and len(bins.keys):
        columns = bins.means.T
        distances = compare(columns[0], columns[1] + columns[2:], bins.counts)
    suspects = [
        Suspect(
            cell=cell + 1,
            resistance_pct=round(100 * float(verdict.resistance[cell]), 1),
            capacity_pct=_rounded(100 * verdict.capacity[cell]),
            offset_mv=_rounded(1000 * verdict.offset_v[cell]),
            score=round(float(verdict.score[cell]), 1),
            md_mv=_rounded(1000 * distances.md_v[cell]) if distances else None,
            wmd_mv=_rounded(1000 * distances.wmd_v(cell)) if distances else None,
        )
        for cell in sorted(found.suspects, key=lambda cell: -verdict.score[cell])
    ]
    faults = [
        CellFault(
            cell=cell + 1,
            fault=fault,
            offset_mv=_rounded(1000 * verdict.offset_v[cell]),
            soc_pct=_rounded(100 * verdict.soc[cell]) if fault == "imbalance" else None,
        )
        for cell, fault in found.faults
    ]
    leaks = sorted(found.leaks, key=lambda pair: -pair[1].rate)
    # Less than this is not worth bleeding, and a list of such noise not worth sending.
    is_worth_it = usable and usable.recoverable >= p.MIN_RECOVERABLE
    return CellsMessage(
        time=time_s,
        pack=pack,
        status="ok" if found.decided else "insufficient_data",
        reason=None if found.decided else _what_is_missing(statistics, averager),
        cells=len(verdict.score),
        suspects=suspects,
        faults=faults,
        detection_limit_pct=_rounded(100 * verdict.detection_limit),
        most_distant_cell=int(np.argmax(distances.md_v)) + 1 if distances else None,
        resistance_deviation_pct=_whole(100 * (verdict.resistance - 1)) if found.decided else [],
        offset_mv=_whole(1000 * verdict.offset_v) if found.decided else [],
        self_discharging=[_self_discharge(cell, leak, capacity_ah) for cell, leak in leaks],
        links=[cell + 1 for cell in found.links],
        loose_joints=[_loose_joint(cell, verdict) for cell in found.loose_joints],
        limiting_cell=None if found.limiting_cell is None else found.limiting_cell + 1,
        recoverable_pct=_rounded(100 * usable.recoverable) if usable else None,
        bleed_ah=_bleed_ah(usable.bleed, capacity_ah) if usable and is_worth_it else [],
        weak_cell=True if suspects or leaks else False if found.decided else None,
    )


def spread_message(time_s: float, pack: str, verdict: SpreadVerdict) -> CellsMessage:
    missing = (
        "the lowest and highest cell voltage have not yet been seen under enough changing load"
    )
    return CellsMessage(
        time=time_s,
        pack=pack,
        status="insufficient_data" if verdict.weak is None else "ok",
        reason=missing if verdict.weak is None else None,
        weak_cell=verdict.weak,
        spread=CellSpread(
            rest_mv=_rounded(1000 * verdict.rest_v),
            load_mv_per_c=_rounded(1000 * verdict.load_v_per_c),
            resistance_pct=_rounded(100 + 100 * verdict.excess),
            rest_trend_mv_per_month=_rounded(1000 * MONTH_DAYS * verdict.rest_v_per_day),
            load_trend_pct_per_month=_rounded(100 * MONTH_DAYS * verdict.excess_per_day),
        ),
    )


def weak_cell_event(time_s: float, pack: str, verdict: SpreadVerdict) -> EventMessage:
    if verdict.is_leaking:
        rise_mv = 1000 * MONTH_DAYS * verdict.rest_v_per_day
        evidence = f"the spread at rest grows by {rise_mv:.0f} mV a month"
    else:
        evidence = f"one has {100 * verdict.excess:.0f} % more resistance than the others"
    detail = f"A cell looks weak: {evidence}. Which it is takes every cell's voltage."
    return EventMessage(time=time_s, event="weak_cell", pack=pack, detail=detail)


def event_for(
    event: str, time_s: float, pack: str, cell: int, verdict: CellsVerdict, capacity_ah: float
) -> EventMessage:
    if event == "cell_self_discharge":
        leak = _self_discharge(cell, dict(verdict.findings.leaks)[cell], capacity_ah)
        detail = (
            f"Cell {leak.cell} is self-discharging by {leak.current_ma:g} mA more than the others"
            f" ({leak.low_ma:g} to {leak.high_ma:g}): {leak.lost_ah:g} Ah in {leak.days:.0f} days."
        )
    elif event == "loose_joint":
        joint = _loose_joint(cell, verdict)
        detail = (
            f"A joint at cell {joint.cell} may be loose: with it, the cell had"
            f" {joint.first_resistance_pct:.0f} % of the median resistance,"
            f" and now has {joint.resistance_pct:.0f} %."
        )
    else:
        shares = {"resistance": verdict.resistance[cell], "capacity": verdict.capacity[cell]}
        known = (
            f"its {name} is {100 * one:.0f} %" for name, one in shares.items() if np.isfinite(one)
        )
        detail = f"Cell {cell + 1} looks aged: {' and '.join(known)} of the pack's median."
    return EventMessage(time=time_s, event=event, pack=pack, detail=detail)


def _self_discharge(cell: int, leak: Leak, capacity_ah: float) -> SelfDischarge:
    rates = leak.rate + Z_95 * leak.sd * np.array([0, -1, 1])
    current_ma, low_ma, high_ma = map(_three_digits, 1000 * rates * capacity_ah / 24)
    return SelfDischarge(
        cell=cell + 1,
        current_ma=current_ma,
        low_ma=low_ma,
        high_ma=high_ma,
        lost_ah=_three_digits(leak.rate * leak.days * capacity_ah),
        days=round(leak.days, 1),
    )


def _loose_joint(cell: int, verdict: CellsVerdict) -> LooseJoint:
    assert verdict.findings.baseline is not None
    return LooseJoint(
        cell=cell + 1,
        resistance_pct=round(100 * float(verdict.resistance[cell]), 1),
        first_resistance_pct=round(100 + 100 * float(verdict.findings.baseline.excess[cell]), 1),
    )


def _bleed_ah(bleed: Floats, capacity_ah: float) -> list[float | None]:
    """To a thousandth of the capacity or finer. With a power of two for a step, 32 bits hold it."""
    step_ah = 2.0 ** math.floor(math.log2(capacity_ah / 1000))
    steps = _whole(bleed * capacity_ah / step_ah)
    return [None if each is None else each * step_ah for each in steps]


def _what_is_missing(statistics: CellStatistics, averager: SweepAverager) -> str:
    if len(statistics.silent) < p.MIN_CELLS:
        return f"comparing cells takes at least {p.MIN_CELLS} of them"
    if not len(statistics.iv_bins.keys):
        if averager.start_s is None:
            return "no cell voltages have arrived yet"
        if np.count_nonzero(averager.sums[0]) >= p.MIN_CELLS:
            return "the cell voltages have only just begun to arrive"
        return "too few valid cell voltages have arrived with the current; check their unit"
    if np.count_nonzero(~(statistics.stuck | statistics.silent)) < p.MIN_CELLS:
        return f"fewer than {p.MIN_CELLS} cells have a working sensor"
    return (
        "the current has not changed often or far enough to show the cells' resistances"
        " through the noise and timing of their readings"
    )


def _rounded(value: float, digits: int = 1) -> float | None:
    return round(float(value), digits) if np.isfinite(value) else None


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def _whole(values: Floats) -> list[int | None]:
    """Small integers take one byte each in MessagePack."""
    return [round(value) if np.isfinite(value) else None for value in values.tolist()]
