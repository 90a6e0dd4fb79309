"""`regfleet aggregator`."""

import logging
import signal as signals
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from common.bus.endpoint import Endpoint
from common.bus.messages import new_boot
from common.bus.process import Clock, Stop
from common.bus.topics import Topics
from common.errors import InputError
from common.fleet.bid_check import check_bids
from common.fleet.fleet import Fleet
from common.fleet.fleet_file import load_fleet
from common.markets.bids import Bids, assumed_zone
from common.markets.catalog import product_named
from common.markets.clock import UTC, zone_name
from common.markets.frequency import Frequency
from common.markets.schedule import Schedule
from common.markets.signal import Signal
from regfleet.cli.help_groups import GroupedCommand, under
from regfleet.cli.link_options import link_options
from regfleet.cli.live_options import finite, period_option, service_speed_option
from regfleet.cli.run_options import run_options
from regfleet.cli.schedule_option import schedule_option
from regfleet.cli.setting_use import SIGNAL, Run
from regfleet.cli.signal_options import signal_options
from regfleet.cli.timezone_option import chosen_zone
from regfleet.cli.unused_options import warn_unused, warn_unused_settings

if TYPE_CHECKING:
    from aggregator.records.journal import Journal
    from aggregator.sources import Source

log = logging.getLogger(__name__)


@click.command("aggregator", cls=GroupedCommand, common=("fleet", "broker", "product", "bid_kw", "schedule", "out"))
@under("The broker", link_options())
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Keep the log and the orders here.")
@click.option("--admit-unlisted", is_flag=True, help="Let sites join that the fleet file does not list.")
@click.option(
    "--hold-minutes",
    type=click.FloatRange(0.1, 1440),
    default=5.0,
    show_default=True,
    callback=finite,
    help="regd, pjm: warn if the fleet could not hold the coming bid for this long.",
)
@service_speed_option
@period_option
@run_options(only_sites=lambda options: [], process="aggregator")
@schedule_option
@under("Replaying a file", signal_options(default_synthetic=False))
def command(
    fleet: Fleet,
    signal: Signal | Frequency | None,
    schedule: Path | None,
    endpoint: Endpoint,
    topics: Topics,
    out: Path | None,
    admit_unlisted: bool,
    hold_minutes: float,
    speed: float,
    period_s: float,
) -> None:
    """Run the fleet: split what is sold among the sites.

    A signal comes from the signal topic, or with --signal from a replayed file. Frequency is measured at the sites, so
    --frequency only sets the clock of a rehearsal. SIGHUP reads --schedule again.
    """
    signals.signal(signals.SIGTERM, lambda *_: sys.exit(0))
    _on_hangup(lambda: None)
    from aggregator import split
    from aggregator.core import AggregatorCore
    from aggregator.curves import clearing
    from aggregator.live_schedule import LiveSchedule
    from aggregator.service import AggregatorService, ServiceConfig
    from aggregator.sites.registry import MAX_SITES
    from aggregator.sources import Replay, TopicSignal

    names = [site.name for site in fleet.sites]
    if len(names) > MAX_SITES:
        raise InputError(f"{fleet.name}: it has {len(names)} sites, but one aggregator serves at most {MAX_SITES}.")
    if schedule and click.get_current_context().params["bid_kw"] is not None:
        raise InputError("--schedule gives the bid, so it cannot go with --bid-kw.")
    fleet = _with_modules(fleet)
    source: Source
    if signal is None:
        source = TopicSignal(period_s, real_time=speed == 1, zone=chosen_zone() or UTC)
    else:
        source = Replay(_clock_of(signal, period_s) if isinstance(signal, Frequency) else signal)
    live_schedule = LiveSchedule(_sold(fleet, schedule, source, has_signal=not isinstance(signal, Frequency)), source)
    _on_hangup(live_schedule.ask_to_reread)
    _warn_of_unused(Run("aggregator", fleet.settings, live_schedule.products), signal, out)
    split.warm_up(fleet.settings.site_split)
    if schedule or product_named(fleet.settings.product, fleet.settings).curve:
        clearing.warm_up()
    journal = None if out is None else _journal(out, fleet, source)
    if journal and isinstance(source, Replay) and source.resume_after(journal.last_time):
        log.info("The replay goes on after %s, the last row in %s.", journal.last_time, out)
    core = AggregatorCore(names, fleet.settings, 0.0, source.step_s, new_boot(), True)
    config = ServiceConfig(fleet, source, live_schedule, journal, admit_unlisted, hold_minutes)
    service = AggregatorService(core, config, endpoint, topics, Clock(speed))
    log.info("Bidding %s. Sites: %d. Signal: %s.", live_schedule.describe(), len(names), source.name)
    stop = Stop()
    service.run(lambda: bool(stop))


def _warn_of_unused(run: Run, signal: Signal | Frequency | None, out: Path | None) -> None:
    warn_unused_settings(run)
    if not SIGNAL.holds(run):
        warn_unused(f"it applies only {SIGNAL.words}", "hold_minutes", "horizon")
    if out is None:
        priced = ["loss_usd_per_kwh"] + ["mismatch_usd_per_kwh"] * (not SIGNAL.holds(run))
        warn_unused("it only prices the log, and there is no --out", *priced)
    if isinstance(signal, Signal):
        warn_unused(f"a replay keeps its signal's period, {signal.step_s:g} s", "period_s")


def _on_hangup(act: Callable[[], None]) -> None:
    if sys.platform != "win32":
        signals.signal(signals.SIGHUP, lambda *_: act())


def _with_modules(fleet: Fleet) -> Fleet:
    """A bid is checked against the modules, but the server need not have their tables."""
    try:
        return replace(fleet, sites=load_fleet(fleet.name).sites)
    except InputError as error:
        log.info("Bids are not checked against the modules, which cannot be read. %s", str(error).partition("\n")[0])
        return fleet


def _clock_of(frequency: Frequency, period_s: float) -> Signal:
    instants_s = np.arange(frequency.instants_s[0], frequency.instants_s[-1] + frequency.step_s, period_s)
    clock = Signal(np.zeros(len(instants_s)), instants_s, period_s, source=frequency.source, zone=frequency.zone)
    clock = replace(clock, synthetic=frequency.synthetic)
    return clock.at_instants(instants_s, frequency.zone) if frequency.day else clock


def _sold(fleet: Fleet, path: Path | None, source: "Source", has_signal: bool) -> Schedule | Callable[[], Bids]:
    zone = chosen_zone() or assumed_zone(source.zone)

    def checked(schedule: Schedule) -> Schedule:
        check_bids(fleet, schedule)
        for name in schedule.products:
            if not has_signal and not product_named(name, fleet.settings).curve:
                raise InputError(f"{name} follows a signal, not --frequency. Give --signal, or another --product.")
        return schedule

    def read() -> Bids:
        from regfleet.readers.schedule import read_bids

        bids = read_bids(path or "", fleet.settings.product, zone)
        checked(Schedule(bids.periods))
        return bids

    return read if path else checked(Schedule.constant(fleet.require_bid_kw(), fleet.settings.product))


def _journal(out: Path, fleet: Fleet, source: "Source") -> "Journal":
    from aggregator.records.journal import Journal
    from aggregator.records.steps_file import StepsFormat

    about = {
        "zone": zone_name(source.zone),
        "fleet": Path(fleet.name).name,
        "signal": {"source": source.name, "synthetic": source.synthetic},
        "settings": fleet.settings.model_dump(),
    }
    names, connected = [site.name for site in fleet.sites], [site.name for site in fleet.sites if site.has_connection]
    return Journal(out, StepsFormat(names, source.label, live=True, connected=connected), about)
