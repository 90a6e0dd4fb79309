"""What the fleet holds, as the energy rules of `common.markets.energy` need it."""

import math
from collections.abc import Sequence

from common.bus.messages import Telemetry
from common.markets.energy.rule import Store

# For an agent of the first release, which does not say what it holds at the meter. It is on the low side of a
# battery with its inverter, one way.
_ASSUMED_EFFICIENCY = 0.9


def store_of(sites: Sequence[Telemetry]) -> Store:
    """What these sites hold together."""
    capacity_kwh = cells_kwh = room_kwh = discharge_kwh = charge_kwh = discharge_kw = charge_kw = 0.0
    calendar_usd_per_h = squares_kwh = 0.0
    for site in sites:
        out, into, energy_kwh = site.discharge, site.charge, site.energy_kwh
        capacity_kwh += energy_kwh
        cells_kwh += site.soc * energy_kwh
        room_kwh += out.room_kwh
        discharge_kwh += out.room_kwh * _ASSUMED_EFFICIENCY if out.meter_kwh is None else out.meter_kwh
        charge_kwh += into.room_kwh if into.meter_kwh is None else into.meter_kwh
        discharge_kw += out.limit_kw
        charge_kw += into.limit_kw
        calendar_usd_per_h += into.calendar_usd_per_kwh_h * energy_kwh
        squares_kwh += (site.soc * site.soc + site.soc_spread * site.soc_spread) * energy_kwh
    # The spreads within the sites and between them, added in squares.
    variance = squares_kwh / capacity_kwh - (cells_kwh / capacity_kwh) ** 2 if capacity_kwh else 0.0
    floor_kwh, spread = cells_kwh - room_kwh, math.sqrt(max(variance, 0.0))
    return Store(
        capacity_kwh,
        cells_kwh,
        discharge_kwh,
        charge_kwh,
        discharge_kw,
        charge_kw,
        floor_kwh,
        calendar_usd_per_h,
        spread,
    )
