"""The sites that a live aggregator admits, and what their statuses say: their modules and their certificates."""

import heapq
import re
from collections.abc import Collection

from aggregator.core import AggregatorCore
from aggregator.records import cycles
from aggregator.sites.plausibility import PlausibilityCheck
from aggregator.sites.record import SiteRecord
from common.bus import wire
from common.bus.messages import Status, Telemetry
from common.fleet.connection import NO_LIMITS
from common.fleet.fleet import Fleet

# The views of this many sites fit in one fleet telemetry.
MAX_SITES = 5000
# Enough to see that a batch is due, and few enough for a status line.
_SOONEST_CERTIFICATES = 5


class SiteRegistry:
    def __init__(self, core: AggregatorCore, fleet: Fleet, admit_unlisted: bool) -> None:
        core.modules |= {site.name: [module.name for module in site.modules] for site in fleet.sites if site.modules}
        core.listed_limits.update((site.name, site.limits) for site in fleet.sites if site.limits != NO_LIMITS)
        self._core, self._admit_unlisted = core, admit_unlisted
        self._listed = {site.name: sum(module.power_kw for module in site.modules) for site in fleet.sites}  # in kW
        self.nameplates = {site.name: cycles.listed(site) for site in fleet.sites}
        self._checks: dict[str, PlausibilityCheck] = {}
        self._expires_s: dict[str, float] = {}

    def site(self, name: str) -> SiteRecord:
        """The record for a site's telemetry. Raises BadMessage if it may not join."""
        if site := self._core.sites.get(name):
            return site
        if name not in self._listed and not self._admit_unlisted:
            raise wire.BadMessage("unexpected", "the fleet file does not list this site; see --admit-unlisted")
        if not re.fullmatch(r"[\w-]{1,64}", name, re.ASCII) or len(self._core.sites) >= MAX_SITES:
            raise wire.BadMessage("unexpected", f"a bad site name, or more than {MAX_SITES} sites")
        return self._core.admit(name)

    def hear_telemetry(self, name: str, telemetry: Telemetry, now_s: float) -> str:
        """Pass it on to its site's record. Returns what of it was set aside, in words, or "" if it is plausible."""
        site = self.site(name)
        check = self._checks.get(name) or self._checks.setdefault(name, PlausibilityCheck(self._listed.get(name, 0.0)))
        before, elapsed_s = site.telemetry, now_s - site.received_s
        impossible = check.impossible_reading(telemetry)
        if not impossible and site.hear(telemetry, now_s) and before and before.agent_boot == telemetry.agent_boot:
            # The rest of the message is taken, or a site whose totals have jumped for good would be lost.
            impossible = check.impossible_totals(before.totals, telemetry.totals, elapsed_s)
            if impossible:
                site.skip_totals(before.totals)
        if impossible:
            site.doubt(now_s)
        return impossible

    def hear_status(self, name: str, payload: bytes) -> None:
        # An unlisted site's status comes before the telemetry that admits it.
        expected = self._admit_unlisted and len(self._core.modules) + len(self._expires_s) < 4 * MAX_SITES
        if not (expected or name in self._listed or name in self._core.sites):
            return
        status = wire.decode(Status, payload)
        if status.modules:
            self._core.modules[name] = status.modules
            stated = self.nameplates.get(name, [])  # an earlier agent tells only the names
            same = [plate.name for plate in stated] == status.modules
            self.nameplates[name] = cycles.told(status) or (stated if same else [])
        if status.certificate_expires_s is not None:
            self._expires_s[name] = status.certificate_expires_s
        elif status.online:
            self._expires_s.pop(name, None)
        if not status.online and name in self._core.sites:
            self._core.sites[name].lose(status.boot)
        if status.killed:
            self._core.mark_killed(name, status.boot)

    def heard(self, now_s: float) -> set[str]:
        return {name for name, site in self._core.sites.items() if now_s < site.fresh_until_s}

    def forget(self, names: Collection[str], now_s: float) -> list[str]:
        """Drop those of these sites that are not heard, between steps. Returns the ones that were still there."""
        sites = self._core.sites
        dropped = [name for name in names if name in sites and now_s >= sites[name].fresh_until_s]
        for name in dropped:
            self._core.forget(name)
        return dropped

    def certificates_expire_s(self) -> dict[str, float]:
        known = ((at_s, name) for name, at_s in self._expires_s.items() if name in self._core.sites)
        return {f"sites/{name}": at_s for at_s, name in heapq.nsmallest(_SOONEST_CERTIFICATES, known)}
