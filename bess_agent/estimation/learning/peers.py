"""Which modules have left their peers. Higher values are worse, and a doubt is a standard deviation over its value."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from common.numerics.arrays import FloatArray

Mask = NDArray[np.bool_]
# A module is a peer once its value is known this well, and it takes three to tell which one is odd.
_KNOWN, _FEWEST = 0.05, 3


def against_site(ratio: FloatArray, doubt: FloatArray) -> FloatArray:
    """Each module's value over its datasheet's, against the site's usual. The datasheet stands in for missing peers."""
    known = ratio[doubt < _KNOWN].tolist()
    return ratio / _median(known + [1.0] * (_FEWEST - len(known)))


def against_kin(usual: FloatArray, per_cell: FloatArray, doubt: FloatArray, kin: Sequence[Mask]) -> FloatArray:
    """`usual`, unless modules of one chemistry agree better with each other than with their datasheets.

    They then hold the same cells, and each one's value `per_cell` is set against theirs.
    """
    direct, compared = usual.copy(), np.zeros(len(usual), bool)
    for members in kin:
        known = members & (doubt < _KNOWN)
        if known.sum() >= _FEWEST:
            direct[members] = per_cell[members] / _median(per_cell[known].tolist())
            compared |= known
    return direct if np.abs(np.log(direct[compared])).sum() < np.abs(np.log(usual[compared])).sum() else usual


def outliers(against: FloatArray, doubt: FloatArray, odd: Mask, flagged: Mask, limits: tuple[float, float]) -> Mask:
    """Becoming odd needs evidence. It then lasts until the value itself returns, though doubt grows during a rest."""
    raise_at, clear_at = limits
    return np.where(flagged, against > clear_at, against * np.where(odd, 1.0, 1 - 1.5 * doubt) > raise_at)


def _median(values: list[float]) -> float:
    values.sort()
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2
