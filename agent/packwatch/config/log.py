"""The [log] section."""

from typing import Annotated, Literal

from packwatch.config.section import Section
from packwatch.models import Field

LogColumn = Annotated[int, Field(ge=1, le=500)] | str
Base = Literal["hex", "decimal"]


class Log(Section):
    """The columns of a delimited CAN log, by name or counted from 1. By default the data shows."""

    time: LogColumn | None = Field(None, description="The time stamp")
    id: LogColumn | None = Field(None, description="The identifier")
    length: LogColumn | None = Field(None, description="The number of bytes, or the length code")
    data: LogColumn | None = Field(None, description="The payload, or its first byte")
    bus: LogColumn | None = Field(None, description="The channel")
    tick_s: float | None = Field(
        None, gt=0, description="What the time stamps count, such as 0.001 for milliseconds"
    )
    id_base: Base | None = Field(None, description="How identifiers are written")
    data_base: Base | None = Field(None, description="How bytes are written")
