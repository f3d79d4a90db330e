"""The [can] section."""

from typing import Annotated, Literal

from packwatch.config.packs import OneOrMore
from packwatch.config.section import RelativePath, Section
from packwatch.config.transport import IsoTp, Poll
from packwatch.models import Field, field_validator

Protocol = Literal["plain", "j1939", "nmea2000"]


class Can(Section):
    """Where CAN frames come from, and how they are decoded."""

    dbc: Annotated[tuple[RelativePath, ...], OneOrMore] = Field(
        min_length=1, description="The DBC files"
    )
    dbc_encoding: str | None = Field(
        None, description='Their code page, such as `"gbk"`; found from their text if left out'
    )
    protocol: Protocol | None = Field(
        None, description="What 29-bit frames follow; if left out, what each DBC says"
    )
    isotp: Annotated[tuple[IsoTp, ...], OneOrMore] = Field(
        (), description="The IDs that carry ISO-TP"
    )
    poll: Annotated[tuple[Poll, ...], OneOrMore] = Field(
        (), description="What the agent asks ECUs for; it asks nothing if left out"
    )
    interface: str = Field("socketcan", description="Any python-can interface")
    channel: str | tuple[str, ...] = Field(
        "can0", min_length=1, description="The interface's channel, or a list of several"
    )
    bitrate: int | None = Field(
        None, gt=0, description="In bit/s, for interfaces that set it; SocketCAN does not"
    )
    fd: bool = Field(
        False, description="Open the interface for CAN FD, which SocketCAN receives in any case"
    )
    data_bitrate: int | None = Field(
        None, gt=0, description="CAN FD's data phase in bit/s; it implies `fd`"
    )
    listen_only: bool | None = Field(
        None,
        description="Whether the interface stays off the bus and acknowledges no frame; "
        "by default wherever there is nothing to send",
    )
    options: dict[str, bool | int | float | str] = Field(
        {}, description="Further arguments of python-can's driver, such as its bit timing"
    )

    @field_validator("dbc_encoding")
    @classmethod
    def _refuse_unknown_encoding(cls, name: str | None) -> str | None:
        try:
            b"BO_ ".decode(name or "ascii", errors="replace")
        except (LookupError, ValueError):
            raise ValueError(
                f"'{name}' is no known code page; name one such as gbk, cp932 or cp1251."
            ) from None
        return name

    @property
    def channels(self) -> tuple[str, ...]:
        return (self.channel,) if isinstance(self.channel, str) else self.channel

    def channel_named(self, bus: str | None) -> str | None:
        """The one channel that a `bus` key means, in any letter case; None if that is unclear."""
        if bus in self.channels:
            return bus
        meant = [one for one in self.channels if not bus or one.casefold() == bus.casefold()]
        return meant[0] if len(meant) == 1 else None
