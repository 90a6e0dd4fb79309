"""What the aggregator publishes besides setpoints: its status, the next basepoint and each finished step."""

from collections.abc import Iterable

from aggregator.core import AggregatorCore, Row
from aggregator.sources import Source
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import Basepoint, FleetTelemetry, Status
from common.bus.topics import Topics
from common.markets.regd import RollingScore
from common.markets.signal import format_time


def will(topics: Topics, boot: str) -> tuple[str, bytes]:
    return topics.aggregator_status, wire.encode(Status(boot, False))


class Announcer:
    def __init__(self, link: Link, topics: Topics, boot: str, source: Source, bid_kw: float, period_s: float) -> None:
        self.score = RollingScore(bid_kw, source.step_s)
        self._link, self._topics, self._boot, self._source, self._period_s = link, topics, boot, source, period_s

    def status(self, online: bool) -> None:
        self._link.publish(self._topics.aggregator_status, wire.encode(Status(self._boot, online)), retain=True)

    def basepoint(self, core: AggregatorCore, time_s: float) -> None:
        plan = core.basepoint
        if plan.next_s >= 0:
            time, in_s = format_time(plan.next_s, self._source.day), max(plan.next_s - time_s, 0.0)
            message = Basepoint(self._boot, plan.next_kw, time, in_s, plan.next_s, plan.power_kw)
            self._link.publish(self._topics.basepoint, wire.encode(message), retain=True)

    def overview(
        self, core: AggregatorCore, row: Row, now_s: float, reasons: Iterable[str], dropped: int, busy_s: float
    ) -> FleetTelemetry:
        """The step that has just ended. Take it before the next begins."""
        estimated = set(row.estimated)
        sites = zip(core.sites.values(), row.site_kw, strict=False)
        # Meters never agree to the last digit, so a fleet that tracks within 1% has no reason to give.
        shortfalls = [reason for reason, power_kw in row.shortfall_kw.items() if power_kw > 0.01 * core.bid_kw]
        return FleetTelemetry(
            self._boot,
            core.step,
            format_time(row.time_s, self._source.day),
            self._period_s,
            core.bid_kw,
            row.signal,
            self._source.synthetic,
            row.basepoint_kw,
            row.target_kw,
            row.delivered_kw,
            self.score.value(),
            {site.name: site.view(power_kw, site.name in estimated, now_s) for site, power_kw in sites},
            [*reasons, *shortfalls],
            dropped,
            busy_s,
        )

    def publish(self, overview: FleetTelemetry) -> None:
        self._link.publish(self._topics.aggregator_telemetry, wire.encode(overview))
