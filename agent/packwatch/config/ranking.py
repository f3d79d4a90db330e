"""The [ranking] section."""

import logging
from typing import Self

from packwatch.config.section import Section
from packwatch.models import Field, model_validator

log = logging.getLogger(__name__)


class Ranking(Section):
    """How the packs' capacities are compared."""

    window_days: float = Field(7, ge=0.01, le=90, description="How far back the evidence reaches")
    min_connected_hours: float = Field(
        24, ge=0, description="Below this there is no order and no capacity"
    )
    current_gain_error_pct: float = Field(
        0.5, ge=0, le=20, description="The current sensors' gain error, one standard deviation"
    )

    @model_validator(mode="after")
    def _warn_of_too_short_a_window(self) -> Self:
        if (window_h := 24 * self.window_days) < self.min_connected_hours:
            log.warning(
                "[ranking] window_days holds %g h, less than the %g of min_connected_hours, so"
                " there will never be a ranking; raise the one or lower the other.",
                *(window_h, self.min_connected_hours),
            )
        return self
