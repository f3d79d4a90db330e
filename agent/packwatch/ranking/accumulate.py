"""Condenses the packs' currents into the rolling window that charge share and the events read.

    samples -> TenSecondSums -> TenMinuteRows, kept in a RowWindow, and then to counts.py

The sums over slots of ten seconds show how the packs divide a load step. The rows keep that, and
the charge that each pack moved. Which packs to compare is decided only at evaluation, so that a
new pack or a faulty sensor costs the others none of their record.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, Self

import numpy as np

from packwatch.analysis import State
from packwatch.batches import Bools, Floats, Ints, Samples
from packwatch.battery.resistance import least_squares_resistance
from packwatch.config import Config
from packwatch.config.model import Battery
from packwatch.numerics.columns import NamedColumns
from packwatch.numerics.robust import mean_where, ratio, zero_unless
from packwatch.numerics.rounding import round_to_bits
from packwatch.ranking import parameters as par
from packwatch.ranking.sensor_faults import SensorState, check_sensors, under_suspicion

PART_S = 6 * 3600  # rows are saved in parts this long, so a checkpoint rewrites only the newest
_SUM_BITS = 15  # at a checkpoint: 0.003 %


@dataclass(frozen=True)
class TenSecondSums(NamedColumns):
    """The slots in which something was heard, by their start."""

    samples: Floats  # how many
    heard_s: Floats  # the time that they cover
    connected_s: Floats  # of any pack
    voltage_s: Floats  # the time in which the link's voltage was known
    voltage_vs: Floats
    pack_voltage_v: Floats  # the packs' mean at the slot's first instant, connected or not
    # [slot, pack]
    read_s: Floats  # connected, with a valid current
    unread_s: Floats  # without one, while others are connected
    open_s: Floats  # disconnected, with a valid current
    charge_as: Floats  # where a reading is missing, the other packs' mean stands in
    open_as: Floats  # what the sensor reads when nothing can flow
    temperature_c: Floats  # at the slot's first instant

    STORED_KEYS: ClassVar = {
        "time_s": "time_s", "samples": "samples", "heard_s": "heard_s",
        "connected_s": "connected_s", "voltage_s": "voltage_s", "voltage_vs": "voltage_vs",
        "pack_voltage_v": "pack_voltage_v", "read_s": "read_s", "unread_s": "unread_s",
        "open_s": "open_s", "charge_as": "charge_as", "open_as": "open_as",
        "temperature_c": "temperature_c",
    }  # fmt: skip

    @classmethod
    def of(cls, samples: Samples) -> Self:
        slot = np.floor(samples.time_s / par.SLOT_S)  # `//` takes twenty times as long
        starts = np.flatnonzero(np.diff(slot, prepend=-np.inf))
        current_a, voltage_v = samples["current"], samples["voltage"]
        closed, opened = samples["connected"] == 1, samples["connected"] == 0
        valid, has_voltage = np.isfinite(current_a), np.isfinite(voltage_v)
        read = closed & valid
        mean_a, in_use = mean_where(read, current_a)
        link_v, link_known = mean_where(read & has_voltage, voltage_v)
        first_v, any_voltage = mean_where(has_voltage[:, starts], voltage_v[:, starts])

        def integral(values: Floats | Bools) -> Floats:
            return np.add.reduceat(values * samples.span_s, starts, axis=-1).T

        return cls(
            time_s=slot[starts] * par.SLOT_S,
            samples=np.add.reduceat(np.sign(samples.span_s), starts),
            heard_s=integral(in_use | opened.any(axis=0)),
            connected_s=integral(in_use),
            voltage_s=integral(link_known),
            voltage_vs=integral(link_v),
            pack_voltage_v=np.where(any_voltage, first_v, np.nan),
            read_s=integral(read),
            unread_s=integral(~valid & ~opened & in_use),
            open_s=integral(opened & valid),
            charge_as=integral(np.where(read, current_a, mean_a * ~opened)),
            open_as=integral(zero_unless(opened & valid, current_a)),
            temperature_c=samples["temperature"][:, starts].T,
        )

    def joined(self, later: Self) -> Self:
        """These and the next slots, of which the first may be the rest of our last."""
        if not len(self) or self.time_s[-1] != later.time_s[0]:
            return self + later
        joined = self + later[1:]
        for name, array in joined.columns().items():
            if name not in ("time_s", "pack_voltage_v", "temperature_c"):
                array[len(self) - 1] += getattr(later, name)[0]
        return joined


@dataclass(frozen=True)
class TenMinuteRows(NamedColumns):
    """What the window keeps, by each row's start. A step is the change from slot to slot."""

    connected_s: Floats
    voltage_v: Floats  # the link's mean
    silence_s: Floats  # that ended in this row
    broken: Bools  # charge has moved unseen
    steps_a2: Floats  # the summed squares of the mean pack's current steps
    proportional: Bools  # each pack's steps were in proportion to the mean pack's
    resistance_ohm: Floats  # the mean pack's: -Σ Δv · Δi_mean / Σ Δi_mean²
    sampling_as2: Floats  # Σ (Δi_mean · the time between readings)²
    # [row, pack]
    in_parallel: Bools  # with the others, and its current can be believed
    charge_as: Floats
    offset_a: Floats  # NaN unless its contactor was open
    step_share: Floats  # Σ Δi_pack · Δi_mean / Σ Δi_mean²
    temperature_c: Floats
    sensor_state: Ints

    STORED_KEYS: ClassVar = {
        "time_s": "time_s", "connected_s": "connected_s", "voltage_v": "voltage_v",
        "silence_s": "silence_s", "broken": "broken", "steps_a2": "steps_a2",
        "in_step": "proportional", "resistance_ohm": "resistance_ohm",
        "unsampled_as2": "sampling_as2", "shared": "in_parallel", "charge_as": "charge_as",
        "offset_a": "offset_a", "response": "step_share", "temperature_c": "temperature_c",
        "verdict": "sensor_state",
    }  # fmt: skip

    @classmethod
    def of(cls, slots: TenSecondSums, battery: Battery) -> Self:
        """The rows of all slots but the first, which is there to be stepped from."""
        row = slots.time_s[1:] // par.ROW_S
        steps = _SlotSteps(slots, row, battery)
        total, new = steps.total, slots[1:]
        steps_a, sensor_state = steps.checked_steps()
        sensor_state[total(new.unread_s) > par.LEAST_READ_SHARE * par.ROW_S] = SensorState.DEAD
        in_parallel = steps.in_parallel() & (sensor_state <= SensorState.SOUND)
        counted = in_parallel[steps.row_of]
        mean_step_a = (steps_a * counted).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
        steps_a2 = total(mean_step_a**2)
        step_share = ratio(total(steps_a * mean_step_a[:, None]), steps_a2[:, None])
        misfit_a = np.nan_to_num(steps_a - step_share[steps.row_of] * mean_step_a[:, None])
        worst_misfit_a2 = total((misfit_a * counted) ** 2).max(axis=1, initial=0)
        resting = new.open_s == new.heard_s[:, None]
        columns = {
            "connected_s": total(new.connected_s),
            "voltage_v": ratio(total(new.voltage_vs), total(new.voltage_s)),
            "silence_s": total(steps.silence_s),
            "steps_a2": steps_a2,
            "resistance_ohm": least_squares_resistance(mean_step_a, steps.steps_v, steps.starts),
            "sampling_as2": total((mean_step_a * new.heard_s / new.samples) ** 2),
            "charge_as": total(new.charge_as),
            "offset_a": ratio(total(new.open_as * resting), total(new.open_s * resting)),
            "step_share": step_share,
            "temperature_c": new.temperature_c[steps.starts],
        }
        return cls(
            time_s=row[steps.starts] * par.ROW_S,
            broken=steps.broken(),
            proportional=worst_misfit_a2 < par.LARGEST_STEP_MISFIT**2 * steps_a2,
            in_parallel=in_parallel,
            sensor_state=sensor_state,
            **{name: column.astype(np.float32) for name, column in columns.items()},
        )


class _SlotSteps:
    """What happened between each slot and the one before."""

    def __init__(self, slots: TenSecondSums, row: Floats, battery: Battery) -> None:
        self._slots, self._battery = slots, battery
        first_of_row = np.diff(row, prepend=-np.inf) > 0
        self.starts, self.row_of = np.flatnonzero(first_of_row), np.cumsum(first_of_row) - 1
        self.silence_s = np.maximum(0, np.diff(slots.time_s) - slots.heard_s[1:] - par.SLOT_S)
        self._current_a = slots.charge_as / slots.heard_s[:, None]
        self.steps_v = np.nan_to_num(np.diff(ratio(slots.voltage_vs, slots.voltage_s)))

    def total(self, values: Floats | Bools) -> Floats:
        return np.add.reduceat(values, self.starts, dtype=float)

    def in_parallel(self) -> Bools:
        """Where [row, pack] a pack was connected and read for about as long as any other."""
        new = self._slots[1:]
        apart_s = self.total(np.minimum(new.open_s, new.connected_s[:, None] - new.read_s))
        read = self.total(new.read_s) >= par.LEAST_READ_SHARE * self.total(new.connected_s)[:, None]
        return read & (apart_s <= par.LONGEST_APART_S)

    def checked_steps(self) -> tuple[Floats, Ints]:
        """The current steps [slot, pack] that packs took together, and the sensors' states."""
        slots, capacity_ah = self._slots, self._battery.pack_capacity_ah
        whole = slots.read_s >= 0.999 * slots.heard_s[:, None]
        steady = whole[1:] & whole[:-1] & (self.silence_s == 0)[:, None]
        counts = self.total(steady)
        present = (counts > 0) & (counts >= 0.5 * counts.max(axis=1, keepdims=True))
        wanted = present[self.row_of]
        together = wanted & (steady | ~wanted).all(axis=1, keepdims=True)
        steps_a = np.diff(self._current_a, axis=0) * together
        steps_c = steps_a / capacity_ah
        sensor_state = check_sensors(
            self.total(steps_c[:, :, None] * steps_c[:, None, :]),
            self.total(steps_c * self.steps_v[:, None]),
            self.total(self._current_a[1:] * steady) / np.maximum(counts, 1) / capacity_ah,
            present,
        )
        return steps_a, sensor_state

    def broken(self) -> Bools:
        """Sleep with open contactors moves no charge, but a silence under load does."""
        slots, battery = self._slots, self._battery
        load_a = np.abs(self._current_a).mean(axis=1)
        connected = (slots.connected_s > 0) & (slots.open_s.min(axis=1) == 0)
        lost_as = self.silence_s * np.maximum(load_a[1:], load_a[:-1])
        lost_as *= connected[1:] & connected[:-1]
        jump_v = np.abs(np.diff(slots.pack_voltage_v)) / battery.cells_in_series
        jumped = (self.silence_s > par.LONG_SILENCE_S) & (jump_v > par.LARGEST_CELL_JUMP_V)
        lost = self.total(lost_as) > par.LARGEST_UNSEEN_PU * 3600 * battery.pack_capacity_ah
        return lost | (self.total(jumped) > 0)


class RowWindow:
    """The rows of the last `window_days`, and the slots of the row that is still open."""

    def __init__(self, config: Config) -> None:
        self._names, self._battery = config.pack_names, config.battery
        self._window_s = config.ranking.window_days * 86400
        nothing = np.empty((len(self._names), 0))
        self._open = TenSecondSums.of(Samples(0, np.empty(0), np.empty(0), {"current": nothing}))
        self._last = self._open  # the slot before the open ones
        self._rows = TenMinuteRows.of(self._open, self._battery)
        self._installed_s = np.full(len(self._names), -np.inf)  # older rows are of another pack

    @property
    def latest_s(self) -> float:
        """The end of the latest slot."""
        return float(max([*self._last.time_s, *self._open.time_s], default=-np.inf)) + par.SLOT_S

    def take(self, samples: Samples) -> None:
        if len(samples):
            self._open = self._open.joined(TenSecondSums.of(samples))
        row_start_s = samples.until_s // par.ROW_S * par.ROW_S
        if len(self._open) and self._open.time_s[0] < row_start_s:
            done = self._open.time_s < row_start_s
            slots, self._open = self._after_last(self._open[done]), self._open[~done]
            self._last = slots[-1:]
            rows = self._rows + TenMinuteRows.of(slots, self._battery)
            oldest_s = (row_start_s - self._window_s) // PART_S * PART_S
            self._rows = rows[int(np.searchsorted(rows.time_s, oldest_s)) :]

    def rows(self, time_s: float) -> TenMinuteRows:
        """The window that ends at `time_s`, with the row that is not yet complete."""
        rows = self._rows
        if len(self._open):
            rows += TenMinuteRows.of(self._after_last(self._open), self._battery)
        rows = rows[int(np.searchsorted(rows.time_s, time_s - self._window_s)) :]
        installed = rows.time_s[:, None] >= self._installed_s
        sensor_state = rows.sensor_state * installed
        believed = installed & ~under_suspicion(sensor_state)
        return replace(
            rows,
            in_parallel=rows.in_parallel & believed,
            offset_a=np.where(believed, rows.offset_a, np.nan),
            sensor_state=sensor_state,
        )

    def forget_pack(self, pack: int, before_s: float) -> None:
        self._installed_s[pack] = max(self._installed_s[pack], before_s)

    def save(self) -> State:
        state: State = {
            "ledger": {
                "packs": self._names,
                "fitted_s": self._installed_s.copy(),
                "last": self._last.save(),
                "open": self._open.save(),
            }
        }
        part = self._rows.time_s // PART_S
        for number in dict.fromkeys(part.tolist()):
            state[f"rows.{number:.0f}"] = self._rows[part == number].save()
        return state

    def checkpoint(self) -> State:
        """The same, with the open slots' sums rounded far below any sensor's resolution."""
        state = self.save()
        for key in ("last", "open"):
            slots = state["ledger"][key]
            rounded = {
                name: round_to_bits(one, _SUM_BITS).astype(float) for name, one in slots.items()
            }
            state["ledger"][key] = rounded | {"time_s": slots["time_s"]}
        return state

    def restore(self, state: State) -> None:
        saved = state["ledger"]
        names = list(saved["packs"])
        known = np.array([name in names for name in self._names])
        source = [names.index(name) if name in names else 0 for name in self._names]

        def ours(columns: Mapping[str, Any]) -> dict[str, Any]:
            return {key: a[:, source] if a.ndim == 2 else a for key, a in columns.items()}

        self._last = TenSecondSums.restore(ours(saved["last"]))
        self._open = TenSecondSums.restore(ours(saved["open"]))
        parts = [TenMinuteRows.restore(ours(state[k])) for k in state if k.startswith("rows.")]
        self._rows = reduce(add, sorted(parts, key=lambda part: part.time_s[0]), self._rows)
        self._installed_s = np.where(known, saved["fitted_s"][source], self.latest_s)

    def _after_last(self, slots: TenSecondSums) -> TenSecondSums:
        heard = slots[slots.heard_s > 0]
        return (self._last if len(self._last) else heard[:1]) + heard
