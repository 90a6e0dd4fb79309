"""The MQTT connection to one broker. It retries for ever, and subscribes again each time.

Every attempt gets a new paho client, so nothing that was queued before an outage is sent after it. Connecting can
block for seconds (DNS, TCP, TLS), so it happens on a thread. Nothing else waits for the network.
"""

import contextlib
import errno
import logging
import math
import secrets
import socket
import ssl
import sys
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt import MQTTException
from paho.mqtt.enums import CallbackAPIVersion

from common.bus.endpoint import Endpoint, is_loopback

HOUSEKEEPING_S = 0.5
_KEEPALIVE_S = 10
_CONNECT_TIMEOUT_S = 3.0
_WHILE_CONNECTING_S = 0.005
_COMPLAIN_EVERY_S = 30.0
_PINGREQ = b"\xc0\x00"
_FAILURES = {
    errno.ECONNREFUSED: "nothing is listening at that address",
    errno.ECONNRESET: "the connection was closed",
    errno.EPIPE: "the connection was closed",
    errno.EHOSTUNREACH: "its machine cannot be reached",
    errno.ENETUNREACH: "its network cannot be reached",
}

log = logging.getLogger(__name__)


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Connection:
    def __init__(
        self,
        endpoint: Endpoint,
        name: str,
        subscriptions: Sequence[str],
        will: tuple[str, bytes] | None,
        retry_s: float,
        quiet: bool,
    ) -> None:
        self.endpoint = endpoint
        self.usable = False
        self.successes = 0
        self.problem = "no answer yet"
        self.inbox: list[Incoming] = []
        self.socket: Any = None
        self.expires_s: float | None = None  # the broker's certificate, as last seen
        self.heard_s = self.pinged_s = -math.inf
        # MQTT lets anyone who knows a client id disconnect its owner, so ours has a part that is never published.
        self._client_id = f"{name}-{secrets.token_hex(8)}"
        self._subscriptions, self._will = list(subscriptions), will
        self._retry_s, self._quiet = retry_s, quiet
        self._tls = endpoint.tls_context()
        self._client: mqtt.Client | None = None
        self._dialler: threading.Thread | None = None
        self._dialled: mqtt.Client | None = None
        self._refusal = ""
        self._dial_at_s = self._housekeep_at_s = self._complain_at_s = 0.0
        if not endpoint.tls and not is_loopback(endpoint.host):
            log.warning("%s is not encrypted: anyone on the path can read and forge messages. Use mqtts://.", endpoint)

    @property
    def wants_write(self) -> bool:
        return self._client is not None and self._client.want_write()

    @property
    def has_decrypted(self) -> bool:
        """Whether TLS holds bytes that `select` cannot see."""
        return self._tls is not None and isinstance(self.socket, ssl.SSLSocket) and self.socket.pending() > 0

    def tend(self, now_s: float) -> float:
        """Keep the connection alive, or go on making it. Returns how long it can be left alone."""
        if self._client is None:
            return self._connect(now_s)
        if now_s >= self._housekeep_at_s:
            self._housekeep_at_s = now_s + HOUSEKEEPING_S
            self._check(self._client.loop_misc)
        elif self._client.socket() is None:  # a write inside `publish` failed
            self._lose(self._refusal or "the connection was closed")
        return HOUSEKEEPING_S if self._client else 0.0

    def read(self, now_s: float) -> None:
        if self._client:
            self.heard_s = now_s
            self._check(self._client.loop_read)

    def write(self) -> None:
        if self._client:
            self._check(self._client.loop_write)

    def publish(self, topic: str, payload: bytes, retain: bool) -> None:
        if self._client:
            self._client.publish(topic, payload, qos=int(retain), retain=retain)

    def ping(self, now_s: float) -> None:
        """Ask for a sign of life. A keepalive short enough for that would let the broker drop a busy process."""
        self.pinged_s = now_s
        if self.socket and not self.wants_write:
            with contextlib.suppress(OSError):
                self.socket.send(_PINGREQ)

    def cork(self, corked: bool) -> None:
        if self.socket and sys.platform == "linux":
            with contextlib.suppress(OSError):
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)

    def stop_dialling(self) -> None:
        self._dial_at_s = math.inf

    def say_goodbye(self) -> None:
        """Queue the packet that tells the broker not to publish the will."""
        self.usable, self._quiet = False, True
        if self._client:
            self._client.disconnect()

    def hang_up(self) -> None:
        if self.socket:
            self.socket.close()
        self._client = self.socket = None

    def _check(self, operation: Any) -> None:
        try:
            failed = operation() or (self._client and self._client.socket() is None)
        except (OSError, ValueError, MQTTException) as error:
            self._refusal, failed = _in_words(error), True
        if failed:
            self._lose(self._refusal or "the connection was closed")

    def _connect(self, now_s: float) -> float:
        if self._dialler is None:
            if now_s < self._dial_at_s:
                return self._dial_at_s - now_s
            self._dialler = threading.Thread(target=self._dial, daemon=True)
            self._dialler.start()
        if not self._dialler.is_alive():
            self._client, self._dialled, self._dialler = self._dialled, None, None
            self.socket = self._client and self._client.socket()
            if self.socket is None:
                self._lose(self._refusal or "the connection was closed")
        return _WHILE_CONNECTING_S

    def _dial(self) -> None:
        client = mqtt.Client(CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False)
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_socket_open = self._on_message, self._on_socket_open
        if self._tls:
            client.tls_set_context(self._tls)
        if self.endpoint.username:
            client.username_pw_set(self.endpoint.username, self.endpoint.password)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        self._refusal = ""
        try:
            client.connect(self.endpoint.host, self.endpoint.port, _KEEPALIVE_S)
            self._dialled = client
        except (OSError, ValueError) as error:
            self._refusal = _in_words(error)

    def _lose(self, problem: str) -> None:
        now_s = time.monotonic()
        if not self._quiet and (self.usable or now_s >= self._complain_at_s):
            self._complain_at_s = now_s + _COMPLAIN_EVERY_S
            log.warning("No connection to %s: %s. Retrying.", self.endpoint, problem)
        self.problem, self.usable = problem, False
        self._dial_at_s = max(self._dial_at_s, now_s + self._retry_s)
        self.hang_up()

    def _on_socket_open(self, client: mqtt.Client, userdata: Any, sock: Any) -> None:
        # paho leaves Nagle on, which stalls each round trip by 40 ms.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(self, client: mqtt.Client, userdata: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused us ({reason})"
        elif self._subscriptions:
            client.subscribe([(topic, 0) for topic in self._subscriptions])
        else:
            self._become_usable()

    def _on_subscribe(self, client: mqtt.Client, userdata: Any, mid: int, reasons: Any, properties: Any) -> None:
        for topic, reason in zip(self._subscriptions, reasons, strict=False):
            if reason.is_failure:
                log.warning("%s refused the subscription to %s.", self.endpoint, topic)
        self._become_usable()

    def _become_usable(self) -> None:
        if self._complain_at_s:
            log.info("Connected to %s.", self.endpoint)
        if isinstance(self.socket, ssl.SSLSocket) and (peer := self.socket.getpeercert()):
            self.expires_s = ssl.cert_time_to_seconds(str(peer["notAfter"]))
        self.usable = True
        self.successes += 1

    def _on_message(self, client: mqtt.Client, userdata: Any, message: mqtt.MQTTMessage) -> None:
        self.inbox.append(Incoming(message.topic, bytes(message.payload), message.retain))


def _in_words(error: Exception) -> str:
    """Without the system's error number. TLS's own messages are kept, since they name the certificate's fault."""
    if isinstance(error, socket.gaierror):
        return "its host name cannot be looked up"
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and error.strerror and not isinstance(error, ssl.SSLError):
        return _FAILURES.get(error.errno or 0, error.strerror.lower())
    return str(error) or type(error).__name__
