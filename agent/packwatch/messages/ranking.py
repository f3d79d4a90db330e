"""The packs' order and capacities."""

from typing import Literal

from packwatch.messages.base import Message, Part, Status
from packwatch.models import Field


class Pair(Part):
    """Two packs compared."""

    a: str = Field(description="The pack that comes first in the configuration")
    b: str = Field(description="The other pack")
    fuzzy: float = Field(description="The fuzzy score before clipping; positive if `a` is larger")
    p: tuple[float, float, float] = Field(description="The score's three inputs")
    order: int = Field(description="1 if `a` has more capacity, -1 if less, 0 if undecided")


class Capacity(Part):
    """A pack's capacity against the mean of those that have one."""

    pct: float = Field(description="The best estimate, the mean pack being 100")
    low: float = Field(description="The lower end of its 95 % interval")
    high: float = Field(description="The upper end")


class SohAgreement(Part):
    """A pair's order against the BMS's SOH, over the window's six-hourly snapshots."""

    a: str = Field(description="The pair's first pack")
    b: str = Field(description="Its second pack")
    agreement: int | None = Field(
        description="Percent of decided snapshots in which the BMS agreed"
    )
    coverage: int = Field(description="Percent of snapshots in which the pair was decided")


class RankingMessage(Message):
    """Which pack has the least capacity, by how much and how surely. Sent every hour."""

    kind: Literal["ranking"] = "ranking"
    status: Status = Field(description="`ok` or `insufficient_data`")
    reason: str | None = Field(default=None, description="What is missing or was left out")
    connected_hours: float = Field(default=0, description="Evidence in the window")
    data_age_s: int | None = Field(default=None, description="Since the vehicle was last in use")
    parked_s: int = Field(
        default=0, description="Standing time that the window spans but does not count"
    )
    serials: dict[str, int] = Field(default={}, description="The packs' serial numbers, if mapped")
    pairs: list[Pair] = Field(default=[], description="Every pair of packs")
    ranks: dict[str, tuple[int, int]] = Field(
        default={}, description="Each pack's lowest and highest possible rank; 1 is the weakest"
    )
    fuzzy_ranks: dict[str, tuple[int, int]] = Field(
        default={}, description="The same from the moving average of the fuzzy score alone"
    )
    capacity: dict[str, Capacity] = Field(
        default={}, description="Each pack's whole capacity between the voltage limits"
    )
    basis: Literal["electrodes", "charge_share"] | None = Field(
        default=None, description="What `capacity` rests on. Charge share gives wide intervals"
    )
    charge_share: dict[str, Capacity] = Field(
        default={}, description="Each pack's share of the charge, in the range that is used"
    )
    advice: str | None = Field(default=None, description="What would narrow the result")
    resistance_pct: dict[str, float] = Field(
        default={}, description="Each pack's resistance, the mean pack being 100"
    )
    soh_check: list[SohAgreement] | None = Field(
        default=None, description="The order against the BMS's SOH, where that is mapped"
    )
    disagreements: list[tuple[str, str]] = Field(
        default=[], description="Pairs that the fuzzy score orders the other way"
    )
    cycles: list[list[str]] = Field(
        default=[], description="Groups of packs whose fuzzy results run in a circle"
    )
    left_out: dict[str, str] = Field(default={}, description="Packs that are not ranked, and why")
