"""A paho client with our login, TLS and transport, and with paho's gaps closed.

All that the agent uses of paho's private parts is in `WatchedClient`.
"""

import os
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion

from packwatch.config.gateway import Mqtt, endpoint, websocket_path
from packwatch.errors import ConfigError


class WatchedClient(Client):
    """Shows each packet's type and body to `on_packet`, which may shorten the body.

    paho itself fails on a reason code that it does not expect, such as Mosquitto's "packet too
    large" in a PUBACK, and before 2.2 it skips the reason of a short DISCONNECT.
    """

    on_packet: Callable[[int, bytearray], None] | None = None

    def ping(self) -> None:
        self._send_pingreq()

    def ping_every(self, interval_s: int) -> None:
        """Before 2.2, paho ignores the broker's own keep-alive."""
        self._keepalive = interval_s

    def _packet_handle(self) -> MQTTErrorCode:
        if self.on_packet:
            self.on_packet(self._in_packet["command"] >> 4, self._in_packet["packet"])
            self._in_packet["remaining_length"] = len(self._in_packet["packet"])
        return super()._packet_handle()

    def _get_proxy(self) -> dict[str, Any] | None:
        """Wherever PySocks is installed, paho would load `urllib.request` to read this variable."""
        return super()._get_proxy() if "mqtt_proxy" in map(str.lower, os.environ) else None

    def _create_socket(self) -> Any:
        """paho answers a WebSocket's ping unmasked, on which a server must hang up (RFC 6455)."""
        socket: Any = super()._create_socket()
        if frame := getattr(socket, "_create_frame", None):
            socket._create_frame = lambda opcode, data, *_: frame(opcode, bytearray(data))
        return socket


def make_client(
    settings: Mqtt, url: str, client_id: str, *, version_5: bool, clean_session: bool = True
) -> WatchedClient:
    """A client that is ready to connect to `endpoint(url)`.

    Secrets are read anew each time, so that they can be rotated. Under MQTT 5, `clean_session`
    has no effect: pass `clean_start` to `connect`.
    """
    path = websocket_path(url)
    client = WatchedClient(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=None if version_5 else clean_session,
        protocol=MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311,
        transport="websockets" if path else "tcp",
    )
    client.connect_timeout = settings.timeout_s
    if path:
        client.ws_set_options(path)
    if settings.username is not None:
        client.username_pw_set(settings.username, _password(settings))
    if endpoint(url).tls:
        client.tls_set_context(_tls_context(settings))
    return client


def _credential(name: str) -> Path | None:
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    return Path(folder, name) if folder and Path(folder, name).exists() else None


def _password(settings: Mqtt) -> str | None:
    path = settings.password_file or _credential("mqtt-password")
    if path is None:
        return None
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}; check mqtt.password_file.") from None
    except UnicodeError:
        raise ConfigError(f"{path}: the password is not UTF-8 text; save it as that.") from None


def _tls_context(settings: Mqtt) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise ConfigError(f"{settings.ca_file}: {_cause(error)}; check mqtt.ca_file.") from None
    if settings.alpn:
        context.set_alpn_protocols(settings.alpn)
    if not settings.verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    if settings.cert_file:
        key = settings.key_file or _credential("mqtt-key")
        try:
            # Given no password at all, OpenSSL would prompt for an encrypted key's.
            context.load_cert_chain(settings.cert_file, key, password="")
        except OSError as error:
            files = f"{settings.cert_file}, {key}" if key else settings.cert_file
            raise ConfigError(
                f"{files}: {_cause(error)}; give a PEM certificate and its own unencrypted key."
            ) from None
    return context


def _cause(error: OSError) -> str:
    return "not usable for TLS" if isinstance(error, ssl.SSLError) else str(error.strerror)
