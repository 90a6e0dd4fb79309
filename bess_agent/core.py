"""The agent's stages, with no I/O and no clock: readings and setpoints in, a plan and telemetry out."""

import math

import numpy as np

from bess_agent.dispatch.dispatcher import Dispatcher, Room, refresh
from bess_agent.dispatch.strategies import make_planner
from bess_agent.dispatch.strategies.held_back import HeldBack
from bess_agent.dispatch.strategies.pricing import Prices
from bess_agent.dispatch.survey import Survey
from bess_agent.dispatch.warranty import Warranty
from bess_agent.estimation.estimator import Estimator
from bess_agent.follower import Follower
from bess_agent.health import supervisor
from common.bus.messages import Telemetry, Totals
from common.bus.reasons import MODULE_REASONS
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel

# A shortfall below this share of the site's rating is not worth a reason: no meter would show it.
_NEGLIGIBLE = 1e-4


class AgentCore:
    """Times are in seconds, from any origin.

    `outlasts_s` is the longest that a command can stay in force. By default that is its lifetime and a step, in case
    the agent dies just after sending it.
    """

    def __init__(
        self, site: Site, settings: Settings, step_s: float, boot: str, outlasts_s: float | None = None
    ) -> None:
        self.site, self.settings, self.step_s, self.boot = site, settings, step_s, boot
        self.hold_s = settings.expiry_steps * step_s
        self.outlasts_s = outlasts_s or self.hold_s + step_s
        self.follower = Follower(boot, step_s, self.hold_s, settings.autonomy_s)
        self.estimator = Estimator(site, settings)
        self.health = supervisor.new_health(len(site.modules))
        self._stray_kw, self._response_s, self._reason_bits = 0.0, 0.0, 0  # what health last found of the site
        self._all_ok = bytes(len(site.modules))
        self._prices = Prices(site, settings)
        planner = make_planner(site, settings, step_s, self._prices)
        budgeted = any(module.max_cycles_per_day for module in site.modules)
        if budgeted and settings.strategy != "marginal":  # which goes by the budgets' prices
            planner = HeldBack(planner)
        self.dispatcher = Dispatcher(site, settings, step_s, planner, self.estimator)
        self.warranty = Warranty(site, settings, self._prices, self.dispatcher.modules) if budgeted else None
        self._survey = Survey(self._prices, self.dispatcher.modules)
        self._totals = self.estimator.accounts.totals.view(np.float64)
        self._rated_kw = sum(module.power_kw for module in site.modules)
        self._setpoint_kw = self._offset_kw = 0.0
        self._observed_s = math.inf

    def observe(self, measured: Records, room: Room, now_s: float) -> None:
        """Pass a reading through the stages."""
        seconds, self._observed_s = now_s - self._observed_s if now_s > self._observed_s else 0.0, now_s
        in_command = self.follower.setpoint is not None
        self.estimator.observe(measured, now_s, seconds, in_command, self._setpoint_kw, self.dispatcher.gap_usd_per_h)
        if seconds > self.step_s:  # after a stall, one reading is no more evidence than usual
            seconds = self.step_s
        estimator, dispatcher = self.estimator, self.dispatcher
        self._stray_kw, self._response_s, self._reason_bits, dispatcher.plain = _pass_on(
            measured,
            room.modules,
            estimator.estimates,
            estimator.accounts.modules,
            self.health,
            dispatcher.modules,
            dispatcher.memory,
            in_command,
            seconds,
            self.outlasts_s,
        )
        if self.warranty:
            self.warranty.refresh(now_s)

    def plan(self, room: Room, now_s: float, request_kw: float | None = None) -> FloatArray:
        """What each module should be commanded, until the next call. `request_kw` replaces the setpoint's own power."""
        setpoint = self.follower.setpoint
        self._prices.value_stored(setpoint.stored_usd_per_kwh if setpoint else 0.0)
        if setpoint is None or self.follower.stopped:
            self._setpoint_kw = self._offset_kw = 0.0
            return self.dispatcher.plan(None, (), room, now_s)
        self._setpoint_kw = setpoint.power_kw if request_kw is None else request_kw
        self._offset_kw = self._stray_kw
        wanted_kw = room.clip_kw(self._setpoint_kw)
        if self._offset_kw:
            wanted_kw = room.clip_kw(wanted_kw - self._offset_kw)
        return self.dispatcher.plan(wanted_kw, setpoint.forecast_kw, room, now_s)

    def telemetry(self, room: Room, command_kw: FloatArray, now_s: float) -> Telemetry:
        follower, learner, bits = self.follower, self.estimator.learner, self._reason_bits
        follower.expire(now_s)
        energy_kwh, soc, spread, discharge, charge, modules = self._survey.take(room.discharge_kw, room.charge_kw)
        telemetry = Telemetry(
            self.boot,
            follower.next_number(now_s),
            follower.aggregator_boot,
            follower.step,
            self._setpoint_kw,
            follower.expires_s - now_s if follower.expires_s > now_s else 0.0,
            self.estimator.power_kw,
            self._rated_kw,
            energy_kwh,
            soc,
            spread,
            discharge,
            charge,
            Totals(*self._totals.tolist()),
            modules,
            [code for bit, code in MODULE_REASONS.items() if bits & bit] if bits else [],
        )
        telemetry.response_s, telemetry.stopped = self._response_s, follower.stopped
        telemetry.module_health = self.health["state"].astype(np.uint8).tobytes() if bits else self._all_ok
        if abs(self._setpoint_kw - telemetry.power_kw) > _NEGLIGIBLE * self._rated_kw:
            telemetry.reasons += self._why_short(telemetry, room, command_kw)
        if learner:
            telemetry.learned = learner.table
            telemetry.reasons += learner.reasons
        if self.warranty:
            telemetry.day_cycles = self.warranty.day_cycles
            telemetry.reasons += self.warranty.reasons
        if follower.setpoint is None:
            telemetry.reasons.append("no_setpoint")
        if now_s < follower.rival_aggregator_s:
            telemetry.reasons.append("two_aggregators")
        if now_s < follower.rival_agent_s:
            telemetry.reasons.append("two_agents")
        return telemetry

    def _why_short(self, telemetry: Telemetry, room: Room, command_kw: FloatArray) -> list[str]:
        """Why the commands do not add up to the setpoint. A module that misses its command has its own reason."""
        if abs(self._setpoint_kw - self.dispatcher.planned_kw() - self._offset_kw) <= _NEGLIGIBLE * self._rated_kw:
            cut_kw = abs(float(self.dispatcher.plan_kw.sum() - command_kw.sum()))
            return ["power_limit"] if cut_kw > 100 * _NEGLIGIBLE * self._rated_kw else []
        capability = telemetry.discharge if self._setpoint_kw > 0 else telemetry.charge
        site_kw = room.discharge_kw if self._setpoint_kw > 0 else room.charge_kw
        if abs(self._setpoint_kw) > site_kw != self.site.max_power_kw:
            return ["connection_limit"]
        if abs(self._setpoint_kw) > capability.power_limit_kw:
            return ["power_limit"]
        if abs(self._setpoint_kw) > capability.limit_kw:
            return ["soc_limit"]
        return ["too_small" if self.settings.reshare else "not_reshared"]


@kernel
def _pass_on(
    measured: Records,
    guarded: Records,
    estimates: Records,
    accounts: Records,
    health: Records,
    modules: Records,
    memory: Records,
    in_command: bool,
    seconds: float,
    hold_s: float,
) -> tuple[float, float, int, bool]:
    """From estimation through health to dispatch. One call from Python costs as much as either's arithmetic."""
    offset_kw, response_s, bits = supervisor.assess(health, estimates, measured, guarded, in_command, seconds, hold_s)
    return offset_kw, response_s, bits, refresh(modules, memory, estimates, accounts, health, seconds)
