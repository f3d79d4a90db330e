"""A pack's balancing setpoint."""

from typing import Literal

from packwatch.messages.base import Message
from packwatch.models import Field

Mode = Literal["cell_to_pack", "pack_to_cell", "idle"]


class BalancingMessage(Message):
    """Published on a change of mode or cell, and at a slow rate between."""

    kind: Literal["balancing"] = "balancing"
    pack: str = Field(description="The pack")
    mode: Mode = Field(description="Which way charge moves")
    cell: int | None = Field(description="The cell, from 1; null when idle")
    current_a: float = Field(description="The setpoint, never negative")
    duty: float | None = Field(description="The converter's duty, 0 to 1; null without feedback")
    reason: str | None = Field(description="Why it is idle; null when it is not")
    spread_pct: float | None = Field(
        default=None, description="The fullest cell's SOC less the emptiest's, where it is known"
    )
