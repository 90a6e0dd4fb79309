"""The search for the shape that explains a module's readings best."""

import math

import numpy as np

from bess_agent.estimation.response.log import LONG_AGO_S
from bess_agent.estimation.response.misfit import SETTLED_S, misfit
from bess_agent.estimation.response.model import shape_of
from common.battery.response import Shape
from common.numerics.arrays import Record, Records
from common.numerics.jit import kernel, kernel_inline

# Anything slower than this, which is twice the slowest measured, is a fault unless the fleet file states it.
_LONGEST_S = 30.0
_LONGEST_REST_S = 120.0  # a module that sleeps at all is taken to be asleep after this
# What it costs to move a known shape, or to give an unknown one any delay, by a second. A miss costs its square. They
# were tuned on the realistic plant, so that readings which leave a shape open do not move it.
_INERTIA, _PARSIMONY = 4.0, 0.3
# A wide search starts from these, which span the measured responses and as much again.
_DEAD_TIMES_S = np.array([0.0, 0.7, 1.4, 2.1, 3.0, 4.0, 5.5, 7.5, 10.0, 14.0])
_LAGS_S, _RAMPS_S = np.array([0.0, 0.7, 1.5, 2.7, 4.5, 8.0]), np.array([1.5, 3.0, 6.0, 9.0, 13.0, 18.0])
_WAKES_S = np.array([0.0, 2.0, 4.0, 6.0, 9.0, 13.0, 19.0, 28.0])
# Its strides run from the spacing of those starts down to the timing error of a reading.
_FIRST_STRIDE_S, _LAST_STRIDE_S, _MOST_STRIDES = 0.6, 0.05, 24
# Its directions, as changes of dead time, lag, ramp and wake. Delay of one kind can stand in for another.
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
_WIDEST_S = 2.5  # a little over the time between two readings


@kernel
def best_shape(r: Record, log: Record, points: Records, widely: bool) -> Shape:
    """A lag can pass for a ramp, and a dead time for a wake-up, so a wide search sets out from the best of each."""
    best, least = _descend(r, log, points, shape_of(r))
    for kind in range(4 if widely else 0):
        if kind < 2:
            start = _best_start(r, log, points, kind == 1)
        else:
            start = _best_waking(r, log, points, best if kind == 2 else Shape(0.0, best.lag_s / 2, 0.0, 0.0, 0.0), best)
        shape, cost = _descend(r, log, points, start)
        if cost < least:
            best, least = shape, cost
    return _centred(r, log, points, best)


@kernel
def _cost(r: Record, log: Record, shape: Shape, points: Records) -> float:
    """What the readings leave open stays as it was. A ramp shows only in large steps, so it is easily moved."""
    if r.response_known:
        moved = (shape.dead_s - r.dead_s) ** 2 + (shape.lag_s - r.lag_s) ** 2 + abs(shape.ramp_s - r.ramp_s) / 10
        prior = _INERTIA * math.log1p(moved + abs(shape.wake_s - r.wake_s))
    else:
        prior = _PARSIMONY * (shape.dead_s + shape.lag_s + shape.ramp_s + 4 * abs(shape.wake_s - r.wake_s))
    return float(misfit(r, log, shape, points) + prior + _PARSIMONY * (shape.sleep_s != r.sleep_s))


@kernel
def _best_start(r: Record, log: Record, points: Records, ramps: bool) -> Shape:
    best, least = shape_of(r), math.inf
    for dead_s in _DEAD_TIMES_S:
        for k in range(len(_LAGS_S)):
            shape = Shape(dead_s, 0.0 if ramps else _LAGS_S[k], _RAMPS_S[k] if ramps else 0.0, r.wake_s, r.sleep_s)
            cost = _cost(r, log, shape, points)
            if cost < least:
                best, least = shape, cost
    return best


@kernel
def _best_waking(r: Record, log: Record, points: Records, base: Shape, best: Shape) -> Shape:
    """`base` with the wake-up that best explains the starts among the readings, or `best` if there was no start."""
    least = math.inf
    for k in range(1, log.commands):
        if log.command_kw[k - 1] or not log.command_kw[k] or log.command_s[k] < points[0].at_s - SETTLED_S:
            continue
        # Either every rest puts it to sleep, or only one about as long as this.
        rest_s = log.command_s[k] - log.command_s[k - 1] if log.command_s[k - 1] > LONG_AGO_S else _LONGEST_REST_S
        for sleep_s in (min(r.sleep_s, 0.8 * rest_s), 0.8 * min(rest_s, _LONGEST_REST_S)):
            for wake_s in _WAKES_S:
                shape = Shape(base.dead_s, base.lag_s, base.ramp_s, wake_s, sleep_s)
                cost = _cost(r, log, shape, points)
                if cost < least:
                    best, least = shape, cost
    return best


@kernel
def _descend(r: Record, log: Record, points: Records, best: Shape) -> tuple[Shape, float]:
    """A pattern search, in ever finer strides."""
    stride_s, least = _FIRST_STRIDE_S, _cost(r, log, best, points)
    for _ in range(_MOST_STRIDES):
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
                cost = least if shape == best else _cost(r, log, shape, points)
                if cost < least:
                    best, least = shape, cost
                    break
        stride_s *= 1.0 if least < 0.98 * before else 0.5
        if stride_s < _LAST_STRIDE_S:
            break
    return best, least


@kernel_inline
def _moved_s(seconds: float, by_s: float) -> float:
    return min(max(seconds + by_s, 0.0), max(seconds, _LONGEST_S))


@kernel
def _centred(r: Record, log: Record, points: Records, shape: Shape) -> Shape:
    """Readings may tell only between which two of them a step came. Take the middle, unless it may be at once."""
    bound, edges_s = misfit(r, log, shape, points) + 0.1, 0.0
    for by_s in (-2 * _LAST_STRIDE_S, 2 * _LAST_STRIDE_S):
        dead_s = shape.dead_s
        while misfit(r, log, _with_dead_time(shape, dead_s + by_s), points) <= bound:
            dead_s += by_s
            if dead_s <= 0 or abs(dead_s - shape.dead_s) > _WIDEST_S:
                return shape
        edges_s += dead_s
    return _with_dead_time(shape, edges_s / 2)


@kernel_inline
def _with_dead_time(shape: Shape, dead_s: float) -> Shape:
    return Shape(dead_s, shape.lag_s, shape.ramp_s, shape.wake_s, shape.sleep_s)
