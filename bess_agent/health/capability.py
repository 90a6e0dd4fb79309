"""What each module can deliver in the next dispatch. Powers are magnitudes."""

import math

from bess_agent.estimation import soc
from bess_agent.estimation.power import Finding
from bess_agent.estimation.response.model import delay_s
from bess_agent.health.states import State
from common.battery import physics
from common.numerics.arrays import Record, float_fields, paired_fields
from common.numerics.jit import kernel_inline

# Its part of the HEALTH record.
FIELDS = (
    # What it may be commanded, what the site can count on, and what that would be if SoC were no obstacle.
    paired_fields("able_kw", "firm_kw", "power_limit_kw")
    # What a derated module delivers, which is infinite in any other state, and what that was when it last fell short.
    + paired_fields("ceiling_kw", "short_at_kw")
    + float_fields("blocked_sign")  # the direction in which it hit its SoC bound
)
# A module that hit an SoC bound stays off in that direction until it has run the other way, or its SoC is a coarse
# register's step from the bound. So a noisy reading cannot switch it on and off.
_RELEASE_SOC = 0.01
_EASING = 3.0  # a late module eases off over this many of its delays, in which a lag settles, or it would overshoot


@kernel_inline
def follow_ceiling(h: Record, e: Record, noise_kw: float, way: int, sign: float) -> None:
    """A derated module's ceiling is what it delivers while it is asked for more."""
    delivered_kw, owed_kw = max(sign * e.power_kw, 0.0), e.low_kw if sign > 0 else -e.high_kw
    change_kw = delivered_kw - h.ceiling_kw[way]
    if h.state != State.DERATED or not h.shortfall[way]:
        h.ceiling_kw[way] = math.inf
    elif h.ceiling_kw[way] == math.inf:
        h.ceiling_kw[way] = delivered_kw if h.shortfall[way] >= 1 else math.inf
    elif change_kw > 0 or owed_kw - delivered_kw > e.tolerance_kw / 2:
        h.ceiling_kw[way] += (
            change_kw if abs(change_kw) >= 3 * noise_kw else change_kw * abs(change_kw) / (3 * noise_kw)
        )
    if e.finding == Finding.SHORT and sign * e.miss_kw < 0:
        h.short_at_kw[way] = h.ceiling_kw[way]


@kernel_inline
def derive(h: Record, x: Record, sign: float, live_kw: float, allowed_kw: float, hold_s: float) -> None:
    """`live_kw` is the device's own limit, and `allowed_kw` the guard's. A command must be able to last `hold_s`."""
    p, s, r, e = x.parameters, x.soc, x.response, x.power
    way, kv, least_kw = physics.way_of(sign), physics.voltage_kv(p, s.soc), physics.least_kw(p, sign)
    h.able_kw[way] = h.firm_kw[way] = h.power_limit_kw[way] = 0.0
    power_kw = min(physics.power_limit_kw(p, kv, sign), live_kw)
    if h.state >= State.FAULTED or not live_kw > 0 or power_kw < least_kw:
        return
    nearest = soc.cautious(s, sign)
    ran_the_other_way = sign * e.command_kw < 0 and sign * e.power_kw < 0 and not r.wake_s  # not just kept awake
    if h.blocked_sign == sign and (ran_the_other_way or physics.room(p, nearest, sign) > _RELEASE_SOC):
        h.blocked_sign = 0.0
    soc_kw = min(physics.soc_limit_kw(p, kv, nearest, sign, (hold_s + _EASING * delay_s(r)) / 3600), allowed_kw)
    if soc_kw <= least_kw and soc_kw < power_kw:
        h.blocked_sign = sign
    ceiling_kw = h.ceiling_kw[way] if h.ceiling_kw[way] >= least_kw else 0.0
    h.able_kw[way] = 0.0 if h.blocked_sign == sign else min(power_kw, soc_kw)
    h.firm_kw[way], h.power_limit_kw[way] = min(h.able_kw[way], ceiling_kw), min(power_kw, ceiling_kw)
