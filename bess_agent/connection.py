"""What a site's grid connection leaves for the batteries, going by its meter (docs/connection.md). Part of the guard.

The meter shows the load less the batteries' power, a little late. While the batteries move, it is not known which of
their recent powers it shows, so the load is only known to lie in a range. The estimate moves only when it leaves that
range. Our own steps therefore never pass for the load's, and the loop cannot ring.
"""

import math
from collections import deque

from common.bus.messages import Connection

_LATEST_S, _SLOT_S = 5.0, 0.5  # meters renew their power about once a second, and gateways add to that
_AIM = 0.995  # of the room, since HTW Berlin measured control errors of up to 0.44%
# Of the rating: ten times a usual meter's error. A meter that shows nothing of such a change of power is frozen.
_CLEAR = 0.05


class ConnectionWatch:
    """Pairs have export, which discharge adds to, and then import. Limits and rooms are magnitudes."""

    def __init__(self, rated_kw: float) -> None:
        self.limits_kw = self.room_kw = (math.inf, math.inf)
        self.import_kw = math.nan  # NaN unless it is believable
        self._rated_kw = rated_kw
        self._recent: deque[tuple[float, float, float]] = deque()  # a slot's start, and the least and most in it
        self._load_kw = [math.nan, math.nan]  # the other power in each direction, on the cautious side
        self._shown_kw, self._moved_between_kw = math.nan, (-math.inf, math.inf)

    def report(self) -> Connection:
        export_kw, import_kw = (kw if kw < math.inf else None for kw in self.limits_kw)
        return Connection(None if math.isnan(self.import_kw) else self.import_kw, import_kw, export_kw)

    def observe(self, import_kw: float, shown_kw: float, commanded_kw: float, now_s: float) -> None:
        """Take in the meter's reading, which may be NaN, and what the batteries show and are told."""
        low_kw, high_kw = self._battery_range_kw(min(shown_kw, commanded_kw), max(shown_kw, commanded_kw), now_s)
        if import_kw != self._shown_kw:
            margin_kw = _CLEAR * self._rated_kw
            self._shown_kw, self._moved_between_kw = import_kw, (low_kw - margin_kw, high_kw + margin_kw)
        if high_kw < self._moved_between_kw[0] or low_kw > self._moved_between_kw[1]:
            self._moved_between_kw = (math.inf, -math.inf)  # frozen, until it changes
        believable = abs(import_kw) < 1e12 and self._moved_between_kw[0] < math.inf
        before_kw, self.import_kw = self.import_kw, import_kw if believable else math.nan
        self.room_kw = (
            self._room_kw(0, -self.import_kw, -before_kw, low_kw, high_kw),
            self._room_kw(1, self.import_kw, before_kw, -high_kw, -low_kw),
        )

    def _battery_range_kw(self, low_kw: float, high_kw: float, now_s: float) -> tuple[float, float]:
        recent, start_s = self._recent, now_s
        if recent and now_s < recent[-1][0] + _SLOT_S:
            start_s, least_kw, most_kw = recent.pop()
            low_kw, high_kw = min(low_kw, least_kw), max(high_kw, most_kw)
        recent.append((start_s, low_kw, high_kw))
        while len(recent) > 1 and recent[1][0] <= now_s - _LATEST_S:
            recent.popleft()
        return min(slot[1] for slot in recent), max(slot[2] for slot in recent)

    def _room_kw(self, way: int, flow_kw: float, before_kw: float, low_kw: float, high_kw: float) -> float:
        """All are in that direction: the flow at the meter now and at its last reading, and the batteries' range."""
        limit_kw = self.limits_kw[way]
        if math.isnan(flow_kw):
            return limit_kw if limit_kw == math.inf else 0.0
        # A first reading gets the worst that it can mean. So does a flow that passes the limit, or leaps while past it.
        leapt = flow_kw > before_kw + _CLEAR * self._rated_kw
        alarming = math.isnan(before_kw) or (flow_kw > limit_kw and (before_kw <= limit_kw or leapt))
        load_kw = math.inf if alarming else self._load_kw[way]
        self._load_kw[way] = min(max(load_kw, flow_kw - high_kw), flow_kw - low_kw)
        # A lag would only creep towards the limit, so the excess is taken off twice for as long as it lasts.
        return _AIM * max(limit_kw - self._load_kw[way] - max(flow_kw - limit_kw, 0.0), 0.0)
