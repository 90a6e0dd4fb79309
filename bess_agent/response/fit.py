"""Learns a module's response from its log: the shape that best explains the readings, if any explains them well.

A fault is what no shape explains, so a fit that fails changes nothing but the estimate of the noise.
"""

import math

import numpy as np

from bess_agent.response.log import LONG_AGO_S, MOST_READINGS, order_at
from bess_agent.response.model import Shape, follow, reshape, shape_of
from common.numerics.arrays import FloatArray, Record
from common.numerics.jit import kernel, kernel_inline

# Shares of the rating.
_FINEST, _NOISIEST, _LEAST_MOVEMENT, _MOST_OFFSET = 0.002, 0.03, 0.025, 0.06
_USUAL_OFFSET, _USUAL_GAIN_ERROR, _MOST_GAIN_ERROR = 0.004, 0.005, 0.12
# Anything slower than the first is a fault, unless the fleet file states it.
_LONGEST_S, _LONGEST_REST_S, _WIDEST_S = 30.0, 120.0, 2.5
# Readings are not taken exactly on time, so one that is on the move counts as uncertain by this share of its movement.
_JITTER = 0.08
# On a steady slope, an error of timing looks like an offset. So for the steady error it is uncertain by this share.
_SLOPE = 0.5
_FEWEST_READINGS = 4
_SETTLED_S = 15.0  # after this, the track no longer depends on what came before the oldest order
# Of misses, in standard deviations: the mean square that cannot be bettered, and that which is good enough;
# the single miss that casts doubt on a shape, and that which rules it out.
_PERFECT, _GOOD, _SUSPECT, _WORST = 0.7, 2.0, 2.5, 4.5
# What it costs to move a known shape, or to give an unknown one any delay, by a second. A miss costs its square.
_INERTIA, _PARSIMONY = 4.0, 0.3
# What another shape, or another steady error, must gain. Noise alone seldom gains so much.
_NEW_SHAPE, _NEW_ERROR = 5.0, 25.0

_DEAD_TIMES_S = np.array([0.0, 0.7, 1.4, 2.1, 3.0, 4.0, 5.5, 7.5, 10.0, 14.0])
_LAGS_S, _RAMPS_S, _NONE = np.array([0.0, 0.7, 1.5, 2.7, 4.5, 8.0]), np.array([3.0, 6.0, 9.0, 13.0, 18.0]), np.zeros(1)
_WAKES_S = np.array([0.0, 2.0, 4.0, 6.0, 9.0, 13.0, 19.0, 28.0])
# The directions of the search, as changes of dead time, lag, ramp and wake. Delay of one kind can stand in for another.
_MOVES = np.array(
    [
        [1, 0, 0, 0],
        [0, 1, 0, 0],
        [0, 0, 3, 0],
        [0, 0, 0, 2],
        [1, -1, 0, 0],
        [1, 0, -3, 0],
        [0, 1, -3, 0],
        [1, 0, 0, -1.0],
    ]
)
# The rows of the scratch table, which has a column for each reading.
_WEIGHT, _STILLNESS, _MODELLED, _MISS = 0, 1, 2, 3


@kernel
def refit(m: Record, log: Record, most_shift_kw: float) -> bool:
    """Returns whether a search found a shape that explains the readings, with an offset that near to the last."""
    first = 0
    while first < log.readings and log.reading_s[first] < log.order_s[0] + _SETTLED_S + m.dead_s:
        first += 1
    if log.readings - first < _FEWEST_READINGS:
        return False
    table = np.zeros((4, MOST_READINGS))
    count, shape = log.readings - first, shape_of(m)
    _weigh(m, log, first, table)
    squares = _misfit(m, log, shape, first, table)[0]
    perfect = m.response_known and squares <= _PERFECT * count and _worst(log, first, table) <= _SUSPECT
    searched = not perfect and _has_answered(m, log, first)
    if searched:
        shape = _search(m, log, first, table, not m.response_known or _worst(log, first, table) > _SUSPECT)
        shape = _centred(m, log, first, table, shape)
        if _misfit(m, log, shape, first, table)[0] > squares - _NEW_SHAPE:
            shape = shape_of(m)
            _misfit(m, log, shape, first, table)
    _learn_noise(m, log, first, table)
    _weigh(m, log, first, table)
    squares, gain_error, offset_kw, gained = _misfit(m, log, shape, first, table)
    if not searched or squares > _GOOD * count or _worst(log, first, table) > _WORST:
        return False
    if abs(offset_kw - m.offset_kw) > most_shift_kw:
        return False
    reshape(m, log, shape)
    m.response_known = 1.0
    if gained > _NEW_ERROR:
        m.gain_error, m.offset_kw, m.drift_kw, m.slow_drift_kw = gain_error, offset_kw, 0.0, 0.0
    return True


@kernel_inline
def _has_answered(m: Record, log: Record, first: int) -> bool:
    """Whether it has moved and several readings show how. A module that died is not one that has yet to wake."""
    least_kw = _LEAST_MOVEMENT * m.rated_kw + 6 * m.noise_kw
    moved = 0
    for j in range(first, log.readings):
        moved += 1 if moved or abs(log.reading_kw[j] - log.reading_kw[first]) > least_kw else 0
    last = log.readings - 1
    asked_kw = log.order_kw[order_at(log, log.reading_s[last], log.orders - 1)]
    silent = abs(log.reading_kw[last]) < least_kw < abs(asked_kw)
    return bool(moved >= (1 if m.response_known else _FEWEST_READINGS) and not silent)


@kernel
def _weigh(m: Record, log: Record, first: int, table: FloatArray) -> None:
    for j in range(first, log.readings):
        before_kw, after_kw = log.reading_kw[max(j - 1, first)], log.reading_kw[min(j + 1, log.readings - 1)]
        movement_kw = abs(log.reading_kw[j] - before_kw) + abs(after_kw - log.reading_kw[j])
        table[_WEIGHT, j] = 1 / (max(m.noise_kw, _FINEST * m.rated_kw) + _JITTER * movement_kw)
        table[_STILLNESS, j] = 1 / (max(m.noise_kw, _FINEST * m.rated_kw) + _SLOPE * movement_kw)


@kernel
def _misfit(m: Record, log: Record, shape: Shape, first: int, table: FloatArray) -> tuple[float, float, float, float]:
    """The sum of a shape's squared misses, the gain error and offset that make it least, and what those gain."""
    k = order_at(log, log.reading_s[first] - shape.dead_s - 2 * _SETTLED_S, 0)
    at_s, power_kw = log.order_s[k], log.order_kw[k]
    # Weighted least squares, each unknown held loosely to its present value.
    gg, oo = _USUAL_GAIN_ERROR**-2, (_USUAL_OFFSET * m.rated_kw) ** -2
    go, gr, or_ = 0.0, gg * m.gain_error, oo * m.offset_kw
    for j in range(first, log.readings):
        to_s = max(log.reading_s[j] - shape.dead_s, at_s)
        power_kw, _, _, k = follow(log, shape, m.rated_kw, power_kw, at_s, to_s, k)
        at_s, table[_MODELLED, j] = to_s, power_kw
        weight, rest_kw, on = table[_STILLNESS, j] ** 2, log.reading_kw[j] - power_kw, running_share(m, power_kw)
        gg, go, oo = gg + weight * power_kw**2, go + weight * power_kw * on, oo + weight * on**2
        gr, or_ = gr + weight * power_kw * rest_kw, or_ + weight * on * rest_kw
    gain_error = min(max((gr * oo - or_ * go) / (gg * oo - go * go), -_MOST_GAIN_ERROR), _MOST_GAIN_ERROR)
    offset_kw = min(max((or_ - go * gain_error) / oo, -_MOST_OFFSET * m.rated_kw), _MOST_OFFSET * m.rated_kw)
    squares = 0.0
    for j in range(first, log.readings):
        power_kw = table[_MODELLED, j]
        on = running_share(m, power_kw)
        table[_MISS, j] = log.reading_kw[j] - (1 + gain_error) * power_kw - on * offset_kw - (1 - on) * m.idle_kw
        squares += (table[_WEIGHT, j] * table[_MISS, j]) ** 2
    by_gain, by_offset = gain_error - m.gain_error, offset_kw - m.offset_kw
    return squares, gain_error, offset_kw, gg * by_gain**2 + 2 * go * by_gain * by_offset + oo * by_offset**2


@kernel_inline
def running_share(m: Record, power_kw: float) -> float:
    """How much of its offset a module shows at that power: none at rest, and all once it runs."""
    return float(min(abs(power_kw) / (2 * _FINEST * m.rated_kw), 1.0))


@kernel_inline
def _worst(log: Record, first: int, table: FloatArray) -> float:
    worst = 0.0
    for j in range(first, log.readings):
        worst = max(worst, abs(table[_WEIGHT, j] * table[_MISS, j]))
    return worst


@kernel
def _cost(m: Record, log: Record, shape: Shape, first: int, table: FloatArray) -> float:
    """What the readings leave open stays as it was. A ramp shows only in large steps, so it is easily moved."""
    if m.response_known:
        moved = (shape.dead_s - m.dead_s) ** 2 + (shape.lag_s - m.lag_s) ** 2 + abs(shape.ramp_s - m.ramp_s) / 10
        prior = _INERTIA * math.log1p(moved + abs(shape.wake_s - m.wake_s))
    else:
        prior = _PARSIMONY * (shape.dead_s + shape.lag_s + shape.ramp_s + 4 * abs(shape.wake_s - m.wake_s))
    return float(_misfit(m, log, shape, first, table)[0] + prior + _PARSIMONY * (shape.sleep_s != m.sleep_s))


@kernel
def _search(m: Record, log: Record, first: int, table: FloatArray, widely: bool) -> Shape:
    """A lag can pass for a ramp, and a dead time for a wake-up, so a wide search sets out from the best of each."""
    best, least = _descend(m, log, first, table, shape_of(m))
    if not widely:
        return best
    for lags_s, ramps_s in ((_LAGS_S, _NONE), (_NONE, _RAMPS_S)):
        start, start_cost = best, math.inf
        for dead_s in _DEAD_TIMES_S:
            for lag_s in lags_s:
                for ramp_s in ramps_s:
                    shape = Shape(dead_s, lag_s, ramp_s, m.wake_s, m.sleep_s)
                    cost = _cost(m, log, shape, first, table)
                    if cost < start_cost:
                        start, start_cost = shape, cost
        shape, cost = _descend(m, log, first, table, start)
        if cost < least:
            best, least = shape, cost
    for start in _wakings(m, log, first, table, best):
        shape, cost = _descend(m, log, first, table, start)
        if cost < least:
            best, least = shape, cost
    return best


@kernel
def _wakings(m: Record, log: Record, first: int, table: FloatArray, base: Shape) -> tuple[Shape, Shape]:
    """Two places from which to search on: the best wake-up with the rest of `base` kept, and with no dead time."""
    kept, kept_cost, quick, quick_cost = base, math.inf, base, math.inf
    for k in range(1, log.orders):
        if log.order_kw[k - 1] or not log.order_kw[k] or log.order_s[k] < log.reading_s[first] - _SETTLED_S:
            continue
        # Either every rest puts it to sleep, or only one about as long as this.
        rest_s = log.order_s[k] - log.order_s[k - 1] if log.order_s[k - 1] > LONG_AGO_S else _LONGEST_REST_S
        for sleep_s in (min(m.sleep_s, 0.8 * rest_s), 0.8 * min(rest_s, _LONGEST_REST_S)):
            for wake_s in _WAKES_S:
                shape = Shape(base.dead_s, base.lag_s, base.ramp_s, wake_s, sleep_s)
                cost = _cost(m, log, shape, first, table)
                if cost < kept_cost:
                    kept, kept_cost = shape, cost
                shape = Shape(0.0, base.lag_s / 2, 0.0, wake_s, sleep_s)
                cost = _cost(m, log, shape, first, table)
                if cost < quick_cost:
                    quick, quick_cost = shape, cost
    return kept, quick


@kernel
def _descend(m: Record, log: Record, first: int, table: FloatArray, best: Shape) -> tuple[Shape, float]:
    """A pattern search, in ever finer strides."""
    stride_s, least = 0.6, _cost(m, log, best, first, table)
    for _ in range(24):
        before = least
        for move in _MOVES:
            for by_s in (stride_s, -stride_s):
                shape = Shape(
                    _moved_s(best.dead_s, by_s * move[0]),
                    _moved_s(best.lag_s, by_s * move[1]),
                    _moved_s(best.ramp_s, by_s * move[2]),
                    _moved_s(best.wake_s, by_s * move[3]),
                    best.sleep_s,
                )
                cost = least if shape == best else _cost(m, log, shape, first, table)
                if cost < least:
                    best, least = shape, cost
                    break
        stride_s *= 1.0 if least < 0.98 * before else 0.5
        if stride_s < 0.05:
            break
    return best, least


@kernel
def _centred(m: Record, log: Record, first: int, table: FloatArray, shape: Shape) -> Shape:
    """Readings may tell only between which two of them a step came. Take the middle, unless it may be at once."""
    bound, edges_s = _misfit(m, log, shape, first, table)[0] + 0.1, 0.0
    for by_s in (-0.1, 0.1):
        dead_s = shape.dead_s
        while (
            _misfit(m, log, Shape(dead_s + by_s, shape.lag_s, shape.ramp_s, shape.wake_s, shape.sleep_s), first, table)[
                0
            ]
            <= bound
        ):
            dead_s += by_s
            if dead_s <= 0 or abs(dead_s - shape.dead_s) > _WIDEST_S:
                return shape
        edges_s += dead_s
    return Shape(edges_s / 2, shape.lag_s, shape.ramp_s, shape.wake_s, shape.sleep_s)


@kernel_inline
def _moved_s(seconds: float, by_s: float) -> float:
    return min(max(seconds + by_s, 0.0), max(seconds, _LONGEST_S))


@kernel
def _learn_noise(m: Record, log: Record, first: int, table: FloatArray) -> None:
    """From how much the misses differ between readings. A fault or a wrong shape moves them only now and then."""
    changes, count = np.empty(MOST_READINGS), 0
    for j in range(first + 1, log.readings):
        if log.reading_kw[j] or log.reading_kw[j - 1]:  # many meters show a plain zero at rest
            change_kw, place = abs(table[_MISS, j] - table[_MISS, j - 1]), count
            change_kw = min(change_kw, 2 * abs(log.reading_kw[j] - log.reading_kw[j - 1]))
            while place and changes[place - 1] > change_kw:
                changes[place], place = changes[place - 1], place - 1
            changes[place], count = change_kw, count + 1
    # The median difference of two normal draws is 0.95 of their standard deviation.
    if count >= _FEWEST_READINGS:
        m.noise_kw += count / (count + 10) * (min(changes[count // 2] / 0.9, _NOISIEST * m.rated_kw) - m.noise_kw)
