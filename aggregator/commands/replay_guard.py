"""Which commands may be applied (docs/protocol.md)."""

import math
from collections import OrderedDict
from collections.abc import Callable

from common.bus.commands import GRACE_S, Command, Reply

# Replies that are kept for repeats, beyond those of commands that have not lapsed. They take a few megabytes.
_REMEMBERED = 10_000


class ReplayGuard:
    """A command cites a fleet telemetry, so its age is known with no clock to synchronise.

    `clock` is monotonic, and it and `period_s` are in real seconds.
    """

    def __init__(self, period_s: float, clock: Callable[[], float]) -> None:
        self.period_s, self._lifetime_s, self._clock = period_s, period_s + GRACE_S, clock
        self._lapses_s: OrderedDict[int, float] = OrderedDict()  # by step
        self._replies: OrderedDict[str, tuple[float, Command, Reply]] = OrderedDict()

    def published(self, step: int) -> None:
        now_s = self._clock()
        self._lapses_s[step] = now_s + self._lifetime_s
        while next(iter(self._lapses_s.values())) < now_s:
            self._lapses_s.popitem(last=False)

    def step_to_cite(self) -> int | None:
        """The latest, unless this aggregator has ceased to publish steps."""
        step = next(reversed(self._lapses_s), None)
        return step if step is not None and self._clock() < self._lapses_s[step] - GRACE_S else None

    def earlier_reply(self, command: Command) -> Reply | None:
        """What a repeat is answered with."""
        if (known := self._replies.get(command.id)) is None:
            return None
        _, first, reply = known
        if (first.action, first.target, first.bid_kw) != (command.action, command.target, command.bid_kw):
            return Reply(command.id, "refused", "Another command had this id. Give each its own.")
        return reply

    def is_late(self, command: Command) -> bool:
        """Whether it has lapsed, or a later one from the same sender has overtaken it."""
        if (now_s := self._clock()) > self._lapses_s.get(command.step, -math.inf):
            return True
        for at_s, other, reply in reversed(self._replies.values()):
            if at_s < now_s - self._lifetime_s:
                break
            if other.sender == command.sender and other.step > command.step and reply.outcome == "applied":
                return True
        return False

    def answered(self, command: Command, reply: Reply) -> None:
        now_s = self._clock()
        self._replies[command.id] = now_s, command, reply
        # One that is forgotten must be too late to be applied again.
        while len(self._replies) > _REMEMBERED and next(iter(self._replies.values()))[0] < now_s - self._lifetime_s:
            self._replies.popitem(last=False)
