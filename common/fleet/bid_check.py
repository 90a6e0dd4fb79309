"""Whether a fleet has the power and the energy that a product asks of a bid."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from common.battery import physics
from common.battery.module import Module
from common.errors import InputError
from common.fleet.connection import NO_LIMITS
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.product import Product
from common.markets.schedule import Schedule
from common.numerics.arrays import FloatArray


class Means(NamedTuple):
    """What a module or a fleet has: its power at half charge, and the energy of a full discharge and a full charge.

    All but the rating are at the meter, at full current.
    """

    rated_kw: float
    discharge_kw: float
    charge_kw: float
    discharge_kwh: float
    charge_kwh: float


class Limit(NamedTuple):
    """The largest bid that one rule allows, and the words for it."""

    bid_kw: float
    reason: str


class LoadRange(NamedTuple):
    """Of the other power behind a site's connection. One that is not known is taken to be any consumption."""

    least_kw: float = 0.0
    most_kw: float = math.inf

    @classmethod
    def of(cls, load_kw: FloatArray) -> "LoadRange":
        return cls(float(load_kw.min()), float(load_kw.max()))


Loads = Mapping[str, LoadRange]


def fleet_means(fleet: Fleet, loads: Loads | None = None, at_worst: bool = False) -> Means:
    """With each site's load where it leaves the most room in each direction, or `at_worst` the least."""
    sites = []
    for site in fleet.sites:
        modules = (_module_means(module, fleet.settings.model) for module in site.modules)
        own = Means(*map(sum, zip(*modules, strict=True)))
        most_kw = math.inf if site.max_power_kw is None else site.max_power_kw
        own = Means(*(min(kw, most_kw) for kw in own[:3]), *(kwh * (most_kw > 0) for kwh in own[3:]))
        load = (loads or {}).get(site.name, LoadRange())
        when_charging_kw, when_discharging_kw = reversed(load) if at_worst else load
        discharge_kw = min(own.discharge_kw, site.limits.discharge_room_kw(when_discharging_kw))
        charge_kw = min(own.charge_kw, site.limits.charge_room_kw(when_charging_kw))
        sites.append(own._replace(discharge_kw=discharge_kw, charge_kw=charge_kw))
    return Means(*map(sum, zip(*sites, strict=True)))


def largest_bid(means: Means, product: Product) -> Limit:
    """The tightest of the product's rules on power and energy."""
    needs = product.needs
    out_kw, in_kw = needs.discharge_kw + needs.free_discharge_kw, needs.charge_kw + needs.free_charge_kw
    # The energy to give and the room to take it share one store.
    store_share = needs.discharge_kwh / (means.discharge_kwh or 1e-9) + needs.charge_kwh / (means.charge_kwh or 1e-9)
    minutes = " and ".join(
        f"{60 * hours:.4g} minutes of {way}"
        for hours, way in ((needs.discharge_kwh, "discharge"), (needs.charge_kwh, "charge"))
        if hours
    )
    rules = [
        (means.rated_kw, needs.rated_kw, "a rated power of {1:g} times the bid, and the fleet has {0:,.0f} kW"),
        (means.discharge_kw, out_kw, "{1:.0%} of the bid as power to discharge, and the fleet has {0:,.0f} kW"),
        (means.charge_kw, in_kw, "{1:.0%} of the bid as power to charge, and the fleet has {0:,.0f} kW"),
        (
            1.0,
            store_share,
            f"{minutes} at the full bid, and the fleet holds {means.discharge_kwh:,.0f} kWh at the meter",
        ),
    ]
    return min(Limit(has / need, words.format(has, need)) for has, need, words in rules if need)


def check_bids(fleet: Fleet, schedule: Schedule, loads: Loads | None = None) -> None:
    """Raise InputError if a bid breaks its product's rule on power or energy, whatever the sites' loads do.

    A product that follows a signal has no such rule: what a bid misses lowers its score. Nothing can be said of a
    fleet whose file does not list every site's modules.
    """
    products = [product_named(name, fleet.settings) for name in schedule.products]
    if not fleet.sites or not all(site.modules for site in fleet.sites):
        return
    for product in products:
        bid_kw = max(period.bid_kw for period in schedule.periods if period.product == product.name)
        if product.curve is None or not bid_kw:
            continue
        limit = largest_bid(fleet_means(fleet, loads), product)
        if bid_kw > limit.bid_kw * (1 + 1e-9):
            behind = " behind its grid connections" * (limit != largest_bid(_unconnected_means(fleet), product))
            raise InputError(
                f"{fleet.name}: a bid of {bid_kw:,.10g} kW breaks a rule of {product.name}, which needs "
                f"{limit.reason}{behind}. The largest bid that fits is {rounded_down(limit.bid_kw):,.10g} kW."
            )


def connection_warnings(fleet: Fleet, schedule: Schedule, loads: Loads | None = None) -> list[str]:
    """A sentence for each bid that the batteries could serve, but for which the loads may leave too little room."""
    if all(site.limits == NO_LIMITS for site in fleet.sites) or not all(site.modules for site in fleet.sites):
        return []
    worst, best, own = fleet_means(fleet, loads, at_worst=True), fleet_means(fleet, loads), _unconnected_means(fleet)
    warnings = []
    for product in (product_named(name, fleet.settings) for name in schedule.products):
        bid_kw = max(period.bid_kw for period in schedule.periods if period.product == product.name)
        needs = product.needs
        shares = needs.discharge_kw + needs.free_discharge_kw, needs.charge_kw + needs.free_charge_kw
        for way, share in zip(("discharge", "charge"), shares if product.curve else (1.0, 1.0), strict=True):
            least_kw, most_kw, own_kw = (getattr(means, f"{way}_kw") for means in (worst, best, own))
            if least_kw < min(share * bid_kw, own_kw) * (1 - 1e-9):
                room = f"only {most_kw:,.0f} kW"
                if round(least_kw) < round(most_kw):
                    room = f"from {least_kw:,.0f} to {most_kw:,.0f} kW, depending on their loads"
                warnings.append(
                    f"A bid of {bid_kw:,.10g} kW of {product.name} needs {share * bid_kw:,.0f} kW to {way}, and the "
                    f"grid connections leave {room}."
                )
    return warnings


def rounded_down(power_kw: float) -> float:
    """To a whole kW, or to a thousandth where that would leave too little."""
    unit_kw = 1.0 if power_kw >= 100 else 0.001
    return round(math.floor(power_kw * (1 + 1e-10) / unit_kw) * unit_kw, 3)


def _unconnected_means(fleet: Fleet) -> Means:
    return fleet_means(fleet, {site.name: LoadRange(-math.inf, math.inf) for site in fleet.sites})


def _module_means(module: Module, model: str) -> Means:
    cells_kw = (module.k0_v + module.k1_v / 2) * module.current_a / 1000
    drop_v = module.switching_drop_v + module.resistance_ohm * module.current_a
    loss_kw = drop_v * module.current_a / 1000 + module.fixed_loss_kw
    out_kw, in_kw = max(cells_kw - loss_kw, 1e-9), cells_kw + loss_kw
    usable_kwh = module.energy_kwh * module.state_of_health * (module.soc_max - module.soc_min)
    most_kw = physics.max_power_kw(module, model)
    rated_kw, discharge_kw, charge_kw = (min(power_kw, most_kw) for power_kw in (module.power_kw, out_kw, in_kw))
    usable_kwh *= most_kw > 0
    return Means(rated_kw, discharge_kw, charge_kw, usable_kwh * out_kw / cells_kw, usable_kwh * in_kw / cells_kw)
