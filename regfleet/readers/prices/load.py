"""Find a price file's layout, and join its sheets into one series for each price."""

import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.tables import Row, Table, filled_rows, open_tables
from common.files.text import MB
from common.markets.clock import HOUR_S, Zone, clock_changes, format_instant, format_time, local_day, parse_zone
from regfleet.readers.prices import fcr, gb, pjm, plain
from regfleet.readers.prices.series import Prices, PriceSeries
from regfleet.readers.prices.sheet import Options, Part, Periods, Sheet

MAX_PRICE_BYTES = 500 * MB
MAX_PRICE_ROWS = 2_000_000
_HEADING_ROWS = 50


class _Layout(NamedTuple):
    """`missing` lists what a row of headings lacks of the three things that the layout `needs`."""

    missing: Callable[[Row], list[str]]
    read: Callable[[Sheet], Part]
    needs: str


_LAYOUTS = [_Layout(module.missing, module.read, module.NEEDS) for module in (pjm, fcr, gb, plain)]


def load_prices(
    path: str | os.PathLike[str],
    *,
    date_order: str | None = None,
    timezone: Zone | str | None = None,
    country: str | None = None,
) -> Prices:
    """Load the prices of PJM's regulation, of FCR, or of DC, DM and DR, as their operator exports them.

    `date_order` (mdy, dmy or swapped) settles dates such as 01/08/2022, and `timezone` is the zone of times that name
    none. `country` chooses among FCR's prices, and is Germany by default. Raises InputError with every bad cell.
    """
    name = os.fspath(path)
    options = Options(date_order, None if timezone is None else parse_zone(timezone), country)
    notes: list[str] = []
    lacking: list[tuple[list[str], _Layout]] = []
    with open_tables(path, MAX_PRICE_BYTES, max_rows=MAX_PRICE_ROWS) as tables:
        parts = [part for table in tables if (part := _read(table, options, notes, lacking))]
    if not parts:
        raise _unknown_layout(name, lacking)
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


def _read(table: Table, options: Options, notes: list[str], lacking: list[tuple[list[str], _Layout]]) -> Part | None:
    """None if no row near the top has a layout's headings. What each of them lacks is added to `lacking`."""
    rows = filled_rows(table)
    above: list[Row] = []
    for _, heading in itertools.islice(rows, _HEADING_ROWS):
        for layout in _LAYOUTS:
            if missing := layout.missing(heading):
                lacking.append((missing, layout))
                continue
            below = list(itertools.islice(rows, MAX_PRICE_ROWS + 1))
            if len(below) > MAX_PRICE_ROWS:
                raise InputError(f"{table.place}: it has more than {MAX_PRICE_ROWS:,} rows, the limit. Split it.")
            return layout.read(Sheet(table, heading, above, below, options, notes))
        above.append(heading)
    return None


def _unknown_layout(name: str, lacking: list[tuple[list[str], _Layout]]) -> InputError:
    for missing, layout in lacking:
        if len(missing) == 1 and layout is not _LAYOUTS[-1]:
            return InputError(f"{name}: no column is headed as the {missing[0]}. {layout.needs}.")
    needs = "".join(f"\n  {layout.needs}." for layout in _LAYOUTS)
    return InputError(f"{name}: no row has the headings of a price file.{needs}")


def _joined(name: str, parts: list[Periods], zone: Zone, notes: list[str]) -> PriceSeries:
    """In order of time, and without rows that repeat. Periods with no end last as long as their day's shortest."""
    start_s = np.concatenate([part.start_s for part in parts])
    order = np.argsort(start_s, kind="stable")
    start_s, per_mw_h = start_s[order], np.concatenate([part.per_mw_h for part in parts])[order]
    rows = np.concatenate([part.rows for part in parts])[order]
    end_s = np.concatenate([part.start_s * np.nan if part.end_s is None else part.end_s for part in parts])[order]
    repeats = np.r_[False, start_s[1:] == start_s[:-1]]
    if len(clashes := np.flatnonzero(repeats[1:] & (per_mw_h[1:] != per_mw_h[:-1]))):
        i = clashes[0]
        when = format_instant(start_s[i], zone)
        raise InputError(f"{name}: rows {rows[i]} and {rows[i + 1]} give different prices for {when}.")
    notes += ["Price rows that repeat an earlier one were left out."] * bool(repeats.any())
    start_s, end_s, per_mw_h, rows = (column[~repeats] for column in (start_s, end_s, per_mw_h, rows))
    end_s = np.where(np.isnan(end_s), start_s + _lengths_s(start_s), end_s)
    if len(wrong := np.flatnonzero((end_s <= start_s) | (end_s > np.append(start_s[1:], np.inf)))):
        i = wrong[0]
        problem = "does not end after it begins" if end_s[i] <= start_s[i] else f"overlaps that of row {rows[i + 1]}"
        raise InputError(f"{name}: row {rows[i]}: the period from {format_instant(start_s[i], zone)} {problem}.")
    return PriceSeries(start_s, end_s, per_mw_h)


def _lengths_s(start_s: np.ndarray) -> np.ndarray:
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
