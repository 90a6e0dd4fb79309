"""The operator's end of the commands (docs/protocol.md)."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

from common.bus import wire
from common.bus.commands import GRACE_S, Action, Command, Reply
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import FleetTelemetry, new_boot
from common.bus.topics import Topics
from common.errors import RunError
from common.fleet.connection import NO_LIMITS, Limits

# As docs/protocol.md asks of every sender.
_REPEAT_AFTER_S = 1.0


class Operator:
    """Its calls raise RunError if no aggregator answers within `timeout_s`."""

    def __init__(self, endpoint: Endpoint, topics: Topics, sender: str, timeout_s: float) -> None:
        self._topics, self._sender, self._timeout_s = topics, sender, timeout_s
        self._link = Link(endpoint, "operator", [topics.reply, topics.aggregator_telemetry], retry_s=0.2, quiet=True)

    def status(self) -> FleetTelemetry:
        """The next step that ends."""
        deadline_s = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline_s:
            if steps := [message for message in self._poll() if isinstance(message, FleetTelemetry)]:
                return steps[-1]
        raise self._unheard()

    def command(
        self, action: Action, target: str = "", bid_kw: float | None = None, limits: Limits = NO_LIMITS
    ) -> Reply:
        """Send it until it is applied or refused. Once this has given up, no copy that it sent can be applied.

        A `limit` with no `limits` ends the site's order.
        """
        deadline_s, clear = time.monotonic() + self._timeout_s, action == "limit" and limits == NO_LIMITS
        uncited = Command(new_boot(), self._sender, "", 0, action, target, bid_kw, *limits, clear)
        if (step := self._step_to_cite(uncited, deadline_s)) is None:
            raise self._unheard()
        while step:
            command = replace(uncited, id=new_boot(), aggregator_boot=step.aggregator_boot, step=step.step)
            if reply := self._offer(command, step.period_s):
                return reply
            step = self._step_to_cite(uncited, deadline_s)
        raise RunError(
            "Nobody confirmed the command, and it has lapsed. `regfleet ctl status` shows what is in force. "
            "Only the operator's role may command: check the certificate, and the broker's ACL."
        )

    def close(self) -> None:
        self._link.close()

    def _unheard(self) -> RunError:
        if not self._link.connected:
            return RunError(f"No connection to {self._link.endpoint}: {self._link.problem}.")
        return RunError(
            f"No aggregator was heard on {self._topics.aggregator_telemetry} within {self._timeout_s:g} s. Is one "
            "running with this --prefix, and does the broker's ACL have the operator's role?"
        )

    def _step_to_cite(self, uncited: Command, deadline_s: float) -> FleetTelemetry | Reply | None:
        """Asking for one saves the wait for the end of a step."""
        asked = False
        while time.monotonic() < deadline_s:
            if self._link.connected and not asked:
                self._link.publish(self._topics.command, wire.encode(uncited))
                asked = True
            for message in self._poll():
                if isinstance(message, FleetTelemetry) and not message.product:
                    raise RunError("The aggregator is of the first release, which takes no commands. Upgrade it.")
                if isinstance(message, FleetTelemetry) and not message.status and uncited.action == "limit":
                    raise RunError("The aggregator is of the second release, which knows no limits. Upgrade it.")
                if isinstance(message, FleetTelemetry) or (message.id == uncited.id and message.aggregator_boot):
                    return message
        return None

    def _offer(self, command: Command, period_s: float) -> Reply | None:
        """Repeat a command until it is answered. None if it has lapsed, or its aggregator has been replaced."""
        repeat_s = heard_s = time.monotonic()
        lapses_s = heard_s + period_s + GRACE_S
        while (now_s := time.monotonic()) < lapses_s + min(period_s, _REPEAT_AFTER_S):
            if repeat_s <= now_s:
                self._link.publish(self._topics.command, wire.encode(command))
                repeat_s = now_s + _REPEAT_AFTER_S
            for message in self._poll():
                if isinstance(message, Reply):
                    if message.id == command.id:
                        return None if message.outcome == "late" else message
                elif message.aggregator_boot == command.aggregator_boot:
                    heard_s = now_s
                elif now_s > heard_s + 2 * period_s:
                    return None
        return None

    def _poll(self) -> Iterator[FleetTelemetry | Reply]:
        for message in self._link.poll(0.05):
            with contextlib.suppress(wire.BadMessage):
                if message.retained:
                    continue
                if message.topic == self._topics.reply:
                    yield wire.decode(Reply, message.payload)
                else:
                    yield wire.decode(FleetTelemetry, message.payload)
