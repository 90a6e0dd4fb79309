"""A table of one's own: when each period begins, and its one price per MW and hour."""

import re

from common.errors import InputError
from common.files.tables import Row
from common.files.text import key, tidy
from regfleet.readers.prices.sheet import CURRENCIES, Part, Sheet, find, time_columns

NEEDS = "A table of your own has start and price (EUR/MW/h)"
_PRICE = re.compile(r"(price|preis)([a-z]{3})?((per)?mw(per)?(h|hour)?)?")
_CODE = re.compile(r"(?:price|preis)[\W_]*(?!per|mwh)([a-z]{3})(?![a-z])")


def missing(heading: Row) -> list[str]:
    return ["start"] * (time_columns(heading)[0] is None) + ["price"] * (_price_column(heading) is None)


def read(sheet: Sheet) -> Part:
    (time, date), price = time_columns(sheet.heading), _price_column(sheet.heading)
    assert time is not None and price is not None
    sheet.drop_furniture(time, [price])
    times = sheet.times(time, date, sheet.options.timezone)
    if times.zone is None:
        raise InputError(
            f"{sheet.table.place}: its times name no zone. Give --timezone, or name it in the heading, as in "
            "Start (UTC)."
        )
    currency = _currency(sheet, price)
    periods = sheet.periods(times.instants_s, None, sheet.money({"price": price}, currency)["price"])
    return Part("own", currency, times.zone, False, {"price": periods})


def _price_column(heading: Row) -> int | None:
    return find(heading, lambda cell: _PRICE.fullmatch(key(cell)))


def _currency(sheet: Sheet, column: int) -> str:
    heading = tidy(str(sheet.heading[column])).lower()
    if code := _CODE.match(heading):
        return code[1].upper()
    text = heading + tidy(str(sheet.cells(column)[0])).lower()
    if currency := next((code for code, signs in CURRENCIES.items() if any(sign in text for sign in signs)), None):
        return currency
    raise InputError(f"{sheet.table.place}: its prices name no currency. Head their column, say, Price (EUR/MW/h).")
