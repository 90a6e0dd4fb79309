"""Whether the fleet's power follows what is due, once its inverters have had their time."""

import statistics
from collections import deque
from typing import TypeVar

from aggregator.status.levels import AT_RISK, DELIVERING, NOT_DELIVERING

# A sound fleet stays within the sum of these: the 1% of the bid by which the products are judged on their curves, and
# the largest steady control error in docs/plants.md, rounded up, as a share of the rating.
_NOISE_OF_BID, _NOISE_OF_RATING = 0.01, 0.005
# While modules hand over to each other, the realistic plant is off by up to 2% of its rating or 7% of its bid.
_HAND_OVER_OF_BID, _HAND_OVER_OF_RATING = 0.07, 0.02
# A lasting miss is a failure beyond a tenth of the bid, or beyond half of what is due, which is what tells on FCR's
# small requests. A sudden one must pass the latter.
_FAILED_OF_BID, _FAILED_OF_DUE = 0.1, 0.5
# A miss is over after this many good steps. Fewer would let it flicker each time that the signal turns.
_CLEAR_STEPS = 4
_LEVELS = (DELIVERING, AT_RISK, NOT_DELIVERING)

Value = TypeVar("Value")


class Tracking:
    """The miss is how far the power is outside the range of what was due over the last response time."""

    def __init__(self) -> None:
        self._due_kw: deque[float] = deque()
        self._grades: deque[int] = deque()  # indexes of _LEVELS
        self._gross_kw = 0.0  # the last step's miss, if that was gross
        self._level, self._missed_at_kw = DELIVERING, 0.0

    def restart(self) -> None:
        """The fleet may start from any power, so the next steps are not judged until it has had its response time."""
        self._due_kw.clear()
        self._grades.clear()
        self._level, self._gross_kw = DELIVERING, 0.0

    def judge(self, due_kw: float, delivered_kw: float, bid_kw: float, rated_kw: float, response_steps: int) -> str:
        settled = len(self._due_kw) >= response_steps
        _append(self._due_kw, due_kw, response_steps + 1)
        nearest_kw = min(max(delivered_kw, min(self._due_kw)), max(self._due_kw))
        miss_kw, failed_kw = abs(nearest_kw - delivered_kw) * settled, _FAILED_OF_DUE * abs(nearest_kw)
        noise_kw = _NOISE_OF_BID * bid_kw + _NOISE_OF_RATING * rated_kw
        grade = (miss_kw > noise_kw) + (miss_kw > noise_kw + min(_FAILED_OF_BID * bid_kw, failed_kw))
        if grade:
            self._missed_at_kw = delivered_kw
        elif self._level != DELIVERING and abs(delivered_kw - self._missed_at_kw) <= noise_kw:
            return self._level  # what is due has come to the fleet, which shows nothing of the fleet
        # An inverter that ramps takes a second response time over a reversal. So a lasting miss must outlast that, and
        # a sudden one must show in two steps without closing.
        _append(self._grades, grade, 2 * response_steps + 1)
        gross = miss_kw > failed_kw + max(_HAND_OVER_OF_BID * bid_kw, _HAND_OVER_OF_RATING * rated_kw)
        sudden = gross and (self._level == NOT_DELIVERING or 0 < self._gross_kw < miss_kw + noise_kw)
        self._gross_kw = miss_kw * gross
        lasting = min(statistics.median_low(self._grades), max(list(self._grades)[-_CLEAR_STEPS:]))
        self._level = NOT_DELIVERING if sudden else _LEVELS[lasting]
        return self._level


def _append(values: deque[Value], value: Value, most: int) -> None:
    values.append(value)
    while len(values) > most:
        values.popleft()
