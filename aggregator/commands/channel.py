"""Commands on their way: from the broker to the handler, and the orders back to the broker and the disk."""

import logging
import math
import time
from pathlib import Path

from aggregator.commands.handler import CommandHandler, FleetState
from aggregator.commands.merge import in_force, merged
from aggregator.commands.replay_guard import ReplayGuard
from aggregator.records import saved
from aggregator.records.events import Event, printable
from common.bus import wire
from common.bus.commands import Command, Reply, StandingOrders, typed_limit
from common.bus.link import Incoming, Link
from common.bus.topics import Topics
from common.errors import InputError
from common.files import writing
from common.fleet.connection import by_site

FILE = "orders.json"
# Far more than people or a trading system send, and few enough that a flood cannot hold up a step.
_MOST_PER_STEP = 200

log = logging.getLogger(__name__)


class CommandChannel:
    """Commands wait for the next step to begin. Call `apply` before its setpoints go out, and `confirm` after."""

    def __init__(
        self, handler: CommandHandler, link: Link, topics: Topics, boot: str, guard: ReplayGuard, folder: Path | None
    ) -> None:
        self.handler, self._guard = handler, guard
        self.failing = False
        self._link, self._topics, self._boot = link, topics, boot
        self._path = folder and folder / FILE
        self._waiting: list[Command] = []
        self._replies: list[Reply] = []
        self._taken, self._connected_s = 0, math.inf
        if self._path and (kept := saved.load(StandingOrders, self._path)):
            self._merge(kept, str(self._path), witnessed=False)
        self._saved, self._on_broker = handler.standing, StandingOrders()

    def receive(self, message: Incoming) -> None:
        """A message on the topic of commands or of orders."""
        if message.topic == self._topics.orders:
            other = wire.decode(StandingOrders, message.payload) if message.payload else StandingOrders()
            self._merge(other, "the broker", not message.retained and other.revision >= 1000 * self._connected_s)
            self._on_broker = other
        elif message.retained:
            raise wire.BadMessage("unexpected", "a retained command")
        elif message.payload:
            self._take(wire.decode(Command, message.payload))

    def reconnected(self) -> None:
        """A broker that has restarted has lost what it retained."""
        self._on_broker, self._connected_s = StandingOrders(), time.time()

    def apply(self, now: FleetState | None) -> list[Event]:
        """With no situation this aggregator stands by, and the commands are left for their senders to send again."""
        waiting, self._waiting, self._taken = self._waiting, [], 0
        if now is None:
            return []
        events = [Event(now.time_s, "fleet", "", "", text) for text in self.handler.expire(now, time.time())]
        for command in waiting:
            if (reply := self._guard.earlier_reply(command)) is None:
                reply = self._decide(command, now)
                self._guard.answered(command, reply)
                kind = "command" if reply.outcome == "applied" else "refused"
                events.append(Event(now.time_s, kind, _words(command), command.sender, reply.text))
            self._replies.append(reply)
        for event in events:
            who = f"{event.subject!r} from {printable(event.sender)}: " if event.sender else ""
            log.log(logging.WARNING if event.kind == "refused" else logging.INFO, "%s%s", who, event.text)
        return events

    def confirm(self) -> None:
        """Keep the orders first, so that nothing is confirmed that a kill -9 could undo."""
        standing = self.handler.standing
        if standing.revision and standing is not self._on_broker and standing != self._on_broker:
            self._link.publish(self._topics.orders, wire.encode(standing), retain=True)
        self._on_broker = standing
        if self._path and standing is not self._saved:
            self._save(self._path, standing)
        for reply in self._replies:
            reply.saved = reply.outcome == "applied" and self._path is not None and not self.failing
            self._link.publish(self._topics.reply, wire.encode(reply))
        self._replies.clear()

    def _take(self, command: Command) -> None:
        self._taken += 1
        if self._taken > _MOST_PER_STEP:
            raise wire.BadMessage("unexpected", f"more than {_MOST_PER_STEP} commands in one step")
        if command.aggregator_boot == self._boot:
            self._waiting.append(command)
        elif not command.aggregator_boot and (step := self._guard.step_to_cite()) is not None:
            reply = Reply(command.id, "late", "It cites no step.", False, self._boot, step, self._guard.period_s)
            self._link.publish(self._topics.reply, wire.encode(reply))

    def _decide(self, command: Command, now: FleetState) -> Reply:
        if self._guard.is_late(command):
            return Reply(command.id, "late", "It came too late, and was not applied.")
        try:
            return Reply(command.id, "applied", self.handler.apply(command, now, time.time())[:1000])
        except InputError as error:
            return Reply(command.id, "refused", str(error)[:1000])

    def _merge(self, other: StandingOrders, where: str, witnessed: bool) -> None:
        before = self.handler.standing
        now = self.handler.standing = merged(before, other, witnessed)
        if in_force(now) != in_force(before):
            bid = [f"a bid of {now.bid_kw:,.10g} kW"] if now.bid_kw is not None else []
            orders = ["paused"] * now.paused + bid + [f"{printable(target)} is out" for target in now.out[:20]]
            limits = list(by_site(now.max_import_kw, now.max_export_kw).items())[:20]
            orders += [f"{printable(site)} may {own.in_words()}" for site, own in limits]
            log.info("Standing orders, from %s: %s.", where, ", ".join(orders) or "none")

    def _save(self, path: Path, standing: StandingOrders) -> None:
        try:
            writing.replace_file(path, saved.content(standing))
            self._saved, self.failing = standing, False
        except OSError as error:
            if not self.failing:
                log.error("%s cannot be written: %s. The orders hold, and the broker has them.", path, error.strerror)
            self.failing = True


def _words(command: Command) -> str:
    """As `regfleet ctl` takes it."""
    if command.action == "bid":
        return "bid schedule" if command.bid_kw is None else f"bid {command.bid_kw:.10g}"
    if command.action == "limit":
        return typed_limit(command.target, command.max_import_kw, command.max_export_kw) + " --clear" * command.clear
    return f"{command.action} {command.target}".strip()
