"""Which setpoints an agent may apply, and until when (docs/protocol.md)."""

import math

from common.bus.messages import ANY_BOOT, Setpoint
from common.fleet.settings import MAX_EXPIRY_STEPS

# Telemetry goes out about once a step, so this outlasts the longest lifetime.
_REMEMBERED = 4 * MAX_EXPIRY_STEPS
_FRESH_STEPS = 1.5  # a setpoint is fresh until the next is overdue


class Follower:
    """Follows one aggregator boot at a time. All times are on the agent's own monotonic clock.

    `autonomy_s` is the longest that it keeps a setpoint with a curve.
    """

    def __init__(self, boot: str, step_s: float, lifetime_s: float, autonomy_s: float = 0.0) -> None:
        self.autonomy_s = autonomy_s
        self.aggregator_boot = ""
        self.step = -1
        self.setpoint: Setpoint | None = None  # the one in force
        self.expires_s = self.fresh_until_s = -math.inf
        self.stopped = False  # a stop is in force
        # As last told, also after that setpoint has expired: the modules out, and the limits on export and import.
        self.orders: tuple[tuple[str, ...], float | None, float | None] = ((), None, None)
        self.refused = 0
        # Until when another aggregator, or another agent of this site, counts as present.
        self.rival_aggregator_s = self.rival_agent_s = -math.inf
        self._boot, self._step_s, self._lifetime_s = boot, step_s, lifetime_s
        self._longest_s, self._number = MAX_EXPIRY_STEPS * step_s, -1
        self._oldest_echo = 0
        self._sent_s = [0.0] * _REMEMBERED
        self._release_s = -math.inf
        self._vetoed_by, self._vetoed_s = "", -math.inf  # the aggregator of a stop that was not ours to follow

    def next_number(self, now_s: float) -> int:
        """Number a telemetry that is being sent now."""
        self._number += 1
        self._sent_s[self._number % _REMEMBERED] = now_s
        return self._number

    def accept(self, setpoint: Setpoint, now_s: float) -> bool:
        """Put a setpoint in force, unless it is late, repeated, reordered or meant for another boot.

        One that is refused can still end the one in force: see `_heed`.
        """
        if now_s >= self.expires_s or now_s >= self._release_s:
            self.expire(now_s)
        if setpoint.agent_boot != self._boot:
            if setpoint.agent_boot != ANY_BOOT:
                self.rival_agent_s = now_s + self._lifetime_s
        elif self.aggregator_boot and setpoint.aggregator_boot != self.aggregator_boot:
            self.rival_aggregator_s = now_s + self._lifetime_s
        elif setpoint.step > self.step and self._oldest_echo <= setpoint.echo <= self._number:
            lifetime_s = setpoint.lifetime_s if setpoint.lifetime_s < self._longest_s else self._longest_s
            sent_s = self._sent_s[setpoint.echo % _REMEMBERED]
            if now_s < sent_s + lifetime_s and setpoint.echo > self._number - _REMEMBERED:
                self._follow(setpoint, sent_s, lifetime_s, now_s)
                return True
        self.refused += setpoint.agent_boot != ANY_BOOT
        self._heed(setpoint, now_s)
        return False

    def expire(self, now_s: float) -> None:
        """Drop a setpoint whose time is up, and let go of an aggregator that has been silent for a lifetime."""
        if now_s >= self.expires_s:
            self.setpoint, self.stopped = None, False
        if self.aggregator_boot and now_s >= self._release_s:
            self.release(self.aggregator_boot)

    def drop(self) -> None:
        """End the setpoint in force, and its curve."""
        self.setpoint, self.stopped, self.expires_s, self.fresh_until_s = None, False, -math.inf, -math.inf

    def release(self, aggregator_boot: str) -> None:
        """Stop following that boot. Whoever comes next must echo telemetry sent after now, which a dead boot cannot."""
        if aggregator_boot == self.aggregator_boot:
            self.aggregator_boot, self.step, self._oldest_echo = "", -1, self._number + 1
        if aggregator_boot == self._vetoed_by:
            self._vetoed_s = -math.inf

    def _follow(self, setpoint: Setpoint, sent_s: float, lifetime_s: float, now_s: float) -> None:
        self.aggregator_boot, self.step, self.setpoint = setpoint.aggregator_boot, setpoint.step, setpoint
        self.expires_s, self._release_s = sent_s + lifetime_s, now_s + lifetime_s
        self.fresh_until_s, self.rival_agent_s = now_s + _FRESH_STEPS * self._step_s, -math.inf
        # An earlier aggregator cannot say which it means, so its plain 0 kW counts as a stop.
        stop = not (setpoint.power_kw or setpoint.curve) if setpoint.stop is None else setpoint.stop
        self.stopped = stop or (now_s < self._vetoed_s and setpoint.aggregator_boot != self._vetoed_by)
        if setpoint.curve and not self.stopped:
            self.expires_s = sent_s + max(min(setpoint.autonomy_s, self.autonomy_s), lifetime_s)
        self.orders = setpoint.modules_out, setpoint.max_export_kw, setpoint.max_import_kw

    def _heed(self, refused: Setpoint, now_s: float) -> None:
        """Any stop stops the site, even one that is late or from a second aggregator, for as long as it is repeated.

        A setpoint for another agent ends ours too, since the site has been given to that one.
        """
        ours = self.setpoint
        same = ours is not None and refused.aggregator_boot == ours.aggregator_boot
        if ours is not None and same and refused.step <= ours.step:
            return
        if refused.stop:
            self._vetoed_by, self._vetoed_s = refused.aggregator_boot, now_s + self._lifetime_s
        replaced = refused.agent_boot not in (self._boot, ANY_BOOT) and (same or now_s >= self.fresh_until_s)
        if replaced:
            self.drop()
        elif refused.stop and ours is not None:
            self.stopped, self.expires_s = True, min(self.expires_s, now_s + self._lifetime_s)
        if same and refused.stop:  # so that a setpoint which it overtook cannot start the site again
            self.step = max(self.step, refused.step) if self.aggregator_boot else self.step
