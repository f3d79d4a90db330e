"""What a release stored opens whole, and continues to the results that the release gave."""

import json
import shutil

import numpy as np
import pytest

from packwatch.can.decode import Decoder
from packwatch.config import load_config
from packwatch.fleet.arrivals import admit
from packwatch.fleet.database import open_database
from packwatch.fleet.summary import messages_of
from packwatch.messages import wire
from packwatch.pipeline import Pipeline
from packwatch.store import Store, read_snapshot
from tests.released import RELEASES, read_messages
from tests.released.record import continued, copy_state
from tests.support.outbox import waiting

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def differences(then, now, path=""):
    """Where `now` lacks or alters something of `then`. It may add keys, and round otherwise."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            if key in now:
                yield from differences(value, now[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(then, list) and isinstance(now, list | tuple) and len(then) == len(now):
        for place, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{path}[{place}]")
    elif not _same(then, now):
        yield f"{path} was {then!r:.80} and is {now!r:.80}"


def _same(then, now):
    if isinstance(then, np.ndarray):
        return np.array_equal(then, now, equal_nan=True)
    if isinstance(then, float):  # another processor may round the last digit the other way
        last_digit = 10.0 ** -len(repr(then).partition(".")[2])
        return now == pytest.approx(then, abs=1.01 * last_digit, rel=1e-4, nan_ok=True)
    return then == now


def as_corrected(message):
    """A released message, less what has since been corrected on purpose."""
    if message["kind"] == "ranking" and "charge_share" not in message:
        # 0.1.0 called charge share `capacity`, and ordered by it. Lost lithium makes that wrong.
        message["charge_share"] = message.pop("capacity")
        for entry in (message, *message["pairs"]):
            for key in ("order", "ranks", "soh_check", "disagreements"):
                entry.pop(key, None)
    if message["kind"] == "cells" and "links" not in message and message["status"] == "ok":
        # 0.1.0 leant on an assumed healthy spread; it is now learnt more from the pack.
        message["detection_limit_pct"] = pytest.approx(message["detection_limit_pct"], rel=0.05)
        for suspect in message["suspects"]:
            suspect["score"] = pytest.approx(suspect["score"], rel=0.05)
    return message


def by_subject(messages):
    """Each kind's and pack's messages in order.

    Their identity is left out: by continuing its stream, a restored state repeated identities.
    """
    grouped = {}
    for message in messages:
        subject = f"{message['kind']} {message.get('pack')}"
        content = {key: value for key, value in message.items() if key not in ("stream", "seq")}
        grouped.setdefault(subject, []).append(content)
    return grouped


@pytest.fixture
def opened(release, tmp_path):
    copy_state(release, tmp_path)
    config = Decoder(load_config(release / "packwatch.toml")).config
    with Store(tmp_path, config) as store:
        yield store, config


def test_a_state_continues_to_the_results_that_its_release_gave(release, tmp_path):
    then, now = read_messages(release / "continued.jsonl.xz"), continued(release, tmp_path)
    assert {one["kind"] for one in then if one.get("status") == "ok"} >= {"ranking", "cells", "ocv"}
    assert list(differences(by_subject(map(as_corrected, then)), by_subject(now))) == []


def test_a_restored_state_still_holds_every_stored_value(opened):
    store, config = opened
    pipeline = Pipeline(config, store.load())
    assert (pipeline.failures, pipeline.engine.remapped) == ({}, set())
    stored = read_snapshot(store.directory).state
    stored["engine/progress"].pop("seq", None)  # each start counts from 1, in a stream of its own
    assert list(differences(stored, pipeline.save())) == []


def test_the_outbox_and_history_of_a_state_open_whole_and_in_order(release, opened):
    store, _ = opened
    store.load()
    queued = [wire.decode(one.payload) for one in waiting(store)]
    history = [one.model_dump(mode="json") for one in read_snapshot(store.directory).history]
    assert queued == read_messages(release / "sent.jsonl.xz")
    assert {one["kind"] for one in history} == {one["kind"] for one in queued}
    assert list(differences([queued[one["seq"] - 1] for one in history], history)) == []
    assert store.take_damage_reports() == []


def test_a_fleet_database_keeps_every_message_and_takes_the_next_ones(release, tmp_path):
    path = str(shutil.copy(release / "fleet.sqlite", tmp_path))
    sent, later = (read_messages(release / f"{name}.jsonl.xz") for name in ("sent", "continued"))
    arrivals = [
        admit(
            f"packwatch/{one['vehicle']}/{one['kind']}", json.dumps(one).encode(), one["time"] + 1
        )
        for one in sent + later
    ]
    with open_database(path, write=True) as database:
        assert len(database.store(arrivals)) == len(later)  # it knows the others
        latest = [json.loads(row.body) for row in database.latest()]
    stored = [one.model_dump(mode="json") for one in messages_of(path, sent[0]["vehicle"])]
    assert list(differences(sent + later, stored)) == []
    last = {(one["kind"], one.get("pack")): one["seq"] for one in sent + later}
    assert {(one["kind"], one.get("pack")): one["seq"] for one in latest} == last
