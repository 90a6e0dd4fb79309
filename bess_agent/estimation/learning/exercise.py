"""Which modules run too little to be measured, and are therefore put first for a while."""

import numpy as np

from bess_agent.estimation.learning.peers import Mask
from common.numerics.arrays import FloatArray

# The doubt that recent readings leave of a module's capacity, above which it is unknown, and below which it is known.
_UNKNOWN, _KNOWN = 0.035, 0.025
# How long it may be unknown first, and how long it is tried. Together with the forgetting, that is a round in 7 hours.
_PATIENCE_S, _LONGEST_S = 3.5 * 3600, 3600.0


class Exercise:
    def __init__(self, count: int) -> None:
        self.due = np.zeros(count, bool)
        self._unknown_s = np.zeros(count)

    def advance(self, doubt: FloatArray, measurable: Mask, seconds: float) -> Mask:
        """Returns the modules whose exercise begins."""
        unknown = measurable & (doubt > np.where(self._unknown_s > 0, _KNOWN, _UNKNOWN))
        self._unknown_s = np.where(unknown & (self._unknown_s < _PATIENCE_S + _LONGEST_S), self._unknown_s + seconds, 0)
        before, self.due = self.due, self._unknown_s > _PATIENCE_S
        return self.due & ~before
