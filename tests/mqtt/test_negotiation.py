"""Brokers that turn a connection or a message down, with a reason or without one."""

import pytest

from packwatch.messages import HealthMessage
from tests.support.broker import Subscriber, amqtt, mosquitto, wait_for
from tests.support.outbox import event, publishing, result
from tests.support.proxy import Proxy, is_connect_5

WILL = HealthMessage(vehicle="bus", time=1, version="1", online=False, last_will=True)
CONNACK, PUBLISH, PUBACK = 2, 3, 4


def last_version(broker):
    """As Mosquitto logs it: p5 for MQTT 5, p2 for 3.1.1."""
    return broker.log.read_text().rpartition("New client connected")[2].partition("(")[2][:2]


def test_a_broker_of_3_1_1_that_misreads_a_will_of_5_gets_3_1_1(tmp_path):
    with (
        amqtt(tmp_path) as broker,
        Subscriber(broker.port) as subscriber,
        publishing(tmp_path, [result(1)], WILL, url=broker.url, timeout_s=2) as (_, publisher),
    ):
        subscriber.wait_for("ranking")
        assert publisher.faults == {}


@pytest.mark.parametrize("answer", [None, b""], ids=["closes", "keeps silent"])
def test_a_broker_that_gives_no_answer_to_5_gets_3_1_1_with_the_will(tmp_path, answer):
    with (
        mosquitto(tmp_path) as broker,
        Subscriber(broker.port) as subscriber,
        Proxy(broker.port, lambda data: answer if is_connect_5(data) else data) as proxy,
        publishing(tmp_path, [result(1)], WILL, url=proxy.url, timeout_s=1) as (_, publisher),
    ):
        subscriber.wait_for("ranking")
        assert (last_version(broker), publisher.faults) == ("p2", {})
        proxy.cut()
        assert subscriber.wait_for("health")["last_will"]


@pytest.mark.parametrize("cuts", [1, 2, 3])
def test_a_link_that_fails_for_a_while_costs_neither_mqtt_5_nor_the_will(tmp_path, cuts):
    fates = iter([None] * cuts)
    with (
        mosquitto(tmp_path) as broker,
        Proxy(broker.port, lambda data: next(fates, data)) as proxy,
        publishing(tmp_path, [result(1)], WILL, url=proxy.url) as (_, publisher),
    ):
        wait_for(lambda: publisher.deliveries)
        assert (last_version(broker), publisher.faults) == ("p5", {})


def test_version_5_in_the_configuration_never_falls_back(tmp_path):
    with (
        mosquitto(tmp_path) as broker,
        Proxy(broker.port, lambda data: None if is_connect_5(data) else data) as proxy,
        publishing(tmp_path, [result(1)], WILL, url=proxy.url, version="5") as (_, publisher),
    ):
        assert list(wait_for(lambda: publisher.faults)) == ["broker_unreachable"]
    assert "New client connected" not in broker.log.read_text()


def connack(code, remark=b""):
    properties = b"\x1f" + len(remark).to_bytes(2) + remark if remark else b""
    body = bytes([0, code, len(properties)]) + properties
    return lambda data: bytes([0x20, len(body)]) + body if data[0] >> 4 == CONNACK else data


def puback(code):
    return lambda data: b"\x40\x03" + data[2:4] + bytes([code]) if data[0] >> 4 == PUBACK else data


def disconnect(code):
    return lambda data: bytes([0xE0, 1, code]) if data[0] >> 4 == PUBACK else data


# Mosquitto has no quotas, so the proxy puts these answers (MQTT 5, section 2.4) in its mouth.
@pytest.mark.parametrize(
    ("rewrite", "fault", "words"),
    [
        (connack(0x97, b"free plan"), "broker_refused", "(quota exceeded: free plan); raise"),
        (connack(0x85), "broker_refused", "set mqtt.client_id"),
        (connack(0x89), "broker_unreachable", "server busy"),
        (connack(0xF0), "broker_refused", "reason 0xf0"),
        (puback(0x97), "message_refused", "(quota exceeded); raise the broker's quota"),
        (puback(0x99), "message_refused", 'mqtt.payload = "json"'),
        (disconnect(0x96), "message_refused", "lower mqtt.max_messages_per_s"),
        (disconnect(0x87), "topic_denied", "ACL"),
        (disconnect(0x8E), "broker_unreachable", "session taken over); give each gateway"),
    ],
)
def test_a_refusal_is_named_with_its_cure_and_loses_nothing(tmp_path, rewrite, fault, words):
    with (
        mosquitto(tmp_path) as broker,
        Proxy(broker.port, rewrite) as proxy,
        publishing(tmp_path, [event(1)], url=proxy.url) as (store, publisher),
    ):
        faults = wait_for(lambda: publisher.faults)
        assert list(faults) == [fault]
        assert words in faults[fault]
        assert store.queued_count() == 1
        proxy.rewrite = lambda data: data
        wait_for(lambda: store.queued_count() == 0 and not publisher.faults)


def test_a_size_that_is_told_only_by_hanging_up_is_not_sent_again(tmp_path):
    sizes = []

    def rewrite(data):
        if data[0] >> 4 == PUBLISH:
            sizes.append(len(data))
        return disconnect(0x95)(data) if sizes and sizes[-1] > 900 else data

    messages = [event(1, detail="x" * 1000), event(2)]
    with (
        mosquitto(tmp_path) as broker,
        Proxy(broker.port, lambda data: data if is_connect_5(data) else rewrite(data)) as proxy,
        publishing(tmp_path, messages, url=proxy.url) as (_, publisher),
    ):
        wait_for(lambda: publisher.deliveries)
        assert (len(sizes), list(publisher.faults)) == (2, ["message_too_large"])
