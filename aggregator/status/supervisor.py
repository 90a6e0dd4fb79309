"""Judges each finished step. It has no I/O and no clock.

The aggregator publishes the result. A viewer runs it too, on the steps of an aggregator that is too old to.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from aggregator.status import hold
from aggregator.status.levels import AT_RISK, DELIVERING, NO_BID, NOT_DELIVERING
from aggregator.status.product import sold
from aggregator.status.sites import SiteOrders, SiteReport, SiteReview, serves
from aggregator.status.tracking import Tracking
from common.bus.messages import FleetTelemetry, Problem
from common.bus.reasons import explain

# The response time that is allowed. No fleet gets less than PJM's score gives it, or more than FCR does. A site that
# states none gets that of the slowest inverter in docs/plants.md, and a step for its telemetry.
_LEAST_RESPONSE_S, _UNSTATED_RESPONSE_S, _MOST_RESPONSE_S = 10.0, 16.0, 30.0
_LEAST_RESPONSE_STEPS, _MOST_RESPONSE_STEPS = 3, 300
# The causes by which the core explains one step's difference from its target. It takes lag for the first two.
_MAY_BE_LAG = ("not_delivered", "too_small")
_CAUSES = (
    *_MAY_BE_LAG,
    "sites_missing",
    "power_limit",
    "connection_limit",
    "soc_limit",
    "forecast_error",
    "not_reshared",
)
# The fleet's reasons that a problem of their own, or the miss, tells of.
_TOLD = frozenset({*_CAUSES, "paused", "stale_signal", "low_headroom"})
# What fits on a screen.
_MOST_PROBLEMS, _MOST_NAMED = 12, 5


class Supervisor:
    """Today's aggregator finds by itself that a whole site does not stop, so it needs no `watch_stops`."""

    def __init__(self, watch_stops: bool = True) -> None:
        self._tracking, self._sites = Tracking(), SiteReview(watch_stops)
        self._last = ("", -1, 0.0)

    def assess(self, step: FleetTelemetry, reports: Mapping[str, SiteReport], step_s: float) -> None:
        """Fill in `status`, `problems`, `due_kw` and `hold_s`, and correct the reasons and the sites."""
        if self._last != (step.aggregator_boot, step.step - 1, step.bid_kw):
            self._tracking.restart()
        self._last = step.aggregator_boot, step.step, step.bid_kw
        response_steps = _response_steps(reports.values(), step_s)
        faults = self._site_faults(step, reports, response_steps)
        step.due_kw, step.hold_s = _due_kw(step), hold.hold_s(step)
        able = any(serves(view, reports.get(name)) for name, view in step.sites.items())
        if not reports and (rooms := hold.headrooms(step)):  # then only the headroom tells of the sites' limits
            able &= any(room.power_kw for room in rooms.values())
        problems = _stoppages(step, able)
        if problems or step.due_kw is None:
            self._tracking.restart()
        else:
            rated_kw = sum(report.telemetry.rated_kw for report in reports.values())
            level = self._tracking.judge(step.due_kw, step.delivered_kw, step.bid_kw, rated_kw, response_steps)
            problems = [] if level == DELIVERING else [_miss(step, level)]
        if not any(problem.code == "miss" for problem in problems):
            step.reasons = [code for code in step.reasons if code not in _MAY_BE_LAG]
        problems += faults + _risks(step, able)
        step.status, step.problems = _status(step, problems), problems[:_MOST_PROBLEMS]

    def _site_faults(
        self, step: FleetTelemetry, reports: Mapping[str, SiteReport], response_steps: int
    ) -> list[Problem]:
        out, places = out_by_site(step), defaultdict[str, dict[str, str]](dict)
        for name, view in step.sites.items():
            own = out.get(name, frozenset())
            orders = SiteOrders(step.paused, "" in own, own - {""})
            for code, place in self._sites.review(name, view, reports.get(name), orders, response_steps).items():
                places[code][name] = place
        self._sites.end_step()
        return [at_places(code, found) for code, found in sorted(places.items(), key=lambda item: -len(item[1]))]


def out_by_site(step: FleetTelemetry) -> dict[str, frozenset[str]]:
    """The names of each site's modules that are out. "" stands for the whole site."""
    out: defaultdict[str, set[str]] = defaultdict(set)
    for target in step.out:
        site, _, module = target.partition("/")
        out[site].add(module)
    return {site: frozenset(modules) for site, modules in out.items()}


def at_places(code: str, places: Mapping[str, str]) -> Problem:
    """A fault of some sites, each with its place in words."""
    return Problem(code, AT_RISK, f"At {some(list(places.values()))}, {explain(code)}.", list(places)[:_MOST_NAMED])


def some(names: Sequence[str]) -> str:
    named = [*names[:_MOST_NAMED], *[f"{len(names) - _MOST_NAMED:,} more"] * (len(names) > _MOST_NAMED)]
    return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))


def _response_steps(reports: Iterable[SiteReport], step_s: float) -> int:
    stated_s = (_UNSTATED_RESPONSE_S if (own_s := each.telemetry.response_s) is None else own_s for each in reports)
    response_s = min(max(max(stated_s, default=_UNSTATED_RESPONSE_S), _LEAST_RESPONSE_S), _MOST_RESPONSE_S)
    return max(math.ceil(response_s / max(step_s, response_s / _MOST_RESPONSE_STEPS)), _LEAST_RESPONSE_STEPS)


def _due_kw(step: FleetTelemetry) -> float | None:
    """The target, or in a pause what it would have been. None if the request is unknown."""
    unknown = step.frequency_hz is None if sold(step).by_frequency else "stale_signal" in step.reasons
    if unknown and step.bid_kw:
        return None
    return step.signal * step.bid_kw + step.basepoint_kw if step.paused else step.target_kw


def _stoppages(step: FleetTelemetry, any_serves: bool) -> list[Problem]:
    """Why the fleet cannot be following at all, if it owes anything."""
    holding = not any_serves and any("autonomous" in view.reasons for view in step.sites.values())
    unheard = "No site is heard to deliver. Those that are cut off may still answer frequency on their last curves."
    stale = "stale_signal" in step.reasons
    unmeasured = step.due_kw is None and any_serves and not (step.paused or stale)
    causes = [
        (step.paused, "paused", "An operator has paused the fleet, and the bid still stands."),
        (not any_serves, "no_site", unheard if holding else "No site is able to deliver."),
        (stale, "stale_signal", "No signal is arriving, so the fleet is at its basepoint."),
        (unmeasured, "no_frequency", "No site measured the frequency."),
    ]
    return [Problem(code, NOT_DELIVERING, text) for holds, code, text in causes if holds and _owes(step)]


def _miss(step: FleetTelemetry, level: str) -> Problem:
    causes = "; ".join(explain(code) for code in step.reasons if code in _CAUSES)
    text = "The fleet's power has been missing what is due by more than lag explains" + f": {causes}" * bool(causes)
    return Problem("miss", level, f"{text}.")


def _risks(step: FleetTelemetry, any_serves: bool) -> list[Problem]:
    """What threatens the fleet as a whole."""
    found = []
    if (any_serves or not _owes(step)) and (text := hold.shortage(step)):
        found.append(Problem("low_headroom", AT_RISK, text))
    if step.paused and not _owes(step) and step.hold_s is not None:
        found.append(Problem("paused", AT_RISK, "An operator has paused the fleet, and a bid begins within the hour."))
    for code in dict.fromkeys(step.reasons):
        if code not in _TOLD:
            found.append(Problem(code, AT_RISK, f"{explain(code)[:1].upper()}{explain(code)[1:]}."))
    return found


def _owes(step: FleetTelemetry) -> bool:
    return bool(step.bid_kw or step.basepoint_kw)


def _status(step: FleetTelemetry, problems: Sequence[Problem]) -> str:
    if not problems:
        return DELIVERING if _owes(step) else NO_BID
    return NOT_DELIVERING if _owes(step) and any(each.level == NOT_DELIVERING for each in problems) else AT_RISK
