"""The state of the fleet at one moment, as the page and the metrics both tell it."""

import math
from collections import Counter
from typing import Any, NamedTuple

from common.bus import reasons
from regfleet.dashboard.board import Board, SiteState

# The worst first. "unknown" means that the dashboard has no broker, and so cannot tell.
HEALTHS = ("offline", "silent", "unknown", "degraded", "ok")
_NOT_IN_FLEET = "not_in_fleet"
_SITES_PER_PAGE = 12
_MODULES_PER_CARD = 120
_CHART_PERIODS, _LEAST_CHART_S = 300, 10.0
_NEVER_HEARD = SiteState()


class SiteNow(NamedTuple):
    """`fresh` is about the site's own telemetry. The powers are None where nobody knows their present value."""

    name: str
    state: SiteState
    health: str
    reasons: list[str]
    fresh: bool
    setpoint_kw: float | None = None
    power_kw: float | None = None
    estimated: bool = False


def sites_now(board: Board, now_s: float) -> list[SiteNow]:
    """Every site by name. The aggregator's judgement counts while it is fresh, and otherwise the site's own word."""
    members = board.fleet.sites if board.fleet else {}
    judged = board.fresh(board.aggregator, now_s)
    sites = []
    health: str
    for name in sorted(members.keys() | board.sites.keys()):
        state = board.sites.get(name, _NEVER_HEARD)
        fresh = board.fresh(state.speaker, now_s)
        if judged and (view := members.get(name)):
            # A will reaches us up to a step before the aggregator tells of it.
            health, codes = ("offline", []) if state.speaker.offline else (view.health, view.reasons)
            site = SiteNow(name, state, health, codes, fresh, view.setpoint_kw, view.power_kw, view.estimated)
        elif fresh and (own := state.telemetry):
            codes = [_NOT_IN_FLEET, *own.reasons] if judged else own.reasons
            site = SiteNow(name, state, "degraded" if codes else "ok", codes, fresh, own.setpoint_kw, own.power_kw)
        else:
            health = "unknown" if board.broker_problem else "offline" if state.speaker.offline else "silent"
            site = SiteNow(name, state, health, [], fresh)
        sites.append(site)
    return sites


def page_state(board: Board, now_s: float, search: str = "", page: int = 0) -> dict[str, Any]:
    """What the page polls for: the fleet, and one page of the sites whose name holds `search`."""
    sites = sites_now(board, now_s)
    found = [site for site in sites if site.name == search]
    found = found or [site for site in sites if search.casefold() in site.name.casefold()]
    if len(found) > _SITES_PER_PAGE:
        found.sort(key=lambda site: HEALTHS.index(site.health))
    pages = max(math.ceil(len(found) / _SITES_PER_PAGE), 1)
    page = min(max(page, 0), pages - 1)
    most_modules = None if len(found) == 1 else _MODULES_PER_CARD
    return {
        "broker": board.broker,
        "broker_problem": board.broker_problem,
        "stale_s": board.stale_s,
        "dropped": board.drops.total,
        "aggregator": {
            "fresh": board.fresh(board.aggregator, now_s),
            "offline": board.aggregator.offline,
            "age_s": board.aggregator.age_s(now_s),
        },
        "fleet": _fleet(board),
        "chart": _chart(board, now_s),
        "healths": Counter(site.health for site in sites),
        "page": page,
        "pages": pages,
        "sites": [_card(site, now_s, most_modules) for site in found[page * _SITES_PER_PAGE :][:_SITES_PER_PAGE]],
    }


def _words(codes: list[str]) -> list[str]:
    return ["the aggregator does not list this site" if c == _NOT_IN_FLEET else reasons.explain(c) for c in codes]


def _fleet(board: Board) -> dict[str, Any] | None:
    if (fleet := board.fleet) is None:
        return None
    shown = ("time", "bid_kw", "signal", "synthetic", "basepoint_kw", "target_kw", "delivered_kw", "score", "dropped")
    figures = {name: getattr(fleet, name) for name in shown}
    return figures | {"estimated": board.points[-1].estimated, "reasons": _words(fleet.reasons)}


def _chart(board: Board, now_s: float) -> dict[str, Any]:
    span_s = max(_CHART_PERIODS * board.period_s, _LEAST_CHART_S)
    points = [
        [round(now_s - p.heard_s, 3), p.time, round(p.target_kw, 2), round(p.delivered_kw, 2), p.estimated, p.after_gap]
        for p in board.points
        if now_s - p.heard_s <= span_s
    ]
    return {"span_s": span_s, "points": points}


def _card(site: SiteNow, now_s: float, most_modules: int | None) -> dict[str, Any]:
    state = site.state
    names = state.module_names if len(state.module_names) == len(state.modules) else []
    modules = []
    for i, (power_kw, soc, flags) in enumerate(state.modules[:most_modules].tolist()):
        unread = int(flags) & (reasons.SOC_UNREADABLE | reasons.UNREACHABLE)
        modules.append(
            {
                "name": names[i] if names else f"#{i + 1}",
                "power_kw": round(power_kw, 2),
                "estimated": bool(int(flags) & reasons.UNREACHABLE),
                "soc": None if unread else round(soc, 4),
                "reasons": _words([code for bit, code in reasons.MODULE_REASONS.items() if int(flags) & bit]),
            }
        )
    return {
        "name": site.name,
        "health": site.health,
        "reasons": _words(site.reasons),
        "fresh": site.fresh,
        "age_s": state.speaker.age_s(now_s),
        "setpoint_kw": site.setpoint_kw,
        "power_kw": site.power_kw,
        "estimated": site.estimated,
        "soc": state.telemetry.soc if state.telemetry else None,
        "module_count": len(state.modules),
        "modules": modules,
    }
