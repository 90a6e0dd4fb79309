"""The results of the FCR auctions, as regelleistung.net exports them: € per MW for each block, by country."""

import re

import numpy as np

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.files.problems import did_you_mean, listing, quoted
from common.files.tables import Row, is_blank
from common.files.text import key, tidy
from common.markets.clock import HOUR_S, parse_zone, to_instants_s, to_wall_s
from regfleet.readers.prices.sheet import Part, Sheet, find
from regfleet.readers.times import shown

NEEDS = "regelleistung.net's has DATE_FROM, PRODUCTNAME and GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]"
_PRICE = re.compile(r"(.*?)settlementcapacityprice")
_BLOCK = re.compile(r"(?:negpos)?[_ ]?(\d\d?)[-_ ](\d\d?)")
# Older exports head their columns with the code.
_COUNTRIES = {
    "at": "austria",
    "be": "belgium",
    "ch": "switzerland",
    "cz": "czechrepublic",
    "czechia": "czechrepublic",
    "de": "germany",
    "dk": "denmark",
    "fr": "france",
    "nl": "netherlands",
    "si": "slovenia",
}


def missing(heading: Row) -> list[str]:
    found = {"DATE_FROM": _column(heading, "datefrom"), "PRODUCTNAME": _column(heading, "productname", "product")}
    return [name for name, column in found.items() if column is None] + ["settlement price"] * (not _countries(heading))


def read(sheet: Sheet) -> Part:
    heading, berlin = sheet.heading, parse_zone("Europe/Berlin")
    first, last = _column(heading, "datefrom"), _column(heading, "dateto")
    product, tender = _column(heading, "productname", "product"), _column(heading, "tendernumber")
    assert first is not None and product is not None
    price = _price_column(sheet)
    sheet.drop_furniture(first, [price])
    if tender is not None:
        later = [bool((number := parse_quantity(cell)) and number.value > 1) for cell in sheet.cells(tender)]
        sheet.notes += [f"The results of a second tender were left out: {sum(later):,} of the rows."] * any(later)
        sheet.keep(not is_later for is_later in later)
    sheet.keep(not is_blank(cell) and tidy(str(cell)) not in "-–" for cell in sheet.cells(price))
    hours = _hours(sheet, product)
    days_s = [
        to_wall_s(sheet.times(column, None, berlin, as_written=True).instants_s, berlin)
        for column in (first, first if last is None else last)
    ]
    # A block may end at the midnight of the next day, which some exports give as DATE_TO.
    days_s[1] = np.where(hours[1] - hours[0] < 24, days_s[0], days_s[1])
    start_s, end_s = (to_instants_s(day_s + hour * HOUR_S, berlin) for day_s, hour in zip(days_s, hours, strict=True))
    per_mw = sheet.money({"price": price}, "EUR")["price"]
    per_mw_h = per_mw * HOUR_S / np.maximum(end_s - start_s, 1)
    return Part("fcr", "EUR", berlin, False, {"fcr": sheet.periods(start_s, end_s, per_mw_h)})


def _column(heading: Row, *keys: str) -> int | None:
    return find(heading, lambda cell: key(cell) in keys)


def _countries(heading: Row) -> dict[str, int]:
    matches = ((_PRICE.match(key(cell)), column) for column, cell in enumerate(heading))
    return {_COUNTRIES.get(match[1], match[1]): column for match, column in matches if match}


def _price_column(sheet: Sheet) -> int:
    countries, asked = _countries(sheet.heading), sheet.options.country
    wanted = _COUNTRIES.get(key(asked), key(asked)) if asked else "germany"
    if asked is None and len(countries) == 1:
        return next(iter(countries.values()))
    if wanted not in countries:
        raise InputError(
            f"{sheet.table.place}: there are no prices for {quoted(asked or 'Germany')}. Choose one of "
            f"{', '.join(countries)} with --country.{did_you_mean(wanted, countries)}"
        )
    if asked is None:
        sheet.notes.append("The prices are Germany's. --country chooses another.")
    return countries[wanted]


def _hours(sheet: Sheet, column: int) -> np.ndarray:
    """The hours at which each row's block begins and ends."""
    hours, problems = [], []
    for (number, _), cell in zip(sheet.rows, sheet.cells(column), strict=True):
        block = _BLOCK.fullmatch("00_24" if key(cell) == "negpos" else tidy(str(cell)).lower())
        if block and int(block[1]) < int(block[2]) <= 24:
            hours.append((int(block[1]), int(block[2])))
        else:
            place = sheet.table.cell(number, column)
            problems.append(f"{place} is {shown(cell)}, but it must be a block of FCR, such as NEGPOS_00_04.")
    if problems:
        raise InputError(listing(problems, 20))
    return np.array(hours, dtype=float).reshape(-1, 2).T
