"""One pack's stored state. The tables give each field its stored key, which must never change."""

from copy import copy, deepcopy
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from packwatch.analysis import State
from packwatch.batches import Floats
from packwatch.cells import parameters as p
from packwatch.cells.accumulate import BinnedSums, CellAccumulator, CellStatistics, CountingPeriod
from packwatch.cells.decide import CellFindings
from packwatch.cells.links import JointBaseline
from packwatch.cells.model import DeviationFit
from packwatch.cells.offsets import Ballot
from packwatch.cells.resistance import SegmentSlopes
from packwatch.cells.self_discharge import Leak, PeriodRecord
from packwatch.cells.snapshots import CellSnapshots, SweepAverager

STATE_VERSION = 1
# fmt: off
_AVERAGER = {"sums": "sums", "last_read_s": "sent_s", "start_s": "start_s",
             "start_ah": "start_ah", "discharged_ah": "discharged_ah"}
_SNAPSHOTS = {"time_s": "time_s", "discharged_ah": "discharged_ah",
              "voltage_v": "voltage_v", "current_a": "current_a"}
_BINS = {"keys": "keys", "counts": "counts", "sums": "sums"}
_SLOPES = {"time_s": "time_s", "steps": "steps", "excess": "excess", "residual": "misfit",
           "volts_per_c": "volts_per_c", "slow_v": "slow_v", "slow_weight": "slow_weight",
           "slow_excess_v": "slow_excess_v"}
_FITS = {"offset_v": "offset_v", "sensor_v": "sensor_v", "sensor_sd_v": "sensor_error_v",
         "soc": "soc", "soc_sd": "soc_error", "loss": "loss", "loss_sd": "loss_error",
         "loss_if_sensor": "loss_if_offset", "full_soc": "full_soc", "empty_soc": "empty_soc",
         "ends_sd": "ends_error"}
_RECORD = {"time_s": "time_s", "zones": "zones", "deviation_v": "deviation_v"}
_LEAK = {"rate": "rate", "sd": "error", "days": "days", "level": "level", "day": "day"}
_BALLOT = {"since_s": "since_s", "reviews": "reviews", "verdicts": "verdicts", "votes": "votes"}
_BASELINE = {"excess": "excess", "volts_per_c": "volts_per_c"}
# fmt: on


@dataclass
class LastCellsVerdict:
    evaluated_s: float | None = None
    published_s: float | None = None
    findings: CellFindings = field(default_factory=CellFindings)
    announced: dict[str, list[int]] = field(default_factory=dict)  # the cells, by event


class CellCheckpoints:
    """What a checkpoint keeps of a pack: all that the verdict rests on, at little flash.

    The open snapshot is left out, and the bins for the curve distances are renewed once a period.
    The open segment matters where power is cut after a short trip, so it is kept, coarsely, for a
    trip's first hour. Later, a cut loses less than a third of the trip.
    """

    def __init__(self) -> None:
        self._trip_s = self._seen_s = -np.inf
        self._renewed_s: float | None = None
        self._slow: tuple[BinnedSums, Floats] | None = None

    def lean(self, whole: CellAccumulator, capacity_ah: float) -> CellAccumulator:
        settled, averager, waiting = whole.settled, whole.averager, whole.waiting
        now_s = float(averager.last_read_s.max())
        if now_s - self._seen_s > p.SAME_TRIP_S:
            self._trip_s = now_s
        self._seen_s = now_s
        period_s = settled.period.time_s[0] if len(settled.period.time_s) else None
        if self._slow is None or period_s != self._renewed_s:
            self._slow, self._renewed_s = (settled.iv_bins, averager.last_read_s.copy()), period_s
        if len(waiting.time_s) and waiting.time_s[0] > self._trip_s + p.YOUNG_TRIP_S:
            waiting = waiting.part(slice(0))
        step_a = 2 ** np.floor(np.log2(p.CHECKPOINT_STEP_C * capacity_ah))
        lean = copy(whole)
        lean.settled = settled._replace(iv_bins=self._slow[0])
        lean.averager = SweepAverager(
            np.zeros_like(averager.sums), self._slow[1], discharged_ah=averager.discharged_ah
        )
        lean.waiting = waiting._replace(
            voltage_v=_in_steps(waiting.voltage_v, p.CHECKPOINT_STEP_V),
            current_a=_in_steps(waiting.current_a, float(step_a)),
        )
        return lean


def _in_steps(values: Floats, step: float) -> Floats:
    """With a power of two for a step, the low bits become zeros, which take no flash."""
    return np.asarray(np.rint(values / step) * step)


def save_pack(accumulator: CellAccumulator) -> State:
    """Only "open" changes all the time. The other parts need not be written again."""
    settled, (time_s, trace, deviations) = accumulator.settled, accumulator.settled.period
    slopes = _stored(settled.slopes, _SLOPES)
    block = np.maximum.accumulate(settled.slopes.time_s // p.SAVED_TOGETHER_S)
    edges = [*np.flatnonzero(np.diff(block, prepend=-np.inf)).tolist(), len(block)]
    blocks = {  # views, which take no memory
        f"responses-{block[start]:.0f}": {key: rows[start:end] for key, rows in slopes.items()}
        for start, end in pairwise(edges)
    }
    records = {f"record-{one.time_s:.0f}": _stored(one, _RECORD) for one in settled.records}
    changing = {
        "collector": deepcopy(_stored(accumulator.averager, _AVERAGER)),
        "waiting": _stored(accumulator.waiting, _SNAPSHOTS),
        "evidence": {
            "summary": _stored(settled.iv_bins, _BINS),
            "episode": {"time_s": time_s, "track": trace, "deviations": _stored(deviations, _BINS)},
            "still_for": settled.still_for,
            "unheard_for": settled.unheard_for,
        },
        "blocks": list(blocks),
        "records": list(records),
    }
    return {"open": changing, "levels": _stored(settled.closed_fits, _FITS), **blocks, **records}


def restore_pack(accumulator: CellAccumulator, parts: State) -> None:
    changing, saved = parts["open"], parts["open"]["evidence"]
    blocks = [_with_polarisation(parts[name]) for name in changing["blocks"]]
    blocks = blocks or [_stored(SegmentSlopes.empty(accumulator.cells), _SLOPES)]
    slopes = {key: np.concatenate([block[key] for block in blocks]) for key in _SLOPES.values()}
    fits = dict.fromkeys(_FITS.values(), parts["levels"]["soc"] * np.nan) | parts["levels"]
    deviations = BinnedSums(**_fields(saved["episode"]["deviations"], _BINS))
    records = (_fields(parts[name], _RECORD) for name in changing.get("records", ()))
    accumulator.averager = SweepAverager(**deepcopy(_fields(changing["collector"], _AVERAGER)))
    accumulator.waiting = CellSnapshots(**_fields(changing["waiting"], _SNAPSHOTS))
    accumulator.settled = CellStatistics(
        iv_bins=BinnedSums(**_fields(saved["summary"], _BINS)),
        slopes=SegmentSlopes(**_fields(slopes, _SLOPES)),
        period=CountingPeriod(saved["episode"]["time_s"], saved["episode"]["track"], deviations),
        closed_fits=DeviationFit(**_fields(fits, _FITS)),
        records=tuple(PeriodRecord(**fields) for fields in records),
        still_for=saved["still_for"],
        unheard_for=saved["unheard_for"],
    )


def _with_polarisation(block: State) -> State:
    """Release 0.1.0 measured none."""
    unknown = dict.fromkeys(("volts_per_c", "slow_v", "slow_weight"), block["steps"] * np.nan)
    return unknown | {"slow_excess_v": np.full_like(block["excess"], np.nan)} | block


def save_last(last: LastCellsVerdict) -> State:
    found = last.findings
    return {
        "evaluated_s": last.evaluated_s,
        "published_s": last.published_s,
        "decided": found.decided,
        "suspects": list(found.suspects),
        "faults": [cell for cell, _ in found.faults],
        "fault_kinds": [kind for _, kind in found.faults],
        "links": list(found.links),
        "loose_joints": list(found.loose_joints),
        "leaks": [[cell, _stored(leak, _LEAK)] for cell, leak in found.leaks],
        "limiting_cell": found.limiting_cell,
        "baseline": found.baseline and _stored(found.baseline, _BASELINE),
        "ballot": found.ballot and _stored(found.ballot, _BALLOT),
        "weak": found.weak,
        "announced": list(last.announced.get("cell_suspect", ())),
        "events": deepcopy(last.announced),
    }


def restore_last(told: State) -> LastCellsVerdict:
    """Release 0.1.0 stored only the keys that are indexed here."""
    kinds, baseline = (
        told.get("fault_kinds", ["offset"] * len(told["faults"])),
        told.get("baseline"),
    )
    ballot = told.get("ballot")
    findings = CellFindings(
        decided=told["decided"],
        suspects=tuple(told["suspects"]),
        faults=tuple(zip(told["faults"], kinds, strict=True)),
        links=tuple(told.get("links", ())),
        loose_joints=tuple(told.get("loose_joints", ())),
        leaks=tuple((cell, Leak(**_fields(one, _LEAK))) for cell, one in told.get("leaks", ())),
        limiting_cell=told.get("limiting_cell"),
        baseline=baseline and JointBaseline(**_fields(baseline, _BASELINE)),
        ballot=ballot and Ballot(**_fields(ballot, _BALLOT)),
        weak=told.get("weak"),
    )
    announced = deepcopy(told.get("events", {"cell_suspect": told["announced"]}))
    return LastCellsVerdict(told["evaluated_s"], told["published_s"], findings, announced)


def _stored(record: object, keys: dict[str, str]) -> State:
    return {key: getattr(record, name) for name, key in keys.items()}


def _fields(stored: State, keys: dict[str, str]) -> State:
    return {name: stored[key] for name, key in keys.items()}
