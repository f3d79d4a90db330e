"""Several files as one stream in time order, whatever their names and order.

A file is opened when the stream reaches its first stamp, so a folder of thousands needs few open
files. Each step passes on all rows up to the time that every open file has been read to. An
undated file that contradicts an open one is another recording, and waits for a later pass.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Generic

import numpy as np

from packwatch.files.tally import ReadTally
from packwatch.timing.repair import StampedT
from packwatch.timing.timeline import is_jump

_DATED_S = 946_684_800  # the year 2000: an earlier clock counts from the logger's start


@dataclass
class FileStream(Generic[StampedT]):
    """One file's batches, none of them empty."""

    head: StampedT  # a sample of the first rows; once open, what was read and not yet passed on
    batches: Iterator[StampedT]  # all rows, from the first


def peeked(batches: Iterator[StampedT]) -> FileStream[StampedT] | None:
    """For what can be read only once, such as a pipe; None if it is empty."""
    head = next(batches, None)
    return None if head is None else FileStream(head, chain([head], batches))


def merged(
    files: Iterable[FileStream[StampedT] | None],
    tally: ReadTally,
    without_repeats: Callable[[Sequence[StampedT]], StampedT],
    are_separate: Callable[[StampedT, StampedT], bool] = lambda _head, _sample: False,
    same_time_s: float = 0.0,
) -> Iterator[StampedT]:
    """`without_repeats` joins parts that overlap; stamps within `same_time_s` count as equal."""
    waiting = deque(sorted(filter(None, files), key=lambda file: float(file.head.time_s[0])))
    while waiting:
        postponed: deque[FileStream[StampedT]] = deque()
        reading: list[FileStream[StampedT]] = []
        while waiting or reading:
            reached_s = min((float(file.head.time_s[-1]) for file in reading), default=np.inf)
            if not waiting or (sample := waiting[0].head).time_s[0] > reached_s:
                parts = [part for file in reading if (part := _take(file, reached_s + same_time_s))]
                rows = parts[0] if len(parts) == 1 else without_repeats(parts)
                tally.repeated += sum(map(len, parts)) - len(rows)
                yield rows
            elif sample.time_s[0] < _DATED_S and any(are_separate(f.head, sample) for f in reading):
                postponed.append(waiting.popleft())
                tally.note(
                    f"Some {'logs' if tally.unit == 'frame' else 'tables'} have no date and their "
                    "clocks overlap, so they were read one after another."
                )
            else:
                reading.append(waiting.popleft())
                reading[-1].head = next(reading[-1].batches, sample[:0])
            reading = [file for file in reading if len(file.head)]
        waiting = postponed


def in_long_batches(
    batches: Iterable[StampedT], join: Callable[[Sequence[StampedT]], StampedT], rows: int
) -> Iterator[StampedT]:
    """The same, joined to about so many rows, but never across a step back or a clock's jump.

    A batch costs the analyses as much as thousands of rows, and each small file makes several.
    """
    waiting: list[StampedT] = []
    count = 0
    for batch in filter(len, batches):
        if waiting and (count >= rows or is_jump(batch.time_s[0] - waiting[-1].time_s[-1], 0)):
            yield join(waiting)
            waiting, count = [], 0
        waiting.append(batch)
        count += len(batch)
    if waiting:
        yield join(waiting)


def _take(file: FileStream[StampedT], until_s: float) -> StampedT:
    head = file.head
    is_due = head.time_s[-1] <= until_s  # then all of it goes, even if it is out of order
    cut = len(head) if is_due else int(np.searchsorted(head.time_s, until_s, side="right"))
    file.head = head[cut:] or next(file.batches, head[:0])
    return head[:cut]
