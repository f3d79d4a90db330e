"""The tables within [can]: which IDs carry ISO-TP, and what the agent polls."""

from typing import Annotated, Any, Self

from packwatch.batches import EXTENDED
from packwatch.config.packs import OneOrMore
from packwatch.config.section import Section
from packwatch.models import AfterValidator, Field, field_validator, model_validator

# OBD's current data (ISO 15031-5), and reading by a local or a data identifier (ISO 14230-3 and
# ISO 14229-1). None of them changes anything in an ECU.
READ_SERVICES = (0x01, 0x21, 0x22)
_SINGLE_FRAME_BYTES = 7


def _flagged(can_id: int) -> int:
    if not 0 <= can_id & ~EXTENDED < 1 << 29:
        raise ValueError(f"{can_id:#x} is no CAN ID; give one of 11 or 29 bits.")
    return can_id | EXTENDED if can_id > 0x7FF else can_id


CanId = Annotated[int, AfterValidator(_flagged)]  # as in Frames: with EXTENDED for 29 bits
Byte = Annotated[int, Field(ge=0, le=255)]


class IsoTp(Section):
    """An ID that carries ISO-TP. A bare number is short for it."""

    id: CanId = Field(description="The CAN ID; above 0x7FF it has 29 bits")
    address: Byte | None = Field(
        None, description="With extended or mixed addressing, the first byte of its frames"
    )
    length_byte: bool | None = Field(
        None,
        description="Whether the DBC counts a length byte before the service byte; found from "
        "its multiplexers if left out",
    )

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return value if isinstance(value, dict | IsoTp) else {"id": value}


class Poll(Section):
    """The requests to one ECU."""

    request_id: CanId = Field(description="The ID that the ECU listens to")
    reply_id: CanId = Field(description="The ID that it answers on; it need not be in `isotp`")
    requests: Annotated[tuple[str, ...], OneOrMore] = Field(
        min_length=1,
        description='Each in hex from the service byte on, as `"22 0101"`; '
        "the service is 01, 21 or 22",
    )
    period_s: float = Field(10, ge=0.5, description="How often each is sent, at most")
    bus: str | None = Field(None, description="The channel, where there are several")
    request_address: Byte | None = Field(
        None, description="With extended or mixed addressing, the first byte of our frames"
    )
    reply_address: Byte | None = Field(None, description="Likewise, of the ECU's frames")
    padding: Byte = Field(0x55, description="What fills our frames to 8 bytes")
    awake_ids: Annotated[tuple[CanId, ...], OneOrMore] = Field(
        (), description="The IDs that show the vehicle awake; by default all but diagnostic ones"
    )

    @field_validator("requests")
    @classmethod
    def _allow_only_reading(cls, requests: tuple[str, ...]) -> tuple[str, ...]:
        for request in requests:
            payload = _bytes_of(request)
            if len(payload) < 2:
                raise ValueError(
                    f"'{request}' is no request; write the service and the identifier in hex "
                    'and in quotes, as "22 0101".'
                )
            if payload[0] not in READ_SERVICES:
                raise ValueError(
                    f"'{request}' has the service {payload[0]:02X}, but packwatch only reads; "
                    "begin with 01, 21 or 22, without a length byte."
                )
        return requests

    @field_validator("requests", mode="before")
    @classmethod
    def _refuse_numbers(cls, value: Any) -> Any:
        """TOML's 0x2102 arrives as 8450, and its digits would pass for hex."""
        if any(isinstance(one, int) for one in (value if isinstance(value, list) else [value])):
            raise ValueError('a request is text; write it in hex and in quotes, as "22 0101".')
        return value

    @model_validator(mode="after")
    def _fit_one_frame(self) -> Self:
        room = _SINGLE_FRAME_BYTES - (self.request_address is not None)
        if max(map(len, self.payloads)) > room:
            raise ValueError(f"a request may have {room} bytes; ask for one identifier in each.")
        if self.request_id == self.reply_id:
            raise ValueError("request_id and reply_id are the same; give the ECU's two IDs.")
        return self

    @property
    def payloads(self) -> list[bytes]:
        return [_bytes_of(request) for request in self.requests]


def _bytes_of(request: str) -> bytes:
    try:
        return bytes.fromhex(request.lower().replace("0x", ""))
    except ValueError:
        return b""
