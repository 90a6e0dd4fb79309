"""The MQTT connection, driven from the caller's own loop.

Every connection gets a new paho client, so nothing that was queued before an outage is sent after it. Connecting can
block for seconds (DNS, TCP, TLS), so it happens on a thread. All other work happens inside `poll` and `publish`,
which never block on the network.
"""

import contextlib
import logging
import secrets
import select
import socket
import ssl
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt import MQTTException
from paho.mqtt.enums import CallbackAPIVersion

from common.bus.endpoint import Endpoint, is_loopback

_KEEPALIVE_S = 10
_CONNECT_TIMEOUT_S = 3.0
_WHILE_CONNECTING_S = 0.005
_HOUSEKEEPING_S = 0.5
_COMPLAIN_EVERY_S = 30.0
# A flood must not keep the caller from its clock.
_MOST_READS_PER_POLL = 100

log = logging.getLogger(__name__)


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Link:
    """A connection that retries for ever and subscribes again each time.

    `connections` rises each time the link becomes usable, which tells the caller to announce itself again.
    `will` is a topic and a payload that the broker publishes, retained, if the connection is lost.
    A `quiet` link does not log outages, because its caller reports them.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        name: str,
        subscriptions: Sequence[str],
        will: tuple[str, bytes] | None = None,
        retry_s: float = 0.5,
        quiet: bool = False,
    ) -> None:
        self.endpoint = endpoint
        self.connected = False
        self.connections = 0
        self.problem = "no answer yet"
        # MQTT lets anyone who knows a client id disconnect its owner, so ours has a part that is never published.
        self._client_id = f"{name}-{secrets.token_hex(8)}"
        self._subscriptions = list(subscriptions)
        self._will = will
        self._retry_s, self._quiet = retry_s, quiet
        self._tls = endpoint.tls_context()
        self._client: mqtt.Client | None = None
        self._dialler: threading.Thread | None = None
        self._dialled: mqtt.Client | None = None
        self._refusal = ""
        self._inbox: list[Incoming] = []
        self._dial_at_s = self._housekeep_at_s = self._complain_at_s = 0.0
        if not endpoint.tls and not is_loopback(endpoint.host):
            log.warning("%s is not encrypted: anyone on the path can read and forge messages. Use mqtts://.", endpoint)

    def poll(self, timeout_s: float, most: int = _MOST_READS_PER_POLL) -> list[Incoming]:
        """Wait up to `timeout_s` for traffic, and return up to `most` messages. It may return early with none."""
        client = self._client or self._connect(timeout_s)
        if client is None:
            return []
        try:
            alive = self._exchange(client, min(max(timeout_s, 0.0), _HOUSEKEEPING_S), most)
        except (OSError, ValueError, MQTTException) as error:
            self._refusal, alive = str(error), False
        if not alive:
            self._lose(self._refusal or "the connection was closed")
        messages, self._inbox = self._inbox, []
        return messages

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send at QoS 0, or retained at QoS 1. While there is no connection, the message is discarded."""
        if self.connected and self._client:
            self._client.publish(topic, payload, qos=int(retain), retain=retain)

    def publish_all(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Publish at QoS 0 in as few TCP segments as hold them, so that the broker is not woken for each."""
        self._cork(True)
        try:
            for topic, payload in messages:
                self.publish(topic, payload)
        finally:
            self._cork(False)

    def _cork(self, corked: bool) -> None:
        sock: Any = self._client and self._client.socket()
        if sock and sys.platform == "linux":
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, corked)

    def close(self) -> None:
        """Send what is still queued and disconnect, so that the broker does not publish the will."""
        deadline_s = time.monotonic() + 1.0
        self._dial_at_s = float("inf")
        # Closing with unread acknowledgements resets the connection, and the broker may then lose our last words.
        self.poll(0.05)
        if client := self._client:
            self.connected = False
            client.disconnect()
            with contextlib.suppress(OSError, ValueError):
                while client.want_write() and time.monotonic() < deadline_s and self._exchange(client, 0.05):
                    pass
            self._hang_up()

    def _exchange(self, client: mqtt.Client, timeout_s: float, most: int = _MOST_READS_PER_POLL) -> bool:
        sock: Any = client.socket()
        for _ in range(most):
            if sock is None or client.socket() is None:
                return False
            decrypted = isinstance(sock, ssl.SSLSocket) and sock.pending()
            writers = [sock] if client.want_write() else []
            readable, writable, _ = select.select([sock], writers, [], 0.0 if decrypted else timeout_s)
            if writable and client.loop_write():
                return False
            if not (readable or decrypted):
                break
            if client.loop_read():
                return False
            timeout_s = 0.0
        if (now_s := time.monotonic()) >= self._housekeep_at_s:
            self._housekeep_at_s = now_s + _HOUSEKEEPING_S
            return not client.loop_misc()
        return True

    def _connect(self, timeout_s: float) -> mqtt.Client | None:
        if self._dialler is None and time.monotonic() >= self._dial_at_s:
            self._dialler = threading.Thread(target=self._dial, daemon=True)
            self._dialler.start()
        if self._dialler is None:
            time.sleep(max(0.0, min(timeout_s, self._dial_at_s - time.monotonic(), _HOUSEKEEPING_S)))
            return None
        self._dialler.join(max(0.0, min(timeout_s, _WHILE_CONNECTING_S)))
        if not self._dialler.is_alive():
            self._client, self._dialled, self._dialler = self._dialled, None, None
            if self._client is None:
                self._lose(self._refusal)
        return self._client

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
            self._refusal = str(error) or type(error).__name__

    def _lose(self, problem: str) -> None:
        now_s = time.monotonic()
        if not self._quiet and (self.connected or now_s >= self._complain_at_s):
            self._complain_at_s = now_s + _COMPLAIN_EVERY_S
            log.warning("No connection to %s: %s. Retrying.", self.endpoint, problem)
        self.problem, self.connected = problem, False
        self._dial_at_s = max(self._dial_at_s, now_s + self._retry_s)
        self._hang_up()

    def _hang_up(self) -> None:
        if self._client and (sock := self._client.socket()):
            sock.close()
        self._client = None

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
        self.connected = True
        self.connections += 1

    def _on_message(self, client: mqtt.Client, userdata: Any, message: mqtt.MQTTMessage) -> None:
        self._inbox.append(Incoming(message.topic, bytes(message.payload), message.retain))
