"""Each publisher's price file, as data. Headings are patterns for their keys, such as `regccp` for `reg_ccp`."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from common.markets.clock import HOUR_S
from regfleet.readers.zones import BERLIN, EASTERN, LONDON


class Layout(NamedTuple):
    """`prices` has the heading of each price. With a group in it, there is a column for each country.

    `only` has the headings of columns that select rows, and the cells to keep. `series` is the heading of a column
    that names each row's price, and the names that its cells stand for. `zone` is the market's clock, and
    `written_in` says whether the times are surely on it, are assumed to be, or show it by where the blocks begin.
    """

    market: str
    needs: str
    prices: Mapping[str, str]
    currency: str | None = None
    zone: str | None = None
    written_in: Literal["surely", "assumed", "blocks"] = "assumed"
    period_s: float = HOUR_S
    per_period: bool = False
    may_be_empty: bool = True
    only: Mapping[str, str] = {}
    series: tuple[str, Mapping[str, str]] | None = None


_BRITISH = {
    f"d{name[0]}-{side}": f"(d{name[0]}|dynamic{name})({side}|{side[0]}f?)"
    for name in ("containment", "moderation", "regulation")
    for side in ("high", "low")
}
PUBLISHED = (
    Layout(
        "pjm",
        "PJM's has datetime_beginning_ept, reg_ccp (the capability price) and reg_pcp (the performance price)",
        {"capability": ".*(?:ccp|capability).*", "performance": ".*(?:pcp|rmmcp|performance).*"},
        "USD",
        EASTERN,
        may_be_empty=False,
        # An export of all ancillary services has rows for reserves and for sub-zones too.
        only={"servicetype|service|ancillaryservice": "(.* )?reg(ulation)?( .*)?", "locale": "(.* |pjm)?rto( .*)?"},
    ),
    Layout(
        "fcr",
        "regelleistung.net's has DATE_FROM, PRODUCTNAME and GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]",
        {"fcr": "(.*?)settlementcapacityprice.*"},
        "EUR",
        BERLIN,
        "surely",
        per_period=True,
        only={"tendernumber": "(?![2-9]).*"},
    ),
    Layout(
        "gb",
        "NESO's has auctionProduct, deliveryStart, deliveryEnd and clearingPrice",
        {"clearing": "clearingprice.*"},
        "GBP",
        LONDON,
        # Exports are in local time until November 2023, and in UTC since.
        "blocks",
        4 * HOUR_S,
        series=("auctionproduct|service|product", _BRITISH),
    ),
)
OWN = Layout(
    "own",
    "A table of your own has start and price (EUR/MW/h), or a column that --price-column names",
    {"price": "price(?:[a-z]{3})?(?:(?:per)?[km]w(?:per)?(?:h|hour)?)?"},
)
FIRST_BRITISH_BLOCK_S = 23 * HOUR_S
# Older FCR exports head their columns with the code.
COUNTRIES = {"at": "austria", "be": "belgium", "ch": "switzerland", "cz": "czechrepublic", "czechia": "czechrepublic"}
COUNTRIES |= {"de": "germany", "dk": "denmark", "fr": "france", "nl": "netherlands", "si": "slovenia"}
