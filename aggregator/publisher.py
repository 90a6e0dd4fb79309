"""What the aggregator publishes besides setpoints: its status, the coming baselines and each finished step."""

import math
from collections.abc import Iterable

import numpy as np

from aggregator import headroom
from aggregator.core import AggregatorCore
from aggregator.row import Row
from aggregator.sources import Source
from aggregator.status.sites import SiteReport
from aggregator.status.supervisor import Supervisor
from aggregator.stored_energy import store_of
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import MODULE_STATE, Basepoint, FleetTelemetry, PeriodView, Status, TradeView
from common.bus.topics import Topics
from common.markets.catalog import product_named
from common.markets.clock import DAY_S, zone_name

_MOST_PERIODS = 48  # a day of half-hours, the shortest period that any product is sold in


def will(topics: Topics, boot: str) -> tuple[str, bytes]:
    return topics.aggregator_status, wire.encode(Status(boot, False))


class Publisher:
    """`hold_minutes` is how long the fleet should be able to hold a bid whose product states no energy."""

    def __init__(
        self,
        link: Link,
        topics: Topics,
        boot: str,
        source: Source,
        period_s: float,
        hold_minutes: float = headroom.DEFAULT_MINUTES,
    ) -> None:
        self._link, self._topics, self._boot, self._source = link, topics, boot, source
        self._period_s, self._hold_minutes = period_s, hold_minutes
        self._supervisor = Supervisor(watch_stops=False)

    def status(self, online: bool, finished: bool = False) -> None:
        status = Status(self._boot, online, finished=finished)
        self._link.publish(self._topics.aggregator_status, wire.encode(status), retain=True)

    def basepoint(self, core: AggregatorCore, time_s: float) -> Basepoint | None:
        """Publish the latest baseline that was fixed, if there is one, with all that still bind."""
        plan = core.plan
        if plan.next_s < 0:
            return None
        before = (trade.power_kw for trade in plan.trades if trade.start_s < plan.next_s <= trade.end_s)
        message = Basepoint(
            aggregator_boot=self._boot,
            basepoint_kw=plan.next_kw,
            time=self._source.label(plan.next_s),
            in_s=max(plan.next_s - time_s, 0.0),
            time_s=plan.next_s,
            previous_kw=next(before, 0.0),
            trades=self._trades(core, time_s),
            state={name: values for name, values in plan.state().items() if all(map(math.isfinite, values))},
        )
        self._link.publish(self._topics.basepoint, wire.encode(message), retain=True)
        return message

    def overview(
        self,
        core: AggregatorCore,
        row: Row,
        now_s: float,
        score: float | None,
        reasons: Iterable[str] = (),
        dropped: int = 0,
        busy_s: float = 0.0,
    ) -> FleetTelemetry:
        """The step that has just ended. Take it before the next begins."""
        orders, source, time_s = core.orders, self._source, row.time_s
        coming = orders.schedule.between(time_s, time_s + headroom.AHEAD_S)
        needs = (
            headroom.needs_of(product_named(p.product, core.settings), p.bid_kw, self._hold_minutes) for p in coming
        )
        discharge, charge = headroom.headroom(core.available, needs, self._hold_minutes)
        holds = {"paused": orders.paused, "low_headroom": headroom.is_short(discharge) or headroom.is_short(charge)}
        # Meters never agree to the last digit, so a fleet that tracks within 1% has no reason to give.
        tolerance_kw = 0.01 * (row.bid_kw or discharge.power_kw)
        holds |= {reason: power_kw > tolerance_kw for reason, power_kw in row.shortfall_kw.items()}
        stored_kwh = store_of(core.available).discharge_kwh if math.isnan(row.stored_kwh) else row.stored_kwh
        modules_out = (f"{site}/{module}" for site, modules in orders.modules_out.items() for module in modules)
        step = FleetTelemetry(
            aggregator_boot=self._boot,
            step=core.step,
            time=source.label(time_s),
            period_s=self._period_s,
            bid_kw=row.bid_kw,
            signal=row.signal,
            synthetic=source.synthetic,
            basepoint_kw=row.basepoint_kw,
            target_kw=row.target_kw,
            delivered_kw=row.delivered_kw,
            score=score,
            sites=core.views(row, now_s),
            reasons=[*reasons, *(reason for reason, true in holds.items() if true)],
            dropped=dropped,
            busy_s=busy_s,
            zone=zone_name(source.zone) or "",
            product=row.product,
            frequency_hz=_amount(row.frequency_hz),
            soc=_amount(row.soc),
            stored_kwh=_amount(stored_kwh),
            stored_low_kwh=_amount(row.stored_low_kwh),
            stored_high_kwh=_amount(row.stored_high_kwh),
            stored_usd_per_kwh=row.stored_usd_per_kwh,
            discharge=discharge,
            charge=charge,
            schedule=self._schedule(core, time_s),
            trades=self._trades(core, time_s),
            paused=orders.paused,
            out=sorted(out for out in (*orders.sites_out, *modules_out) if out.partition("/")[0] in core.sites),
        )
        reports = {
            name: SiteReport(own, np.frombuffer(own.modules, MODULE_STATE), core.modules.get(name, ()))
            for name, site in core.sites.items()
            if (own := site.telemetry)
        }
        self._supervisor.assess(step, reports, core.step_s)
        return step

    def publish(self, overview: FleetTelemetry) -> None:
        self._link.publish(self._topics.aggregator_telemetry, wire.encode(overview))

    def _schedule(self, core: AggregatorCore, time_s: float) -> list[PeriodView]:
        label = self._source.label
        return [
            PeriodView(label(start_s) if start_s > -math.inf else "", max(start_s - time_s, 0.0), bid_kw, product)
            for start_s, bid_kw, product in core.orders.schedule.between(time_s, time_s + DAY_S)[:_MOST_PERIODS]
        ]

    def _trades(self, core: AggregatorCore, time_s: float) -> list[TradeView]:
        return [
            TradeView(self._source.label(t.start_s), t.start_s - time_s, t.start_s, t.end_s - t.start_s, t.power_kw)
            for t in core.plan.trades
            if t.power_kw
        ]


def _amount(value: float) -> float | None:
    return None if math.isnan(value) else max(value, 0.0)
