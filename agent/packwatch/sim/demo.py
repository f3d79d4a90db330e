"""The demo: Wunsch et al.'s five packs, which have lost lithium, through the real agent."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from packwatch.can.decode import Decoder
from packwatch.config import load_config
from packwatch.engine import Interim
from packwatch.messages import Message
from packwatch.pipeline import Pipeline
from packwatch.sim.duty import CITY
from packwatch.sim.record import CONFIG_NAME, write_setup
from packwatch.sim.traffic import traffic, true_capacities_ah
from packwatch.sim.vehicle import table_2_vehicle, with_lithium_loss

HOURS = 42  # two working days
LONG_DAYS = replace(CITY, dod=(0.80, 0.81))  # they end with the weakest cell nearly empty
AGED_CELLS = {1: 72}  # {pack: cell}, from 0


class Demo:
    def __init__(self, *, interim: Interim) -> None:
        self.vehicle = with_lithium_loss(table_2_vehicle(LONG_DAYS))
        with TemporaryDirectory() as folder:
            write_setup(Path(folder), self.vehicle, AGED_CELLS, with_table=True)
            self._decoder = Decoder(load_config(Path(folder, CONFIG_NAME)))
        self.pipeline = Pipeline(self._decoder.config, interim=interim)
        self.frames = 0
        capacities_ah = true_capacities_ah(self.vehicle, AGED_CELLS).tolist()
        self.true_ah = dict(zip(self.vehicle.pack_names, capacities_ah, strict=True))

    def hours(self) -> Iterator[list[Message]]:
        """The messages of each simulated hour, then the final results."""
        for frames in traffic(self.vehicle, HOURS, aged_cells=AGED_CELLS):
            self.frames += len(frames)
            yield self.pipeline.feed(self._decoder.decode(frames)) if len(frames) else []
        yield self.pipeline.finish()
