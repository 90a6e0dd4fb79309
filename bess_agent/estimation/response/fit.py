"""Learns a module's response from its log: the shape that best explains the readings, if any explains them well.

A fault is what no shape explains, so a fit that fails changes nothing.
"""

from collections.abc import Sequence

import numpy as np

from bess_agent.estimation.response.log import MOST_READINGS, command_at, new_logs
from bess_agent.estimation.response.misfit import FEWEST_POINTS, FINEST, learn_noise, misfit, points_of, weigh, worst
from bess_agent.estimation.response.model import RESPONSE, reshape, shape_of
from bess_agent.estimation.response.search import best_shape
from common.battery.response import SLOWEST, Shape
from common.numerics.arrays import Record, Records
from common.numerics.jit import kernel, kernel_inline

# A shape is checked about once for each log of new readings. While it is unknown or surprised, the tries start
# a reading apart, and each that fails waits half as long again.
_ROUTINE_S, _FIRST_RETRY_S = 36.0, 1.0
_LEAST_MOVEMENT = 0.025  # of the rating: five times a usual meter's error
# Of misses, in standard deviations: the mean square that cannot be bettered, and that which is good enough;
# the single miss that casts doubt on a shape, and that which rules it out.
_PERFECT, _GOOD, _SUSPECT, _WORST = 0.7, 2.0, 2.5, 4.5
_NEW_SHAPE = 5.0  # what another shape must gain in squares. Noise alone seldom gains so much


@kernel_inline
def is_due(r: Record, at_s: float, surprised: bool) -> bool:
    """A shape that has missed no reading by more than a register's resolution needs no fit."""
    if r.response_known and r.worst_miss_kw <= FINEST * r.rated_kw:
        return False
    return bool(at_s >= r.fitted_s + (max(r.retry_s, _FIRST_RETRY_S) if surprised else _ROUTINE_S))


@kernel
def refit(r: Record, log: Record, at_s: float) -> bool:
    """Returns whether it found a new shape, which explains all the readings."""
    r.fitted_s, points = at_s, points_of(r, log)
    if len(points) < FEWEST_POINTS * (2 if r.response_known else 1):  # overturning a shape takes more than finding one
        return False
    r.worst_miss_kw, shape, noise_kw = 0.0, shape_of(r), r.noise_kw
    squares = misfit(r, log, shape, points)
    doubtful = not r.response_known or worst(points) > _SUSPECT
    searched = (doubtful or squares > _PERFECT * len(points)) and _has_answered(r, log, points)
    if searched:
        found = best_shape(r, log, points, doubtful)
        shape = found if misfit(r, log, found, points) < squares - _NEW_SHAPE else shape
        misfit(r, log, shape, points)
    learn_noise(r, points)
    weigh(r, points)
    explains = misfit(r, log, shape, points) <= _GOOD * len(points) and worst(points) <= _WORST
    r.noise_kw = r.noise_kw if explains else noise_kw
    r.retry_s = min(1.5 * max(r.retry_s, _FIRST_RETRY_S), _ROUTINE_S) if searched and not explains else 0.0
    if not (searched and explains):
        return False
    new = not r.response_known or shape != shape_of(r)
    r.response_known = 1.0
    reshape(r, log, shape)
    return bool(new)


@kernel_inline
def _has_answered(r: Record, log: Record, points: Records) -> bool:
    """Whether it has moved and several readings show how. A module that died is not one that has yet to wake."""
    least_kw = _LEAST_MOVEMENT * r.rated_kw + 6 * r.noise_kw
    moved = 0
    for p in points:
        moved += 1 if moved or abs(p.power_kw - points[0].power_kw) > least_kw else 0
    last = points[len(points) - 1]
    silent = abs(last.power_kw) < least_kw < abs(log.command_kw[command_at(log, last.at_s, log.commands - 1)])
    return bool(moved >= (1 if r.response_known else FEWEST_POINTS) and not silent)


def fit_step(times_s: Sequence[float], readings_kw: Sequence[float], command_kw: float, rated_kw: float) -> Shape:
    """The shape of one step from rest to `command_kw` at time 0. Its wake-up, if any, counts as dead time.

    Time is stretched so that the response lasts as long as a slow one. A quick converter's is then resolved as finely.
    """
    times, powers = np.array(times_s, np.float64), np.array(readings_kw, np.float64)
    arrived = np.flatnonzero(powers / command_kw >= 0.9)
    stretch = SLOWEST.dead_s / max(times[arrived[0] if len(arrived) else -1], 1e-3)
    chosen = np.unique(np.searchsorted(times * stretch, np.linspace(0, 3 * SLOWEST.dead_s, MOST_READINGS)))
    chosen = chosen[chosen < len(times)]
    response, log = np.zeros(1, RESPONSE), new_logs(1)
    response["rated_kw"], response["sleep_s"] = rated_kw, np.finfo(np.float64).max
    log["commands"], log["command_kw"][0, 1], log["readings"] = 2, command_kw, len(chosen)
    log["reading_s"][0, : len(chosen)], log["reading_kw"][0, : len(chosen)] = times[chosen] * stretch, powers[chosen]
    dead_s, lag_s, ramp_s, wake_s, _ = _fit_first(response, log)
    return Shape((dead_s + wake_s) / stretch, lag_s / stretch, ramp_s / stretch)


@kernel
def _fit_first(responses: Records, logs: Records) -> Shape:
    return best_shape(responses[0], logs[0], points_of(responses[0], logs[0]), True)
