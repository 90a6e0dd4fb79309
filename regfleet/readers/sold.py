"""What each row of a schedule sells: its bid in kW and its product, from whichever columns and titles say so."""

import contextlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from common.files.headings import Heading, read_heading, stated_units
from common.files.numbers import decimal_mark, parse_quantity
from common.files.problems import some
from common.files.tables import is_blank, shown
from common.files.text import tidy
from common.markets.product_settings import product_name
from common.numerics.arrays import FloatArray
from regfleet.readers.periods import Periods
from regfleet.readers.sheet import Block

MAX_BID_KW = 1e9
_KW_IN = {"w": 1e-3, "kw": 1.0, "mw": 1e3, "gw": 1e6}
_NEED = "but it must be a power in kW or MW, from 0 to 1e9 kW. 0 sits the period out"
_BID = "bid bids award awarded assignment assigned allocated contracted sold"
_POWER = f"{_BID} power capacity volume quantity kw mw"
_NO_POWER = "price usd eur gbp id kwh mwh revenue cost soc %"
_PRODUCT = re.compile(r"\b(fcr|reg ?d|^pjm(?= [km]w$)|d[cmr](?: ?(?:low|high|l|h))?)\b")
_TITLE_PRODUCT = re.compile(r"\b(?:[am]FRR|FCR|PRL|SRL|RegD|D[CMR])(?=[LH]?\b)|(?i:(?<=product: )\w+)")
_SPELLED = re.compile(r"dynamic (c)ontainment|dynamic (m)oderation|dynamic (r)egulation")
_NOT_SOLD = "afrr mfrr frr ffr srl mrl rega fcrn fcrd"
_ONE_WAY = "up down pos neg positive negative low high charge discharge"
_DIRECTION = "is for one direction. Name that in the product, as in dc-low. The other products are symmetric."
_STACKED = (
    " sells several products at once, which only the British ones allow. Give those one bid, and a product such as "
    "dc:0.6+dr:0.4."
)
_STATUS = "says that some bids do not hold. Set those to 0, and delete it."


class _Refusal(NamedTuple):
    """A column that would change what is sold, known by a word of its heading and of a cell. "" fits any."""

    heading: str
    cell: str
    cause: str


_NEVER = (
    _Refusal("baseline basepoint setpoint", "", "gives a baseline, which regfleet cannot follow yet. Delete it."),
    _Refusal(_NOT_SOLD, "", "gives a product that regfleet does not sell. Delete it."),
)
_UNLESS_USED = (
    _Refusal("", "up down pos neg positive negative", _DIRECTION),
    _Refusal("direction side", _ONE_WAY, _DIRECTION),
    _Refusal("", "rejected declined cancelled canceled withdrawn abgelehnt storniert", _STATUS),
    _Refusal("status accepted active enabled cleared won", "0 no n false lost off nein falsch", _STATUS),
)
_WITHOUT_ENDS = _Refusal("duration length minutes hours", "", "gives the periods' length. Give their ends instead.")
_WITHOUT_DATES = _Refusal(
    "",
    "mon tue wed thu fri sat sun monday saturday sunday mo sa so weekday weekdays weekend monfri",
    "names days of the week, but times with no date hold every day. Give the dates.",
)


def is_power(heading: Heading) -> bool:
    return not heading.has(_NO_POWER) and bool(heading.has(_POWER) or _product_in(heading))


def read_sold(block: Block, periods: Periods, usual: str) -> list[tuple[float, str]]:
    """`usual` is the product of the rows that name none."""
    sheet = block.sheet
    _refuse_unused(block, _NEVER)
    columns = _bid_columns(block)
    sheet.mark = decimal_mark(itertools.chain(*(block.cells[c] for c in columns)), sheet.table.separator)
    by_column = np.array([_bids_kw(block, column, may_be_empty=len(columns) > 1) for column in columns])
    periods.starts.refuse((by_column > 0).sum(axis=0) > 1, _STACKED)
    bids_kw, headed = by_column.max(axis=0).tolist(), [_product_in(sheet.headings[c]) for c in columns]
    products = _products(block, bids_kw, [headed[k] for k in by_column.argmax(axis=0)], usual)
    has_ends = not np.isnan(periods.end_s).any()
    _refuse_unused(
        block, _UNLESS_USED + (_WITHOUT_ENDS,) * (not has_ends) + (_WITHOUT_DATES,) * (not periods.starts.dated)
    )
    sheet.refuse_unread()
    return list(zip(bids_kw, products, strict=True))


def _refuse_unused(block: Block, refusals: tuple[_Refusal, ...]) -> None:
    sheet = block.sheet
    for column in sorted(sheet.filled - sheet.used):
        keys = {read_heading(shown(cell)).key for cell in set(block.cells[column]) if not is_blank(cell)}
        for refusal in refusals:
            fits = keys.intersection(refusal.cell.split()) if refusal.cell else keys - {"0", "00"}
            if fits and (not refusal.heading or _is_headed(sheet.headings[column], refusal.heading)):
                raise sheet.error(f"column {sheet.label(column)} {refusal.cause}")


def _is_headed(heading: Heading, names: str) -> bool:
    """Two words count as one too, as in FCR-N."""
    pairs = map("".join, itertools.pairwise(heading.words))
    return not heading.has(_NO_POWER) and Heading("", (*heading.words, *pairs)).has(names)


def _product_in(heading: Heading) -> str:
    match = _PRODUCT.search(_SPELLED.sub(r"d\1\2\3", " ".join(heading.words)))
    return product_name(re.sub(" (?=low|high)", "-", match[1])) if match else ""


def _bid_columns(block: Block) -> list[int]:
    """One for each product that heads a column, or else the one that is most surely the bid."""
    sheet, headings = block.sheet, block.sheet.headings
    headed = sheet.find(is_power)
    numeric = [c for c in headed if any(map(parse_quantity, set(block.cells[c])))]
    powers = [c for c in numeric if not any(_is_headed(headings[c], each.heading) for each in _NEVER)] or headed
    named = {_product_in(headings[c]): c for c in powers if _product_in(headings[c])}
    chosen = [c for c in powers if _product_in(headings[c]) or headings[c].has(_BID)] or powers
    if len(chosen) > max(1, len(named)):
        labels = " and ".join(map(sheet.label, chosen[:2]))
        raise sheet.error(f"both {labels} could be the bid. Keep one, or head only that one bid.")
    for c in chosen:
        if re.search(r"(?i)[(\[](?:x?\s?\d+ ?[km]?w|[kmg]?(?:va|var|wh|a)|p\.?u\.?)[)\]]", headings[c].text):
            raise sheet.error(f"the unit of column {sheet.label(c)} must be kW or MW.")
        if len(set(headings[c].words) & set(_ONE_WAY.split())) == 1 and "-" not in _product_in(headings[c]):
            raise sheet.error(f"column {sheet.label(c)} {_DIRECTION}")
    if others := some(sheet.label(c) for c in powers if c not in chosen):
        sheet.notes.append(
            f"The bid is {some(map(sheet.label, chosen))}. What is {others}? It is not sold, and if it is a trader's "
            "baseline, regfleet cannot follow that yet."
        )
    sheet.used.update(powers)
    return chosen


def _bids_kw(block: Block, column: int, may_be_empty: bool) -> FloatArray:
    """A number's unit is its own, or that of a column of units, or else the heading's or a title's."""
    sheet, label = block.sheet, block.sheet.label(column)
    headed, titled = sheet.headings[column].unit(_KW_IN), stated_units(sheet.remarks.values(), ("kw", "mw"))
    beside = _join_units(block, column, is_needed=not (headed or titled))
    stated = {headed, *titled, *beside} if headed else titled
    if len(factors := {_KW_IN.get(unit, 0.0) for unit in stated}) > 1:
        units = " and as ".join(sorted(stated)).replace("w", "W").replace("m", "M")
        raise sheet.error(f"the unit of column {label} is given as {units}. Keep one.")
    bids_kw = block.numbers(column, _KW_IN | {"": max(factors, default=1.0)}, _NEED)
    bids_kw = np.nan_to_num(bids_kw, nan=0.0 if may_be_empty else -1.0, posinf=0.0) + 0.0
    cells, own = block.cells[column], list(map(_unit_of, block.cells[column]))
    is_mixed = not {None, "", "kw"}.issuperset(own)
    for index, (cell, bid_kw) in enumerate(zip(cells, bids_kw.tolist(), strict=True)):
        is_bare = bid_kw > 0 and not stated and not own[index]
        if not 0 <= bid_kw <= MAX_BID_KW:
            block.fault(index, column, _NEED)
        elif is_bare and is_mixed:
            block.fault(index, column, "which has no unit, while other bids are not in kW. Give it one")
        elif 1 <= bid_kw < 1000 and re.fullmatch(r"[1-9]\d?\d?\.\d{3}", str(cell)) and float(cell) == bid_kw:
            sheet.notes.append(f"Numbers such as 1.500 in column {label} are in kW. Is its point one of thousands?")
        elif is_bare and sheet.heading_rows[0][0]:
            sheet.notes.append(f"Column {label} names no unit, so its bids were read as kW.")
    if titled and not headed:
        sheet.notes.append(f"The bids were read as {'MW' if 'mw' in titled else 'kW'}, as a title or a footer says.")
    return bids_kw


def _join_units(block: Block, column: int, is_needed: bool) -> set[str]:
    """Give the column's bare numbers the units of the nearest column of units, if there is one. Returns those."""
    sheet, known = block.sheet, {*_KW_IN, "kwh", "mwh"}
    found = [c for c in sheet.filled if c != column and known & {read_heading(cell).key for cell in sheet.sample(c)}]
    # A column headed unit may as well name a battery.
    found += sheet.find(lambda heading: is_needed and heading.key in ("unit", "units", "uom"))
    if not found:
        return set()
    sheet.used.add(beside := min(found, key=lambda c: (c < column, abs(c - column))))
    pairs = zip(block.cells[column], block.cells[beside], strict=True)
    block.cells[column] = [f"{cell} {unit}".strip() if _unit_of(cell) == "" else cell for cell, unit in pairs]
    return {read_heading(unit).key for unit in set(block.cells[beside])} - {""}


def _unit_of(cell: object) -> str | None:
    """None if the cell is no number."""
    quantity = parse_quantity(cell)
    return quantity and read_heading(quantity.unit).key


def _products(block: Block, bids_kw: list[float], headed: list[str], usual: str) -> list[str]:
    """`headed` is what the heading of each row's bid names, if anything."""
    sheet, names = block.sheet, [name * bool(bid_kw) for name, bid_kw in zip(headed, bids_kw, strict=True)]
    if (column := _product_column(block, usual)) is not None:
        sheet.used.add(column)
        for index, cell in enumerate(block.cells[column]):
            try:
                if (name := _product_of(cell)) and names[index] not in ("", name):
                    raise ValueError(f"the bid's heading says {names[index]}")
                names[index] = name or names[index]
            except ValueError as error:
                block.fault(index, column, f"but {error}")
    if unnamed := [index for index, name in enumerate(names) if bids_kw[index] and not name]:
        titled = [name for remark in sheet.remarks.values() for name in _TITLE_PRODUCT.findall(remark)]
        if titled and not any(read_heading(name).key in usual for name in titled):
            raise sheet.error(
                f"its title speaks of {titled[0]}, but rows that name no product would sell "
                f"{usual}. Add a column headed product, or give --product."
            )
        if set(names) - {usual, ""} or (column is not None and sheet.heading_rows[0][0]):
            sheet.notes.append(f"Rows that name no product, such as row {block.rows[unnamed[0]]}, sell {usual}.")
    # A period that is sat out keeps the product before it, whose energy rule goes on.
    names = [name or usual * bool(bid_kw) for name, bid_kw in zip(names, bids_kw, strict=True)]
    first = next(filter(None, names), headed[0] or usual)
    return list(itertools.accumulate(names, lambda before, name: name or before, initial=first))[1:]


def _product_column(block: Block, usual: str) -> int | None:
    """The one that is headed so, or else one that holds products' names."""
    sheet = block.sheet
    if headed := sheet.find(lambda heading: heading.has("product service") and not heading.has("id")):
        return headed[0]
    for column in sorted(sheet.filled - sheet.used):
        names = set()
        for cell in set(block.cells[column]):
            with contextlib.suppress(ValueError):
                is_unsold = _is_headed(read_heading(cell), _NOT_SOLD) and len(str(cell)) < 12
                names.add(_NOT_SOLD if is_unsold else _product_of(cell))
        # PJM is a market too, in which regd is sold.
        is_market = names - {""} == {"pjm"} and usual == "regd"
        if (names - {""} or sheet.headings[column].key == "market") and not is_market:
            return column
    return None


def _product_of(cell: object) -> str:
    """Empty for an empty cell. Raises ValueError with the end of a sentence."""
    text, words = tidy(cell), " ".join(read_heading(cell).words)
    if words == "fcr" or _SPELLED.match(words):
        text = _SPELLED.sub(r"d\1\2\3", words).replace(" ", "-")
    return "" if text in ("", "-") else product_name(text)
