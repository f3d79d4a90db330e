"""The subscriber's connection: finding a broker, and taking messages from it in batches.

Nothing is acknowledged until the caller says so. The broker keeps whatever is not, and sends it
again on the next connection: that is how no message is lost between broker and database.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote

from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from packwatch.config.gateway import Mqtt
from packwatch.errors import PackwatchError
from packwatch.fleet.arrivals import LARGEST_PAYLOAD_BYTES
from packwatch.messages import wire
from packwatch.mqtt.negotiation import Negotiation
from packwatch.mqtt.session import LinkError, RefusalError, Session, VersionError

SESSION_EXPIRY_S = 14 * 86_400  # the longest outage of the backend that loses nothing
LARGEST_BATCH = 500  # messages that share a commit; like the expiry, our judgement
_IN_FLIGHT = 2 * LARGEST_BATCH  # the next batch is under way while one is committed
# A commit costs as much as ten messages, so a batch waits a little for more. Not under 3.1.1, where
# a broker may send only 20 before it awaits our acknowledgements. Both times are our judgement.
_PAUSE_S, _GATHER_S = 0.01, 0.1  # a batch ends at such a pause, or after so long
# MQTT allows 256 MB a message. These two keep a subscriber's memory bounded; our judgement.
_LARGEST_PACKET_BYTES = 4 << 20  # the broker drops larger ones for us
_LARGEST_BATCH_BYTES = 4 << 20


@dataclass(frozen=True)
class SubscriptionScope:
    vehicle: str | None = None  # else the whole fleet
    group: str | None = None  # whose members share the messages

    @property
    def topic_filter(self) -> str:
        share = "" if self.group is None else f"$share/{quote(self.group, safe='')}/"
        vehicle = "" if self.vehicle is None else f"{quote(self.vehicle, safe='')}/"
        return f"{share}{wire.ROOT}/{vehicle}#"


class Delivery(NamedTuple):
    topic: str
    payload: bytes  # cut off just beyond the largest that is taken
    received_s: float
    mid: int
    qos: int


class Subscription(Session):
    """With `persistent`, the broker keeps all that is not acknowledged, also while we are away."""

    def __init__(
        self, settings: Mqtt, url: str, client_id: str, *, version_5: bool, persistent: bool
    ) -> None:
        super().__init__(
            settings, url, client_id, version_5=version_5, clean_session=not persistent
        )
        self.url = url
        self.resumed: bool | None = None  # whether the broker still knew us, once it has accepted
        self.warnings: list[str] = []  # on ways in which this broker may lose messages
        self._persistent = persistent
        self._inbox: list[Delivery] = []
        if version_5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _IN_FLIGHT
            properties.MaximumPacketSize = _LARGEST_PACKET_BYTES
            properties.SessionExpiryInterval = SESSION_EXPIRY_S if persistent else 0
            self._connect_options = {"clean_start": not persistent, "properties": properties}
        self._client.manual_ack_set(True)
        self._client.on_connect = self._note_session
        self._client.on_subscribe = self._client.on_unsubscribe = self._note_first_answer
        self._client._handle_publish = self._take_publish  # type: ignore[method-assign]

    def subscribe(self, topic_filter: str) -> None:
        # A resumed session has missed nothing, so it needs no second copy of what is retained.
        options = SubscribeOptions(qos=1, retainHandling=SubscribeOptions.RETAIN_SEND_IF_NEW_SUB)
        request: Any = (topic_filter, options if self.version_5 else 1)
        answer = self._ask(lambda: self._client.subscribe(request))
        if answer.is_failure:
            raise RefusalError(f"{topic_filter} is denied: {str(answer).lower()}")
        if answer.value == 0:
            self.warnings.append(
                "it grants only QoS 0, so whatever is sent while we are away or busy is lost;"
                " allow QoS 1 (in Mosquitto, `max_qos 1`)."
            )

    def unsubscribe(self, topic_filter: str) -> None:
        self._ask(lambda: self._client.unsubscribe(topic_filter))

    def receive(self, most: int, wait_s: float) -> list[Delivery]:
        """What has come, after waiting `wait_s` for the first. Batches grow with the load."""
        until_s = time.monotonic() + wait_s
        while not self._inbox and (left_s := until_s - time.monotonic()) > 0:
            self.keep_alive(left_s)
        known = size = 0
        until_s = time.monotonic() + (_GATHER_S if self.version_5 else 0)
        while known < len(self._inbox) < most and size < _LARGEST_BATCH_BYTES:
            size += sum(len(one.payload) for one in self._inbox[known:])
            known = len(self._inbox)
            self._client.loop_read()  # it never waits; the next `keep_alive` tells of a failure
            if known == len(self._inbox) and time.monotonic() < until_s:
                self.keep_alive(_PAUSE_S)
        self.keep_alive()
        batch, self._inbox = self._inbox[:most], self._inbox[most:]
        return batch

    def acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        for delivery in deliveries:
            self._client.ack(delivery.mid, delivery.qos)

    def _note_session(
        self, _client: Any, _data: Any, flags: Any, code: ReasonCode, properties: Any
    ) -> None:
        self._answer, self.resumed = code, None if code.is_failure else flags.session_present
        granted_s = getattr(properties, "SessionExpiryInterval", SESSION_EXPIRY_S)
        if self._persistent and granted_s < SESSION_EXPIRY_S:
            self.warnings.append(
                f"it keeps our session for only {granted_s} s, so a longer outage loses messages;"
                f" raise the broker's session expiry limit to {SESSION_EXPIRY_S} s (14 days)."
            )

    def _note_first_answer(self, _client: Any, _data: Any, _id: int, codes: Any, _: Any) -> None:
        # Under 3.1.1 an UNSUBACK has no code.
        self._answer = codes[0] if codes else ReasonCode(PacketTypes.UNSUBACK)

    def _take_publish(self) -> MQTTErrorCode:
        """Read a PUBLISH (MQTT 5, section 3.3) in paho's stead, and skip its properties.

        We need none, and paho raises on some that MQTT allows, such as text with U+FEFF. The broker
        would then send that message again on every connection. paho has no public way round this.
        """
        packet, qos = self._client._in_packet["packet"], self._client._in_packet["command"] >> 1 & 3
        topic_end = 2 + int.from_bytes(packet[:2])
        start = topic_end + (2 if qos else 0)
        mid = int.from_bytes(packet[topic_end:start])
        if self.version_5:
            start += sum(VariableByteIntegers.decode(packet[start : start + 4]))  # type: ignore[no-untyped-call]
        topic = packet[2:topic_end].decode(errors="replace")
        payload = bytes(packet[start : start + LARGEST_PAYLOAD_BYTES + 1])
        self._inbox.append(Delivery(topic, payload, time.time(), mid, qos))
        return MQTTErrorCode.MQTT_ERR_SUCCESS


class BrokerError(PackwatchError):
    """No broker serves us now."""


class Brokers:
    def __init__(self, settings: Mqtt, scope: SubscriptionScope, *, persistent: bool) -> None:
        self._settings = settings
        self._scope = scope
        self._persistent = persistent

    @contextmanager
    def connected(self, client_id: str) -> Iterator[Subscription]:
        """A connection to the first broker that accepts one. Its loss raises BrokerError too."""
        failures = []
        for url in self._settings.url:
            try:
                subscription = self._connect(url, client_id)
            except LinkError as error:
                failures.append(_sentence(url, error))
                continue
            try:
                yield subscription
            except LinkError as error:
                raise BrokerError(_sentence(url, error)) from None
            finally:
                subscription.close(cancel_will=True)
            return
        raise BrokerError(" ".join(failures))

    def _connect(self, url: str, client_id: str) -> Subscription:
        tried: list[Subscription] = []

        def new_session(*, version_5: bool) -> Subscription:
            options = {"version_5": version_5, "persistent": self._persistent}
            tried.append(Subscription(self._settings, url, client_id, **options))
            return tried[-1]

        subscription = Negotiation(self._settings, new_session).open(outwait_silence=True)
        if self._scope.group is not None and not subscription.version_5:
            subscription.close(cancel_will=True)
            raise VersionError("it has no shared subscriptions")
        # An attempt that only tested the broker may have begun the session that this one resumes.
        subscription.resumed = all(one.resumed is not False for one in tried)
        return subscription


def _sentence(url: str, error: LinkError) -> str:
    if isinstance(error, VersionError):
        return f"{url}: --group needs MQTT 5, which this broker lacks; leave it out."
    if isinstance(error, RefusalError):
        what, cure = "refused", "check the login, the certificates and the broker's ACL"
    else:
        what, cure = "out of reach", "see the broker's log"
    is_for_gateways = "mqtt" in error.cure  # it names a key of their configuration
    return f"{url}: {what} ({error}); {cure if is_for_gateways else error.cure}."
