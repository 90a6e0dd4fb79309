"""Whether the fleet can take a bid that an operator has typed."""

from aggregator import headroom
from aggregator.core import AggregatorCore
from common.errors import InputError
from common.fleet.bid_check import check_bids
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.schedule import Schedule

# A bid somewhat above the rating can pay. One this far above it is a slip of the unit.
_MOST_TIMES_RATED = 2


def check_bid(core: AggregatorCore, fleet: Fleet, hold_minutes: float, bid_kw: float, product: str) -> str:
    """A warning, or "". Raises InputError for a bid that must not be placed."""
    check_bids(fleet, Schedule.constant(bid_kw, product))
    needs = headroom.needs_of(product_named(product, fleet.settings), bid_kw, hold_minutes)
    listed_kw = {site.name: sum(module.power_kw for module in site.modules) for site in fleet.sites}
    rated_kw = [
        site.telemetry.rated_kw if site.telemetry else listed_kw.get(name, 0.0) for name, site in core.sites.items()
    ]
    if rated_kw and all(rated_kw) and max(needs.discharge_kw, needs.charge_kw) > _MOST_TIMES_RATED * sum(rated_kw):
        raise InputError(f"The bid is {bid_kw:,.10g} kW, but the fleet is rated {sum(rated_kw):,.0f} kW. Is it in kW?")
    rooms = zip(("discharge", "charge"), headroom.headroom(core.available, [needs], hold_minutes), strict=True)
    for way, room in rooms:
        if headroom.is_short(room):
            return f"Warning: the fleet can {way} only {room.firm_kw:,.0f} kW for {room.needed_minutes:.3g} minutes."
    return ""
