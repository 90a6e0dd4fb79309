"""Which modules have left their peers."""

import numpy as np

from common.numerics.arrays import FloatArray

# A module is a peer once its value is known to this share. Until there are three, the datasheet stands in.
_KNOWN, _FEWEST = 0.05, 3


def outliers(ratio: FloatArray, doubt: FloatArray, flagged: np.ndarray, raise_at: float, clear_at: float) -> np.ndarray:
    """`ratio` is each module's value over its datasheet's, where higher is worse, and `doubt` its standard deviation.

    A flag needs evidence, and stays until the value itself returns, so that it outlasts a module's rest.
    """
    peers = np.sort(np.append(known := ratio[doubt < _KNOWN * ratio], [1.0] * (_FEWEST - len(known))))
    usual = (peers[(len(peers) - 1) // 2] + peers[len(peers) // 2]) / 2
    return np.where(flagged, ratio > clear_at * usual, ratio - 2 * doubt > raise_at * usual)
