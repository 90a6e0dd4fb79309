"""Share a power in proportion to weights, within limits. It serves between modules and between sites."""

import numpy as np

from common.numerics.arrays import FloatArray, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline
from common.numerics.roots import MOST_STEPS, next_guess

# A party runs between `low_kw` and `high_kw`, or not at all. All are magnitudes.
PARTY = record_type([*float_fields("weight", "low_kw", "high_kw", "power_kw"), ("on", "<i8")])


@kernel
def fill(parties: Records, request_kw: float) -> None:
    """Give each party that is on clip(level·weight, low, high), at the level that meets the request."""
    weights, lowest, highest = 0.0, 0.0, 0.0
    for p in parties:
        if p.on:
            weights += p.weight
            highest = max(highest, p.high_kw / p.weight)
    level = min(request_kw / weights, highest) if weights else 0.0
    top = highest
    for step in range(MOST_STEPS):
        total_kw, slope = 0.0, 0.0
        for p in parties:
            p.power_kw = min(max(level * p.weight, p.low_kw), p.high_kw) if p.on else 0.0
            total_kw += p.power_kw
            slope += p.weight if p.on and p.low_kw < p.power_kw < p.high_kw else 0.0
        missing_kw = request_kw - total_kw
        if missing_kw > 0:
            lowest = level
        else:
            highest = level
        if abs(missing_kw) <= 1e-13 * request_kw or highest - lowest <= 1e-16 * top:
            break
        level = next_guess(level + missing_kw / slope, lowest, highest, step)


@kernel
def ranking(keys: FloatArray) -> Records:
    """Indices from the highest key to the lowest, ties in their given order."""
    return np.argsort(-keys, kind="mergesort")


@kernel
def rerank(keys: FloatArray, order: Records) -> None:
    """Turn an earlier `order` into `ranking(keys)`. Where little has moved, inserting is much quicker than sorting."""
    moves_left = 16 * len(order)
    for end in range(1, len(order)):
        i, place = order[end], end
        while place and (keys[order[place - 1]], i) < (keys[i], order[place - 1]):
            order[place] = order[place - 1]
            place -= 1
        order[place] = i
        moves_left -= end - place
        if moves_left < 0:
            for place, i in enumerate(ranking(keys)):
                order[place] = i
            return


@kernel
def _usable(parties: Records) -> tuple[float, float]:
    """Switch on every party that can run. Returns their weight and their limit."""
    weights, limit_kw = 0.0, 0.0
    for p in parties:
        p.high_kw = p.high_kw if p.weight > 0 else 0.0
        p.on = p.high_kw > 0
        weights += p.weight if p.on else 0.0
        limit_kw += p.high_kw
    return weights, limit_kw


@kernel
def share(parties: Records, request_kw: float, reshare: bool) -> None:
    """Set each party's `power_kw`. With `reshare`, what a limit clips goes to the others."""
    weights, limit_kw = _usable(parties)
    all_can_run = True
    for p in parties:
        plain_kw = request_kw * p.weight / weights if p.on else 0.0
        p.power_kw = min(plain_kw, p.high_kw) if plain_kw >= p.low_kw else 0.0
        all_can_run = all_can_run and (plain_kw >= p.low_kw or not p.on)
    if not reshare:
        return
    if request_kw >= limit_kw:
        for p in parties:
            p.power_kw = p.high_kw if p.on else 0.0
    elif all_can_run:
        fill(parties, request_kw)
    else:
        _share_among_fewer(parties, request_kw)


@kernel
def _share_among_fewer(parties: Records, request_kw: float) -> None:
    """Keep the parties whose share clears their minimum, and as many more as it takes to carry the request."""
    keys = np.empty(len(parties))
    for i, p in enumerate(parties):
        keys[i] = p.weight / p.low_kw if p.on else 0.0
    weights, low_kw, high_kw = 0.0, 0.0, 0.0
    for i in ranking(keys):
        p = parties[i]
        clears = request_kw * p.weight >= p.low_kw * (weights + p.weight)
        p.on = p.on and (clears or (high_kw < request_kw and low_kw + p.low_kw <= request_kw))
        if p.on:
            weights, low_kw, high_kw = weights + p.weight, low_kw + p.low_kw, high_kw + p.high_kw
    top_up(parties, request_kw)
    fill(parties, request_kw)


@kernel_inline
def top_up(parties: Records, request_kw: float) -> None:
    """Where minimum powers leave the request in a gap, add one party if overshooting comes nearer than falling short.

    It takes any records with `low_kw`, `high_kw` and `on`.
    """
    low_kw, high_kw, smallest = 0.0, 0.0, -1
    for i, p in enumerate(parties):
        if p.on:
            low_kw, high_kw = low_kw + p.low_kw, high_kw + p.high_kw
        elif p.high_kw > 0 and (smallest < 0 or p.low_kw < parties[smallest].low_kw):
            smallest = i
    if smallest >= 0 and max(low_kw + parties[smallest].low_kw - request_kw, 0.0) < request_kw - high_kw:
        parties[smallest].on = 1
