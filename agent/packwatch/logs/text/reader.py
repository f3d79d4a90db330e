"""Frames from the lines of a text log, a block at a time.

A line's layout is found by two hashes, with one parse a layout. The first is of its shape: its
length, and where it has hex digits. One line of that shape tells which digits are values and which
are fixed text, such as `can0` or a length. The second hash adds all but the values.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import EXTENDED, Bools, Frames
from packwatch.can.frames import FD_BYTES, LARGEST_ID, LARGEST_STANDARD_ID, Bytes, Ids
from packwatch.errors import PackwatchError
from packwatch.logs.selector import FrameSelector
from packwatch.logs.text.dialect import Dialect, LineLayout
from packwatch.logs.text.lines import (
    LAYOUT_ROW,
    WIDEST,
    WORD,
    LineFields,
    Lines,
    Places,
    Words,
    layout_row,
)

LONGEST_LINE = 1 << 20
_ERROR_FLAG = 0x2000_0000  # in the identifier of SocketCAN's error frames and PEAK's status lines
# What a cut may have taken from a payload.
_CONTINUATIONS = (b"0", b"00", *(b" 00" * count for count in range(1, FD_BYTES)))

NO_LAYOUT = 0  # the index of lines with no layout: comments, settings and damage
MOST_LAYOUTS = 8192  # beyond this they are forgotten and learnt anew
_WIDTHS = (1, 2 * WORD, 128)  # lines are hashed in groups, so that a few long ones cost little
_SLOTS, _SLOT_SHIFT = 1 << 16, 48
_Learn = Callable[[int], tuple[int, bool]]
_FACTORS = np.array(
    [pow(0x9E37_79B9_7F4A_7C15, word + 1, 1 << 64) for word in range(WIDEST // WORD)], np.uint64
)
_WORD_BITS = 8 * WORD
_LOWEST_BITS = np.array([(1 << count) - 1 for count in range(_WORD_BITS + 1)], np.uint64)
_DECIMAL_BITS, _HEX_BITS = 0xC0, 0x80  # the bits that all such digits have in common


class TextReader:
    """Reads one log. Lines that are neither frames, events nor comments count as damaged."""

    def __init__(self, name: str, dialect: Dialect, selector: FrameSelector) -> None:
        self._name = name
        self._dialect = dialect
        self._selector = selector
        self._layouts = LayoutCache(dialect, selector)
        self._title_lines = dialect.title_lines
        self._lines_before = 0

    def read(self, chunks: Iterable[bytes]) -> Iterator[Frames]:
        """`chunks` is the text, with line feeds for line endings."""
        self._pass_on_notes()
        tail = b""
        for chunk in chunks:
            end = chunk.rfind(b"\n") + 1
            if end:
                yield from self._block(self._dialect.prepare(tail + memoryview(chunk)[:end]))
                self._pass_on_notes()
            tail = self._bounded(chunk[end:] if end else tail + chunk)
        if self._is_cut(self._dialect.prepare(tail + b"\n")[:-1][:WIDEST]):
            number = self._lines_before + 1
            self._selector.tally.note(
                f"{self._name} is cut off in line {number}, which was dropped."
            )
        else:
            yield from self._block(self._dialect.prepare(tail + b"\n"))
        self._pass_on_notes()

    def _pass_on_notes(self) -> None:
        for note in self._dialect.notes:
            self._selector.tally.note(f"{self._name} {note}")

    def _bounded(self, tail: bytes) -> bytes:
        if tail.endswith(b"\0"):  # after a power failure, a file may hold any amount of these
            tail = tail.rstrip(b"\0") + b"\0"
        if len(tail) > LONGEST_LINE:
            raise PackwatchError(
                f"{self._name}: line {self._lines_before + 1} is longer than the limit of "
                f"{LONGEST_LINE >> 20} MiB, which no CAN log needs; remove that line."
            )
        return tail

    def _is_cut(self, line: bytes) -> bool:
        """Whether a last line with no line feed could be the start of another frame's."""
        layout = self._dialect.layout(line)
        if layout is None:
            return not self._is_comment(line)
        if layout.data is None:
            return False
        longer = (self._dialect.layout(line + more) for more in _CONTINUATIONS)
        return not layout.data or any(
            other is not None and other.payload != layout.payload for other in longer
        )

    def _is_comment(self, line: bytes) -> bool:
        setting = self._dialect.setting
        return (
            not line.strip(b" \t\r\x1a")
            or self._dialect.comment.fullmatch(line) is not None
            or (setting is not None and setting.fullmatch(line) is not None)
        )

    def _block(self, block: bytes) -> Iterator[Frames]:
        while block:
            if len(self._layouts) > MOST_LAYOUTS:
                self._layouts = LayoutCache(self._dialect, self._selector)
            lines, block = Lines(block), b""
            which = self._layouts.identify(lines)
            dialect, setting = self._dialect, self._dialect.setting
            variant = dialect.decimal, dialect.columns
            start, stop = 0, len(lines)
            for row in np.flatnonzero((which == NO_LAYOUT) & (lines.lengths > 1)).tolist():
                line = lines[row]
                if setting is not None and (match := setting.fullmatch(line)):
                    yield from self._frames(lines, which, start, row)
                    dialect.apply_setting(match)
                    start = row + 1
                    if (dialect.decimal, dialect.columns) != variant:
                        self._layouts = LayoutCache(self._dialect, self._selector)
                        block, stop = lines.after(row), start
                        break
                elif not (self._lines_before + row < self._title_lines or self._is_comment(line)):
                    self._damaged(lines, row)
            yield from self._frames(lines, which, start, stop)
            self._lines_before += stop

    def _damaged(self, lines: Lines, row: int, count: int = 1) -> None:
        number = self._lines_before + row + 1
        self._selector.tally.damaged_line(self._name, number, lines[row], count)

    def _frames(self, lines: Lines, which: Places, start: int, stop: int) -> Iterator[Frames]:
        fields = LineFields(lines, self._layouts.table, np.arange(start, stop), which[start:stop])
        time_s = None
        if self._dialect.needs_every_stamp:
            fields = fields.only(np.flatnonzero(which[start:stop] != NO_LAYOUT))
            time_s = self._dialect.times(fields.stamps()) if len(fields.rows) else None
        kept, can_id = self._wanted(fields)
        if not len(kept):
            return
        fields = fields.only(kept)
        time_s = self._dialect.times(fields.stamps()) if time_s is None else time_s.take(kept)
        length, data, overflowed = fields.payloads()
        frames = Frames(time_s, can_id, length, data, fields["bus"], self._selector.bus_names)
        if count := int(np.count_nonzero(overflowed)):
            self._damaged(lines, fields.rows[overflowed][0], count)
            self._selector.tally.read -= count
            frames = frames[~overflowed]
        yield frames

    def _wanted(self, fields: LineFields) -> tuple[Places, Ids]:
        """Which lines are wanted data frames, and their identifiers."""
        written, is_frame = fields.ids(), fields["is_frame"]
        if written.max(initial=0) > LARGEST_ID:
            # Some tools write the flag of a 29-bit or an error frame into its identifier.
            valid = (written | EXTENDED) <= (LARGEST_ID | EXTENDED)
            error = (written >> 29 == _ERROR_FLAG >> 29) | (written == 0xFFFF_FFFF)
            if len(damaged := fields.rows[is_frame & ~valid & ~error]):
                self._damaged(fields.lines, damaged[0], len(damaged))
            is_frame &= valid
        can_id = written.astype(np.uint32)
        can_id |= (fields["extended"] | (can_id > LARGEST_STANDARD_ID)) * np.uint32(EXTENDED)
        if is_frame.all():
            kept = self._selector.select(can_id)
        else:
            kept = np.flatnonzero(is_frame).take(self._selector.select(can_id[is_frame]))
        return kept, can_id.take(kept)


class LayoutCache:
    """The layouts seen so far in one log. `table` has a row for each."""

    def __init__(self, dialect: Dialect, selector: FrameSelector) -> None:
        self._dialect = dialect
        self._selector = selector
        self._shapes, self._layouts = _HashIndex(), _HashIndex()
        self._masks = np.zeros((1, WIDEST), np.uint8)  # by shape: the bits that must not vary
        self._table = np.zeros(1, LAYOUT_ROW)
        self._shape_count = self._count = 1

    def __len__(self) -> int:
        return self._count

    @property
    def table(self) -> NDArray[Any]:
        return self._table[: self._count]

    def identify(self, lines: Lines) -> Places:
        """Each line's row in the table."""
        if lines.lengths.min() > _WIDTHS[1] and lines.lengths.max() <= _WIDTHS[2]:
            return self._identify(lines, np.arange(len(lines)))
        which = np.full(len(lines), NO_LAYOUT, np.intp)
        group = np.searchsorted(_WIDTHS, lines.lengths)
        for rows in (np.flatnonzero(group == number) for number in (1, 2, 3)):
            if len(rows):
                which[rows] = self._identify(lines, rows)
        return which

    def _identify(self, lines: Lines, rows: Places) -> Places:
        text, lengths = lines.matrix(slice(None) if len(rows) == len(lines) else rows)
        hashes = _shape_hashes(text, lengths)
        shape = self._shapes.find(hashes, lambda at: self._learn_shape(lines, rows.item(at)))
        text &= self._masks[: self._shape_count, : text.shape[1]].take(shape, axis=0)
        hashes = hashes * _FACTORS[-1] + _hashed(text)

        def learn(at: int) -> tuple[int, bool]:
            if shape[at] == NO_LAYOUT:
                return NO_LAYOUT, False
            return self._learn_layout(lines, rows.item(at), shape.item(at))

        return self._layouts.find(hashes, learn)

    def _learn_shape(self, lines: Lines, row: int) -> tuple[int, bool]:
        layout = self._dialect.layout(lines[row])
        if layout is None:
            return NO_LAYOUT, False  # says nothing of the next line that has this shape
        self._masks = _with_room(self._masks, self._shape_count)
        self._masks[self._shape_count] = _fixed_bits(layout, lines.whole(row))
        self._shape_count += 1
        return self._shape_count - 1, True

    def _learn_layout(self, lines: Lines, row: int, shape: int) -> tuple[int, bool]:
        layout = self._dialect.layout(lines[row])
        bus: int | None = 0
        if layout is not None and layout.data is not None:
            bus = self._selector.bus(layout.bus.decode("latin-1"))
        if layout is None or bus is None:
            return NO_LAYOUT, False
        self._table = _with_room(self._table, self._count)
        self._table[self._count] = layout_row(layout, bus)
        self._count += 1
        # A shape may hold layouts with their fixed text in different places. If the hash has
        # missed some of this one's, it stands for this line alone.
        fixed = _fixed_bits(layout, lines.whole(row))
        return self._count - 1, not (fixed & ~self._masks[shape]).any()


class _HashIndex:
    """Numbers by hash: a dictionary, behind a table that answers for whole arrays."""

    def __init__(self) -> None:
        self._known: dict[int, int] = {}
        self._hash_in = np.ones(_SLOTS, np.uint64)
        self._hash_in[0] = 1 << 63  # no slot starts with a hash that would land in it
        self._number_in = np.zeros(_SLOTS, np.int32)

    def find(self, hashes: Words, learn: _Learn) -> Places:
        """`learn` gets a new hash's position. It gives a number, and whether to remember it."""
        numbers, missed = self._look_up(hashes)
        if len(missed):
            # Most misses are more lines of the same few new layouts.
            firsts = np.sort(missed[np.unique(hashes[missed], return_index=True)[1]]).tolist()
            learnt = {at: self._number(hashes.item(at), at, learn) for at in firsts}
            numbers, missed = self._look_up(hashes)
            for at in missed.tolist():
                numbers[at] = learnt.get(at) or self._number(hashes.item(at), at, learn)
        return numbers

    def _look_up(self, hashes: Words) -> tuple[Places, Places]:
        slots = (hashes >> _SLOT_SHIFT).view(np.int64)
        missed = np.flatnonzero(self._hash_in.take(slots) != hashes)
        return self._number_in.take(slots).astype(np.intp), missed

    def _number(self, key: int, at: int, learn: _Learn) -> int:
        if key in self._known:
            return self._known[key]
        number, lasting = learn(at)
        if lasting:
            self._known[key] = self._number_in[key >> _SLOT_SHIFT] = number
            self._hash_in[key >> _SLOT_SHIFT] = key
        return number


def _fixed_bits(layout: LineLayout, line: Bytes) -> Bytes:
    """For each character, the bits that are the same in all lines of this layout."""
    bits = {
        "rest": 0,  # first, since it may hold the others
        **dict.fromkeys(layout.match.re.groupindex.keys() - {"rest"}, 0xFF),
    }
    bits |= {
        **dict.fromkeys(("whole", "nanos", "fraction", "count"), _DECIMAL_BITS),
        "id": _DECIMAL_BITS if layout.decimal_id else _HEX_BITS,
        "data": _DECIMAL_BITS if layout.decimal_data else _HEX_BITS,
    }
    mask = np.full(WIDEST, 0xFF, np.uint8)
    for group, fixed in bits.items():
        mask[slice(*layout.span(group))] = fixed
    mask[np.flatnonzero(~_is_hex(line))] = 0xFF
    mask[len(line) :] = 0
    return mask


def _is_hex(text: Bytes) -> Bools:
    letter = text | 0x20
    letter -= ord("a")
    found = letter < 6
    found |= np.subtract(text, ord("0"), out=letter) < 10
    return found


def _shape_hashes(text: Bytes, lengths: Places) -> Words:
    """Of each line's length and its hex digits' places, as a bit for each character."""
    count, width = text.shape
    bits = np.packbits(_is_hex(text), bitorder="little").tobytes() + bytes(WORD)
    hashes: Words = lengths.view(np.uint64) * _FACTORS[-1]
    for number, first in enumerate(range(0, width, _WORD_BITS)):
        word = np.ndarray(count, "<u8", bits, first // WORD, width // WORD)
        word = word & _LOWEST_BITS.take(lengths - first, mode="clip")
        hashes += (word ^ word >> 29) * _FACTORS[number]  # as in `_hashed`
    return hashes


def _hashed(text: Bytes) -> Words:
    words = text.view(np.uint64)
    mixed = words >> 29  # a product alone would nearly ignore each word's last character
    mixed ^= words
    hashes: Words = np.vecdot(mixed, _FACTORS[: words.shape[1]])
    return hashes


def _with_room(table: NDArray[Any], used: int) -> NDArray[Any]:
    return table if used < len(table) else np.concatenate([table, np.zeros_like(table)])
