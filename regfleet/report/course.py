"""The charts of what a fleet was asked for and gave, step by step. A simulation and a day of a live log share them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aggregator.records.connection import ConnectionCourse
from common.markets.catalog import product_named
from common.markets.clock import HOUR_S
from common.markets.energy.rule import Trade
from common.markets.product_settings import ProductSettings
from common.markets.timeline import Timeline
from common.numerics.arrays import FloatArray, Records
from regfleet.report.connections import connection_charts
from regfleet.report.series import rounded, spaced, telling_steps
from regfleet.report.time_axis import TimeAxis, short_seconds

_EVERY_STEP_UP_TO = 45_000  # a day, with the autumn's extra hour
_THINNED_STEPS = 8_000
_SLOW_STEPS = 2_400
_RESPONSE_DOTS = 2_400
_MOST_BIDS = 3_000
_MOST_TRADES = 500
_MOST_SITES = 100
_SITE_COLUMNS = 600
_LEAST_REACH_HZ = 0.05


class Bid(NamedTuple):
    """What is sold from a step until the next bid's."""

    first_step: int
    kw: float
    product: str


class Response(NamedTuple):
    """What a frequency product adds. A value is NaN where it is unknown."""

    frequency_hz: FloatArray
    stored_kwh: FloatArray
    low_kwh: FloatArray
    high_kwh: FloatArray


@dataclass(frozen=True, eq=False)
class Course:
    """Arrays have a row for each step of `signal`. `site_kw` has a column for each site in `moved_kwh`.

    `target_kw` is NaN where it is unknown.
    """

    signal: Timeline
    settings: ProductSettings
    bids: list[Bid]
    target_kw: FloatArray
    delivered_kw: FloatArray
    basepoint_kw: FloatArray
    site_kw: FloatArray
    moved_kwh: Mapping[str, float]
    response: Response | None
    trades: list[Trade]
    connections: Mapping[str, ConnectionCourse]


@dataclass(frozen=True)
class CourseView:
    """`charts` goes to the page's scripts, and the rest to its template."""

    charts: dict[str, Any]
    axis: TimeAxis
    thinned: bool
    mean_over_s: float
    trades: list[dict[str, Any]]
    trade_count: int


def course_view(course: Course, summary: Mapping[str, Any], shared_by: int = 1) -> CourseView:
    """`shared_by` is the number of runs that share the page, and so its room for data."""
    signal, steps, axis = course.signal, len(course.signal), TimeAxis(course.signal)
    target_kw, delivered_kw = course.target_kw, course.delivered_kw
    most = steps if steps * shared_by <= _EVERY_STEP_UP_TO else _THINNED_STEPS
    kept = telling_steps(steps, most, lambda at: (target_kw[at], target_kw[at] - delivered_kw[at]))
    sites, mean_over_steps = _site_power(course, axis)
    money, product = summary.get("money", {}), summary["products"][0]
    charts = {
        "day": signal.day and signal.day.isoformat(),
        "step_s": signal.step_s,
        "bid_kw": summary["bid_kw"],
        "tracking": {
            **axis.place(kept),
            "target_kw": rounded(target_kw[kept], 5),
            "miss_kw": rounded((target_kw[kept] - delivered_kw[kept]).round(3), 5),
            # Elsewhere the page works it out from those two.
            "delivered_kw": rounded(delivered_kw[kept], 5) if np.isnan(target_kw[kept]).any() else None,
            "basepoint_kw": rounded(course.basepoint_kw[kept], 5) if course.basepoint_kw.any() else None,
        },
        "bids": _bids(course, axis) if len(course.bids) > 1 else None,
        "sites": sites,
        "connections": connection_charts(course.connections, summary.get("connections", {}), axis, shared_by),
        "scores": axis.place_hours(summary["hourly_scores"]),
        "qualifying_score": product["qualifying_score"],
        "pay": axis.place_hours({"hour": hour["hour"], "pay": hour["pay"]} for hour in money.get("hours", [])),
        "symbol": money.get("symbol"),
        "response": course.response and _response(course, course.response, axis),
    }
    trades = [trade for trade in course.trades if trade.power_kw]
    listed = [_trade(trade, signal) for trade in trades[:_MOST_TRADES]]
    return CourseView(charts, axis, len(kept) < steps, mean_over_steps * signal.step_s, listed, len(trades))


def _bids(course: Course, axis: TimeAxis) -> dict[str, Any]:
    bids = course.bids[:: -(-len(course.bids) // _MOST_BIDS)]
    edges_s = axis.of(np.array([*(bid.first_step for bid in bids), len(course.signal) - 1]))
    edges_s[-1] += course.signal.step_s
    return {"edges_s": short_seconds(edges_s), "kw": [bid.kw for bid in bids], "products": [b.product for b in bids]}


def _site_power(course: Course, axis: TimeAxis) -> tuple[dict[str, Any], int]:
    """Mean power over equal stretches of the sites that moved most energy, and the steps in a stretch."""
    names, steps = list(course.moved_kwh), len(course.site_kw)
    shown = np.sort(np.argsort(-np.array(list(course.moved_kwh.values())), kind="stable")[:_MOST_SITES])
    stride = -(-steps // _SITE_COLUMNS)
    firsts = np.arange(0, steps, stride)
    mean_kw = np.array([course.site_kw[first : first + stride].mean(axis=0)[shown] for first in firsts])
    return {"names": [names[i] for i in shown], **axis.place(firsts), "power_kw": rounded(mean_kw.T)}, stride


def _response(course: Course, response: Response, axis: TimeAxis) -> dict[str, Any]:
    hz, stored_kwh, low_kwh, high_kwh = response
    steps = len(hz)
    swings = telling_steps(steps, _THINNED_STEPS, lambda at: (hz[at],))

    def margins(at: slice) -> tuple[FloatArray, ...]:
        return stored_kwh[at] - low_kwh[at], high_kwh[at] - stored_kwh[at], course.basepoint_kw[at]

    slow = np.union1d(telling_steps(steps, _SLOW_STEPS, margins), spaced(steps, _SLOW_STEPS))
    store = {"kwh": stored_kwh, "low_kwh": low_kwh, "high_kwh": high_kwh, "baseline_kw": course.basepoint_kw}
    return {
        "frequency": axis.place(swings) | {"hz": rounded(hz[swings], 6)},
        "store": axis.place(slow) | {name: rounded(values[slow], 5) for name, values in store.items()},
        "curves": _against_curves(course, hz),
    }


def _against_curves(course: Course, hz: FloatArray) -> list[dict[str, Any]]:
    """For each product, its curve and a sample of the response. The sample has the extremes and the worst misses."""
    telling = telling_steps(
        len(hz), _RESPONSE_DOTS, lambda at: (hz[at], course.target_kw[at] - course.delivered_kw[at])
    )
    steps = np.union1d(telling, spaced(len(hz), _RESPONSE_DOTS))
    firsts, bids_kw, names = (np.array(column) for column in zip(*course.bids, strict=True))
    in_force = np.searchsorted(firsts, steps, "right") - 1
    curves = []
    for name in dict.fromkeys(bid.product for bid in course.bids):
        chosen = (names[in_force] == name) & (bids_kw[in_force] > 0) & ~np.isnan(hz[steps])
        if (curve := product_named(name, course.settings).curve) is None or not chosen.any():
            continue
        own: Records = steps[chosen]
        reach_hz = 1.1 * max(float(np.abs(hz[own] - curve.nominal_hz).max()), _LEAST_REACH_HZ)
        corners_hz = np.unique(np.clip([0, *curve.hz, 100], curve.nominal_hz - reach_hz, curve.nominal_hz + reach_hz))
        shares = (course.delivered_kw[own] - course.basepoint_kw[own]) / bids_kw[in_force[chosen]]
        curves.append(
            {
                "product": name,
                "curve": {"hz": rounded(corners_hz, 8), "share": rounded(curve.over(corners_hz))},
                "given": {"hz": rounded(hz[own], 6), "share": rounded(shares)},
            }
        )
    return curves


def _trade(trade: Trade, signal: Timeline) -> dict[str, Any]:
    seconds = trade.end_s - trade.start_s
    energy_kwh = trade.power_kw * seconds / HOUR_S
    return {"start": signal.label(trade.start_s), "seconds": seconds, "kw": trade.power_kw, "kwh": energy_kwh}
