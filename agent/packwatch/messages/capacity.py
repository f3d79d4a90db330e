"""How much charge and energy a pack still holds."""

from typing import Literal

from packwatch.messages.base import Estimate, Message, Status
from packwatch.models import Field

Basis = Literal["full_cycle", "voltage", "bms_soc"]


class CapacityMessage(Message):
    """A pack's absolute capacity and state of health: daily, and at the end of a replay."""

    kind: Literal["capacity"] = "capacity"
    pack: str = Field(description="The pack")
    status: Status = Field(description="`ok` or `insufficient_data`")
    reason: str | None = Field(
        default=None, description="Why there is no figure, or what limits it"
    )
    capacity_ah: Estimate | None = Field(
        default=None, description="The charge between the voltage limits, at a slow rate"
    )
    energy_kwh: Estimate | None = Field(
        default=None, description="The energy of that charge, at the open-circuit voltage"
    )
    soh_pct: Estimate | None = Field(
        default=None, description="The capacity in percent of `pack_capacity_ah`"
    )
    basis: Basis | None = Field(
        default=None,
        description="The best evidence: a `full_cycle` between the limits, the `voltage` against "
        "the OCV curve, or `bms_soc`, which may only echo what the BMS believes",
    )
    data_age_s: int | None = Field(
        default=None, description="How long before `time` the newest evidence was read"
    )
    throughput_ah: float = Field(default=0, description="All the discharge counted in this pack")
    advice: str | None = Field(default=None, description="What would narrow the interval")
