"""Finding the best CONNECT that a broker accepts: the version of MQTT, and the kind of last will.

A broker that says what it objects to is simply obeyed. One that hangs up or keeps silent may
object, or the link may be bad, and a bad link must not cost us MQTT 5 or the will. So we first try
the plainest CONNECT. Only if that is answered do we go down the offers, from the best again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

from packwatch.config.gateway import Mqtt
from packwatch.messages import Message
from packwatch.mqtt.limits import BrokerLimits
from packwatch.mqtt.refusals import LinkError, SilenceError, VersionError
from packwatch.mqtt.session import Session

_S = TypeVar("_S", bound=Session)


class _Offer(NamedTuple):
    version_5: bool
    limits: BrokerLimits


class _UnansweredError(Exception):
    def __init__(self, error: LinkError) -> None:
        self.error = error


class Negotiation(Generic[_S]):
    """`new_session(version_5=...)` makes the publisher's or the subscriber's kind of session."""

    def __init__(
        self, settings: Mqtt, new_session: Callable[..., _S], will: Message | None = None
    ) -> None:
        self._settings = settings
        self._new_session = new_session
        self._will = will

    def open(self, *, outwait_silence: bool) -> _S:
        """A connected session. Without `outwait_silence`, one time-out ends the attempt."""
        offers, is_there = self._offers(), False
        while True:
            try:
                return self._connect(offers[0])
            except VersionError:
                offers = [one for one in offers if one.version_5 != offers[0].version_5]
                if not offers:
                    raise
            except _UnansweredError as unanswered:
                is_silent = isinstance(unanswered.error, SilenceError)
                if len(offers) == 1 or (is_silent and not outwait_silence):
                    raise unanswered.error from None
                if is_there:
                    del offers[0]
                elif not (is_there := self._answers(offers[-1])):
                    raise unanswered.error from None

    def _offers(self) -> list[_Offer]:
        """The best first. Under 3.1.1, a rejected will is the only sign of a broker's limits."""
        asked = BrokerLimits.configured(self._settings)
        plain = replace(asked, will=False) if self._will else asked
        offers = []
        if self._settings.version != "3.1.1":
            offers += [_Offer(True, asked), _Offer(True, plain)]
        if self._settings.version != "5":
            if self._will:
                offers += [
                    _Offer(False, replace(asked, retain=retain, qos=qos))
                    for qos in (asked.qos, 0)
                    for retain in (asked.retain, False)
                ]
            offers.append(_Offer(False, plain))
        return list(dict.fromkeys(offers))

    def _answers(self, offer: _Offer) -> bool:
        """Raises if the answer is a refusal, since that is the real reason."""
        try:
            self._connect(offer).close(cancel_will=True)
        except VersionError:
            pass
        except _UnansweredError:
            return False
        return True

    def _connect(self, offer: _Offer) -> _S:
        session = self._new_session(version_5=offer.version_5)
        session.limits = offer.limits
        try:
            session.connect(self._will)
        except LinkError as error:
            session.close(cancel_will=False)
            if session.is_unanswered:
                raise _UnansweredError(error) from None
            narrower = offer.limits.after_refusal(error.reason.code if error.reason else 0)
            if narrower == offer.limits:
                raise
            return self._connect(offer._replace(limits=narrower))
        return session
