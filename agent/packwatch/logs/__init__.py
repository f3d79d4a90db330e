"""CAN logs in every known format, as batches of frames.

`formats` picks a file's reader by its first bytes. The reader asks the `selector` which frames are
worth their payloads. Its batches are put in time order, and merged with those of the other logs.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from packwatch.batches import Bools, Frames
from packwatch.can.frames import Ids, frames_of, join_frames
from packwatch.config.log import Log
from packwatch.errors import PackwatchError
from packwatch.files.merge import FileStream, in_long_batches, merged, peeked
from packwatch.files.sources import InputFile, Paths, find_sources
from packwatch.files.tally import ReadTally
from packwatch.logs.formats import (
    NO_KEYS,
    Reader,
    is_log,
    looks_like_log,
    reader_for,
    unknown_format,
)
from packwatch.logs.overlap import SAME_TIME_S, are_separate, without_repeats
from packwatch.logs.selector import FrameSelector
from packwatch.timing.repair import in_time_order

__all__ = ["frames_of", "is_log", "looks_like_log", "read_frames", "read_logs", "unknown_format"]

# Measured: with half as many the analyses take a tenth longer, and twice as many gain nothing.
BATCH_FRAMES = 1 << 16
_SAMPLE_FRAMES = 200


@dataclass(frozen=True)
class LogFile:
    source: InputFile
    reader: Reader
    is_dispensable: bool = False  # one of several in a folder, which it must not spoil

    def batches(self, selector: FrameSelector, size: int = BATCH_FRAMES) -> Iterator[Frames]:
        yield from in_time_order(self._gathered(selector, size), join_frames, selector.tally.clock)
        self.source.report_break(selector.tally)

    def sampled(self, selector: FrameSelector) -> FileStream[Frames] | None:
        """The log with a copy of its first wanted frames; None if it has none."""
        batches = self.batches(selector)
        uncounted = FrameSelector(ReadTally(), selector.wanted, selector.buses)
        stream = peeked(self.batches(uncounted, size=1) if self.source.rereadable else batches)
        self.source.position = 0
        if stream is None:
            deque(batches, maxlen=0)  # for the tally
            return None
        sample = stream.head[np.arange(min(len(stream.head), _SAMPLE_FRAMES))]
        return FileStream(sample, batches if self.source.rereadable else stream.batches)

    def _gathered(self, selector: FrameSelector, size: int) -> Iterator[Frames]:
        waiting: list[Frames] = []
        count = 0
        for block in self._blocks(selector):
            waiting += [block] if len(block) else []
            count += len(block)
            if count >= (1 if self.source.idle else size):
                yield join_frames(waiting)
                waiting, count = [], 0
        if waiting:
            yield join_frames(waiting)

    def _blocks(self, selector: FrameSelector) -> Iterator[Frames]:
        read_before = selector.tally.read
        try:
            yield from self.reader(self.source, selector)
        except PackwatchError as error:
            if not self.is_dispensable:
                raise
            part = "the rest of " if selector.tally.read > read_before else ""
            selector.tally.pass_over(self.source.name, error, part)


def read_frames(paths: Paths, tally: ReadTally | None = None) -> Iterator[Frames]:
    """All data frames of these logs and folders, merged by time."""
    return read_logs(find_sources(paths), tally or ReadTally())


def read_logs(
    sources: list[InputFile], tally: ReadTally, wanted: Callable[[Ids], Bools] | None = None
) -> Iterator[Frames]:
    """The same of files that were found already, and perhaps of the `wanted` identifiers only."""
    return merged_frames(logs_among(sources, tally), FrameSelector(tally, wanted))


def logs_among(sources: list[InputFile], tally: ReadTally, keys: Log = NO_KEYS) -> list[LogFile]:
    """The logs. Another file is refused if the user named it, and passed over in a folder."""
    logs = []
    for source in sources:
        head = source.head()
        if (reader := reader_for(head, keys)) is not None:
            logs.append(LogFile(source, reader))
        elif source.named and (head or source.fault):
            raise unknown_format(source)
        else:
            tally.pass_over(source.name, source.fault or ("no CAN log" if head else "empty"))
    if not logs:
        raise unknown_format(sources[0])
    return [replace(log, is_dispensable=len(logs) > 1 and not log.source.named) for log in logs]


def merged_frames(logs: Sequence[LogFile], selector: FrameSelector) -> Iterator[Frames]:
    # Left alone, glibc returns each block's arrays to the system, only to fault them in again.
    # It keeps up to twice the largest block that was ever freed (M_MMAP_THRESHOLD in mallopt(3)).
    np.empty(16 << 20, np.uint8)  # never touched, so it costs nothing
    if len(logs) == 1:
        return logs[0].batches(selector)
    files = (log.sampled(selector) for log in logs)
    batches = merged(files, selector.tally, without_repeats, are_separate, SAME_TIME_S)
    return in_long_batches(batches, join_frames, BATCH_FRAMES // 2)
