"""The aggregator's logic, with no I/O and no clock: the signal and telemetry in, setpoints and finished steps out."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from aggregator.basepoint import BasepointPlan
from aggregator.forecast.forecaster import Forecaster
from aggregator.site_record import SiteRecord
from aggregator.split import split
from common.bus.messages import Setpoint, Telemetry
from common.fleet.settings import Settings

# A mismatch below this share of the bid is rounding.
_NEGLIGIBLE = 1e-8


@dataclass(slots=True)
class Row:
    """One finished step. `site_kw` is in the order of the core's sites, and `shortfall_kw` is by reason."""

    time_s: float
    signal: float
    basepoint_kw: float
    target_kw: float
    delivered_kw: float
    site_kw: list[float]
    estimated: list[str]
    shortfall_kw: dict[str, float]


class AggregatorCore:
    """Call `begin_step`, feed the answers to each site's `hear`, then call `end_step`.

    `now_s` is a monotonic clock in seconds, and `time_s` is the signal's wall clock.
    """

    def __init__(
        self, names: Iterable[str], settings: Settings, bid_kw: float, step_s: float, boot: str, live: bool = False
    ) -> None:
        self.boot, self.settings, self.bid_kw, self.step_s = boot, settings, bid_kw, step_s
        self.sites = {name: SiteRecord(name, boot, step_s) for name in names}
        self.step = -1
        self.basepoint = BasepointPlan(settings, bid_kw, step_s)
        self.announce = False  # this step settled the next basepoint
        needs_forecast = settings.forecast_steps or settings.dispatch_forecast
        self.forecaster = Forecaster(step_s, background=live) if needs_forecast else None
        self._live, self._way, self._forecast_steps = live, settings.site_split, settings.forecast_steps
        self._lifetime_s = settings.expiry_steps * step_s
        self._began_s = self._time_s = self._signal = self._dispatched_kw = self._held_kw = self._sent_kw = 0.0
        self._following: list[Telemetry] = []
        self._expected_kw: dict[str, float] = {}

    def admit(self, name: str) -> SiteRecord:
        return self.sites.setdefault(name, SiteRecord(name, self.boot, self.step_s))

    def rival(self, now_s: float) -> str:
        """The boot of another aggregator that more sites follow, if there is one. A tie goes to the lower id."""
        fresh = (site.telemetry for site in self.sites.values() if site.telemetry and now_s < site.fresh_until_s)
        followed = Counter(telemetry.aggregator_boot for telemetry in fresh if telemetry.aggregator_boot)
        leader = min(followed, key=lambda boot: (-followed[boot], boot), default=self.boot)
        return "" if leader == self.boot else leader

    def begin_step(self, signal: float, time_s: float, now_s: float) -> dict[str, Setpoint]:
        """The setpoint for every site that can be reached."""
        self.step += 1
        self._began_s, self._time_s, self._signal = now_s, time_s, signal
        followers: list[SiteRecord] = []
        setpoints: dict[str, Setpoint] = {}
        self._following, self._expected_kw, self._held_kw = [], {}, 0.0
        for site in self.sites.values():
            if site.telemetry and site.follows(now_s):
                followers.append(site)
                self._following.append(site.telemetry)
                continue
            held_kw = self._expected_kw[site.name] = site.estimate_kw(now_s)
            self._held_kw += held_kw
            if now_s < site.fresh_until_s:
                # Asked for what it delivers anyway, it can answer and rejoin without moving the fleet.
                setpoints[site.name] = site.command(self.step, held_kw, [], self._lifetime_s)
        if self.settings.basepoint:
            self.announce = self.basepoint.advance(time_s, self._following)
        dispatched, ahead = self._look_ahead(signal) if self.forecaster else (signal, [])
        self._dispatched_kw = dispatched * self.bid_kw + self.basepoint.power_kw
        powers_kw = self._split(self._dispatched_kw - self._held_kw, followers)
        self._sent_kw = sum(powers_kw)
        forecasts_kw = self._site_forecasts(ahead) if ahead else [ahead] * len(followers)
        for site, power_kw, forecast_kw in zip(followers, powers_kw, forecasts_kw, strict=True):
            setpoints[site.name] = site.command(self.step, power_kw, forecast_kw, self._lifetime_s)
        return setpoints

    def end_step(self) -> Row:
        """Close the step with what each site measured since it began, or else with the estimate."""
        site_kw, estimated = [], []
        for site in self.sites.values():
            if site.telemetry and site.received_s > self._began_s:
                site_kw.append(site.telemetry.power_kw)
            else:
                site_kw.append(self._expected_kw.get(site.name, site.setpoint_kw))
                estimated.append(site.name)
        basepoint_kw, delivered_kw = self.basepoint.power_kw, sum(site_kw)
        target_kw = self._signal * self.bid_kw + basepoint_kw
        missed = abs(target_kw - delivered_kw) > _NEGLIGIBLE * self.bid_kw
        shortfall_kw = self._explain(target_kw, delivered_kw) if missed else {}
        return Row(self._time_s, self._signal, basepoint_kw, target_kw, delivered_kw, site_kw, estimated, shortfall_kw)

    def stop(self) -> dict[str, Setpoint]:
        """A last setpoint of zero for every site that has ever been heard."""
        self.step += 1
        heard = (site for site in self.sites.values() if site.telemetry)
        return {site.name: site.command(self.step, 0.0, [], self._lifetime_s) for site in heard}

    def close(self) -> None:
        if self.forecaster:
            self.forecaster.close()

    def _look_ahead(self, signal: float) -> tuple[float, list[float]]:
        """The value to dispatch, and the forecast of the steps after it."""
        assert self.forecaster is not None
        blind = self.settings.dispatch_forecast and self.step > 0
        values = self.forecaster.predict(self._forecast_steps + 1) if blind else [signal]
        self.forecaster.observe(signal)
        return values[0], values[1:] if blind else self.forecaster.predict(self._forecast_steps)

    def _split(self, request_kw: float, followers: Sequence[SiteRecord]) -> list[float]:
        reshare = self.settings.reshare
        if self._live:
            for site in followers:
                site.judge()
        if not (self._live and any(site.cap_sign * request_kw > 0 for site in followers)):
            return split(request_kw, self._following, self._way, reshare)
        caps_kw = [site.cap_kw(request_kw) for site in followers]
        powers_kw = split(request_kw, self._following, self._way, reshare, caps_kw)
        if abs(sum(powers_kw)) >= abs(request_kw) * (1 - 1e-6):
            return powers_kw
        # The others cannot make up for the capped sites, so those are asked for the rest after all.
        limits_kw = [(t.discharge if request_kw > 0 else t.charge).limit_kw for t in self._following]
        spare_kw = [math.copysign(limit, request_kw) - power for limit, power in zip(limits_kw, powers_kw, strict=True)]
        part = min((request_kw - sum(powers_kw)) / sum(spare_kw), 1.0) if sum(spare_kw) else 0.0
        return [power + part * spare for power, spare in zip(powers_kw, spare_kw, strict=True)]

    def _site_forecasts(self, ahead: list[float]) -> list[list[float]]:
        """Each following site's part of the forecast, in proportion to its limit in that direction."""
        fleet_kw = [value * self.bid_kw + self.basepoint.power_kw - self._held_kw for value in ahead]
        out_kw = sum(site.discharge.limit_kw for site in self._following) or 1.0
        in_kw = sum(site.charge.limit_kw for site in self._following) or 1.0
        parts = [(site.discharge.limit_kw / out_kw, site.charge.limit_kw / in_kw) for site in self._following]
        return [[kw * (out if kw > 0 else into) for kw in fleet_kw] for out, into in parts]

    def _explain(self, target_kw: float, delivered_kw: float) -> dict[str, float]:
        """Share the step's mismatch among its causes, the most basic first."""
        wanted_kw = abs(target_kw - self._held_kw)
        able = [site.discharge if target_kw > self._held_kw else site.charge for site in self._following]
        power_limit_kw = sum(capability.power_limit_kw for capability in able)
        all_follow = len(able) == len(self.sites)
        admitted = any("too_small" in site.telemetry.reasons for site in self.sites.values() if site.telemetry)
        small = "too_small" if self.settings.reshare else "not_reshared"
        causes = (
            ("power_limit" if all_follow else "sites_missing", wanted_kw - power_limit_kw),
            ("soc_limit", min(wanted_kw, power_limit_kw) - sum(capability.limit_kw for capability in able)),
            ("forecast_error", abs(target_kw - self._dispatched_kw)),
            (small, abs(self._dispatched_kw - self._held_kw - self._sent_kw)),
            ("not_delivered" if self._live and not admitted else small, math.inf),
        )
        left_kw, shortfall_kw = abs(target_kw - delivered_kw), dict[str, float]()
        for reason, most_kw in causes:
            if (part_kw := min(left_kw, most_kw)) > _NEGLIGIBLE * self.bid_kw:
                shortfall_kw[reason] = shortfall_kw.get(reason, 0.0) + part_kw
                left_kw -= part_kw
        return shortfall_kw
