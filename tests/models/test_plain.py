"""The live agent's plain models against pydantic: each test runs one function under both."""

import lzma
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from packwatch import models

ROOT = Path(__file__).parents[2]
RELEASE = ROOT / "tests/released/0.2.0"


def under_plain(function, *args):
    """Its result in a process like the agent's."""
    job = pickle.dumps((function.__name__, args))
    env = os.environ | {"PYTHONWARNINGS": "error"}
    output = subprocess.check_output([sys.executable, __file__], input=job, env=env, timeout=300)
    return pickle.loads(output)


def made(cases):
    """Each message's payloads, or None where it is refused."""
    from packwatch.messages import KINDS, wire

    def payloads(kind, fields):
        try:
            message = KINDS[kind](**fields)
        except models.ValidationError:
            return None
        assert message == KINDS[kind].model_validate(message.model_dump())
        assert message != message.model_copy(update={"seq": 9})
        return wire.encode(message), wire.decode(wire.encode(message, "json")), message.model_dump()

    return [payloads(*case) for case in cases]


def test_messages_are_converted_and_refused_as_by_pydantic():
    ranking = {"time": 1, "status": "ok"}
    pack = ranking | {"pack": "Ä/1"}
    pair = {"a": "A", "b": "B", "fuzzy": np.float32(0.1), "p": np.ones(3), "order": np.int64(1)}
    sound = [
        ("ranking", ranking | {"pairs": [pair], "ranks": {"A": [1, 2.0]}, "schema": 2, "new": 0}),
        ("ranking", ranking | {"disagreements": [["A", "B"]], "soh_check": None}),
        ("capacity", pack | {"soh_pct": {"value": 1e-5, "low": 0, "high": 1e22}}),
        ("cells", pack | {"offset_mv": [1, None], "weak_cell": np.True_, "bleed_ah": (0, 0.5)}),
        ("ocv", pack | {"window": {"low_v": 3, "high_v": 4, "charge_ah": 1}}),
        ("health", {"time": 1, "online": True, "version": "1", "faults": {"a": '"\n'}}),
    ]
    wrong = [{"time": np.nan}, {"time": None}, {"seq": 1.5}, {"status": "fine"}, {"vehicle": 1}]
    wrong += [{"ranks": {"A": [1]}}, {"ranks": []}, {"pairs": [{}]}, {"pairs": [1]}]
    wrong += [{"cycles": ["AB"]}, {"connected_hours": np.inf}]
    cases = [*sound, *(("ranking", ranking | one) for one in wrong), ("event", {"time": 1})]
    expected = made(cases)
    assert [one is not None for one in expected] == [case in sound for case in cases]
    assert under_plain(made, cases) == expected


def continued(pickled_decoder, directory):
    """All that a stored state goes on to publish and to store."""
    from packwatch.logs import read_frames
    from packwatch.messages import wire
    from packwatch.pipeline import Pipeline
    from packwatch.store import Store, codec

    decoder = pickle.loads(pickled_decoder)
    with Store(directory, decoder.config) as store:
        pipeline = Pipeline(decoder.config, store.load())
    messages = [
        one
        for frames in read_frames([directory / "later.log"])
        for one in pipeline.feed(decoder.decode(frames))
    ]
    messages += pipeline.finish()
    assert not pipeline.failures
    payloads = [wire.encode(one.model_copy(update={"stream": ""})) for one in messages]
    return {one.kind for one in messages}, payloads, codec.serialise(pipeline.save())


def test_every_analysis_publishes_and_saves_the_same_bytes(tmp_path):
    from packwatch.can.decode import Decoder
    from packwatch.config import load_config

    shutil.copy(RELEASE / "state.sqlite", tmp_path)
    (tmp_path / "later.log").write_bytes(lzma.decompress((RELEASE / "later.log.xz").read_bytes()))
    pickled = pickle.dumps(Decoder(load_config(RELEASE / "packwatch.toml")))
    kinds, *expected = continued(pickled, tmp_path)
    assert kinds >= {"ranking", "capacity", "cells", "ocv", "balancing"}
    assert list(under_plain(continued, pickled, tmp_path)[1:]) == expected


def described(pickled_config):
    from packwatch.continuity import mapping_record

    config = pickle.loads(pickled_config)
    return config.model_dump(), mapping_record(config)


@pytest.mark.parametrize("path", sorted((ROOT / "dbc").glob("*.toml")), ids=lambda path: path.stem)
def test_a_configuration_arrives_whole_and_keeps_its_evidence(path):
    from packwatch.config import load_config

    pickled = pickle.dumps(load_config(path))
    assert under_plain(described, pickled) == described(pickled)


def unchecked_section():
    from packwatch.config.ranking import Ranking

    with pytest.raises(TypeError, match="it takes pydantic"):
        Ranking(window_days=-1)
    return Ranking().window_days


def test_no_setting_can_be_made_without_its_checks():
    assert under_plain(unchecked_section) == 7


if __name__ == "__main__":
    models.prefer_plain()
    name, arguments = pickle.load(sys.stdin.buffer)
    result = globals()[name](*arguments)
    assert "pydantic" not in sys.modules
    pickle.dump(result, sys.stdout.buffer)
