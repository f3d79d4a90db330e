"""A block of text as arrays: its lines, and their values, each read from where its layout says."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import Bools, Floats, Ints
from packwatch.can.frames import FD_BYTES, Bytes, width_for, zero_past
from packwatch.logs.text.dialect import LineLayout, Span

Words = NDArray[np.uint64]
Places = NDArray[np.intp]

WIDEST = 512  # a line is judged by this many characters: a CAN FD frame needs about 350
WORD = 8
_MARGIN = 2 * WORD  # lets a word be read from just before the first line

_NUMBERS = ("whole", "whole_high", "fraction", "id", "id_high")  # eight digits each
_FLAGS = ("is_frame", "extended", "decimal_id", "decimal_data", "negative")
LAYOUT_ROW = np.dtype(
    [
        *((f"{number}_at", np.intp) for number in _NUMBERS),
        *((f"{number}_mask", np.uint64) for number in _NUMBERS),
        *((flag, np.bool_) for flag in _FLAGS),
        ("bus", np.uint8),
        ("length", np.uint8),
        ("offset", np.float64),
        ("first_byte_end", np.intp),
        ("byte_step", np.int16),  # 0 with fewer than two bytes, or _UNEVEN
        ("byte_ends", np.int16, FD_BYTES),
        ("byte_digits", np.uint8, FD_BYTES),
    ],
    align=True,
)
_UNEVEN, _WIDEST_STEP = -1, WIDEST // FD_BYTES
_LAST_CHARACTERS = np.array([(1 << 8 * n) - 1 << 8 * (WORD - n) for n in range(4)], np.uint64)


def _hex_pair_values() -> Bytes:
    """The value of any two characters. One that is no digit counts as a leading zero."""
    digit = np.zeros(256, np.uint8)
    for character in "0123456789abcdefABCDEF":
        digit[ord(character)] = int(character, 16)
    return (digit[:, None] + 16 * digit[None, :]).ravel()


_HEX_PAIRS = _hex_pair_values()


def read_at(data: bytes, places: Ints, dtype: str) -> NDArray[Any]:
    """The values of this type that start at these bytes, aligned or not."""
    return np.ndarray(len(data) - np.dtype(dtype).itemsize + 1, dtype, data, strides=1)[places]


def places_of(characters: bytes, text: bytes) -> Places:
    """Where a rare run of characters starts, in a text that ends with two words of padding.

    Searching word by word takes half the time, as long as no word holds two of them.
    """
    count = (len(text) // WORD - 1) * WORD
    found, *later = (
        np.frombuffer(text, np.uint8, count, at) == one for at, one in enumerate(characters)
    )
    for also in later:
        found &= also
    words = found.view("<u8")
    holding = np.flatnonzero(words != 0)
    if len(holding) != np.count_nonzero(found):
        return np.flatnonzero(found)
    within = words.take(holding) * 0x0001_0203_0405_0607 >> 56  # which of its bytes is the 1
    places: Places = holding * WORD + within.view(np.int64)
    return places


class Lines:
    """Whole lines, each with its line feed."""

    def __init__(self, block: bytes) -> None:
        self._text = b"".join([bytes(_MARGIN), block, bytes(WIDEST)])
        ends = places_of(b"\n", self._text) + 1
        self.starts: Places = np.concatenate([[_MARGIN], ends])[:-1]
        self.lengths: Places = ends - self.starts

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> bytes:
        start = self.starts.item(row)
        return self._text[start : start + min(self.lengths.item(row) - 1, WIDEST - 1)].rstrip(b"\r")

    def whole(self, row: int) -> Bytes:
        """The characters by which a line is judged, with its line ending."""
        length = min(self.lengths.item(row), WIDEST)
        return np.frombuffer(self._text, np.uint8, length, self.starts.item(row))

    def after(self, row: int) -> bytes:
        return self._text[self.starts[row] + self.lengths[row] : -WIDEST]

    def matrix(self, rows: Places | slice) -> tuple[Bytes, Places]:
        """These lines, one a row of whole words, and their lengths. What follows fills a row up."""
        lengths = np.minimum(self.lengths[rows], WIDEST)
        width = -(-int(lengths.max()) // WORD) * WORD
        text = read_at(self._text, self.starts[rows], f"V{width}")
        return text.view(np.uint8).reshape(-1, width), lengths

    def numbers(self, places: Places, masks: Words, base: int) -> Words:
        """The eight-digit numbers at these places. What the masks hide counts as zeros."""
        words: Words = read_at(self._text, places, "<u8")
        words &= masks
        if base == 16:
            words += (words >> 6 & 0x0101_0101_0101_0101) * 9  # 'A' & 15 is 1, and stands for 10
        # Join neighbouring digits, then pairs, then fours: all within one word.
        for bits, lanes in (
            (8, 0x0F0F_0F0F_0F0F_0F0F),
            (16, 0x00FF_00FF_00FF_00FF),
            (32, 0x0000_FFFF_0000_FFFF),
        ):
            words &= lanes
            words *= (base ** (bits // 8) << bits) + 1
            words >>= bits
        return words

    def hex_bytes(self, places: Places) -> Bytes:
        """The bytes whose two digits stand at these places."""
        return _HEX_PAIRS.take(read_at(self._text, places, "<u2"))

    def hex_rows(self, places: Places, count: int, step: int) -> Bytes:
        """The same for rows of evenly spaced bytes. One fetch of any width costs as much."""
        text = read_at(self._text, places, f"V{count * step}")
        pairs = np.ndarray(len(places) * count, "<u2", text, strides=step)
        return _HEX_PAIRS.take(pairs).reshape(-1, count)


def layout_row(layout: LineLayout, bus: int) -> tuple[object, ...]:
    """A layout as a row of type LAYOUT_ROW."""
    whole, fraction, can_id = map(layout.span, ("whole", "fraction", "id"))
    digits = layout.fraction_digits
    words = [
        (whole[1] - WORD, whole),
        (whole[1] - 2 * WORD, whole),
        (fraction[0] if digits is None else fraction[1] - digits, fraction),
        (can_id[1] - WORD, can_id),
        (can_id[1] - 2 * WORD, can_id),
    ]
    data = layout.data or []
    unused = [0] * (FD_BYTES - len(data))
    return (
        *(start for start, _ in words),
        *(_mask(start, span) for start, span in words),
        layout.data is not None,
        *(getattr(layout, flag) for flag in _FLAGS[1:]),
        bus,
        len(data),
        layout.offset,
        data[0][1] if data else 0,
        _step(data),
        [end for _, end in data] + unused,
        [end - start for start, end in data] + unused,
    )


def _step(data: Sequence[Span]) -> int:
    steps = {after[1] - before[1] for before, after in pairwise(data)} or {0}
    return max(steps) if len(steps) == 1 and max(steps) < _WIDEST_STEP else _UNEVEN


def _mask(start: int, span: Span) -> int:
    """What leaves of the word at `start` only the characters within the span."""
    shown = range(max(span[0], start), min(span[1], start + WORD))
    return (1 << 8 * len(shown)) - 1 << 8 * (shown.start - start)


class LineFields:
    """Some lines of a block (`rows`), each with its row in the table of layouts (`which`)."""

    def __init__(self, lines: Lines, table: NDArray[Any], rows: Places, which: Places) -> None:
        self.lines, self.rows = lines, rows
        self._table, self._which = table, which
        self._starts = lines.starts.take(rows)

    def __getitem__(self, column: str) -> NDArray[Any]:
        return self._table[column].take(self._which, axis=0)

    def only(self, kept: Places) -> Self:
        return type(self)(self.lines, self._table, self.rows.take(kept), self._which.take(kept))

    def stamps(self) -> Floats:
        whole, fraction = self._number("whole", 10), self._word("fraction", 10)
        stamps: Floats = whole.view(np.int64) + fraction.view(np.int64) / 10.0**WORD
        if self._any("negative"):
            stamps[self["negative"]] *= -1
        return stamps + self["offset"] if self._any("offset") else stamps

    def ids(self) -> Words:
        ids = self._number("id", 16)
        if self._any("decimal_id"):
            ids = np.where(self["decimal_id"], self._number("id", 10), ids)
        return ids

    def payloads(self) -> tuple[Bytes, Bytes, Bools]:
        """The lengths, the bytes, and which lines have a decimal byte above 255."""
        length = self["length"]
        width = width_for(length)
        steps = self._table["byte_step"]
        step = max(int(steps.max()), 2)
        if ((steps == step) | (steps == 0)).all():
            data = self.lines.hex_rows(self._starts + self["first_byte_end"] - 2, width, step)
        else:
            data = self.lines.hex_bytes(self._byte_ends(width) - 2)
        overflowed = np.zeros(len(length), np.bool_)
        if self._any("decimal_data"):
            masks = _LAST_CHARACTERS.take(self["byte_digits"][:, :width], mode="clip")
            values = self.lines.numbers(self._byte_ends(width) - WORD, masks, 10)
            decimal = self["decimal_data"]
            data[decimal] = values[decimal]
            overflowed = decimal & (values > 0xFF).any(axis=1)
        return length, zero_past(length, data), overflowed

    def _byte_ends(self, width: int) -> Places:
        ends = self._table["byte_ends"][:, :width].take(self._which, axis=0)
        places: Places = np.repeat(self._starts, width).reshape(-1, width) + ends
        return places

    def _any(self, column: str) -> bool:
        return bool(self._table[column].any())

    def _number(self, name: str, base: int) -> Words:
        number = self._word(name, base)
        if self._any(f"{name}_high_mask"):
            number += self._word(f"{name}_high", base) * base**WORD
        return number

    def _word(self, name: str, base: int) -> Words:
        return self.lines.numbers(self._starts + self[f"{name}_at"], self[f"{name}_mask"], base)
