"""`regfleet aggregator`."""

import logging
import signal as signals
import sys
from pathlib import Path

import click

from common.bus.endpoint import Endpoint
from common.bus.messages import new_boot
from common.bus.process import Clock, Stop
from common.bus.topics import Topics
from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.signal import Signal
from regfleet.cli.link_options import link_options
from regfleet.cli.live_options import period_option, service_speed_option
from regfleet.cli.run_options import AGENT_ONLY, run_options
from regfleet.cli.signal_options import signal_options

log = logging.getLogger(__name__)


@click.command("aggregator")
@link_options()
@click.option(
    "--out", type=click.Path(path_type=Path), metavar="DIR", help="Append to steps.csv here, and keep summary.json."
)
@click.option("--admit-unlisted", is_flag=True, help="Let sites join that the fleet file does not list.")
@service_speed_option
@period_option
@signal_options(default_synthetic=False)
@run_options(without=AGENT_ONLY, only_sites=lambda options: [])
def command(
    fleet: Fleet,
    signal: Signal | None,
    endpoint: Endpoint,
    topics: Topics,
    out: Path | None,
    admit_unlisted: bool,
    speed: float,
    period_s: float,
) -> None:
    """Split the live signal among the sites.

    The signal comes from the signal topic, or with --signal from a replayed file.
    """
    signals.signal(signals.SIGTERM, lambda *_: sys.exit(0))
    from aggregator import split
    from aggregator.core import AggregatorCore
    from aggregator.records.journal import Journal
    from aggregator.records.steps_file import StepsFormat
    from aggregator.service import MAX_SITES, AggregatorService
    from aggregator.sources import Replay, TopicSignal

    bid_kw, names = fleet.require_bid_kw(), [site.name for site in fleet.sites]
    if len(names) > MAX_SITES:
        raise InputError(f"{fleet.name}: it has {len(names)} sites, but one aggregator serves at most {MAX_SITES}.")
    source = TopicSignal(period_s, real_time=speed == 1) if signal is None else Replay(signal)
    split.warm_up(fleet.settings.site_split)
    journal = None if out is None else Journal(out, StepsFormat(names, source.day, live=True))
    if journal and isinstance(source, Replay) and source.resume_after(journal.last_time):
        log.info("The replay goes on after %s, the last row in %s.", journal.last_time, out)
    core = AggregatorCore(names, fleet.settings, bid_kw, source.step_s, new_boot(), live=True)
    log.info("Bidding %g kW with %d sites. Signal: %s.", bid_kw, len(names), source.name)
    stop = Stop()
    AggregatorService(core, source, journal, endpoint, topics, Clock(speed), admit_unlisted).run(lambda: bool(stop))
