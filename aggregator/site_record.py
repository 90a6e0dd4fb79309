"""What the aggregator knows of one site: who speaks for it, whether it follows, and what it is likely delivering."""

import logging
import math
from dataclasses import astuple

from common.bus.messages import Setpoint, SiteView, Telemetry, Totals

# In steps. Telemetry is about one step old when it is used, and two if the last one was lost.
_FRESH_STEPS = 1.5
# Shares of a site's rating. The first is wider than a meter's error; the second applies once it is known to fall short.
_SHORT_TOLERANCE, _SHORT_TRACKING = 0.02, 0.004
# A capped site is offered this share of its rating times steps² more, which finds out cheaply if it has recovered.
_PROBE = 0.001

log = logging.getLogger(__name__)


class SiteRecord:
    def __init__(self, name: str, aggregator_boot: str, step_s: float) -> None:
        self.name = name
        self.telemetry: Telemetry | None = None
        self.first: Telemetry | None = None
        self.received_s = self.fresh_until_s = -math.inf
        self.offline = True  # its will or its goodbye has come, or it was never heard
        self.restarts = 0
        self.setpoint_kw = 0.0  # the last one sent
        self.cap_sign = 0.0
        self._aggregator_boot, self._step_s = aggregator_boot, step_s
        self._sent_step = self._previous_step = -1
        self._previous_kw = 0.0
        self._expires_s = self._twin_until_s = -math.inf
        self._cap_kw, self._cap_steps = 0.0, 0
        self._banked = [0.0] * len(Totals.__dataclass_fields__)

    def hear(self, telemetry: Telemetry, now_s: float) -> bool:
        """Take a telemetry, unless it is out of date or comes from a second agent."""
        held, fresh = self.telemetry, now_s < self.fresh_until_s
        if held and telemetry.agent_boot == held.agent_boot:
            if telemetry.number <= held.number or (not fresh and not self._welcome_back(telemetry, now_s)):
                return False
        elif fresh:
            self._twin_until_s = now_s + 3 * self._step_s
            return False
        else:
            self._rebase(telemetry)
            self._sent_step = self._previous_step = -1
        self.telemetry, self.offline = telemetry, False
        self.received_s, self.fresh_until_s = now_s, now_s + _FRESH_STEPS * self._step_s
        if "stopping" in telemetry.reasons:
            self.lose(telemetry.agent_boot)
        return True

    def lose(self, boot: str) -> None:
        """A will counts only for its own boot. The batteries may still be delivering."""
        if self.telemetry and self.telemetry.agent_boot == boot:
            self.offline, self.fresh_until_s = True, -math.inf

    def follows(self, now_s: float) -> bool:
        """Whether it is fresh and has answered one of its last two setpoints, so that it can be given a share."""
        telemetry = self.telemetry
        if telemetry is None or now_s >= self.fresh_until_s:
            return False
        return telemetry.aggregator_boot in (self._aggregator_boot, "") and telemetry.step >= self._previous_step

    def estimate_kw(self, now_s: float) -> float:
        """Its power in the step that starts now, if no new setpoint reaches it."""
        middle_s = now_s + self._step_s / 2
        if self.telemetry and now_s < self.fresh_until_s:
            return self.telemetry.power_kw if middle_s < self.received_s + self.telemetry.expires_in_s else 0.0
        if middle_s >= self._expires_s or (self.telemetry and "stopping" in self.telemetry.reasons):
            return 0.0
        # What it fell short by when last measured, it still falls short by.
        capped = self.cap_sign * self.setpoint_kw > self._cap_kw
        return self.cap_sign * self._cap_kw if capped else self.setpoint_kw

    def command(self, step: int, power_kw: float, forecast_kw: list[float], lifetime_s: float) -> Setpoint:
        assert self.telemetry is not None
        self._previous_step, self._previous_kw = self._sent_step, self.setpoint_kw
        self._sent_step, self.setpoint_kw, self._expires_s = step, power_kw, self.received_s + lifetime_s
        boot, echo = self.telemetry.agent_boot, self.telemetry.number
        return Setpoint(self._aggregator_boot, boot, step, power_kw, forecast_kw, lifetime_s, echo)

    def judge(self) -> None:
        """Cap a site that delivers less than it is asked. Call it once a step, while the site follows.

        The measure is the smaller of its last two setpoints, so that a site that is still ramping is not capped.
        """
        assert self.telemetry is not None
        telemetry, sign = self.telemetry, math.copysign(1.0, self.setpoint_kw)
        expected_kw = min(sign * self.setpoint_kw, sign * self._previous_kw)
        tolerance_kw = (_SHORT_TRACKING if self.cap_sign == sign else _SHORT_TOLERANCE) * telemetry.rated_kw
        answered = telemetry.step == self._sent_step >= 0 and "too_small" not in telemetry.reasons
        if answered and expected_kw > 0 and expected_kw - sign * telemetry.power_kw > tolerance_kw:
            self.cap_sign, self._cap_kw, self._cap_steps = sign, max(sign * telemetry.power_kw, 0.0), 0
        elif self.cap_sign:
            self._cap_steps += 1
            if _PROBE * self._cap_steps**2 > 1:
                self.cap_sign = 0.0

    def cap_kw(self, request_kw: float) -> float:
        if self.telemetry and self.cap_sign * request_kw > 0:
            return self._cap_kw + _PROBE * self.telemetry.rated_kw * self._cap_steps**2
        return math.inf

    def view(self, power_kw: float, estimated: bool, now_s: float) -> SiteView:
        if self.telemetry is None or now_s >= self.fresh_until_s:
            setpoint_kw = self.setpoint_kw if power_kw else 0.0
            return SiteView("offline" if self.offline else "silent", setpoint_kw, power_kw, estimated, [])
        own = {
            "not_following": not self.follows(now_s),
            "under_delivering": bool(self.cap_sign),
            "two_agents": now_s < self._twin_until_s,
        }
        reasons = list(dict.fromkeys([code for code, holds in own.items() if holds] + self.telemetry.reasons))[:32]
        return SiteView("degraded" if reasons else "ok", self.setpoint_kw, power_kw, estimated, reasons)

    def totals(self) -> Totals:
        """What the site has booked since this aggregator first heard it, across its restarts."""
        if self.telemetry is None:
            return Totals(*self._banked)
        pairs = zip(self._banked, astuple(self.telemetry.totals), strict=True)
        return Totals(*(max(banked + latest, 0.0) for banked, latest in pairs))

    def _welcome_back(self, telemetry: Telemetry, now_s: float) -> bool:
        """After a silence, a telemetry may have been on its way for any time. Returns False if it is known to be old.

        Unless it shows a setpoint that is still in force, the site must answer a new one before it gets a share.
        """
        if telemetry.aggregator_boot == self._aggregator_boot and telemetry.expires_in_s > 0:
            return now_s < self._expires_s - max(self._sent_step - telemetry.step, 0) * self._step_s
        if self._sent_step >= 0:
            self._previous_step = self._sent_step = self._sent_step + 1
        return True

    def _rebase(self, telemetry: Telemetry) -> None:
        """Count a new boot's totals from where they stand now, so that a restart adds nothing and takes nothing."""
        if self.telemetry:
            self.restarts += 1
            lost_s = self.telemetry.totals.seconds - telemetry.totals.seconds
            log.warning("Site %s restarted. Its own totals lost %.0f s; ours go on.", self.name, max(lost_s, 0.0))
        pairs = zip(astuple(self.totals()), astuple(telemetry.totals), strict=True)
        self._banked = [so_far - start for so_far, start in pairs]
        self.first = self.first or telemetry
