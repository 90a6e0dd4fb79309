"""What a sound module's meter should show at a moment: one power, and the range that is still no surprise."""

from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import command_range_kw
from common.battery.response import SLOWEST, approach_kw
from common.numerics.arrays import Record
from common.numerics.jit import kernel_inline

# How wrong a fitted shape turned out on the realistic plant, with readings 2 s apart: early or late by some seconds and
# a share of its dead time, and off by a share of the way that is left to go.
_SLACK_S, _SLACK_SHARE, _SHAPE_ERROR = 0.7, 0.15, 0.2


@kernel_inline
def expect_kw(r: Record, log: Record, at_s: float, seconds: float) -> tuple[float, float, float]:
    """The expected power, the lowest and the highest, for a reading at `at_s` that comes `seconds` after the last."""
    shape, due_s = model.shape_of(r), at_s - r.dead_s
    slack_s = _SLACK_S + _SLACK_SHARE * (r.dead_s + r.wake_s)
    model.advance(r, log, due_s - slack_s)
    earliest_s, last = due_s - slack_s - r.lag_s - r.ramp_s / 4, log.commands - 1
    if r.response_known and r.track_kw == log.command_kw[last] and log.command_s[last] <= earliest_s:
        return r.track_kw, r.track_kw, r.track_kw  # it has long arrived, as most modules have at most times
    power_kw, low_kw, high_kw, k = model.follow(log, shape, r.rated_kw, r.track_kw, r.track_s, due_s, last)
    if not r.response_known:
        least_kw, most_kw = command_range_kw(log, at_s - seconds - SLOWEST.dead_s - r.wake_s, at_s)
        r.slowest_up_kw = min(least_kw, _slowest_kw(r, r.slowest_up_kw, least_kw, seconds))
        r.slowest_down_kw = max(most_kw, _slowest_kw(r, r.slowest_down_kw, most_kw, seconds))
        return power_kw, r.slowest_up_kw, r.slowest_down_kw
    _, lowest_kw, highest_kw, _ = model.follow(log, shape, r.rated_kw, power_kw, due_s, due_s + slack_s, k)
    least_kw, most_kw = command_range_kw(log, earliest_s, due_s + slack_s)
    allowance_kw = _SHAPE_ERROR * max(most_kw - power_kw, power_kw - least_kw)
    least_kw, most_kw = command_range_kw(log, due_s - slack_s, at_s)  # it is no fault to be quick
    low_kw = min(min(low_kw, lowest_kw) - allowance_kw, least_kw)
    return power_kw, low_kw, max(max(high_kw, highest_kw) + allowance_kw, most_kw)


@kernel_inline
def _slowest_kw(r: Record, power_kw: float, goal_kw: float, seconds: float) -> float:
    return approach_kw(SLOWEST.lag_s, SLOWEST.ramp_s, r.rated_kw, power_kw, goal_kw, seconds)
