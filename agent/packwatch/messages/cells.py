"""A pack's cells: aged, leaking or badly joined, and what limits the pack."""

from typing import Literal

from packwatch.messages.base import Message, Part, Status
from packwatch.models import Field

FaultKind = Literal["imbalance", "sensor_offset", "offset", "stuck", "silent"]


class Suspect(Part):
    """An aged cell, with the evidence against it."""

    cell: int = Field(description="The cell, from 1")
    resistance_pct: float = Field(description="Its resistance, the pack's median being 100")
    capacity_pct: float | None = Field(
        description="Its capacity, the pack's median being 100, where the data shows it"
    )
    offset_mv: float | None = Field(description="Its mean voltage at no load, less the median")
    score: float = Field(description="Standard deviations by which it stands clear of the others")
    md_mv: float | None = Field(description="MD: its mean distance to the other cells")
    wmd_mv: float | None = Field(description="WMD: the same, weighted")


class CellFault(Part):
    """A cell that stands out for another reason than age."""

    cell: int = Field(description="The cell, from 1")
    fault: FaultKind = Field(
        description="`imbalance`, `sensor_offset`, `offset` (one of those two; the data does not "
        "show which), `stuck` (its reading does not move) or `silent` (no valid reading)"
    )
    offset_mv: float | None = Field(
        default=None, description="Its mean voltage at no load, less the median"
    )
    soc_pct: float | None = Field(
        default=None, description="For `imbalance`: its state of charge less the median, in points"
    )


class SelfDischarge(Part):
    """A cell that loses charge with time, against the others."""

    cell: int = Field(description="The cell, from 1")
    current_ma: float = Field(description="Its leak beyond the median cell's, parked time included")
    low_ma: float = Field(description="The lower end of the leak's 95 % interval")
    high_ma: float = Field(description="The upper end")
    lost_ah: float = Field(description="The charge that it lost in `days`")
    days: float = Field(description="The time over which the leak was measured")


class LooseJoint(Part):
    """A link whose resistance has grown."""

    cell: int = Field(description="The cell, from 1, that is measured across it")
    resistance_pct: float = Field(description="Of cell and link, the pack's median being 100")
    first_resistance_pct: float = Field(description="The same, before it grew")


class CellSpread(Part):
    """The highest cell's voltage less the lowest's."""

    rest_mv: float | None = Field(description="At no load")
    load_mv_per_c: float | None = Field(description="What each C of load adds to it")
    resistance_pct: float | None = Field(
        description="Of the cell that is lowest under discharge, the others' being 100"
    )
    rest_trend_mv_per_month: float | None = Field(
        description="How `rest_mv` changes in 30 days, at the same state of charge"
    )
    load_trend_pct_per_month: float | None = Field(
        description="How `resistance_pct` changes in 30 days, in points"
    )


class CellsMessage(Message):
    """The verdict on one pack's cells. Published when it changes, and every 8 hours of use."""

    kind: Literal["cells"] = "cells"
    pack: str = Field(description="The pack")
    status: Status = Field(description="`ok` or `insufficient_data`")
    reason: str | None = Field(default=None, description="What is missing")
    cells: int = Field(default=0, description="How many cells are mapped")
    suspects: list[Suspect] = Field(
        default=[], description="The aged cells, the clearest first; empty for a healthy pack"
    )
    faults: list[CellFault] = Field(
        default=[], description="Cells that are out of balance or badly measured, not aged"
    )
    detection_limit_pct: float | None = Field(
        default=None,
        description="About how much more resistance than its neighbours would make a cell a "
        "suspect, given this pack's spread and data",
    )
    most_distant_cell: int | None = Field(
        default=None,
        description="The cell with the largest mean distance, MD; a healthy pack has one too",
    )
    resistance_deviation_pct: list[int | None] = Field(
        default=[], description="Each cell's resistance above the pack's median, in cell order"
    )
    offset_mv: list[int | None] = Field(
        default=[], description="Each cell's mean voltage at no load, less the median"
    )
    self_discharging: list[SelfDischarge] = Field(
        default=[], description="The cells that leak, the fastest first"
    )
    links: list[int] = Field(
        default=[], description="Cells whose extra resistance is a link's or a busbar's"
    )
    loose_joints: list[LooseJoint] = Field(
        default=[], description="The links whose resistance has grown"
    )
    limiting_cell: int | None = Field(default=None, description="The cell that ends a discharge")
    recoverable_pct: float | None = Field(
        default=None,
        description="The capacity that balancing would win back, in percent of the nominal one",
    )
    bleed_ah: list[float | None] = Field(
        default=[],
        description="What a passive balancer must take from each cell for that, in cell order",
    )
    weak_cell: bool | None = Field(
        default=None,
        description="Whether any cell is aged or leaks; null while that is not known. The lowest "
        "and highest cell voltage are enough for it",
    )
    spread: CellSpread | None = Field(
        default=None, description="For a pack that gives only its lowest and highest cell voltage"
    )
