"""Find a price file's layout, and join its sheets into one series for each price."""

import os
from collections.abc import Iterator

import numpy as np

from common.errors import InputError
from common.files.problems import some
from common.files.tables import Table, open_tables
from common.files.text import MB
from common.markets.clock import HOUR_S, Zone, clock_changes, format_instant, format_time, local_day, parse_zone
from common.numerics.arrays import FloatArray
from regfleet.readers.periods import find_times
from regfleet.readers.prices.layouts import OWN, PUBLISHED
from regfleet.readers.prices.series import Prices, PriceSeries
from regfleet.readers.prices.table import MAX_PRICE_ROWS, Options, Part, headed, read_part
from regfleet.readers.sheet import headed_sheets, other_sheets, read_head

MAX_PRICE_BYTES = 500 * MB


def load_prices(
    path: str | os.PathLike[str],
    *,
    date_order: str | None = None,
    timezone: Zone | str | None = None,
    country: str | None = None,
    column: str | None = None,
) -> Prices:
    """Load the prices of PJM's regulation, of FCR, or of DC, DM and DR, as their operator exports them.

    `date_order` (mdy, dmy or swapped) settles dates such as 01/08/2022, and `timezone` is the zone of times that name
    none. `country` chooses among FCR's prices, and is Germany by default. `column` names the price in any other
    table. Raises InputError with every bad cell.
    """
    name = os.fspath(path)
    options = Options(date_order, None if timezone is None else parse_zone(timezone), country, column)
    notes: list[str] = []
    hints: list[str] = []
    with open_tables(path, MAX_PRICE_BYTES, max_rows=MAX_PRICE_ROWS) as tables:
        read = [(table, next(_parts(table, options, notes, hints), None)) for table in tables]
        notes += other_sheets(table for table, part in read if not part)
    if not (parts := [part for _, part in read if part]):
        needs = "".join(f"\n  {layout.needs}." for layout in (*PUBLISHED, OWN))
        raise InputError(f"{name}: {hints[0] if hints else f'no row has the headings of a price file.{needs}'}")
    first = parts[0]
    if other := next((p for p in parts if (p.market, p.currency) != (first.market, first.currency)), None):
        raise InputError(f"{name}: it holds the prices of two markets, {first.market} and {other.market}. Keep one.")
    if country is not None and first.market != "fcr":
        raise InputError(f"--country applies to FCR's prices, but those in {name} are not.")
    names = dict.fromkeys(each for part in parts for each in part.series)
    series = {
        each: _joined(name, [part.series[each] for part in parts if each in part.series], first.zone, notes)
        for each in names
    }
    notes += _calendar_notes(next(iter(series.values())), first)
    assumed = any(part.zone_assumed for part in parts)
    return Prices(name, first.market, first.currency, first.zone, series, tuple(dict.fromkeys(notes)), assumed)


def _parts(table: Table, options: Options, notes: list[str], hints: list[str]) -> Iterator[Part]:
    """The table's prices, if a row near its top has a layout's headings. What a near miss lacks goes to `hints`."""
    for sheet in headed_sheets(table, *read_head(table)):
        if not (when := find_times(sheet, prefer_utc=True)):
            continue
        if headed(sheet, "typeofreserves"):
            raise sheet.error("these are the prices of aFRR or mFRR, which regfleet does not sell yet.")
        for layout in (*PUBLISHED, OWN):
            needed = {f"{name} price": heading for name, heading in layout.prices.items()}
            needed |= {"product": layout.series[0]} if layout.series else {}
            missing = [name for name, heading in needed.items() if not headed(sheet, heading)]
            if not missing or (layout is OWN and options.column is not None):
                if options.column is not None and len(layout.prices) > 1:
                    raise sheet.error("--price-column names one price, but PJM pays by two.")
                part = read_part(sheet, layout, when, options)
                notes += sheet.account()
                yield part
            elif len(missing) < len(needed):
                hints.append(f"no column is headed as the {missing[0]}. {layout.needs}.")
        if prices := sheet.find(lambda heading: heading.has("price eur usd gbp")):
            hints.insert(
                len(hints) * (len(prices) < 2),
                f"its layout is none that regfleet knows. If one of these columns is the price of your product, per MW "
                f"and hour, name it with --price-column: {some(map(sheet.label, prices))}.",
            )


def _joined(name: str, parts: list[FloatArray], zone: Zone, notes: list[str]) -> PriceSeries:
    """In order of time, and without rows that repeat. Periods with no end last as long as their day's shortest."""
    table = np.concatenate(parts)
    numbers, start_s, end_s, per_mw_h = table[np.argsort(table[:, 1], kind="stable")].T
    rows = numbers.astype(int)
    repeats = np.r_[False, start_s[1:] == start_s[:-1]]
    if len(clashes := np.flatnonzero(repeats[1:] & (per_mw_h[1:] != per_mw_h[:-1]))):
        i = clashes[0]
        when = format_instant(start_s[i], zone)
        raise InputError(f"{name}: rows {rows[i]} and {rows[i + 1]} give different prices for {when}.")
    notes += ["Price rows that repeat an earlier one were left out."] * bool(repeats.any())
    start_s, end_s, per_mw_h, rows = (column[~repeats] for column in (start_s, end_s, per_mw_h, rows))
    end_s = np.where(np.isnan(end_s), start_s + _lengths_s(start_s), end_s)
    for i in np.flatnonzero(end_s[:-1] > start_s[1:])[:1]:
        when = format_instant(start_s[i], zone)
        raise InputError(f"{name}: row {rows[i]}: the period from {when} overlaps that of row {rows[i + 1]}.")
    return PriceSeries(start_s, end_s, per_mw_h)


def _lengths_s(start_s: FloatArray) -> FloatArray:
    """An hour, or less among rows that are closer: a file may go from hours to five minutes, as PJM's did."""
    apart_s = np.diff(start_s)
    shortest_s = apart_s.min(initial=HOUR_S)
    _, hour, counts = np.unique(start_s // HOUR_S, return_inverse=True, return_counts=True)
    return np.where((counts[hour] == 1) & (start_s % HOUR_S == 0), HOUR_S, shortest_s)


def _calendar_notes(series: PriceSeries, part: Part) -> list[str]:
    start_s, end_s, zone = series.start_s, series.end_s, part.zone
    notes = []
    changes = clock_changes(start_s[0], end_s[-1], zone) if (end_s - start_s).max() <= HOUR_S else []
    for change_s, before_s, after_s in changes:
        if start_s[0] < change_s < end_s[-1] and series.index(np.array([change_s])) >= 0:
            hour = format_time(change_s + min(before_s, after_s), None)[:5]
            effect = f"the hour from {hour} twice" if after_s < before_s else f"no hour from {hour}"
            notes.append(f"{local_day(change_s, zone)} is a daylight-saving day: the prices have {effect}.")
    if len(gaps := np.flatnonzero(start_s[1:] > end_s[:-1])):
        hours = (start_s[gaps + 1] - end_s[gaps]).sum() / HOUR_S
        first = format_instant(end_s[gaps[0]], zone)[:16]
        notes.append(f"Hours with no price: {round(hours, 2):,g}, the first from {first}.")
    return notes
