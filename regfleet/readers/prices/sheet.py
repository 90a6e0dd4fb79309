"""What every layout of prices shares: a row of headings, rows below it, cells of money and periods of time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.files.numbers import decimal_mark, is_total, parse_quantity
from common.files.problems import listing
from common.files.tables import Row, Table
from common.files.text import key, tidy, words
from common.markets.clock import Zone
from common.numerics.arrays import FloatArray
from regfleet.readers.stamps import parse_date
from regfleet.readers.times import Times, is_ending, read_stamp, read_times, shown
from regfleet.readers.zones import heading_zone, title_zone

CURRENCIES = {"USD": ("$", "usd"), "EUR": ("€", "eur"), "GBP": ("£", "gbp")}
_TIME_WORDS = {"datetime", "time", "timestamp", "hour", "hr", "he", "hb", "start", "beginning", "ending", "end", "from"}
_MOST_PER_MW = 1e6


@dataclass(frozen=True)
class Options:
    """What the user says about a price file."""

    date_order: str | None
    timezone: Zone | None
    country: str | None


@dataclass(frozen=True, eq=False)
class Periods:
    """One price's rows. `end_s` is None where the file gives no ends."""

    rows: list[int]
    start_s: FloatArray
    end_s: FloatArray | None
    per_mw_h: FloatArray


@dataclass(frozen=True, eq=False)
class Part:
    """What one sheet holds, with the fields of `Prices`."""

    market: str
    currency: str
    zone: Zone
    zone_assumed: bool
    series: dict[str, Periods]


@dataclass
class Sheet:
    """`rows` are those below the `heading`, with their numbers, and `above` those before it."""

    table: Table
    heading: Row
    above: list[Row]
    rows: list[tuple[int, Row]]
    options: Options
    notes: list[str]

    def cells(self, column: int) -> list[object]:
        return [row[column] if column < len(row) else "" for _, row in self.rows]

    def keep(self, wanted: Iterable[bool]) -> None:
        self.rows = list(itertools.compress(self.rows, wanted))

    def drop_furniture(self, time: int, prices: Sequence[int]) -> None:
        """Leave out rows of units, totals and footers: undated ones that say Total, or have no time or price."""
        priced = zip(*map(self.cells, prices), strict=True)
        self.keep(
            bool(parse_date(cell))
            or (not is_total(row) and any([read_stamp(cell, heading=self.heading[time]), *map(parse_quantity, cells)]))
            for cell, cells, (_, row) in zip(self.cells(time), priced, self.rows, strict=True)
        )

    def money(self, columns: dict[str, int], currency: str) -> dict[str, FloatArray]:
        """The prices in each named column. Raises InputError with every bad cell."""
        cells = {name: self.cells(column) for name, column in columns.items()}
        mark = decimal_mark(itertools.chain(*cells.values()), self.table.separator)
        prices = {name: np.zeros(len(self.rows)) for name in columns}
        problems = []
        for (i, (number, _)), (name, column) in itertools.product(enumerate(self.rows), columns.items()):
            cell = cells[name][i]
            try:
                prices[name][i] = _price(cell, mark, currency)
            except ValueError as error:
                problems.append(f"{self.table.cell(number, column)}: the {name} is {shown(cell)}, {error}.")
        if problems:
            raise InputError(listing(problems, 20))
        return prices

    def times(self, column: int, date: int | None, zone: Zone | None, as_written: bool = False) -> Times:
        """The beginnings of the rows' periods, or `as_written` the column's own times. `zone` is for unnamed ones."""
        if not self.rows:
            raise InputError(f"{self.table.place}: there are no rows of prices.")
        stated = title_zone(self.above) or (None if date is None else heading_zone([self.heading[date]]))
        times = read_times(
            self.cells(column),
            lambda i: self.table.cell(self.rows[i][0], column),
            dates=None if date is None else self.cells(date),
            heading=self.heading[column],
            timezone=stated or zone,
            date_order=self.options.date_order,
            as_written=as_written,
        )
        if not times.dated:
            raise InputError(
                f"{self.table.cell(self.rows[0][0], column)} is {shown(self.cells(column)[0])}, but prices need their "
                "dates. Add a column headed Date."
            )
        self.notes += times.notes
        return Times(times.instants_s, times.zone, True, times.named or stated is not None, [])

    def periods(self, start_s: FloatArray, end_s: FloatArray | None, per_mw_h: FloatArray) -> Periods:
        return Periods([number for number, _ in self.rows], start_s, end_s, per_mw_h)


def _price(cell: object, mark: str | None, currency: str) -> float:
    """Raises ValueError with the rest of a sentence about the cell."""
    sign = CURRENCIES.get(currency, (currency,))[0]
    text = tidy(cell).replace(sign, "") if isinstance(cell, str) else cell
    quantity = None if "$" in str(text) else parse_quantity(text, mark)
    unit = quantity and quantity.unit.lower().removeprefix(currency.lower())
    if quantity is None or unit not in ("", "/mw", "/mwh", "/mw/h") or abs(quantity.value) > _MOST_PER_MW:
        raise ValueError(f"but it must be a number in {sign}/MW. Mend it, or delete the row")
    return quantity.value


def find(heading: Row, fits: Callable[[object], object]) -> int | None:
    """The first column whose heading fits."""
    return next((column for column, cell in enumerate(heading) if fits(cell)), None)


def time_columns(heading: Row) -> tuple[int | None, int | None]:
    """The column that best tells when a row's period is, and that of its date if it has its own."""
    date = find(
        heading, lambda cell: words(cell)[-1:] in (["date"], ["day"]) or words(cell)[:1] in (["date"], ["datum"])
    )
    ranked = sorted(_ranked_times(heading, date))
    return (ranked[0][-1], date) if ranked else (date, None)


def _ranked_times(heading: Row, date: int | None) -> Iterator[tuple[bool, bool, bool, int]]:
    """Beginnings are better than ends, and local time than UTC, since a column of dates beside them is local."""
    for column, cell in enumerate(heading):
        names, name = set(words(cell)), key(cell)
        timed = names & _TIME_WORDS or name.startswith(("datetime", "hour", "interval", "delivery", "starttime"))
        if timed and column != date and not names & {"price", "mw", "mwh"}:
            is_utc = name.endswith(("utc", "gmt")) or "utc" in names
            yield is_ending(cell), is_utc, bool(names & {"publish", "modified", "created", "updated"}), column
