"""Numbers as people and spreadsheets write them: 1.234,5 or (0.25) or 55 % or 630 kW."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from common.files.headings import read_heading
from common.files.problems import quoted
from common.files.text import tidy, words

_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[-+])?(?P<money>[$€£]?)\s?(?P<inner>-)?(?P<digits>\d[\d., ']*?|[.,]\d+)"
    r"(?P<exponent>[eE][-+]?\d{1,3})?(?P<after>-)?\s?(?P<unit>%|[$€£°]?(?:[^\W\d_]|/){0,12})(?(open)\))"
)
_PLAIN = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[., ']\d{3})+")
_DASHES = str.maketrans("−–‒’", "---'")
_TOTALS = {
    *("total", "totals", "subtotal", "grand", "sum", "average", "avg", "mean", "min", "max", "count"),
    *("summe", "gesamt", "mittelwert", "durchschnitt"),
}
# The factor of each unit that a column takes, by its key as a heading. "" is for a number without one.
Units = Mapping[str, float]


class Quantity(NamedTuple):
    value: float
    unit: str = ""


class AmbiguousNumberError(ValueError):
    """Such as 1,066 in a table that does not show its decimal mark. The text continues a sentence about the cell."""


def parse_quantity(cell: object, decimal_mark: str | None = ".") -> Quantity | None:
    """A cell's finite number and the unit typed beside it, or None.

    `decimal_mark` only settles 1,066 and 1.066. It is None if unknown, and "" if no number can have a thousands mark.
    """
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Quantity(float(cell)) if math.isfinite(cell) else None
    if isinstance(cell, str) and decimal_mark in (".", "") and _PLAIN.fullmatch(cell):
        return Quantity(float(cell))
    if not isinstance(cell, str) or not (match := _match(cell)):
        return None
    digits = match["digits"].strip()
    mark = _evident_mark(match)
    if mark is None and re.search("[.,]", digits):
        if decimal_mark is None:
            whole = re.sub("[.,]", "", digits)
            raise AmbiguousNumberError(f"which could be {whole} or {digits.replace(',', '.')}. Write it unmistakably")
        mark = decimal_mark or ("," if "," in digits else ".")
    whole, _, fraction = digits.partition(mark or ".")
    if not (whole.isdecimal() or _GROUPED.fullmatch(whole) or not whole) or not (fraction.isdecimal() or not fraction):
        return None
    value = float(f"{re.sub(r'[^0-9]', '', whole) or 0}.{fraction}{match['exponent'] or ''}")
    negative = match["open"] or match["sign"] == "-" or match["inner"] or match["after"]
    return Quantity(-value if negative else value, match["money"] + match["unit"]) if math.isfinite(value) else None


def read_number(cell: object, units: Units, mark: str | None) -> float:
    """A cell's number, times the factor of its unit. Raises ValueError with the rest of a sentence about the cell."""
    if (quantity := parse_quantity(cell, mark)) is None:
        raise ValueError("but it must be a number")
    if (factor := units.get(quantity.unit and read_heading(quantity.unit).key)) is None:
        raise ValueError(f"but {quoted(quantity.unit)} is not a unit of this column")
    # Exactly the number that would have been typed: 58.48% gives 0.5848.
    return quantity.value if factor == 1 else float(f"{quantity.value * factor:.15g}")


def decimal_mark(cells: Iterable[object], separator: str | None) -> str | None:
    """The mark that a table's numbers show. Failing that, a point if commas separate its cells, or else None."""
    matches = (_match(cell) for cell in set(cells) if isinstance(cell, str) and ("," in cell or "." in cell))
    marks = {_evident_mark(match) for match in matches if match} - {None}
    if len(marks) == 1:
        return marks.pop()
    return "." if separator == "," and not marks else None


def is_total(row: Iterable[object]) -> bool:
    """Whether the row is labelled as a sum or another summary of the rows above."""
    return any(isinstance(cell, str) and _TOTALS.intersection(words(cell)[:1]) for cell in row)


def _match(text: str) -> re.Match[str] | None:
    text = tidy(text)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_DASHES)
        if any(letter.isdecimal() and not letter.isascii() for letter in text):
            return None
    return _NUMBER.fullmatch(text.removeprefix("'")) if len(text) <= 64 else None


def _evident_mark(match: re.Match[str]) -> str | None:
    """The decimal mark that this number alone proves."""
    digits = match["digits"].strip()
    marks: list[str] = re.findall("[.,]", digits)
    if not marks:
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    could_be_thousands = len(marks) == 1 and len(digits) <= 7 and _GROUPED.fullmatch(digits) and not match["exponent"]
    return None if could_be_thousands and match["unit"] != "%" else marks[-1]
