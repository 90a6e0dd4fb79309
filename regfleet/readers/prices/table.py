"""Read one table of prices by its layout."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.headings import Heading, read_heading
from common.files.numbers import decimal_mark, parse_quantity
from common.files.problems import did_you_mean, quoted, some
from common.files.tables import shown
from common.files.text import tidy
from common.markets.clock import HOUR_S, UTC, Zone, parse_zone, to_wall_s
from common.numerics.arrays import FloatArray
from regfleet.readers.periods import Periods, When, later_s, read_periods, read_rows
from regfleet.readers.prices.layouts import COUNTRIES, FIRST_BRITISH_BLOCK_S, Layout
from regfleet.readers.sheet import Block, Sheet

MAX_PRICE_ROWS = 2_000_000
_MOST_PER_MW = 1e6
_CURRENCIES = "usd eur gbp chf dkk sek nok pln czk huf ron bgn aud cad nzd jpy"
_SIGNS = {"USD": "$", "EUR": "€", "GBP": "£"}
_PER_MW = {"mw": 1.0, "mwh": 1.0, "kw": 1e3, "kwh": 1e3}
_EMPTY = ("", "-", "–", "n/e")


class Options(NamedTuple):
    """What the user says about a price file."""

    date_order: str | None
    timezone: Zone | None
    country: str | None
    column: str | None


class Part(NamedTuple):
    """What one table holds. Each series has rows of row number, start, end (NaN for none) and price."""

    market: str
    currency: str
    zone: Zone
    zone_assumed: bool
    series: dict[str, FloatArray]


def headed(sheet: Sheet, pattern: str) -> list[int]:
    """The columns that fit the first of the pattern's alternatives that any does."""
    for part in [pattern] if "(" in pattern else pattern.split("|"):
        if found := sheet.find(lambda heading: re.fullmatch(part, heading.key) and not heading.has("score credit")):  # noqa: B023
            return found
    return []


def read_part(sheet: Sheet, layout: Layout, when: When, options: Options) -> Part:
    columns = {name: _price_column(sheet, layout, name, options) for name in layout.prices}
    market = parse_zone(layout.zone) if layout.zone else None
    zone = market if layout.written_in == "surely" else options.timezone or market
    block = read_rows(sheet, when, list(columns.values()), zone, MAX_PRICE_ROWS)
    _select(block, layout, columns.values())
    periods, is_sure = _periods(block, layout, when, zone, options.date_order)
    starts, end_s = periods
    if not starts.dated:
        raise InputError(f"{starts.place(0)} has no date, but prices need their dates. Add a column headed Date.")
    if (clock := market or starts.zone) is None:
        raise sheet.error("its times name no zone. Give --timezone, or head them, say, Start (UTC).")
    sheet.mark = decimal_mark(itertools.chain(*(block.cells[c] for c in columns.values())), sheet.table.separator)
    _join_unit_columns(block, columns.values())
    currency = _currency(block, layout, columns.values())
    series = {name: _prices(block, column, currency, layout, periods) for name, column in columns.items()}
    sheet.refuse_unread()
    series = {name: np.column_stack([block.rows, starts.time_s, end_s, prices]) for name, prices in series.items()}
    if layout.series:
        sheet.used.add(column := headed(sheet, layout.series[0])[0])
        (whole,), names = series.values(), np.array([_series_name(layout, cell) for cell in block.cells[column]])
        series = {name: whole[names == name] for name in sorted(set(names.tolist()))}
    return Part(layout.market, currency, clock, not (is_sure or options.timezone), series)


def _price_column(sheet: Sheet, layout: Layout, name: str, options: Options) -> int:
    if options.column is not None and len(layout.prices) == 1:
        return sheet.choose(options.column, sheet.find(lambda heading: heading.text))
    found = headed(sheet, layout.prices[name])
    matches = [(re.fullmatch(layout.prices[name], sheet.headings[c].key), c) for c in found]
    if not (countries := {COUNTRIES.get(m[1], m[1]): c for m, c in matches if m and m.groups()}):
        if len(found) > 1:
            sheet.notes.append(f"The {name} is column {sheet.label(found[0])}, not {sheet.label(found[1])}.")
        return found[0]
    asked = read_heading(options.country or (next(iter(countries)) if len(countries) == 1 else "germany")).key
    if (wanted := COUNTRIES.get(asked, asked)) not in countries:
        raise sheet.error(
            f"there are no prices for {quoted(options.country or 'Germany')}. Choose one of "
            f"{', '.join(countries)} with --country.{did_you_mean(wanted, countries)}"
        )
    if len(countries) > 1 and options.country is None:
        sheet.notes.append("The prices are Germany's. --country chooses another.")
    return countries[wanted]


def _series_name(layout: Layout, cell: object) -> str:
    names = layout.series[1] if layout.series else {}
    return next((name for name, pattern in names.items() if re.fullmatch(pattern, read_heading(cell).key)), "")


def _select(block: Block, layout: Layout, prices: Iterable[int]) -> None:
    """Leave out, with a note, the rows of other services and those with no price."""
    sheet = block.sheet

    def keep(column: int, wanted: set[object], what: str) -> None:
        kept = [cell in wanted for cell in block.cells[column]]
        if not any(kept):
            raise sheet.error(f"it has only rows {what}, so none is left. {layout.needs}.")
        if not all(kept):
            sheet.notes.append(f"Rows {what} were left out: {some(map(str, block.rows[~np.array(kept)]), 3)}.")
        block.keep(kept)

    for heading, pattern in [*layout.only.items(), *([(layout.series[0], "")] if layout.series else [])]:
        for column in headed(sheet, heading)[:1]:
            cells = dict.fromkeys(block.cells[column])
            fits = {c for c in cells if re.fullmatch(f"{pattern}|", " ".join(read_heading(c).words))}
            fits = fits if pattern else {cell for cell in cells if _series_name(layout, cell)}
            others = some((shown(cell) for cell in cells if cell not in fits), 5)
            # A table that someone has filtered already may have only another locale, or another spelling.
            if fits or not pattern:
                keep(column, fits, f"whose {sheet.label(column)} is {others}")
                sheet.used |= {column} if pattern else set()
    for column in prices if layout.may_be_empty else ():
        keep(column, {cell for cell in block.cells[column] if tidy(cell) not in _EMPTY}, "with no price")


def _periods(block: Block, layout: Layout, when: When, zone: Zone | None, order: str | None) -> tuple[Periods, bool]:
    """Also whether their zone is more than assumed."""
    is_sure = layout.written_in == "surely" or layout.zone is None
    if layout.per_period and when.date is None:
        raise block.sheet.error(f"no column names the blocks, as in NEGPOS_00_04. {layout.needs}.")
    if layout.written_in == "blocks" and layout.zone:
        market = parse_zone(layout.zone)
        written_s = read_periods(block, when, UTC, order, layout.period_s).starts.time_s
        for name, local_s in ((UTC, to_wall_s(written_s, market)), (market, written_s)):
            if not ((local_s - FIRST_BRITISH_BLOCK_S) % layout.period_s).any():
                zone, is_sure = name, True
    starts, end_s = read_periods(block, when, zone, order, layout.period_s)
    if layout.period_s > HOUR_S:
        starts.zone = parse_zone(layout.zone or "UTC")
        end_s = np.where(np.isnan(end_s), later_s(starts, np.full(len(end_s), layout.period_s)), end_s)
    starts.refuse(np.isnan(end_s) & layout.per_period, " names no block, such as NEGPOS_00_04.")
    return Periods(starts, end_s), is_sure or starts.named


def _join_unit_columns(block: Block, prices: Iterable[int]) -> None:
    """What a column of units or currencies says becomes a part of each price's heading."""
    sheet = block.sheet
    for column in sheet.find(lambda heading: heading.key in ("unit", "priceunit", "currency")):
        units = {read_heading(cell) for cell in block.cells[column]}
        if any(unit.has(_CURRENCIES) for unit in units):
            if len({unit.key for unit in units}) > 1:
                raise sheet.error(f"column {sheet.label(column)} has several units. Keep one.")
            sheet.used.add(column)
            for price in prices:
                sheet.headings[price] = read_heading(sheet.headings[price].text, block.cells[column][0])


def _currency(block: Block, layout: Layout, columns: Iterable[int]) -> str:
    sheet = block.sheet
    for column in columns:
        heading, number = sheet.headings[column], parse_quantity(block.cells[column][0])
        code = re.fullmatch(r"price(?!per|[km]w)([a-z]{3})(?:(?:per)?[km]w.*)?", heading.key)
        own = heading.unit(_CURRENCIES.split()) or (code and code[1])
        if layout.currency and own and own.upper() != layout.currency:
            label = sheet.label(column)
            raise sheet.error(f"column {label} is in {own.upper()}, but that market pays in {layout.currency}.")
        others = read_heading(number.unit if number else "", *sheet.remarks.values())
        if currency := layout.currency or own or others.unit(_CURRENCIES.split()):
            return currency.upper()
    raise sheet.error("its prices name no currency. Head their column, say, Price (EUR/MW/h).")


def _prices(block: Block, column: int, currency: str, layout: Layout, periods: Periods) -> FloatArray:
    """Per MW and hour. The unit is that of the cell, the heading or a title."""
    sheet, money = block.sheet, currency.lower()
    stated = [sheet.headings[column], *filter(_is_price_unit, map(read_heading, sheet.remarks.values()))]
    unit = next(filter(lambda heading: heading.unit(_PER_MW), stated), Heading())
    factor = _PER_MW.get(unit.unit(_PER_MW) or "", 1.0) / (100 if unit.has("ct cent cents") else 1)
    units = {sign + per: scale for sign in (money, "") for per, scale in _PER_MW.items()} | {"": factor, money: factor}
    need = f"but it must be a number in {_SIGNS.get(currency, currency)}/MW. Mend it, or delete the row"
    prices = block.numbers(column, units, need)
    block.fault(np.isnan(prices) | (np.isfinite(prices) & (np.abs(prices) > _MOST_PER_MW)), column, need)
    hours = (periods.end_s - periods.starts.time_s) / HOUR_S
    is_vague = unit.has("mw kw") and not unit.has("h hour") and layout.zone is None and (hours > 1).any()
    if (unit.has("day week month year block period 4h") and not unit.has("mwh")) or is_vague:
        raise sheet.error(
            f"is {quoted(unit.text)} a price per hour, or per period? Give it per hour, "
            "and head it, say, Price (EUR/MW/h)."
        )
    return prices / hours if layout.per_period and not unit.has("h hour mwh") else prices


def _is_price_unit(remark: Heading) -> bool:
    return bool(re.search(rf"(?:{_CURRENCIES.replace(' ', '|')}|ct) (?:per )?[km]wh?\b", " ".join(remark.words)))
