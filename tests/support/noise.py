"""Seeded random messages, topics and MQTT 5 properties, mixed with sound messages."""

import json
import math
import random
import socket
import time

import msgpack
import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support import fleet
from tests.support.backend import packet

# Text that MQTT allows in a topic or a property.
TEXTS = ["\ufeff", "a\ufeffb", "ü電池🔋", "%00", "%ff", "'; --", "%s ?", "x" * 900, "\u2028", "P1"]
VALUES = [
    *[None, True, 0, -1, 1, 2, 1 << 62, (1 << 64) - 1, 1e308, -1e308, 5e-324, 1.5, 1e11],
    *[math.nan, math.inf, "", "\0", "a\0b", "\\u0000", "\x1b[2J", "\n", "ok", "=1+1", "y" * 5000],
    *[[], {}, [[]], [None], [{}], {"": {}}, {"\0": 1}, {"pct": 1}, {"value": -5, "high": -9}],
    *["pack_replaced", "pack_renamed", "pack_removed", "ranking", "health/last_will", *TEXTS],
]
ONLY_IN_JSON = ["\ud800", 10**400]
ONLY_IN_MSGPACK = [b"\xff\0", msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), {b"k": 1}, {1: 2}]
TEMPLATES = [
    fleet.changed(fleet.ranking(1, (80, 120), resistance_pct={"P1": 150}), serials={"P1": 1}),
    fleet.changed(fleet.capacity(1, soh_pct=70), serial=1),
    fleet.changed(fleet.cells(1, aged=[1], self_discharging=[fleet.leak()]), serial=2),
    fleet.changed(fleet.cells(1, "P2", faults=[{"cell": 2, "fault": "stuck"}]), serial=1),
    fleet.changed(fleet.event(1, "overtemperature")),
    fleet.changed(fleet.event(1, "pack_renamed"), previous_pack="P2"),
    fleet.changed(fleet.health(1, faults={"bus_off": "Off."})),
    fleet.changed(fleet.ocv(1, pct_of_first=80), discharged_ah=[0], cell_ocv_v=[4], ic_ah_per_v=[]),
]


def _slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _slots(node[key])


def noise(draw, seq):
    """A topic and a payload: a message with a few values changed, or else damaged bytes."""
    vehicle, as_json = f"noisy-{draw.randrange(5)}", draw.random() < 0.5
    fields = json.loads(json.dumps(draw.choice(TEMPLATES)))
    fields |= {"vehicle": vehicle, "seq": seq, "stream": draw.choice("ab")}
    fields["time"] -= draw.randrange(100) * fleet.DAY_S
    topic = f"packwatch/{vehicle}/{fields['kind']}"
    for node, key in draw.sample(list(_slots(fields)), draw.randint(1, 4)):
        if isinstance(node, dict) and draw.random() < 0.2:
            node[draw.choice([*TEXTS, "\0", "", "P2"])] = node.pop(key)
        else:
            node[key] = draw.choice(VALUES + (ONLY_IN_JSON if as_json else ONLY_IN_MSGPACK))
    payload = json.dumps(fields).encode() if as_json else msgpack.packb(fields)
    if draw.random() < 0.15:
        cut = draw.randrange(len(payload))
        spliced = payload[:cut] + draw.randbytes(1) + payload[cut + 1 :]
        nested = [b"\x81\xa1a" * 2000, b'{"a":' * 2000]
        payload = draw.choice([payload[:cut], spliced, draw.randbytes(cut), *nested])
    if draw.random() < 0.1:
        topic = "/".join(
            [draw.choice([topic, "packwatch"]), *draw.sample(TEXTS, draw.randrange(3))]
        )
    return topic, payload


def properties(draw):
    found = Properties(PacketTypes.PUBLISH)
    choices = {
        "UserProperty": [tuple(draw.sample(TEXTS, 2)) for _ in range(draw.randint(1, 3))],
        "ContentType": draw.choice(TEXTS),
        "ResponseTopic": draw.choice(TEXTS),
        "CorrelationData": draw.randbytes(draw.randint(1, 300)),
        "MessageExpiryInterval": draw.randint(3600, 1 << 30),
        "PayloadFormatIndicator": 0,
    }
    for name in draw.sample(list(choices), draw.randrange(4)):
        setattr(found, name, choices[name])
    return found


def publish_mixed(port, seed, count):
    """So many of noise, each followed by a sound message of `bus`. All have random properties."""
    draw = random.Random(seed)
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    deadline = time.monotonic() + 300

    def until(condition):
        while not condition():
            assert client.loop(1) == paho.MQTT_ERR_SUCCESS
            assert time.monotonic() < deadline

    until(client.is_connected)
    for seq in range(count):
        client.publish(*noise(draw, seq), draw.randrange(2), draw.random() < 0.2, properties(draw))
        sound = client.publish(*packet(fleet.health(seq)), 1, properties=properties(draw))
        until(sound.is_published)
    client.disconnect()
