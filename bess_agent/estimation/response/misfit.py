"""How well a shape explains the readings in a module's log."""

import numpy as np

from bess_agent.estimation.response.log import command_at
from bess_agent.estimation.response.model import follow
from common.battery.response import SLOWEST, Shape
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# A reading that is being fitted. Each weight is one over a standard deviation: of the reading, and of what it says of
# a steady error.
POINT = record_type(float_fields("at_s", "power_kw", "weight", "steady_weight", "modelled_kw", "miss_kw"))
# Shares of the rating: the resolution of a coarse power register, and the noise beyond which a meter is faulty.
FINEST, _NOISIEST = 0.002, 0.03
# A steady error is no part of a shape, so the fit allows for one. It is expected to be about what HTW Berlin measured,
# 0.44% at most, and may be as large as health tolerates.
_USUAL_ERROR, _MOST_ERROR = 0.005, 0.05
# Readings are not taken exactly on time, so one that is on the move is uncertain by this share of its movement. On a
# steady slope an error of timing looks like an offset, so for the steady error it is uncertain by the second share.
_JITTER, _SLOPE = 0.08, 0.5
FEWEST_POINTS = 4  # one for each number of a shape that is searched for
SETTLED_S = 3 * SLOWEST.lag_s  # after this, a track no longer depends on where it began


@kernel
def points_of(r: Record, log: Record) -> Records:
    """The readings that the logged commands are enough to explain."""
    first = 0
    while first < log.readings and log.reading_s[first] < log.command_s[0] + SETTLED_S + r.dead_s:
        first += 1
    points = np.zeros(log.readings - first, POINT)
    for j, p in enumerate(points):
        p.at_s, p.power_kw = log.reading_s[first + j], log.reading_kw[first + j]
    weigh(r, points)
    return points


@kernel
def weigh(r: Record, points: Records) -> None:
    noise_kw = max(r.noise_kw, FINEST * r.rated_kw)
    for j, p in enumerate(points):
        before, after = points[max(j - 1, 0)], points[min(j + 1, len(points) - 1)]
        movement_kw = abs(p.power_kw - before.power_kw) + abs(after.power_kw - p.power_kw)
        p.weight, p.steady_weight = 1 / (noise_kw + _JITTER * movement_kw), 1 / (noise_kw + _SLOPE * movement_kw)


@kernel
def misfit(r: Record, log: Record, shape: Shape, points: Records) -> float:
    """Set each point's miss, and return the sum of their squares, in standard deviations."""
    k = command_at(log, points[0].at_s - shape.dead_s - 2 * SETTLED_S, 0)
    at_s, power_kw = log.command_s[k], log.command_kw[k]
    # Weighted least squares for a gain error g and an offset o, each held loosely to zero.
    gg, oo = _USUAL_ERROR**-2, (_USUAL_ERROR * r.rated_kw) ** -2
    go = g_rest = o_rest = 0.0
    for p in points:
        to_s = max(p.at_s - shape.dead_s, at_s)
        power_kw, _, _, k = follow(log, shape, r.rated_kw, power_kw, at_s, to_s, k)
        at_s, p.modelled_kw = to_s, power_kw
        weight, rest_kw, on = p.steady_weight**2, p.power_kw - power_kw, _running_share(r, power_kw)
        gg, go, oo = gg + weight * power_kw**2, go + weight * power_kw * on, oo + weight * on**2
        g_rest, o_rest = g_rest + weight * power_kw * rest_kw, o_rest + weight * on * rest_kw
    gain_error = min(max((g_rest * oo - o_rest * go) / (gg * oo - go * go), -_MOST_ERROR), _MOST_ERROR)
    offset_kw = min(max((o_rest - go * gain_error) / oo, -_MOST_ERROR * r.rated_kw), _MOST_ERROR * r.rated_kw)
    squares = 0.0
    for p in points:
        p.miss_kw = p.power_kw - (1 + gain_error) * p.modelled_kw - _running_share(r, p.modelled_kw) * offset_kw
        squares += (p.weight * p.miss_kw) ** 2
    return squares


@kernel_inline
def _running_share(r: Record, power_kw: float) -> float:
    """How much of its offset a module shows at that power: none at rest, and all once it runs."""
    return float(min(abs(power_kw) / (2 * FINEST * r.rated_kw), 1.0))


@kernel
def worst(points: Records) -> float:
    """The largest miss, in standard deviations."""
    largest = 0.0
    for p in points:
        largest = max(largest, abs(p.weight * p.miss_kw))
    return largest


@kernel
def learn_noise(r: Record, points: Records) -> None:
    """From how much the misses differ between readings. A fault or a wrong shape moves them only now and then."""
    changes_kw, count = np.empty(len(points)), 0
    for j in range(1, len(points)):
        before, p = points[j - 1], points[j]
        if p.power_kw or before.power_kw:  # many meters show a plain zero at rest
            change_kw, place = min(abs(p.miss_kw - before.miss_kw), 2 * abs(p.power_kw - before.power_kw)), count
            while place and changes_kw[place - 1] > change_kw:
                changes_kw[place], place = changes_kw[place - 1], place - 1
            changes_kw[place], count = change_kw, count + 1
    if count >= FEWEST_POINTS:
        # The median difference of two normal draws is 0.95 of their standard deviation. Ten points count for half.
        noise_kw = min(changes_kw[count // 2] / 0.9, _NOISIEST * r.rated_kw)
        r.noise_kw += count / (count + 10) * (noise_kw - r.noise_kw)
