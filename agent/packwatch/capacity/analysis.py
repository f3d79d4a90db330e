"""When each pack's cycles are measured, and what is kept of them."""

import zlib
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from packwatch.analysis import Analysis, State
from packwatch.batches import DAY_S, HOUR_S, Samples
from packwatch.battery.chemistry import PLAUSIBLE_C_RATE
from packwatch.battery.ocv_curve import configured_curve
from packwatch.capacity import cycles, decide, history
from packwatch.capacity import parameters as p
from packwatch.capacity.accumulate import ROW, RowBuilder, Rows
from packwatch.capacity.measure import Measurement, measure
from packwatch.capacity.model import CellType
from packwatch.config import Config
from packwatch.messages import CapacityMessage, Message, RankingMessage
from packwatch.messages.ranking import Capacity


@dataclass
class PackEvidence:
    """The rows of a pack's open cycle, and what the cycles before it showed."""

    blocks: dict[int, bytes] = field(default_factory=dict)  # of ROW, by half hour
    own: list[Measurement] = field(default_factory=list)  # full cycles and the voltage
    bms: list[Measurement] = field(default_factory=list)
    throughput_ah: float = 0.0  # of the rows that are no longer kept
    deepest: float = 0.0

    def add(self, rows: Rows) -> None:
        rows = rows[rows["span_s"] > 0]
        block = rows["end_s"] // p.BLOCK_S
        for key in dict.fromkeys(block.tolist()):
            self.blocks[int(key)] = self.blocks.get(int(key), b"") + rows[block == key].tobytes()

    def rows(self) -> Rows:
        return np.frombuffer(b"".join(self.blocks.values()), ROW)

    def settle(self, cell: CellType, nominal_ah: float, *, everything: bool = False) -> None:
        """Measure the cycles that are over, or the open one too, and let their rows go."""
        if not len(rows := self.rows()):
            return
        series = cycles.counted(rows, nominal_ah)
        over, start = cycles.split(series)
        if everything:
            over, start = [*over, series[start:]], len(rows)
        for cycle in over:
            self.deepest = max(self.deepest, cycle.depth)
            for one in measure(cycle, cell, nominal_ah):
                if one.basis == "bms_soc":
                    self.bms = history.with_added(self.bms, one)
                else:
                    self.own = history.with_added(self.own, one)
        discharged = np.maximum(series.c_rate[:start], 0) @ series.span_s[:start] / HOUR_S
        self.throughput_ah += float(discharged) * nominal_ah
        self.blocks = {}
        self.add(rows[start:])

    def capacity(self, time_s: float, nominal_ah: float) -> decide.PackCapacity | None:
        joined = history.join(self.own, time_s), history.join(self.bms, time_s)
        return decide.weigh(*joined, nominal_ah)


class CapacityAnalysis(Analysis):
    """Estimates the capacity of every pack, once a day."""

    name = "capacity"
    rests_on = ("current", "voltage", "soc")
    rests_on_battery = ("cells_in_series",)

    def __init__(self, config: Config, worker: Executor | None = None) -> None:
        super().__init__(config, worker)
        self._nominal_ah, self._cell = config.battery.pack_capacity_ah, CellType.of(config)
        self._packs = dict(enumerate(config.packs))
        self._evidence = {n: PackEvidence() for n in self._packs}
        cells, max_current_a = config.battery.cells_in_series, PLAUSIBLE_C_RATE * self._nominal_ah
        self._builder = RowBuilder(len(config.packs), cells, max_current_a)
        self._due_s: float | None = None  # of the next daily result; None until there are new data
        self._ranking: dict[str, Capacity] = {}

    @classmethod
    def applies_to(cls, config: Config) -> bool:
        return True  # a pack with a current alone has a throughput, and is told what else to map

    def take(self, samples: Samples) -> list[Message]:
        if self._due_s is None and len(samples):
            self._due_s = float(samples.time_s[0]) // HOUR_S * HOUR_S + DAY_S
        if len(rows := self._builder.add(samples)):
            for pack, evidence in self._evidence.items():
                evidence.add(rows[:, pack])
        return []

    def hear(self, message: Message) -> None:
        if isinstance(message, RankingMessage):
            self._ranking = message.capacity

    def evaluate(self, time_s: float) -> list[Message]:
        if self._due_s is None or time_s < self._due_s:
            return []
        self._due_s = None
        for evidence in self._evidence.values():
            evidence.settle(self._cell, self._nominal_ah)
        return self.conclude(time_s) if self.interim else []

    def conclude(self, time_s: float) -> list[Message]:
        calendar_s, open_rows = time_s + self.parked_s, self._builder.open_rows()
        settled, found = {}, {}
        for n, pack in self._packs.items():
            # The open cycle counts as it stands, but in a copy: it will be measured again.
            settled[n] = replace(self._evidence[n], blocks=dict(self._evidence[n].blocks))
            settled[n].add(open_rows[:, n])
            settled[n].settle(self._cell, self._nominal_ah, everything=True)
            if capacity := settled[n].capacity(calendar_s, self._nominal_ah):
                found[pack.name] = capacity
        found = decide.in_proportion(found, self._ranking)
        messages: list[Message] = []
        for n, pack in self._packs.items():
            if capacity := found.get(pack.name):
                one = decide.message(
                    capacity, self.config, self._cell, pack.name, time_s, calendar_s
                )
            else:
                reason = decide.why_none(pack, self._cell, settled[n].deepest)
                one = CapacityMessage(
                    time=time_s, pack=pack.name, status="insufficient_data", reason=reason
                )
            throughput_ah = round(settled[n].throughput_ah, 1)
            messages.append(one.model_copy(update={"throughput_ah": throughput_ah}))
        return messages

    def forget_pack(self, pack: int) -> None:
        if pack in self._packs:
            self._evidence[pack], self._ranking = PackEvidence(), {}
            self._builder.forget(pack)

    def save(self) -> State:
        state: State = {
            "curve": self._curve_checksum(),
            "open": {
                "due_s": self._due_s,
                "packs": {pack.name: self._builder.save(n) for n, pack in self._packs.items()},
            },
        }
        for n, pack in self._packs.items():
            evidence = self._evidence[n]
            state[f"pack/{pack.name}"] = {
                "own": history.saved(evidence.own),
                "bms": history.saved(evidence.bms),
                "throughput_ah": evidence.throughput_ah,
                "deepest": evidence.deepest,
            }
            state |= {f"rows/{key}/{pack.name}": rows for key, rows in evidence.blocks.items()}
        return state

    def restore(self, state: State) -> None:
        if "curve" not in state:
            return
        self._due_s = state["open"]["due_s"]
        parts = [key.split("/", 2) for key in state if key.startswith("rows/")]
        for n, pack in self._packs.items():
            if (saved := state.get(f"pack/{pack.name}")) is None:
                continue
            evidence = self._evidence[n]
            evidence.throughput_ah, evidence.deepest = saved["throughput_ah"], saved["deepest"]
            evidence.bms = history.restored(saved["bms"])
            evidence.own = history.restored(saved["own"])
            if state["curve"] != self._curve_checksum():
                evidence.own = [
                    one._replace(bias_sd=max(one.bias_sd, p.OTHER_CURVE_SD)) for one in evidence.own
                ]
            self._builder.restore(n, state["open"]["packs"][pack.name])
            for key in sorted(int(key) for _, key, name in parts if name == pack.name):
                evidence.blocks[key] = state[f"rows/{key}/{pack.name}"]

    def _curve_checksum(self) -> int:
        """Measurements hold only for the curve and the limits against which they were made."""
        curve = configured_curve(self.config)
        table = curve and [curve.charge.tolist(), curve.ocv_v.tolist()]
        return zlib.crc32(
            repr([table or self.config.battery.chemistry, self._cell.limits_v]).encode()
        )
