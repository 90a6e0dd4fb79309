"""The state of the fleet at one moment, as the page and the metrics both tell it."""

from typing import NamedTuple

import numpy as np

from aggregator.status.levels import ROUTINE
from aggregator.status.supervisor import out_by_site
from common.bus import reasons
from common.bus.messages import FleetTelemetry
from regfleet.dashboard.board import Board, SiteState

# The worst first. "unknown" means that the dashboard has no broker, and so cannot tell.
HEALTHS = ("offline", "silent", "unknown", "degraded", "out", "ok")
NOT_IN_FLEET = "not_in_fleet"
_SITE_OUT, _HELD_OUT = "site_out", "held_out"
_LAG_STEPS, _LAG_S = 5, 10.0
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
    modules_out: frozenset[str] = frozenset()
    told_soc: float | None = None  # by the aggregator, which knows it while an earlier agent that is stopped does not

    @property
    def soc(self) -> float | None:
        """As last heard. None if the site could not read it."""
        own = report.soc if (report := self.state.report) else None
        return self.told_soc if own is None else own

    @property
    def simulated(self) -> bool:
        own = self.state.telemetry
        return own is not None and (own.simulated or own.lock_step)

    @property
    def flagged(self) -> list[int]:
        """The indexes of the modules whose learned values have left their peers'."""
        flagged: list[int] = np.flatnonzero(self.state.learned["flags"] > 0).tolist()
        return flagged


def sites_now(board: Board, now_s: float) -> list[SiteNow]:
    """Every site by name. The aggregator's judgement counts while it is fresh, and otherwise the site's own word.

    Orders outlast an aggregator, so what it last told of them holds however old that is.
    """
    fleet = board.fleet
    members, forgotten = (fleet.sites, set(fleet.forgotten)) if fleet else ({}, set())
    out = out_by_site(fleet) if fleet else {}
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
            site = site._replace(told_soc=view.soc)
        elif fresh and (own := state.telemetry):
            codes = [NOT_IN_FLEET, *own.reasons] if judged else own.reasons
            health = "ok" if ROUTINE.issuperset(codes) else "degraded"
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


def miss_kw(board: Board) -> float | None:
    """How far the last delivered power is outside what was recently due, so that a sound inverter's lag is no miss.

    Recent is ten seconds, or five steps if that is longer. None while what is due is unknown.
    """
    latest = board.points[-1]
    if latest.due_kw is None:
        return None
    dues_kw = []
    for count, point in enumerate(reversed(board.points)):
        if count > _LAG_STEPS and latest.heard_s - point.heard_s > _LAG_S:
            break
        if point.due_kw is not None:
            dues_kw.append(point.due_kw)
        if point.after_gap:
            break
    return max(min(dues_kw) - latest.delivered_kw, latest.delivered_kw - max(dues_kw), 0.0)


def certificates_expire_s(board: Board, sites: list[SiteNow]) -> dict[str, float]:
    """By holder. These never go stale, because a process whose certificate has expired falls silent."""
    told = board.fleet.certificates_expire_s if board.fleet else {}
    own = {f"sites/{site.name}": end_s for site in sites if (end_s := site.state.certificate_expires_s)}
    return told | own | board.certificates_expire_s


def flags_of(value: float) -> list[str]:
    """The codes of a module's learned flags."""
    return [code for bit, code in reasons.LEARNED_REASONS.items() if value > 0 and int(value) & bit]


def _with_orders(site: SiteNow, out: frozenset[str]) -> SiteNow:
    """A site that is out may be switched off, which is no fault. Its card still says when it was last heard."""
    if "" in out or _HELD_OUT in site.reasons:
        site = site._replace(health="out", reasons=[code for code in site.reasons if code != _SITE_OUT])
    return site._replace(modules_out=out - {""})
