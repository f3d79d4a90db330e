"""The [balancing] section."""

from typing import Annotated, Literal, Self

from packwatch.config.battery import OcvTable, sorted_ocv_table
from packwatch.config.section import Section
from packwatch.models import Field, field_validator, model_validator

Address = Annotated[int, Field(ge=0, le=255)]


class Converter(Section):
    """The converter's response to a step in duty, from which the inner loop is scaled."""

    gain_a: float | None = Field(
        None, gt=0, description="Current per unit of duty; by default 1.5 × `max_current_a`"
    )
    time_constant_s: float = Field(2, gt=0, description="The current's time constant")
    dead_time_s: float = Field(1, ge=0, description="From a command to the first measured change")
    max_duty: float = Field(0.9, gt=0, le=1, description="The highest duty that is commanded")
    feedback: Literal["size", "discharge", "charge"] = Field(
        "size",
        description="What a positive `balancer_current` means: either direction, "
        "or only that the served cell is discharged, or charged",
    )


class Command(Section):
    """Where a command goes in the DBC. A signal that the message lacks is named `""`."""

    message: str | dict[str, str] = Field(
        "BalancerCommand{n}",
        description="The message, `{n}` being the pack's position from 1; or one by pack name",
    )
    mode: str = Field("Mode", min_length=1, description="The signal for the mode")
    cell: str = Field("Cell", min_length=1, description="The signal for the cell")
    current: str = Field("Current", min_length=1, description="The signal for the setpoint")
    duty: str = Field("Duty", description="The signal for the duty")
    counter: str = Field("Counter", description="The signal for the rolling counter")
    checksum: str = Field("Checksum", description="The signal, one whole byte, for the checksum")
    checksum_kind: Literal["crc8", "sum", "xor"] = Field(
        "crc8", description="How the other bytes are summed; `crc8` is SAE J1850's"
    )
    mode_values: tuple[int, int, int] = Field(
        (0, 1, 2), description="The raw values for idle, cell to pack and pack to cell"
    )
    first_cell: int = Field(1, ge=0, description="The first cell's number; idle sends 0")
    constants: dict[str, float | str] = Field(
        {}, description="The value, or its name in the DBC, of each other signal of the message"
    )
    bus: str | None = Field(
        None, description="The channel of the converters; by default each pack's own"
    )
    source_address: int | None = Field(
        None, ge=0, le=253, description="The gateway's J1939 address; by default the DBC's"
    )
    destination_address: Address | dict[str, Address] | None = Field(
        None, description="The converter's J1939 address, or one by pack name; by default the DBC's"
    )

    @field_validator("mode_values")
    @classmethod
    def _refuse_twin_modes(cls, values: tuple[int, int, int]) -> tuple[int, int, int]:
        if len(set(values)) < len(values):
            raise ValueError("two modes have the same value; give each its own.")
        return values


class Balancing(Section):
    """Active cell balancing, which runs only when this section is there."""

    max_current_a: float = Field(15, gt=0, description="The balancer's rated mean current")
    transmit: bool = Field(False, description="Whether `run` sends commands on the CAN bus")
    period_s: float = Field(1, ge=0.1, le=2, description="The time between two commands")
    timeout_s: float | None = Field(
        None,
        le=3600,
        description="The command is zero this long after an input's last reading. If left out: "
        "5 s when transmitting, otherwise learnt from the input's rate",
    )
    stop_spread_pct: float = Field(1, gt=0, description="The SOC spread at which balancing stops")
    start_spread_pct: float = Field(2, gt=0, description="The spread above which it starts again")
    min_cell_v: float | None = Field(
        None, gt=0, description="No balancing while a cell is below this; by default by chemistry"
    )
    max_cell_v: float | None = Field(
        None, gt=0, description="No balancing while a cell is above this; by default by chemistry"
    )
    min_temperature_c: float = Field(0, description="No balancing below this")
    max_temperature_c: float = Field(55, description="No balancing above this")
    ocv_table: OcvTable | None = Field(
        None,
        min_length=2,
        description="`[SOC in percent, cell volts]` pairs, for packs without `cell_socs`; "
        "by default the one under `[battery]`, else a typical curve of the chemistry",
    )
    cell_resistance_mohm: float | None = Field(
        None, gt=0, description="A cell's resistance; by default 100 mΩ over the capacity in Ah"
    )
    converter: Converter = Field(Converter(), description="The converter's step response")
    command: Command = Field(Command(), description="The command's place in the DBC")

    @field_validator("ocv_table")
    @classmethod
    def _sort_and_check_table(cls, table: OcvTable | None) -> OcvTable | None:
        return sorted_ocv_table(table)

    @model_validator(mode="after")
    def _refuse_crossed_limits(self) -> Self:
        for low, high in (
            ("stop_spread_pct", "start_spread_pct"),
            ("min_cell_v", "max_cell_v"),
            ("min_temperature_c", "max_temperature_c"),
        ):
            values = getattr(self, low), getattr(self, high)
            if None not in values and values[0] >= values[1]:
                raise ValueError(f"{low} is not below {high} ({values[1]:g}); change one of them.")
        shortest_s = 2 * self.period_s + 0.5
        if self.timeout_s is not None and self.timeout_s < shortest_s:
            raise ValueError(
                f"timeout_s cannot be kept at this period_s; make it {shortest_s:g} or more."
            )
        return self
