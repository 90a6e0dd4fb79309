"""The split of the fleet's target among its sites."""

import math
from collections.abc import Sequence

import numpy as np

from common.arrays import FloatArray, Records
from common.jit import kernel, kernel_inline
from common.messages import Capability, Telemetry
from common.settings import SplitName
from common.sharing import PARTY, share

# Offers are cleared to within this price, in $/kWh. What is tied within it is filled site by site.
_PRICE_TOLERANCE = 1e-9


def split(
    request_kw: float, sites: Sequence[Telemetry], way: SplitName, reshare: bool, caps_kw: Sequence[float] | None = None
) -> list[float]:
    """Each site's signed power. `caps_kw` holds sites below the limits that they declare."""
    if not request_kw or not sites:
        return [0.0] * len(sites)
    able = [site.discharge for site in sites] if request_kw > 0 else [site.charge for site in sites]
    if way == "power":
        weights = [site.rated_kw for site in sites]
    else:
        weights = [c.room_kwh if way == "capacity" else c.limit_kw for c in able]
    parties = np.array([(w, c.least_kw, c.limit_kw, 0.0, 0) for w, c in zip(weights, able, strict=True)], PARTY)
    if caps_kw:
        capped_kw = np.minimum(parties["high_kw"], caps_kw)
        parties["high_kw"] = np.where(capped_kw < parties["low_kw"], 0.0, capped_kw)
    if way == "offers":
        _clear(parties, *_book(able), abs(request_kw))
    else:
        share(parties, abs(request_kw), reshare or way == "available")
    powers_kw: list[float] = parties["power_kw"].tolist()
    return powers_kw if request_kw > 0 else [-power_kw for power_kw in powers_kw]


def warm_up(way: SplitName) -> None:
    """Compile or load the kernels of a split."""
    parties = np.zeros(1, PARTY)
    if way == "offers":
        _clear(parties, *_book([Capability(0.0, 0.0, 0.0, 0.0, b"")]), 1.0)
    else:
        share(parties, 1.0, True)


def _book(able: Sequence[Capability]) -> tuple[FloatArray, Records]:
    """All offers end to end as power, price, power, price…, and each one's length in bytes."""
    offers = [capability.offer for capability in able]
    return np.frombuffer(b"".join(offers), "<f8"), np.array([len(offer) for offer in offers], np.int64)


@kernel_inline
def _offered_kw(book: FloatArray, first: int, end: int, price: float) -> float:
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


@kernel
def _supply_kw(parties: Records, book: FloatArray, sizes: Records, price: float) -> float:
    """Write into each party's `weight` what it offers at a price. Returns the sum."""
    total_kw, first = 0.0, 0
    for i, p in enumerate(parties):
        p.weight = min(_offered_kw(book, first, first + sizes[i] // 16, price), p.high_kw)
        total_kw, first = total_kw + p.weight, first + sizes[i] // 16
    return total_kw


@kernel
def _clear(parties: Records, book: FloatArray, sizes: Records, request_kw: float) -> None:
    """Find the one price at which the offers meet the request."""
    low, high = math.inf, -math.inf
    for k in range(1, len(book), 2):
        low, high = min(low, book[k] - _PRICE_TOLERANCE), max(high, book[k])
    for _ in range(100):
        if not high - low > _PRICE_TOLERANCE:
            break
        price = 0.5 * (low + high)
        if _supply_kw(parties, book, sizes, price) < request_kw:
            low = price
        else:
            high = price
    missing_kw = request_kw - _supply_kw(parties, book, sizes, low)
    for p in parties:
        p.power_kw = p.weight
    # The tie at the clearing price comes first. After it comes power that a site declares but does not offer.
    _supply_kw(parties, book, sizes, high)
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
