"""The whole configuration."""

from typing import Self

from packwatch.config.balancing import Balancing
from packwatch.config.battery import Battery
from packwatch.config.can import Can
from packwatch.config.gateway import Mqtt, Storage
from packwatch.config.log import Log
from packwatch.config.ocv import Ocv
from packwatch.config.packs import Pack
from packwatch.config.ranking import Ranking
from packwatch.config.section import Section
from packwatch.config.table import Table
from packwatch.models import Field, model_validator

__all__ = ["Battery", "Config"]


class Config(Section):
    vehicle: str = Field("vehicle", min_length=1, description="Its name in topics and messages")
    battery: Battery
    packs: tuple[Pack, ...] = Field(min_length=1, max_length=16)
    can: Can | None = None
    log: Log = Log()
    table: Table = Table()
    ranking: Ranking = Ranking()
    ocv: Ocv = Ocv()
    balancing: Balancing | None = None
    mqtt: Mqtt | None = None
    state: Storage = Storage()

    @property
    def pack_names(self) -> list[str]:
        return [pack.name for pack in self.packs]

    @model_validator(mode="after")
    def _refuse_twin_names(self) -> Self:
        for name in self.pack_names:
            if self.pack_names.count(name) > 1:
                raise ValueError(f"two packs are named '{name}'; give each a name of its own.")
        return self
