"""`regfleet simulate`."""

import contextlib
import dataclasses
import signal as signals
from pathlib import Path
from typing import TYPE_CHECKING

import click

from common.bus.endpoint import Endpoint
from common.bus.topics import Topics
from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.frequency import Frequency
from common.markets.signal import Signal
from regfleet.cli.broker import kind_option
from regfleet.cli.help_groups import GroupedCommand, under
from regfleet.cli.link_options import CREDENTIALS, link_options
from regfleet.cli.live_options import speed_option
from regfleet.cli.market_options import market_options
from regfleet.cli.plugin_choice import plant_option
from regfleet.cli.run_options import run_options
from regfleet.cli.schedule_option import schedule_option
from regfleet.cli.setting_use import Run
from regfleet.cli.signal_options import signal_options
from regfleet.cli.timezone_option import chosen_zone
from regfleet.cli.unused_options import warn_unused, warn_unused_settings
from regfleet.hosting.broker import Kind

if TYPE_CHECKING:
    from regfleet.money.market import Market

_DASHBOARD_SPEED = 10.0
_COMMON = ("fleet", "product", "bid_kw", "schedule", "signal", "frequency", "hours", "timezone", "strategy")


@click.command("simulate", cls=GroupedCommand, common=(*_COMMON, "plant", "prices", "out", "in_process", "dashboard"))
@click.option("--out", type=click.Path(path_type=Path), metavar="DIR", help="Write the results and the report here.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier run's results in --out.")
@click.option("--trace", is_flag=True, help="Also write modules.csv, with every module's power at every step.")
@click.option("--in-process", is_flag=True, help="No broker and no other processes. It is faster, with equal figures.")
@click.option("--dashboard", is_flag=True, help="Show the run on a live page.")
@plant_option
@speed_option(None, f"Pace the run at this multiple of real time. With --dashboard it is {_DASHBOARD_SPEED:g}.")
@run_options()
@under("The signal or frequency", signal_options())
@schedule_option
@under("Pay and profit", market_options())
@under("The broker", kind_option, link_options(required=False))
def command(
    fleet: Fleet,
    signal: Signal | Frequency,
    schedule: Path | None,
    market: "Market | None",
    endpoint: Endpoint | None,
    topics: Topics,
    broker_kind: Kind,
    out: Path | None,
    overwrite: bool,
    trace: bool,
    in_process: bool,
    dashboard: bool,
    plant: str,
    speed: float | None,
) -> None:
    """Simulate a fleet: the aggregator and a process per site, in lock step through a broker."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from regfleet.cli.summary_table import print_summary
    from regfleet.readers.schedule import load_schedule
    from regfleet.simulation import distributed
    from regfleet.simulation.exchange import Exchange, InProcess
    from regfleet.simulation.run import Job, run

    if in_process and (endpoint or dashboard or speed):
        raise InputError("--in-process uses no broker, so it cannot go with --broker, --dashboard or --speed.")
    if trace and out is None:
        raise InputError("--trace writes modules.csv, so it needs --out.")
    signals.signal(signals.SIGTERM, signals.default_int_handler)
    if schedule and click.get_current_context().params["bid_kw"] is not None:
        raise InputError("--schedule gives the bid, so it cannot go with --bid-kw.")
    sold = load_schedule(schedule, signal, fleet.settings.product, chosen_zone()) if schedule else None
    job = Job(fleet, signal, out, trace, market, overwrite, plant=plant, schedule=sold)
    warn_unused_settings(Run("simulation", fleet.settings, job.sold.products))
    if out is None:
        warn_unused("there is no --out", "overwrite")
    if in_process:
        warn_unused("--in-process uses no broker", "prefix", "broker_kind", *CREDENTIALS)
    elif endpoint:
        warn_unused("--broker names one that is running already", "broker_kind")
    else:
        warn_unused("it applies only with --broker", *CREDENTIALS)
    errors = Console(stderr=True)
    if not in_process:
        distributed.require_fit(job)
    with errors.status("Preparing. The first run compiles its solvers, which takes a little while."):
        job.prepare()
    for note in job.connection_notes:
        click.echo(f"Note: {note}", err=True)
    with contextlib.ExitStack() as stack:
        exchange: Exchange
        if in_process:
            exchange = InProcess(job)
        else:
            speed = speed or (_DASHBOARD_SPEED if dashboard else None)
            exchange = stack.enter_context(distributed.over_broker(job, endpoint, topics, broker_kind, speed))
            if dashboard:
                from regfleet.dashboard import serving

                url = stack.enter_context(serving(exchange.endpoint, exchange.topics, in_simulation=True))
                click.echo(f"Dashboard: {url}", err=True)
        bar = stack.enter_context(Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=errors))
        task = bar.add_task("Simulating", total=len(signal))
        result = run(dataclasses.replace(job, progress=lambda done: bar.update(task, completed=done)), exchange)
    print_summary(result.summary)
    click.echo(f"Report: {out / 'report.html'}" if out else "Add --out DIR to keep the results and a report.", err=True)
