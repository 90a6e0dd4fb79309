"""Prometheus metrics. A value that has gone stale is left out, so that no graph or alert takes it for the present."""

from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from regfleet.dashboard.board import Board
from regfleet.dashboard.view import HEALTHS, SiteNow, sites_now

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_DROP_KINDS = ("oversized", "malformed", "version", "invalid", "unexpected")
# A metric's name, with the field of the message that it comes from and its help.
_FLEET = {
    "fleet_bid_kw": ("bid_kw", "Regulation capacity that was bid."),
    "fleet_signal": ("signal", "The regulation signal, from -1 to 1."),
    "fleet_signal_synthetic": ("synthetic", "1 if the signal is synthetic."),
    "fleet_basepoint_kw": ("basepoint_kw", "The basepoint. Positive is discharge."),
    "fleet_target_kw": ("target_kw", "Signal times bid, plus basepoint."),
    "fleet_delivered_kw": ("delivered_kw", "Power of all sites, with estimates for silent ones."),
    "fleet_score": ("score", "PJM's 2013 performance score over the last hour."),
    "aggregator_busy_seconds": ("busy_s", "Processor time of the aggregator's last step."),
    "aggregator_dropped_messages_total": ("dropped", "Messages that the aggregator dropped."),
}
_SITE_TOTALS = {
    "throughput_kwh": "Energy that the site moved.",
    "loss_kwh": "Energy that the site lost in conversion.",
    "aging_usd": "Cost of the site's wear.",
}

_Samples = Iterable[tuple[list[str], float | None]]


def exposition(board: Board, now_s: float) -> bytes:
    """The metrics in Prometheus's text format. The board is locked while it is read, but not for the formatting."""
    with board.lock:
        families = [*_fleet_families(board, now_s), *_site_families(sites_now(board, now_s), now_s)]
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Collected(families))
    return generate_latest(registry)


class _Collected(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


def _family(name: str, meaning: str, labels: list[str], samples: _Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"regfleet_{name}", meaning, labels=labels)
    for values, number in samples:
        if number is not None:
            family.add_metric(values, float(number))
    return family


def _fleet_families(board: Board, now_s: float) -> Iterator[Metric]:
    def single(name: str, meaning: str, number: float | None) -> Metric:
        return _family(name, meaning, [], [([], number)])

    fleet = board.fleet if board.fresh(board.aggregator, now_s) else None
    yield single("broker_up", "1 while the dashboard is connected to the broker.", not board.broker_problem)
    yield single("aggregator_up", "1 while the aggregator's telemetry is fresh.", fleet is not None)
    yield single("aggregator_age_seconds", "Age of its last telemetry.", board.aggregator.age_s(now_s))
    drops = [([kind], board.drops.counts[kind]) for kind in _DROP_KINDS]
    yield _family("dashboard_dropped_messages_total", "Messages that the dashboard dropped.", ["kind"], drops)
    if fleet:
        for name, (field, meaning) in _FLEET.items():
            yield single(name, meaning, getattr(fleet, field))
        codes = [([code], 1) for code in dict.fromkeys(fleet.reasons)]
        yield _family("fleet_reason", "1 for each reason that the aggregator gives.", ["reason"], codes)


def _site_families(sites: list[SiteNow], now_s: float) -> Iterator[Metric]:
    def each(name: str, meaning: str, numbers: Iterable[tuple[str, float | None]]) -> Metric:
        return _family(f"site_{name}", meaning, ["site"], (([site], number) for site, number in numbers))

    known = [site for site in sites if site.power_kw is not None]
    own = [(site.name, site.state.telemetry) for site in sites if site.fresh and site.state.telemetry]
    healths = (([site.name, health], site.health == health) for site in sites for health in HEALTHS)
    codes = (([site.name, code], 1) for site in sites for code in dict.fromkeys(site.reasons))
    yield _family("site_health", "1 for the site's present health, 0 for the others.", ["site", "health"], healths)
    yield _family("site_reason", "1 for each reason why the site is not ok.", ["site", "reason"], codes)
    yield each("up", "1 while the site's own telemetry is fresh.", ((site.name, site.fresh) for site in sites))
    yield each("age_seconds", "Age of its last telemetry.", ((s.name, s.state.speaker.age_s(now_s)) for s in sites))
    yield each("setpoint_kw", "The site's setpoint.", ((site.name, site.setpoint_kw) for site in known))
    yield each("power_kw", "The site's power. Positive is discharge.", ((site.name, site.power_kw) for site in known))
    yield each("power_estimated", "1 if that power was not measured.", ((site.name, site.estimated) for site in known))
    yield each("soc", "State of charge, from 0 to 1.", ((name, heard.soc) for name, heard in own))
    yield each("soc_spread", "Mean distance of a module's SoC from the mean.", ((n, t.soc_spread) for n, t in own))
    yield each("dropped_messages_total", "Messages that the agent dropped.", ((n, t.dropped) for n, t in own))
    for total, meaning in _SITE_TOTALS.items():
        yield each(f"{total}_total", meaning, ((name, getattr(heard.totals, total)) for name, heard in own))
