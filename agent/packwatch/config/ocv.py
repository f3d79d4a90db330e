"""The [ocv] section."""

from typing import Self

from packwatch.config.section import Section
from packwatch.models import Field, model_validator


class Ocv(Section):
    """The OCV soft sensor, which runs for every pack with a voltage."""

    window_v: tuple[float, float] | None = Field(
        None,
        description="The two cell voltages between which charge is measured as the health figure; "
        "the chemistry's if left out",
    )
    tolerance_mv: float = Field(
        0.5, ge=0, le=50, description="How far a voltage reading may be off, for one cell"
    )

    @model_validator(mode="after")
    def _refuse_an_impossible_window(self) -> Self:
        if self.window_v and not 0 < self.window_v[0] < self.window_v[1] < 6:
            raise ValueError("window_v takes two voltages of one cell, the lower one first.")
        return self
