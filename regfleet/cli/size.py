"""`regfleet size`."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.text import Text

from common.fleet.fleet import Fleet
from common.markets.products.regd import QUALIFYING_SCORE
from common.markets.signal import Signal
from regfleet.cli.market_options import market_options
from regfleet.cli.money_table import print_profit
from regfleet.cli.printing import figure_table, print_sentences, print_table
from regfleet.cli.run_options import run_options
from regfleet.cli.signal_options import signal_options
from regfleet.cli.sweep_options import check_out, describe_signal, progress_bar, sweep_options, write_out

if TYPE_CHECKING:
    from regfleet.money.market import Market

_MOST_MODULES_LISTED = 12


@click.command()
@signal_options()
@market_options(required=True)
@click.option("--min-score", default=QUALIFYING_SCORE, show_default=True, help="The floor for the run's mean score.")
@click.option("--min-bid-kw", type=float, help="The smallest bid to try.  [default: an eighth of the largest]")
@click.option("--max-bid-kw", type=float, help="The largest bid to try.  [default: what the fleet can deliver]")
@sweep_options
@run_options()
def command(fleet: Fleet, signal: Signal, market: "Market", out: Path | None, overwrite: bool, **search: Any) -> None:
    """Find the most profitable bid that keeps the score above a floor.

    It simulates about a dozen bids over the whole signal, among them the fleet's own (--bid-kw).
    """
    from regfleet.studies.sizing import size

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
    basepoint = "with" if fleet.settings.basepoint else "without"
    opening = f"Fleet: {sizing['fleet']}, strategy {sizing['strategy']}, {basepoint} a basepoint."
    click.echo("\n".join([opening, *describe_signal(sizing["signal"], sizing["hours"])]))

    table = figure_table("", "Bid\nkW", "Pay\n$", "Aging\n$", "Profit\n$", "Score", "Lowest\nhour", "Mismatch\nkWh")
    for bid in sizing["bids"]:
        chosen = bid["bid_kw"] == sizing["recommended_bid_kw"]
        own = "own bid" if bid["bid_kw"] == fleet.bid_kw else ""
        table.add_row(
            "best" if chosen else own if bid["meets_floor"] else "low score",
            f"{bid['bid_kw']:,.10g}",
            *(f"{bid[key]:z,.2f}" for key in ("pay_usd", "aging_usd", "profit_usd")),
            *(f"{bid[key]:.3f}" for key in ("score", "lowest_hour_score")),
            f"{bid['mismatch_kwh']:,.1f}",
            style="bold" if chosen else None,
        )
    print_table(console, table)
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
