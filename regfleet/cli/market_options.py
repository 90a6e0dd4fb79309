"""The options that add pay and profit to a run, and how they are printed."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import zone_name
from regfleet.cli.link_options import Command
from regfleet.cli.money_table import print_money
from regfleet.cli.timezone_option import chosen_zone, timezone_option
from regfleet.cli.unused_options import warn_unused

if TYPE_CHECKING:
    from common.markets.signal import Signal
    from regfleet.readers.prices import Prices

__all__ = ["market_options", "print_money"]

_TERMS = (
    "price_day",
    "country",
    "price_column",
    "mileage_ratio",
    "rega",
    "mean_mileage",
    "energy_usd_per_kwh",
    "currency",
    "exchange_rate",
)
_REGA, _REGD = re.compile("rega|traditional"), re.compile("regd|dynamic")
_HEADER_WITHIN_ROWS = 10


def market_options(required: bool = False) -> Callable[[Command], Command]:
    """Adds the options, and passes the command `market` in their place: None without --prices."""

    def decorate(command: Command) -> Command:
        @click.option(
            "--prices",
            required=required,
            metavar="FILE|PRICE[,PRICE]",
            help="The market's results, or flat prices per MW and hour. PJM's are capability and performance, as 30,2.",
        )
        @click.option(
            "--price-day",
            metavar="YYYY-MM-DD|mean",
            help="The day whose prices go with the signal's first day, or each hour's mean over all days.",
        )
        @click.option("--country", metavar="NAME", help="fcr: whose prices to take from the file.  [default: Germany]")
        @click.option("--price-column", metavar="NAME", help="The column that holds the price, by heading or letter.")
        @click.option("--mileage-ratio", type=float, help="regd, pjm: one mileage ratio for the whole run.")
        @click.option("--rega", metavar="FILE", help="regd: the RegA signal of the same hours, to measure that ratio.")
        @click.option("--mean-mileage", type=float, help="pjm: the historic mileage per hour.  [default: the run's]")
        @click.option(
            "--energy-usd-per-kwh",
            type=float,
            help="The value of energy traded, stored and lost.  [default: --loss-usd-per-kwh]",
        )
        @click.option("--currency", metavar="CODE", help="The currency of flat prices.  [default: the product's]")
        @click.option(
            "--exchange-rate", type=float, help="What a dollar of cost is in the prices' currency.  [default: 1]"
        )
        @functools.wraps(command)
        def wrapper(prices: str | None, **options: Any) -> Any:
            terms = {name: value for name in _TERMS if (value := options.pop(name)) is not None}
            if prices is None:
                if terms:
                    raise InputError(f"--{next(iter(terms)).replace('_', '-')} has no effect without --prices.")
                return command(market=None, **options)
            from regfleet.money.market import Market

            if "rega" in terms:
                terms["rega"] = _load_rega(terms["rega"])
            read, currency = _read_prices(prices, terms.pop("country", None), terms.pop("price_column", None))
            terms.setdefault("currency", currency)
            return command(market=Market(read, **terms), **options)

        return timezone_option(wrapper)

    return decorate


def _read_prices(text: str, country: str | None, column: str | None) -> "tuple[Prices | tuple[float, ...], str | None]":
    """The prices, and the currency if flat ones have its sign."""
    from regfleet.money.market import SYMBOLS
    from regfleet.readers.prices import load_prices

    signs = "".join(SYMBOLS.values())
    if not re.fullmatch(rf"[-+{signs}\d.,;\s]*", text) or (text and Path(text).exists()):
        return load_prices(text, timezone=zone_name(chosen_zone()), country=country, column=column), None
    warn_unused("the prices are flat", "country", "price_column")
    named = [code for code, sign in SYMBOLS.items() if sign in text]
    with contextlib.suppress(ValueError):
        if len(named) < 2:
            return tuple(float(part.strip().strip(signs)) for part in text.split(",")), next(iter(named), None)
    raise InputError(
        f"--prices is {quoted(text)}, but flat prices are numbers in one currency, with decimal points and a comma "
        "between them. PJM's are two numbers: capability, then performance, such as 30,2.5."
    )


def _load_rega(path: str) -> "Signal":
    """The file's RegA, where it also holds RegD: PJM's sheet Traditional, or a sheet or column named after RegA."""
    from common.files.tables import filled_rows, open_tables
    from common.files.text import key, tidy
    from regfleet.readers.signal import MAX_SIGNAL_BYTES, load_signal

    with open_tables(path, MAX_SIGNAL_BYTES) as tables:
        sheet = next((table.name for table in tables if len(tables) > 1 and _REGA.search(key(table.name))), None)
        top = [] if len(tables) > 1 else list(itertools.islice(filled_rows(tables[0]), _HEADER_WITHIN_ROWS))
    headers = ([tidy(cell) for cell in row if isinstance(cell, str)] for _, row in top)
    beside_regd = (cell for header in headers if any(_REGD.search(key(each)) for each in header) for cell in header)
    column = next((cell for cell in beside_regd if _REGA.search(key(cell)) and not _REGD.search(key(cell))), None)
    try:
        return load_signal(path, sheet=sheet, column=column, gaps="skip", timezone=chosen_zone())
    except InputError as error:
        if "--" not in str(error):
            raise
        raise InputError(
            f"{error}\nThose options apply to --signal, not to --rega. "
            "Give them to `regfleet signal FILE --csv`, and use its output as --rega."
        ) from None
