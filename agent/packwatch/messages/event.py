"""Something that happened once."""

from typing import Literal

from packwatch.messages.base import Message
from packwatch.models import Field

URGENT_EVENTS = ("overtemperature", "cell_voltage_limit")  # committed at once, and dropped last


class EventMessage(Message):
    """Published once, when it happens, and not retained."""

    kind: Literal["event"] = "event"
    event: str = Field(description="What happened, such as `pack_replaced`")
    pack: str | None = Field(default=None, description="The pack concerned, if it is one")
    detail: str = Field(description="A sentence for people")
    previous_pack: str | None = Field(default=None, description="In `pack_renamed`, its old name")
