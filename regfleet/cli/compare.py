"""`regfleet compare`."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.table import Table

from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.frequency import Frequency
from common.markets.signal import Signal
from regfleet.cli.market_options import market_options
from regfleet.cli.plugin_choice import STRATEGY, plant_option
from regfleet.cli.printing import figure_table, print_sentences, print_table, table_width
from regfleet.cli.run_options import run_options
from regfleet.cli.schedule_option import schedule_option
from regfleet.cli.setting_use import Run
from regfleet.cli.signal_options import signal_options
from regfleet.cli.sweep_options import check_out, describe_signal, progress_bar, sweep_options, write_out
from regfleet.cli.timezone_option import chosen_zone
from regfleet.cli.unused_options import warn_unused_settings

if TYPE_CHECKING:
    from regfleet.money.market import Market

Summary = dict[str, Any]
# Label, key, factor, decimals, and whether a row with the change against the baseline follows.
_ROWS = (
    ("Loss kWh", "loss_kwh", 1, 2, True),
    ("Aging $", "aging_usd", 1, 2, True),
    ("Mismatch kWh", "mismatch_kwh", 1, 2, False),
    ("Total $", "total_usd", 1, 2, True),
    ("Calendar $", "calendar_usd", 1, 2, True),
    ("With calendar $", "with_calendar_usd", 1, 2, True),
    ("Pay {symbol}", "pay", 1, 2, False),
    ("Profit {symbol}", "profit", 1, 2, True),
    ("Efficiency %", "efficiency", 100, 2, False),
    ("SoC spread, end", "soc_spread_end", 1, 3, False),
    ("Starts/module-h", "starts_per_module_hour", 1, 1, False),
    ("Score", "score", 1, 3, False),
    ("ms per step", "seconds_per_step", 1000, 3, False),
)


@click.command()
@click.option("--strategy", "strategies", type=STRATEGY, multiple=True, help="Repeat for each.  [default: all]")
@click.option("--baseline", type=STRATEGY, help="What changes are measured against.  [default: power-share]")
@plant_option
@run_options(without=("strategy",))
@signal_options()
@schedule_option
@sweep_options
@market_options()
def command(
    fleet: Fleet,
    signal: Signal | Frequency,
    schedule: Path | None,
    plant: str,
    market: "Market | None",
    strategies: Sequence[str],
    baseline: str | None,
    out: Path | None,
    overwrite: bool,
    jobs: int | None,
) -> None:
    """Run strategies on the same fleet and signal, and compare their costs.

    If two or more strategies are named without power-share, the first is the baseline.
    """
    from regfleet.readers.schedule import load_schedule
    from regfleet.studies.comparison import compare, line_up, summarise

    if schedule and click.get_current_context().params["bid_kw"] is not None:
        raise InputError("--schedule gives the bid, so it cannot go with --bid-kw.")
    sold = load_schedule(schedule, signal, fleet.settings.product, chosen_zone()) if schedule else None
    names = line_up(strategies, baseline)
    warn_unused_settings(Run("simulation", fleet.settings, sold.products if sold else [fleet.settings.product], names))
    check_out(out, overwrite)
    with progress_bar("Strategies run", len(signal), len(names)) as progress:
        results = compare(fleet, signal, names, market, jobs, progress, sold, plant)
    _print(Console(), [result.summary for result in results])
    if out is not None:
        from regfleet.report import write_comparison_report

        write_out(out, overwrite, summarise(results), functools.partial(write_comparison_report, results, names[0]))


def _print(console: Console, runs: Sequence[Summary]) -> None:
    baseline = runs[0]
    opening = f"Fleet: {baseline['fleet']}, bidding {baseline['bid_kw']:,.10g} kW."
    hours = baseline["steps"] * baseline["step_s"] / 3600
    click.echo("\n".join([opening, *describe_signal(baseline["signal"], hours)]))
    table = _table(runs, "-")
    print_table(console, table if table_width(console, table) <= console.width else _table(runs, "-\n"))

    ranked = sorted(runs, key=lambda run: run["total_usd"])
    notes = [
        f"Changes are against {baseline['strategy']}. The SoC spread starts at {baseline['soc_spread_start']:.3f}.",
        f"Cheapest first: {', '.join(run['strategy'] for run in ranked)}.",
        *filter(None, map(_range, runs)),
        *ranked[0]["hints"],
        *baseline.get("money", {}).get("notes", []),
    ]
    print_sentences(console, notes)


def _range(run: Summary) -> str | None:
    if not (spread := run.get("saving_range")) or len(spread["laws"]) < 2:
        return None
    total, with_calendar = (
        f"{each['low']:+z.1%} to {each['high']:+z.1%}" for each in (spread, spread["with_calendar"])
    )
    return f"{run['strategy']} under the published wear laws: {total}, and {with_calendar} with calendar wear."


def _table(runs: Sequence[Summary], hyphen: str) -> Table:
    table = figure_table("", *(run["strategy"].replace("-", hyphen) for run in runs))
    figures = [run.get("money", {}) | run for run in runs]
    for each in figures:
        if not each.get("calendar_usd"):
            each.pop("calendar_usd", None)
        else:
            each["with_calendar_usd"] = each["total_usd"] + each["calendar_usd"]
    for label, key, factor, decimals, with_change in _ROWS:
        if any(key not in each for each in figures):
            continue
        label = label.format(symbol=figures[0].get("symbol"))
        values = [None if each[key] is None else factor * each[key] for each in figures]
        shown = decimals if max(abs(value or 0) for value in values) < 1000 else 0
        style = "bold" if key in ("total_usd", "profit") else None
        table.add_row(label, *("-" if value is None else f"{value:z,.{shown}f}" for value in values), style=style)
        if with_change:
            table.add_row("  change", "", *(_change(each[key], figures[0][key]) for each in figures[1:]), style=style)
    return table


def _change(value: float | None, baseline: float | None) -> str:
    if value is None or baseline is None:
        return "-"
    return "-" if math.isclose(baseline, 0, abs_tol=1e-9) else f"{(value - baseline) / abs(baseline):+z.1%}"
