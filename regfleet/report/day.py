"""What the page shows of one day of a live log. Its size is bounded, however troubled the day was."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from common.markets.catalog import product_named
from common.numerics.arrays import FloatArray
from regfleet.readers.steps.day import LoggedDay
from regfleet.report.course import Bid, Course, CourseView, Response, course_view
from regfleet.report.series import rounded, spaced
from regfleet.report.time_axis import TimeAxis, short_seconds

_MOST_LISTED = 500
_MOST_LANES = 20
_SOC_STEPS = 1440


@dataclass(frozen=True)
class DayView:
    """`outages` are the longest, in order of time. `commands` and `events` are the first."""

    summary: dict[str, Any]
    course: CourseView
    charts: dict[str, Any]
    outages: list[dict[str, Any]]
    commands: list[dict[str, Any]]
    events: list[dict[str, Any]]


def day_view(logged: LoggedDay, due_kw: FloatArray, summary: dict[str, Any]) -> DayView:
    course = course_view(_course(logged, due_kw, summary), summary)
    longest = sorted(summary["outages"], key=lambda outage: -outage["seconds"])[:_MOST_LISTED]
    outages = sorted(longest, key=lambda outage: outage["instant_s"])
    commands, events = summary["commands"][:_MOST_LISTED], summary["events"][:_MOST_LISTED]
    soc, steps = logged.steps.soc, spaced(len(logged.steps), _SOC_STEPS)
    charts = course.charts | {
        "happened": _happened(outages, commands, course.axis),
        "soc": None if np.isnan(soc).all() else course.axis.place(steps) | {"mean": rounded(soc[steps])},
    }
    return DayView(summary, course, charts, outages, commands, events)


def _course(logged: LoggedDay, due_kw: FloatArray, summary: dict[str, Any]) -> Course:
    steps = logged.steps
    changes = np.flatnonzero((np.diff(steps.bid_kw) != 0) | (np.diff(steps.product_numbers) != 0)) + 1
    bids = [Bid(at, steps.bid_kw.item(at), steps.products[steps.product_numbers[at]]) for at in (0, *changes.tolist())]
    response = Response(steps.frequency_hz, steps.stored_kwh, steps.stored_low_kwh, steps.stored_high_kwh)
    return Course(
        signal=steps.timeline(),
        settings=logged.settings,
        bids=bids,
        target_kw=due_kw,
        delivered_kw=steps.delivered_kw,
        basepoint_kw=steps.basepoint_kw,
        site_kw=steps.site_kw,
        moved_kwh={name: site["throughput_kwh"] for name, site in summary["sites"].items()},
        response=response if any(product_named(bid.product, logged.settings).curve for bid in bids) else None,
        trades=logged.trades,
        connections=steps.connections,
    )


def _lane(outage: dict[str, Any]) -> str:
    return str(outage["site"] or "(fleet)")


def _happened(outages: list[dict[str, Any]], commands: list[dict[str, Any]], axis: TimeAxis) -> dict[str, Any]:
    """A lane for the fleet and for each site or module, or for those that were out longest, and the commands."""
    out_s: Counter[str] = Counter()
    for outage in outages:
        out_s[_lane(outage)] += outage["seconds"]
    lanes = sorted(lane for lane, _ in out_s.most_common(_MOST_LANES))
    return {
        "lanes": lanes,
        "outages": [
            {
                "lane": lanes.index(lane),
                "ordered": outage["cause"] in ("paused", "maintenance"),
                "ends_s": short_seconds(axis.at([outage["instant_s"], outage["instant_s"] + outage["seconds"]])),
            }
            for outage in outages
            if (lane := _lane(outage)) in lanes
        ],
        "commands": [
            {"time_s": time_s, "words": f"{command['subject']}, from {command['sender']}", "kind": command["kind"]}
            for command, time_s in zip(commands, short_seconds(axis.at(c["instant_s"] for c in commands)), strict=True)
        ],
    }
