"""`regfleet size`."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.text import Text

from common.files.problems import quoted
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.frequency import Frequency
from common.markets.signal import Signal
from regfleet.cli.market_options import market_options
from regfleet.cli.money_table import print_compliance, print_profit
from regfleet.cli.printing import figure_table, print_sentences, print_table
from regfleet.cli.run_options import run_options
from regfleet.cli.setting_use import Run
from regfleet.cli.signal_options import signal_options
from regfleet.cli.sweep_options import check_out, describe_signal, progress_bar, sweep_options, write_out
from regfleet.cli.unused_options import warn_unused_settings

if TYPE_CHECKING:
    from regfleet.money.market import Market

_MOST_MODULES_LISTED = 12
_FAULTS = {"score": "low score", "missed": "misses", "rules": "breach"}


def _share(text: str) -> float:
    """Such as 0.005, or 0.5%."""
    try:
        return float(str(text).strip().removesuffix("%")) / (100 if "%" in str(text) else 1)
    except ValueError:
        raise ValueError(f"{quoted(text)} is no share. Give one such as 0.005 or 0.5%.") from None


@click.command()
@run_options()
@signal_options()
@market_options(required=True)
@click.option(
    "--max-missed",
    type=_share,
    default="0.5%",
    show_default=True,
    metavar="SHARE",
    help="The most energy that a bid may miss, over its throughput: as 0.005 or 0.5%.",
)
@click.option("--min-score", type=float, help="The floor for the run's mean score.  [default: regd 0.75, pjm 0.4]")
@click.option("--min-bid-kw", type=float, help="The smallest bid to try.  [default: an eighth of the largest]")
@click.option("--max-bid-kw", type=float, help="The largest bid to try.  [default: what the fleet can offer]")
@sweep_options
def command(
    fleet: Fleet, signal: Signal | Frequency, market: "Market", out: Path | None, overwrite: bool, **search: Any
) -> None:
    """Find the most profitable bid that misses little and keeps its product's rules.

    It simulates about a dozen bids over the whole signal, among them the fleet's own (--bid-kw).
    """
    from regfleet.studies.sizing import size

    warn_unused_settings(Run("simulation", fleet.settings, [fleet.settings.product]))
    check_out(out, overwrite)
    with progress_bar("Bids tried", len(signal), None) as progress:
        sizing = size(fleet, signal, market, progress=progress, **search)
    _print(Console(), sizing, fleet)
    if out is None:
        click.echo("Add --out DIR for a chart, and for every module's life.", err=True)
        return
    from regfleet.report import write_size_report

    write_out(out, overwrite, sizing, functools.partial(write_size_report, sizing))


def _print(console: Console, sizing: Mapping[str, Any], fleet: Fleet) -> None:
    managed = product_named(sizing["product"], fleet.settings).energy_rule(1.0).active
    opening = (
        f"Fleet: {sizing['fleet']}, strategy {sizing['strategy']}, {'with' if managed else 'without'} a basepoint."
    )
    lines = [opening, f"Product: {sizing['title']}.", *describe_signal(sizing["signal"], sizing["hours"])]
    click.echo("\n".join(lines))

    money = (f"{heading}\n{sizing['symbol']}" for heading in ("Pay", "Aging", "Profit"))
    scores = {"Score": "score", "Lowest\nhour": "lowest_hour_score"} if sizing["score_name"] else {}
    table = figure_table("", "Bid\nkW", *money, *scores, "Mismatch\nkWh", "Missed\n%")
    for bid in sizing["bids"]:
        chosen = bid["bid_kw"] == sizing["recommended_bid_kw"]
        own = "own bid" if bid["bid_kw"] == fleet.bid_kw else ""
        table.add_row(
            "best" if chosen else _FAULTS[bid["faults"][0]] if bid["faults"] else own,
            f"{bid['bid_kw']:,.10g}",
            *(f"{amount:z,.2f}" for amount in (bid["pay"], bid["aging_usd"] * sizing["per_usd"], bid["profit"])),
            *(f"{bid[key] or 0:.3f}" for key in scores.values()),
            f"{bid['mismatch_kwh']:,.1f}",
            f"{100 * bid['missed_share']:.2f}",
            style="bold" if chosen else None,
        )
    print_table(console, table)
    print_compliance(console, sizing["products"])
    if sizing["money"]:
        print_profit(console, sizing["money"], f"At {sizing['recommended_bid_kw']:,.10g} kW")
        _print_lives(console, sizing["modules"])
    print_sentences(console, sizing["notes"])
    print_sentences(console, [sizing["verdict"]])


def _print_lives(console: Console, modules: list[dict[str, Any]]) -> None:
    shortest = sorted(modules, key=lambda module: module["life_years"] or float("inf"))[:_MOST_MODULES_LISTED]
    heading = "Module" if len(shortest) == len(modules) else f"Shortest-lived of {len(modules):,}"
    table = figure_table(heading, "Life, years")
    for module in shortest:
        years = module["life_years"]
        life = "no wear" if years is None else "over 100" if years > 100 else f"{years:.1f}"
        table.add_row(Text(f"{module['site']}/{module['name']}"), life)
    print_table(console, table)
