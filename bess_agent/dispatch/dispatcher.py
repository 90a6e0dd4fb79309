"""The dispatch stage: a strategy plans each module's power, and the plan becomes commands that suit the modules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bess_agent.dispatch import corrections, handover, swaps, view
from bess_agent.dispatch.strategies import Planner
from bess_agent.estimation.estimator import Estimator
from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import LOG, LONG_AGO_S, new_logs
from bess_agent.health.states import State
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records, record_type
from common.numerics.jit import kernel

# Modules that need waking are kept running through a request of zero for this long, which bridges a lull.
_STAY_AWAKE_S = 300.0
# Delays are learned to a few tenths of a second. Aiming at a nearer moment would turn that error into chatter.
_LEAST_INTERVAL_S = 1.0
# What dispatch remembers of each module, and of the site: a typical module that is handed the plans' totals.
_MEMORY = record_type(corrections.FIELDS + swaps.FIELDS)
_TYPICAL = record_type([("response", model.RESPONSE), ("log", LOG), *swaps.SITE_FIELDS])


@dataclass(slots=True)
class Room:
    """What the guard will let through: each module's `allowed_kw` and `acting_kw`, and the site's limits."""

    modules: Records
    discharge_kw: float
    charge_kw: float

    def clip_kw(self, power_kw: float) -> float:
        if power_kw > self.discharge_kw:
            return self.discharge_kw
        return power_kw if power_kw > -self.charge_kw else -self.charge_kw


class Dispatcher:
    def __init__(self, site: Site, settings: Settings, step_s: float, planner: Planner, estimator: Estimator) -> None:
        count = len(site.modules)
        self.modules = physics.parameters(site.modules, view.MODULE, settings.model)
        self.plan_kw = np.zeros(count)
        self.gap_usd_per_h = 0.0  # the duality gap of the last plan
        self.plain = False  # no module is late or off its command, so a plan needs no shaping
        self._planned_kw: float | None = None
        self._planner, self._learner, self._step_s = planner, estimator.learner, step_s
        self.memory, self._estimates = np.zeros(count, _MEMORY), estimator.estimates
        self._typical = np.zeros(1, _TYPICAL)
        self._typical["response"]["rated_kw"], self._typical["log"] = self.modules["rated_kw"].sum(), new_logs(1)
        self._exercise = np.zeros(count, bool)
        self._planned_s = self._asked_s = LONG_AGO_S
        self._interval_s = step_s

    def plan(self, request_kw: float | None, forecast_kw: Sequence[float], room: Room, now_s: float) -> FloatArray:
        """Each module's command, valid until the next call. A request of None is a stop."""
        if self._learner and self._learner.exercise.due is not self._exercise:
            self.modules["exercise"] = self._exercise = self._learner.exercise.due
        if request_kw:
            self.gap_usd_per_h = self._planner.dispatch(self.modules, request_kw, forecast_kw, self.plan_kw)
            self._asked_s = now_s
        else:
            self._asked_s = LONG_AGO_S if request_kw is None else self._asked_s
            self.plan_kw[:] = self.gap_usd_per_h = request_kw = 0.0
        site_kw, since_s = room.charge_kw if request_kw < 0 else room.discharge_kw, now_s - self._planned_s
        self._planned_s, self._planned_kw = now_s, None
        if not self.plain or site_kw < math.inf:
            self._planned_kw = self._shape(request_kw, site_kw, room.modules, now_s, min(since_s, self._step_s))
        return self.plan_kw

    def planned_kw(self) -> float:
        """The total of the strategy's own plan."""
        return float(self.plan_kw.sum()) if self._planned_kw is None else self._planned_kw

    def _shape(self, request_kw: float, site_kw: float, guarded: Records, now_s: float, seconds: float) -> float:
        if seconds > 0:  # the usual time between commands follows a longer one at once, and a shorter one over a few
            self._interval_s = min(max(seconds, 0.8 * self._interval_s, _LEAST_INTERVAL_S), self._step_s)
        arrays = self.modules, self.memory, self._estimates, guarded, self._typical, self.plan_kw
        awake = now_s < self._asked_s + _STAY_AWAKE_S
        return _shape(*arrays, request_kw, site_kw, awake, now_s, seconds, self._interval_s, self._step_s)


@kernel
def refresh(
    modules: Records, memory: Records, estimates: Records, accounts: Records, health: Records, seconds: float
) -> bool:
    """Take in what the earlier stages have made of a reading, `seconds` after the last. Returns `Dispatcher.plain`."""
    plain = True
    for i, m in enumerate(modules):
        view.refresh(m, estimates[i], accounts[i], health[i])
        corrections.learn_trim(memory[i], m, estimates[i].power, seconds)
        # One that is only kept awake does not count as running, or a strategy would see no cost in swapping.
        m.running = m.command_kw != 0 and (memory[i].eased_kw != 0 or not estimates[i].response.wake_s)
        exact = abs(memory[i].running_kw) + abs(memory[i].resting_kw) <= 1e-12 * m.rated_kw
        plain = plain and exact and m.state != State.DERATED and model.is_instant(estimates[i].response)
    return plain


@kernel
def _shape(
    modules: Records,
    memory: Records,
    estimates: Records,
    guarded: Records,
    typicals: Records,
    plan_kw: FloatArray,
    request_kw: float,
    site_kw: float,
    stay_awake: bool,
    now_s: float,
    seconds: float,
    interval_s: float,
    step_s: float,
) -> float:
    """Change a strategy's plan into commands. Returns the plan's total."""
    sign, responses, typical = -1.0 if request_kw < 0 else 1.0, estimates["response"], typicals[0]
    planned_kw, delayed, derated = 0.0, False, False
    for i, m in enumerate(modules):
        m.acting_kw, planned_kw = guarded[i].acting_kw[physics.way_of(sign)], planned_kw + plan_kw[i]
        delayed, derated = delayed or not model.is_instant(responses[i]), derated or m.state == State.DERATED
    if delayed:
        swaps.keep_choice(modules, memory, typical, planned_kw, now_s, plan_kw)
        swaps.ease(modules, memory, sign, seconds, plan_kw)
    if site_kw < math.inf:
        swaps.wait_for_room(modules, sign, site_kw, plan_kw)
    if request_kw and derated:
        lifted_kw = corrections.probe(modules, sign, swaps.spare_kw(modules, sign, site_kw, plan_kw), plan_kw)
        corrections.rebalance(modules, sign, -lifted_kw, plan_kw)
    for i in range(len(modules)):
        memory[i].eased_kw = plan_kw[i]
    surplus_kw = corrections.keep_awake(modules, responses, request_kw, plan_kw) if stay_awake and delayed else 0.0
    surplus_kw += corrections.trim(modules, memory, sign, plan_kw) if request_kw else 0.0
    if request_kw and surplus_kw:
        corrections.rebalance(modules, sign, -surplus_kw, plan_kw)
    if delayed and handover.aim(modules, responses, typical.response, typical.log, now_s, plan_kw) * planned_kw > 0:
        spare_kw, logs = swaps.spare_kw(modules, sign, site_kw, plan_kw), estimates["log"]
        handover.smooth(
            modules, responses, logs, typical.response, typical.log, spare_kw, now_s, interval_s, step_s, plan_kw
        )
    return planned_kw
