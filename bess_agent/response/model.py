"""A module's response as its meter shows it: a wait to wake, a dead time, then a lag that is no faster than a ramp."""

import math
from typing import NamedTuple

from bess_agent.response.log import order_at
from common.numerics.arrays import Record, float_fields
from common.numerics.jit import kernel, kernel_inline


class Shape(NamedTuple):
    dead_s: float  # the meter's delay included
    lag_s: float
    ramp_s: float  # the least time from zero to the rating
    wake_s: float
    sleep_s: float  # how long it stands at zero before it needs waking


# A running module shows (1 + gain_error)·command + offset_kw once it has settled. `noise_kw` is a standard deviation.
KEPT = (*Shape._fields, "gain_error", "offset_kw", "noise_kw", "response_known")
# The track is the power that the orders up to `track_s` lead to. The meter shows it a dead time later.
FIELDS = float_fields(*KEPT, "track_s", "track_kw")

# A module whose response is not known may be this slow: slower than any measured one, with a wake-up on top.
SLOWEST = Shape(dead_s=8.0, lag_s=5.0, ramp_s=15.0, wake_s=0.0, sleep_s=0.0)
NEVER_S = 1e12  # the `sleep_s` of a module that is stated to need no waking
_STOPPED = 1e-6  # of the rating


@kernel_inline
def shape_of(m: Record) -> Shape:
    return Shape(m.dead_s, m.lag_s, m.ramp_s, m.wake_s, m.sleep_s)


@kernel_inline
def is_instant(m: Record) -> bool:
    return bool(m.dead_s + m.lag_s + m.ramp_s + m.wake_s == 0)


@kernel_inline
def delay_s(m: Record) -> float:
    """For how long a module at its rating goes on after a stop, counted as if at full power."""
    if m.response_known:
        return float(m.dead_s + max(m.lag_s, m.ramp_s / 2))
    return SLOWEST.dead_s


@kernel_inline
def settling_s(m: Record) -> float:
    """The time from a command to within 5% of it, for a step of the whole rating."""
    if m.response_known:
        return float(m.wake_s + m.dead_s + max(3 * m.lag_s, m.ramp_s))
    return float(m.wake_s + SLOWEST.dead_s + SLOWEST.ramp_s)


@kernel_inline
def approach_kw(shape: Shape, rated_kw: float, power_kw: float, goal_kw: float, seconds: float) -> float:
    """The power after `seconds` of moving towards a goal."""
    gap_kw = goal_kw - power_kw
    if shape.ramp_s:
        kw_per_s = rated_kw / shape.ramp_s
        ramping_s = min(max(abs(gap_kw) / kw_per_s - shape.lag_s, 0.0), seconds)
        gap_kw, seconds = gap_kw - math.copysign(kw_per_s * ramping_s, gap_kw), seconds - ramping_s
    if seconds <= 0:
        return goal_kw - gap_kw
    if not shape.lag_s or abs(gap_kw) < _STOPPED * rated_kw:
        return goal_kw
    return goal_kw - gap_kw * math.exp(-seconds / shape.lag_s)


@kernel_inline
def awake_s(log: Record, shape: Shape, k: int) -> float:
    """From when order `k`, which is not zero, can act."""
    began = k
    while began > 0 and log.order_kw[began - 1] and log.order_s[k] - log.order_s[began] < shape.wake_s:
        began -= 1
    slept = began > 0 and not log.order_kw[began - 1] and log.order_s[began] - log.order_s[began - 1] >= shape.sleep_s
    return float(log.order_s[began] + shape.wake_s if slept else -math.inf)


@kernel
def follow(
    log: Record, shape: Shape, rated_kw: float, power_kw: float, from_s: float, to_s: float, k: int
) -> tuple[float, float, float, int]:
    """Carry a track through the orders. Returns its power, its lowest and highest on the way, and the last order."""
    low_kw = high_kw = power_kw
    while from_s < to_s:
        k = order_at(log, from_s, k)
        until_s = min(log.order_s[k + 1], to_s) if k + 1 < log.orders else to_s
        goal_kw = log.order_kw[k]
        acts_s = awake_s(log, shape, k) if goal_kw and shape.wake_s else -math.inf
        if from_s < acts_s:
            goal_kw, until_s = 0.0, min(until_s, acts_s)
        power_kw = approach_kw(shape, rated_kw, power_kw, goal_kw, until_s - from_s)
        low_kw, high_kw, from_s = min(low_kw, power_kw), max(high_kw, power_kw), until_s
    return power_kw, low_kw, high_kw, k


@kernel_inline
def track_at_kw(m: Record, log: Record, at_s: float) -> float:
    """Where the track will be if no further order comes."""
    return follow(log, shape_of(m), m.rated_kw, m.track_kw, m.track_s, at_s, log.orders - 1)[0]


@kernel_inline
def advance(m: Record, log: Record, to_s: float) -> None:
    if to_s > m.track_s:
        m.track_kw, m.track_s = track_at_kw(m, log, to_s), to_s


@kernel_inline
def reshape(m: Record, log: Record, shape: Shape) -> None:
    """Give a module another shape. Its track starts again from the oldest order."""
    m.dead_s, m.lag_s, m.ramp_s, m.wake_s, m.sleep_s = shape
    m.track_s, m.track_kw = log.order_s[0], log.order_kw[0]
