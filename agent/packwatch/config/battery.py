"""The [battery] section."""

from itertools import pairwise
from typing import Literal, Self

from packwatch.config.section import Section
from packwatch.models import Field, field_validator, model_validator

Chemistry = Literal["nmc", "nca", "lfp", "lto", "other"]
OcvTable = tuple[tuple[float, float], ...]


def sorted_ocv_table(table: OcvTable | None) -> OcvTable | None:
    """The table in order of SOC. Raises ValueError if it cannot be a cell's."""
    if table is None:
        return None
    table = tuple(sorted(table))
    if table[0][0] < 0 or not 10 < table[-1][0] <= 100 or not 0.5 < table[-1][1] < 6:
        raise ValueError("this is no cell's curve; write [SOC in percent, volts] pairs.")
    for (soc, volts), (next_soc, next_volts) in pairwise(table):
        if next_soc == soc or next_volts < volts:
            raise ValueError(
                f"the voltage does not rise with SOC at {next_soc:g} %; correct that pair."
            )
    return table


class Battery(Section):
    """What each of the parallel packs is made of."""

    chemistry: Chemistry = Field("other", description="The cells' chemistry")
    pack_capacity_ah: float = Field(gt=0, description="One pack's nominal capacity")
    cells_in_series: int = Field(ge=1, le=1000, description="Cells in series in one pack")
    ocv_table: OcvTable | None = Field(
        None,
        min_length=2,
        description="A new cell's open-circuit voltage, as `[SOC in percent, volts]` pairs; "
        "by default the one under `[balancing]`, else a typical curve of the chemistry",
    )
    cell_voltage_limits_v: tuple[float, float] | None = Field(
        None,
        description="The empty and the full cell's voltage, between which capacity is counted; "
        "by default the ends of `ocv_table`, else the chemistry's",
    )

    @field_validator("ocv_table")
    @classmethod
    def _sort_and_check_table(cls, table: OcvTable | None) -> OcvTable | None:
        table = sorted_ocv_table(table)
        if table and table[0][1] == table[-1][1]:
            raise ValueError("the voltage is the same at every SOC; give a cell's curve.")
        return table

    @model_validator(mode="after")
    def _refuse_impossible_limits(self) -> Self:
        if (limits_v := self.cell_voltage_limits_v) and not 0 < limits_v[0] < limits_v[1] < 6:
            raise ValueError(
                "cell_voltage_limits_v takes two voltages of one cell, the lower one first."
            )
        return self
