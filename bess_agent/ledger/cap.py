"""The cap on a module that delivers less than it should, in each direction.

The site counts only on what the module delivers. The module is asked for a little more, which nobody counts on: that
shows when it recovers, costs nothing while it does not, and never withdraws a command from one that is merely late.
"""

import math

from common.battery import physics
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import kernel, kernel_inline

# Discharge, then charge. `cap_kw` is infinite where there is no cap. Once the module has followed the probe it is
# trusted with `growth_kw` more. `untried_s` is how long it has not been asked for more than it gave.
FIELDS = [(name, "<f8", 2) for name in ("cap_kw", "growth_kw", "untried_s")]
_PROBE = 0.04  # of the rating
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
def impose(m: Record, sign: float, power_kw: float) -> None:
    way = direction(sign)
    m.cap_kw[way], m.growth_kw[way], m.untried_s[way] = max(sign * power_kw, 0.0), 0.0, 0.0
    m.drift_kw = 0.0  # it was the beginning of the taper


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


@kernel
def probe(modules: Records, sign: float, spare_kw: float, out_kw: FloatArray) -> None:
    """Raise the commands of the capped modules past their caps. The others give way for what those will deliver.

    Even if all recover at once, the site delivers at most `spare_kw` more than before.
    """
    slack_kw = 0.0
    for i, m in enumerate(modules):
        slack_kw += _slack_kw(m, sign, out_kw[i])
    lifted_kw = 0.0
    for i, m in enumerate(modules):
        cap_kw, able_kw, least_kw = limit_kw(m, sign), m.able_kw[direction(sign)], physics.least_kw(m, sign)
        plan_kw = max(sign * out_kw[i], 0.0)
        # A strategy has no use for a module that can give next to nothing, so that one is tried unasked.
        worth_trying = plan_kw >= cap_kw / 2 or cap_kw < max(least_kw, 3 * _probe_kw(m))
        if not worth_trying or m.out or able_kw < least_kw or able_kw <= cap_kw:
            continue
        lift_kw, probed_kw = max(cap_kw - plan_kw, 0.0), min(max(cap_kw + _probe_kw(m), least_kw), able_kw)
        if lifted_kw + lift_kw <= slack_kw + 0.1 * _probe_kw(m) and probed_kw - cap_kw <= spare_kw:
            out_kw[i], lifted_kw, spare_kw = sign * probed_kw, lifted_kw + lift_kw, spare_kw - (probed_kw - cap_kw)
    if lifted_kw and slack_kw:
        for i, m in enumerate(modules):
            out_kw[i] -= sign * min(lifted_kw / slack_kw, 1.0) * _slack_kw(m, sign, out_kw[i])


@kernel_inline
def _slack_kw(m: Record, sign: float, power_kw: float) -> float:
    """What a module without a cap can give up and still run."""
    return max(sign * power_kw - physics.least_kw(m, sign), 0.0) if limit_kw(m, sign) == math.inf else 0.0
