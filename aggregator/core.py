"""The aggregator's logic, with no I/O and no clock: the signal and telemetry in, setpoints and finished steps out."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TypeVar

from aggregator.curves.dispatch import CurveDispatch
from aggregator.orders import Orders
from aggregator.row import Row
from aggregator.shortfall import Attempt, explain
from aggregator.signal_dispatch import SignalDispatch, site_forecasts
from aggregator.sites.connection import load_kw
from aggregator.sites.record import SiteRecord
from aggregator.sites.roles import SiteRoles
from aggregator.stored_energy import store_of
from aggregator.stored_price import StoredPrice
from common.bus.messages import Setpoint, SiteView, Telemetry
from common.fleet.settings import Settings
from common.markets.catalog import product_named
from common.markets.energy.plan import EnergyPlan
from common.markets.energy.rule import Store
from common.markets.schedule import Schedule

__all__ = ["AggregatorCore", "Row"]

# A mismatch below this share of the bid is the rounding of a sum of float64.
_NEGLIGIBLE = 1e-8

Share = TypeVar("Share")


class AggregatorCore:
    """Call `begin_step`, feed the answers to each site's `hear`, then call `end_step`.

    `now_s` is a monotonic clock in seconds, and `time_s` is the instant on the signal's clock. `orders` may be
    replaced between steps. `bid_kw` is that of the latest step. With `fit_in_background`, no step waits for
    a forecast's model.
    """

    def __init__(
        self,
        names: Iterable[str],
        settings: Settings,
        bid_kw: float,
        step_s: float,
        boot: str,
        fit_in_background: bool = False,
    ) -> None:
        self.boot, self.settings, self.bid_kw, self.step_s = boot, settings, bid_kw, step_s
        self.sites = {name: SiteRecord(name, boot, step_s) for name in names}
        self.retired: dict[str, SiteRecord] = {}  # forgotten, but what they booked still counts
        self.modules: dict[str, Sequence[str]] = {}  # their names, for the sites of which they are known
        self.orders = Orders(Schedule.constant(bid_kw, settings.product))
        self.step = -1
        self.plan = EnergyPlan(settings, step_s)
        self.announce = False  # this step changed what the basepoint topic must say
        self._roles = SiteRoles(self.sites, boot, step_s)
        self.listed_limits = self._roles.listed_limits  # on connections, by site, as a live fleet's file has them
        self._by_signal, self._by_curve = SignalDispatch(settings, step_s, fit_in_background), CurveDispatch(settings)
        self.forecaster = self._by_signal.forecaster
        self._stored_price = StoredPrice(settings, step_s, lambda: store_of(self._roles.counted()))
        self._lifetime_s = settings.expiry_steps * step_s
        self._began_s = self._time_s = self._signal = self._dispatched_kw = self._sent_kw = self._price = 0.0
        self._paused = False
        self._store: Store | None = None
        self._setpoints: dict[str, Setpoint] = {}
        self._is_local = functools.cache(lambda name: product_named(name, settings).curve is not None)

    @property
    def available(self) -> list[Telemetry]:
        """The sites that could be given a share in the latest step."""
        return self._roles.offers

    def admit(self, name: str) -> SiteRecord:
        if name not in self.sites:
            self.sites[name] = self.retired.pop(name, SiteRecord(name, self.boot, self.step_s))
        return self.sites[name]

    def forget(self, name: str) -> None:
        """Drop a retired site, between steps."""
        if (site := self.sites.pop(name, None)) and site.telemetry:
            self.retired[name] = site

    def mark_killed(self, name: str, boot: str) -> None:
        """That boot of a site's agent was killed, so its curve is not counted on."""
        if (site := self.sites.get(name)) and site.telemetry and site.telemetry.agent_boot == boot:
            self._roles.killed[name] = boot

    def rival(self, now_s: float) -> str:
        """The boot of another aggregator that more sites follow, if there is one. A tie goes to the lower id."""
        fresh = (site.telemetry for site in self.sites.values() if site.telemetry and now_s < site.fresh_until_s)
        followed = Counter(telemetry.aggregator_boot for telemetry in fresh if telemetry.aggregator_boot)
        leader = min(followed, key=lambda boot: (-followed[boot], boot), default=self.boot)
        return "" if leader == self.boot else leader

    def begin_step(self, signal: float, time_s: float, now_s: float) -> dict[str, Setpoint]:
        """The setpoints of the step. A product that answers frequency ignores `signal`."""
        self.step += 1
        orders, roles, plan = self.orders, self._roles, self.plan
        self._began_s, self._time_s, self._signal, self._paused = now_s, time_s, signal, orders.paused
        self._store, self._setpoints, self._price = None, {}, 0.0
        roles.assign(orders, self._is_local(orders.schedule.at(time_s).product), now_s)
        self.announce = plan.advance(time_s, orders.schedule, roles.frequency_hz, self._tradable)
        self.bid_kw = plan.bid_kw
        for site in roles.rejoining:
            # Asked for what it delivers anyway, it can answer and rejoin without moving the fleet.
            held = roles.held.get(site.name)
            self._command(site, *((held.baseline_kw, held.curve) if held else (roles.flat_kw[site.name], b"")))
        if orders.paused:
            self._stop(roles.sharing + roles.no_frequency, now_s)
        elif plan.curve:
            self._by_curve.sell(plan.curve, self.bid_kw, plan.power_kw)
            self._send_curves()
        else:
            self._send_powers()
        for name, modules in orders.modules_out.items():
            if (setpoint := self._setpoints.get(name)) and not setpoint.stop:
                setpoint.modules_out = modules
        if roles.stopped:
            self._stop(roles.stopped, now_s)
        if orders.limits:
            self._tell_limits()
        roles.note(self.step, self._setpoints)
        return self._setpoints

    def end_step(self) -> Row:
        """Close the step with what each site measured since it began, or else with the estimate."""
        frequency_hz = self._roles.measured_hz(self._began_s)
        site_kw, estimated = [], []
        for site in self.sites.values():
            if site.telemetry and site.received_s > self._began_s:
                site_kw.append(site.telemetry.power_kw)
                if self.plan.curve:  # its setpoint is what it has read off its curve
                    site.setpoint_kw = site.telemetry.setpoint_kw
            else:
                site_kw.append(self._roles.estimate_kw(site, self._setpoints.get(site.name), frequency_hz))
                estimated.append(site.name)
        row = self.row(self._time_s, frequency_hz, site_kw, estimated)
        if estimated:
            self._roles.spend(site_kw, self.step_s)
        return row

    def row(self, time_s: float, frequency_hz: float, site_kw: list[float], estimated: list[str]) -> Row:
        """A moment within the step, at which the sites delivered this."""
        plan, signal, share = self.plan, self._signal, self._signal
        if curve := plan.product.curve:
            signal = share = curve.at(frequency_hz)
            if plan.curve and plan.curve is not curve:
                share = plan.curve.at(frequency_hz)
        target_kw, delivered_kw = 0.0 if self._paused else share * self.bid_kw + plan.power_kw, sum(site_kw)
        missed = abs(target_kw - delivered_kw) > _NEGLIGIBLE * (self.bid_kw or 1.0)
        store = self._store
        return Row(  # by position, which is much quicker
            time_s,
            signal,
            plan.power_kw,
            target_kw,
            delivered_kw,
            site_kw,
            estimated,
            self._explain(target_kw, delivered_kw, frequency_hz) if missed else {},
            self.bid_kw,
            plan.product.name,
            frequency_hz,
            plan.stored_kwh,
            plan.low_kwh,
            plan.high_kwh,
            store.cells_kwh / store.capacity_kwh if store and store.capacity_kwh else self._roles.soc(),
            self._price,
        )

    def views(self, row: Row, now_s: float) -> dict[str, SiteView]:
        """Each site in the step that has just ended, with the reason why it had no share, if it had none."""
        estimated, views = set(row.estimated), {}
        for site, power_kw in zip(self.sites.values(), row.site_kw, strict=False):
            views[site.name] = self._roles.annotated(site.name, site.view(power_kw, site.name in estimated, now_s))
        return views

    def connections(self, unheard: Collection[str]) -> dict[str, list[float]]:
        """The import, the load and the limits at each site that tells of its grid connection, with NaN for none."""
        found = {}
        for name, site in self.sites.items():
            if site.telemetry and (own := site.telemetry.connection):
                read_kw = (None, None) if name in unheard else (own.import_kw, load_kw(site.telemetry))
                values = *read_kw, own.max_import_kw, own.max_export_kw
                found[name] = [math.nan if kw is None else kw for kw in values]
        return found

    def stop(self, now_s: float) -> dict[str, Setpoint]:
        """A last stop for every site."""
        self.step += 1
        self._setpoints = {}
        self._stop(self.sites.values(), now_s)
        self._tell_limits()
        return self._setpoints

    def close(self) -> None:
        if self.forecaster:
            self.forecaster.close()

    def _tradable(self) -> Store:
        """What the fleet holds. While it is paused it has no power for a new trade."""
        self._store = self._store or store_of(self._roles.counted())
        return self._store._replace(discharge_kw=0.0, charge_kw=0.0) if self._paused else self._store

    def _command(self, site: SiteRecord, power_kw: float, curve: bytes = b"") -> Setpoint:
        setpoint = self._setpoints[site.name] = site.command(self.step, power_kw, [], self._lifetime_s)
        if curve:
            setpoint.curve, setpoint.autonomy_s = curve, self.settings.autonomy_s
            setpoint.allowed_delay_s = self.plan.product.allowed_delay_s
        return setpoint

    def _stop(self, sites: Iterable[SiteRecord], now_s: float) -> None:
        orders = self.orders
        for site in sites:
            stop = self._setpoints[site.name] = site.stop(self.step, self._lifetime_s, now_s)
            stop.modules_out = orders.modules_out.get(site.name, ())
            if orders.paused or site.name in orders.sites_out or stop.modules_out:
                site.earlier_agent.adapt(stop, site.telemetry, self.modules.get(site.name, ()))

    def _tell_limits(self) -> None:
        for name, limits in self.orders.limits.items():
            if setpoint := self._setpoints.get(name):
                setpoint.max_import_kw, setpoint.max_export_kw = limits

    def _send_powers(self) -> None:
        roles, baseline_kw = self._roles, self.plan.power_kw
        others_kw = roles.others_kw(roles.frequency_hz)
        dispatched, ahead = self._by_signal.look_ahead(self._signal)
        self._dispatched_kw = dispatched * self.bid_kw + baseline_kw
        request_kw = self._dispatched_kw - others_kw
        counted_kw, powers_kw = self._split(
            functools.partial(self._by_signal.split, request_kw, roles.offers), [request_kw]
        )
        self._sent_kw = sum(counted_kw)
        forecasts_kw = [ahead] * len(powers_kw)
        if ahead:
            forecasts_kw = site_forecasts(
                [value * self.bid_kw + baseline_kw - others_kw for value in ahead], roles.offers
            )
        setpoints, step, lifetime_s = self._setpoints, self.step, self._lifetime_s
        for site, power_kw, forecast_kw in zip(roles.sharing, powers_kw, forecasts_kw, strict=True):
            setpoints[site.name] = site.command(step, power_kw, forecast_kw, lifetime_s)
        self._price = self._stored_price.advance(self._signal, self.bid_kw)
        if self._price:
            for setpoint in setpoints.values():
                setpoint.stored_usd_per_kwh = self._price

    def _send_curves(self) -> None:
        roles, dispatch = self._roles, self._by_curve
        if roles.no_frequency:
            no_frequency = [site.telemetry for site in roles.no_frequency if site.telemetry]
            baselines_kw = dispatch.baselines_kw(no_frequency, roles.offers, roles.others_kw(math.nan))
            for site, power_kw in zip(roles.no_frequency, baselines_kw, strict=True):
                roles.flat_kw[site.name] = self._command(site, power_kw, dispatch.flat(power_kw)).power_kw
        if roles.sharing:
            flat_kw = sum(roles.flat_kw.values())

            def split(caps_kw: Sequence[float] | None) -> list[tuple[float, bytes]]:
                shares = dispatch.split(roles.offers, roles.lines, flat_kw, roles.frequency_hz, caps_kw)
                return list(zip(shares.baselines_kw, shares.curves, strict=True))

            for site, share in zip(roles.sharing, self._split(split, [1.0, -1.0])[1], strict=True):
                self._command(site, *share)

    def _split(
        self, split: Callable[[Sequence[float] | None], list[Share]], requests_kw: Sequence[float]
    ) -> tuple[list[Share], list[Share]]:
        """What each sharing site is counted on for, and what it is asked. A derated one is asked for a little more.

        `split` takes every site's limit for each of the requests in turn, or None.
        """
        roles = self._roles
        if not (roles.derated and self.settings.reshare):
            shares = split(None)
            return shares, shares
        sites = list(zip(roles.sharing, roles.offers, strict=True))
        counted = split([site.delivery.limit_kw(kw) for kw in requests_kw for site, _ in sites])
        tried = split([site.delivery.trial_kw(kw, offer) for kw in requests_kw for site, offer in sites])
        both = zip(roles.sharing, counted, tried, strict=True)
        return counted, [trial if site.delivery.derated_sign else share for site, share, trial in both]

    def _explain(self, target_kw: float, delivered_kw: float, frequency_hz: float) -> dict[str, float]:
        roles = self._roles
        if self._paused:
            return {"sites_missing" if roles.flat_kw or roles.lines else "not_delivered": abs(delivered_kw)}
        dispatched_kw, sent_kw = self._dispatched_kw, self._sent_kw
        if self.plan.curve:
            dispatched_kw = target_kw
            sent_kw = sum(roles.estimate_kw(s, self._setpoints[s.name], frequency_hz) for s in roles.sharing)
        missing = len(roles.sharing) < len(self.sites) - len(self.orders.sites_out & self.sites.keys())
        answers = [site.telemetry for site in roles.sharing if site.telemetry]
        attempt = Attempt(dispatched_kw, roles.others_kw(frequency_hz), sent_kw, roles.offers, answers, missing)
        return explain(target_kw, delivered_kw, attempt, self.settings.reshare, _NEGLIGIBLE * (self.bid_kw or 1.0))
