"""`regfleet report`."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console

from common.errors import InputError
from common.markets.product import duration
from regfleet.cli.market_options import market_options
from regfleet.cli.money_table import print_compliance, print_profit
from regfleet.cli.printing import print_sentences
from regfleet.cli.score import rule_options
from regfleet.cli.timezone_option import chosen_zone

if TYPE_CHECKING:
    from regfleet.money.market import Market

_MOST_PRINTED = 20


@click.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=Path)
@click.option("--day", metavar="YYYY-MM-DD", help="The day, in the log's zone or --timezone.  [default: its last]")
@click.option("--product", metavar="NAME", help="Judge it as this product.  [default: what the log says was sold]")
@click.option("--out", type=Path, metavar="FILE|DIR", help="Where to write the page.  [default: DIR/report-DAY.html]")
@click.option("--json", "as_json", is_flag=True, help="Print the day's figures as JSON.")
@market_options()
@rule_options
def command(
    folders: tuple[Path, ...],
    day: str | None,
    product: str | None,
    out: Path | None,
    as_json: bool,
    market: "Market | None",
    **rules: Any,
) -> None:
    """Report one day of a live log: its score, pay, outages and commands.

    DIR is the aggregator's --out folder. Give a standby's too, and they are read as one. The aggregator may be running.
    """
    from regfleet.readers.steps.live_log import LiveLog
    from regfleet.report import write_day_report
    from regfleet.report.day_summary import day_summary, judged
    from regfleet.report.outages import outages

    log = LiveLog(folders, chosen_zone())
    recorded = log.read(day)
    logged = judged(recorded, folders[0], product, rules)
    summary = day_summary(logged, recorded.due_kw, outages(log, recorded), market)
    path = _page_path(out or folders[0], summary["day"])
    write_day_report(logged, recorded.due_kw, summary, path, [str(folder) for folder in folders])
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        _print(summary)
    click.echo(f"Report: {path}", err=True)


def _page_path(out: Path, day: str | None) -> Path:
    """Only a page is ever replaced, so that a slip of --out cannot cost a log."""
    path = out if out.suffix.lower() in (".html", ".htm") else out / f"report-{day or 'undated'}.html"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        cause = "it is a file whose name does not end in .html" if out.is_file() else error.strerror
        raise InputError(
            f"{out}: the report cannot be written there: {cause}. Choose another place with --out."
        ) from None
    return path


def _print(summary: dict[str, Any]) -> None:
    console, signal = Console(markup=False, highlight=False, emoji=False), summary["signal"]
    console.out(f"{summary['steps']:,} steps of {summary['step_s']:g} s, {signal['start']} to {signal['end']}")
    lines = [f"Sold for {duration(summary['sold_s'])}, at up to {summary['bid_kw']:,.10g} kW."]
    lines += [
        f"{product['score_name']}: {'none' if product['score'] is None else format(product['score'], '.3f')}"
        for product in summary["products"]
        if product["score_name"]
    ]
    lines.append(f"Missed {summary['missed_kwh']:,.2f} of the {summary['due_kwh']:,.0f} kWh that were due.")
    if unknown_s := summary["due_unknown_s"]:
        lines.append(f"For {duration(unknown_s)} what was due is unknown, so more may have been missed.")
    print_sentences(console, lines)
    print_compliance(console, summary["products"])
    if money := summary.get("money"):
        print_profit(console, money)
        print_sentences(console, money["notes"])
    outages = [f"{each['start']}  {duration(each['seconds'])}: {each['text']}" for each in summary["outages"]]
    commands = [
        f"{each['time']}  {each['subject']}, from {each['sender']}" + ", refused" * (each["kind"] == "refused")
        for each in summary["commands"]
    ]
    for heading, listed in (("Outages", outages), ("Commands", commands)):
        more = [f"and {len(listed) - _MOST_PRINTED:,} more"] * (len(listed) > _MOST_PRINTED)
        shown = (f"  {line}" for line in listed[:_MOST_PRINTED] + more)
        print_sentences(console, [f"{heading}: {len(listed) or 'none'}", *shown])
    print_sentences(console, ["The signal is synthetic."] * signal["synthetic"] + signal["notes"])
