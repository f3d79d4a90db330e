"""From the bytes of one table, or of any number of them, to readings."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from packwatch.batches import Floats, Readings
from packwatch.config import Config
from packwatch.config.table import DateOrder, Table
from packwatch.errors import ConfigError, PackwatchError
from packwatch.files.merge import FileStream, in_long_batches, merged, peeked
from packwatch.files.sources import InputFile
from packwatch.files.tally import ReadTally, counted
from packwatch.tables.columns import ChannelLayout, ColumnIndex, ColumnScaling, configured_names
from packwatch.tables.header import HEAD_LINES, Column, TableHeader, find_header, reading_columns
from packwatch.tables.lines import LineBlock, after_looking_ahead, read_blocks
from packwatch.tables.named_readings import NamedReadings, sorted_on_disk
from packwatch.tables.order import TableRows, are_separate, in_order, joined, without_repeats
from packwatch.tables.rows import RowParser, RowSplitter
from packwatch.tables.times import DateOrderError, TimeColumn
from packwatch.text import decode_text

_HEAD_CHARACTERS = 1 << 17  # a very wide table shows its form in fewer lines
_SHOWN_CHARACTERS = 60
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_MARKUP = re.compile(r'\s*(\[\s*)?(\{\s*"|<[?!]|<html)')  # JSON, XML or HTML

_SAMPLE_ROWS = 50
_BATCH_ROWS = 1000  # of many small tables; judgement: 8 MB for 1,000 cells


class TableFile:
    """A table whose header has been read and matched with the configuration."""

    def __init__(self, stream: BinaryIO, name: str, config: Config) -> None:
        self.name = name
        settings = config.table
        blocks = read_blocks(stream, name, settings.encoding)
        header, head, self._blocks = _open(blocks, name, configured_names(config))
        time = ColumnIndex(name, header).find_time(settings.time, settings.date)
        self._named: NamedReadings | None = None
        try:
            columns = self._map(header, config, time)
        except ConfigError:
            self._named, self._blocks = _named_readings(name, header, head, self._blocks, settings)
            if self._named is None:
                raise
            columns = self._map(
                replace(header, columns=header.columns + self._named.columns), config, time
            )
        used = [one.index for one in self._scaling.in_use if one.index < len(header.columns)]
        used += filter(None, self._named.places) if self._named else ()
        self.conversions = self._scaling.conversions
        self._splitter = RowSplitter(name, header, head, time, used)
        stamps = [self._splitter.stamp_of(row) for row in header.first_rows if len(row) > max(time)]
        self.clock = TimeColumn(name, settings, columns[time[-1]], list(filter(None, stamps)))
        self._parser = RowParser(
            self._splitter, self.clock, self._scaling.in_use, settings.decimal, self._named
        )

    def _map(self, header: TableHeader, config: Config, time: Sequence[int]) -> ColumnIndex:
        columns = ColumnIndex(self.name, header)
        self.config = columns.with_cells_listed(config)
        self._scaling = ColumnScaling(self.config, columns, time[-1])
        return columns

    def rows(self, tally: ReadTally) -> Iterator[TableRows]:
        """All rows in time order. The tally is complete when they end."""
        tables = self._tables(tally)
        if self._named is not None and self._named.is_grouped:
            tables = sorted_on_disk(tables)
        yield from in_order(tables, self.name, tally.clock)
        if (negative := self._scaling.first_negative) is not None:
            tally.note(
                f"Left out {counted(self._scaling.negative, 'negative cell voltage')} of "
                f"{self.name}, the first under {negative.name!r}; if the sign is a flag, as for a "
                "cell that is being bled, set absolute = true."
            )
        if self._splitter.first_damage is not None:
            tally.damaged_line(
                self.name, *self._splitter.first_damage, count=self._splitter.damaged
            )
        if self._parser.first_unread is not None:
            line, column, text = self._parser.first_unread
            tally.note(
                f"Left out {counted(self._parser.unread, 'cell')} of {self.name} with no "
                f"number, such as {text[:_SHOWN_CHARACTERS]!r} under {column!r} on line {line}."
            )

    def why_empty(self) -> PackwatchError:
        if self._splitter.first_damage is None:
            return PackwatchError(f"{self.name}: the table has no rows; export it again.")
        number, line = self._splitter.first_damage
        form = self.config.table.time_format
        stamp = f'a time that fits time_format = "{form}"' if form else "seconds or a date"
        cure = "" if form or self.clock.is_numeric else "; time_format under [table] reads others"
        return PackwatchError(
            f"{self.name}: no row can be read, such as {line[:_SHOWN_CHARACTERS]!r} on line "
            f"{number}; each needs as many cells as the header, and {stamp} under "
            f"{self._scaling.in_use[0].column.name!r}{cure}."
        )

    def _tables(self, tally: ReadTally) -> Iterator[Floats]:
        blocks = self._blocks
        if self.clock.needs_order:
            blocks = after_looking_ahead(blocks, self._find_date_order)
        for block in blocks:
            raw = self._parser.parse(block)
            tally.read += len(raw)
            table = self._scaling.apply(raw)
            yield table if self._named is None else table[~np.isnan(table[:, 1:]).all(axis=1)]

    def _find_date_order(self, blocks: Iterator[LineBlock]) -> None:
        rows = (self._splitter.split(block, quietly=True)[1] for block in blocks)
        self.clock.find_order([self._splitter.stamp_of(row) for row in some] for some in rows)


def is_table(head: bytes) -> bool:
    """Whether a file starts like delimited text with a header."""
    text = decode_text(head).replace("\0", "")
    lines = text.split("\n")[:HEAD_LINES]
    is_binary = len(_CONTROL.findall(text)) > 2 + len(text) / 200
    if is_binary or _MARKUP.match(text) or (header := find_header(lines)) is None:
        return False
    below = [line for line in lines[header.line_count : -1] if line.strip()]
    fitting = [row for row in header.first_rows if len(row) >= len(header.columns) / 2]
    if header.separator == " ":  # any prose has words and spaces
        return len(fitting) > 0.8 * len(below)
    return bool(fitting) or not below


def columns_of(stream: BinaryIO, name: str) -> list[Column]:
    """A table's named columns or, if it has a row for each reading, the readings' names."""
    header, head, blocks = _open(read_blocks(stream, name), name, ())
    named, _ = _named_readings(name, header, head, blocks, Table())
    # "Name" and "State" may also be two columns of an ordinary table.
    if named is not None and named.is_borne_out(header.first_rows):
        return named.columns
    return [one for one in header.columns if one.name]


def _named_readings(
    name: str, header: TableHeader, head: list[str], blocks: Iterator[LineBlock], settings: Table
) -> tuple[NamedReadings | None, Iterator[LineBlock]]:
    """The names, if the table has a row for each reading, and the same blocks."""
    columns = ColumnIndex(name, header)
    name_at, value_at = (
        None if column is None else columns.find(column, f"table.{key}")
        for key, column in (
            ("name_column", settings.name_column),
            ("value_column", settings.value_column),
        )
    )
    places = reading_columns([column.name for column in header.columns], name_at, value_at)
    if places is None:
        return None, blocks
    named = NamedReadings(name, places, len(header.columns))
    splitter = RowSplitter(name, header, head, [places.value], [one or 0 for one in places])
    names = [column.name for column in header.columns]

    def learn(all_blocks: Iterator[LineBlock]) -> None:
        rows = chain.from_iterable(splitter.split(one, quietly=True)[1] for one in all_blocks)
        named.learn(row for row in rows if row[places.name] != names[places.name])

    blocks = after_looking_ahead(blocks, learn)
    return named, chain(list(islice(blocks, 1)), blocks)


def _open(
    blocks: Iterator[LineBlock], name: str, wanted: Sequence[str]
) -> tuple[TableHeader, list[str], Iterator[LineBlock]]:
    """The header, the lines above the first row, and the blocks of rows."""
    first: list[LineBlock] = []
    lines: list[str] = []
    for block in blocks:
        first.append(block)
        lines += block.lines
        if len(lines) >= HEAD_LINES or (len(lines) > 9 and sum(map(len, lines)) > _HEAD_CHARACTERS):
            break
    header = find_header(lines, wanted)
    if header is None:
        cause = "no line names its columns" if "".join(lines).strip() else "the file is empty"
        raise PackwatchError(f"{name}: {cause}; a table starts like 'time_s,current_a'.")
    start = header.line_count + 1
    below = [
        LineBlock(max(start, number), some[max(start - number, 0) :], unfinished)
        for number, some, unfinished in first
        if number + len(some) > start
    ]
    return header, lines[: header.line_count], chain(below, blocks)


class Tables:
    """Tables in any order, to be read once. The first one's header settles the wildcards."""

    def __init__(self, sources: Sequence[InputFile], config: Config, tally: ReadTally) -> None:
        self._given = config
        self._tally = tally
        self._passed_over: list[PackwatchError] = []
        for at, source in enumerate(sources):
            try:
                self._first = TableFile(source.stream(), source.name, config)
            except PackwatchError as error:
                self._pass_over(source, error)
            else:
                self._sources = sources[at:]
                self.config, self.conversions = self._first.config, self._first.conversions
                return
        raise self._passed_over[0]

    def readings(self) -> Iterator[Readings]:
        """All readings by time. The tally is complete when they end."""
        channels = ChannelLayout(self.config)
        highest: Floats | None = None  # each signal's highest valid reading
        for rows in self._rows():
            values = rows.table[:, 1:]
            tops = np.max(values, axis=0, where=np.isfinite(values), initial=-np.inf)
            highest = tops if highest is None else np.maximum(highest, tops)
            yield channels.readings(rows.table)
        for source in self._sources:
            source.report_break(self._tally)
        if highest is None:
            raise self._passed_over[-1] if self._passed_over else self._first.why_empty()
        self._note_useless_columns(highest)

    def _rows(self) -> Iterator[TableRows]:
        if len(self._sources) == 1:
            return self._first.rows(self._tally)
        # A day's table may leave day and month open, which another day's then settles.
        streams, ambiguous, orders = [], [], set()
        for source in self._sources:
            try:
                file = self._first if source is self._sources[0] else self._open(source, None)
            except PackwatchError as error:
                self._pass_over(source, error)
                continue
            self._refuse_other_cells(file)
            try:
                streams.append(self._sampled(source, file))
                orders.add(file.clock.order)
            except DateOrderError as error:
                ambiguous.append((source, error))
            except ConfigError:  # a key would make it readable
                raise
            except PackwatchError as error:
                self._pass_over(source, error)
        orders.discard(None)
        for source, ambiguity in ambiguous:
            if len(orders) != 1 or not source.rereadable:
                raise ambiguity
            streams.append(self._sampled(source, self._open(source, *orders)))
        batches = merged(streams, self._tally, without_repeats, are_separate)
        return in_long_batches(batches, joined, _BATCH_ROWS)

    def _sampled(self, source: InputFile, file: TableFile) -> FileStream[TableRows] | None:
        stream = peeked(file.rows(ReadTally(unit="row") if source.rereadable else self._tally))
        if stream is None:
            self._tally.note(f"Passed over {str(file.why_empty()).partition(';')[0]}.")
        elif source.rereadable:  # closed for now, and read anew when its time comes
            source.position = 0
            sample = TableRows(stream.head.table[:_SAMPLE_ROWS].copy())
            stream = FileStream(sample, self._again(source, file.clock.order))
        return stream

    def _again(self, source: InputFile, order: DateOrder | None) -> Iterator[TableRows]:
        try:
            yield from self._open(source, order).rows(self._tally)
        except PackwatchError as error:
            self._pass_over(source, error, "the rest of ")

    def _pass_over(self, source: InputFile, error: PackwatchError, part: str = "") -> None:
        """One bad file does not spoil a folder."""
        if source.named:
            raise error
        self._passed_over.append(error)
        self._tally.pass_over(source.name, error, part)

    def _open(self, source: InputFile, order: DateOrder | None) -> TableFile:
        config = self._given
        if order is not None:
            settings = config.table.model_copy(update={"date_order": order})
            config = config.model_copy(update={"table": settings})
        return TableFile(source.stream(), source.name, config)

    def _refuse_other_cells(self, file: TableFile) -> None:
        if _cell_counts(file.config) != _cell_counts(self.config):
            raise PackwatchError(
                f"{file.name} and {self._first.name} have different numbers of cell columns; "
                "replay them one at a time."
            )

    def _note_useless_columns(self, highest: Floats) -> None:
        signals = ((pack.name, *one) for pack in self.config.packs for one in pack.signals())
        silent = []
        for (pack, quantity, _, signal), top in zip(signals, highest, strict=True):
            if top == -np.inf:
                silent.append(f"pack '{pack}' in column '{signal.signal}'")
            elif quantity == "connected" and top == 0:
                self._tally.note(
                    f"Pack '{pack}' is never connected; set closed to the value in column "
                    f"'{signal.signal}' that means it is."
                )
        if silent:
            others = f", nor in {counted(len(silent) - 1, 'other')}" if len(silent) > 1 else ""
            self._tally.note(f"Found no valid reading of {silent[0]}{others}.")


def _cell_counts(config: Config) -> list[tuple[int, int]]:
    return [(len(pack.cell_voltages), len(pack.cell_socs)) for pack in config.packs]
