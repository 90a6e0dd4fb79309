"""`regfleet signal`: show what was understood of a signal file."""

import datetime as dt
import sys
from typing import Any

import click
import numpy as np

from common.markets.signal import DAY_S, HOUR_S, Signal, format_time
from regfleet.cli.signal_options import choose_signal, reading_options, report_notes
from regfleet.readers.signal.gaps import GapError, describe_gaps, find_gaps

_BLOCK = 50_000


@click.command()
@click.argument("file")
@reading_options
@click.option("--csv", "as_csv", is_flag=True, help="Print the samples as time,signal rows.")
def command(file: str, reading: dict[str, Any], as_csv: bool) -> None:
    """Show what was understood of a signal file.

    FILE is CSV, a workbook such as PJM's monthly one, a zip of either, or the word synthetic.
    """
    if as_csv:
        signal = choose_signal(file, reading)
        report_notes(signal)
        if signal.synthetic:
            click.echo("Note: This signal is synthetic.", err=True)
        _print_csv(signal)
        return
    try:
        _print_summary(choose_signal(file, reading))
    except GapError as error:
        if "gaps" in reading:
            raise
        _print_summary(choose_signal(file, reading | {"gaps": "skip"}))
        click.echo(f"\nA run would stop at this. {error}")


def _print_csv(signal: Signal) -> None:
    sys.stdout.write("time,signal\n")
    for begin in range(0, len(signal), _BLOCK):
        block = slice(begin, begin + _BLOCK)
        samples = zip(signal.time_s[block].tolist(), signal.values[block].tolist(), strict=True)
        sys.stdout.write("".join(f"{format_time(time_s, signal.day)},{value!r}\n" for time_s, value in samples))


def _print_summary(signal: Signal) -> None:
    days = np.flatnonzero(np.diff(signal.time_s // DAY_S, prepend=-1))
    gaps = np.union1d(*find_gaps(signal))
    facts = {
        "Signal": signal.source,
        "Covers": signal.coverage(),
        "Days": f"{len(days)}" + ("" if signal.day else ", with no date (--day gives one)"),
        "Period": f"{signal.step_s:g} s",
        "Samples": f"{len(signal):,}",
        "Gaps": describe_gaps(signal, gaps) if len(gaps) else "none",
        "Clipped": next((note for note in signal.notes if "clipped to" in note), "none"),
        "Mean": f"{signal.values.mean():.4f}",
        "Mileage": f"{_mileage_per_hour(signal):.2f} per hour",
    }
    for name, fact in facts.items():
        click.echo(f"{name:<9}{fact}")
    if len(days) > 1:
        click.echo(f"\n{'Day':<12}{'From':>8}{'Hours':>8}{'Mean':>9}{'Mileage/h':>11}")
        for begin, end in zip(days, [*days[1:], len(signal)], strict=True):
            part, number = signal.part(slice(begin, end)), int(signal.time_s[begin] // DAY_S)
            name = str(signal.day + dt.timedelta(number) if signal.day else number + 1)
            click.echo(
                f"{name:<12}{format_time(part.time_s[0], None):>8}{len(part) * part.step_s / HOUR_S:8.2f}"
                f"{part.values.mean():9.4f}{_mileage_per_hour(part):11.2f}"
            )
    if notes := [note for note in signal.notes if note != facts["Clipped"]]:
        click.echo("".join(f"\nNote: {note}" for note in notes))


def _mileage_per_hour(signal: Signal) -> float:
    """Σ|Δ signal| per hour. The jump across a gap is not movement that anyone followed."""
    moves = np.abs(np.diff(signal.values))
    moves[np.union1d(*find_gaps(signal))] = 0
    return float(moves.sum() * HOUR_S / (len(signal) * signal.step_s))
