"""PJM's regulation prices: Data Miner's exports, gridstatus's, and tables that people make of them."""

import numpy as np

from common.files.tables import Row, is_blank
from common.files.text import key, words
from common.markets.clock import DAY_S, HOUR_S, Zone, clock_changes, parse_zone
from common.numerics.arrays import FloatArray
from regfleet.readers.prices.sheet import Part, Sheet, find, time_columns
from regfleet.readers.times import read_stamp, shown
from regfleet.readers.zones import EASTERN

NEEDS = "PJM's has datetime_beginning_ept, reg_ccp (the capability price) and reg_pcp (the performance price)"
_PRICE_WORDS = {"capability": {"ccp", "rmccp", "capability"}, "performance": {"pcp", "rmpcp", "performance", "rmmcp"}}
# An export of all ancillary services has rows for reserves and for sub-zones too. Each has its headings, best first.
_WANTED = {
    "service": (("servicetype", "service", "ancillaryservice"), {"reg", "regulation"}),
    "locale": (("locale",), {"pjmrto", "rto"}),
}


def missing(heading: Row) -> list[str]:
    """What a row of headings lacks to be this layout's."""
    absent = [f"{name} price" for name, column in _price_columns(heading).items() if column is None]
    return ["hour's beginning"] * (time_columns(heading)[0] is None) + absent


def read(sheet: Sheet) -> Part:
    time, date = time_columns(sheet.heading)
    assert time is not None
    columns = {name: column for name, column in _price_columns(sheet.heading).items() if column is not None}
    _keep_regulation(sheet, time)
    sheet.drop_furniture(time, list(columns.values()))
    eastern = parse_zone(EASTERN)
    times = sheet.times(time, date, sheet.options.timezone or eastern)
    start_s = _with_repeated_hour_by_utc(sheet, time, times.instants_s, eastern)
    prices = sheet.money({f"{name} price": column for name, column in columns.items()}, "USD")
    series = {name: sheet.periods(start_s, None, prices[f"{name} price"]) for name in columns}
    return Part("pjm", "USD", eastern, not (times.named or sheet.options.timezone), series)


def _with_repeated_hour_by_utc(sheet: Sheet, time: int, start_s: FloatArray, zone: Zone) -> FloatArray:
    """Data Miner gives UTC too, which tells the autumn's two hours from 01:00 apart in any order of the rows."""
    utc = find(sheet.heading, lambda cell: key(cell) == "datetimebeginningutc")
    for change_s, before_s, after_s in clock_changes(start_s.min(), start_s.max(), zone):
        twice = (np.abs(start_s - change_s + 0.5) < HOUR_S) & (after_s < before_s)
        if utc is not None and utc != time and twice.any():
            cells = sheet.cells(utc)
            for i in np.flatnonzero(twice):
                stamp = read_stamp(cells[i])
                if stamp and stamp[1] is not None and abs(lead_s := stamp[1] - start_s[i] % DAY_S) == HOUR_S:
                    start_s[i] += lead_s
    return start_s


def _price_columns(heading: Row) -> dict[str, int | None]:
    def is_price(cell: object, known: set[str]) -> bool:
        names = set(words(cell))
        return bool(names & known or key(cell).removeprefix("reg") in known) and not names & {"score", "credit"}

    return {name: find(heading, lambda cell: is_price(cell, known)) for name, known in _PRICE_WORDS.items()}  # noqa: B023


def _keep_regulation(sheet: Sheet, time: int) -> None:
    keys = list(map(key, sheet.heading))
    for what, (headings, wanted) in _WANTED.items():
        if (column := next((keys.index(name) for name in headings if name in keys), None)) is None:
            continue
        cells = sheet.cells(column)
        fits = {cell: bool(wanted & {*words(cell), key(cell)}) for cell in set(cells)}
        if any(fits.values()):
            kept = [fits[cell] or is_blank(cell) for cell in cells]
            rows = zip(cells, kept, sheet.cells(time), strict=True)
            others = (cell for cell, keep, when in rows if not keep and read_stamp(when, heading=sheet.heading[time]))
            if (other := next(others, None)) is not None:
                sheet.notes.append(f"Price rows of another {what}, such as {shown(other)}, were left out.")
            sheet.keep(kept)
