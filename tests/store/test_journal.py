"""A checkpoint writes what changed, and what is read back is what was given."""

import errno
import shutil
import sqlite3
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from packwatch.config import load_config
from packwatch.messages import wire
from packwatch.store import DiskError, Store, codec, journal, read_snapshot
from packwatch.store.patches import difference, patched
from tests.released import RELEASES
from tests.support.outbox import event, open_store, result, waiting

NOISE = np.random.default_rng(0).random((20_000, 2))  # 320 kB that do not compress
shapes = array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=3)
leaves = st.sampled_from([None, True, 1, 1.0, -0.0, 0.0, float("nan"), "a", b"a", b"ab"])
leaves |= arrays(st.sampled_from(["<f4", ">f8", "?", "<i2"]), shapes)
plain = st.recursive(
    leaves,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("abc"), inner),
    max_leaves=4,
)


@settings(max_examples=100)
@given(plain, plain)
def test_a_stored_patch_turns_any_data_into_any_other_bit_for_bit(old, new):
    change = difference(old, new)
    result = old if change is None else patched(old, codec.unpack(codec.pack(change)))
    assert codec.serialise(result) == codec.serialise(new)


@pytest.mark.parametrize(
    "version",
    [
        lambda n: NOISE[: 19_000 + 10 * n],
        lambda n: NOISE[: 19_000 + 10 * n].T,
        lambda n: NOISE[10 * n : 19_000 + 10 * n],
        lambda n: np.where(np.arange(20_000)[:, None] == n, 0, NOISE),
        lambda n: [NOISE, *range(n)],
        lambda n: NOISE[: 19_000 + 10 * n].tobytes(),
    ],
    ids=["rows added", "columns added", "rows rolled", "a row changed", "a list grown", "bytes"],
)
def test_a_small_change_in_a_large_part_is_a_small_write(tmp_path, version):
    with open_store(tmp_path) as (store, _):
        store.commit({"part": {"data": version(0)}}, [])
        for n in range(1, 6):
            store.commit({"part": {"data": version(n)}}, [])
        assert (tmp_path / "state.journal").stat().st_size == 5 * 4096
        stored = read_snapshot(tmp_path).state["part"]["data"]
    assert codec.serialise(stored) == codec.serialise(version(5))


def test_parts_come_change_and_go_across_restarts_and_folds(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_FULL_BYTES", 30_000)
    random, state = np.random.default_rng(1), {"kept": 0}
    for _ in range(8):
        with open_store(tmp_path) as (store, loaded):
            assert loaded in (None, state)
            for _ in range(12):
                names = random.choice(list("abcde"), 3)
                state = {"kept": 0} | {str(n): random.bytes(random.integers(900)) for n in names}
                store.commit(state, [])
                assert read_snapshot(tmp_path).state == state
    assert (tmp_path / "state.sqlite").stat().st_size < 40_000


def test_the_commit_after_a_failed_one_stores_the_whole_change(tmp_path):
    with open_store(tmp_path) as (store, _):
        for count in (1, 2):
            store.commit({"a": [count], "b": count}, [result(count)])
        failing = patch("os.fdatasync", side_effect=OSError(errno.EIO, "Input/output error"))
        with failing, pytest.raises(DiskError, match="Input/output error"):
            store.commit({"a": [2, 3], "c": 3}, [result(3)])
        store.commit({"a": [2, 3, 4], "c": 3}, [result(4)])
        snapshot = read_snapshot(tmp_path)
    assert snapshot.state == {"a": [2, 3, 4], "c": 3}
    assert [one.seq for one in snapshot.history] == [1, 2, 4]


def cut_off(tmp_path, commits):
    """The directory as a power cut leaves it. The first commit is in the database."""
    with open_store(tmp_path / "running") as (store, _):
        for count in range(1, commits + 1):
            store.commit({"a": count}, [result(count)])
        return shutil.copytree(tmp_path / "running", tmp_path / "cut")


def test_messages_and_acknowledgements_in_the_journal_outlast_power_cuts(tmp_path):
    with open_store(cut_off(tmp_path, 4)) as (store, _):
        for delivered in waiting(store)[::3]:  # one of the database's, and one of the journal's
            store.mark_delivered(delivered)
        store.commit(None, [])
        again = shutil.copytree(store.directory, tmp_path / "again")
    with open_store(again) as (store, state):
        store.commit(None, [result(5)])
        assert state == {"a": 4}
        assert [wire.decode(one.payload)["seq"] for one in waiting(store)] == [2, 3, 5]
    snapshot = read_snapshot(again)
    assert (snapshot.queued_messages, len(snapshot.history)) == (3, 5)


@pytest.mark.parametrize(("page", "kept", "reports"), [(2, 3, 0), (1, 2, 1), (0, 1, 1)])
@pytest.mark.parametrize("byte", [0, 5, 9, 30])
def test_a_torn_last_record_does_not_count_and_an_earlier_one_is_reported(
    tmp_path, page, byte, kept, reports
):
    path = cut_off(tmp_path, 4) / "state.journal"
    data = bytearray(path.read_bytes())
    data[4096 * page + byte] ^= 1
    path.write_bytes(data)
    with open_store(path.parent) as (store, state):
        assert (state, store.queued_count()) == ({"a": kept}, kept)
        assert len(store.take_damage_reports()) == reports
        store.commit({"a": 9}, [])
        assert read_snapshot(path.parent).state == {"a": 9}


def test_a_database_without_its_journal_or_with_another_is_an_earlier_whole_state(tmp_path):
    folder, other = cut_off(tmp_path / "one", 3), cut_off(tmp_path / "other", 3)
    (folder / "state.journal").replace(other / "state.journal")
    for one in (folder, other):
        with open_store(one) as (store, state):
            assert (state, store.queued_count(), store.take_damage_reports()) == ({"a": 1}, 1, [])


def test_a_journal_that_is_removed_under_a_running_agent_costs_nothing(tmp_path):
    with open_store(tmp_path) as (store, _):
        for count in (1, 2, 3):
            (tmp_path / "state.journal").unlink(missing_ok=True)
            store.commit({"a": count}, [result(count)])
        snapshot = read_snapshot(tmp_path)
    assert (snapshot.state, snapshot.queued_messages) == ({"a": 3}, 3)


def test_a_file_of_format_1_is_upgraded_by_its_first_commit_and_loses_nothing(tmp_path):
    def format_and_contents():
        with closing(sqlite3.connect(tmp_path / "state.sqlite")) as file:
            (version,) = file.execute("PRAGMA user_version").fetchone()
        snapshot = read_snapshot(tmp_path)
        return version, codec.serialise(snapshot.state), snapshot.history, snapshot.queued_messages

    shutil.copy(RELEASES[0] / "state.sqlite", tmp_path)
    version, *contents = format_and_contents()
    with Store(tmp_path, load_config(RELEASES[0] / "packwatch.toml")) as store:
        state = store.load()
        store.commit(state | {"engine/progress": {}}, [])
        store.commit(state, [])
    assert (version, format_and_contents()) == (1, (2, *contents))


def test_a_full_outbox_keeps_an_urgent_event_longest(tmp_path):
    bulk = "x" * 1000  # two such messages fit
    urgent = event(1, detail=bulk).model_copy(update={"event": "overtemperature"})
    with open_store(tmp_path, state={"outbox_mb": 0.0025}) as (store, _):
        store.commit({}, [urgent, event(2, detail=bulk), event(3, detail=bulk), result(4)])
        assert [one.id for one in waiting(store)] == [1, 3]
