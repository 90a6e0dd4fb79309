"""The options of every command that reads a signal or the grid's frequency."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from common.errors import InputError
from common.fleet.fleet import Fleet
from common.markets.catalog import product_named
from common.markets.clock import instant_at
from common.markets.frequency import NOMINALS_HZ, Frequency
from common.markets.product import Product
from common.markets.signal import Signal
from common.markets.synthetic import synthetic_signal
from common.markets.synthetic_frequency import synthetic_frequency
from common.markets.timeline import Timeline, parse_day, parse_start
from regfleet.cli.timezone_option import chosen_zone, timezone_option
from regfleet.cli.unused_options import warn_unused
from regfleet.readers.frequency import load_frequency
from regfleet.readers.hertz import UNITS
from regfleet.readers.samples.gaps import AnyTimeline
from regfleet.readers.samples.options import GAP_CHOICES
from regfleet.readers.schedule import read_bids
from regfleet.readers.signal import load_signal
from regfleet.readers.stamps import DATE_ORDERS

Command = Callable[..., Any]
SYNTHETIC = "synthetic"
_WINDOW = ("day", "start", "hours")
_READING = ("sheet", "column", "scale", "unit", "nominal_hz", "step_s", "date_order", "gaps")
_FILE = "a CSV file, workbook or zip, or the word synthetic"


def reading_options(command: Command) -> Command:
    """Adds the options that the readers take, and passes those that were given as the dict `reading`."""

    @click.option("--day", metavar="YYYY-MM-DD", help="The day to use, or the date of a file that has none.")
    @click.option("--start", metavar="HH:MM", help="The time of day to start at.")
    @click.option("--hours", type=float, metavar="H", help="How much to use.  [default: all; 1 if synthetic]")
    @timezone_option
    @click.option("--sheet", metavar="NAME", help="The sheet to read, or the file in a zip.  [default: Dynamic]")
    @click.option("--column", metavar="NAME", help="The column to read, by heading or letter.")
    @click.option("--scale", type=float, metavar="X", help="The signal that means full power: 100 for percent.")
    @click.option("--unit", type=click.Choice(list(UNITS), case_sensitive=False), help="The unit of a frequency file.")
    @click.option("--nominal-hz", type=float, metavar="50|60", help="What a file of deviations deviates from.")
    @click.option("--step-s", type=float, metavar="S", help="The sample period, where the file's times do not tell.")
    @click.option("--date-order", type=click.Choice(DATE_ORDERS), help="How to read a date such as 01/08/2017.")
    @click.option("--gaps", type=click.Choice(GAP_CHOICES), help="What to do with missing samples.  [default: refuse]")
    @functools.wraps(command)
    def wrapper(**options: Any) -> Any:
        reading = {name: value for name in (*_WINDOW, *_READING) if (value := options.pop(name)) is not None}
        return command(reading=reading, **options)

    return wrapper


def signal_options(default_synthetic: bool = True) -> Callable[[Command], Command]:
    """Adds the options, and passes the command `signal` in their place: a Signal, a Frequency, or else None.

    It goes below `run_options`, since the fleet's product decides which of the two a synthetic run needs.
    """

    def decorate(command: Command) -> Command:
        default = "  [default: synthetic]" if default_synthetic else ""

        @click.option("--signal", metavar="FILE", help=f"The regulation signal: {_FILE}.{default}")
        @click.option("--frequency", metavar="FILE", help=f"For fcr, dc, dm and dr, the grid's frequency: {_FILE}.")
        @click.option("--seed", type=click.IntRange(min=0), help="Which synthetic signal or frequency.  [default: 0]")
        @reading_options
        @functools.wraps(command)
        def wrapper(
            signal: str | None, frequency: str | None, seed: int | None, reading: dict[str, Any], **options: Any
        ) -> Any:
            if signal is not None and frequency is not None:
                raise InputError("Give --signal or --frequency, not both: a product follows one or the other.")
            if (signal or frequency or (SYNTHETIC if default_synthetic else None)) != SYNTHETIC:
                warn_unused("it applies only to a synthetic signal or frequency", "seed")
            if signal is None and frequency is None and not default_synthetic:
                _refuse_unused(reading, "a signal file", "there is no --signal or --frequency")
                return command(signal=None, **options)
            product = _product(options["fleet"], options.get("schedule"))
            chosen: Signal | Frequency
            if frequency is not None or (signal in (None, SYNTHETIC) and product.curve):
                chosen = choose_frequency(SYNTHETIC if frequency is None else frequency, reading, seed or 0, product)
            else:
                chosen = choose_signal(SYNTHETIC if signal is None else signal, reading, seed or 0)
            report_notes(chosen)
            return command(signal=chosen, **options)

        return wrapper

    return decorate


def choose_signal(name: str, reading: dict[str, Any], seed: int = 0) -> Signal:
    _refuse_unused({"unit", "nominal_hz"} & set(reading), "--frequency", "this is a signal")
    if name != SYNTHETIC:
        return load_signal(name, timezone=chosen_zone(), **reading)
    _refuse_unused([option for option in reading if option in _READING], "a signal file", "the signal is synthetic")
    return _placed(synthetic_signal(reading.get("hours", 1.0), seed), reading)


def choose_frequency(name: str, reading: dict[str, Any], seed: int = 0, product: Product | None = None) -> Frequency:
    """A product's curve tells the grid's nominal frequency, unless the user does."""
    _refuse_unused({"scale"} & set(reading), "--signal", "this is frequency, whose unit --unit gives")
    if product and product.curve:
        reading = {"nominal_hz": product.curve.nominal_hz} | reading
    if name != SYNTHETIC:
        return load_frequency(name, timezone=chosen_zone(), **reading)
    unused = [option for option in reading if option in _READING and option != "nominal_hz"]
    _refuse_unused(unused, "a frequency file", "the frequency is synthetic")
    grid, nominal_hz = (product or Product).grid, reading.get("nominal_hz", NOMINALS_HZ[0])
    return _placed(synthetic_frequency(reading.get("hours", 1.0), seed, grid=grid, nominal_hz=nominal_hz), reading)


def report_notes(samples: Timeline) -> None:
    for note in samples.notes:
        click.echo(f"Note: {note}", err=True)


def _product(fleet: Fleet, schedule: Path | None) -> Product:
    """The fleet's, or the first that a schedule sells. A pipe can be read only once, so it is left to the command."""
    name = fleet.settings.product
    if schedule and schedule.is_file():
        periods = read_bids(schedule, name, chosen_zone()).periods
        name = next((period.product for period in periods if period.bid_kw), name)
    return product_named(name, fleet.settings)


def _refuse_unused(options: Iterable[str], use: str, reason: str) -> None:
    for option in sorted(options):
        raise InputError(f"--{option.replace('_', '-')} applies to {use}, but {reason}.")


def _placed(samples: AnyTimeline, reading: dict[str, Any]) -> AnyTimeline:
    """Synthetic samples from --start on --day, in --timezone."""
    start_s, zone = parse_start(reading.get("start", "00:00")), chosen_zone()
    if "day" not in reading:
        return replace(samples, time_s=samples.time_s + start_s, zone=zone)
    return samples.at_instants(instant_at(parse_day(reading["day"]), start_s, zone) + samples.time_s, zone)
