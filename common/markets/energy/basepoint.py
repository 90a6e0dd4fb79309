"""The energy rule of products that follow a signal: a basepoint that returns the fleet to its target SoC."""

import math

from common.markets.clock import HOUR_S
from common.markets.energy.rule import FIRM_SHARE, EnergyRule, Outlook
from common.markets.product_settings import ProductSettings

_NOTICE_S = 30.0


class BasepointRule(EnergyRule):
    standing = True

    def __init__(self, settings: ProductSettings, step_s: float) -> None:
        self.period_s = settings.interval_s
        self.notice_s = max(min(_NOTICE_S, settings.interval_s / 2), step_s)
        self.active = settings.basepoint
        self._settings = settings

    def baseline_kw(self, outlook: Outlook) -> float:
        """The energy beyond the dead band, returned over the recovery time, within the power that the bid leaves."""
        store, settings = outlook.store, self._settings
        drift_kwh = store.cells_kwh - settings.target_soc * store.capacity_kwh
        excess_kwh = max(abs(drift_kwh) - settings.dead_band_soc * store.capacity_kwh, 0.0)
        free_kw = FIRM_SHARE * (store.discharge_kw if drift_kwh > 0 else store.charge_kw) - outlook.bid_kw
        # Faster than one interval would carry the SoC past the band's edge before it could be changed.
        hours = max(settings.recovery_s, settings.interval_s) / HOUR_S
        return math.copysign(min(excess_kwh / hours, max(free_kw, 0.0)), drift_kwh) + 0.0
