"""Whether the fleet can take a bid that an operator has typed."""

from aggregator import headroom
from aggregator.core import AggregatorCore
from aggregator.sites import connection
from common.errors import InputError
from common.fleet.bid_check import LoadRange, check_bids
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.energy.rule import Needs
from common.markets.product import Product
from common.markets.schedule import Schedule

# A bid somewhat above the rating can pay. One this far above it is a slip of the unit.
_MOST_TIMES_RATED = 2


def check_bid(core: AggregatorCore, fleet: Fleet, hold_minutes: float, bid_kw: float, product: str) -> str:
    """Warnings, or "". Raises InputError for a bid that must not be placed."""
    check_bids(fleet, Schedule.constant(bid_kw, product), _loads(core))
    sold = product_named(product, fleet.settings)
    needs = headroom.needs_of(sold, bid_kw, hold_minutes)
    listed_kw = {site.name: sum(module.power_kw for module in site.modules) for site in fleet.sites}
    rated_kw = [
        site.telemetry.rated_kw if site.telemetry else listed_kw.get(name, 0.0) for name, site in core.sites.items()
    ]
    if rated_kw and all(rated_kw) and max(needs.discharge_kw, needs.charge_kw) > _MOST_TIMES_RATED * sum(rated_kw):
        raise InputError(f"The bid is {bid_kw:,.10g} kW, but the fleet is rated {sum(rated_kw):,.0f} kW. Is it in kW?")
    return f"{_award_warning(sold, bid_kw)} {_headroom_warning(core, needs, hold_minutes)}".strip()


def _loads(core: AggregatorCore) -> dict[str, LoadRange]:
    """A site that is seen to generate has more room to charge than its limit alone gives."""
    now_kw = {name: connection.load_kw(site.telemetry) for name, site in core.sites.items() if site.telemetry}
    return {name: LoadRange(least_kw=load_kw) for name, load_kw in now_kw.items() if load_kw < 0}


def _award_warning(product: Product, bid_kw: float) -> str:
    """It is no refusal, since a fleet may carry only a part of its pool's award."""
    if product.bid_step_kw and round(bid_kw, 3) % product.bid_step_kw:
        rule = f"in multiples of {product.bid_step_kw:,.10g} kW"
    elif 0 < bid_kw < product.least_bid_kw:
        rule = f"from {product.least_bid_kw:,.10g} kW"
    else:
        return ""
    return f"Warning: {product.name} is sold {rule}, so the market cannot have awarded {bid_kw:,.10g} kW. Is it in kW?"


def _headroom_warning(core: AggregatorCore, needs: Needs, hold_minutes: float) -> str:
    rooms = zip(("discharge", "charge"), headroom.headroom(core.available, [needs], hold_minutes), strict=True)
    for way, room in rooms:
        if headroom.is_short(room):
            return f"Warning: the fleet can {way} only {room.firm_kw:,.0f} kW for {room.needed_minutes:.3g} minutes."
    return ""
