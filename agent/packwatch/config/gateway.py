"""The [mqtt] and [state] sections."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from packwatch.config.section import RelativePath, Section
from packwatch.models import AfterValidator, Field, field_validator, model_validator

PayloadFormat = Literal["msgpack", "json"]
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PRINTABLE = "[!-~]"  # ASCII without spaces, as an HTTP request and ALPN need


class Endpoint(NamedTuple):
    host: str
    port: int
    tls: bool


def endpoint(url: str) -> Endpoint:
    """Where a broker's URL points. Raises ValueError with the cure."""
    if "@" in url:  # the error must not repeat what may be a password
        raise ValueError("a broker's URL takes no login; use mqtt.username and mqtt.password_file.")
    if url.lower().startswith("ws") and "?" in url:  # a token there would show in every fault
        raise ValueError("a broker's URL takes no query; use mqtt.username and mqtt.password_file.")
    try:
        parts = urlsplit(url)
        port = parts.port or _DEFAULT_PORTS[parts.scheme]
        paths = f"{_PRINTABLE}*" if websocket_path(url) else "/?"
        if parts.scheme in _DEFAULT_PORTS and parts.hostname and re.fullmatch(paths, parts.path):
            return Endpoint(parts.hostname, port, tls=parts.scheme in ("mqtts", "wss"))
    except (KeyError, ValueError):
        pass
    raise ValueError(
        f"'{url}' is no broker's URL; write mqtts://HOST[:PORT] or wss://HOST[:PORT][/PATH],"
        " or without TLS mqtt:// or ws://."
    )


def websocket_path(url: str) -> str | None:
    """None unless the URL is a WebSocket's. Most brokers serve `/mqtt`."""
    parts = urlsplit(url)
    return (parts.path or "/mqtt") if parts.scheme in ("ws", "wss") else None


def _checked(url: str) -> str:
    endpoint(url)
    return url


class Mqtt(Section):
    """The broker that results are published to. Without it, they stay on the gateway."""

    url: tuple[Annotated[str, AfterValidator(_checked)], ...] = Field(
        min_length=1,
        description="The broker: `mqtts://HOST[:PORT]`, `wss://HOST[:PORT][/PATH]`, or without TLS"
        " `mqtt://…` or `ws://…`; a list is tried in turn",
    )
    version: Literal["auto", "5", "3.1.1"] = Field(
        "auto", description="The MQTT version; `auto` is 5, or 3.1.1 where the broker refuses 5"
    )
    payload: PayloadFormat = Field("msgpack", description="How messages are encoded")
    compress: bool = Field(
        False, description="Results go out in zlib's format, at about half the size"
    )
    on_change: tuple[Literal["ranking", "cells", "capacity"], ...] = Field(
        (), description="Kinds of result that are sent only when they change, and once a day"
    )
    client_id: str | None = Field(
        None, min_length=1, description="For brokers that prescribe it; else one is made up"
    )
    username: str | None = Field(None, description="The login's name")
    password_file: RelativePath | None = Field(
        None, description="Holds its password; if left out, the systemd credential `mqtt-password`"
    )
    ca_file: RelativePath | None = Field(
        None, description="The authorities that may sign the broker; if left out, the system's"
    )
    cert_file: RelativePath | None = Field(None, description="A client certificate, in PEM")
    key_file: RelativePath | None = Field(
        None, description="Its key; if left out, the systemd credential `mqtt-key` or `cert_file`"
    )
    verify: bool = Field(True, description="False accepts any broker's certificate: for tests only")
    keepalive_s: int = Field(120, ge=5, le=65535, description="The longest pause between packets")
    timeout_s: float = Field(
        20, ge=0.1, le=600, description="How long a broker may take to answer before it is left"
    )
    max_messages_per_s: float = Field(100, ge=0.1, description="How fast a backlog may drain")
    alpn: tuple[Annotated[str, Field(pattern=f"^{_PRINTABLE}{{1,255}}$")], ...] = Field(
        (), description="Protocol names to offer in the TLS handshake, as some brokers ask on 443"
    )
    retain: bool = Field(True, description="False for a broker that has no retained messages")
    qos: Literal[0, 1] = Field(1, description="0 for a broker that has no QoS 1")
    max_packet_bytes: int | None = Field(
        None, ge=1, description="The broker's largest packet, where it does not say so itself"
    )

    @field_validator("url", "alpn", "on_change", mode="before")
    @classmethod
    def _allow_one_for_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("version", mode="before")
    @classmethod
    def _allow_a_bare_five(cls, value: Any) -> Any:
        return "5" if value == 5 else value

    @model_validator(mode="after")
    def _refuse_settings_without_effect(self) -> Self:
        if self.password_file and self.username is None:
            raise ValueError("password_file needs a username; add one.")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file; add one.")
        if (self.ca_file or self.cert_file) and not any(endpoint(url).tls for url in self.url):
            raise ValueError("certificates need TLS; begin the url with mqtts:// or wss://.")
        if self.alpn and not any(endpoint(url).tls for url in self.url):
            raise ValueError("alpn needs TLS; begin the url with mqtts:// or wss://.")
        return self


class Storage(Section):
    """Where the agent keeps its state and the messages that wait for the broker."""

    directory: RelativePath | None = Field(
        None,
        description="Where the state lives; if left out, `/var/lib/packwatch` for the installed"
        " service and else `NAME.state` beside `NAME.toml`",
    )
    outbox_mb: float = Field(
        16, ge=0.001, description="The most that may wait for the broker, in megabytes"
    )
