"""The options of every command that reads a signal."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import click

from common.errors import InputError
from common.markets.signal import Signal, parse_start
from common.markets.synthetic import synthetic_signal
from regfleet.readers.signal.gaps import GAP_CHOICES
from regfleet.readers.signal.load import load_signal
from regfleet.readers.stamps import DATE_ORDERS

Command = Callable[..., Any]
SYNTHETIC = "synthetic"
_WINDOW = ("day", "start", "hours")
_READING = ("sheet", "column", "scale", "step_s", "date_order", "gaps")


def reading_options(command: Command) -> Command:
    """Adds the options that load_signal takes, and passes those that were given as the dict `reading`."""

    @click.option("--day", metavar="YYYY-MM-DD", help="The day to use, or the date of a file that has none.")
    @click.option("--start", metavar="HH:MM", help="The time of day to start at.")
    @click.option("--hours", type=float, metavar="H", help="How much to use.  [default: all; 1 if synthetic]")
    @click.option("--sheet", metavar="NAME", help="The signal's sheet, or its file in a zip.  [default: Dynamic]")
    @click.option("--column", metavar="NAME", help="The signal's column, by heading or letter.")
    @click.option("--scale", type=float, metavar="X", help="The value that means full power: 100 for percent.")
    @click.option("--step-s", type=float, metavar="S", help="The sample period, where the file's times do not tell.")
    @click.option("--date-order", type=click.Choice(DATE_ORDERS), help="How to read a date such as 01/08/2017.")
    @click.option("--gaps", type=click.Choice(GAP_CHOICES), help="What to do with missing samples.  [default: refuse]")
    @functools.wraps(command)
    def wrapper(**options: Any) -> Any:
        reading = {name: value for name in (*_WINDOW, *_READING) if (value := options.pop(name)) is not None}
        return command(reading=reading, **options)

    return wrapper


def signal_options(default_synthetic: bool = True) -> Callable[[Command], Command]:
    """Adds the options, and passes the command `signal` in their place: None if there is none and no default."""

    def decorate(command: Command) -> Command:
        default = "  [default: synthetic]" if default_synthetic else ""

        @click.option("--signal", metavar="FILE", help=f"A CSV file, workbook or zip, or the word synthetic.{default}")
        @click.option("--seed", type=click.IntRange(min=0), help="Which synthetic signal.  [default: 0]")
        @reading_options
        @functools.wraps(command)
        def wrapper(signal: str | None, seed: int | None, reading: dict[str, Any], **options: Any) -> Any:
            if signal is None and not default_synthetic:
                _refuse_unused(reading, "there is no --signal")
                return command(signal=None, **options)
            chosen = choose_signal(SYNTHETIC if signal is None else signal, reading, seed or 0)
            report_notes(chosen)
            return command(signal=chosen, **options)

        return wrapper

    return decorate


def choose_signal(name: str, reading: dict[str, Any], seed: int = 0) -> Signal:
    if name != SYNTHETIC:
        return load_signal(name, **reading)
    _refuse_unused([option for option in reading if option in _READING], "the signal is synthetic")
    return _synthetic(seed, **reading)


def report_notes(signal: Signal) -> None:
    for note in signal.notes:
        click.echo(f"Note: {note}", err=True)


def _refuse_unused(options: Iterable[str], reason: str) -> None:
    for option in options:
        raise InputError(f"--{option.replace('_', '-')} applies to a signal file, but {reason}.")


def _synthetic(seed: int, day: str | None = None, start: str = "00:00", hours: float = 1.0) -> Signal:
    signal = synthetic_signal(hours, seed)
    return replace(signal, time_s=signal.time_s + parse_start(start)).window(day=day)
