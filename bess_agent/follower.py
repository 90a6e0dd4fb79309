"""Which setpoints an agent may apply, and until when (docs/protocol.md)."""

import math

from common.bus.messages import Setpoint
from common.fleet.settings import MAX_EXPIRY_STEPS

# Telemetry goes out about once a step, so this outlasts the longest lifetime.
_REMEMBERED = 4 * MAX_EXPIRY_STEPS


class Follower:
    """Follows one aggregator boot at a time. All times are on the agent's own monotonic clock.

    `autonomy_s` is the longest that it keeps a setpoint with a curve.
    """

    def __init__(self, boot: str, step_s: float, lifetime_s: float, autonomy_s: float = 0.0) -> None:
        self.autonomy_s = autonomy_s
        self.aggregator_boot = ""
        self.step = -1
        self.setpoint: Setpoint | None = None  # the one in force
        self.expires_s = -math.inf
        self.modules_out: frozenset[str] = frozenset()  # as last told, also after that setpoint has expired
        self.refused = 0
        # Until when another aggregator, or another agent of this site, counts as present.
        self.rival_aggregator_s = self.rival_agent_s = -math.inf
        self._boot, self._longest_s, self._lifetime_s = boot, MAX_EXPIRY_STEPS * step_s, lifetime_s
        self._number = -1
        self._oldest_echo = 0
        self._sent_s = [0.0] * _REMEMBERED
        self._release_s = -math.inf

    def next_number(self, now_s: float) -> int:
        """Number a telemetry that is being sent now."""
        self._number += 1
        self._sent_s[self._number % _REMEMBERED] = now_s
        return self._number

    def accept(self, setpoint: Setpoint, now_s: float) -> bool:
        """Put a setpoint in force, unless it is late, repeated, reordered or meant for another boot."""
        self.expire(now_s)
        if setpoint.agent_boot != self._boot:
            self.rival_agent_s = now_s + self._lifetime_s
            # Another agent has been given the site meanwhile, so a curve must not go on fighting it.
            self.expires_s = min(self.expires_s, self._release_s) if not self.aggregator_boot else self.expires_s
        elif self.aggregator_boot and setpoint.aggregator_boot != self.aggregator_boot:
            self.rival_aggregator_s = now_s + self._lifetime_s
        elif setpoint.step > self.step and self._oldest_echo <= setpoint.echo <= self._number:
            lifetime_s = min(setpoint.lifetime_s, self._longest_s)
            sent_s = self._sent_s[setpoint.echo % _REMEMBERED]
            if now_s < sent_s + lifetime_s and setpoint.echo > self._number - _REMEMBERED:
                self.aggregator_boot, self.step, self.setpoint = setpoint.aggregator_boot, setpoint.step, setpoint
                self.expires_s, self._release_s = sent_s + lifetime_s, now_s + lifetime_s
                if setpoint.curve:
                    self.expires_s = sent_s + max(min(setpoint.autonomy_s, self.autonomy_s), lifetime_s)
                if setpoint.modules_out or self.modules_out:
                    self.modules_out = frozenset(setpoint.modules_out)
                self.rival_agent_s = -math.inf
                return True
        self.refused += 1
        return False

    def expire(self, now_s: float) -> None:
        """Drop a setpoint whose time is up, and let go of an aggregator that has been silent for a lifetime."""
        if now_s >= self.expires_s:
            self.setpoint = None
        if self.aggregator_boot and now_s >= self._release_s:
            self.release(self.aggregator_boot)

    def release(self, aggregator_boot: str) -> None:
        """Stop following that boot. Whoever comes next must echo telemetry sent after now, which a dead boot cannot."""
        if aggregator_boot == self.aggregator_boot:
            self.aggregator_boot, self.step, self._oldest_echo = "", -1, self._number + 1
