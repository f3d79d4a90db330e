"""Several logs make one stream."""

import gzip
import random
import resource
from itertools import pairwise

import pytest

from packwatch.errors import ConfigError
from packwatch.logs import read_frames
from tests.support.logs import (
    START_S,
    Frame,
    asc_decimal,
    candump,
    from_start,
    gvret,
    random_frames,
    read,
    trc_1_1,
)


@pytest.mark.parametrize("seed", range(10))
def test_overlapping_parts_in_any_order_give_each_frame_once(seed, saved):
    rng = random.Random(seed)
    written = random_frames(seed, count=600)
    cuts = [0, *sorted(rng.sample(range(1, 600), 4)), 600]
    parts = [written[max(a - rng.randrange(200), 0) : b] for a, b in pairwise(cuts)]
    rng.shuffle(parts)
    frames, tally = read(*(saved(candump(part)) for part in parts))
    assert from_start(frames) == from_start(written)
    assert tally.repeated == sum(map(len, parts)) - 600


def test_one_log_in_two_formats_counts_once(saved):
    written = random_frames(0, count=300)
    frames, _ = read(saved(trc_1_1(written)), saved(gzip.compress(asc_decimal(written))))
    assert from_start(frames) == from_start(written)


def test_logs_of_two_buses_interleave_even_where_their_frames_are_equal(saved):
    written = random_frames(0, count=100)
    batches = list(read_frames([saved(candump(written, bus)) for bus in ("can0", "can1")]))
    buses = [batch.bus_names[bus] for batch in batches for bus in batch.bus]
    assert buses == ["can0", "can1"] * 100


def test_a_frame_that_one_log_holds_twice_stays_twice(saved):
    twice = candump([Frame(START_S, 1, b"\1")] * 2)
    assert len(read(saved(twice), saved(twice))[0]) == 2


def test_undated_logs_of_different_drives_are_not_shuffled_together(saved):
    drives = [
        [Frame(START_S + n / 10, 1, bytes([drive, n])) for n in range(100)] for drive in range(3)
    ]
    frames, tally = read(
        *(saved(gvret(drive), f"drive{9 + n}.csv") for n, drive in enumerate(drives))
    )
    assert [frame.data for frame in frames] == [frame.data for drive in drives for frame in drive]
    assert "one after another" in tally.summary()[-1]


def test_undated_logs_of_one_drive_are_merged(saved):
    written = random_frames(0, count=300)
    frames, _ = read(saved(gvret(written[100:])), saved(gvret(written[:200])))
    assert from_start(frames) == from_start(written)


def test_undated_parts_that_were_split_within_one_tick_stay_in_order(saved):
    written = [Frame(START_S + n // 4 / 10, n % 4, bytes([n])) for n in range(120)]
    parts = [saved(gvret(written[start:stop])) for start, stop in pairwise([0, 42, 82, 120])]
    frames, tally = read(*parts)
    assert from_start(frames) == from_start(written)
    assert not tally.notes


def test_a_folder_gives_its_logs_at_any_depth_with_few_files_open(saved, tmp_path):
    written = random_frames(0, count=300)
    for n in range(150):
        saved(candump(written[2 * n : 2 * n + 2]), f"logs/{n % 7}/{n}")
    saved("Some notes.", "logs/README")
    saved(candump(random_frames(1)), "logs/.trash/old")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (100, limits[1]))
    try:
        frames, tally = read(tmp_path / "logs", tmp_path / "logs/0/0")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert from_start(frames) == from_start(written)
    assert tally.summary() == [
        "Read 300 frames.",
        f"Passed over {tmp_path}/logs/README, which is no CAN log.",
    ]


def test_a_missing_file_is_refused_with_the_nearest_name(saved):
    path = saved("", "monday.log")
    with pytest.raises(
        ConfigError, match=r"mnday.log: there is no such file; did you mean .*monday"
    ):
        read_frames([path.with_name("mnday.log")])


def test_small_files_are_joined_into_one_batch_but_not_across_a_clocks_jump(saved):
    written = random_frames(0, count=300)
    files = [saved(candump(written[at : at + 30])) for at in range(0, 300, 30)]
    years_later = [frame._replace(time_s=frame.time_s + 1e8) for frame in written[:50]]
    batches = read_frames([*files, saved(candump(years_later))])
    assert [len(batch) for batch in batches] == [300, 50]
