"""`regfleet score`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console

from common.fleet.settings import Settings
from common.markets.product import Period, Product, mean_score
from common.markets.product_settings import JUDGING
from common.markets.scorecard import account, by_hour
from regfleet.cli.link_options import Command
from regfleet.cli.market_options import market_options
from regfleet.cli.money_table import print_compliance, print_money, without_seconds
from regfleet.cli.printing import figure_table, print_sentences, print_table
from regfleet.cli.run_options import setting_option
from regfleet.cli.setting_use import Run
from regfleet.cli.timezone_option import chosen_zone
from regfleet.cli.unused_options import warn_unused_settings
from regfleet.money.steps_score import judge_steps, run_beside, sold_as
from regfleet.readers.steps import Steps, read_steps
from regfleet.readers.steps.live_log import LiveLog

if TYPE_CHECKING:
    from regfleet.money.market import Market

_Sold = list[tuple[Product, list[Period]]]


def rule_options(command: Command) -> Command:
    for name in reversed(JUDGING):
        command = setting_option(name)(command)
    return command


@click.command()
@click.argument("file", type=Path)
@click.option("--product", metavar="NAME", help="Judge it as this product.  [default: what the file says was sold]")
@click.option("--day", metavar="YYYY-MM-DD", help="The day of a live aggregator's folder.  [default: its last]")
@market_options()
@rule_options
def command(file: Path, product: str | None, day: str | None, market: "Market | None", **rules: Any) -> None:
    """Give a run's steps.csv its product's score and check its rules. With --prices, also give its pay.

    FILE may also be the run's --out folder. The rules are those that the run had, unless an option changes one.
    """
    if day or any(file.glob("????-??-??/steps*.csv")):
        log = LiveLog(file if file.is_dir() else file.parent, chosen_zone())
        logged = log.read(day, sites=False)
        steps, settings, synthetic = logged.steps, logged.settings.changed(**rules), logged.synthetic
        sold = replace(logged, around=sold_as(logged.around, settings, product)).periods(settings)
        notes = (
            [] if day or len(log.days) < 2 else [f"This is the last of {len(log.days):,} days. --day picks another."]
        )
    else:
        path = file / "steps.csv" if file.is_dir() else file
        steps, (settings, synthetic), notes = read_steps(path, chosen_zone()), run_beside(path), []
        settings = settings.changed(**rules)
        sold = judge_steps(steps, settings, product)[0].periods()
    warn_unused_settings(Run("simulation", settings, [each.name for each, _ in sold]))
    money = _money(sold, steps, synthetic, market, settings) if market else None

    ends_s = steps.instants_s[0], steps.instants_s[-1] + steps.step_s
    click.echo(f"{len(steps):,} steps of {steps.step_s:g} s, {' to '.join(map(steps.label, ends_s))}")
    console = Console()
    for each, periods in sold:
        _print_hours(console, steps, each, periods)
        print_compliance(console, [account(each, periods)])
    if money:
        print_money(console, money)
    notes += steps.notes
    if synthetic:
        notes.append("The run's own record says that its signal is synthetic.")
    notes += [
        f"Rows {steps.step_s:g} s apart cannot show all that {each.name} is judged on, whose lag is {each.lag_s:g} s."
        for each, _ in sold
        if each.lag_s and each.lag_s < steps.step_s
    ]
    print_sentences(console, [*notes, *(_conclusion(each, periods) for each, periods in sold)])


def _money(sold: _Sold, steps: Steps, synthetic: bool, market: "Market", settings: Settings) -> dict[str, Any]:
    from regfleet.money.settlement import settle_periods

    return settle_periods(sold, replace(steps.timeline(), synthetic=synthetic), market, settings, None)


def _print_hours(console: Console, steps: Steps, product: Product, periods: Sequence[Period]) -> None:
    parts = (part.capitalize() for part in product.score_parts)
    table = figure_table("Hour", "Bid kW", "Score", *parts, "Samples")
    for hour in by_hour(product, periods):
        figures = (f"{figure:.3f}" for figure in (hour.score, *hour.figures.values()))
        table.add_row(without_seconds(steps.label(hour.start_s)), f"{hour.bid_kw:,.6g}", *figures, str(hour.samples))
    if table.rows:
        print_table(console, table)


def _conclusion(product: Product, periods: Sequence[Period]) -> str:
    score, least = mean_score(periods), product.qualifying_score
    if least is not None and score is not None:
        standing = "at or above" if score >= least else "below"
        return f"{product.score_name}: {score:.3f}, {standing} the {least} that qualifies."
    if least is not None:
        return "No score: it needs a bid, and more than ten unbroken minutes of a signal that is not 0."
    if not periods:
        return f"Nothing was bid of {product.name}."
    kept = (
        "every rule that the file can show was kept"
        if product.compliance(periods)["compliant"]
        else "a rule was broken"
    )
    return f"{product.title}: {kept}." + ("" if score is None else f" {product.score_name}: {score:.3f} on average.")
