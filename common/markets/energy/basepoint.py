"""The energy rule of products that follow a signal: a basepoint that keeps the fleet's charge in a band."""

import math

from common.markets.clock import HOUR_S
from common.markets.energy.rule import FIRM_SHARE, EnergyRule, Outlook, Store
from common.markets.product_settings import ProductSettings

MIDDLE_SOC = 0.5
_NOTICE_S = 30.0
# What a resting band allows for, in hours of the bid. docs/basepoint.md says where these come from.
_BURST_H = 0.25
_DRIFT = 0.25  # of the bid: how far the signal may lean for as long as the basepoint takes to answer
_ENOUGH_FREE = 0.45  # of the bid: with less power free to charge, a lopsided day outruns the basepoint
_OUTRUN_H = 3.0
_WIDTH_H = 0.2
_DESCENT = 0.3  # of the bid
_LEAST_SPARE_SOC = 0.1
# Where modules' SoCs lie further apart than this, some do the work and are empty long before the fleet is.
_EVEN_SPREAD = 0.05
_SPARE_PER_SPREAD = 4.0


class BasepointRule(EnergyRule):
    standing = True

    def __init__(self, settings: ProductSettings, step_s: float) -> None:
        self.period_s = settings.interval_s
        self.notice_s = max(min(_NOTICE_S, settings.interval_s / 2), step_s)
        self.active = settings.basepoint
        self._settings = settings
        # Faster than one interval would carry the SoC past the band's edge before it could be changed.
        self._recovery_h = max(settings.recovery_s, settings.interval_s) / HOUR_S

    def baseline_kw(self, outlook: Outlook) -> float:
        """The energy beyond the band, returned over the recovery time, within the power that the bid leaves."""
        store = outlook.store
        low_kwh, high_kwh = self.band_kwh(store, outlook.day_bid_kw)
        if store.capacity_kwh:
            self.target_soc = round((low_kwh + high_kwh) / 2 / store.capacity_kwh, 6)
        excess_kwh = store.cells_kwh - min(max(store.cells_kwh, low_kwh), high_kwh)
        free_kw = FIRM_SHARE * (store.discharge_kw if excess_kwh > 0 else store.charge_kw) - outlook.bid_kw
        if excess_kwh > 0 and self._rests_low(store):
            free_kw = min(free_kw, self._descent_kw(store, outlook.day_bid_kw))
        return math.copysign(min(abs(excess_kwh) / self._recovery_h, max(free_kw, 0.0)), excess_kwh) + 0.0

    def band_kwh(self, store: Store, bid_kw: float) -> tuple[float, float]:
        """The energy in the cells that is left alone: around the target SoC, or as low as is safe for this bid."""
        dead_band_kwh = self._settings.dead_band_soc * store.capacity_kwh
        target_kwh = (self._settings.target_soc or MIDDLE_SOC) * store.capacity_kwh
        if self._rests_low(store):
            answer_h = self._recovery_h + self.period_s / HOUR_S
            lacking_kw = max((1 + _ENOUGH_FREE) * bid_kw - FIRM_SHARE * store.charge_kw, 0.0)
            spare_kwh = (_BURST_H + _DRIFT * answer_h) * bid_kw + _OUTRUN_H * lacking_kw
            uneven_kwh = _SPARE_PER_SPREAD * max(store.soc_spread - _EVEN_SPREAD, 0.0) * store.capacity_kwh
            low_kwh = store.floor_kwh + max(spare_kwh, _LEAST_SPARE_SOC * store.capacity_kwh)
            if low_kwh + uneven_kwh < target_kwh - dead_band_kwh:
                # The spread comes and goes. If it moved both edges alike, the basepoint would trade to and fro.
                return low_kwh + uneven_kwh / 2, low_kwh + uneven_kwh + min(_WIDTH_H * bid_kw, 2 * dead_band_kwh)
        return target_kwh - dead_band_kwh, target_kwh + dead_band_kwh

    def _descent_kw(self, store: Store, bid_kw: float) -> float:
        """The most that it sells. Hurry costs more than resting low saves, unless the fleet is filling."""
        filling_kwh = store.cells_kwh - (MIDDLE_SOC + self._settings.dead_band_soc) * store.capacity_kwh
        return min(max(filling_kwh / self._recovery_h, _DESCENT * bid_kw), bid_kw)

    def _rests_low(self, store: Store) -> bool:
        return self._settings.target_soc is None and store.calendar_usd_per_h > 0
