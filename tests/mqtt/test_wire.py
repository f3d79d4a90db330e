import json
import zlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packwatch.messages import wire
from packwatch.store import Store
from tests.support.configs import TWO_CELLS
from tests.support.outbox import event, result, waiting


def test_plain_names_stand_in_the_topic_as_they_are():
    assert wire.topic_of(result(1, "bus-17")) == "packwatch/bus-17/ranking"
    assert wire.topic_of(event(1, "bus-17", "P_1")) == "packwatch/bus-17/event/P_1"


@given(st.text(min_size=1) | st.sampled_from(["a/b", "+", "#", "$SYS", "%2F"]), st.text(min_size=1))
def test_any_name_stays_one_level_without_wildcards_and_comes_back(vehicle, pack):
    topic = wire.topic_of(event(1, vehicle, pack))
    assert topic.count("/") == 3
    assert not set(topic) & set("+#$\0 ")
    assert wire.address_of(topic) == (vehicle, "event", pack)


@pytest.mark.parametrize("topic", ["other/bus/ranking", "packwatch/bus", "packwatch/a/b/c/d"])
def test_a_foreign_topic_is_refused(topic):
    with pytest.raises(ValueError, match="topic"):
        wire.address_of(topic)


def test_both_payload_formats_hold_the_same_fields():
    message = event(7, pack="Süd")
    fields = msgpack.unpackb(wire.encode(message))
    assert fields == json.loads(wire.encode(message, "json"))
    assert (fields["schema"], fields["seq"], fields["pack"]) == (1, 7, "Süd")
    assert wire.decode(wire.encode(message)) == wire.decode(wire.encode(message, "json")) == fields


@pytest.mark.parametrize("payload", [b"", b"\xc1", b"{broken", b"\x93\1\2\3", b"\x91" * 5000])
def test_a_payload_that_is_no_map_is_refused(payload):
    with pytest.raises(ValueError, match="payload"):
        wire.decode(payload)


@pytest.mark.parametrize("payload_format", ["msgpack", "json"])
def test_a_compressed_result_is_zlibs_stream_of_the_usual_payload(tmp_path, payload_format):
    mqtt = {"url": "mqtt://127.0.0.1:1", "payload": payload_format, "compress": True}
    messages = [result(1, reason="long " * 99), event(2)]
    with Store(tmp_path, TWO_CELLS.config(mqtt=mqtt)) as store:
        store.load()
        store.commit({}, messages)
        payloads = [one.payload for one in waiting(store)]
    usual = [wire.encode(one, payload_format) for one in messages]
    assert [zlib.decompress(payloads[0]), payloads[1]] == usual
    assert list(map(wire.decode, payloads)) == list(map(wire.decode, usual))


def test_a_compressed_payload_that_is_cut_short_or_too_large_is_refused():
    with pytest.raises(ValueError, match="neither"):
        wire.decode(wire.encode(result(1), compress=True)[:-1])
    with pytest.raises(ValueError, match="inflates to"):
        wire.decode(wire.encode(result(1, reason=" " * 300_000), compress=True))
