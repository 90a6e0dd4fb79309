"""What each module may be asked for in the next dispatch."""

import math

from bess_agent.ledger import cap, soc
from bess_agent.response.model import delay_s
from common.battery import physics
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

FIELDS = [
    # What a strategy may plan on, and what that would be if SoC were no obstacle.
    *float_fields("discharge_kw", "charge_kw", "discharge_power_limit_kw", "charge_power_limit_kw"),
    # What is safe to command, discharge then charge, even if the module is capped or being taken out.
    ("able_kw", "<f8", 2),
    # The direction in which it hit its SoC bound.
    ("blocked_sign", "<f8"),
]
# A module that hit an SoC bound stays off in that direction until it has run the other way or its SoC is this far
# from the bound, so that a noisy reading cannot switch it on and off.
_RELEASE_SOC = 0.01
# A delayed module must ease off over this many of its delays, or it would overshoot the bound.
_EASING = 3.0
_WORTH_ROOM = 0.015  # of the rating


@kernel_inline
def derive(m: Record, reading: Record, usable: bool, hold_s: float) -> None:
    """`hold_s` is how long a command must be able to last without carrying SoC past a bound."""
    hours = (hold_s if m.exact else hold_s + _EASING * delay_s(m)) / 3600
    out_kw, in_kw = (reading.discharge_limit_kw, reading.charge_limit_kw) if usable else (0.0, 0.0)
    m.discharge_power_limit_kw, m.discharge_kw = _limits_kw(m, 1.0, out_kw, hours)
    m.charge_power_limit_kw, m.charge_kw = _limits_kw(m, -1.0, in_kw, hours)


@kernel_inline
def _limits_kw(m: Record, sign: float, live_limit_kw: float, hours: float) -> tuple[float, float]:
    """The terminal limit without regard to SoC, and with it. Each is 0 if the module cannot run."""
    m.able_kw[cap.direction(sign)] = 0.0
    least_kw = physics.least_kw(m, sign)
    power_kw = min(physics.power_limit_kw(m, m.kv, sign), live_limit_kw)
    if not live_limit_kw > 0 or power_kw < least_kw:
        return 0.0, 0.0
    nearest = soc.cautious(m, sign)
    ran_the_other_way = m.running and sign * m.power_kw < 0
    if m.blocked_sign == sign and (ran_the_other_way or physics.room(m, nearest, sign) > _RELEASE_SOC):
        m.blocked_sign = 0.0
    soc_kw = physics.soc_limit_kw(m, m.kv, nearest, sign, hours)
    if soc_kw <= least_kw:
        m.blocked_sign = sign
    able_kw = m.able_kw[cap.direction(sign)] = 0.0 if m.blocked_sign == sign else min(power_kw, soc_kw)
    cap_kw = _counted_kw(m, sign)
    return min(power_kw, cap_kw), min(able_kw, cap_kw)


@kernel_inline
def _counted_kw(m: Record, sign: float) -> float:
    """The most that the site counts on, however much the module is able to give."""
    if m.exact and not m.out:
        return math.inf
    able_kw = m.able_kw[cap.direction(sign)]
    # A module that steadily falls short needs room for its trim. A small error does not matter, and is mostly noise.
    short_kw = -sign * (m.gain_error * sign * able_kw + m.offset_kw)
    cap_kw = min(cap.limit_kw(m, sign), able_kw - short_kw if short_kw > _WORTH_ROOM * m.rated_kw else math.inf)
    return 0.0 if m.out or cap_kw < physics.least_kw(m, sign) else cap_kw


@kernel
def recount(modules: Records) -> None:
    """Bring the limits up to date after modules were taken out or put back."""
    for m in modules:
        m.discharge_kw = min(m.able_kw[0], _counted_kw(m, 1.0))
        m.charge_kw = min(m.able_kw[1], _counted_kw(m, -1.0))
