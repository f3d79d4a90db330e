"""Raw CAN frames in ASAM MDF 4 files, through the optional asammdf."""

import sys
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from packwatch.batches import EXTENDED, Frames
from packwatch.can.frames import FD_BYTES, FD_LENGTHS, LARGEST_ID, width_for, zero_past
from packwatch.errors import PackwatchError
from packwatch.files.merge import merged, peeked
from packwatch.files.sources import CHUNK_BYTES, InputFile
from packwatch.logs.overlap import SAME_TIME_S, without_repeats
from packwatch.logs.selector import FrameSelector

SIGNATURES = b"MDF     ", b"UnFinMF "  # a logger that loses power leaves its file unfinished
_FRAME = "CAN_DataFrame"


def read_mf4(source: InputFile, selector: FrameSelector) -> Iterator[Frames]:
    # The command line hides asammdf from python-can, which would import it for every command.
    if sys.modules.get("asammdf", sys) is None:
        del sys.modules["asammdf"]
    try:
        from asammdf import MDF
    except ImportError as error:
        raise PackwatchError(
            f"{source.name} is an MF4 log, which needs an extra; run `pip install "
            "'.[mdf]'` in packwatch's checkout."
        ) from error
    try:
        with closing(MDF(source.plain_path(), process_bus_logging=False)) as mdf:
            yield from _all_groups(mdf, source, selector)
    except PackwatchError:
        raise
    except Exception as error:  # asammdf fails in many ways on a damaged file
        raise PackwatchError(
            f"{source.name} cannot be read as MF4 ({str(error)[:80]!r}); copy it from the "
            "logger again."
        ) from error
    finally:
        source.release()


def _all_groups(mdf: Any, source: InputFile, selector: FrameSelector) -> Iterator[Frames]:
    groups = [group for group, _ in mdf.channels_db.get(_FRAME, ())]
    if not groups:
        raise PackwatchError(
            f"{source.name} holds no raw CAN frames; export its signals as a CSV table."
        )
    counts = {group: mdf.groups[group].channel_group.cycles_nr for group in groups}
    mdf.configure(read_fragment_size=CHUNK_BYTES)  # its default is 256 MB
    start_s = mdf.header.start_time.timestamp()

    def batches(group: int) -> Iterator[Frames]:
        for records in filter(len, mdf.iter_get(_FRAME, group)) if counts[group] else ():
            source.position += (source.size or 0) * len(records) // sum(counts.values())
            yield _frames(records.samples, start_s + records.timestamps, source.name, selector)

    streams = (peeked(filter(None, batches(group))) for group in groups)
    return merged(streams, selector.tally, without_repeats, same_time_s=SAME_TIME_S)


def _frames(records: Any, time_s: Any, name: str, selector: FrameSelector) -> Frames:
    fields = {field.rpartition(".")[2]: records[field] for field in records.dtype.names}
    raw_id = fields["ID"].astype(np.uint32)
    extended = fields["IDE"] != 0 if "IDE" in fields else raw_id >= EXTENDED
    can_id = raw_id & np.uint32(LARGEST_ID) | extended * np.uint32(EXTENDED)
    stored = fields["DataBytes"].reshape(len(records), -1)
    if stored.dtype != np.uint8:  # a fixed payload of up to 8 bytes may come as one number
        stored = np.ascontiguousarray(stored).view(np.uint8)
    lengths = fields["DataLength"] if "DataLength" in fields else np.take(FD_LENGTHS, fields["DLC"])
    sound = np.flatnonzero((lengths <= min(stored.shape[1], FD_BYTES)) & np.isfinite(time_s))
    selector.tally.damage(f"in {name}", len(records) - len(sound))
    rows = sound[selector.select(can_id[sound])]
    length = lengths[rows].astype(np.uint8)
    data = np.zeros((len(rows), width_for(length)), np.uint8)
    width = min(stored.shape[1], data.shape[1])
    data[:, :width] = stored[rows, :width]
    numbers = fields.get("BusChannel", np.ones(len(records)))[rows].astype(np.uint8)
    bus = selector.numbered_buses(numbers)
    return Frames(
        time_s[rows], can_id[rows], length, zero_past(length, data), bus, selector.bus_names
    )
