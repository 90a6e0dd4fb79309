"""The split of the fleet's target among its sites."""

import math
from collections.abc import Sequence

import numpy as np

from common.bus.messages import Capability, Telemetry
from common.fleet.settings import SplitName
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel, kernel_inline
from common.numerics.sharing import PARTY, share

# Offers are cleared to within this price, in $/kWh. What is tied within it is filled site by site.
PRICE_TOLERANCE = 1e-9


def split(
    request_kw: float, sites: Sequence[Telemetry], way: SplitName, reshare: bool, caps_kw: Sequence[float] | None = None
) -> list[float]:
    """Each site's signed power. `caps_kw` holds sites below the limits that they declare."""
    if not request_kw or not sites:
        return [0.0] * len(sites)
    if len(sites) == 1 and not caps_kw:
        only = sites[0].discharge if request_kw > 0 else sites[0].charge
        if only.least_kw <= abs(request_kw) <= only.limit_kw:
            return [request_kw]
    able = [site.discharge for site in sites] if request_kw > 0 else [site.charge for site in sites]
    highs_kw = [c.limit_kw for c in able]
    if caps_kw:
        highs_kw = [min(c.limit_kw, cap) if cap >= c.least_kw else 0.0 for c, cap in zip(able, caps_kw, strict=True)]
    lows_kw = [c.least_kw for c in able]
    if way == "offers":
        offers = [c.offer for c in able]
        terms = np.array([*lows_kw, *highs_kw, *map(len, offers)], np.float64)
        _split_offers(terms, np.frombuffer(b"".join(offers), "<f8"), request_kw)
        powers_kw: list[float] = terms.tolist()[: len(able)]
        return powers_kw
    parties = np.zeros(len(able), PARTY)
    parties["low_kw"], parties["high_kw"] = lows_kw, highs_kw
    parties["weight"] = weights(sites, able, way)
    share(parties, abs(request_kw), reshare or way == "available")
    powers_kw = parties["power_kw"].tolist()
    return powers_kw if request_kw > 0 else [-power_kw for power_kw in powers_kw]


def weights(sites: Sequence[Telemetry], able: Sequence[Capability], way: SplitName) -> list[float]:
    """What a proportional split goes by."""
    if way == "power":
        return [site.rated_kw for site in sites]
    return [c.room_kwh if way == "capacity" else c.limit_kw for c in able]


def warm_up(way: SplitName) -> None:
    """Compile or load the kernels of a split."""
    if way == "offers":
        _split_offers(np.zeros(3), np.frombuffer(b"", "<f8"), 1.0)
    else:
        share(np.zeros(1, PARTY), 1.0, True)


@kernel
def _split_offers(terms: FloatArray, book: FloatArray, request_kw: float) -> None:
    """`terms` is every site's minimum, then every limit, then every offer's bytes. The powers replace the minimums.

    `book` is all offers end to end as power, price, power, price… Flat arrays are the cheapest for Python to make.
    """
    count = len(terms) // 3
    parties: Records = np.zeros(count, PARTY)
    sizes = np.empty(count, np.int64)
    for i, p in enumerate(parties):
        p.low_kw, p.high_kw, sizes[i] = terms[i], terms[count + i], int(terms[2 * count + i])
    _clear(parties, book, sizes, abs(request_kw))
    for i, p in enumerate(parties):
        terms[i] = math.copysign(p.power_kw, request_kw)


@kernel_inline
def offered_kw(book: FloatArray, first: int, end: int, price: float) -> float:
    """The most that the offer in points `first` to `end` delivers at a price."""
    low, high = first, end
    while low < high:
        middle = (low + high) // 2
        if book[2 * middle + 1] <= price:
            low = middle + 1
        else:
            high = middle
    if low == first:
        return 0.0
    below_kw, below_price = float(book[2 * low - 2]), float(book[2 * low - 1])
    if low == end:
        return below_kw
    return below_kw + float((book[2 * low] - below_kw) * (price - below_price) / (book[2 * low + 1] - below_price))


@kernel_inline
def _supply_kw(parties: Records, book: FloatArray, sizes: Records, price: float) -> float:
    """Write into each party's `weight` what it offers at a price. Returns the sum."""
    total_kw, first = 0.0, 0
    for i in range(len(parties)):
        p = parties[i]
        p.weight = min(offered_kw(book, first, first + sizes[i] // 16, price), p.high_kw)
        total_kw, first = total_kw + p.weight, first + sizes[i] // 16
    return total_kw


@kernel
def _clear(parties: Records, book: FloatArray, sizes: Records, request_kw: float) -> None:
    """Find the one price at which the offers meet the request."""
    low, high = math.inf, -math.inf
    for k in range(1, len(book), 2):
        low, high = min(low, book[k] - PRICE_TOLERANCE), max(high, book[k])
    for _ in range(100):
        if not high - low > PRICE_TOLERANCE:
            break
        price = 0.5 * (low + high)
        if _supply_kw(parties, book, sizes, price) < request_kw:
            low = price
        else:
            high = price
    missing_kw = request_kw - _supply_kw(parties, book, sizes, low)
    for p in parties:
        p.power_kw = p.weight
    _supply_kw(parties, book, sizes, high)
    settle(parties, missing_kw, request_kw)


@kernel
def settle(parties: Records, missing_kw: float, request_kw: float) -> None:
    """Add what is missing from the tie at the clearing price, in `weight`, and then from power that is not offered."""
    for offered in (True, False):
        for p in parties:
            more_kw = min(missing_kw, (p.weight if offered else p.high_kw) - p.power_kw)
            if more_kw > 1e-12 * request_kw:
                p.power_kw, missing_kw = p.power_kw + more_kw, missing_kw - more_kw
    below_least = False
    for p in parties:
        below_least = below_least or 0 < p.power_kw < p.low_kw
        p.weight = p.power_kw + 1e-9 * p.high_kw
    if below_least:
        share(parties, request_kw, True)
