"""The results of Britain's auctions of DC, DM and DR, as NESO exports them: £ per MW and hour."""

import re

import numpy as np

from common.errors import InputError
from common.files.tables import Row, is_blank
from common.files.text import key
from common.markets.clock import HOUR_S, UTC, Zone, parse_zone, to_instants_s, to_wall_s
from common.numerics.arrays import FloatArray
from regfleet.readers.prices.sheet import Part, Periods, Sheet, find
from regfleet.readers.times import shown

NEEDS = "NESO's has auctionProduct, deliveryStart, deliveryEnd and clearingPrice"
_SERVICE = re.compile(r"(?:d([cmr])|dynamic(c)ontainment|dynamic(m)oderation|dynamic(r)egulation)(l|h)(?:f|ow|igh)?")
_BLOCK_S = 4 * HOUR_S
_FIRST_BLOCK_S = 23 * HOUR_S


def missing(heading: Row) -> list[str]:
    return [name for name, column in _columns(heading).items() if column is None]


def read(sheet: Sheet) -> Part:
    product, start, price = (column or 0 for column in _columns(sheet.heading).values())
    end, london = find(sheet.heading, lambda cell: key(cell).startswith("deliveryend")), parse_zone("Europe/London")
    sheet.drop_furniture(start, [price])
    cells = sheet.cells(product)
    names = {cell: _series_name(cell) for cell in dict.fromkeys(cells)}
    if others := [cell for cell, name in names.items() if name is None]:
        if len(others) == len(names):
            raise InputError(f"{sheet.table.place}: it has prices for {shown(others[0])}, but none for DC, DM or DR.")
        sheet.notes.append(f"Price rows of another service, such as {shown(others[0])}, were left out.")
    sheet.keep(
        names[cell] is not None and not is_blank(paid) for cell, paid in zip(cells, sheet.cells(price), strict=True)
    )
    times = sheet.times(start, None, UTC)
    zone = None if times.named else _zone_of_blocks(times.instants_s, london)
    assumed = not times.named and zone is None and sheet.options.timezone is None
    zone = zone or sheet.options.timezone or (UTC if key(sheet.heading[product]) == "auctionproduct" else london)
    start_s = sheet.times(start, None, zone).instants_s
    if end is None:
        end_s = to_instants_s(to_wall_s(start_s, london) + _BLOCK_S, london)
    else:
        end_s = sheet.times(end, None, zone, as_written=True).instants_s
    whole = sheet.periods(start_s, end_s, sheet.money({"price": price}, "GBP")["price"])
    of_row = np.array([names[cell] for cell in sheet.cells(product)])
    series = {}
    for name in sorted(set(of_row.tolist())):
        own = np.flatnonzero(of_row == name)
        series[name] = Periods([whole.rows[i] for i in own], start_s[own], end_s[own], whole.per_mw_h[own])
    return Part("gb", "GBP", london, assumed, series)


def _columns(heading: Row) -> dict[str, int | None]:
    keys = list(map(key, heading))
    return {
        "auctionProduct": next(
            (keys.index(name) for name in ("auctionproduct", "service", "product") if name in keys), None
        ),
        "deliveryStart": find(heading, lambda cell: key(cell).startswith("deliverystart")),
        "clearingPrice": find(heading, lambda cell: key(cell).startswith("clearingprice")),
    }


def _series_name(cell: object) -> str | None:
    """DCL gives dc-low."""
    match = _SERVICE.fullmatch(key(cell))
    return f"d{''.join(filter(None, match.groups()[:4]))}-{'low' if match[5] == 'l' else 'high'}" if match else None


def _zone_of_blocks(written_s: FloatArray, london: Zone) -> Zone | None:
    """Exports are in local time until November 2023 and in UTC since. Blocks begin at 23:00 local, which tells."""
    for zone, local_s in ((london, written_s), (UTC, to_wall_s(written_s, london))):
        if not ((local_s - _FIRST_BLOCK_S) % _BLOCK_S).any():
            return zone
    return None
