"""The agent's logic, with no I/O and no clock: measurements and setpoints in, powers and telemetry out."""

import math

import numpy as np

from bess_agent.dispatch.strategies import make_strategy
from bess_agent.dispatch.strategies.pricing import Prices
from bess_agent.dispatch.survey import Survey
from bess_agent.estimation.learning.learner import Learner
from bess_agent.follower import Follower
from bess_agent.ledger.book import Ledger
from common.bus.messages import Telemetry, Totals
from common.bus.reasons import MODULE_REASONS
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records

# A shortfall below this share of the site's rating is not worth a reason.
_NEGLIGIBLE = 1e-4


class AgentCore:
    """Call `observe` first, at least once a step and before `telemetry`, and `dispatch` as often as the request moves.

    Times are in seconds, from any origin. `outlasts_s` is the longest that a command can stay in force. By default that
    is its lifetime and a step, in case the agent dies just after sending it.
    """

    def __init__(
        self, site: Site, settings: Settings, step_s: float, boot: str, outlasts_s: float | None = None
    ) -> None:
        lifetime_s = settings.expiry_steps * step_s
        self.boot = boot
        self.follower = Follower(boot, step_s, lifetime_s, settings.autonomy_s)
        self.ledger = Ledger(site, outlasts_s or lifetime_s + step_s, settings, step_s)
        self._learner = Learner(site, settings.model) if settings.learns else None
        self._totals = self.ledger.totals.view(np.float64)
        self.step_s, self.hold_s = step_s, lifetime_s
        self.command_kw = np.zeros(len(site.modules))
        self._prices = Prices(site, settings)
        self._survey = Survey(site, self._prices)
        self._strategy = make_strategy(site, settings, step_s, self._prices)
        self._rated_kw = sum(module.power_kw for module in site.modules)
        self._site_limit_kw = site.max_power_kw or math.inf
        self._shortfall = "too_small" if settings.reshare else "not_reshared"
        self._setpoint_kw = self._stray_kw = self._gap_usd_per_h = 0.0
        self._observed_s = math.nan
        self._reverts_s = math.inf  # when the device drops the last command by itself
        self._modules_out = self.follower.modules_out

    def observe(self, measured: Records, now_s: float) -> None:
        """Book what the modules did since the last call."""
        if now_s > self._reverts_s:
            self._stand_still(math.nan, self._reverts_s)
        seconds = 0.0 if math.isnan(self._observed_s) else now_s - self._observed_s
        self.ledger.book(measured, self.command_kw, self._setpoint_kw, self._gap_usd_per_h, seconds)
        if self._learner:
            self._learner.observe(self.ledger.modules, measured, seconds)
        self._observed_s = now_s

    def dispatch(self, now_s: float, request_kw: float | None = None) -> FloatArray:
        """Each module's power, or zeros if no setpoint is in force. Valid until the next call.

        `request_kw` takes the place of the setpoint's own power.
        """
        follower, ledger = self.follower, self.ledger
        follower.expire(now_s)
        if follower.modules_out is not self._modules_out:
            self._modules_out = follower.modules_out
            ledger.take_out(self._modules_out)
        setpoint = follower.setpoint
        self._prices.value_stored(setpoint.stored_usd_per_kwh if setpoint else 0.0)
        if setpoint is None:
            self._setpoint_kw = self._stray_kw = 0.0
            return self._stand_still(math.nan, now_s)
        request_kw = self._setpoint_kw = setpoint.power_kw if request_kw is None else request_kw
        if abs(request_kw) > self._site_limit_kw:
            request_kw = math.copysign(self._site_limit_kw, request_kw)
        self._stray_kw = ledger.stray_kw
        wanted_kw = request_kw - self._stray_kw
        if not wanted_kw:
            return self._stand_still(0.0, now_s)
        self._gap_usd_per_h = self._strategy.dispatch(ledger.modules, wanted_kw, setpoint.forecast_kw, self.command_kw)
        ledger.issue(self.command_kw, wanted_kw, now_s - self._observed_s)
        self._reverts_s = now_s + self.hold_s
        return self.command_kw

    def _stand_still(self, request_kw: float, now_s: float) -> FloatArray:
        self.command_kw[:] = self._gap_usd_per_h = 0.0
        self.ledger.issue(self.command_kw, request_kw, now_s - self._observed_s)
        self._reverts_s = math.inf if math.isnan(request_kw) else now_s + self.hold_s
        return self.command_kw

    def telemetry(self, now_s: float) -> Telemetry:
        follower, ledger = self.follower, self.ledger
        energy_kwh, soc, spread, discharge, charge, modules = self._survey.take(ledger.modules)
        telemetry = Telemetry(
            self.boot,
            follower.next_number(now_s),
            follower.aggregator_boot,
            follower.step,
            self._setpoint_kw,
            follower.expires_s - now_s if follower.expires_s > now_s else 0.0,
            ledger.power_kw,
            self._rated_kw,
            energy_kwh,
            soc,
            spread,
            discharge,
            charge,
            Totals(*self._totals.tolist()),
            modules,
            [code for bit, code in MODULE_REASONS.items() if ledger.flags & bit] if ledger.flags else [],
        )
        telemetry.response_s = ledger.response_s
        if abs(self._setpoint_kw - ledger.power_kw) > _NEGLIGIBLE * self._rated_kw:
            telemetry.reasons += self._why_short(telemetry)
        if self._learner:
            telemetry.learned = self._learner.table
            telemetry.reasons += self._learner.reasons
        if follower.setpoint is None:
            telemetry.reasons.append("no_setpoint")
        if now_s < follower.rival_aggregator_s:
            telemetry.reasons.append("two_aggregators")
        if now_s < follower.rival_agent_s:
            telemetry.reasons.append("two_agents")
        return telemetry

    def _why_short(self, telemetry: Telemetry) -> list[str]:
        """Why the plan does not add up to the setpoint. Modules that miss their commands have flags of their own."""
        planned_kw = float(self.command_kw.sum()) - self.ledger.added_kw + self._stray_kw
        if abs(self._setpoint_kw - planned_kw) <= _NEGLIGIBLE * self._rated_kw:
            return []
        capability = telemetry.discharge if self._setpoint_kw > 0 else telemetry.charge
        if abs(self._setpoint_kw) > capability.power_limit_kw:
            return ["power_limit"]
        return ["soc_limit" if abs(self._setpoint_kw) > capability.limit_kw else self._shortfall]
