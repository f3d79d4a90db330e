"""Damaged and cut logs: no crash, no hang, no frame that was never sent."""

import gzip
import random
import struct

import pytest

from packwatch.errors import PackwatchError
from packwatch.logs.blf import LARGEST_CONTAINER
from packwatch.logs.text.reader import LONGEST_LINE
from tests.support.big_logs import blf_container
from tests.support.logs import (
    FORMATS,
    START_S,
    TEXT_FORMATS,
    Frame,
    asc_decimal,
    by_python_can,
    candump,
    from_start,
    random_frames,
    read,
    sample_log,
)


def read_or_refuse(path):
    try:
        return read(path)[0]
    except PackwatchError as error:
        assert str(path) in str(error)  # noqa: PT017
        return []


def rounds(name, count):
    return range(count // 8 if name == "mf4" else count)


@pytest.mark.parametrize("name", FORMATS)
def test_a_cut_anywhere_gives_the_first_frames_and_no_other(name, saved):
    rng = random.Random(name)
    written, content = sample_log(name, count=8)
    for _ in rounds(name, 32):
        frames = read_or_refuse(saved(content[: rng.randrange(len(content))], "cut"))
        assert from_start(frames) == from_start(written)[: len(frames)]


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_a_cut_at_every_place_in_a_line_loses_that_line_at_most(name, saved):
    written = [Frame(START_S + n, 0x7A0 + n, bytes(range(0xA1, 0xA9))) for n in range(3)]
    content = FORMATS[name].write(written).removesuffix(b"End TriggerBlock\n").rstrip(b"\r\n")
    start = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
    for cut in range(start, len(content) + 1):
        frames, tally = read(saved(content[:cut], "cut"))
        assert from_start(frames) in (from_start(written), from_start(written[:2]))
        assert len(frames) == 3 or tally.notes or not content[start:cut].strip()


@pytest.mark.parametrize("name", sorted(set(TEXT_FORMATS) - {"crtd"}))
def test_a_last_line_that_is_plainly_whole_needs_no_line_feed(name, saved):
    written = [Frame(START_S + n, 0x123, bytes(range(0xA1, 0xA9))) for n in range(3)]
    frames, tally = read(saved(FORMATS[name].write(written).rstrip(b"\r\n")))
    assert from_start(frames) == from_start(written)
    assert tally.summary() == ["Read 3 frames."]


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_a_line_cut_by_a_power_failure_in_mid_file_invents_nothing(name, saved):
    rng = random.Random(name)
    written, content = sample_log(name, count=12)
    lines = content.splitlines(keepends=True)
    for _ in range(15):
        at = rng.randrange(len(lines) - 8, len(lines) - 2)
        stump = lines[at][: rng.randrange(len(lines[at].rstrip()))] + bytes(rng.choice([1, 700]))
        frames, _ = read(saved(b"".join([*lines[:at], stump, *lines[at + 1 :]]), "cut"))
        assert set(from_start(frames)) <= set(from_start(written))
        assert len(frames) >= len(written) - 2


@pytest.mark.parametrize("name", FORMATS)
def test_random_damage_never_crashes_and_spares_the_other_lines(name, saved):
    rng = random.Random(name)
    written, content = sample_log(name, count=20)
    for _ in rounds(name, 32):
        damaged = bytearray(content)
        at = rng.randrange(len(content))
        noise = rng.choice([rng.randbytes, bytes, b"\xff".__mul__, b"9".__mul__])(rng.randrange(9))
        damaged[at : at + rng.randrange(9)] = noise
        frames = read_or_refuse(saved(damaged, "damaged"))
        if FORMATS[name].text and at > len(content) // 2:
            assert len({f[1:] for f in written} - {f[1:] for f in frames}) <= 2


@pytest.mark.parametrize(
    "line",
    [
        b"(1700000001.000000) can0 123#11223",
        b"(1700000001.000000) can0 123#1G",
        b"(1700000001.000000) can0 123#1\xff",
        b"(1700000001.000000) can0 123#11\0\0",
        b"(17000000A1.000000) can0 123#11",
        b"(1700000001.000000) can0 123#112233445566778899",
        b"(1700000001.000000) can0 4FFFFFFF#11",
        b"(1700000001.000000) can0 123#11(1700000001.100000) can0 123#11",
    ],
)
def test_a_damaged_line_is_counted_and_shown_with_its_number(line, saved):
    good = candump([Frame(START_S, 0x123, b"\x11")] * 3000)  # more than one block
    path = saved(good + line + b"\n" + good + line + b"\n")
    frames, tally = read(path)
    assert len(frames) == 6000
    assert tally.summary()[1].startswith(
        f"Skipped 2 damaged lines; the first is line 3001 of {path}: '(1700"
    )


def test_a_decimal_byte_above_255_is_damage(saved):
    content = asc_decimal([Frame(START_S, 1, b"\x80"), Frame(START_S, 2, b"\xff")])
    frames, tally = read(saved(content.replace(b"255", b"256")))
    assert [frame.can_id for frame in frames] == [1]
    assert (tally.read, tally.damaged) == (1, 1)


def test_a_line_past_the_limit_is_refused_but_a_run_of_zeros_is_not(saved):
    good = candump(random_frames(0))
    with pytest.raises(PackwatchError, match="line 41 is longer than the limit of 1 MiB"):
        read(saved(good + b"1" * 2 * LONGEST_LINE))
    frames, tally = read(
        saved(good + bytes(2 * LONGEST_LINE) + b"\n" + good[-good[::-1].index(b"(") - 1 :])
    )
    assert (len(frames), tally.damaged) == (41, 1)


def test_a_cut_gzip_is_read_as_far_as_it_goes(saved):
    written, content = sample_log("candump", count=2000)
    packed = gzip.compress(content)
    frames, tally = read(saved(packed[: len(packed) // 2]))
    assert 800 < len(frames) < 1200
    assert from_start(frames) == from_start(written)[: len(frames)]
    assert any("compressed data" in note for note in tally.notes)


def test_a_damaged_blf_container_loses_only_its_own_frames(saved):
    written, content = sample_log("blf", count=60)
    rng = random.Random(0)
    for _ in range(40):
        damaged = bytearray(content)
        damaged[rng.randrange(200, len(content))] ^= 1 << rng.randrange(8)
        frames, tally = read(saved(damaged, "damaged"))
        assert set(from_start(frames, START_S)) <= set(from_start(written))
        assert len(frames) >= len(written) - 8
        assert len(frames) == len(written) or len(tally.summary()) > 1


def test_a_blf_payload_that_spells_an_objects_mark_is_only_a_payload(saved):
    fake = struct.pack("<4sHHLL", b"LOBJ", 32, 1, 48, 1).ljust(64, b"\1")
    written = [Frame(START_S + n, n, data) for n, data in enumerate([b"LOBJLOBJ", fake] * 9)]
    frames, tally = read(saved(by_python_can(".blf")(written)))
    assert from_start(frames) == from_start(written)
    assert not tally.damaged


def test_a_blf_container_past_the_limit_is_refused(saved):
    header = sample_log("blf")[1][:144]
    with pytest.raises(PackwatchError, match="limit of 32 MiB"):
        read(saved(header + blf_container(bytes(LARGEST_CONTAINER + 1))))
