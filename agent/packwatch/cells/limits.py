"""Gross events: a temperature or a cell voltage that no pack in order ever shows.

These watch the readings as they are decoded, for an event must wait neither for the current nor
for an evaluation. The work lies in what is *not* an event: a dropout, a start-up value, a lone
spike. A sensor's readings beyond a limit form an *excursion*, which counts once it has lasted.
All the excursions of a pack that overlap, or follow closely, are one *episode* with one event.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from packwatch.batches import Channel, Floats, Quantity, Readings
from packwatch.battery.ocv_curve import configured_curve, voltage_limits_v
from packwatch.cells import parameters as p
from packwatch.config import Config
from packwatch.messages import EventMessage

_EVENTS: dict[Quantity, str] = {
    "temperature": "overtemperature",
    "cell_voltage_min": "cell_voltage_limit",
    "cell_voltage_max": "cell_voltage_limit",
    "cell_voltages": "cell_voltage_limit",
}
_NAMES = {"cell_voltage_min": "The lowest cell", "cell_voltage_max": "The highest cell"}


class GrossLimits(NamedTuple):
    least_valid: float  # outside these two, a value means "no reading"
    most_valid: float
    low: float
    high: float
    doubtful: float  # above this, a value that never moves may be a code for "no reading"


class _Reading(NamedTuple):
    time_s: float
    sensor: str  # the quantity, or the cell's number
    value: float
    is_first: bool  # since its sender started


@dataclass
class _Excursion:
    since_s: float
    value: float  # the first
    is_doubtful: bool  # it may be a start-up value or a code
    has_moved: bool = False


def gross_voltage_limits(config: Config) -> GrossLimits:
    """The user's own limits with a margin, or else the chemistry's widest."""
    low_v, high_v = p.GROSS_CELL_V[config.battery.chemistry]
    is_given = config.battery.cell_voltage_limits_v or configured_curve(config)
    if is_given and (limits_v := voltage_limits_v(config)):
        # A user's window may be narrower than the cell's, and is an OCV: a load pulls far below it.
        low_v = min(low_v, limits_v[0] - p.GROSS_MARGIN_V)
        if config.battery.chemistry == "other":
            high_v = limits_v[1] + 2 * p.GROSS_MARGIN_V
        high_v = max(high_v, limits_v[1] + p.GROSS_MARGIN_V)
    return GrossLimits(p.DROPOUT_V, p.MAX_CELL_V, low_v, high_v, p.DOUBTFUL_CELL_V)


class _Sensors:
    """One channel's sensors: when each was read, and which readings need a closer look."""

    def __init__(self, quantity: Quantity, count: int, limits: GrossLimits, in_series: int) -> None:
        self._quantity, self._limits = quantity, limits
        # With fewer signals than cells in series, each may be a whole module's voltage.
        self._cells_each = in_series / count if quantity == "cell_voltages" else 1
        self._last_s, self._before_s = np.full((2, count), -np.inf)

    def take(self, time_s: Floats, value: Floats, cell: Any, watched: set[str]) -> list[_Reading]:
        """The valid readings of the sensors that are `watched`, or go beyond a limit here."""
        limits = self._limits
        if self._cells_each >= 2:
            is_module = value > max(limits.high, limits.low * self._cells_each / 2)
            value = np.where(is_module, value / self._cells_each, value)
        cell = np.zeros(len(value), np.intp) if cell is None else cell
        found: list[_Reading] = []
        if watched or not limits.low <= value.min() <= value.max() <= limits.high:
            valid = (value > limits.least_valid) & (value < limits.most_valid)
            time_s, value, cell = time_s[valid], value[valid], cell[valid]
            odd = set(cell[(value < limits.low) | (value > limits.high)].tolist())
            for each in range(len(self._last_s)) if watched else odd:
                if each in odd or self._name(each) in watched:
                    found += self._readings(each, time_s[cell == each], value[cell == each])
        if len(self._last_s) == 1 and len(time_s):  # only its last two times count
            recent = slice(max(int(time_s.searchsorted(time_s[-1])) - 1, 0), None)
            time_s, cell = time_s[recent], cell[recent]
        last_s = self._last_s.copy()
        self._before_s[cell] = last_s[cell]
        self._last_s[cell] = time_s
        earlier = time_s < self._last_s[cell]
        self._before_s[cell[earlier]] = time_s[earlier]
        return found

    def _name(self, cell: int) -> str:
        return str(cell + 1) if self._quantity == "cell_voltages" else self._quantity

    def _readings(self, cell: int, time_s: Floats, value: Floats) -> list[_Reading]:
        """A reading is a first one if it comes far later than the one before it did."""
        times_s = np.concatenate([[self._before_s[cell], self._last_s[cell]], time_s])
        waited_s = np.diff(np.maximum(times_s, -1e18))
        longest_s = np.clip(p.RESTART_INTERVALS * waited_s[:-1], *p.RESTART_GAP_S)
        rows = zip(time_s.tolist(), value.tolist(), waited_s[1:] > longest_s, strict=True)
        return [_Reading(at_s, self._name(cell), each, first) for at_s, each, first in rows]


class _Episodes:
    """One kind of event for one pack."""

    def __init__(self, limits: GrossLimits) -> None:
        self.limits = limits
        self.excursions: dict[str, _Excursion] = {}  # by sensor
        self.beyond: set[str] = set()  # the sensors that keep the episode open
        self.last_s = -math.inf  # of the episode's latest reading beyond a limit

    def begins_with(self, reading: _Reading) -> bool:
        time_s, sensor, value, is_first = reading
        if self.limits.low <= value <= self.limits.high:
            self.excursions.pop(sensor, None)
            self.beyond.discard(sensor)
            return False
        if is_first or sensor not in self.excursions:
            is_doubtful = is_first or value > self.limits.doubtful
            self.excursions[sensor] = _Excursion(time_s, value, is_doubtful)
        excursion = self.excursions[sensor]
        excursion.has_moved |= value != excursion.value
        if time_s - excursion.since_s < self._proof_s(excursion, sensor):
            return False
        quiet_s = time_s - self.last_s
        is_new = quiet_s > (p.UNHEARD_EPISODE_S if self.beyond else p.EPISODE_QUIET_S)
        self.beyond = {sensor} if is_new else self.beyond | {sensor}
        self.last_s = time_s
        return is_new

    def _proof_s(self, excursion: _Excursion, sensor: str) -> float:
        """How long an excursion must last."""
        if not excursion.is_doubtful:
            return p.EXCURSION_S
        if excursion.has_moved:
            return p.DOUBTFUL_EXCURSION_S
        # A cell that reads the same from the start is an unused input. A sensor may be saturated.
        is_code = sensor.isdigit() or excursion.value > self.limits.doubtful
        return math.inf if is_code else p.START_UP_S


class LimitWatch:
    """Raises `overtemperature` and `cell_voltage_limit` for whatever a pack has mapped."""

    def __init__(self, config: Config) -> None:
        self._names = config.pack_names
        limits = {
            "overtemperature": GrossLimits(
                *p.VALID_TEMPERATURE_C, -math.inf, p.GROSS_TEMPERATURE_C, p.DOUBTFUL_TEMPERATURE_C
            ),
            "cell_voltage_limit": gross_voltage_limits(config),
        }
        self._sensors: dict[tuple[int, str], dict[Channel, _Sensors]] = {}
        for index, pack in enumerate(config.packs):
            for quantity, event in _EVENTS.items():
                if mapped := getattr(pack, quantity):
                    count = len(mapped) if isinstance(mapped, tuple) else 1
                    one = _Sensors(quantity, count, limits[event], config.battery.cells_in_series)
                    self._sensors.setdefault((index, event), {})[Channel(index, quantity)] = one
        self._episodes = {key: _Episodes(limits[key[1]]) for key in self._sensors}

    def take(self, readings: Readings) -> list[EventMessage]:
        events = []
        for (pack, event), channels in self._sensors.items():
            episodes, found = self._episodes[pack, event], []
            watched = episodes.beyond.union(episodes.excursions)
            for channel, sensors in channels.items():
                if series := readings.series.get(channel):
                    found += sensors.take(series.time_s, series.value, series.cell, watched)
            events += [
                EventMessage(
                    time=reading.time_s,
                    event=event,
                    pack=self._names[pack],
                    detail=_sentence(reading, episodes.limits),
                )
                for reading in sorted(found)
                if episodes.begins_with(reading)
            ]
        return sorted(events, key=lambda message: message.time)

    def save(self) -> dict[str, Any]:
        """The episodes, so that a restart does not announce one again."""
        rows = [
            {
                "pack": self._names[pack],
                "event": event,
                "last_s": one.last_s,
                "beyond": sorted(one.beyond),
            }
            for (pack, event), one in self._episodes.items()
            if math.isfinite(one.last_s)
        ]
        return {"episodes": rows}

    def restore(self, saved: dict[str, Any]) -> None:
        rows = {(row["pack"], row["event"]): row for row in saved.get("episodes", ())}
        for (pack, event), episodes in self._episodes.items():
            if row := rows.get((self._names[pack], event)):
                episodes.last_s, episodes.beyond = row["last_s"], set(row["beyond"])


def _sentence(reading: _Reading, limits: GrossLimits) -> str:
    _, sensor, value, _ = reading
    if sensor == "temperature":
        return f"The cells' temperature is {value:.0f} °C, above the limit of {limits.high:g} °C."
    side, limit_v = ("above", limits.high) if value > limits.high else ("below", limits.low)
    name = _NAMES.get(sensor, f"Cell {sensor}")
    return f"{name} is at {value:.2f} V, {side} the limit of {limit_v:.2f} V."
