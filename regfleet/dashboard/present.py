"""The state of the fleet at one moment, as the page and the metrics both tell it."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from common.bus import reasons
from common.bus.messages import FleetTelemetry, Headroom
from common.errors import InputError
from common.markets.catalog import product_named
from common.markets.product_settings import ProductSettings
from regfleet.dashboard.board import Board, SiteState

# The worst first. "unknown" means that the dashboard has no broker, and so cannot tell.
HEALTHS = ("offline", "silent", "unknown", "degraded", "out", "ok")
NOT_IN_FLEET = "not_in_fleet"
_SITE_OUT, _HELD_OUT = "site_out", "held_out"
# Reasons that only repeat an operator's order.
ORDERED = frozenset({"paused", "module_out", _SITE_OUT})
_LAG_STEPS, _LAG_S = 5, 10.0
_NEVER_HEARD = SiteState()
_DEFAULTS = ProductSettings.model_validate({})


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
    modules_out: frozenset[str] = frozenset()

    @property
    def flagged(self) -> list[int]:
        """The indexes of the modules whose learned values have left their peers'."""
        flagged: list[int] = np.flatnonzero(self.state.learned["flags"] > 0).tolist()
        return flagged


class Sold(NamedTuple):
    """What a viewer needs to know of a product. A score below `score_floor` costs the qualification, or pay."""

    name: str
    title: str
    score_name: str | None = None
    score_floor: float | None = None
    qualifies: bool = False
    by_frequency: bool = False


def sold(fleet: FleetTelemetry) -> Sold:
    """A user's own curve, and a product of a later release, are known by their name alone."""
    name = fleet.product or _DEFAULTS.product
    try:
        product = product_named(name, _DEFAULTS)
    except InputError:
        by_frequency = fleet.frequency_hz is not None or fleet.stored_low_kwh is not None
        return Sold(name, name, None if fleet.score is None else "Score", by_frequency=by_frequency)
    floor = (product.qualifying_score or 1.0) if product.score_name else None
    qualifies, by_frequency = product.qualifying_score is not None, product.curve is not None
    return Sold(name, product.title, product.score_name, floor, qualifies, by_frequency)


def headrooms(fleet: FleetTelemetry) -> dict[str, Headroom]:
    return {name: room for name, room in (("discharge", fleet.discharge), ("charge", fleet.charge)) if room}


def sites_now(board: Board, now_s: float) -> list[SiteNow]:
    """Every site by name. The aggregator's judgement counts while it is fresh, and otherwise the site's own word.

    Orders outlast an aggregator, so what it last told of them holds however old that is.
    """
    fleet = board.fleet
    members, forgotten = (fleet.sites, set(fleet.forgotten)) if fleet else ({}, set())
    out: defaultdict[str, set[str]] = defaultdict(set)  # "" stands for the whole site
    for target in fleet.out if fleet else ():
        name, _, module = target.partition("/")
        out[name].add(module)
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
            codes = [NOT_IN_FLEET, *own.reasons] if judged else own.reasons
            health = "ok" if ORDERED.issuperset(codes) else "degraded"
            site = SiteNow(name, state, health, codes, fresh, own.setpoint_kw, own.power_kw)
        elif name in forgotten:
            continue
        else:
            health = "unknown" if board.broker_problem else "offline" if state.speaker.offline else "silent"
            site = SiteNow(name, state, health, [], fresh)
        sites.append(_with_orders(site, out[name]) if name in out else site)
    return sites


def fleet_soc(fleet: FleetTelemetry, sites: list[SiteNow]) -> float | None:
    """An aggregator of the first release does not tell it, so it is then taken from the sites that report."""
    if fleet.soc is not None:
        return fleet.soc
    heard = [own for site in sites if site.fresh and site.name in fleet.sites and (own := site.state.telemetry)]
    energy_kwh = sum(own.energy_kwh for own in heard)
    return sum(own.soc * own.energy_kwh for own in heard) / energy_kwh if energy_kwh else None


def miss_kw(board: Board) -> float:
    """How far the last delivered power is outside the recent targets, so that a sound inverter's lag is no miss.

    Recent is ten seconds, or five steps if that is longer.
    """
    latest = board.points[-1]
    targets_kw = []
    for count, point in enumerate(reversed(board.points)):
        if count > _LAG_STEPS and latest.heard_s - point.heard_s > _LAG_S:
            break
        targets_kw.append(point.target_kw)
        if point.after_gap:
            break
    return max(min(targets_kw) - latest.delivered_kw, latest.delivered_kw - max(targets_kw), 0.0)


def certificates_expire_s(board: Board, sites: list[SiteNow]) -> dict[str, float]:
    """By holder. These never go stale, because a process whose certificate has expired falls silent."""
    told = board.fleet.certificates_expire_s if board.fleet else {}
    own = {f"sites/{site.name}": end_s for site in sites if (end_s := site.state.certificate_expires_s)}
    return told | own | board.certificates_expire_s


def flags_of(value: float) -> list[str]:
    """The codes of a module's learned flags."""
    return [code for bit, code in reasons.LEARNED_REASONS.items() if value > 0 and int(value) & bit]


def _with_orders(site: SiteNow, out: set[str]) -> SiteNow:
    """A site that is out may be switched off, which is no fault. Its card still says when it was last heard."""
    if "" in out or _HELD_OUT in site.reasons:
        site = site._replace(health="out", reasons=[code for code in site.reasons if code != _SITE_OUT])
    return site._replace(modules_out=frozenset(out - {""}))
