"""The envelope that every message has."""

from typing import Literal

from packwatch.models import BaseModel, ConfigDict, Field

Status = Literal["ok", "insufficient_data"]


class Part(BaseModel):
    """A map inside a message. What is not known is None: JSON has no NaN."""

    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        serialize_by_alias=True,
        validate_by_name=True,
        defer_build=True,  # only the models that are used take memory
    )


class Estimate(Part):
    """A figure with its 95 % interval."""

    value: float = Field(description="The best estimate")
    low: float = Field(description="The lower end of its 95 % interval")
    high: float = Field(description="The upper end")


class Message(Part):
    """Vehicle, stream and seq together identify a message."""

    schema_version: int = Field(default=1, alias="schema", description="This format's version")
    kind: str = Field(description="What the message is about")
    vehicle: str = Field(default="", description="The configured name")
    time: float = Field(description="Unix seconds of the data")
    seq: int = Field(default=0, description="Counts up from 1 within a stream")
    stream: str = Field(default="", description="A short random ID, new at every start")
    serial: int | None = Field(
        default=None, description="In a message about a pack, its serial number if that is mapped"
    )

    @property
    def subject(self) -> str | None:
        """The pack that the message is about, if it is about one."""
        return getattr(self, "pack", None)
