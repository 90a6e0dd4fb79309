"""How a module answers a command: a wait to wake, a dead time, then a lag that is no faster than a ramp."""

import math
from typing import NamedTuple

from common.battery.module import Module
from common.numerics.jit import kernel_inline


class Shape(NamedTuple):
    dead_s: float
    lag_s: float
    ramp_s: float  # the least time from zero to the rating
    wake_s: float = 0.0
    sleep_s: float = 0.0  # how long it stands at zero before it needs waking


# A module whose response is not known may be this slow. HTW Berlin measured up to 1.6 s of dead time and 14 s to
# settle, which is a lag of 5 s or a ramp of 15 s. The dead time leaves room for a late meter and a wake-up.
SLOWEST = Shape(dead_s=8.0, lag_s=5.0, ramp_s=15.0)
_ARRIVED = 1e-6  # of the rating: less than any meter shows


def stated_shape(module: Module) -> Shape | None:
    """The dead time and lag of the fleet file, if it gives either."""
    if module.dead_time_s is None and module.lag_s is None:
        return None
    return Shape(module.dead_time_s or 0.0, module.lag_s or 0.0, 0.0)


@kernel_inline
def approach_kw(lag_s: float, ramp_s: float, rated_kw: float, power_kw: float, goal_kw: float, seconds: float) -> float:
    """The power after `seconds` of moving towards a goal."""
    gap_kw = goal_kw - power_kw
    if ramp_s:
        kw_per_s = rated_kw / ramp_s
        ramping_s = min(max(abs(gap_kw) / kw_per_s - lag_s, 0.0), seconds)
        gap_kw, seconds = gap_kw - math.copysign(kw_per_s * ramping_s, gap_kw), seconds - ramping_s
    if seconds <= 0:
        return goal_kw - gap_kw
    if not lag_s or abs(gap_kw) < _ARRIVED * rated_kw:
        return goal_kw
    return goal_kw - gap_kw * math.exp(-seconds / lag_s)
