"""Histograms for each pair of packs, kept sparse, in time buckets that roll out of a window.

A "cell" here is one element of the flattened array of counts, not a battery's cell.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from packwatch.analysis import State
from packwatch.batches import Floats, Ints
from packwatch.ranking import parameters as par

# Judgement, for the agent's memory and flash writes. No result depends on them.
PIECE = 100_000  # cells that are summed at once
FEW_CELLS = 10_000  # that may wait to be merged; merging many at once takes megabytes
MOST_INSTALMENTS = 18  # then they are merged
# Judgement: one count in three seconds. Readings that lie closer together say much the same.
THINNED_CELLS = 40  # of a pair, at a checkpoint
_BYTE = 255

SparseCounts = tuple[Ints, Ints]  # cells, which may repeat, and the count of each
Packed = Mapping[str, Ints]  # "steps" from each cell to the next, and their "counts"
Bucket = dict[str, Any]  # as it is saved


@dataclass(frozen=True)
class AsinhBins:
    """Bins that are narrow near zero, where the sign is decided, and widen with the size."""

    scale: float  # below this they are evenly spaced
    per_unit: int  # of asinh(value / scale)
    outermost: int  # one bin is centred on zero, with this many on either side

    def __len__(self) -> int:
        return 2 * self.outermost + 1

    def signed_index(self, values: Floats) -> Ints:
        """round(per_unit · asinh(value / scale)), held to the outermost bins."""
        size = np.abs(values, dtype=np.float32) * np.float32(1 / self.scale)
        position: Floats = np.log(size + np.sqrt(size * size + 1))  # np.arcsinh is 3 times slower
        position *= self.per_unit
        np.minimum(np.rint(position, out=position), self.outermost, out=position)
        return np.copysign(position, values, out=position).astype(np.int32)

    @cached_property
    def centres(self) -> Floats:
        return self.scale * np.sinh(np.arange(-self.outermost, self.outermost + 1) / self.per_unit)


class PairHistogram:
    """Counts [pair, ..., bin]. Swapping a pair's packs reverses the last axis.

    Only the cells that were counted are kept: all of them would take 39 MB for 16 packs. Closed
    buckets never change, so that a checkpoint need not write them again. For the same reason the
    open one is saved in instalments, each with the counts since the last. A checkpoint saves only
    an even sample of those, which stands in for them after a power cut.
    """

    def __init__(self, names: Sequence[str], shape: tuple[int, ...], window_s: float) -> None:
        self._names, self._shape, self._window_s = list(names), shape, window_s
        self._open_end_s = -math.inf
        self._closed: list[Bucket] = []
        self._instalments: list[Bucket] = []
        self._unsaved: list[SparseCounts] = []
        self._checkpointed: list[Bucket] = []  # in no instalment, but sampled in ...
        self._thinned: list[Packed] = []  # ... these
        # The ends of the closed buckets that were last in the window, and the pieces of their sum.
        self._summed: tuple[list[float] | None, list[Packed]] = None, []

    def bucket_end_s(self, time_s: float) -> float:
        bucket_s = round(self._window_s / par.HISTOGRAM_BUCKETS)
        return float((time_s // bucket_s + 1) * bucket_s)

    def add(self, time_s: float, cells: Ints, counts: Ints | None = None) -> None:
        """Count cells, given as indices into the flattened shape, in the bucket of `time_s`.

        Cells that come with their `counts` must rise.
        """
        if time_s >= self._open_end_s:
            self._roll(time_s)
        sparse = np.unique(cells, return_counts=True) if counts is None else (cells, counts)
        self._unsaved.append(sparse)
        first, *later = (len(cells) for cells, _ in self._unsaved)
        if len(later) >= MOST_INSTALMENTS or sum(later) > max(2 * first, FEW_CELLS):
            self._unsaved = [merged(self._unsaved)]

    def totals(self, time_s: float) -> Iterator[Ints]:
        """Each pair's counts in the window that ends at `time_s`."""
        start_s = time_s - self._window_s
        closed = [one for one in self._closed if one["end_s"] > start_s]
        if self._summed[0] != (ends_s := [one["end_s"] for one in closed]):
            self._summed = ends_s, list(map(_packed_array, self._sums(closed)))
        if self._open_end_s > start_s:
            recent = self._sums([*self._instalments, *self._checkpointed], self._unsaved)
        else:
            recent = self._sums([])
        for total, settled in zip(recent, self._summed[1], strict=True):
            _add_to(total, *unpacked(settled))
            yield from total.reshape(-1, *self._shape)

    def forget_pack(self, pack: int) -> None:
        names = [None if index == pack else name for index, name in enumerate(self._names)]
        self._add_instalment()
        for buckets in (self._closed, self._instalments):
            buckets[:] = [self._adopt(bucket | {"packs": names}) for bucket in buckets]
        self._summed = None, []

    def save(self, prefix: str) -> State:
        self._add_instalment()
        return self._parts(prefix)

    def checkpoint(self, prefix: str) -> State:
        if len((new := merged(self._unsaved))[0]):
            most = THINNED_CELLS * math.comb(len(self._names), 2)
            self._thinned.append(packed(thinned(new, most)))
            if len(self._checkpointed) >= MOST_INSTALMENTS:
                new, self._checkpointed = self._plus(new, self._checkpointed), []
            self._checkpointed, self._unsaved = [*self._checkpointed, self._open_bucket(new)], []
        if not self._thinned:
            return self._parts(prefix)
        recent = {"end_s": self._open_end_s, "packs": self._names, "samples": list(self._thinned)}
        return self._parts(prefix) | {f"{prefix}-thinned": recent}

    def restore(self, state: State, prefix: str) -> None:
        buckets = [self._adopt(state[part]) for part in state if part.startswith(f"{prefix}.")]
        if recent := state.get(f"{prefix}-thinned"):
            counts = packed(merged(map(unpacked, recent["samples"])))
            buckets += [self._adopt({"end_s": recent["end_s"], "packs": recent["packs"], **counts})]
        if buckets:
            buckets.sort(key=lambda bucket: bucket["end_s"])
            self._open_end_s = buckets[-1]["end_s"]
            self._closed = [one for one in buckets if one["end_s"] < self._open_end_s]
            self._instalments = buckets[len(self._closed) :]
            self._summed = None, []
            if len(self._instalments) > MOST_INSTALMENTS:
                self._merge_instalments(self._take_unsaved())

    def _sums(self, buckets: Sequence[Bucket], more: Sequence[SparseCounts] = ()) -> Iterator[Ints]:
        """Their flattened sum, in pieces."""
        for start, stop, parts in self._pieces(buckets, more):
            total = np.zeros(stop - start, dtype=np.int64)
            for cells, counts in parts:
                _add_to(total, cells - start, counts)
            yield total

    def _plus(self, sparse: SparseCounts, buckets: Sequence[Bucket]) -> SparseCounts:
        """Merged counts and those of the buckets. A piece at a time, which takes less memory."""
        if not buckets:
            return sparse
        sums = (merged(parts) for *_, parts in self._pieces(buckets, [sparse]))
        cells, counts = zip(merged([]), *sums, strict=True)
        return np.concatenate(cells), np.concatenate(counts)

    def _pieces(
        self, buckets: Sequence[Bucket], more: Sequence[SparseCounts]
    ) -> Iterator[tuple[int, int, Iterator[SparseCounts]]]:
        """Ranges of whole pairs, with each one's counts in them. The cells in `more` must rise."""
        size, pairs = math.prod(self._shape), math.comb(len(self._names), 2)
        edges = [size * pair for pair in (*range(0, pairs, max(1, PIECE // size)), pairs)]
        pieces = [cut(one, edges) for one in buckets]
        for cells, counts in more:
            cuts = cells.searchsorted(np.array(edges[1:-1], cells.dtype))
            pieces.append(zip(np.split(cells, cuts), np.split(counts, cuts), strict=True))
        for start, stop in pairwise(edges):
            yield start, stop, map(next, pieces)

    def _parts(self, prefix: str) -> State:
        parts = {f"{prefix}.{bucket['end_s']:.0f}": bucket for bucket in self._closed}
        return parts | {f"{prefix}.open{n}": one for n, one in enumerate(self._instalments)}

    def _add_instalment(self) -> None:
        if not len((sparse := self._take_unsaved())[0]):
            return
        if len(self._instalments) >= MOST_INSTALMENTS:
            self._merge_instalments(sparse)
        else:
            self._instalments.append(self._open_bucket(sparse))

    def _take_unsaved(self) -> SparseCounts:
        sparse = self._plus(merged(self._unsaved), self._checkpointed)
        self._unsaved, self._checkpointed, self._thinned = [], [], []
        return sparse

    def _merge_instalments(self, sparse: SparseCounts) -> None:
        self._instalments = [self._open_bucket(self._plus(sparse, self._instalments))]

    def _roll(self, time_s: float) -> None:
        self._merge_instalments(self._take_unsaved())
        buckets = [*self._closed, *self._instalments]
        self._closed = [one for one in buckets if one["end_s"] > time_s - self._window_s]
        self._open_end_s, self._instalments = self.bucket_end_s(time_s), []

    def _open_bucket(self, sparse: SparseCounts) -> Bucket:
        return self._bucket(self._open_end_s, sparse)

    def _bucket(self, end_s: float, sparse: SparseCounts) -> Bucket:
        """Of counts that are merged."""
        return {"end_s": end_s, "packs": self._names, **packed(sparse)}

    def _adopt(self, bucket: Bucket) -> Bucket:
        """A bucket that may have been counted for other packs, as it is for ours."""
        if list(bucket["packs"]) == self._names:
            return bucket
        ours = {pair: index for index, pair in enumerate(combinations(self._names, 2))}
        theirs = list(combinations(bucket["packs"], 2))
        target = np.array([ours.get(pair, ours.get(pair[::-1], -1)) for pair in theirs], dtype=int)
        swapped = np.array([pair[::-1] in ours for pair in theirs], dtype=bool)
        cells, counts = unpacked(bucket)
        pair, *rows, last = np.unravel_index(cells, (len(theirs), *self._shape))
        last = np.where(swapped[pair], self._shape[-1] - 1 - last, last)
        kept = target[pair] >= 0
        index = tuple(axis[kept] for axis in (target[pair], *rows, last))
        cells = np.asarray(np.ravel_multi_index(index, (len(ours), *self._shape)))
        return self._bucket(bucket["end_s"], merged([(cells, counts[kept])]))


def merged(parts: Iterable[SparseCounts]) -> SparseCounts:
    """Their sum, with each cell once and in rising order."""
    nothing = np.zeros(0, dtype=np.int32)
    columns = zip((nothing, nothing), *parts, strict=True)
    cells, counts = (np.concatenate(column, dtype=np.int32) for column in columns)
    order = cells.argsort(kind="stable")  # quick on runs that already rise
    cells, running = cells.take(order), np.cumsum(counts.take(order))
    lasts = np.flatnonzero(cells != np.append(cells[1:], np.int32(-1)))
    counts = np.diff(running.take(lasts), prepend=0).astype(np.int32)
    return cells.take(lasts)[counts > 0], counts[counts > 0]


def thinned(sparse: SparseCounts, most: int) -> SparseCounts:
    """A systematic sample of merged counts: every k-th, counted k times, in about `most` cells."""
    cells, counts = sparse
    if len(cells) <= most:
        return sparse
    running = np.cumsum(counts)
    every = int(running[-1]) // most
    kept = np.diff((running + every // 2) // every, prepend=0)
    return cells[kept > 0], kept[kept > 0] * every


def packed(sparse: SparseCounts) -> Packed:
    """Merged counts in the narrowest numbers that hold it."""
    cells, counts = sparse
    steps = np.diff(cells, prepend=np.int32(0))
    # A few large numbers would widen all the others, so each is spread over several entries.
    strides = np.maximum(steps - 1, 0) // _BYTE  # empty entries on the way to a cell
    repeats = (counts - 1) // _BYTE  # further entries of the same cell
    if strides.sum() + repeats.sum() < len(cells) / 2:
        sizes = strides + 1 + repeats
        place = np.arange(sizes.sum(), dtype=np.int32)
        place -= np.repeat(np.cumsum(sizes, dtype=np.int32) - sizes, sizes)
        steps = (np.repeat(steps, sizes) - _BYTE * place).clip(0, _BYTE)
        place -= np.repeat(strides, sizes)
        counts = (np.repeat(counts, sizes) - _BYTE * place).clip(0, _BYTE) * (place >= 0)
    return {"steps": _narrow(steps), "counts": _narrow(counts)}


def _packed_array(counts: Ints) -> Packed:
    cells = np.flatnonzero(counts != 0)
    return packed((cells, counts[cells]))


def _add_to(total: Ints, cells: Ints, counts: Ints) -> None:
    np.add.at(total, cells, counts.astype(total.dtype))  # slow unless the types agree


def unpacked(kept: Packed) -> SparseCounts:
    return np.cumsum(kept["steps"], dtype=np.intp), kept["counts"]


def cut(kept: Packed, edges: Sequence[int]) -> Iterator[SparseCounts]:
    """The counts between each two edges. Unpacked whole, a window's would take megabytes."""
    last = 0
    for start, stop in pairwise(unpacked(kept)[0].searchsorted(edges)):
        steps = kept["steps"][start:stop]
        yield last + np.cumsum(steps, dtype=np.intp), kept["counts"][start:stop]
        last += int(steps.sum())


def _narrow(numbers: Ints) -> Ints:
    return numbers.astype(np.min_scalar_type(int(numbers.max(initial=0))))
