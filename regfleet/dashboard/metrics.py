"""Prometheus metrics. A value that has gone stale is left out, so that no graph or alert takes it for the present."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aggregator.headroom import is_short
from aggregator.status.hold import headrooms
from aggregator.status.levels import STATUSES
from aggregator.status.product import sold
from common.battery.cycles import full_cycles
from common.bus.messages import LEARNED, FleetTelemetry
from common.bus.reasons import HEALTH_STATES
from common.markets.clock import DAY_S
from regfleet.dashboard import present
from regfleet.dashboard.board import Board
from regfleet.dashboard.headline import headline
from regfleet.dashboard.present import HEALTHS, SiteNow, sites_now

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
# A module has a dozen series, and a scrape must stay quick however large the fleet is.
MOST_MODULES = 1000
_DROP_KINDS = ("oversized", "malformed", "version", "invalid", "unexpected")
# A metric's name, with the field of the message that it comes from and its help.
_FLEET = {
    "fleet_bid_kw": ("bid_kw", "Regulation capacity that was bid."),
    "fleet_signal": ("signal", "The request per unit of the bid, from -1 to 1."),
    "fleet_signal_synthetic": ("synthetic", "1 if the signal is synthetic."),
    "fleet_basepoint_kw": ("basepoint_kw", "The basepoint. Positive is discharge."),
    "fleet_target_kw": ("target_kw", "What the fleet set out to deliver, with the basepoint."),
    "fleet_due_kw": ("due_kw", "The target, or in a pause what it would have been."),
    "fleet_hold_seconds": ("hold_s", "For how long the coming bid can be held at full power."),
    "fleet_delivered_kw": ("delivered_kw", "Power of all sites, with estimates for silent ones."),
    "fleet_score": ("score", "The product's score over the last hour."),
    "fleet_frequency_hz": ("frequency_hz", "The grid's frequency, as the sites measure it."),
    "fleet_stored_kwh": ("stored_kwh", "Energy that can be discharged, at the meter."),
    "fleet_stored_low_kwh": ("stored_low_kwh", "The least stored energy that the product allows."),
    "fleet_stored_high_kwh": ("stored_high_kwh", "The most stored energy that the product allows."),
    "fleet_stored_usd_per_kwh": ("stored_usd_per_kwh", "The price of stored energy. Negative if the fleet may fill."),
    "fleet_paused": ("paused", "1 while an operator has paused the fleet."),
    "aggregator_busy_seconds": ("busy_s", "Processor time of the aggregator's last step."),
    "aggregator_dropped_messages_total": ("dropped", "Messages that the aggregator dropped."),
}
# The same, with a factor.
_HEADROOM = {
    "kw": ("power_kw", 1, "The most power that the fleet can deliver."),
    "seconds": ("minutes", 60, "For how long it can hold the coming bid, or its most power if that is less."),
    "firm_kw": ("firm_kw", 1, "The most power that it can hold for as long as is needed."),
    "needed_kw": ("needed_kw", 1, "The power that the bids of now and the coming hour need."),
    "needed_seconds": ("needed_minutes", 60, "For how long that power is needed."),
}
_CONNECTION = {
    "import_kw": "What its grid connection imports. Export is negative.",
    "max_import_kw": "The limit in force on that import.",
    "max_export_kw": "The limit in force on export.",
}
_SITE_TOTALS = {
    "throughput_kwh": "Energy that the site moved.",
    "loss_kwh": "Energy that the site lost in conversion.",
    "aging_usd": "Cost of the site's wear.",
}
_CYCLES = {
    "cycles_total": "Equivalent full cycles since its agent's accounts began.",
    "cycles_per_day": "Their mean for each day in which the agent ran.",
    "last_day_cycles": "Those of the last 24 hours, at a site with a budget.",
    "max_cycles_per_day": "Its warranty's budget.",
}

_Samples = Iterable[tuple[list[str], float | None]]


def exposition(board: Board, now_s: float) -> bytes:
    """The metrics in Prometheus's text format. The board is locked while it is read, but not for the formatting."""
    with board.lock:
        sites = sites_now(board, now_s)
        families = [*_fleet_families(board, sites, now_s), *_site_families(sites, now_s), *_module_families(sites)]
        families += _cycle_families(sites)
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


def _single(name: str, meaning: str, number: float | None) -> Metric:
    return _family(name, meaning, [], [([], number)])


def _fleet_families(board: Board, sites: list[SiteNow], now_s: float) -> Iterator[Metric]:
    fleet = board.fleet if board.fresh(board.aggregator, now_s) else None
    status, problems, _ = headline(board, sites, now_s)
    statuses = (([each], each == status) for each in STATUSES)
    yield _family("fleet_status", "1 for the fleet's present status, 0 for the others.", ["status"], statuses)
    codes = (([code], 1) for code in dict.fromkeys(problem.code for problem in problems))
    yield _family("fleet_problem", "1 for each cause of that status.", ["problem"], codes)
    yield _single("broker_up", "1 while the dashboard is connected to the broker.", not board.broker_problem)
    yield _single("aggregator_up", "1 while the aggregator's telemetry is fresh.", fleet is not None)
    yield _single("aggregator_age_seconds", "Age of its last telemetry.", board.aggregator.age_s(now_s))
    drops = [([kind], board.drops.counts[kind]) for kind in _DROP_KINDS]
    yield _family("dashboard_dropped_messages_total", "Messages that the dashboard dropped.", ["kind"], drops)
    ends = (([holder], end_s) for holder, end_s in present.certificates_expire_s(board, sites).items())
    yield _family("certificate_expiry_timestamp_seconds", "When a certificate expires.", ["holder"], ends)
    if fleet:
        yield _single("fleet_miss_kw", "How far delivered power is outside what was due.", present.miss_kw(board))
        yield from _step_families(fleet, sites)


def _step_families(fleet: FleetTelemetry, sites: list[SiteNow]) -> Iterator[Metric]:
    product = sold(fleet)
    # With no frequency, the message's signal and target of 0 only fill their places. In a pause the target is 0.
    unknown = ("signal", "target_kw" * (not fleet.paused)) if product.by_frequency and fleet.due_kw is None else ()
    for name, (field, meaning) in _FLEET.items():
        yield _single(name, meaning, None if field in unknown else getattr(fleet, field))
    yield _family("fleet_product", "1 for the product that is being sold.", ["product"], [([product.name], 1)])
    yield _single("fleet_score_floor", "A score below this costs the qualification, or pay.", product.score_floor)
    yield _single("fleet_soc", "State of charge of the fleet, from 0 to 1.", present.fleet_soc(fleet, sites))
    codes = [([code], 1) for code in dict.fromkeys(fleet.reasons)]
    yield _family("fleet_reason", "1 for each reason that the aggregator gives.", ["reason"], codes)
    rooms = headrooms(fleet).items()
    for name, (field, factor, meaning) in _HEADROOM.items():
        samples = (([direction], factor * getattr(room, field)) for direction, room in rooms)
        yield _family(f"fleet_headroom_{name}", meaning, ["direction"], samples)
    short = (([direction], is_short(room)) for direction, room in rooms)
    yield _family("fleet_headroom_short", "1 if the fleet cannot hold the coming bid.", ["direction"], short)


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
    yield each("soc", "State of charge, from 0 to 1.", ((site.name, site.soc) for site in sites if site.fresh))
    spreads = ((name, heard.soc_spread) for name, heard in own if heard.energy_kwh)
    yield each("soc_spread", "Mean distance of a module's SoC from the mean.", spreads)
    simulated = ((site.name, site.simulated) for site in sites if site.state.telemetry)
    yield each("simulated", "1 if its modules are simulated, so that no real power flows.", simulated)
    yield each("dropped_messages_total", "Messages that the agent dropped.", ((n, t.dropped) for n, t in own))
    yield each("frequency_hz", "The frequency that the site measures.", ((n, t.frequency_hz) for n, t in own))
    yield each("out", "1 while the site is out for maintenance.", ((s.name, s.health == "out") for s in sites))
    yield each(
        "modules_out", "Its modules that are out for maintenance.", ((s.name, len(s.modules_out)) for s in sites)
    )
    told = ((site.name, Counter(site.state.healths)) for site in sites if site.fresh)
    counts = (([name, health], own[health]) for name, own in told if own for health in HEALTH_STATES)
    yield _family("site_modules", "How many of its modules are in each state of health.", ["site", "health"], counts)
    flagged = ((site.name, len(site.flagged)) for site in sites if site.fresh and len(site.state.learned))
    yield each("modules_unlike_peers", "Its modules whose resistance or capacity has left their peers'.", flagged)
    for field, meaning in _CONNECTION.items():
        yield each(f"connection_{field}", meaning, ((n, getattr(t.connection, field)) for n, t in own if t.connection))
    for total, meaning in _SITE_TOTALS.items():
        yield each(f"{total}_total", meaning, ((name, getattr(heard.totals, total)) for name, heard in own))


def _module_families(sites: list[SiteNow]) -> Iterator[Metric]:
    """Learned against stated values of the flagged modules, and of as many others as there is room for."""
    learning = [site for site in sites if site.fresh and len(site.state.learned)]
    flagged = ((site, index) for site in learning for index in site.flagged)
    every = ((site, index) for site in learning for index in range(len(site.state.learned)))
    rows, names = {}, {}
    for site, index in itertools.chain(flagged, every):
        if site.name not in names:
            names[site.name] = site.state.names
        rows[site.name, names[site.name][index]] = site.state.learned[index]
        if len(rows) == MOST_MODULES:
            break
    for name in LEARNED:
        for column, meaning in (
            (name, "As learned from its readings."),
            (f"stated_{name}", "As the fleet file has it."),
        ):
            samples = ((list(key), float(f"{row[column]:.6g}")) for key, row in rows.items())
            yield _family(f"module_{column}", meaning, ["site", "module"], samples)
    unlike = (
        ([*key, code.removesuffix("_outlier")], 1)
        for key, row in rows.items()
        for code in present.flags_of(row["flags"])
    )
    meaning = "1 for a quantity that has left that of the module's peers."
    yield _family("module_unlike_peers", meaning, ["site", "module", "quantity"], unlike)


def _cycle_families(sites: list[SiteNow]) -> Iterator[Metric]:
    """Of the modules with a budget, and of as many others as there is room for."""
    known = [site for site in sites if site.fresh and len(site.state.nameplates) == len(site.state.throughput_kwh)]
    every = ((site, index) for site in known for index in range(len(site.state.nameplates)))
    budgeted = (
        (site, index)
        for site in known
        if site.state.telemetry and site.state.telemetry.day_cycles
        for index, plate in enumerate(site.state.nameplates)
        if plate.max_cycles_per_day
    )
    rows: dict[tuple[str, str], tuple[float | None, ...]] = {}
    for site, index in itertools.chain(budgeted, every):
        (name, energy_kwh, budget), own = site.state.nameplates[index], site.state.telemetry
        assert own is not None
        cycles = full_cycles(site.state.throughput_kwh.item(index), energy_kwh)
        per_day = cycles * DAY_S / own.totals.seconds if own.totals.seconds else None
        last_day = np.frombuffer(own.day_cycles, "<f8").item(index) if own.day_cycles else None
        rows[site.name, name] = cycles, per_day, last_day, budget
        if len(rows) == MOST_MODULES:
            break
    for column, (name, meaning) in enumerate(_CYCLES.items()):
        samples = ((list(key), row[column]) for key, row in rows.items())
        yield _family(f"module_{name}", meaning, ["site", "module"], samples)
