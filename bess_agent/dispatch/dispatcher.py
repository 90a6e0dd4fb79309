"""The dispatch stage: a strategy plans each module's power, and the plan becomes commands that suit the modules."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bess_agent.dispatch import corrections, handover, swaps, view
from bess_agent.dispatch.strategies import Planner
from bess_agent.estimation.estimator import Estimator
from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import LONG_AGO_S, new_logs
from bess_agent.health.supervisor import Supervisor
from common.battery import physics
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel

# Modules that need waking are kept running through a request of zero for this long, which bridges a lull.
_STAY_AWAKE_S = 300.0
# Delays are learned to a few tenths of a second. Aiming at a nearer moment would turn that error into chatter.
_LEAST_INTERVAL_S = 1.0


class Room(NamedTuple):
    """What the guard will let through, as magnitudes. Each array has discharge first, and then charge."""

    site_kw: FloatArray  # for all the modules together
    allowed_kw: FloatArray  # for each module
    acting_kw: FloatArray  # the most that each module's earlier commands may still bring about


class Dispatcher:
    def __init__(
        self,
        site: Site,
        settings: Settings,
        step_s: float,
        planner: Planner,
        estimator: Estimator,
        supervisor: Supervisor,
    ) -> None:
        count = len(site.modules)
        self.modules = physics.parameters(site.modules, view.MODULE, settings.model)
        self.plan_kw = np.zeros(count)
        self.planned_kw = self.gap_usd_per_h = 0.0  # the strategy's total, and its duality gap
        self._planner, self._estimator, self._step_s = planner, estimator, step_s
        self._trims, self._swaps = np.zeros(count, corrections.TRIM), np.zeros(count, swaps.SWAP)
        self._typical, self._totals = np.zeros(1, model.RESPONSE), new_logs(1)
        self._typical["rated_kw"] = self.modules["rated_kw"].sum()
        self._sources = estimator.parameters, estimator.powers, estimator.socs, estimator.accounts.modules
        self._sources_of_health = supervisor.health, supervisor.capabilities
        self._exercise = np.zeros(count, bool)
        self._planned_s = self._asked_s = LONG_AGO_S
        self._interval_s = step_s

    def refresh(self, seconds: float) -> None:
        """Take in what the earlier stages have made of a reading, `seconds` after the last."""
        _refresh(self.modules, self._trims, *self._sources, *self._sources_of_health, seconds)
        learner = self._estimator.learner
        if learner and learner.exercise.due is not self._exercise:
            self.modules["exercise"] = self._exercise = learner.exercise.due

    def plan(self, request_kw: float | None, forecast_kw: Sequence[float], room: Room, now_s: float) -> FloatArray:
        """Each module's command, valid until the next call. A request of None is a stop."""
        if request_kw:
            self.gap_usd_per_h = self._planner.dispatch(self.modules, request_kw, forecast_kw, self.plan_kw)
        else:
            self.plan_kw[:] = self.gap_usd_per_h = 0.0
        self._asked_s = LONG_AGO_S if request_kw is None else now_s if request_kw else self._asked_s
        seconds, self._planned_s = min(now_s - self._planned_s, self._step_s), now_s
        if seconds > 0:  # the usual time between commands follows a longer one at once, and a shorter one over a few
            self._interval_s = min(max(seconds, 0.8 * self._interval_s, _LEAST_INTERVAL_S), self._step_s)
        self.planned_kw = _shape(
            self.modules,
            self._estimator.responses,
            self._estimator.logs,
            self._trims,
            self._swaps,
            self._typical,
            self._totals,
            room.site_kw,
            room.acting_kw,
            request_kw or 0.0,
            now_s < self._asked_s + _STAY_AWAKE_S,
            now_s,
            seconds,
            self._interval_s,
            self._step_s,
            self.plan_kw,
        )
        return self.plan_kw


@kernel
def _refresh(
    modules: Records,
    trims: Records,
    parameters: Records,
    powers: Records,
    socs: Records,
    accounts: Records,
    health: Records,
    capabilities: Records,
    seconds: float,
) -> None:
    for i, m in enumerate(modules):
        view.refresh(m, parameters[i], powers[i], socs[i], accounts[i], health[i], capabilities[i])
        corrections.learn_trim(trims[i], m, powers[i], seconds)


@kernel
def _shape(
    modules: Records,
    responses: Records,
    logs: Records,
    trims: Records,
    swapping: Records,
    typicals: Records,
    all_totals: Records,
    sites_kw: FloatArray,
    all_acting_kw: FloatArray,
    request_kw: float,
    stay_awake: bool,
    now_s: float,
    seconds: float,
    interval_s: float,
    step_s: float,
    plan_kw: FloatArray,
) -> float:
    """Change a strategy's plan into commands. Returns the plan's total."""
    sign, planned_kw, delayed = math.copysign(1.0, request_kw), 0.0, False
    site_kw, acting_kw = sites_kw[physics.way_of(sign)], all_acting_kw[physics.way_of(sign)]
    for i, r in enumerate(responses):
        planned_kw, delayed = planned_kw + plan_kw[i], delayed or not model.is_instant(r)
    if delayed:
        swaps.ease(modules, swapping, sign, seconds, plan_kw)
    if site_kw < math.inf:
        swaps.wait_for_room(modules, sign, acting_kw, site_kw, plan_kw)
    if request_kw:
        lifted_kw = corrections.probe(modules, sign, swaps.spare_kw(sign, acting_kw, site_kw, plan_kw), plan_kw)
        corrections.rebalance(modules, sign, -lifted_kw, plan_kw)
    for i in range(len(modules)):
        swapping[i].eased_kw = plan_kw[i]
    surplus_kw = corrections.keep_awake(modules, responses, request_kw, plan_kw) if stay_awake else 0.0
    if request_kw:
        surplus_kw += corrections.trim(modules, trims, sign, plan_kw)
        corrections.rebalance(modules, sign, -surplus_kw, plan_kw)
    if delayed and handover.aim(modules, responses, typicals[0], all_totals[0], now_s, plan_kw) * planned_kw > 0:
        highest_kw = swaps.highest_kw(modules, sign, acting_kw, site_kw, plan_kw)
        handover.smooth(
            modules, responses, logs, typicals[0], all_totals[0], highest_kw, now_s, interval_s, step_s, plan_kw
        )
    return planned_kw
