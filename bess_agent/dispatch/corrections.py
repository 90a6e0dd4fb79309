"""Small changes to a plan: a trickle for modules that would fall asleep, a trim for steady errors, and probes.

What they add to the site's power is taken off the modules that run anyway, so none can make a strategy chatter.
"""

import math

from bess_agent.dispatch.view import limit_kw
from bess_agent.estimation.power import Finding
from bess_agent.health.states import State
from common.battery import physics
from common.numerics.arrays import FloatArray, Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

# By how much a trusted module lately showed more than expected: while it ran, and at rest.
FIELDS = float_fields("running_kw", "resting_kw")
_TRIM_S = 30.0  # twice the slowest response. Fifteen readings leave a quarter of their noise
# Shares of the rating.
_SETTLED = 0.01  # an expected range this narrow leaves no error of timing in a reading
_TRICKLE = 0.006  # a little over the largest control error that HTW Berlin measured, so that it is not zero
_WORTH_KEEPING = 0.03  # a larger minimum power would cost more than starting early does
_LEAST_RUNNING = 0.002  # a coarse register would round less to zero
_NEEDS_WAKING_S = 2.5  # a shorter wait is about a step. The hand-over bridges it


@kernel_inline
def learn_trim(t: Record, m: Record, e: Record, seconds: float) -> None:
    """Average the misses of a settled module, and leave it room for its trim.

    The trim of a module that cannot follow it grows until the miss passes the tolerance, and health takes over.
    """
    if m.state != State.OK:
        t.running_kw = t.resting_kw = 0.0
    elif e.finding in (Finding.AS_EXPECTED, Finding.SHORT) and e.high_kw - e.low_kw <= _SETTLED * m.rated_kw:
        miss_kw, share = e.power_kw - e.expected_kw, seconds / (seconds + _TRIM_S)
        miss_kw = min(max(miss_kw, -2 * e.tolerance_kw), 2 * e.tolerance_kw)
        if e.command_kw:
            t.running_kw += share * (miss_kw - t.running_kw)
        else:
            t.resting_kw += share * (miss_kw - t.resting_kw)
    m.discharge_kw = min(m.discharge_kw, max(m.able_kw[0] + t.running_kw, physics.least_kw(m, 1.0)))
    m.charge_kw = min(m.charge_kw, max(m.able_kw[1] - t.running_kw, physics.least_kw(m, -1.0)))


@kernel
def keep_awake(modules: Records, responses: Records, request_kw: float, plan_kw: FloatArray) -> float:
    """Give a trickle to each idle module that would otherwise need waking. Returns their sum."""
    total_kw = 0.0
    for i, m in enumerate(modules):
        if responses[i].wake_s < _NEEDS_WAKING_S or plan_kw[i]:
            continue
        # With the request while that is large, and otherwise so that the trickles cancel.
        sign = math.copysign(1.0, request_kw / 4 - total_kw)
        sign = sign if limit_kw(m, sign) >= _trickle_kw(m, sign) else -sign
        trickle_kw = _trickle_kw(m, sign)
        if trickle_kw <= min(_WORTH_KEEPING * m.rated_kw, limit_kw(m, sign)):
            plan_kw[i], total_kw = sign * trickle_kw, total_kw + sign * trickle_kw
    return total_kw


@kernel_inline
def _trickle_kw(m: Record, sign: float) -> float:
    return float(max(physics.least_kw(m, sign), _TRICKLE * m.rated_kw))


@kernel
def trim(modules: Records, trims: Records, sign: float, plan_kw: FloatArray) -> float:
    """Take each running module's steady error off its own command. Returns the sum of the errors that remain."""
    surplus_kw = 0.0
    for i, m in enumerate(modules):
        power_kw = sign * plan_kw[i]
        surplus_kw += trims[i].running_kw if power_kw else trims[i].resting_kw
        if power_kw > 0 and trims[i].running_kw:
            wanted_kw = max(power_kw - sign * trims[i].running_kw, min(least_running_kw(m, sign), power_kw))
            plan_kw[i] = sign * min(wanted_kw, max(m.able_kw[physics.way_of(sign)], power_kw))
            surplus_kw += plan_kw[i] - sign * power_kw
    return surplus_kw


@kernel
def probe(modules: Records, sign: float, spare_kw: float, plan_kw: FloatArray) -> float:
    """Ask each derated module for more than the tolerance beyond its ceiling. That shows whether it has recovered.

    It then delivers its whole ceiling, so the others must be able to give way. Nobody counts on the rest, but it must
    fit in `spare_kw`. Returns the power that this adds to the plan.
    """
    way, lifted_kw, slack_kw = physics.way_of(sign), 0.0, 0.0
    for i, m in enumerate(modules):
        slack_kw += _room_kw(m, sign, False, sign * plan_kw[i])
    for i, m in enumerate(modules):
        ceiling_kw, least_kw = m.ceiling_kw[way], physics.least_kw(m, sign)
        probe_kw = min(max(ceiling_kw + 1.5 * m.tolerance_kw, least_kw), m.able_kw[way])
        lift_kw, more_kw = ceiling_kw - sign * plan_kw[i], probe_kw - sign * plan_kw[i]
        # One that has begun to follow again is raised only as far as the plan wants it.
        stuck = ceiling_kw < m.short_at_kw[way] + m.tolerance_kw
        fits = lift_kw <= (slack_kw - lifted_kw if stuck else 0.0) + m.tolerance_kw / 4 and more_kw <= spare_kw
        if fits and probe_kw > ceiling_kw and probe_kw >= least_kw:
            plan_kw[i], lifted_kw, spare_kw = sign * probe_kw, lifted_kw + lift_kw, spare_kw - more_kw
    return sign * lifted_kw


@kernel
def rebalance(modules: Records, sign: float, change_kw: float, plan_kw: FloatArray) -> float:
    """Change the total by `change_kw`, as far as the modules that run in that direction have room. Returns that."""
    room_kw, rises = 0.0, sign * change_kw > 0
    for i, m in enumerate(modules):
        room_kw += _room_kw(m, sign, rises, sign * plan_kw[i])
    share = math.copysign(min(abs(change_kw) / room_kw, 1.0), change_kw) if room_kw else 0.0
    for i, m in enumerate(modules):
        plan_kw[i] += share * _room_kw(m, sign, rises, sign * plan_kw[i])
    return share * room_kw


@kernel_inline
def _room_kw(m: Record, sign: float, rises: bool, power_kw: float) -> float:
    way = physics.way_of(sign)
    if power_kw <= 0 or m.ceiling_kw[way] < math.inf:
        return 0.0
    return float(max(m.able_kw[way] - power_kw if rises else power_kw - least_running_kw(m, sign), 0.0))


@kernel_inline
def least_running_kw(m: Record, sign: float) -> float:
    return float(max(physics.least_kw(m, sign), _LEAST_RUNNING * m.rated_kw))
