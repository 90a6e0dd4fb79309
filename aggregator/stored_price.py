"""What one more kWh in the cells is worth to a fleet that follows a signal (docs/strategies.md).

If the fleet is going to run empty, that kWh saves one kWh of mismatch. If it is going to fill, it causes one. So the
price is that of mismatch, times the chance of the first less the chance of the second.
"""

from collections.abc import Callable

from common.fleet.settings import Settings
from common.markets.clock import HOUR_S
from common.markets.energy.rule import FIRM_SHARE, Store

# Tuned on the independent plant (docs/results.md).
_MEMORY_H = 3.0  # over which the signal's lean is averaged
_AHEAD_H = 2.0  # for which that lean is expected to last
# The room that would then be left, in hours of the bid, from which the chance is 0 and below which it is 1.
_SAFE_H, _CERTAIN_H = 0.45, 0.1
# The chance moves from 0 to 1 in 21 minutes at the full bid, so the price is never more than 3% behind.
_REVIEW_S = 30.0


class StoredPrice:
    """`store` tells what the fleet holds. That takes a pass over all sites, so it is not asked at every step."""

    def __init__(self, settings: Settings, step_s: float, store: Callable[[], Store]) -> None:
        self._settings, self._step_s, self._store = settings, step_s, store
        self._weight = step_s / (step_s + _MEMORY_H * HOUR_S)
        self._lean = self._usd_per_kwh = self._due_s = self._bid_kw = 0.0

    def advance(self, signal: float, bid_kw: float) -> float:
        """Take one step of the signal, and return the price in $/kWh."""
        self._lean += (signal - self._lean) * self._weight
        self._due_s -= self._step_s
        if self._due_s <= 0 or bid_kw != self._bid_kw:
            self._due_s, self._bid_kw = _REVIEW_S, bid_kw
            self._usd_per_kwh = self._price(self._store()) if bid_kw and self._settings.model == "field" else 0.0
        return self._usd_per_kwh

    def _price(self, store: Store) -> float:
        empties = self._chance(store.discharge_kwh, self._lean, store.charge_kw)
        fills = self._chance(store.charge_kwh, -self._lean, store.discharge_kw)
        return self._settings.mismatch_usd_per_kwh * (empties - fills)

    def _chance(self, room_kwh: float, lean: float, opposite_kw: float) -> float:
        """That of using up the room in one direction. A basepoint counters the lean with what the bid leaves."""
        if self._settings.basepoint:
            lean -= max(FIRM_SHARE * opposite_kw / self._bid_kw - 1, 0.0)
        left_h = room_kwh / self._bid_kw - _AHEAD_H * lean
        return min(max((_SAFE_H - left_h) / (_SAFE_H - _CERTAIN_H), 0.0), 1.0)
