"""What a message looks like on the network: its topic and its payload."""

import json
import zlib
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

import msgpack

from packwatch.config.gateway import PayloadFormat
from packwatch.messages import EventMessage, HealthMessage, Message

ROOT = "packwatch"
_SINGLE_PRECISION = ("bleed_ah",)  # fields whose values 32 bits hold exactly
_ZLIB_START = b"x"  # RFC 1950, with the usual window; no map begins with it, in either format
_MOST_INFLATED_BYTES = 256 * 1024  # our judgement: over ten times our largest message


class Address(NamedTuple):
    """What a topic says about its message."""

    vehicle: str
    kind: str
    pack: str | None


def topic_of(message: Message) -> str:
    """Names are percent-encoded, so that `/`, `+` and `#` in them stay text."""
    levels = [message.vehicle, message.kind, message.subject]
    return "/".join([ROOT, *(quote(level, safe="") for level in levels if level is not None)])


def address_of(topic: str) -> Address:
    """The inverse of `topic_of`. Raises ValueError for a topic that is not ours."""
    root, *levels = map(unquote, topic.split("/"))
    if root != ROOT or len(levels) not in (2, 3):
        raise ValueError(f"the topic is not {ROOT}/<vehicle>/<kind>[/<pack>]")
    return Address(levels[0], levels[1], levels[2] if len(levels) == 3 else None)


def is_retained(message: Message) -> bool:
    """A result stands until the next one. An event is told once."""
    return not isinstance(message, EventMessage)


def encode(
    message: Message, payload_format: PayloadFormat = "msgpack", *, compress: bool = False
) -> bytes:
    """Events and health are never compressed: they are short, and anyone should read them."""
    if payload_format == "json":
        payload = message.model_dump_json().encode()
    else:
        fields = message.model_dump(mode="json")
        payload = msgpack.Packer().pack_map_header(len(fields))
        for name, value in fields.items():
            payload += msgpack.packb(name)
            payload += msgpack.packb(value, use_single_float=name in _SINGLE_PRECISION)
    is_result = not isinstance(message, EventMessage | HealthMessage)
    return zlib.compress(payload, zlib.Z_BEST_COMPRESSION) if compress and is_result else payload


def decode(payload: bytes) -> dict[str, Any]:
    """A payload's fields, from either format, compressed or not. Raises ValueError otherwise."""
    if payload.startswith(_ZLIB_START):
        payload = _inflated(payload)
    try:
        # No MessagePack map begins with a brace or white space.
        is_json = payload.lstrip().startswith(b"{")
        fields = json.loads(payload) if is_json else msgpack.unpackb(payload)
    except (ValueError, TypeError, RecursionError):
        raise ValueError("the payload is neither MessagePack nor JSON") from None
    if not isinstance(fields, dict):
        raise ValueError("the payload is not a map")
    return fields


def _inflated(payload: bytes) -> bytes:
    """What is not zlib's comes back as it is."""
    inflater = zlib.decompressobj()
    try:
        inflated = inflater.decompress(payload, _MOST_INFLATED_BYTES)
    except zlib.error:
        return payload
    if len(inflated) == _MOST_INFLATED_BYTES:
        raise ValueError(f"the payload inflates to {_MOST_INFLATED_BYTES} bytes or more")
    return inflated if inflater.eof else payload
