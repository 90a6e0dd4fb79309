"""The options of every command that reads a signal."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from aggregator.signal import Signal, parse_start
from aggregator.signal_file import load_signal
from aggregator.synthetic import synthetic_signal
from common.errors import InputError

Command = Callable[..., Any]
SYNTHETIC = "synthetic"
_WINDOW = ("day", "start", "hours")


def signal_options(default_synthetic: bool = True) -> Callable[[Command], Command]:
    """Adds the options, and passes the command `signal` in their place: None if there is none and no default."""

    def decorate(command: Command) -> Command:
        default = "  [default: synthetic]" if default_synthetic else ""

        @click.option("--signal", metavar="FILE", help=f"A CSV file, workbook or zip, or the word synthetic.{default}")
        @click.option("--seed", type=click.IntRange(min=0), help="Which synthetic signal.  [default: 0]")
        @click.option("--day", metavar="YYYY-MM-DD", help="The day to use, or the date of a file that has none.")
        @click.option("--start", metavar="HH:MM", help="The time of day to start at.")
        @click.option("--hours", type=float, metavar="H", help="How much to use.  [default: all; 1 if synthetic]")
        @functools.wraps(command)
        def wrapper(signal: str | None, seed: int | None, **options: Any) -> Any:
            given = {name: value for name in _WINDOW if (value := options.pop(name)) is not None}
            if signal is None and not default_synthetic:
                if given:
                    raise InputError(f"--{next(iter(given))} applies to a signal file, but there is no --signal.")
                return command(signal=None, **options)
            if signal is None or signal == SYNTHETIC:
                return command(signal=_synthetic(seed or 0, **given), **options)
            return command(signal=load_signal(signal, **given), **options)

        return wrapper

    return decorate


def _synthetic(seed: int, day: str | None = None, start: str = "00:00", hours: float = 1.0) -> Signal:
    signal = synthetic_signal(hours, seed)
    return replace(signal, time_s=signal.time_s + parse_start(start)).window(day=day)
