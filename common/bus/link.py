"""The link to a broker, or to the nodes of a cluster, driven from the caller's own loop.

A cluster that has lost a node accepts no new client until it has elected a leader, which takes up to ten seconds. So
the link stays connected to every node, and uses the first one that answers.
"""

import logging
import math
import select
import time
from collections.abc import Iterable, Sequence

from common.bus.connection import HOUSEKEEPING_S, Connection, Incoming
from common.bus.endpoint import Endpoint

__all__ = ["Incoming", "Link"]

# A flood must not keep the caller from its clock.
_MOST_READS_PER_POLL = 100
# A node that has lost its power closes no connection, so a quiet one is asked for a sign of life.
_PING_AFTER_S, _ANSWER_WITHIN_S = 0.5, 1.5
# During an election NATS stalls the connection that sends a retained message, and everything behind it.
_ELECTION_S = 15.0

log = logging.getLogger(__name__)


class Link:
    """`connections` rises each time the caller should announce itself again: on connecting, and on a change of node.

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
        self.endpoint, self._quiet = endpoint, quiet
        self.connected = False
        self.connections = 0
        self._nodes = [Connection(node, name, subscriptions, will, retry_s, quiet) for node in endpoint.nodes]
        self._answering: list[Connection] = []
        self._successes = 0
        self._election_ends_s = -math.inf
        self._to_retain: dict[str, bytes] = {}

    @property
    def problem(self) -> str:
        return "; ".join(dict.fromkeys(node.problem for node in self._nodes))

    @property
    def broker_expires_s(self) -> float | None:
        """When the first of the nodes' certificates expires, in seconds since 1970. None without TLS."""
        return min((node.expires_s for node in self._nodes if node.expires_s), default=None)

    def poll(self, timeout_s: float, most: int = _MOST_READS_PER_POLL) -> list[Incoming]:
        """Wait up to `timeout_s` for traffic, and return up to about `most` messages. It may return early with none."""
        now_s = time.monotonic()
        timeout_s = max(min(timeout_s, HOUSEKEEPING_S, *[node.tend(now_s) for node in self._nodes]), 0.0)
        in_use = self._answering[:1]
        for _ in range(most):
            if not self._exchange(timeout_s):
                break
            timeout_s = 0.0
        self._choose(time.monotonic())
        messages: list[Incoming] = []
        # Every node brings the same messages. One that is still subscribing keeps the retained ones that come first.
        source = (self._answering or in_use)[:1]
        for node in self._nodes:
            if node in source:
                messages, node.inbox = node.inbox, []
            elif node.usable or not node.socket:
                node.inbox.clear()
        return messages

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send at QoS 0, or retained at QoS 1. While there is no connection, the message is discarded."""
        if not self.connected:
            return
        if retain:
            self._to_retain.pop(topic, None)
            if time.monotonic() < self._election_ends_s:
                self._to_retain[topic], retain = payload, False
        self._answering[0].publish(topic, payload, retain)

    def publish_all(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Publish at QoS 0 in as few TCP segments as hold them, so that the broker is not woken for each."""
        for node in self._answering[:1]:
            node.cork(True)
            try:
                for topic, payload in messages:
                    node.publish(topic, payload, False)
            finally:
                node.cork(False)

    def close(self) -> None:
        """Send what is still queued and disconnect, so that the broker does not publish the will."""
        deadline_s = time.monotonic() + 1.0
        for node in self._nodes:
            node.stop_dialling()
        self._election_ends_s = -math.inf
        self._retain_held()
        # Closing with unread acknowledgements resets the connection, and the broker may then lose our last words.
        self.poll(0.05)
        self.connected, self._answering = False, []
        for node in self._nodes:
            node.say_goodbye()
        while any(node.wants_write for node in self._nodes) and time.monotonic() < deadline_s:
            self._exchange(0.05)
        for node in self._nodes:
            node.hang_up()

    def _exchange(self, timeout_s: float) -> bool:
        """Write what can be written, and read a packet from each node that has one. Returns whether any had."""
        nodes = [node for node in self._nodes if node.socket and node.socket.fileno() >= 0]
        if not nodes:
            time.sleep(timeout_s)
            return False
        decrypted = [node.socket for node in nodes if node.has_decrypted]
        writers = [node.socket for node in nodes if node.wants_write]
        readable, writable, _ = select.select([n.socket for n in nodes], writers, [], 0.0 if decrypted else timeout_s)
        readable += decrypted
        for node in nodes:
            if node.socket in writable:
                node.write()
            if node.socket in readable:
                node.read(time.monotonic())
        return bool(readable)

    def _choose(self, now_s: float) -> None:
        before = self._answering
        usable = [node for node in self._nodes if node.usable]
        # A slow node is better than none.
        self._answering = [node for node in usable if len(usable) == 1 or _answers(node, now_s)] or usable[:1]
        self.connected = bool(usable)
        successes = sum(node.successes for node in self._nodes)
        if self._answering != before or successes != self._successes:
            self._successes = successes
            self.connections += self.connected
            if self.connected and any(node not in self._answering for node in before):
                self._election_ends_s = now_s + _ELECTION_S
                if before[0] is not self._answering[0] and not self._quiet:
                    log.warning("%s does not answer. Using %s.", before[0].endpoint, self._answering[0].endpoint)
        if self._to_retain and now_s >= self._election_ends_s:
            self._retain_held()

    def _retain_held(self) -> None:
        held, self._to_retain = self._to_retain, {}
        for topic, payload in held.items():
            self.publish(topic, payload, retain=True)


def _answers(node: Connection, now_s: float) -> bool:
    if node.pinged_s <= node.heard_s < now_s - _PING_AFTER_S:
        node.ping(now_s)
    return node.pinged_s <= node.heard_s or now_s < node.pinged_s + _ANSWER_WITHIN_S
