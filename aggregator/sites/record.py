"""What the aggregator knows of one site: who speaks for it, whether it follows, and what it is likely delivering."""

import logging
import math

from aggregator.sites.delivery import Delivery
from aggregator.sites.plausibility import IMPLAUSIBLE
from aggregator.sites.sent import SentSetpoints
from aggregator.sites.stop import EarlierAgent, Standstill
from aggregator.sites.totals import RunningTotals
from common.bus.messages import ANY_BOOT, Setpoint, SiteView, Telemetry, Totals

# In steps. Telemetry is about one step old when it is used, and two if the last one was lost.
_FRESH_STEPS = 1.5
# A second agent reports every step, so it is taken to be gone when two of its reports in a row have not come.
_TWIN_STEPS = 3
# A telemetry that was set aside shows for this long, so that a scrape every half minute sees it.
_DOUBTED_STEPS = 15

log = logging.getLogger(__name__)


class SiteRecord:
    def __init__(self, name: str, aggregator_boot: str, step_s: float) -> None:
        self.name = name
        self.telemetry: Telemetry | None = None
        self.first: Telemetry | None = None  # of those that told an SoC
        self.last: Telemetry | None = None
        self.received_s = self.fresh_until_s = -math.inf
        self.offline = True  # its will or its goodbye has come, or it was never heard
        self.restarts = 0
        self.setpoint_kw = 0.0  # the last one sent, or under a curve what that last asked of the site
        self.delivery, self.earlier_agent = Delivery(step_s), EarlierAgent()
        self._standstill: Standstill | None = None  # while it is being sent stops
        self._step_s, self._twin_until_s, self._doubted_until_s = step_s, -math.inf, -math.inf
        self._sent, self._totals = SentSetpoints(aggregator_boot, step_s), RunningTotals()

    def hear(self, telemetry: Telemetry, now_s: float) -> bool:
        """Take a telemetry, unless it is out of date or comes from a second agent."""
        held, fresh = self.telemetry, now_s < self.fresh_until_s
        if held and telemetry.agent_boot == held.agent_boot:
            if telemetry.number <= held.number or (not fresh and not self._sent.welcome_back(telemetry, now_s)):
                return False
        elif fresh:
            self._twin_until_s = now_s + _TWIN_STEPS * self._step_s
            return False
        else:
            self._greet(telemetry)
        if held and telemetry.stopped is None:
            self.earlier_agent.restore(telemetry, held)
        if self._standstill:
            self._standstill.check(telemetry, now_s)
        self.telemetry, self.offline = telemetry, False
        if telemetry.energy_kwh:
            self.first, self.last = self.first or telemetry, telemetry
        self.received_s, self.fresh_until_s = now_s, now_s + _FRESH_STEPS * self._step_s
        if "stopping" in telemetry.reasons:
            self.lose(telemetry.agent_boot)
        return True

    def doubt(self, now_s: float) -> None:
        """Note that something which it sent was set aside."""
        self._doubted_until_s = now_s + _DOUBTED_STEPS * self._step_s

    def skip_totals(self, before: Totals) -> None:
        """Book nothing of the change from these totals to the latest."""
        assert self.telemetry is not None
        self._totals.rebase(before, self.telemetry.totals)

    def lose(self, boot: str) -> None:
        """A will counts only for its own boot. The batteries may still be delivering."""
        if self.telemetry and self.telemetry.agent_boot == boot:
            self.offline, self.fresh_until_s = True, -math.inf

    def follows(self, now_s: float) -> bool:
        """Whether it is fresh and has answered one of its last two setpoints, so that it can be given a share."""
        telemetry, sent = self.telemetry, self._sent
        if telemetry is None or now_s >= self.fresh_until_s:
            return False
        return telemetry.aggregator_boot in (sent.aggregator_boot, "") and telemetry.step >= sent.previous_step

    def estimate_kw(self, now_s: float) -> float:
        """Its power in the step that starts now, if no new setpoint reaches it."""
        middle_s = now_s + self._step_s / 2
        if self.telemetry and now_s < self.fresh_until_s:
            return self.telemetry.power_kw if middle_s < self.received_s + self.telemetry.expires_in_s else 0.0
        if middle_s >= self._sent.expires_s or (self.telemetry and "stopping" in self.telemetry.reasons):
            return 0.0
        return math.copysign(min(abs(self.setpoint_kw), self.delivery.limit_kw(self.setpoint_kw)), self.setpoint_kw)

    def command(self, step: int, power_kw: float, forecast_kw: list[float], lifetime_s: float) -> Setpoint:
        assert self.telemetry is not None
        sent, self._standstill = self._sent, None
        sent.previous_step, sent.step, sent.expires_s = sent.step, step, self.received_s + lifetime_s
        self.setpoint_kw, boot, echo = power_kw, self.telemetry.agent_boot, self.telemetry.number
        setpoint = Setpoint(sent.aggregator_boot, boot, step, power_kw, forecast_kw, lifetime_s, echo)
        setpoint.stop = False
        return setpoint

    def stop(self, step: int, lifetime_s: float, now_s: float) -> Setpoint:
        """A stop, whether or not the site is heard."""
        telemetry, standstill = self.telemetry, self._standstill or Standstill(self._step_s, now_s)
        if now_s < self.fresh_until_s:
            setpoint = self.command(step, 0.0, [], lifetime_s)
        else:
            # It may not arrive, so the site is still counted as before. An earlier agent refuses it once its echo is
            # too old, but it drops its curve if it sees a setpoint for another boot.
            setpoint = Setpoint(self._sent.aggregator_boot, ANY_BOOT, step, 0.0, [], lifetime_s, 0)
            if telemetry and now_s < self.received_s + lifetime_s:
                setpoint.agent_boot, setpoint.echo = telemetry.agent_boot, telemetry.number
        setpoint.stop, self._standstill = True, standstill
        return setpoint

    def view(self, power_kw: float, estimated: bool, now_s: float) -> SiteView:
        doubted = now_s < self._doubted_until_s
        if self.telemetry is None or now_s >= self.fresh_until_s:
            setpoint_kw = self.setpoint_kw if power_kw else 0.0
            return SiteView(
                "offline" if self.offline else "silent", setpoint_kw, power_kw, estimated, [IMPLAUSIBLE] * doubted
            )
        own = {
            "not_stopped": self._standstill is not None and self._standstill.is_broken(now_s),
            "not_following": not self.follows(now_s),
            "under_delivering": bool(self.delivery.derated_sign),
            IMPLAUSIBLE: doubted,
            "two_agents": now_s < self._twin_until_s,
        }
        reasons = list(dict.fromkeys([code for code, holds in own.items() if holds] + self.telemetry.reasons))[:32]
        sound = reasons in ([], ["module_out"])  # maintenance is no fault
        view = SiteView("ok" if sound else "degraded", self.setpoint_kw, power_kw, estimated, reasons)
        view.import_kw = self.telemetry.connection.import_kw if self.telemetry.connection else None
        return view

    def totals(self) -> Totals:
        """What the site has booked since this aggregator first heard it, across its restarts."""
        return self._totals.totals(self.telemetry.totals if self.telemetry else None)

    def _greet(self, telemetry: Telemetry) -> None:
        """Take the first telemetry of a boot."""
        last = self.telemetry.totals if self.telemetry else None
        if last:
            self.restarts += 1
            lost_s = last.seconds - telemetry.totals.seconds
            log.warning("Site %s restarted. Its own totals lost %.0f s; ours go on.", self.name, max(lost_s, 0.0))
        self._totals.rebase(last, telemetry.totals)
        self._sent.start_over()
