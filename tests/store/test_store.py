import sqlite3
from contextlib import closing
from pathlib import Path

import msgpack
import numpy as np
import pytest

from packwatch.errors import PackwatchError
from packwatch.store import DiskError, read_snapshot, state_directory
from tests.support.configs import TWO_CELLS
from tests.support.outbox import event, open_store, result, waiting

NOISE = np.random.default_rng(0).random(20_000)  # 160 kB that do not compress


def seqs(store):
    return [msgpack.unpackb(queued.payload)["seq"] for queued in waiting(store)]


def test_state_and_queued_messages_outlive_the_process(tmp_path):
    with open_store(tmp_path) as (store, state):
        assert state is None
        store.commit({"a": 1, "gone": 2}, [result(1), event(2)])
        store.commit({"a": 3}, [result(3)])
    with open_store(tmp_path) as (store, state):
        store.commit(None, [result(4)])
        assert state == {"a": 3}
        assert seqs(store) == [1, 2, 3, 4]
    assert [path.name for path in tmp_path.iterdir()] == ["state.sqlite"]


def test_a_commit_that_fails_midway_writes_nothing(tmp_path):
    with open_store(tmp_path) as (store, _):
        store.commit({"a": 1}, [result(1)])
        with pytest.raises(TypeError):
            store.commit({"a": 2, "b": object()}, [result(2)])
        assert seqs(store) == [1]
    assert read_snapshot(tmp_path).state == {"a": 1}


def test_only_an_acknowledged_message_leaves_the_outbox(tmp_path):
    with open_store(tmp_path) as (store, _):
        store.commit({}, [result(1), result(2), result(3)])
        store.mark_delivered(waiting(store)[1])
        assert seqs(store) == [1, 3]
        store.commit(None, [])
    assert read_snapshot(tmp_path).queued_messages == 2


def test_parts_that_did_not_change_are_not_written_again(tmp_path):
    log = tmp_path / "state.journal"
    with open_store(tmp_path) as (store, _):
        store.commit({"settled": NOISE, "open": 0}, [])
    with open_store(tmp_path) as (store, state):
        for count in range(3):
            store.commit({"settled": state["settled"].copy(), "open": count}, [])
        assert 0 < log.stat().st_size < 20_000


def test_an_array_that_changed_in_place_is_written_again(tmp_path):
    counts = np.zeros(3)
    with open_store(tmp_path) as (store, _):
        store.commit({"counts": counts}, [])
        counts += 1
        store.commit({"counts": counts}, [])
    assert read_snapshot(tmp_path).state["counts"].tolist() == [1, 1, 1]


def test_without_a_broker_nothing_is_queued_but_results_are_kept(tmp_path):
    with open_store(tmp_path, url=None) as (store, _):
        store.commit({}, [result(1), event(2)])
    snapshot = read_snapshot(tmp_path)
    assert snapshot.queued_messages == 0
    assert (snapshot.results, snapshot.events) == ([result(1)], [event(2)])


def test_a_full_outbox_drops_superseded_results_first_and_events_last(tmp_path):
    bulk = "x" * 1000  # four such messages fit
    with open_store(tmp_path, state={"outbox_mb": 0.0052}) as (store, _):
        first = [event(1, detail=bulk), result(2, "other", bulk)]
        store.commit({}, [*first, *(result(seq, reason=bulk) for seq in (3, 4, 5))])
        assert seqs(store) == [1, 2, 4, 5]
        for seq, left in [(6, [1, 2, 5, 6]), (7, [1, 5, 6, 7]), (8, [1, 6, 7, 8])]:
            store.commit({}, [event(seq, detail=bulk)])
            assert seqs(store) == left
        store.commit({}, [event(9, detail=bulk)])
        assert seqs(store) == [6, 7, 8, 9]
    assert read_snapshot(tmp_path).dropped_messages == 5


def test_the_history_keeps_a_week_of_hourly_rankings(tmp_path):
    with open_store(tmp_path, url=None) as (store, _):
        store.commit({}, [event(0), *map(result, range(1, 301))])
    assert [one.seq for one in read_snapshot(tmp_path).history] == [0, *range(301 - 168, 301)]


def test_held_messages_are_sent_from_memory_and_saved_by_the_next_commit(tmp_path):
    with open_store(tmp_path) as (store, _):
        store.commit({}, [result(1)])
        store.hold([result(2), event(3)])
        assert seqs(store) == [1, 2, 3]
        store.mark_delivered(waiting(store)[1])
        store.commit({}, [result(4)])
    with open_store(tmp_path) as (store, _):
        assert seqs(store) == [1, 3, 4]
    assert [one.seq for one in read_snapshot(tmp_path).history] == [1, 2, 3, 4]


def test_a_second_agent_on_the_directory_is_refused_until_the_first_ends(tmp_path):
    with open_store(tmp_path) as (store, _):
        store.commit({"a": 1}, [])
        assert read_snapshot(tmp_path).running
        with pytest.raises(PackwatchError, match="another packwatch"), open_store(tmp_path):
            pass
    assert not read_snapshot(tmp_path).running


def flip_a_bit_in_the_array(data):
    middle = len(data) // 2 | 100  # well inside a page
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"no database" * 100,
        lambda data: data[: len(data) // 2],
        lambda data: data[:3072] + bytes(4096) + data[3072 + 4096 :],
        lambda data: data[:68] + b"Else" + data[72:],  # the application's ID
        flip_a_bit_in_the_array,
    ],
)
def test_a_damaged_file_is_set_aside_whole_and_reported(tmp_path, damage):
    path = tmp_path / "state.sqlite"
    for number in (1, 2):
        with open_store(tmp_path) as (store, _):
            store.commit({"a": NOISE}, [])
        path.write_bytes(damaged := damage(path.read_bytes()))
        with open_store(tmp_path) as (store, state):
            assert state is None
            (report,) = store.take_damage_reports()
        assert f"state.sqlite.damaged-{number}" in report
        assert (tmp_path / f"state.sqlite.damaged-{number}").read_bytes() == damaged


def test_damage_under_a_running_agent_costs_no_state(tmp_path):
    with open_store(tmp_path) as (store, _):
        store.commit({"a": NOISE}, [])
    with open_store(tmp_path) as (store, state):
        (tmp_path / "state.sqlite").write_bytes(b"no database" * 100)
        with pytest.raises(DiskError):
            store.commit(state, [])
        store.commit(state, [])
        assert len(store.take_damage_reports()) == 1
    assert np.array_equal(read_snapshot(tmp_path).state["a"], NOISE)


def test_a_file_from_a_newer_release_is_refused_untouched(tmp_path):
    path = tmp_path / "state.sqlite"
    with open_store(tmp_path) as (store, _):
        store.commit({"a": 1}, [])
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(PackwatchError, match="a newer packwatch"), open_store(tmp_path):
        pass
    assert path.read_bytes() == before
    assert not list(tmp_path.glob("*damaged*"))


def test_the_directory_is_configured_or_from_systemd_or_beside_the_configuration(monkeypatch):
    plain, configured = TWO_CELLS.config(), TWO_CELLS.config(state={"directory": "/data"})
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert state_directory(plain, Path("here/bus.toml")) == Path("here/bus.state")
    assert state_directory(plain, Path("/etc/packwatch/bus.toml")) == Path("/var/lib/packwatch")
    monkeypatch.setenv("STATE_DIRECTORY", "/first:/second")
    assert state_directory(plain, Path("bus.toml")) == Path("/first")
    assert state_directory(configured, Path("bus.toml")) == Path("/data")
