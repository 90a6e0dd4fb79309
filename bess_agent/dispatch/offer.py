"""A site's offer: the power that it would deliver at each marginal price, in a few points."""

import math

import numpy as np

from bess_agent.dispatch.solvers.onoff import threshold
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel_inline
from common.numerics.sharing import rerank


@kernel_inline
def make_offer(curves: Records, order: Records, site_limit_kw: float, points: FloatArray) -> int:
    """Write rows of (power, price) into `points`, from the priced curves of one direction. Returns their number.

    `order` is any arrangement of 0 to 2·modules − 1. Keeping it from step to step saves most of the sorting.
    """
    corners = _supply_curve(curves, order)
    if not len(corners):
        return 0
    return _thin(corners[: _cut(corners, site_limit_kw)], points)


@kernel_inline
def _supply_curve(curves: Records, order: Records) -> FloatArray:
    """Every corner of the site's supply.

    A module jumps to its most efficient power at its threshold, then rises to its limit, very nearly in a line.
    """
    events = np.empty((3, len(order)))
    keys, jump_kw, bend = events[0], events[1], events[2]
    for i, c in enumerate(curves):
        start, end, width = 2 * i, 2 * i + 1, c.high_margin - c.best_margin
        rises = c.high_kw > c.best_kw and width > 1e-9
        keys[start] = -threshold(c) if c.high_kw > 0 else -math.inf
        keys[end] = -c.price - c.high_margin if rises else -math.inf
        jump_kw[start], jump_kw[end] = c.best_kw if rises else c.high_kw, 0.0
        bend[start] = (c.high_kw - c.best_kw) / width if rises else 0.0
        bend[end] = -bend[start]
    rerank(keys, order)
    corners = np.empty((3 * len(curves), 2))
    count, power_kw, slope, price = 0, 0.0, 0.0, 0.0
    for event in order:
        if keys[event] == -math.inf:
            break
        power_kw += max(slope * (-keys[event] - price), 0.0)
        price, slope = -keys[event], slope + bend[event]
        count = _append(corners, count, power_kw, price)
        if jump_kw[event]:
            power_kw += jump_kw[event]
            count = _append(corners, count, power_kw, price)
    return corners[:count]


@kernel_inline
def _append(points: FloatArray, count: int, power_kw: float, price: float) -> int:
    points[count, 0], points[count, 1] = power_kw, price
    return count + 1


@kernel_inline
def _cut(corners: FloatArray, limit_kw: float) -> int:
    """End the curve at the site's own limit. Returns the number of corners left."""
    for k in range(1, len(corners)):
        if corners[k, 0] > limit_kw:
            part = (limit_kw - corners[k - 1, 0]) / (corners[k, 0] - corners[k - 1, 0])
            return _append(corners, k, limit_kw, corners[k - 1, 1] + part * (corners[k, 1] - corners[k - 1, 1]))
    return len(corners)


@kernel_inline
def _thin(corners: FloatArray, points: FloatArray) -> int:
    """Keep corners evenly spaced along the curve, with power and price each scaled to its range, and both ends."""
    last = len(corners) - 1
    per_kw = 1 / corners[last, 0]
    per_price = 1 / max(corners[last, 1] - corners[0, 1], 1e-12)
    count, next_mark = 0, 0.0
    for k in range(last):
        # Both rise, so their sum measures the distance along the curve. The root favours low power, where one
        # module is a large part of the cost.
        along = 0.7 * math.sqrt(corners[k + 1, 0] * per_kw) + 0.3 * (corners[k + 1, 1] - corners[0, 1]) * per_price
        if (along > next_mark or last < len(points)) and count < len(points) - 1:
            count = _append(points, count, corners[k, 0], corners[k, 1])
            next_mark = along + (1 - along) / max(len(points) - count - 1, 1)
    return _append(points, count, corners[last, 0], corners[last, 1])
