"""What a sound module's meter should show at a moment: one power, and the range that is still no surprise."""

import math

from bess_agent.response import model
from bess_agent.response.fit import running_share
from bess_agent.response.log import command_range_kw
from bess_agent.response.model import SLOWEST
from common.numerics.arrays import Record, float_fields
from common.numerics.jit import kernel, kernel_inline

FIELDS = (
    float_fields("expected_kw", "low_kw", "high_kw")
    # How far the slowest of modules would have got, upwards and downwards.
    + float_fields("slowest_up_kw", "slowest_down_kw")
    # What it shows at rest, and while running beyond what the last fit found: lately, and over minutes.
    + float_fields("idle_kw", "drift_kw", "slow_drift_kw")
)
# A known response may be early or late by this much, and be wrong by this share of the way that is left to go.
_SLACK_S, _SLACK_SHARE, _SHAPE_ERROR = 0.7, 0.15, 0.2
_DRIFT_S, _SLOW_DRIFT_S, _IDLE_S = 12.0, 240.0, 30.0
_STANDARD_ERRORS = 5.0
# Shares of the rating.
_LEAST_DRIFT, _MOST_DRIFT, _SETTLED, _RESTING = 0.0002, 0.03, 0.03, 0.002


@kernel
def expect(m: Record, log: Record, at_s: float, seconds: float) -> None:
    """Set `expected_kw`, `low_kw` and `high_kw` for a reading at `at_s`, which comes `seconds` after the last."""
    shape, due_s = model.shape_of(m), at_s - m.dead_s
    slack_s = _SLACK_S + _SLACK_SHARE * (m.dead_s + m.wake_s)
    model.advance(m, log, due_s - slack_s)
    power_kw, low_kw, high_kw, k = model.follow(log, shape, m.rated_kw, m.track_kw, m.track_s, due_s, log.orders - 1)
    if m.response_known:
        _, lowest_kw, highest_kw, _ = model.follow(log, shape, m.rated_kw, power_kw, due_s, due_s + slack_s, k)
        least_kw, most_kw = command_range_kw(log, due_s - slack_s - m.lag_s - m.ramp_s / 4, due_s + slack_s)
        allowance_kw = _SHAPE_ERROR * max(most_kw - power_kw, power_kw - least_kw)
        least_kw, most_kw = command_range_kw(log, due_s - slack_s, at_s)  # it is no fault to be quick
        low_kw = min(min(low_kw, lowest_kw) - allowance_kw, least_kw)
        high_kw = max(max(high_kw, highest_kw) + allowance_kw, most_kw)
    else:
        least_kw, most_kw = command_range_kw(log, at_s - seconds - SLOWEST.dead_s - m.wake_s, at_s)
        low_kw = m.slowest_up_kw = min(least_kw, _slowest_kw(m, m.slowest_up_kw, least_kw, seconds))
        high_kw = m.slowest_down_kw = max(most_kw, _slowest_kw(m, m.slowest_down_kw, most_kw, seconds))
    error_kw = steady_error_kw(m, power_kw)
    m.expected_kw, m.low_kw, m.high_kw = power_kw + error_kw, low_kw + error_kw, high_kw + error_kw


@kernel_inline
def _slowest_kw(m: Record, power_kw: float, goal_kw: float, seconds: float) -> float:
    return model.approach_kw(SLOWEST, m.rated_kw, power_kw, goal_kw, seconds)


@kernel_inline
def steady_error_kw(m: Record, power_kw: float) -> float:
    """By how much a module that has settled on a command delivers more than that."""
    on = running_share(m, power_kw)
    return float(m.gain_error * power_kw + on * (m.offset_kw + m.drift_kw) + (1 - on) * m.idle_kw)


@kernel_inline
def trim_kw(m: Record, power_kw: float) -> float:
    """The part of the steady error that cannot be noise. Trimming the rest would only add noise to the site's power."""
    on, drift_kw = running_share(m, power_kw), _beyond_noise_kw(m, m.slow_drift_kw, _SLOW_DRIFT_S)
    drift_kw += _beyond_noise_kw(m, m.drift_kw - drift_kw, _DRIFT_S)
    idle_kw = _beyond_noise_kw(m, m.idle_kw, _IDLE_S)
    return float(m.gain_error * power_kw + on * (m.offset_kw + drift_kw) + (1 - on) * idle_kw)


@kernel_inline
def _beyond_noise_kw(m: Record, mean_kw: float, over_s: float) -> float:
    """An average of a reading every 2 s has a standard error of noise / √seconds."""
    least_kw = _STANDARD_ERRORS * m.noise_kw / math.sqrt(over_s) + _LEAST_DRIFT * m.rated_kw
    return mean_kw if abs(mean_kw) > least_kw else 0.0


@kernel_inline
def is_settled(m: Record) -> bool:
    return bool(m.high_kw - m.low_kw <= _SETTLED * m.rated_kw)


@kernel_inline
def is_resting(m: Record) -> bool:
    return bool(not m.running and max(m.high_kw - m.idle_kw, m.idle_kw - m.low_kw) <= _RESTING * m.rated_kw)


@kernel_inline
def learn_steady_error(m: Record, power_kw: float, seconds: float) -> None:
    """Average what a sound reading has over its expectation. Nothing is summed, so nothing can wind up."""
    most_kw, miss_kw = _MOST_DRIFT * m.rated_kw, power_kw - m.expected_kw
    if is_resting(m):
        m.idle_kw = min(max(m.idle_kw + miss_kw * seconds / (seconds + _IDLE_S), -most_kw), most_kw)
    elif m.running and is_settled(m):
        miss_kw = math.copysign(max(abs(miss_kw) - (m.high_kw - m.low_kw), 0.0), miss_kw)  # the rest may be timing
        m.drift_kw = min(max(m.drift_kw + miss_kw * seconds / (seconds + _DRIFT_S), -most_kw), most_kw)
        m.slow_drift_kw += (m.drift_kw - m.slow_drift_kw) * seconds / (seconds + _SLOW_DRIFT_S)
