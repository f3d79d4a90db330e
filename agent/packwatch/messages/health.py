"""How the agent itself is doing."""

from typing import Literal

from packwatch.messages.base import Message
from packwatch.models import Field


class HealthMessage(Message):
    """How the agent is doing: sent hourly, when a fault begins or ends, and as the last will."""

    kind: Literal["health"] = "health"
    online: bool = Field(description="False in the last will and on shutdown")
    last_will: bool = Field(
        default=False,
        description="The broker sent this for a lost connection. It was written before that"
        " connection began, so it is news although its `seq`, `time` and counts are old",
    )
    version: str = Field(description="The agent's release")
    frames: int = Field(default=0, description="Mapped frames received since the agent started")
    dropped_frames: int = Field(default=0, description="Frames lost to a full queue since then")
    broken_transfers: int = Field(
        default=0, description="Multi-frame messages with a lost, repeated or late frame since then"
    )
    stale_signals: int = Field(default=0, description="Mapped signals with no fresh reading now")
    queued_messages: int = Field(default=0, description="Messages that wait for the broker")
    dropped_messages: int = Field(
        default=0,
        description="Messages dropped since the state was made: by a full outbox, or as too large"
        " for the broker and superseded",
    )
    faults: dict[str, str] = Field(
        default={}, description="What is wrong now: each fault's name and a sentence for people"
    )
