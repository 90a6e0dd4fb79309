"""Turns a strategy's plan into commands, so that modules of unequal speed swap roles with no hole and no bump.

Power moves from one module to another over a few steps, which leaves little for a wrong model to spoil.
The site should move like one module of typical speed that is handed the plan's total, or quicker. Wherever the
predicted power lies between that and the total, the plan goes out as it is. Elsewhere the modules that run anyway are
held back or pushed on, and one that is leaving stays longer.
"""

import math

import numpy as np

from bess_agent.response import model
from bess_agent.response.log import command_kw
from bess_agent.response.model import Shape
from common.battery import physics
from common.numerics.arrays import FloatArray, Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

FIELDS = float_fields("eased_kw")  # its part of the last plan, after `ease`
# One module during one dispatch. Powers are magnitudes in the plan's direction, so a reversing module's are negative.
_PART = np.dtype(
    float_fields("late_s", "track_kw", "command_kw", "low_kw", "high_kw", "most_kw")
    # Over the time that is left of the horizon: the share of a step that it makes, and the most that it can move.
    + float_fields("reach", "ramp_kw", "weight")
)
# Shares of the rating.
_KEEP_AWAKE, _WORTH_KEEPING, _NEGLIGIBLE = 0.006, 0.03, 0.002
_NEEDS_WAKING_S = 2.5  # a shorter wait is bridged by the hand-over, and cannot be told from a dead time
_STRONGEST = 3.0
# With less lag than this, readings place a dead time only to within about half a step.
_NO_LAG_S = 0.5
_SWAP_S = 8.0  # the least time in which a module takes over or hands on its whole rating


@kernel
def learn_typical(modules: Records, logs: Records, site: Record) -> None:
    """The site's typical shape is the mean of the known ones. It also stands in for those that are not known yet."""
    rated_kw, dead_s, lag_s, wake_s = 0.0, 0.0, 0.0, 0.0
    for m in modules:
        if m.response_known:
            rated_kw, dead_s = rated_kw + m.rated_kw, dead_s + m.rated_kw * m.dead_s
            lag_s += m.rated_kw * max(m.lag_s, m.ramp_s / 8)  # a ramp hardly holds up the small steps of a share
            wake_s += m.rated_kw * m.wake_s
    if rated_kw:
        model.reshape(site, logs[-1], Shape(dead_s / rated_kw, lag_s / rated_kw, 0.0, 0.0, 0.0))
        for i, m in enumerate(modules):
            if not m.response_known:
                own_s = m.wake_s if m.sleep_s == model.NEVER_S else max(m.wake_s, wake_s / rated_kw)
                model.reshape(m, logs[i], Shape(site.dead_s, site.lag_s, 0.0, own_s, m.sleep_s))


@kernel
def keep_awake(modules: Records, request_kw: float, plan_kw: FloatArray) -> float:
    """Give a trickle to each idle module that would otherwise need waking. Returns their sum."""
    total_kw = 0.0
    for i, m in enumerate(modules):
        if m.wake_s < _NEEDS_WAKING_S or plan_kw[i]:
            continue
        # With the request while that is large, and otherwise so that the trickles cancel.
        sign = math.copysign(1.0, request_kw / 4 - total_kw)
        sign = sign if (m.discharge_kw if sign > 0 else m.charge_kw) else -sign
        trickle_kw = max(physics.least_kw(m, sign), _KEEP_AWAKE * m.rated_kw)
        if trickle_kw <= min(_WORTH_KEEPING * m.rated_kw, m.discharge_kw if sign > 0 else m.charge_kw):
            plan_kw[i], total_kw = sign * trickle_kw, total_kw + sign * trickle_kw
    return total_kw


@kernel
def ease(modules: Records, sign: float, seconds: float, spare_kw: float, plan_kw: FloatArray) -> None:
    """Slow down the part of a plan that only moves power between modules. What changes the total is never held back.

    A module that lags on its way out adds to the site's power for a while, which must fit in `spare_kw`.
    """
    lagging_kws = 0.0
    given_kw, taken_kw, most_given, most_taken = 0.0, 0.0, 0.0, 0.0
    for i, m in enumerate(modules):
        m.eased_kw = min(max(sign * m.eased_kw, 0.0), m.able_kw[0 if sign > 0 else 1], m.cap_kw[0 if sign > 0 else 1])
        change_kw = sign * plan_kw[i] - m.eased_kw
        given_kw, most_given = given_kw + max(-change_kw, 0.0), max(most_given, -change_kw / m.rated_kw)
        lagging_kws += max(-change_kw, 0.0) * max(m.lag_s, m.ramp_s / 4)
        taken_kw, most_taken = taken_kw + max(change_kw, 0.0), max(most_taken, change_kw / m.rated_kw)
    swap_kw, held_kw = min(given_kw, taken_kw), 0.0
    if swap_kw > 0:
        largest = swap_kw * max(most_given / given_kw, most_taken / taken_kw)
        lasts_s = max(_SWAP_S * largest, lagging_kws * swap_kw / given_kw / spare_kw)
        held_kw = swap_kw * max(1 - seconds / lasts_s, 0.0)
    for i, m in enumerate(modules):
        change_kw = sign * plan_kw[i] - m.eased_kw
        m.eased_kw = sign * plan_kw[i] - (
            held_kw * change_kw / (taken_kw if change_kw > 0 else given_kw) if change_kw else 0.0
        )
    if held_kw and not _are_runnable(modules):
        _keep_minimums(modules, sign, plan_kw)
    if held_kw and _are_runnable(modules):
        for i, m in enumerate(modules):
            plan_kw[i] = sign * m.eased_kw
    for i, m in enumerate(modules):
        m.eased_kw = plan_kw[i]


@kernel
def _keep_minimums(modules: Records, sign: float, plan_kw: FloatArray) -> None:
    """A module starts at its minimum power and stops from there. The others move on towards the plan by as much."""
    surplus_kw, room_kw = 0.0, 0.0
    for i, m in enumerate(modules):
        if 0 < m.eased_kw < m.min_power_kw:
            power_kw = m.min_power_kw if plan_kw[i] else 0.0
            surplus_kw, m.eased_kw = surplus_kw + power_kw - m.eased_kw, power_kw
    way = math.copysign(1.0, surplus_kw)
    for i, m in enumerate(modules):
        room_kw += max(way * (m.eased_kw - sign * plan_kw[i]), 0.0)
    for i, m in enumerate(modules):
        if room_kw:
            m.eased_kw -= surplus_kw * max(way * (m.eased_kw - sign * plan_kw[i]), 0.0) / room_kw


@kernel_inline
def _are_runnable(modules: Records) -> bool:
    for m in modules:  # noqa: SIM110  numba has no all() of a generator
        if 0 < m.eased_kw < m.min_power_kw:
            return False
    return True


@kernel
def smooth(modules: Records, logs: Records, site: Record, now_s: float, out_kw: FloatArray) -> None:
    """Change the plan in `out_kw` into commands. The site's own log ends with the total that is counted on.

    Modules are taken in tiers from the latest to the quickest, since a quick one can still mend what a late one left.
    """
    sign, total_kw = math.copysign(1.0, command_kw(logs[-1])), abs(command_kw(logs[-1]))
    parts: Records = np.zeros(len(modules), _PART)
    for i, m in enumerate(modules):
        _describe(parts[i], m, logs[i], site, sign, sign * out_kw[i], now_s)
    done_s = math.inf
    while True:
        late_s = -math.inf
        for p in parts:
            late_s = max(late_s, p.late_s) if p.late_s < done_s and p.low_kw < p.high_kw else late_s
        if late_s == -math.inf:
            break
        quickest_s, lag_s = late_s - site.interval_s / 2, 0.0
        for i, p in enumerate(parts):
            p.weight = modules[i].rated_kw if quickest_s <= p.late_s < done_s and p.low_kw < p.high_kw else 0.0
            lag_s = max(lag_s, modules[i].lag_s, modules[i].ramp_s / 4) if p.weight else lag_s
        # Aiming at the middle of the interval suits a module with no lag, and would make one with a lag ring.
        ahead_s = late_s + site.interval_s / 2 + min(lag_s, site.step_s / 2)
        typical_kw = sign * model.track_at_kw(site, logs[-1], now_s + ahead_s - site.dead_s)
        fixed_kw = _look_ahead(parts, modules, logs, sign, now_s, ahead_s)
        _correct(parts, min(typical_kw, total_kw) - fixed_kw, max(typical_kw, total_kw) - fixed_kw, site.limit_kw)
        done_s = quickest_s
    for i, p in enumerate(parts):
        if p.low_kw < p.high_kw:
            least_kw = max(physics.least_kw(modules[i], sign), _NEGLIGIBLE * modules[i].rated_kw)
            stays = out_kw[i] != 0 or p.command_kw >= least_kw
            out_kw[i] = sign * p.command_kw if stays else 0.0


@kernel_inline
def _describe(p: Record, m: Record, log: Record, site: Record, sign: float, plan_kw: float, now_s: float) -> None:
    before_kw, direction = sign * m.command_kw, 0 if sign > 0 else 1
    p.command_kw = p.low_kw = p.high_kw = plan_kw
    alike = abs(m.dead_s - site.dead_s) < site.step_s / 2 and max(m.lag_s, site.lag_s) < _NO_LAG_S
    dead_s = site.dead_s if alike else m.dead_s
    p.late_s, p.most_kw = dead_s, m.cap_kw[direction] + m.growth_kw[direction]
    if m.lost:
        p.late_s = math.nan
        return
    p.track_kw = sign * model.track_at_kw(m, log, now_s)
    if m.wake_s and before_kw:
        p.late_s += max(model.awake_s(log, model.shape_of(m), log.orders - 1) - now_s, 0.0)
    elif m.wake_s and plan_kw and now_s - log.order_s[log.orders - 1] >= m.sleep_s:
        p.late_s += m.wake_s
    if p.most_kw < math.inf or p.late_s > dead_s:
        return
    if plan_kw > 0:
        p.low_kw = min(max(physics.least_kw(m, sign), _NEGLIGIBLE * m.rated_kw), plan_kw)
        p.high_kw = max(m.able_kw[direction], plan_kw)
    elif not plan_kw and before_kw > 0:
        p.high_kw = min(before_kw, m.able_kw[direction])


@kernel
def _look_ahead(parts: Records, modules: Records, logs: Records, sign: float, now_s: float, ahead_s: float) -> float:
    """Prepare the tier's predictions. Returns the power that all other modules will have `ahead_s` from now."""
    fixed_kw = 0.0
    for i, p in enumerate(parts):
        m, acts_s = modules[i], ahead_s - p.late_s
        if p.weight:
            p.reach = -math.expm1(-acts_s / m.lag_s) if m.lag_s else 1.0
            p.ramp_kw = m.rated_kw * acts_s / m.ramp_s
            p.weight *= p.reach
        elif acts_s > 0:
            fixed_kw += min(
                model.approach_kw(model.shape_of(m), m.rated_kw, p.track_kw, p.command_kw, acts_s), p.most_kw
            )
        elif not m.lost:
            fixed_kw += min(sign * model.track_at_kw(m, logs[i], now_s + min(ahead_s - m.dead_s, 0.0)), p.most_kw)
    return fixed_kw


@kernel
def _predict(parts: Records, push: float) -> tuple[float, float]:
    """The tier's power at the horizon, and the sum of all commands, if each moves by `push` times its weight."""
    power_kw, commands_kw = 0.0, 0.0
    for p in parts:
        pushed_kw = min(max(p.command_kw + push * p.weight, p.low_kw), p.high_kw)
        commands_kw += pushed_kw
        if p.weight:
            power_kw += p.track_kw + min(max((pushed_kw - p.track_kw) * p.reach, -p.ramp_kw), p.ramp_kw)
    return power_kw, commands_kw


@kernel
def _correct(parts: Records, low_kw: float, high_kw: float, site_limit_kw: float) -> None:
    """Make the least change to the tier's commands that brings its power within the range, or as near as it can get."""
    power_kw = _predict(parts, 0.0)[0]
    way = 1.0 if power_kw < low_kw else -1.0
    utmost_kw = way * _predict(parts, way * _STRONGEST)[0]
    wanted_kw = min(way * min(max(power_kw, low_kw), high_kw), utmost_kw)
    if wanted_kw - way * power_kw <= 1e-6 * max(abs(low_kw), abs(high_kw)):
        return
    weaker, stronger = 0.0, _STRONGEST
    for _ in range(16):
        push = (weaker + stronger) / 2
        power_kw, commands_kw = _predict(parts, way * push)
        if way * power_kw >= wanted_kw or (way > 0 and commands_kw > site_limit_kw):
            stronger = push
        else:
            weaker = push
    for p in parts:
        p.command_kw = min(max(p.command_kw + way * weaker * p.weight, p.low_kw), p.high_kw)
