"""Draining the outbox to a broker, in a thread of its own.

A message leaves the outbox only once it is acknowledged (QoS 1): it may come twice, but is never
lost. A failure leads to the next URL, and after the last to a back-off that doubles each round.
"""

import itertools
import random
import secrets
import threading
import time
from collections import Counter
from functools import partial
from typing import Self

from packwatch.config.gateway import Mqtt
from packwatch.errors import ConfigError
from packwatch.messages import Message
from packwatch.mqtt.client import make_client
from packwatch.mqtt.negotiation import Negotiation
from packwatch.mqtt.refusals import BrokerReason, Code, LinkError, RefusalError, SilenceError
from packwatch.mqtt.session import Session
from packwatch.mqtt.waiting import OversizedMessages, RefusedTopics, abridged
from packwatch.store import Queued, Store

UNREACHABLE, REFUSED, LIMITED = "broker_unreachable", "broker_refused", "broker_limited"
DENIED, REJECTED, TOO_LARGE = "topic_denied", "message_refused", "message_too_large"

_FIRST_BACKOFF_S, _LONGEST_BACKOFF_S = 1.0, 30.0  # our judgement
_LONGEST_BACKOFF_REFUSED_S = 300.0  # unlike a call into a dead zone, a refusal costs paid traffic
_HANG_UPS_OF_A_REFUSAL = 3  # on one message; our judgement, as a mistake only delays its topic


class MqttPublisher:
    """Sends the store's messages in order. Its attributes may be read from any thread."""

    def __init__(self, settings: Mqtt, store: Store) -> None:
        self.will: Message | None = None  # for the next connection
        self.connections = 0
        self.deliveries = 0
        self.faults: dict[str, str] = {}  # replaced as a whole, never changed
        self.settings = settings
        self._store = store
        self.client_id = f"packwatch-{secrets.token_hex(6)}"
        self._backoff_s = _FIRST_BACKOFF_S
        self._passed_id = 0  # all up to this one are delivered, or turned down
        self._refused = RefusedTopics()
        self._oversized = OversizedMessages()
        self._oversized_at: dict[str, OversizedMessages] = {}  # by URL, after its hang-up
        self._hang_ups: Counter[int] = Counter()  # by message
        self._just_refused = False
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        for url in settings.url:  # a missing secret is an error now, not a fault later
            make_client(settings, url, self.client_id, version_5=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._store.news.set()
        self._thread.join(1)  # a hung broker must not hold up the end

    @property
    def is_sending(self) -> bool:
        """Whether a short wait may see more messages delivered."""
        is_cut_off = self.faults.keys() & {UNREACHABLE, REFUSED}
        return not is_cut_off and self._store.next_queued(after=self._passed_id) is not None

    def _run(self) -> None:
        urls = self.settings.url
        for attempt, url in enumerate(itertools.cycle(urls), 1):
            if self._stop.is_set():
                return
            fault = self._use_broker(url)
            if attempt % len(urls) == 0:
                # The jitter spreads a fleet's return after an outage.
                self._stop.wait(self._backoff_s * random.uniform(0.5, 1))
                longest = _LONGEST_BACKOFF_REFUSED_S if fault == REFUSED else _LONGEST_BACKOFF_S
                self._backoff_s = min(2 * self._backoff_s, longest)

    def _use_broker(self, url: str) -> str | None:
        """Use one broker for as long as it lasts. Returns the fault that ended that."""
        try:
            self._serve(url)
        except (RefusalError, ConfigError) as error:
            cause, cure = str(error).rstrip("."), getattr(error, "cure", RefusalError.cure)
            self._report(REFUSED, f"{url}: no login ({cause}); {cure}.")
            return REFUSED
        except Exception as error:  # whatever a peer makes paho raise, this thread must live
            if self._just_refused:  # some brokers hang up after a refusal, or in its place
                self._oversized_at[url] = self._oversized  # or we would send the same again
                return REJECTED
            known = error if isinstance(error, LinkError) else LinkError(repr(error))
            self._report(UNREACHABLE, f"{url}: out of reach ({known}); {known.cure}.")
            return UNREACHABLE
        return None

    def _serve(self, url: str) -> None:
        self._just_refused = False
        has_choice = len(self.settings.url) > 1 and self._backoff_s == _FIRST_BACKOFF_S
        new_session = partial(Session, self.settings, url, self.client_id)
        negotiation = Negotiation(self.settings, new_session, self.will)
        session = negotiation.open(outwait_silence=not has_choice)
        all_sent = False
        try:
            self._oversized = self._oversized_at.pop(url, OversizedMessages())
            self._rewind()
            self._clear(UNREACHABLE, REFUSED)
            if shortfall := session.limits.shortfall(self.settings):
                self._report(LIMITED, f"{url}: {shortfall}")
            else:
                self._clear(LIMITED)
            self.connections += 1
            self._drain(session, url)
            all_sent = not self.is_sending and not self._refused.topics
        finally:
            session.close(cancel_will=all_sent)

    def _drain(self, session: Session, url: str) -> None:
        """Send until told to stop. What is turned down waits without blocking the rest."""
        while not self._stop.is_set():
            self._store.news.clear()
            if queued := self._store.next_queued(after=self._passed_id):
                if queued.topic not in self._refused.topics:
                    self._send(session, url, queued)
                self._passed_id = queued.id
            elif self._refused.expire() or self._oversized.expire():
                self._rewind()
            else:
                if not self._refused.topics:
                    self._refused = RefusedTopics()
                    self._hang_ups.clear()
                    self._clear(DENIED, REJECTED)
                if not self._oversized:
                    self._clear(TOO_LARGE)
                self._store.news.wait(1)
                session.keep_alive()

    def _rewind(self) -> None:
        self._passed_id = 0
        self._oversized.forget_messages()

    def _send(self, session: Session, url: str, queued: Queued) -> None:
        """Send it whole, or else abridged, or else leave it waiting."""
        form: Queued | None = queued
        while form is not None:
            if not self._oversized.rules_out(form):
                reason = self._publish(session, url, form)
                if reason.code != Code.PACKET_TOO_LARGE:
                    return
            self._oversized.add(form)
            form = abridged(queued, self.settings.payload) if form is queued else None

    def _publish(self, session: Session, url: str, queued: Queued) -> BrokerReason:
        next_turn = time.monotonic() + 1 / self.settings.max_messages_per_s
        try:
            reason = session.publish(queued)
        except LinkError as error:
            self._note_hang_up(session, url, queued, error)
            raise
        if reason.is_failure:
            self._note_refusal(session, url, queued, reason)
        else:
            self._store.discard(self._oversized.overtaken_by(queued))
            self._store.mark_delivered(queued)
            self.deliveries += 1
            self._backoff_s, self._just_refused = _FIRST_BACKOFF_S, False
        while (left_s := next_turn - time.monotonic()) > 0 and not self._stop.wait(min(left_s, 1)):
            if left_s > 1:  # a slow pace may outlast the broker's keep-alive
                session.keep_alive()
        return reason

    def _note_hang_up(self, session: Session, url: str, queued: Queued, error: LinkError) -> None:
        if error.reason:
            if error.reason.blames_the_message:
                self._note_refusal(session, url, queued, error.reason)
        elif not isinstance(error, SilenceError) and not self._just_refused:
            self._hang_ups[queued.id] += 1
            if self._hang_ups[queued.id] >= _HANG_UPS_OF_A_REFUSAL:  # the only "no" of 3.1.1
                self._refused.add(queued.topic)
                self._just_refused = True
                self._report(
                    REJECTED,
                    f"{url}: it hangs up on {queued.topic} ({session.size_of(queued)} bytes); check"
                    " its ACL, or state its limits in mqtt.max_packet_bytes, retain and qos.",
                )

    def _note_refusal(
        self, session: Session, url: str, queued: Queued, reason: BrokerReason
    ) -> None:
        if reason.code == Code.PACKET_TOO_LARGE:
            self._oversized.add(queued)
            fault, verdict = TOO_LARGE, f"of {session.size_of(queued)} bytes cannot be sent"
        else:
            self._refused.add(queued.topic)
            is_denied = reason.code == Code.NOT_AUTHORIZED
            fault, verdict = (DENIED, "is denied") if is_denied else (REJECTED, "is refused")
        if session.size_of(queued) <= session.limits.packet_bytes:  # else it was never sent
            self._just_refused = True
        cause = f"{queued.topic} {verdict} ({reason.words})"
        self._report(fault, f"{url}: {cause}; {reason.message_cure}.")

    def _report(self, fault: str, sentence: str) -> None:
        self.faults = self.faults | {fault: sentence}

    def _clear(self, *faults: str) -> None:
        self.faults = {name: text for name, text in self.faults.items() if name not in faults}
