"""Energy management: a basepoint that returns the fleet to its target SoC, one market interval at a time."""

import math
from collections.abc import Sequence

from common.bus.messages import Telemetry
from common.fleet.settings import Settings
from common.markets.energy.rule import Store

_NOTICE_S = 30.0
# The fleet's limit moves with its voltage while an announced basepoint holds.
_FIRM_SHARE = 0.98
# For a site that does not say what it holds at the meter.
_ASSUMED_EFFICIENCY = 0.9


def store_of(sites: Sequence[Telemetry]) -> Store:
    """What these sites hold together."""
    capacity_kwh = cells_kwh = discharge_kwh = charge_kwh = discharge_kw = charge_kw = room_kwh = calendar_usd_per_h = (
        0.0
    )
    for site in sites:
        out, into = site.discharge, site.charge
        capacity_kwh += site.energy_kwh
        cells_kwh += site.soc * site.energy_kwh
        discharge_kwh += out.room_kwh * _ASSUMED_EFFICIENCY if out.meter_kwh is None else out.meter_kwh
        charge_kwh += into.room_kwh if into.meter_kwh is None else into.meter_kwh
        room_kwh += out.room_kwh
        calendar_usd_per_h += into.calendar_usd_per_kwh_h * site.energy_kwh
        discharge_kw += out.limit_kw
        charge_kw += into.limit_kw
    return Store(
        capacity_kwh,
        cells_kwh,
        discharge_kwh,
        charge_kwh,
        discharge_kw,
        charge_kw,
        cells_kwh - room_kwh,
        calendar_usd_per_h,
    )


def wanted_kw(sites: Sequence[Telemetry], bid_kw: float, settings: Settings) -> float:
    """The energy beyond the dead band, returned over the recovery time, within the power that the bid leaves free."""
    energy_kwh = sum(site.energy_kwh for site in sites)
    drift_kwh = sum(site.soc * site.energy_kwh for site in sites) - (settings.target_soc or 0.5) * energy_kwh
    excess_kwh = max(abs(drift_kwh) - settings.dead_band_soc * energy_kwh, 0.0)
    limit_kw = sum((site.discharge if drift_kwh > 0 else site.charge).limit_kw for site in sites)
    # Faster than one interval would carry the SoC past the band's edge before it could be changed.
    hours = max(settings.recovery_s, settings.interval_s) / 3600
    return math.copysign(min(excess_kwh / hours, max(_FIRM_SHARE * limit_kw - bid_kw, 0.0)), drift_kwh) + 0.0


class BasepointPlan:
    """The basepoint in force, and the next. It only ever changes to a value announced in an earlier step."""

    def __init__(self, settings: Settings, bid_kw: float, step_s: float) -> None:
        self.power_kw = self.next_kw = 0.0
        self.next_s = -math.inf  # when `next_kw` applies
        self._settings, self._bid_kw = settings, bid_kw
        self._notice_s = max(min(_NOTICE_S, settings.interval_s / 2), step_s)

    def advance(self, time_s: float, sites: Sequence[Telemetry]) -> bool:
        """Move to this step. Returns whether there is a new `next_kw` to announce."""
        if time_s >= self.next_s:
            self.power_kw = self.next_kw
        interval_s = self._settings.interval_s
        boundary_s = (time_s // interval_s + 1) * interval_s
        if boundary_s - time_s > self._notice_s or boundary_s == self.next_s:
            return False
        # Where the clock is set back, the announced moment does not come before the next boundary does.
        self.power_kw = self.next_kw
        self.next_kw, self.next_s = wanted_kw(sites, self._bid_kw, self._settings), boundary_s
        return True

    def resume(self, previous_kw: float, next_kw: float, next_s: float, time_s: float) -> None:
        """Honour what an earlier aggregator announced, if it concerns this interval or the next."""
        if abs(time_s - next_s) < self._settings.interval_s:
            self.power_kw, self.next_kw, self.next_s = previous_kw, next_kw, next_s
