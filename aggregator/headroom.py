"""What the fleet can promise: the power that it can hold in each direction, and for how long."""

from collections.abc import Iterable, Sequence

import numpy as np

from aggregator.stored_energy import store_of
from common.bus.messages import Headroom, Telemetry
from common.markets.energy.rule import Needs
from common.markets.product import Product
from common.numerics.arrays import FloatArray

# The longest that a trade must be fixed ahead, so a warning leaves time for one.
AHEAD_S = 3600.0
# For a product that states no energy. RegD has mostly turned after five minutes.
DEFAULT_MINUTES = 5.0
_MOST_MINUTES = 1e6  # stands for "for ever", since a message cannot carry infinity


def needs_of(product: Product, bid_kw: float, minutes: float) -> Needs:
    if product.curve:
        return product.needs.times(bid_kw)
    energy_kwh = bid_kw * minutes / 60
    return Needs(discharge_kw=bid_kw, charge_kw=bid_kw, discharge_kwh=energy_kwh, charge_kwh=energy_kwh)


def headroom(sites: Sequence[Telemetry], coming: Iterable[Needs], minutes: float) -> tuple[Headroom, Headroom]:
    """To discharge and to charge, each against the coming bid that it is least able to hold."""
    stores = [store_of([site]) for site in sites]
    table = np.array([(s.discharge_kw, s.discharge_kwh, s.charge_kw, s.charge_kwh) for s in stores]).reshape(-1, 4)
    needs = set(coming)
    return (
        _hardest(table[:, 0], table[:, 1], [(need.discharge_kw, need.discharge_kwh) for need in needs], minutes),
        _hardest(table[:, 2], table[:, 3], [(need.charge_kw, need.charge_kwh) for need in needs], minutes),
    )


def is_short(room: Headroom) -> bool:
    return room.firm_kw < room.needed_kw


def _hardest(
    limits_kw: FloatArray, energies_kwh: FloatArray, needs: list[tuple[float, float]], minutes: float
) -> Headroom:
    def firm_kw(hours: float) -> float:
        """One site's energy is no use to another that has the power."""
        return float(np.minimum(limits_kw, energies_kwh / hours).sum())

    asked = [(kw, kwh / kw or minutes / 60) for kw, kwh in needs if kw] or [(0.0, minutes / 60)]
    needed_kw, hours = max(asked, key=lambda need: (need[0] / (firm_kw(need[1]) or 1e-9), need))
    power_kw = float(limits_kw[energies_kwh > 0].sum())
    held_h = _hours_at(min(needed_kw or power_kw, power_kw), limits_kw, energies_kwh)
    return Headroom(power_kw, min(60 * held_h, _MOST_MINUTES), firm_kw(hours), needed_kw, round(60 * hours, 6))


def _hours_at(power_kw: float, limits_kw: FloatArray, energies_kwh: FloatArray) -> float:
    """The longest T for which Σ min(limit, energy / T) reaches the power.

    For any set of sites, those run on their energy what the others' limits leave. The sets that bind are those of the
    sites that would be empty first.
    """
    able = (limits_kw > 0) & (energies_kwh > 0)
    if not power_kw or not able.any():
        return 0.0
    order = np.argsort(energies_kwh[able] / limits_kw[able])
    limits_kw, energies_kwh = limits_kw[able][order], energies_kwh[able][order]
    left_kw = power_kw - (limits_kw.sum() - np.cumsum(limits_kw))
    binding = left_kw > 0
    return float((np.cumsum(energies_kwh)[binding] / left_kw[binding]).min(initial=_MOST_MINUTES))
