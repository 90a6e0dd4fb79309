"""What the fleet holds, as the energy rules of `common.markets.energy` need it."""

from collections.abc import Sequence

from common.bus.messages import Telemetry
from common.markets.energy.rule import Store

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
