"""From a strategy's plan to the commands that go out, and into each module's log.

Nothing here changes which modules the strategy chose, so no correction can make it switch them on and off.
"""

import math

from bess_agent.ledger import cap
from bess_agent.response import expectation, handover, model
from bess_agent.response.log import add_order, command_kw
from common.battery import physics
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import kernel, kernel_inline

# Modules that need waking are kept running through a request of zero that is shorter than this.
_STAY_AWAKE_S = 300.0
# Delays are learned to a few tenths of a second. Aiming at a nearer moment would turn that error into chatter.
_LEAST_INTERVAL_S = 1.0
# A swap at the site's limit must be allowed some bump, or it would never end.
_BUMP = 0.03


@kernel
def issue(
    modules: Records,
    logs: Records,
    sites: Records,
    totals: Records,
    request_kw: float,
    now_s: float,
    out_kw: FloatArray,
) -> float:
    """Change the plan for `request_kw` in `out_kw` into commands. Returns what that added to their total.

    The request is NaN where no setpoint is in force.
    """
    site, plan_kw = sites[0], _total_kw(out_kw)
    site.in_command = not math.isnan(request_kw)
    site.asked_s = now_s if abs(request_kw) > 0 else site.asked_s
    seconds, site.issued_s = min(now_s - site.issued_s, site.step_s), now_s
    if seconds > 0:
        site.interval_s = min(max(seconds, 0.8 * site.interval_s, _LEAST_INTERVAL_S), site.step_s)
    if site.delayed:
        spare_kw = (1 + _BUMP) * site.limit_kw - min(abs(plan_kw), site.limit_kw)
        handover.ease(modules, math.copysign(1.0, plan_kw), seconds, spare_kw, out_kw)
    total_kw = _adjust(modules, site, request_kw, now_s, out_kw) if site.in_command and site.inexact else plan_kw
    if total_kw != command_kw(logs[-1]):
        model.advance(site, logs[-1], now_s - site.dead_s)
        add_order(logs[-1], now_s, total_kw, site.dead_s)
    if site.delayed and plan_kw:
        handover.smooth(modules, logs, site, now_s, out_kw)
    for i, m in enumerate(modules):
        note(m, logs[i], totals[0], out_kw[i], now_s)
    return _total_kw(out_kw) - plan_kw


@kernel_inline
def note(m: Record, log: Record, totals: Record, power_kw: float, at_s: float) -> None:
    if power_kw != m.command_kw:
        totals.starts += 1.0 if not m.running and totals.seconds > 0 else 0.0
        m.command_kw, m.running = power_kw, power_kw != 0
        add_order(log, at_s, power_kw, m.dead_s)


@kernel_inline
def _total_kw(powers_kw: FloatArray) -> float:
    total_kw = 0.0
    for power_kw in powers_kw:
        total_kw += power_kw
    return total_kw


@kernel
def _adjust(modules: Records, site: Record, request_kw: float, now_s: float, out_kw: FloatArray) -> float:
    """Keep modules awake, trim their steady errors and probe their caps. Returns the total that is counted on."""
    plan_kw, sign = _total_kw(out_kw), math.copysign(1.0, request_kw)
    surplus_kw = handover.keep_awake(modules, request_kw, out_kw) if now_s < site.asked_s + _STAY_AWAKE_S else 0.0
    if not request_kw:
        return surplus_kw
    for i, m in enumerate(modules):
        surplus_kw += 0.0 if m.lost else expectation.trim_kw(m, out_kw[i])
    _spread(modules, sign, min(-sign * surplus_kw, site.limit_kw - sign * _total_kw(out_kw)), out_kw)
    total_kw = _total_kw(out_kw)
    slack_kw, spare_kw, lifted_kw = _room_kw(modules, sign, -1.0, out_kw), site.limit_kw - abs(plan_kw), 0.0
    for i, m in enumerate(modules):
        # A capped module that is probed delivers its whole cap, so the others give way. It may also deliver the probe.
        probed_kw = cap.probed_kw(m, sign, max(sign * out_kw[i], 0.0), now_s)
        lift_kw, risk_kw = cap.limit_kw(m, sign) - sign * out_kw[i], probed_kw - cap.limit_kw(m, sign)
        if probed_kw and lifted_kw + lift_kw <= slack_kw + m.noise_kw + 0.005 * m.rated_kw and risk_kw <= spare_kw:
            out_kw[i], lifted_kw, spare_kw = sign * probed_kw, lifted_kw + lift_kw, spare_kw - risk_kw
    _spread(modules, sign, -lifted_kw, out_kw)
    return total_kw


@kernel
def _spread(modules: Records, sign: float, change_kw: float, out_kw: FloatArray) -> None:
    """Add to the magnitudes of the modules that run in that direction, or take from them, as far as they have room."""
    room_kw = _room_kw(modules, sign, change_kw, out_kw)
    if change_kw and room_kw:
        share = math.copysign(min(abs(change_kw) / room_kw, 1.0), change_kw)
        for i, m in enumerate(modules):
            out_kw[i] += sign * share * _own_room_kw(m, sign, change_kw, sign * out_kw[i])


@kernel
def _room_kw(modules: Records, sign: float, way: float, out_kw: FloatArray) -> float:
    room_kw = 0.0
    for i, m in enumerate(modules):
        room_kw += _own_room_kw(m, sign, way, sign * out_kw[i])
    return room_kw


@kernel_inline
def _own_room_kw(m: Record, sign: float, way: float, power_kw: float) -> float:
    if power_kw <= 0 or m.out or cap.limit_kw(m, sign) < math.inf:
        return 0.0
    if way > 0:
        return float(max(m.able_kw[cap.direction(sign)] - power_kw, 0.0))
    return max(power_kw - max(physics.least_kw(m, sign), power_kw / 4), 0.0)
