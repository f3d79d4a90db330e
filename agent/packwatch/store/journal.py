"""The journal: a file beside the database that takes each commit as one record.

A commit to SQLite writes its pages twice, and its shared index too. A record is written once, and
most fit one page of the flash. When the journal is full, and at a clean stop, it is *folded* into
the database, in one transaction.

    record = mark + length + CRC-32 (4 bytes each) + compressed commit + zeros to the page's end

The mark is a number that each fold draws anew and notes in the database. A record with another is
left from before the fold, or is another database's. No page that holds a record is written again
before the next fold, so a power cut can tear only the last one, which then does not count.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

from packwatch.store import codec

FILE_NAME = "state.journal"
_HEAD = struct.Struct("<III")
_PAGE_BYTES = 4096  # Linux writes no less
# Our judgement: over a working day's commits. A fold writes about 2 MB, and a start reads them all.
_FULL_BYTES = 4_000_000


class Journal:
    """Read all `records` before the first `append`."""

    def __init__(self, directory: Path, mark: int | None = None) -> None:
        self.path = directory / FILE_NAME
        self.mark = mark  # None before the database's first fold
        self.length = 0  # in bytes; the file may go on with older records
        self.lost = 0  # records that lie behind a damaged one

    def records(self, file: BinaryIO) -> Iterator[Any]:
        while packed := self._record_at(file, self.length):
            self.length += _in_pages(_HEAD.size + len(packed))
            yield codec.unpack(packed)
        later = range(self.length + _PAGE_BYTES, file.seek(0, os.SEEK_END), _PAGE_BYTES)
        self.lost = sum(bool(self._record_at(file, start)) for start in later)

    def append(self, record: Any) -> bool:
        """Put it safely on the disk. Returns False, with nothing written, if a fold is due."""
        packed = codec.pack(record)
        data = _HEAD.pack(self.mark, len(packed), zlib.crc32(packed)) + packed
        end = self.length + _in_pages(len(data))
        disk = os.statvfs(self.path.parent)  # a fold needs room too
        if end > _FULL_BYTES or (disk.f_blocks and end > disk.f_bavail * disk.f_frsize):
            return False
        with os.fdopen(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
            if file.seek(0, os.SEEK_END) < self.length:
                return False  # somebody has removed it
            file.seek(self.length)
            file.write(data.ljust(end - self.length, b"\0"))
            file.flush()
            getattr(os, "fdatasync", os.fsync)(file.fileno())  # macOS has only the second
        if not self.length:
            sync_directory(self.path.parent)
        self.length = end
        return True

    def _record_at(self, file: BinaryIO, start: int) -> bytes | None:
        file.seek(start)
        mark, length, checksum = _HEAD.unpack(file.read(_HEAD.size).ljust(_HEAD.size, b"\0"))
        if mark != self.mark or length > _FULL_BYTES:
            return None
        packed = file.read(length)
        return packed if zlib.crc32(packed) == checksum else None


def open_journal(directory: Path) -> BinaryIO:
    try:
        return (directory / FILE_NAME).open("rb")
    except FileNotFoundError:
        return BytesIO()


def sync_directory(directory: Path) -> None:
    """Make the name of a new file outlast a power cut."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _in_pages(size: int) -> int:
    return size + -size % _PAGE_BYTES
