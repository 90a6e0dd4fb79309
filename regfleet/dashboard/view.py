"""The JSON that the page polls for."""

import math
import time
from collections import Counter
from dataclasses import asdict
from typing import Any

from aggregator.headroom import is_short
from aggregator.status import hold
from aggregator.status.levels import FINISHED, ORDERED, UNHEARD
from aggregator.status.product import sold
from aggregator.status.sites import IDLE_SHARE, MAY_BE_LAG, NOT_STOPPED
from common.bus import reasons
from common.bus.messages import LEARNED
from common.fleet.connection import by_site
from regfleet.dashboard import present
from regfleet.dashboard.board import STORE_EVERY_STEPS, Board, StorePoint
from regfleet.dashboard.headline import headline
from regfleet.dashboard.present import HEALTHS, SiteNow, sites_now

_SITES_PER_PAGE = 12
_MODULES_PER_CARD = 120
_CHART_PERIODS, _LEAST_CHART_S = 300, 10.0
_MOST_LISTED = 100
_EXPIRY_NOTICE_S = 30 * 86_400
_OWN_WORDS = {present.NOT_IN_FLEET: "the aggregator does not list this site"}
_FLEET_FIELDS = (
    *("time", "zone", "bid_kw", "bid_by_command", "paused", "signal", "synthetic", "frequency_hz", "basepoint_kw"),
    *("target_kw", "due_kw", "delivered_kw", "score", "dropped", "stored_kwh", "stored_low_kwh", "stored_high_kwh"),
)


def page_state(board: Board, now_s: float, search: str = "", page: int = 0) -> dict[str, Any]:
    """The fleet, and one page of the sites whose name holds `search`."""
    sites = sites_now(board, now_s)
    found = [site for site in sites if site.name == search]
    found = found or [site for site in sites if search.casefold() in site.name.casefold()]
    if len(found) > _SITES_PER_PAGE:
        found.sort(key=lambda site: (HEALTHS.index(site.health), not (site.flagged or site.modules_out)))
    pages = max(math.ceil(len(found) / _SITES_PER_PAGE), 1)
    page = min(max(page, 0), pages - 1)
    most_modules = None if len(found) == 1 else _MODULES_PER_CARD
    status, problems, held = headline(board, sites, now_s)
    simulated = [site.name for site in sites if site.simulated]
    return {
        "status": status,
        "problems": [asdict(problem) for problem in problems],
        "hold": held,
        "in_simulation": board.in_simulation,
        "simulated": simulated[:_MOST_LISTED],
        "simulated_count": len(simulated),
        "broker": board.broker,
        "broker_problem": board.broker_problem,
        "stale_s": board.stale_s,
        "dropped": board.drops.total,
        "aggregator": {
            "fresh": board.fresh(board.aggregator, now_s),
            "offline": board.aggregator.offline,
            "age_s": board.aggregator.age_s(now_s),
        },
        "fleet": _fleet(board, sites),
        "chart": _chart(board, now_s),
        "store_chart": _store_chart(board, now_s),
        "expiring": _expiring(board, sites),
        "healths": Counter(_health(site, board) for site in sites),
        "flagged": sum(len(site.flagged) for site in sites),
        "page": page,
        "pages": pages,
        "sites": [
            _card(site, board, now_s, most_modules) for site in found[page * _SITES_PER_PAGE :][:_SITES_PER_PAGE]
        ],
    }


def _words(codes: list[str]) -> list[str]:
    return [_OWN_WORDS.get(code) or reasons.explain(code) for code in codes]


def _fleet(board: Board, sites: list[SiteNow]) -> dict[str, Any] | None:
    if (fleet := board.fleet) is None:
        return None
    limits = list(by_site(fleet.max_import_kw, fleet.max_export_kw).items())
    return {name: getattr(fleet, name) for name in _FLEET_FIELDS} | {
        "estimated": board.points[-1].estimated,
        "measured": not all(site.estimated for site in fleet.sites.values()),
        "miss_kw": present.miss_kw(board),
        "reasons": _words([code for code in fleet.reasons if code not in ORDERED]),
        "product": sold(fleet)._asdict(),
        "soc": present.fleet_soc(fleet, sites),
        "headroom": [
            asdict(room)
            | {"direction": direction, "short": is_short(room)}
            | {"lasts": hold.lasting(60 * room.minutes), "needed_for": hold.lasting(60 * room.needed_minutes)}
            for direction, room in hold.headrooms(fleet).items()
        ],
        "schedule": [asdict(period) for period in fleet.schedule[:_MOST_LISTED]],
        "trades": [asdict(trade) for trade in fleet.trades[:_MOST_LISTED] if trade.power_kw],
        "out": fleet.out[:_MOST_LISTED],
        "out_count": len(fleet.out),
        "limits": [f"{name} may {own.in_words()}" for name, own in limits[:_MOST_LISTED]],
        "limit_count": len(limits),
    }


def _chart(board: Board, now_s: float) -> dict[str, Any]:
    span_s = max(_CHART_PERIODS * board.period_s, _LEAST_CHART_S)
    shown = [point for point in board.points if now_s - point.heard_s <= span_s]
    points = [
        [round(now_s - p.heard_s, 3), p.time, _rounded(p.due_kw, 2), round(p.delivered_kw, 2), p.estimated, p.after_gap]
        for p in shown
    ]
    return {"span_s": span_s, "points": points, "frequency_hz": [_rounded(p.frequency_hz, 4) for p in shown]}


def _store_chart(board: Board, now_s: float) -> dict[str, Any] | None:
    """None unless the product wants the stored energy within a band."""
    if (fleet := board.fleet) is None or fleet.stored_low_kwh is None:
        return None
    latest = StorePoint(board.aggregator.heard_s, fleet.stored_kwh, fleet.stored_low_kwh, fleet.stored_high_kwh, False)
    most_s = STORE_EVERY_STEPS * _CHART_PERIODS * max(board.period_s, _LEAST_CHART_S / _CHART_PERIODS)
    points = [
        [round(now_s - p.heard_s, 3), *(_rounded(kwh, 1) for kwh in (p.stored_kwh, p.low_kwh, p.high_kwh)), p.after_gap]
        for p in (*board.store_points, latest)
        if now_s - p.heard_s <= most_s
    ]
    oldest_s = now_s - board.store_points[0].heard_s
    return {"span_s": min(max(oldest_s, most_s / STORE_EVERY_STEPS), most_s), "points": points}


def _expiring(board: Board, sites: list[SiteNow]) -> list[dict[str, Any]]:
    """The certificates that expire within a month, the soonest first."""
    ends = sorted(
        (end_s - time.time(), holder) for holder, end_s in present.certificates_expire_s(board, sites).items()
    )
    return [{"holder": holder, "in_s": in_s} for in_s, holder in ends[:_MOST_LISTED] if in_s < _EXPIRY_NOTICE_S]


def _health(site: SiteNow, board: Board) -> str:
    """Simulated sites end with their run, which is no fault."""
    return FINISHED if board.aggregator.finished and site.simulated and not site.fresh else site.health


def _card(site: SiteNow, board: Board, now_s: float, most_modules: int | None) -> dict[str, Any]:
    state, names = site.state, site.state.names
    own = state.telemetry
    idle_kw = IDLE_SHARE * own.rated_kw if own else 0.0
    # The aggregator says when what is out has had its time to stop. Without one, nobody knows that it is stopping.
    overdue = NOT_STOPPED in site.reasons or not board.fresh(board.aggregator, now_s)
    stopping = site.health == "out" and site.fresh and own is not None and abs(own.power_kw) > idle_kw
    codes = [code for code in site.reasons if code not in ORDERED]
    codes += [NOT_STOPPED] * (stopping and overdue and NOT_STOPPED not in codes)
    lag = MAY_BE_LAG.difference(site.reasons) if own and own.response_s is None else frozenset()
    # An agent of the second release is paused by taking all of its modules out.
    modules, paused = [], board.fleet is not None and board.fleet.paused
    for name, (power_kw, soc, flags) in zip(names, state.modules[:most_modules].tolist(), strict=False):
        unread = int(flags) & (reasons.SOC_UNREADABLE | reasons.UNREACHABLE)
        out = name in site.modules_out or (bool(int(flags) & reasons.OUT) and not paused)
        faults = [code for bit, code in reasons.MODULE_REASONS.items() if int(flags) & bit & ~reasons.OUT and not out]
        faults = [code for code in faults if code not in lag]
        running = abs(power_kw) > idle_kw / len(names)
        faults += [NOT_STOPPED] * (out and running and site.fresh and overdue)
        modules.append(
            {
                "name": name,
                "power_kw": round(power_kw, 2),
                "estimated": bool(int(flags) & reasons.UNREACHABLE),
                "soc": None if unread else round(soc, 4),
                "reasons": _words(faults),
                "running": running,
                "out": out,
                "flags": [],
            }
        )
    for module, health in zip(modules, state.healths, strict=False):
        if health not in ("ok", "out") and not module["out"]:
            module["health"] = health
    for index in site.flagged:
        if index < len(modules):
            modules[index]["flags"] = present.flags_of(state.learned["flags"].item(index))
    return {
        "name": site.name,
        "health": _health(site, board),
        "reasons": _words(codes) if site.health not in UNHEARD else _unheard(site, board),
        "ramping_down": stopping and not overdue,
        "simulated": site.simulated,
        "fresh": site.fresh,
        "age_s": state.speaker.age_s(now_s),
        "setpoint_kw": site.setpoint_kw,
        "power_kw": site.power_kw,
        "estimated": site.estimated,
        "soc": site.soc,
        "frequency_hz": own and own.frequency_hz,
        "connection": asdict(own.connection) if own and own.connection else None,
        "module_count": len(state.modules),
        "modules": modules,
        "learned_count": len(state.learned),
        "learned": _learned(site, names, everything=most_modules is None),
    }


def _unheard(site: SiteNow, board: Board) -> list[str]:
    if _health(site, board) == FINISHED:
        return []
    holds = ["it may still answer frequency on its last curve"] * ("autonomous" in site.reasons)
    return [*_words([site.health, *(code for code in site.reasons if code != "autonomous")]), *holds]


def _learned(site: SiteNow, names: list[str], everything: bool) -> list[dict[str, Any]]:
    """Learned against stated values: the flagged modules first, and the others if the site is shown alone."""
    learned, flagged = site.state.learned, site.flagged
    indexes = list(dict.fromkeys([*flagged, *range(len(learned))])) if everything else flagged[:_MODULES_PER_CARD]
    return [
        {
            "name": names[index],
            "flags": present.flags_of(float(row["flags"])),
            **{name: [_digits(row[name]), _digits(row[f"stated_{name}"])] for name in LEARNED},
        }
        for index, row in zip(indexes, learned[indexes], strict=True)
    ]


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


def _digits(value: float) -> float:
    return float(f"{value:.5g}")
