"""From the columns that the configuration names to channels.

Columns are found by name, then given their sign and unit, invalid values, contactor states and
`where`.
"""

import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from packwatch import units, wildcards
from packwatch.batches import Channel, Floats, Quantity, Readings, Series
from packwatch.config import Config, Pack, Signal
from packwatch.config.packs import CellSignal, ContactorSignal, CurrentSignal
from packwatch.errors import ConfigError, did_you_mean
from packwatch.tables.header import Column, TableHeader, loose_name
from packwatch.tables.numbers import parse_number
from packwatch.tables.times import has_clock, has_date
from packwatch.text import plain

_CELL_QUANTITIES: tuple[Quantity, ...] = ("cell_voltages", "cell_socs")
_NEVER_NEGATIVE = ("cell_voltages", "cell_voltage_min", "cell_voltage_max")
_TIME_NAMES = (  # the likeliest first
    r"time ?s",
    r"(date ?time|time ?stamp|zeitstempel)s?( .*)?",
    r"(test|total|elapsed|unix|epoch|utc|local) ?time( .*)?|epoch( .*)?",
    r"(time|zeit|uhrzeit|temps|heure|tiempo|hora|tijd)( .*)?",
    r"last (changed|updated)",
)
_SHORT_TIME_NAMES = ("t", "t s", "t ms", "ts", "sec", "secs", "seconds", "millis")

INVALID = np.inf  # until Readings are made; NaN is an empty cell, which is no reading at all
# Beyond any 64-bit count. Instruments write 9.9E37 for an overload, and loggers the largest float.
_OUT_OF_RANGE = 1e20

_WORDS_FOR_1 = ("true", "on", "yes", "closed", "connected")
_CAN_KEYS = ("bus", "source_address", "id_offset", "index")


@dataclass(frozen=True)
class UsedColumn:
    """A column that is read."""

    index: int
    column: Column
    quantity: Quantity | None = None  # None for time, and for a column that only selects rows
    unit: str | None = None
    holds_words: bool = False

    def is_in(self, unit: str) -> bool:
        """Whether a unit typed beside a number is this column's own."""
        if self.quantity is None or self.holds_words:
            return not self.holds_words and unit == (self.column.unit or "s")
        return units.conversion(self.quantity, unit) == units.conversion(self.quantity, self.unit)


def word_code(word: str) -> float:
    """A number that stands for a word, above all raw values, so that arrays can hold states."""
    return float((1 << 40) + zlib.crc32(plain(word).rstrip(".").encode()))


def configured_names(config: Config) -> list[str]:
    signals = [signal.signal for pack in config.packs for _, _, signal in pack.signals()]
    table = config.table
    return [
        *filter(None, (table.time, table.date, table.name_column, table.value_column)),
        *signals,
    ]


class ColumnIndex:
    """One table's columns by name."""

    def __init__(self, file: str, header: TableHeader) -> None:
        self.file = file
        self._header = header
        self._by_name = defaultdict(list)
        for index, column in enumerate(header.columns):
            for spelling in _spellings(column.name, column.bare_name):
                self._by_name[spelling].append(index)

    def __getitem__(self, index: int) -> Column:
        return self._header.columns[index]

    def find(self, name: str, key: str) -> int:
        """The index of the column that `key` names."""
        for spelling in _spellings(name, name):
            match self._by_name.get(spelling):
                case [index]:
                    return index
                case [first, second, *_]:
                    raise ConfigError(
                        f"{self.file}: columns {first + 1} and {second + 1} are both called "
                        f"'{name}', which {key} names; give each a name of its own."
                    )
        raise self._unknown(name, key)

    def find_time(self, time: str | None, date: str | None) -> list[int]:
        """The time column, after the date column if there is one."""
        index = self._guess_time() if time is None else self.find(time, "table.time")
        if date is not None:
            return [self.find(date, "table.date"), index]
        kinds = [self._kind(at) for at in range(len(self._header.columns))]
        if kinds[index] == "clock" and kinds.count("date") == 1:
            return [kinds.index("date"), index]
        if kinds[index] == "date" and kinds.count("clock") == 1:
            return [index, kinds.index("clock")]
        return [index]

    def with_cells_listed(self, config: Config) -> Config:
        """Wildcards spelled out. As with a DBC, they stop at the pack's last cell."""
        packs = []
        for pack in config.packs:
            listed: dict[str, tuple[CellSignal, ...]] = {}
            for quantity in _CELL_QUANTITIES:
                given = getattr(pack, quantity)
                found = [*chain.from_iterable(self._matches(pack, quantity, one) for one in given)]
                listed[quantity] = tuple(found[: max(config.battery.cells_in_series, len(given))])
            packs.append(pack.model_copy(update=listed))
        return config.model_copy(update={"packs": tuple(packs)})

    def _matches(self, pack: Pack, quantity: Quantity, mapped: CellSignal) -> list[CellSignal]:
        pattern = mapped.signal
        if not wildcards.is_pattern(pattern) or ("plain", plain(pattern)) in self._by_name:
            return [mapped]
        columns = self._header.columns
        bare = set(wildcards.expand(pattern, (column.bare_name for column in columns)))
        found = sorted(
            (one.name for one in columns if one.bare_name in bare), key=wildcards.natural_key
        )
        if not (found := found or wildcards.expand(pattern, self._names)):
            raise self._unknown(pattern, f"{quantity} of pack '{pack.name}'")
        return [mapped.model_copy(update={"signal": name}) for name in found]

    @property
    def _names(self) -> list[str]:
        return [column.name for column in self._header.columns]

    def _guess_time(self) -> int:
        names = {at: loose_name(column.bare_name) for at, column in enumerate(self._header.columns)}
        for pattern in _TIME_NAMES:
            if found := [at for at, name in names.items() if re.fullmatch(pattern, name)]:
                return min(found, key=lambda at: len(names[at]))
        for at in names:
            if self._kind(at) in ("date", "both") or names[at] in ("date", "datum"):
                return at
        for at, name in names.items():
            if name in _SHORT_TIME_NAMES and self[at].bare_name != "T":  # a temperature
                return at
        raise ConfigError(
            f"{self.file}: no column is named like a time; name it under [table], "
            f'as in time = "{next(filter(None, self._names))}".'
        )

    def _kind(self, index: int) -> str | None:
        """Whether most of a column's first cells hold a date, a clock time or both."""
        cells = [row[index] for row in self._header.first_rows[:9] if len(row) > index]
        stamps = [cell for cell in cells if not cell.strip().replace(".", "", 1).isdigit()]
        date, clock = (sum(map(has, stamps)) > len(cells) / 2 for has in (has_date, has_clock))
        return "both" if date and clock else "date" if date else "clock" if clock else None

    def _unknown(self, name: str, key: str) -> ConfigError:
        cure = did_you_mean(name, filter(None, self._names))
        if not name.isascii() and not "".join(self._names).isascii():
            cure = f'{cure[:-1]}, or does [table] need an encoding such as "cp1251"?'
        return ConfigError(f"{self.file}: there is no column '{name}', which {key} names{cure}")


def _spellings(name: str, bare_name: str) -> Iterator[tuple[str, str]]:
    """From the strictest to the loosest: a looser one counts only if no stricter one matches."""
    yield "exact", name
    yield "plain", plain(name)
    yield "bare", plain(bare_name)
    yield "loose", loose_name(name)


class _Rule(NamedTuple):
    """What signals have in common, so that a pack's cells take one pass."""

    invalid: tuple[float, ...]
    closed: tuple[float, ...]
    where: tuple[tuple[int, tuple[float, ...]], ...]


class ColumnScaling:
    """Turns raw [row, column] arrays into [row, 1 + signal], the signals in configured order."""

    def __init__(self, config: Config, columns: ColumnIndex, time: int) -> None:
        self._columns = columns
        self._places = {UsedColumn(time, columns[time]): 0}
        self._rules: defaultdict[_Rule, list[int]] = defaultdict(list)
        signals = [(pack, *one) for pack in config.packs for one in pack.signals()]
        taken, conversions = [0], [(1.0, 0.0)]
        for at, (pack, quantity, _, signal) in enumerate(signals, 1):
            key = f"{quantity} of pack '{pack.name}'"
            used = self._find(key, quantity, signal)
            taken.append(self._place(used))
            conversions.append(self._conversion(key, quantity, used.unit, signal))
            self._rules[self._rule(key, pack, signal)].append(at)
        self._taken = np.array(taken)
        self._scale, self._offset = np.array(conversions).T
        self.in_use = list(self._places)
        channels = [
            Channel(index, one[0])
            for index, pack in enumerate(config.packs)
            for one in pack.signals()
        ]
        self.conversions = dict(zip(channels[::-1], conversions[:0:-1], strict=True))
        self._absolute = [at for at, one in enumerate(signals, 1) if one[3].absolute]
        self._unsigned = np.array([False, *(one[1] in _NEVER_NEGATIVE for one in signals)])
        self.negative = 0  # cell voltages, which are no readings
        self.first_negative: Column | None = None

    def apply(self, raw: Floats) -> Floats:
        given = raw[:, self._taken]
        table: Floats = given * self._scale + self._offset
        if at := self._absolute:
            table[:, at] = abs(given[:, at]) * self._scale[at] + self._offset[at]
        for rule, signals in self._rules.items():
            if any(rule):
                table[:, signals] = _ruled(rule, raw, given[:, signals], table[:, signals])
        table[abs(table) > _OUT_OF_RANGE] = INVALID
        if self._unsigned.any() and (negative := (table < 0) & self._unsigned).any():
            table[negative] = INVALID
            self.negative += int(negative.sum())
            first = self.in_use[self._taken[np.nonzero(negative)[1][0]]]
            self.first_negative = self.first_negative or first.column
        return table

    def _place(self, used: UsedColumn) -> int:
        return self._places.setdefault(used, len(self._places))

    def _find(self, key: str, quantity: Quantity, signal: Signal) -> UsedColumn:
        index = self._columns.find(signal.signal, key)
        column = self._columns[index]
        # Brackets in a header may hold anything: "Voltage (left)".
        declared = column.unit if units.conversion(quantity, column.unit) else None
        holds_words = quantity in ("connected", "serial", "balancing_permit")
        return UsedColumn(index, column, quantity, signal.unit or declared, holds_words)

    def _conversion(
        self, key: str, quantity: Quantity, unit: str | None, signal: Signal
    ) -> tuple[float, float]:
        conversion = units.conversion(quantity, unit)
        if conversion is None:
            raise ConfigError(
                f"{self._columns.file}: '{unit}' is no unit for {key}; "
                f"set its unit to {units.units_of(quantity)}."
            )
        reverse = isinstance(signal, CurrentSignal) and signal.positive == "charge"
        return -conversion[0] if reverse else conversion[0], conversion[1]

    def _rule(self, key: str, pack: Pack, signal: Signal) -> _Rule:
        for name in _CAN_KEYS:
            if any(getattr(owner, name, None) is not None for owner in (pack, signal)):
                raise ConfigError(
                    f"{self._columns.file}: a table has no use for '{name}' in {key}; "
                    "to select rows, write where = { column = value }."
                )
        where = []
        for name, values in {**(pack.where or {}), **(signal.where or {})}.items():
            index = self._columns.find(name, f"'where' in {key}")
            used = UsedColumn(index, self._columns[index], holds_words=True)
            where.append((self._place(used), _codes(values)))
        closed = signal.closed if isinstance(signal, ContactorSignal) else ()
        closed += _WORDS_FOR_1 if 1 in closed else ()
        return _Rule(tuple(signal.invalid), _codes(closed), tuple(where))


class ChannelLayout:
    """Turns what `ColumnScaling.apply` gives into Readings."""

    def __init__(self, config: Config) -> None:
        self._columns: dict[Channel, int | slice] = {}
        start = 1
        for index, pack in enumerate(config.packs):
            for at, (quantity, cell, _) in enumerate(pack.signals(), start):
                start = at + 1
                self._columns[Channel(index, quantity)] = (
                    at if cell is None else slice(at - cell, at + 1)
                )

    def readings(self, table: Floats) -> Readings:
        columns = np.ascontiguousarray(table.T)
        time_s = columns[0]
        series = {}
        for channel, place in self._columns.items():
            if isinstance(place, slice):
                rows, cells = np.nonzero(~np.isnan(table[:, place]))
                one = Series(time_s[rows], table[rows, place.start + cells], cells.astype(np.int16))
            else:
                one = Series(time_s, columns[place].copy())
                filled = ~np.isnan(one.value)
                one = one if filled.all() else one[filled]
            one.value[np.isinf(one.value)] = np.nan
            if len(one):
                series[channel] = one
        return Readings(float(time_s[-1]), series)


def _ruled(rule: _Rule, raw: Floats, given: Floats, values: Floats) -> Floats:
    if rule.closed:
        values = np.where(np.isnan(given), np.nan, np.isin(given, rule.closed))
    values[np.isin(given, rule.invalid)] = INVALID
    for place, codes in rule.where:
        values[~np.isin(raw[:, place], codes)] = np.nan
    return values


def _codes(values: Sequence[int | str]) -> tuple[float, ...]:
    """Configured states as the cells that hold them are read."""
    numbers = [parse_number(str(value), "point") for value in values]
    return tuple(
        number[0] if number and not number[1] else word_code(str(value))
        for value, number in zip(values, numbers, strict=True)
    )
