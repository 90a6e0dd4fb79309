"""Streaming rainflow count (ASTM E1049), which keeps only the residual stack.

Wear is Σ count·depth^κ. A module's stack holds the turning points that belong to no closed cycle yet, and its top is
the latest SoC. That point is provisional, but moving on only lengthens the last range, so any cycle that it closes
stays closed.
"""

from collections.abc import Iterable

import numpy as np

from common.numerics.arrays import Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# `leg_wear` is depth^κ of the range that ends at this point. `open_wear` is the half cycles up to here, summed.
TURN = record_type(float_fields("soc", "leg_wear", "open_wear"))


@kernel_inline
def push(stacks: Records, row: int, size: int, soc: float, exponent: float) -> tuple[int, float]:
    """Add a sample to one stack, which must have a free place. Returns its size and the wear of closed cycles."""
    if size and soc == stacks[row, size - 1].soc:
        return size, 0.0
    if size >= 2 and (soc > stacks[row, size - 1].soc) == (stacks[row, size - 1].soc > stacks[row, size - 2].soc):
        size -= 1  # the same direction: the new sample replaces the top
    closed = 0.0
    while size >= 2:
        last, before = stacks[row, size - 1], stacks[row, size - 2]
        if abs(soc - last.soc) < abs(last.soc - before.soc):
            break
        if size == 2:  # the range holds the starting point, so it counts half
            closed += 0.5 * last.leg_wear
            before.soc, size = last.soc, 1
        else:
            closed += last.leg_wear
            size -= 2
    top = stacks[row, size]
    top.soc = soc
    top.leg_wear = abs(soc - stacks[row, size - 1].soc) ** exponent if size else 0.0
    top.open_wear = stacks[row, size - 1].open_wear + 0.5 * top.leg_wear if size else 0.0
    return size + 1, closed


def grown(stacks: Records) -> Records:
    """The same stacks with twice the room."""
    return np.concatenate([stacks, np.zeros_like(stacks)], axis=1)


@kernel
def _push_one(stacks: Records, size: int, soc: float, exponent: float) -> tuple[int, float]:
    return push(stacks, 0, size, soc, exponent)


def wear(path: Iterable[float], exponent: float) -> float:
    """Σ count·depth^κ of a whole SoC path, with the residue as half cycles."""
    stacks, size, total = np.zeros((1, 4), TURN), 0, 0.0
    for soc in path:
        if size == stacks.shape[1]:
            stacks = grown(stacks)
        size, closed = _push_one(stacks, size, float(soc), float(exponent))
        total += closed
    return total + (float(stacks["open_wear"][0, size - 1]) if size else 0.0)
