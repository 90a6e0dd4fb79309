"""`regfleet score`."""

import json
from pathlib import Path

import click
from rich.console import Console

from common.markets.products.regd import QUALIFYING_SCORE, overall_score
from common.markets.signal import format_time
from regfleet.cli.printing import figure_table, print_sentences, print_table
from regfleet.money.steps_score import score_steps
from regfleet.readers.steps import read_steps


@click.command()
@click.argument("file", type=Path)
def command(file: Path) -> None:
    """Give a run's steps.csv PJM's performance score (2013 rules), hour by hour.

    FILE may also be the run's --out folder.
    """
    path = file / "steps.csv" if file.is_dir() else file
    steps = read_steps(path)
    bids = score_steps(steps)
    hours = [hour for _, scored in bids for hour in scored]
    score = overall_score(hours)

    span = " to ".join(format_time(time_s, steps.day) for time_s in (steps.time_s[0], steps.time_s[-1] + steps.step_s))
    click.echo(f"{len(steps.time_s):,} steps of {steps.step_s:g} s, {span}")
    console = Console()
    if hours:
        table = figure_table("Hour", "Bid kW", "Score", "Accuracy", "Delay", "Precision", "Samples")
        for bid_kw, scored in bids:
            for hour in scored:
                parts = (f"{part:.3f}" for part in (hour.score, hour.accuracy, hour.delay, hour.precision))
                label = format_time(hour.hour_s, steps.day).removesuffix(":00")
                table.add_row(label, f"{bid_kw:,.10g}", *parts, str(hour.samples))
        print_table(console, table)

    notes = [*steps.notes]
    if _is_synthetic(path):
        notes.append("The summary.json beside this file says that its signal is synthetic.")
    if score is None:
        notes.append("No score: it needs more than ten unbroken minutes of a signal that is not 0.")
    else:
        standing = "at or above" if score >= QUALIFYING_SCORE else "below"
        notes.append(f"PJM score (2013 rules): {score:.3f}, {standing} the {QUALIFYING_SCORE} that qualifies.")
    print_sentences(console, notes)


def _is_synthetic(steps: Path) -> bool:
    try:
        return json.loads(steps.with_name("summary.json").read_bytes())["signal"]["synthetic"] is True
    except (OSError, ValueError, LookupError, TypeError):
        return False
