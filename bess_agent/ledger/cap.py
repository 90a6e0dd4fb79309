"""The cap on a module that delivers less than it should, in each direction.

The site counts only on what the module delivers. The module is asked for a little more, which nobody counts on: that
shows when it recovers, costs nothing while it does not, and never withdraws a command from one that is merely late.
"""

import math

from common.battery import physics
from common.numerics.arrays import Record
from common.numerics.jit import kernel_inline

# Discharge, then charge. `cap_kw` is infinite where there is no cap. Once the module has followed the probe it is
# trusted with `growth_kw` more. `untried_s` is how long it has not been asked for more than it gave, and
# `capped_s` is when the cap was imposed.
FIELDS = [(name, "<f8", 2) for name in ("cap_kw", "growth_kw", "untried_s", "capped_s")]
# Shares of the rating. Some inverters ignore a small command, so one that gives nothing gets the second now and then.
_PROBE, _LOUD_PROBE = 0.04, 0.14
_LOUD_FOR_S, _LOUD_EVERY_S = 20.0, 80.0
_FORGET_S, _FORGET_RECOVERED_S = 120.0, 20.0


@kernel_inline
def direction(sign: float) -> int:
    return 0 if sign > 0 else 1


@kernel_inline
def is_capped(m: Record) -> bool:
    return bool(min(m.cap_kw[0], m.cap_kw[1]) < math.inf)


@kernel_inline
def is_tapering(m: Record) -> bool:
    return bool((m.cap_kw[0] < math.inf and not m.growth_kw[0]) or (m.cap_kw[1] < math.inf and not m.growth_kw[1]))


@kernel_inline
def limit_kw(m: Record, sign: float) -> float:
    return float(m.cap_kw[direction(sign)] + m.growth_kw[direction(sign)])


@kernel_inline
def _probe_kw(m: Record) -> float:
    return float(max(_PROBE * m.rated_kw, 8 * m.noise_kw))


@kernel_inline
def most_offset_kw(m: Record, power_kw: float) -> float:
    """How far a fit may move the offset. A probe that a dead module ignores would otherwise pass for one."""
    margin_kw = _probe_kw(m) / 2
    dead = min(m.cap_kw[0], m.cap_kw[1]) < _probe_kw(m) and abs(power_kw) < margin_kw
    return margin_kw if dead else math.inf


@kernel_inline
def impose(m: Record, sign: float, power_kw: float, at_s: float) -> None:
    way = direction(sign)
    m.cap_kw[way], m.growth_kw[way], m.untried_s[way] = max(sign * power_kw, 0.0), 0.0, 0.0
    m.capped_s[way] = at_s
    m.drift_kw = m.slow_drift_kw = 0.0  # that was the beginning of the taper


@kernel_inline
def retract(m: Record, since_s: float) -> None:
    """Lift the caps that were imposed since then."""
    for way in range(2):
        if m.capped_s[way] >= since_s:
            m.cap_kw[way], m.growth_kw[way] = math.inf, 0.0


@kernel_inline
def revise(m: Record, sign: float, power_kw: float, seconds: float) -> None:
    """Let the cap of one direction follow a reading."""
    way = direction(sign)
    if m.cap_kw[way] == math.inf:
        return
    delivered_kw, owed_kw = max(sign * power_kw, 0.0), m.low_kw if sign > 0 else -m.high_kw
    margin_kw, change_kw = _probe_kw(m) / 2, delivered_kw - m.cap_kw[way]
    if change_kw > margin_kw:
        m.cap_kw[way], m.growth_kw[way], m.untried_s[way] = delivered_kw, max(2 * m.growth_kw[way], 2 * margin_kw), 0.0
    elif owed_kw - delivered_kw > margin_kw:
        m.cap_kw[way] += change_kw if abs(change_kw) > 3 * m.noise_kw else 0.2 * change_kw
        m.growth_kw[way] = m.untried_s[way] = 0.0
    else:
        m.untried_s[way] += seconds
    recovered = m.growth_kw[way] > 0
    if m.untried_s[way] > (_FORGET_RECOVERED_S if recovered else _FORGET_S) or m.growth_kw[way] > m.rated_kw:
        m.cap_kw[way], m.growth_kw[way] = math.inf, 0.0


@kernel_inline
def probed_kw(m: Record, sign: float, plan_kw: float, now_s: float) -> float:
    """The magnitude that would try the module's cap in place of `plan_kw`, or 0 if there is nothing to try."""
    way, cap_kw, least_kw, more_kw = direction(sign), limit_kw(m, sign), physics.least_kw(m, sign), _probe_kw(m)
    # A strategy has no use for a module that can give next to nothing, so that one is tried unasked.
    dead = cap_kw < max(least_kw, more_kw)
    worth_trying = dead or plan_kw >= cap_kw * (0.99 if m.growth_kw[way] else 0.5)
    if not worth_trying or m.out or m.able_kw[way] < least_kw or m.able_kw[way] <= cap_kw:
        return 0.0
    if dead and (now_s - m.capped_s[way]) % _LOUD_EVERY_S > _LOUD_EVERY_S - _LOUD_FOR_S:
        more_kw = max(more_kw, _LOUD_PROBE * m.rated_kw)
    return float(min(max(cap_kw + more_kw, least_kw), m.able_kw[way]))
