"""The packs, and which signal or column holds each of their quantities."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self, get_args

from packwatch.batches import Quantity
from packwatch.config.section import Section
from packwatch.models import BeforeValidator, Field, PrivateAttr, model_validator

OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Codes = Annotated[tuple[int | str, ...], OneOrMore]  # raw values, or their names in the DBC


class Selection(Section):
    """Which frames are a pack's, where several packs send the same DBC message."""

    bus: str | None = Field(None, description="Only frames from this channel, as the log names it")
    source_address: int | None = Field(
        None, ge=0, le=255, description="Only J1939 or NMEA 2000 frames from this address"
    )
    id_offset: int | None = Field(None, description="Added to the ID that the DBC gives")
    where: dict[str, Annotated[Codes, Field(min_length=1)]] | None = Field(
        None, description="Only frames in which these signals have these raw values or names"
    )


class Signal(Selection):
    """A DBC signal (`Message.Signal`) or a table's column. A bare string is short for it."""

    signal: str = Field(min_length=1, description="`Message.Signal`, or a column's name")
    unit: str | None = Field(None, description="Overrides the DBC's unit or a column's default")
    invalid: Annotated[tuple[int | float, ...], OneOrMore] = Field(
        (), description="Raw values that mean 'not available'"
    )
    valid: Codes = Field(
        (),
        description="Raw values or names that are readings though the DBC or J1939 reserves "
        'them, or `"all"`',
    )
    signed: bool | None = Field(
        None, description="Whether a CAN signal is two's complement, whatever the DBC says"
    )
    absolute: bool = Field(False, description="The sign is a flag, not part of the value")
    stale_after_s: float | None = Field(
        None, gt=0, description="How long a reading holds; learnt from its rate if left out"
    )

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, value: Any) -> Any:
        return {"signal": value} if isinstance(value, str) else value


class CurrentSignal(Signal):
    """A pack's current."""

    positive: Literal["discharge", "charge"] = Field(
        "discharge", description="What a positive reading means"
    )


class ContactorSignal(Signal):
    """A pack's contactor."""

    closed: Codes = Field(
        (1,), min_length=1, description="Raw values, or their names, that mean 'connected'"
    )


class PermitSignal(ContactorSignal):
    """The signal by which the BMS allows balancing."""

    closed: Codes = Field(
        (1,), min_length=1, description="Raw values, or their names, that mean 'allowed'"
    )


class CellSignal(Signal):
    """One cell's signal, or with a wildcard or an index many cells'."""

    index: str | None = Field(
        None, description="A signal that counts through the cells, where the DBC has no multiplexer"
    )
    first_index: int = Field(0, ge=0, description="The value of `index` for the first cell")

    @model_validator(mode="before")
    @classmethod
    def _accept_plain_signal(cls, value: Any) -> Any:
        return value.model_dump(exclude_unset=True) if type(value) is Signal else value


Cells = Annotated[tuple[CellSignal, ...], OneOrMore]


class Pack(Selection):
    """One of the parallel packs. Each of its signals may override the keys that select frames."""

    name: str = Field(min_length=1, description="Free text, unique on the vehicle")
    current: CurrentSignal = Field(description="The pack's current")
    voltage: Signal | None = Field(None, description="Its voltage, on its side of the contactor")
    connected: ContactorSignal | None = Field(
        None, description="Its contactor; if left out, the pack is connected while it reports"
    )
    temperature: Signal | None = Field(None, description="Its cells' temperature")
    ambient_temperature: Signal | None = Field(None, description="Its air or coolant temperature")
    soc: Signal | None = Field(None, description="The BMS's state of charge, in percent")
    soh: Signal | None = Field(None, description="The BMS's state of health, in percent")
    serial: Signal | None = Field(None, description="A number that changes when it is replaced")
    balancer_current: Signal | None = Field(None, description="The measured balancing current")
    balancing_permit: PermitSignal | None = Field(
        None, description="The BMS's leave to balance; once mapped, there is none without it"
    )
    cell_voltage_min: Signal | None = Field(None, description="Its lowest cell's voltage")
    cell_voltage_max: Signal | None = Field(None, description="Its highest cell's voltage")
    cell_voltages: Cells = Field((), description="Its cells' voltages in order, or a wildcard")
    cell_socs: Cells = Field((), description="Its cells' states of charge, likewise")

    _decoded: Mapping[str, int] = PrivateAttr(default={})

    @property
    def decoded(self) -> Mapping[str, int]:
        """By quantity, a checksum of what the DBC makes of the mapping, once one has been read."""
        return self._decoded

    def with_decoded(self, checksums: Mapping[str, int]) -> Self:
        pack = self.model_copy()
        pack._decoded = checksums
        return pack

    def signals(self) -> Iterator[tuple[Quantity, int | None, Signal]]:
        """Each mapped signal with its quantity and, for cell data, its cell from 0."""
        for quantity in get_args(Quantity):
            mapped = getattr(self, quantity)
            if isinstance(mapped, tuple):
                yield from ((quantity, cell, signal) for cell, signal in enumerate(mapped))
            elif mapped is not None:
                yield quantity, None, mapped
