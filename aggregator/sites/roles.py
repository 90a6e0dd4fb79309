"""The part that each site plays in a step, and what those without a share are expected to deliver."""

import math
from collections.abc import Mapping, Sequence

from aggregator.curves.frequency import CrossCheck, median_hz
from aggregator.curves.held import Held, HeldCurves, InheritedCurves, Line
from aggregator.orders import Orders
from aggregator.sites import connection
from aggregator.sites.record import SiteRecord
from common.bus.curve import power_at
from common.bus.messages import Setpoint, SiteView, Telemetry
from common.fleet.connection import NO_LIMITS, Limits

_MOST_REASONS = 32  # the protocol's limit


class SiteRoles:
    """`assign` sorts the sites into four lists.

    `sharing` sites split the target. `no_frequency` ones hold a baseline. `stopped` ones are sent a stop, even if
    they are not heard. `rejoining` ones report, but have not answered their last setpoints.
    """

    def __init__(self, sites: Mapping[str, SiteRecord], boot: str, step_s: float) -> None:
        self.sharing: list[SiteRecord] = []
        self.no_frequency: list[SiteRecord] = []
        self.stopped: list[SiteRecord] = []
        self.rejoining: list[SiteRecord] = []
        self.derated: list[SiteRecord] = []  # the sharing sites that deliver less than they are asked
        self.offers: list[Telemetry] = []  # of the sharing sites
        self.frequency_hz = math.nan  # as last reported
        # What the sites without a share deliver: powers that do not depend on frequency, and curves.
        self.flat_kw: dict[str, float] = {}
        self.held: dict[str, Held] = {}
        self.lines: list[Line] = []
        self.listed_limits: dict[str, Limits] = {}
        self._sites = sites
        self._reasons: dict[str, str] = {}
        self._cross_check, self._held_curves, self._inherited_curves = (
            CrossCheck(),
            HeldCurves(boot, step_s),
            InheritedCurves(),
        )
        self.note, self.killed = self._held_curves.note, self._held_curves.killed
        self._inherited: Line | None = None
        self._local = self._all_followed = False
        self._assigned_s = -math.inf

    def assign(self, orders: Orders, local: bool, now_s: float) -> None:
        """Begin a step. `local` says whether the product is answered from the sites' own frequency."""
        followers: list[SiteRecord] = []
        absent: list[SiteRecord] = []
        # A curve that was not answered may not have arrived, and the one before it holds for long. So it is counted on.
        heard_since_s = self._assigned_s if self._local else -math.inf
        for site in self._sites.values():
            (followers if site.received_s > heard_since_s and site.follows(now_s) else absent).append(site)
        self._local, self._assigned_s, self._reasons, self.flat_kw = local, now_s, {}, {}
        if absent or not self._all_followed:
            self._count_absent(absent, now_s)
        self.frequency_hz = self._cross_check.frequency_hz(followers) if local or self.lines else math.nan
        self.sharing, self.no_frequency, self.stopped, self.rejoining = followers, [], [], []
        if local or orders.sites_out or orders.modules_out:
            self._sort_followers(followers, orders)
        if orders.limits or self.listed_limits:
            self._narrow(followers, orders)
        self.offers, self.derated = [], []
        for site in self.sharing:
            assert site.telemetry is not None
            self.offers.append(site.telemetry)
            site.delivery.check(site.telemetry, site.setpoint_kw)
            if site.delivery.derated_sign:
                self.derated.append(site)
        for site in absent:
            if self._must_stop(site, orders) or orders.paused or self._cannot_limit(site, orders):
                self.stopped.append(site)
            elif now_s < site.fresh_until_s:
                self.rejoining.append(site)

    def counted(self) -> list[Telemetry]:
        """The sites whose energy serves the product: those that share it, and those that go on by themselves."""
        if not (self.held or self.no_frequency):
            return self.offers
        no_frequency = [site.telemetry for site in self.no_frequency if site.telemetry]
        return [*self.offers, *no_frequency, *(held.telemetry for held in self.held.values())]

    def soc(self) -> float:
        stored_kwh = capacity_kwh = 0.0
        for site in self.counted():
            stored_kwh, capacity_kwh = stored_kwh + site.soc * site.energy_kwh, capacity_kwh + site.energy_kwh
        return stored_kwh / capacity_kwh if capacity_kwh else math.nan

    def others_kw(self, frequency_hz: float) -> float:
        """What the sites without a share deliver at a frequency, which is taken as nominal if it is NaN."""
        if not (self.flat_kw or self.lines):
            return 0.0
        return sum(self.flat_kw.values()) + sum(line.at(frequency_hz) for line in self.lines)

    def measured_hz(self, since_s: float) -> float:
        """The frequency that the sites have reported since then, or NaN."""
        if not (self._local or self.lines):
            return math.nan
        disputed = self._cross_check.disputed
        return median_hz(
            [
                hz
                for site in self._sites.values()
                if site.telemetry and site.received_s > since_s and (hz := site.telemetry.frequency_hz)
                if site.name not in disputed
            ]
        )

    def estimate_kw(self, site: SiteRecord, sent: Setpoint | None, frequency_hz: float) -> float:
        """What a site delivers in this step if it does as expected."""
        if held := self.held.get(site.name):
            return held.line().at(frequency_hz)
        if self._inherited and (unknown := self._inherited_curves.unknown) and site.name in unknown:
            return self._inherited.at(frequency_hz) / len(unknown)
        if site.name in self.flat_kw or sent is None:
            return self.flat_kw.get(site.name, 0.0)
        return power_at(sent.curve, frequency_hz) if sent.curve and not math.isnan(frequency_hz) else sent.power_kw

    def spend(self, site_kw: Sequence[float], step_s: float) -> None:
        """Book the energy that the unheard sites have probably given, to know when their curves will fail them."""
        for name, power_kw in zip(self._sites, site_kw, strict=True):
            if held := self.held.get(name):
                held.spent_kwh += power_kw * step_s / 3600

    def annotated(self, name: str, view: SiteView) -> SiteView:
        reason = self._reasons.get(name) or ("autonomous" if name in self.held and view.estimated else "")
        if reason == "site_out" and "not_stopped" not in view.reasons:  # whatever else is wrong is being seen to
            view.health, view.reasons = "ok" if view.health == "degraded" else view.health, [reason]
        elif reason:
            view.health = "degraded" if view.health == "ok" else view.health
            view.reasons = list(dict.fromkeys([reason, *view.reasons]))[:_MOST_REASONS]
        return view

    def _count_absent(self, absent: Sequence[SiteRecord], now_s: float) -> None:
        self._all_followed = not absent
        self.held = self._held_curves.update(absent, now_s)
        self._inherited = self._inherited_curves.update(self._sites, self.held, now_s)
        self.flat_kw = {site.name: site.estimate_kw(now_s) for site in absent if site.name not in self.held}
        self.lines = [held.line() for held in self.held.values()]
        if self._inherited:
            self.lines.append(self._inherited)

    def _sort_followers(self, followers: Sequence[SiteRecord], orders: Orders) -> None:
        self.sharing = []
        for site in followers:
            assert site.telemetry is not None
            if self._must_stop(site, orders):
                self.stopped.append(site)
            elif self._local and self._lacks_frequency(site.name, site.telemetry):
                self.no_frequency.append(site)
            else:
                self.sharing.append(site)

    def _must_stop(self, site: SiteRecord, orders: Orders) -> bool:
        # An agent of the first release states no autonomy. It knows neither curves nor modules that are out.
        old = site.telemetry is not None and site.telemetry.autonomy_s is None
        if site.name in orders.sites_out:
            self._reasons[site.name] = "site_out"
        elif old and self._local:
            self._reasons[site.name] = "no_local_response"
        elif old and orders.modules_out.get(site.name):
            self._reasons[site.name] = "held_out"
        return site.name in self._reasons

    def _limits(self, name: str, orders: Orders) -> Limits:
        return self.listed_limits.get(name, NO_LIMITS).tightened(orders.limits.get(name, NO_LIMITS))

    def _narrow(self, followers: Sequence[SiteRecord], orders: Orders) -> None:
        """So a new order counts in this step's split, and an agent that keeps no limit is never asked to pass one."""
        for site in followers:
            limited = site.name in orders.limits or site.name in self.listed_limits
            if (
                limited
                and site.telemetry
                and (why := connection.narrow(site.telemetry, self._limits(site.name, orders)))
            ):
                self._reasons.setdefault(site.name, why)

    def _cannot_limit(self, site: SiteRecord, orders: Orders) -> bool:
        """Of a site that does not follow. What it holds may pass a limit, and its agent would not see that."""
        if not site.telemetry or connection.can_limit(site.telemetry) or self._limits(site.name, orders) == NO_LIMITS:
            return False
        self._reasons[site.name] = connection.CANNOT_LIMIT
        return True

    def _lacks_frequency(self, name: str, telemetry: Telemetry) -> bool:
        if telemetry.frequency_hz is None:
            self._reasons[name] = "no_frequency"
        elif name in self._cross_check.disputed:
            self._reasons[name] = "frequency_disputed"
        return name in self._reasons
