"""The split of a curve among sites: the offers are cleared at each of its points, and at some more between them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aggregator.split import PRICE_TOLERANCE, offered_kw, settle, weights
from common.bus.messages import MAX_CURVE_POINTS, Telemetry
from common.fleet.settings import SplitName
from common.numerics.arrays import FloatArray, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline
from common.numerics.sharing import PARTY, share

# The cheapest split is not linear in the fleet's power, so it is also found at these shares of the bid, and this far
# from the frequency of the moment. That seldom moves far within a step, so few points are needed far away.
# With these, `run.py bench curves` finds the cost within 0.5% of clearing at every sample.
_SHARES = np.array([-0.3, -0.1, -0.025, 0.0, 0.025, 0.1, 0.3])
_NEAR_HZ = np.array([-0.008, -0.0025, 0.0, 0.0025, 0.008])
# Each of a curve's own points and of those above may need a second one beside it.
MOST_POINTS = MAX_CURVE_POINTS // 2 - 2 * (len(_SHARES) + len(_NEAR_HZ))
# The width of a jump, far below what a meter resolves.
_JUMP_HZ = 1e-7

# What a site can do in one direction. `offer_bytes` is the length of its part of the book.
_TERMS = record_type(float_fields("low_kw", "high_kw", "weight", "offer_bytes"))


class FleetCurve(NamedTuple):
    """`shared_kw` is what is left of `fleet_kw` for the sites at hand, at each rising frequency."""

    frequency_hz: FloatArray
    fleet_kw: FloatArray
    shared_kw: FloatArray


class Shares(NamedTuple):
    """For each site, a table of CURVE_POINT rows and its part of the baseline."""

    curves: list[bytes]
    baselines_kw: list[float]


def split_curve(
    curve: FleetCurve,
    baseline_kw: float,
    now_hz: float,
    bid_kw: float,
    sites: Sequence[Telemetry],
    way: SplitName,
    reshare: bool,
    caps_kw: Sequence[float] | None = None,
) -> Shares:
    """`now_hz` is the latest frequency. `caps_kw` is for discharge, then for charge."""
    able = [site.discharge for site in sites] + [site.charge for site in sites]
    offers = [c.offer for c in able] if way == "offers" else []
    numbers = [number for c in able for number in (c.least_kw, c.limit_kw, 0.0, len(c.offer))]
    if caps_kw:
        numbers[1::4] = [min(c.limit_kw, cap) * (cap >= c.least_kw) for c, cap in zip(able, caps_kw, strict=True)]
    if not offers:
        numbers[2::4] = weights([*sites, *sites], able, way)
    book = np.frombuffer(b"".join(offers), "<f8")
    reshare = reshare or way == "available"
    baselines_kw = np.empty(len(sites))
    tables = _split(
        *curve, baseline_kw, now_hz, bid_kw, np.array(numbers, np.float64), book, bool(offers), reshare, baselines_kw
    )
    joined, size = tables.tobytes(), tables.strides[0]
    return Shares([joined[start : start + size] for start in range(0, len(joined), size)], baselines_kw.tolist())


def warm_up() -> None:
    """Compile or load the kernels."""
    ends, book = np.array([0.0, 1.0]), np.frombuffer(b"", "<f8")
    _split(ends, ends, ends, 0.0, 0.0, 1.0, np.zeros(8), book, True, True, np.zeros(1))


@kernel
def _split(
    frequency_hz: FloatArray,
    fleet_kw: FloatArray,
    shared_kw: FloatArray,
    baseline_kw: float,
    now_hz: float,
    bid_kw: float,
    numbers: FloatArray,
    book: FloatArray,
    by_offers: bool,
    reshare: bool,
    baselines_kw: FloatArray,
) -> FloatArray:
    """Each site's table. `numbers` holds _TERMS for discharge and then for charge, and `book` the offers likewise."""
    count = len(baselines_kw)
    terms: Records = numbers.view(_TERMS)
    grid = _refined(frequency_hz, fleet_kw, shared_kw, now_hz, bid_kw)
    requests_kw = np.empty(len(grid) + 1)
    for k in range(len(grid)):
        requests_kw[k] = grid[k, 1]
    requests_kw[-1] = baseline_kw
    powers_kw = np.zeros((len(requests_kw), count))
    first = 0
    for sign in (1.0, -1.0):
        own = terms[:count] if sign > 0 else terms[count:]
        end = first
        for site in own:
            end += int(site.offer_bytes) // 8 if by_offers else 0
        _clear_all(own, book[first:end], by_offers, reshare, sign, requests_kw, powers_kw)
        first = end
    for i in range(count):
        baselines_kw[i] = powers_kw[-1, i]
    return _tables(grid, powers_kw, terms)


@kernel
def _refined(
    frequency_hz: FloatArray, fleet_kw: FloatArray, shared_kw: FloatArray, now_hz: float, bid_kw: float
) -> FloatArray:
    """Rows of frequency, shared power and fleet power: the curve's own points, and where it crosses a mark."""
    marks_kw = np.empty(len(_SHARES) + len(_NEAR_HZ))
    for m in range(len(marks_kw)):
        near = m - len(_SHARES)
        marks_kw[m] = bid_kw * _SHARES[m] if near < 0 else _value_at(frequency_hz, shared_kw, now_hz + _NEAR_HZ[near])
    _sort(marks_kw)
    grid = np.empty((MAX_CURVE_POINTS // 2, 3))
    spare, count = len(grid) - len(frequency_hz), 0
    for k in range(len(frequency_hz)):
        grid[count, 0], grid[count, 1], grid[count, 2] = frequency_hz[k], shared_kw[k], fleet_kw[k]
        count += 1
        if k + 1 == len(frequency_hz) or shared_kw[k + 1] == shared_kw[k]:
            continue
        rise_kw = shared_kw[k + 1] - shared_kw[k]
        for m in range(len(marks_kw)):
            mark_kw = marks_kw[m if rise_kw > 0 else -1 - m]
            part = (mark_kw - shared_kw[k]) / rise_kw
            at_hz = frequency_hz[k] + part * (frequency_hz[k + 1] - frequency_hz[k])
            if spare and grid[count - 1, 0] + 4 * _JUMP_HZ < at_hz < frequency_hz[k + 1] - 4 * _JUMP_HZ:
                grid[count, 0], grid[count, 1] = at_hz, mark_kw
                grid[count, 2] = fleet_kw[k] + part * (fleet_kw[k + 1] - fleet_kw[k])
                count, spare = count + 1, spare - 1
    return grid[:count]


@kernel_inline
def _value_at(frequency_hz: FloatArray, powers_kw: FloatArray, at_hz: float) -> float:
    for k in range(1, len(frequency_hz)):
        if frequency_hz[k - 1] <= at_hz < frequency_hz[k]:
            part = (at_hz - frequency_hz[k - 1]) / (frequency_hz[k] - frequency_hz[k - 1])
            return float(powers_kw[k - 1] + part * (powers_kw[k] - powers_kw[k - 1]))
    return float(powers_kw[0 if at_hz < frequency_hz[0] else -1])


@kernel
def _sort(values: FloatArray) -> None:
    """Shell's sort, which compiles in a fraction of the time that numpy's takes."""
    gap = 1
    while 9 * gap < len(values):
        gap = 3 * gap + 1
    while gap:
        for end in range(gap, len(values)):
            value, place = values[end], end
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@kernel
def _clear_all(
    terms: Records,
    book: FloatArray,
    by_offers: bool,
    reshare: bool,
    sign: float,
    requests_kw: FloatArray,
    powers_kw: FloatArray,
) -> None:
    """Fill the rows of `powers_kw` whose request has this sign."""
    parties: Records = np.zeros(len(terms), PARTY)
    prices = np.empty(len(book) // 2)
    for k in range(len(prices)):
        prices[k] = book[2 * k + 1]
    _sort(prices)
    supplies_kw = np.full(len(prices), math.nan)
    for k, request_kw in enumerate(requests_kw):
        if sign * request_kw <= 0:
            continue
        for i, p in enumerate(parties):
            p.low_kw, p.high_kw, p.weight = terms[i].low_kw, terms[i].high_kw, terms[i].weight
        if by_offers:
            _clear(parties, terms, book, prices, supplies_kw, abs(request_kw))
        else:
            share(parties, abs(request_kw), reshare)
        for i, p in enumerate(parties):
            powers_kw[k, i] = sign * p.power_kw


@kernel
def _supply_kw(parties: Records, terms: Records, book: FloatArray, price: float) -> float:
    """Write into each party's `weight` what it offers at a price. Returns the sum."""
    total_kw, first = 0.0, 0
    for i, p in enumerate(parties):
        end = first + int(terms[i].offer_bytes) // 16
        p.weight = min(offered_kw(book, first, end, price), p.high_kw)
        total_kw, first = total_kw + p.weight, end
    return total_kw


@kernel
def _clear(
    parties: Records, terms: Records, book: FloatArray, prices: FloatArray, supplies_kw: FloatArray, request_kw: float
) -> None:
    """As `split` does, but by a search among the offers' sorted `prices`, whose supplies serve the next point too."""
    low, high = 0, len(prices)
    while low < high:
        middle = (low + high) // 2
        if math.isnan(supplies_kw[middle]):
            supplies_kw[middle] = _supply_kw(parties, terms, book, prices[middle])
        low, high = (middle + 1, high) if supplies_kw[middle] < request_kw else (low, middle)
    below, above = prices[low - 1] if low else -math.inf, prices[low] if low < len(prices) else math.inf
    missing_kw = request_kw - _supply_kw(parties, terms, book, below)
    for p in parties:
        p.power_kw = p.weight
    # Between two prices every offer is linear.
    slope_kw = _supply_kw(parties, terms, book, max(above - PRICE_TOLERANCE, below)) - (request_kw - missing_kw)
    part = min(missing_kw / slope_kw, 1.0) if slope_kw > 0 else 0.0
    for p in parties:
        p.power_kw += part * (p.weight - p.power_kw)
    missing_kw -= part * slope_kw
    _supply_kw(parties, terms, book, above)
    settle(parties, missing_kw, request_kw)


@kernel
def _tables(grid: FloatArray, powers_kw: FloatArray, terms: Records) -> FloatArray:
    """Join the points with lines. Where a site starts along one, a jump takes it past its minimum power."""
    count = powers_kw.shape[1]
    rows, lifted_kw = np.empty((2 * len(grid), 2 + count)), np.empty(count)
    size = 0
    for k in range(len(grid)):
        size = _append(rows, size, grid[k, 0], grid[k, 2], powers_kw[k])
        if k + 1 == len(grid) or grid[k + 1, 0] - grid[k, 0] < 2 * _JUMP_HZ or grid[k, 1] * grid[k + 1, 1] <= 0:
            continue
        inner, outer = (k, k + 1) if abs(grid[k, 1]) < abs(grid[k + 1, 1]) else (k + 1, k)
        own = terms[:count] if grid[k, 1] > 0 else terms[count:]
        if _lift(own, powers_kw[inner], powers_kw[outer], math.copysign(1.0, grid[k, 1]), lifted_kw):
            size = _append(rows, size, grid[inner, 0] + (outer - inner) * _JUMP_HZ, grid[inner, 2], lifted_kw)
    tables = np.empty((count, size, 3))
    for i in range(count):
        for k in range(size):
            tables[i, k, 0], tables[i, k, 1], tables[i, k, 2] = rows[k, 0], rows[k, 2 + i], rows[k, 1]
    return tables


@kernel_inline
def _append(rows: FloatArray, size: int, frequency_hz: float, fleet_kw: float, powers_kw: FloatArray) -> int:
    rows[size, 0], rows[size, 1] = frequency_hz, fleet_kw
    for i, power_kw in enumerate(powers_kw):
        rows[size, 2 + i] = power_kw
    return size + 1


@kernel
def _lift(terms: Records, inner_kw: FloatArray, outer_kw: FloatArray, sign: float, out_kw: FloatArray) -> bool:
    """Split the power of the point nearer zero among the sites that run at the other. Returns whether it did."""
    needed, excess_kw, slack_kw, room_kw = False, 0.0, 0.0, 0.0
    for i, site in enumerate(terms):
        switches = site.low_kw > 0 and (inner_kw[i] == 0) != (outer_kw[i] == 0)
        needed = needed or switches
        out_kw[i] = abs(inner_kw[i]) if not switches else site.low_kw if outer_kw[i] else 0.0
        excess_kw += out_kw[i] - abs(inner_kw[i])
        slack_kw += max(out_kw[i] - site.low_kw, 0.0)
        room_kw += max(abs(outer_kw[i]) - out_kw[i], 0.0)
    if not needed or excess_kw > slack_kw or -excess_kw > room_kw:
        return False
    for i, site in enumerate(terms):
        if excess_kw > 0:
            out_kw[i] -= excess_kw / slack_kw * max(out_kw[i] - site.low_kw, 0.0)
        elif excess_kw < 0:
            out_kw[i] -= excess_kw / room_kw * max(abs(outer_kw[i]) - out_kw[i], 0.0)
        out_kw[i] *= sign
    return True
