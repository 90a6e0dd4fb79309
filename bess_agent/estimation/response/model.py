"""A module's response as its meter shows it, so the dead time includes the meter's delay."""

import math
from collections.abc import Sequence

import numpy as np

from bess_agent.estimation.response.log import LONG_AGO_S, command_at, latest_kw
from common.battery.module import Module
from common.battery.response import SLOWEST, Shape, approach_kw, stated_shape
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# The fields that outlast a restart. `noise_kw` is the standard deviation of a reading.
KEPT = (*Shape._fields, "noise_kw", "response_known")
RESPONSE = record_type(
    float_fields(*KEPT, "rated_kw")
    # The power that the commands up to `track_s` lead to. The meter shows it a dead time later.
    + float_fields("track_s", "track_kw")
    # How far the slowest of modules would have got, upwards and downwards.
    + float_fields("slowest_up_kw", "slowest_down_kw")
    # When the shape was last fitted, how long a further try waits, and the largest miss since.
    + float_fields("fitted_s", "retry_s", "worst_miss_kw")
)
_NEVER_S = 1e12  # the `sleep_s` of a module that is stated to need no waking
_FIRST_NOISE = 0.005  # of the rating, until its own is known: the accuracy class of a usual meter


def new_responses(modules: Sequence[Module]) -> Records:
    responses = np.zeros(len(modules), RESPONSE)
    responses["rated_kw"] = [module.power_kw for module in modules]
    responses["noise_kw"] = _FIRST_NOISE * responses["rated_kw"]
    responses["fitted_s"] = responses["track_s"] = LONG_AGO_S
    state_responses(responses, modules)
    return responses


def state_responses(responses: Records, modules: Sequence[Module]) -> None:
    """Start from the responses that the fleet file states, whatever was learned before."""
    for r, module in zip(responses, modules, strict=True):
        if shape := stated_shape(module):
            r.dead_s, r.lag_s, r.ramp_s, r.response_known = shape.dead_s, shape.lag_s, shape.ramp_s, 1
        if module.wake_s is not None:
            r.wake_s, r.sleep_s = module.wake_s, 0 if module.wake_s else _NEVER_S


@kernel_inline
def shape_of(r: Record) -> Shape:
    return Shape(r.dead_s, r.lag_s, r.ramp_s, r.wake_s, r.sleep_s)


@kernel_inline
def is_instant(r: Record) -> bool:
    return bool(r.dead_s + r.lag_s + r.ramp_s + r.wake_s == 0)


@kernel_inline
def delay_s(r: Record) -> float:
    """For how long a module at its rating goes on after a stop, counted as if at full power."""
    return float(r.dead_s + max(r.lag_s, r.ramp_s / 2) if r.response_known else SLOWEST.dead_s)


@kernel_inline
def settling_s(r: Record) -> float:
    """The time from a command to within 5% of it, for a step of the whole rating."""
    if r.response_known:
        return float(r.wake_s + r.dead_s + max(3 * r.lag_s, r.ramp_s))
    return float(r.wake_s + SLOWEST.dead_s + SLOWEST.ramp_s)


@kernel_inline
def awake_s(log: Record, shape: Shape, k: int) -> float:
    """From when command `k`, which is not zero, can act."""
    began, times_s, powers_kw = k, log.command_s, log.command_kw
    while began > 0 and powers_kw[began - 1] and times_s[k] - times_s[began] < shape.wake_s:
        began -= 1
    slept = began > 0 and not powers_kw[began - 1] and times_s[began] - times_s[began - 1] >= shape.sleep_s
    return float(times_s[began] + shape.wake_s if slept else -math.inf)


@kernel
def follow(
    log: Record, shape: Shape, rated_kw: float, power_kw: float, from_s: float, to_s: float, k: int
) -> tuple[float, float, float, int]:
    """Carry a track through the commands. Returns its power, its lowest and highest so far, and the last command."""
    low_kw = high_kw = power_kw
    while from_s < to_s:
        k = command_at(log, from_s, k)
        until_s = min(log.command_s[k + 1], to_s) if k + 1 < log.commands else to_s
        goal_kw = log.command_kw[k]
        acts_s = awake_s(log, shape, k) if goal_kw and shape.wake_s else -math.inf
        if from_s < acts_s:
            goal_kw, until_s = 0.0, min(until_s, acts_s)
        power_kw = approach_kw(shape.lag_s, shape.ramp_s, rated_kw, power_kw, goal_kw, until_s - from_s)
        low_kw, high_kw, from_s = min(low_kw, power_kw), max(high_kw, power_kw), until_s
    return power_kw, low_kw, high_kw, k


@kernel_inline
def track_at_kw(r: Record, log: Record, at_s: float) -> float:
    """Where the track will be if no further command comes."""
    return follow(log, shape_of(r), r.rated_kw, r.track_kw, r.track_s, at_s, log.commands - 1)[0]


@kernel_inline
def advance(r: Record, log: Record, to_s: float) -> None:
    if to_s > r.track_s:
        arrived = r.track_kw == latest_kw(log) and log.command_s[log.commands - 1] + r.wake_s <= r.track_s
        r.track_kw, r.track_s = r.track_kw if arrived else track_at_kw(r, log, to_s), to_s


@kernel_inline
def reshape(r: Record, log: Record, shape: Shape) -> None:
    """Give a module another shape. Its track starts again from the oldest command."""
    if shape != shape_of(r):
        r.dead_s, r.lag_s, r.ramp_s, r.wake_s, r.sleep_s = shape
        r.track_s, r.track_kw = log.command_s[0], log.command_kw[0]


@kernel
def typical_shape(responses: Records) -> Shape:
    """The mean of the known shapes, by rating. With none known, it is instant."""
    rated_kw, dead_s, lag_s, wake_s = 0.0, 0.0, 0.0, 0.0
    for r in responses:
        if r.response_known:
            rated_kw, dead_s = rated_kw + r.rated_kw, dead_s + r.rated_kw * r.dead_s
            lag_s += r.rated_kw * max(r.lag_s, r.ramp_s / 8)  # a ramp delays a step of a quarter rating by this
            wake_s += r.rated_kw * r.wake_s
    per_kw = 1 / rated_kw if rated_kw else 0.0
    return Shape(dead_s * per_kw, lag_s * per_kw, 0.0, wake_s * per_kw, 0.0)


@kernel
def lend_typical(responses: Records, logs: Records) -> None:
    """A module whose shape is not known yet is taken to be like the others."""
    typical = typical_shape(responses)
    for i, r in enumerate(responses):
        if not r.response_known:
            wake_s = r.wake_s if r.sleep_s == _NEVER_S else max(r.wake_s, typical.wake_s)
            reshape(r, logs[i], Shape(typical.dead_s, typical.lag_s, 0.0, wake_s, r.sleep_s))
