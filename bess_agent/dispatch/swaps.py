"""Slows the part of a plan that only moves power between modules. What changes the site's total is never held back."""

import math

import numpy as np

from bess_agent.dispatch.corrections import least_running_kw, rebalance
from bess_agent.dispatch.view import limit_kw
from common.battery import physics
from common.numerics.arrays import FloatArray, Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

# A module's last planned power, and how long it has lately been a whole rating away from its plan. `chosen_kw`
# is its power in the last plan, before that was slowed.
FIELDS = float_fields("eased_kw", "unrest_s", "chosen_kw")
# The site's request when other modules were last chosen to run, and until when those stay chosen.
SITE_FIELDS = float_fields("chosen_at_kw", "keep_until_s")
# The least time in which a module takes over or hands on its whole rating: the middle of the measured settling times.
# Moving power over a few steps leaves little for a wrong response model to spoil.
_SWAP_S = 8.0
# One swap leaves half its time as unrest, and is not slowed by it. A plan that keeps changing its mind is slowed until
# a swap would take most of this time, so that the modules hover around its mean.
_UNREST_S = 90.0
# A request that has moved by less than this share of the rating, twice a usual meter's error, is steady. Under one, the
# choice of modules changes once in four of the slowest responses at most, or a near tie would switch them to and fro.
_STEADY, _KEEP_S = 0.01, 60.0


@kernel
def keep_choice(
    modules: Records, swaps: Records, site: Record, total_kw: float, now_s: float, plan_kw: FloatArray
) -> None:
    """Under a steady request, keep the modules that were last chosen, for as long as they can serve it."""
    sign, rated_kw, changed, able = math.copysign(1.0, total_kw), 0.0, False, True
    kept_kw, missing_kw = np.empty(len(modules)), total_kw
    for i, m in enumerate(modules):
        chosen_kw = sign * swaps[i].chosen_kw
        kept_kw[i] = sign * min(max(chosen_kw, 0.0), limit_kw(m, sign))
        able = able and (
            not chosen_kw or sign * kept_kw[i] >= least_running_kw(m, sign) or kept_kw[i] == swaps[i].chosen_kw
        )
        changed = changed or (plan_kw[i] != 0) != (chosen_kw != 0)
        rated_kw, missing_kw = rated_kw + m.rated_kw, missing_kw - kept_kw[i]
    steady = abs(total_kw - site.chosen_at_kw) <= _STEADY * rated_kw
    keeps = changed and steady and able and now_s < site.keep_until_s
    if keeps and abs(missing_kw - rebalance(modules, sign, missing_kw, kept_kw)) <= 1e-9 * rated_kw:
        for i in range(len(modules)):
            plan_kw[i] = kept_kw[i]
    elif changed:
        site.chosen_at_kw, site.keep_until_s = total_kw, now_s + _KEEP_S if steady else -math.inf
    for i, s in enumerate(swaps):
        s.chosen_kw = plan_kw[i]


@kernel
def ease(modules: Records, swaps: Records, sign: float, seconds: float, plan_kw: FloatArray) -> None:
    """`swaps` have the last plan, which was `seconds` ago."""
    way, given_kw, taken_kw, eased_kw = physics.way_of(sign), 0.0, 0.0, np.empty(len(modules))
    for i, m in enumerate(modules):
        eased_kw[i] = min(max(sign * swaps[i].eased_kw, 0.0), m.able_kw[way], m.ceiling_kw[way])
        change_kw = sign * plan_kw[i] - eased_kw[i]
        given_kw, taken_kw = given_kw + max(-change_kw, 0.0), taken_kw + max(change_kw, 0.0)
    swap_kw, lasts_s = min(given_kw, taken_kw), 0.0
    for i, s in enumerate(swaps):
        change_kw = sign * plan_kw[i] - eased_kw[i]
        share = (
            abs(change_kw) / modules[i].rated_kw * swap_kw / (taken_kw if change_kw > 0 else given_kw)
            if swap_kw
            else 0.0
        )
        lasts_s = max(lasts_s, share * max(_SWAP_S, 1.5 * s.unrest_s))
        s.unrest_s += seconds * (share - s.unrest_s / _UNREST_S)
    if lasts_s <= seconds:
        return
    held_kw = swap_kw * (1 - seconds / lasts_s)
    for i in range(len(modules)):
        change_kw = sign * plan_kw[i] - eased_kw[i]
        eased_kw[i] = sign * plan_kw[i] - held_kw * change_kw / (taken_kw if change_kw > 0 else given_kw)
    _keep_minimums(modules, sign, eased_kw, plan_kw)
    if _are_runnable(modules, eased_kw):
        for i in range(len(modules)):
            plan_kw[i] = sign * eased_kw[i]


@kernel_inline
def _keep_minimums(modules: Records, sign: float, eased_kw: FloatArray, plan_kw: FloatArray) -> None:
    """A module starts at its minimum power and stops from there. The others move on towards the plan by as much."""
    surplus_kw, room_kw = 0.0, 0.0
    for i, m in enumerate(modules):
        if 0 < eased_kw[i] < m.min_power_kw:
            power_kw = m.min_power_kw if plan_kw[i] else 0.0
            surplus_kw, eased_kw[i] = surplus_kw + power_kw - eased_kw[i], power_kw
    way = math.copysign(1.0, surplus_kw)
    for i in range(len(modules)):
        room_kw += max(way * (eased_kw[i] - sign * plan_kw[i]), 0.0)
    for i in range(len(modules) if room_kw else 0):
        eased_kw[i] -= surplus_kw * max(way * (eased_kw[i] - sign * plan_kw[i]), 0.0) / room_kw


@kernel_inline
def _are_runnable(modules: Records, powers_kw: FloatArray) -> bool:
    runnable = True
    for i, m in enumerate(modules):
        runnable = runnable and not (powers_kw[i] < 0 or 0 < powers_kw[i] < m.min_power_kw)
    return runnable


@kernel
def wait_for_room(modules: Records, sign: float, site_kw: float, plan_kw: FloatArray) -> None:
    """At the site's limit, a module may rise only as earlier commands stop acting, which `acting_kw` bounds.

    Until then the modules of those commands keep the power, so that the guard has nothing to cut.
    """
    reserved_kw, moved_kw = 0.0, 0.0
    for i, m in enumerate(modules):
        reserved_kw += _reserved_kw(m, sign, plan_kw[i])
    excess_kw = min(-spare_kw(modules, sign, site_kw, plan_kw), reserved_kw)
    for i, m in enumerate(modules):
        if moved_kw < excess_kw and sign * plan_kw[i] > m.acting_kw:
            power_kw = max(sign * plan_kw[i] - (excess_kw - moved_kw), m.acting_kw)
            power_kw = power_kw if power_kw >= physics.least_kw(m, sign) else 0.0
            moved_kw, plan_kw[i] = moved_kw + sign * plan_kw[i] - power_kw, sign * power_kw
    for starting in (False, True):
        for i, m in enumerate(modules):
            more_kw = min(_reserved_kw(m, sign, plan_kw[i]), moved_kw)
            runs = sign * plan_kw[i] + more_kw >= physics.least_kw(m, sign)
            if more_kw > 0 and runs and (starting or sign * m.command_kw > 0):
                moved_kw, plan_kw[i] = moved_kw - more_kw, plan_kw[i] + sign * more_kw


@kernel_inline
def _reserved_kw(m: Record, sign: float, plan_kw: float) -> float:
    """How much more a module can be given that needs no more of the site's limit."""
    return max(min(m.acting_kw, limit_kw(m, sign)) - sign * plan_kw, 0.0)


@kernel
def spare_kw(modules: Records, sign: float, site_kw: float, plan_kw: FloatArray) -> float:
    """What is left of the site's limit if the plan, and all that may still be acting, act together."""
    for i, m in enumerate(modules):
        site_kw -= max(sign * plan_kw[i], m.acting_kw)
    return site_kw
