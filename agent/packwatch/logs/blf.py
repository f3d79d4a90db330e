"""Vector's binary logs: objects that run on through a chain of compressed containers."""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from packwatch.batches import EXTENDED, Bools, Frames, Ints
from packwatch.can.frames import CLASSIC_BYTES, FD_BYTES, LARGEST_ID, Bytes, width_for, zero_past
from packwatch.errors import PackwatchError
from packwatch.files.sources import CHUNK_BYTES, InputFile
from packwatch.files.tally import ReadTally
from packwatch.logs.selector import FrameSelector
from packwatch.logs.text.lines import places_of, read_at
from packwatch.timing.clocks import unix_time

SIGNATURE = b"LOGG"

MARK = b"LOBJ"  # every object starts with it
LARGEST_CONTAINER = 32 << 20  # Vector's tools write 128 kB, some loggers a few MB
_FILE_START = struct.Struct("<40x8H")  # year, month, weekday, day, hour, minute, second, ms
_OBJECT = struct.Struct("<4xH2xLL")  # size of the header, size, type
_CONTAINER = struct.Struct("<16xH6xL4x")  # compression, size when decompressed
_CONTAINER_TYPE = 10
_STORED, _DEFLATED = 0, 2
_MOST_PADDING = 7

_HEADER = np.dtype(
    {
        "names": ["mark", "header_size", "size", "type", "time_flags", "stamp"],
        "formats": ["<u4", "<u2", "<u4", "<u4", "<u4", "<i8"],  # negative before a trigger
        "offsets": [0, 4, 8, 12, 16, 24],
    }
)
_BODY = np.dtype([("bus", "u1"), ("", "u1"), ("flags", "u1"), ("code", "u1"), ("id", "<u4")])
_HEADER_SIZES = 32, 40  # versions 1 and 2, which agree in the fields above
_LEAST_SIZE, _LARGEST_FRAME = 16, 256
_TEN_MICROSECONDS = 1  # else the stamp is in nanoseconds
_MARGIN = 256  # lets a whole frame be read from just before the end

# The object types of frames, and where in each body the payload starts.
_CLASSIC, _CLASSIC_2, _FD, _FD_64 = 1, 86, 100, 101
_PAYLOAD_AT = np.zeros(256, np.intp)
_PAYLOAD_AT[[_CLASSIC, _CLASSIC_2, _FD, _FD_64]] = 8, 8, 20, 40
_REMOTE, _REMOTE_64 = 0x80, 0x10


def read_blf(source: InputFile, selector: FrameSelector) -> Iterator[Frames]:
    containers = _Containers(source, selector.tally)
    tail = b""
    for content in containers:
        if content is None:  # a container was lost, and with it the ends of two objects
            tail = b""
            continue
        objects = _Objects(tail, *content)
        tail = objects.tail
        frames, damaged = objects.frames(containers.start_s, selector)
        containers.count_damage(damaged + objects.gaps)
        yield frames
    if containers.cut or len(tail) > 8:
        selector.tally.note(f"{source.name} is cut off; it was read as far as it goes.")


class _Containers:
    """Yields the objects' bytes several pieces at a time, and None where some were lost."""

    def __init__(self, source: InputFile, tally: ReadTally) -> None:
        self._name, self._tally = source.name, tally
        self._chunks = source.chunks()
        self._buffer = bytearray()
        self._position = 0  # of the buffer in the file
        self.cut = not self._fill(_FILE_START.size)
        year, month, _, *time, ms = _FILE_START.unpack_from(self._buffer.ljust(_FILE_START.size))
        start_s = unix_time(year, month, *time)
        self.start_s = 0.0 if start_s is None else start_s + ms / 1000

    def __iter__(self) -> Iterator[list[bytes] | None]:
        pieces: list[bytes] = []
        size = 0
        for piece in self._pieces():
            pieces.append(piece or b"")
            size += len(pieces[-1])
            if piece is None or size >= CHUNK_BYTES:
                yield pieces
                pieces, size = [], 0
            if piece is None:
                yield None
        yield pieces

    def count_damage(self, count: int = 1) -> None:
        self._tally.damage(f"in {self._name}, at or before byte {self._position:,}", count)

    def _pieces(self) -> Iterator[bytes | None]:
        self._seek_mark()  # past the file's header
        while self._fill(_OBJECT.size):
            piece = self._content()
            if piece is None:
                self._drop(len(MARK))
            else:
                yield piece
            if self._seek_mark() > _MOST_PADDING or piece is None:
                self.count_damage()
                yield None
        self.cut |= bool(self._buffer.strip(b"\0"))

    def _content(self) -> bytes | None:
        """Take the object at the buffer's start; None if it is damaged."""
        header_size, size, kind = _OBJECT.unpack_from(self._buffer)
        if not _CONTAINER.size <= size <= LARGEST_CONTAINER:
            return None
        whole = self._fill(size)
        if kind != _CONTAINER_TYPE:  # some writers use no containers
            return self._take(size) if whole and header_size > _OBJECT.size else None
        if len(self._buffer) < _CONTAINER.size:
            self.cut = True
            return self._take(size)[:0]
        method, expected = _CONTAINER.unpack_from(self._buffer)
        if method == _STORED and expected == size - _CONTAINER.size:
            self.cut |= not whole
            return self._take(size)[_CONTAINER.size :]
        return self._inflated(size, whole) if method == _DEFLATED else None

    def _inflated(self, size: int, whole: bool) -> bytes | None:
        inflater = zlib.decompressobj()
        packed = self._buffer[_CONTAINER.size : size]
        try:
            content = inflater.decompress(packed, LARGEST_CONTAINER + 1)
        except zlib.error:
            return None
        if len(content) > LARGEST_CONTAINER:
            raise PackwatchError(
                f"{self._name}: the container at byte {self._position:,} holds more than the "
                f"limit of {LARGEST_CONTAINER >> 20} MiB; save the log again with Vector's tools."
            )
        if not inflater.eof and whole:
            return None  # nothing vouches for it: the checksum comes last
        self.cut |= not inflater.eof
        self._drop(_CONTAINER.size + len(packed) - len(inflater.unused_data))
        return content

    def _seek_mark(self) -> int:
        """Move to the next object, and say how far that was."""
        start = self._position
        while (found := self._buffer.find(MARK)) < 0:
            self._drop(max(len(self._buffer) - len(MARK) + 1, 0))
            if not self._fill(len(MARK)):
                return self._position - start
        self._drop(found)
        return self._position - start

    def _fill(self, size: int) -> bool:
        while len(self._buffer) < size and (chunk := next(self._chunks, None)) is not None:
            self._buffer += chunk
        return len(self._buffer) >= size

    def _take(self, size: int) -> bytes:
        taken = bytes(self._buffer[:size])
        self._drop(len(taken))
        return taken

    def _drop(self, size: int) -> None:
        del self._buffer[:size]
        self._position += size


class _Objects:
    """`tail` is the start of an object that goes on, and `gaps` counts what was no object."""

    def __init__(self, *pieces: bytes) -> None:
        self._content = b"".join([*pieces, bytes(_MARGIN)])
        starts, size = places_of(MARK[:2], self._content), len(self._content) - _MARGIN
        headers = read_at(self._content, starts, f"V{_HEADER.itemsize}")
        marked = np.flatnonzero(headers.view(_HEADER)["mark"] == int.from_bytes(MARK, "little"))
        ends = (starts + _believed_sizes(headers.view(_HEADER))).take(marked)
        whole, tail_at, self.gaps = _chain(starts.take(marked), ends, size)
        self.tail = self._content[tail_at:size]
        kept = marked[whole]
        self._starts, self._headers = starts.take(kept), headers.take(kept).view(_HEADER)

    def frames(self, start_s: float, selector: FrameSelector) -> tuple[Frames, int]:
        """The wanted data frames, and the number of damaged ones."""
        header = self._headers
        kind = np.minimum(header["type"], 255)
        body = self._starts + header["header_size"].clip(*_HEADER_SIZES)
        payload = body + _PAYLOAD_AT.take(kind)
        room = self._starts + header["size"] - payload
        fields = read_at(self._content, body, "V8").view(_BODY)
        remote, length, stored = self._described(fields, body, kind, room)
        is_frame = payload > body
        sound = (header["header_size"] | 8 == _HEADER_SIZES[1]) & (stored <= room)
        sound &= (length <= FD_BYTES) & (room >= 0)
        rows = np.flatnonzero(is_frame & sound & ~remote)
        can_id = fields["id"][rows] & np.uint32(EXTENDED | LARGEST_ID)
        wanted = selector.select(can_id)
        rows = rows.take(wanted)
        length = stored.take(rows)
        width = width_for(length)
        data = read_at(self._content, payload.take(rows), f"V{width}").view(np.uint8)
        tick_s = np.where(header["time_flags"][rows] == _TEN_MICROSECONDS, 1e-5, 1e-9)
        frames = Frames(
            start_s + header["stamp"][rows] * tick_s,
            can_id.take(wanted),
            length,
            zero_past(length, data.reshape(-1, width)),
            selector.numbered_buses(fields["bus"][rows]),
            selector.bus_names,
        )
        return frames, int(np.count_nonzero(is_frame & ~sound))

    def _described(
        self, fields: NDArray[Any], body: Ints, kind: Ints, room: Ints
    ) -> tuple[Bools, Bytes, Bytes]:
        """Whether each frame is remote, its length, and how many of its bytes are stored."""
        remote = fields["flags"] & _REMOTE != 0
        length = np.minimum(fields["code"], CLASSIC_BYTES)
        fd, fd_64 = np.flatnonzero(kind == _FD), np.flatnonzero(kind == _FD_64)
        if not len(fd) + len(fd_64):
            return remote, length, length
        length[fd] = read_at(self._content, body[fd] + 14, "u1")
        length[fd_64] = read_at(self._content, body[fd_64] + 2, "u1")
        remote[fd_64] = read_at(self._content, body[fd_64] + 12, "u1") & _REMOTE_64 != 0
        # Such a frame may store fewer bytes than it has, before further data; the rest are lost.
        further = read_at(self._content, body[fd_64] + 35, "u1").astype(np.intp)
        before_further = further - (body - self._starts)[fd_64] - _PAYLOAD_AT[_FD_64]
        stored = length.copy()
        stored[fd_64] = np.where(further, before_further, room[fd_64]).clip(0, length[fd_64])
        return remote, length, stored


def _believed_sizes(headers: NDArray[Any]) -> Ints:
    """Zero for a frame that claims to be huge: it would swallow the frames after it."""
    sizes: Ints = headers["size"].copy()
    large = np.flatnonzero(sizes > _LARGEST_FRAME)
    sizes[large[_PAYLOAD_AT.take(headers["type"][large], mode="clip") > 0]] = 0
    return sizes


def _chain(starts: Ints, ends: Ints, size: int) -> tuple[Bools, int, int]:
    """Which marks start whole objects, where the unfinished rest starts, and the number of gaps.

    Nearly every object ends where the next mark is. Only the others need a closer look: a payload
    may spell the mark, and a size may be damaged.
    """
    slack = np.append(starts[1:], size) - ends
    suspects = np.flatnonzero((slack < 0) | (slack > _MOST_PADDING) | (ends - starts < _LEAST_SIZE))
    whole = np.ones(len(starts), np.bool_)
    gaps = resume = 0
    for row in suspects.tolist():
        if row < resume:
            continue
        start, end = int(starts[row]), int(ends[row])
        if size - start < _LEAST_SIZE or size < end <= start + LARGEST_CONTAINER:
            whole[row:] = False
            return whole, start, gaps
        after = int(np.searchsorted(starts, end))
        next_start = starts[after] if after < len(starts) else size - len(MARK) + 1
        if start + _LEAST_SIZE <= end <= size and next_start - end <= _MOST_PADDING:
            whole[row + 1 : after], resume = False, after
        else:
            whole[row], gaps = False, gaps + 1
    last_end = int(ends[whole].max(initial=0))
    return whole, max(last_end, size - len(MARK) + 1), gaps
