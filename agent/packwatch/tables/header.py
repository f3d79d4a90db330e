"""Finding a table's separator, header and units among its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from packwatch.tables.lines import split_cells
from packwatch.tables.numbers import is_blank, parse_number
from packwatch.tables.times import is_stamp
from packwatch.text import plain
from packwatch.units import parse_unit

HEAD_LINES = 300  # how far down the header may be

_SEPARATORS = "\t;|, "  # on a tie the earlier wins: commas and spaces also occur inside cells
_SAMPLE_CHARACTERS = 2000
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)', re.IGNORECASE)
_WITH_UNIT = re.compile(
    r"(.*\S) ?(?:[(\uff08]([^()]{1,16})[)\uff09]|\[([^][]{1,16})\]|/ ?([^/]{1,8}))"
)
# The header of a table with a row for each reading. The likeliest name comes first.
_NAME_COLUMNS = ("pid", "entity id", "signal", "signal name", "parameter", "field", "name",
    "sensor", "variable", "metric", "channel", "tag", "key", "topic", "measurement")  # fmt: skip
_VALUE_COLUMNS = ("value", "physical value", "reading", "val", "wert", "state")
_UNIT_COLUMNS = ("unit", "units", "unit of measurement", "einheit")
_ANY_TIME = re.compile(r"time|date|zeit|^(seconds|secs?|ts?|epoch|last (changed|updated))\b")


class Column(NamedTuple):
    name: str
    unit: str | None  # as the header or a row of units gives it: "Current [mA]"

    @property
    def bare_name(self) -> str:
        match = _WITH_UNIT.fullmatch(self.name)
        return match[1] if match else self.name


class ReadingColumns(NamedTuple):
    """Where a table with a row for each reading has its name, value and unit."""

    name: int
    value: int
    unit: int | None


@dataclass(frozen=True)
class TableHeader:
    separator: str
    columns: list[Column]
    line_count: int  # the lines before the first row
    first_rows: list[list[str]]

    @property
    def row_width(self) -> int:
        """The usual number of cells in a row."""
        widths = Counter(map(len, self.first_rows))
        return widths.most_common(1)[0][0] if widths else len(self.columns)


def find_header(lines: Sequence[str], wanted: Sequence[str] = ()) -> TableHeader | None:
    """The header is the row with the most `wanted` names or, failing that, the most words."""
    separator = _find_separator(lines[:HEAD_LINES])
    rows = [split_cells(line, separator) for line in lines[:HEAD_LINES]]
    wanted_names = set(map(plain, wanted))

    def merit(index: int) -> tuple[int, int]:
        words = set(filter(_is_word, (name[:_SAMPLE_CHARACTERS] for name in _names(rows[index]))))
        known = {plain(name) for word in words for name in (word, Column(word, None).bare_name)}
        # Where each row names its reading, the wanted names stand in the rows below the header.
        found = len(known & wanted_names) + 2 * _heads_readings(words)
        return (found, len(words)) if len(words) > 1 else (0, 0)

    index = max(range(len(rows)), key=merit, default=None)
    if index is None or merit(index) == (0, 0):
        return None
    units, line_count = _units_below(rows, index)
    columns = [named_column(name, units.get(at)) for at, name in enumerate(_names(rows[index]))]
    while not columns[-1].name:
        columns.pop()
    data = [row for row in rows[line_count:] if len(row) > 1 and any(map(_is_value, row))]
    return TableHeader(separator, columns, line_count, data)


def reading_columns(
    names: Sequence[str], name: int | None = None, value: int | None = None
) -> ReadingColumns | None:
    """The columns by their names, as far as they are not given."""
    loose = [loose_name(one) for one in names]

    def first(choices: Sequence[str]) -> int | None:
        return next((loose.index(choice) for choice in choices if choice in loose), None)

    name = first(_NAME_COLUMNS) if name is None else name
    value = first(_VALUE_COLUMNS) if value is None else value
    if name is None or value is None:
        return None
    return ReadingColumns(name, value, first(_UNIT_COLUMNS))


def loose_name(name: str) -> str:
    return " ".join(re.split(r"[\s_()\[\]/]+", plain(name))).strip()


def _heads_readings(words: set[str]) -> bool:
    """With no time column, it is a list of the export's details."""
    has_columns = len(words) > 2 and reading_columns(list(words)) is not None
    return has_columns and any(_ANY_TIME.search(loose_name(word)) for word in words)


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that frees the most digits as numbers and dates."""
    if declared := _DECLARED_SEPARATOR.match(lines[0] if lines else ""):
        return declared[1]
    filled = [line[:_SAMPLE_CHARACTERS] for line in lines if line.strip(_SEPARATORS)]
    sample = filled[:: len(filled) // 16 + 1]

    def merit(separator: str) -> tuple[int, bool]:
        rows = [row for line in sample if len(row := split_cells(line, separator)) > 1]
        values = [cell for row in rows for cell in row if _is_value(cell)]
        return sum(map(str.isdigit, "".join(values))), bool(rows)

    # Where any other separator works, spaces are part of the cells.
    best = max(_SEPARATORS.strip(" "), key=merit)
    return " " if merit(" ")[0] > 2 * merit(best)[0] and not _splits_all(sample, best) else best


def _splits_all(lines: Sequence[str], separator: str) -> bool:
    return all(separator in line for line in lines)


def _names(row: list[str]) -> list[str]:
    names = [" ".join(cell.split()) for cell in row]
    if names and names[0].startswith("#"):  # a header written as a comment
        names[0] = names[0].lstrip("# ") or names[0]
    return names


def _units_below(rows: list[list[str]], header: int) -> tuple[dict[int, str], int]:
    """The units by column, if the next row holds them, and the line at which the data starts."""
    below = next((at for at in range(header + 1, len(rows)) if _is_filled(rows[at])), header)
    units = [cell.strip(" []()") for cell in rows[below]]
    if below == header or any(_is_value(unit) and unit != "1" for unit in units):
        return {}, header + 1
    found = {at: unit for at, unit in enumerate(units) if _is_word(unit)}
    return found, below + 1 if found else header + 1


def _is_filled(row: list[str]) -> bool:
    is_comment = len(row) == 1 and row[0].startswith("#")
    return bool("".join(row).strip()) and not is_comment


def named_column(name: str, unit: str | None) -> Column:
    match = _WITH_UNIT.fullmatch(name)
    if match and (unit is None or parse_unit(unit) is None):  # the row may only describe it
        unit = (match[2] or match[3] or match[4]).strip()
    return Column(name, unit)


def _is_value(cell: str) -> bool:
    return bool(_PLAIN_NUMBER.fullmatch(cell) or parse_number(cell, "point") or is_stamp(cell))


def _is_word(cell: str) -> bool:
    return not _is_value(cell) and not is_blank(cell)
