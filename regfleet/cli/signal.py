"""`regfleet signal`: show what was understood of a signal or frequency file."""

import datetime as dt
import sys
from typing import Any

import click
import numpy as np

from common.markets.clock import DAY_S, HOUR_S, format_time, zone_name
from common.markets.frequency import Frequency
from common.markets.signal import Signal
from regfleet.cli.signal_options import choose_frequency, choose_signal, reading_options, report_notes
from regfleet.readers.samples.gaps import GapError, describe_gaps, find_gaps
from regfleet.readers.signal import FrequencyAsSignalError

_BLOCK = 50_000


@click.command()
@click.argument("file")
@click.option("--frequency", "is_frequency", is_flag=True, help="Read it as frequency, should it not look like one.")
@reading_options
@click.option("--csv", "as_csv", is_flag=True, help="Print the samples as rows of time,signal or time,frequency_hz.")
def command(file: str, is_frequency: bool, reading: dict[str, Any], as_csv: bool) -> None:
    """Show what was understood of a signal or frequency file.

    FILE is CSV, a workbook such as PJM's monthly one, a zip of either, or the word synthetic.
    """
    is_frequency = is_frequency or bool({"unit", "nominal_hz"} & set(reading))
    if as_csv:
        samples = _choose(file, reading, is_frequency)
        report_notes(samples)
        if samples.synthetic:
            click.echo(f"Note: This {samples.noun} is synthetic.", err=True)
        _print_csv(samples)
        return
    try:
        _print_summary(_choose(file, reading, is_frequency))
    except GapError as error:
        if "gaps" in reading:
            raise
        _print_summary(_choose(file, reading | {"gaps": "skip"}, is_frequency))
        click.echo(f"\nA run would stop at this. {error}")


def _choose(file: str, reading: dict[str, Any], is_frequency: bool) -> Signal | Frequency:
    if is_frequency:
        return choose_frequency(file, reading)
    try:
        return choose_signal(file, reading)
    except FrequencyAsSignalError:
        click.echo("Note: This is the grid's frequency. Other commands take it as --frequency.", err=True)
    return choose_frequency(file, reading)


def _print_csv(samples: Signal | Frequency) -> None:
    sys.stdout.write(f"time,{'signal' if isinstance(samples, Signal) else 'frequency_hz'}\n")
    for begin in range(0, len(samples), _BLOCK):
        block = slice(begin, begin + _BLOCK)
        rows = zip(samples.instants_s[block].tolist(), samples.values[block].tolist(), strict=True)
        sys.stdout.write("".join(f"{samples.label(instant_s)},{value!r}\n" for instant_s, value in rows))


def _print_summary(samples: Signal | Frequency) -> None:
    days = np.flatnonzero(np.diff(samples.time_s // DAY_S, prepend=-1))
    gaps = find_gaps(samples).all
    facts = {
        samples.noun.capitalize(): samples.source,
        "Covers": samples.coverage(),
        "Days": f"{len(days)}" + ("" if samples.day else ", with no date (--day gives one)"),
        "Zone": zone_name(samples.zone) or "not named (--timezone gives one)",
        "Period": f"{samples.step_s:g} s",
        "Samples": f"{len(samples):,}",
        "Gaps": describe_gaps(samples, gaps) if len(gaps) else "none",
    }
    facts |= _signal_facts(samples) if isinstance(samples, Signal) else _frequency_facts(samples)
    width = max(map(len, facts)) + 2
    for name, fact in facts.items():
        click.echo(f"{name:<{width}}{fact}")
    for row, (begin, end) in enumerate(zip(days, [*days[1:], len(samples)], strict=True) if len(days) > 1 else ()):
        part, number = samples.part(slice(begin, end)), int(samples.time_s[begin] // DAY_S)
        figures = _day_figures(part)
        if not row:
            click.echo(f"\n{'Day':<12}{'From':>8}{'Hours':>8}" + "".join(figures))
        name = str(samples.day + dt.timedelta(number) if samples.day else number + 1)
        hours = len(part) * part.step_s / HOUR_S
        click.echo(f"{name:<12}{format_time(part.time_s[0], None):>8}{hours:8.2f}" + "".join(figures.values()))
    if notes := [note for note in samples.notes if note != facts.get("Clipped")]:
        click.echo("".join(f"\nNote: {note}" for note in notes))


def _signal_facts(signal: Signal) -> dict[str, str]:
    return {
        "Clipped": next((note for note in signal.notes if "clipped to" in note), "none"),
        "Mean": f"{signal.values.mean():.4f}",
        "Mileage": f"{_mileage_per_hour(signal):.2f} per hour",
    }


def _frequency_facts(frequency: Frequency) -> dict[str, str]:
    hz = frequency.hz
    extremes = {"Lowest": hz.argmin(), "Highest": hz.argmax()}
    return {
        "Nominal": f"{frequency.nominal_hz:g} Hz",
        "Mean": f"{hz.mean():.4f} Hz, with a standard deviation of {1000 * hz.std():.1f} mHz",
        **{name: f"{hz[i]:.3f} Hz at {frequency.label(frequency.instants_s[i])}" for name, i in extremes.items()},
    }


def _day_figures(day: Signal | Frequency) -> dict[str, str]:
    """Each figure under its heading, at the same width."""
    if isinstance(day, Signal):
        return {f"{'Mean':>9}": f"{day.values.mean():9.4f}", f"{'Mileage/h':>11}": f"{_mileage_per_hour(day):11.2f}"}
    figures = {"Mean": day.hz.mean(), "Lowest": day.hz.min(), "Highest": day.hz.max()}
    return {f"{name:>9}": f"{hz:9.3f}" for name, hz in figures.items()}


def _mileage_per_hour(signal: Signal) -> float:
    """Σ|Δ signal| per hour. The jump across a gap is not movement that anyone followed."""
    moves = np.abs(np.diff(signal.values))
    moves[find_gaps(signal).all] = 0
    return float(moves.sum() * HOUR_S / (len(signal) * signal.step_s))
