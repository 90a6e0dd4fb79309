"""Turn a column's block of cells into arrays. Regular text takes a fast path, with the result of the slow one."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.files.numbers import parse_quantity, percent
from common.files.tables import is_blank
from common.numerics.arrays import FloatArray

CELL_UNITS = ("", "%", "mw", "kw", "pu", "s", "hz", "mhz")
# A cell that holds something other than a number. An empty cell is NaN.
UNREADABLE = np.inf
_LONGEST_STAMP = 64
_WITHIN_HOUR = re.compile(r"\d:(\d\d):(\d\d)(?:[.,](\d{1,9}))?")


class Runs(NamedTuple):
    """Neighbouring cells that differ only in their minutes and seconds. `past_s` is each cell's lead on its run."""

    starts: NDArray[np.intp]
    sizes: NDArray[np.intp]
    past_s: FloatArray


def read_numbers(cells: Sequence[Any], mark: str) -> FloatArray:
    """`mark` is the decimal mark, or "" if no number has a thousands mark."""
    text = _joined(cells)
    plain = cells if text is None and set(map(type, cells)) <= {float, int} else None
    if text is not None and "_" not in text:
        if "," not in text and (mark != "," or "." not in text):
            plain = cells
        elif mark != "." and "." not in text:
            plain = text.replace(",", ".").split("\n")
    if plain is not None and len(plain) == len(cells):
        try:
            values = np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
        else:
            values[~np.isfinite(values)] = UNREADABLE
            return values
    return np.fromiter((read_number(cell, mark) for cell in cells), np.float64, len(cells))


def read_number(cell: object, mark: str) -> float:
    if type(cell) is float and math.isfinite(cell):
        return cell
    if is_blank(cell):
        return math.nan
    quantity = parse_quantity(cell, mark or ("," if "," in str(cell) else "."))
    if quantity is None or quantity.unit.lower() not in CELL_UNITS:
        return UNREADABLE
    return percent(quantity.value) if quantity.unit == "%" else quantity.value


def stamp_runs(cells: Sequence[Any]) -> Runs:
    """Only the first timestamp of each run needs parsing, which is one in an hour."""
    count = len(cells)
    text = _joined(cells)
    pattern = _WITHIN_HOUR.search(cells[count // 2]) if text and text.isascii() else None
    if text is None or pattern is None or (width := max(map(len, cells))) > _LONGEST_STAMP:
        return Runs(np.arange(count), np.ones(count, dtype=np.intp), np.zeros(count))
    if len(text) + 1 != count * (width + 1):
        text = "\n".join(cell.ljust(width) for cell in cells)
    letters = np.frombuffer(bytearray(text + "\n", "ascii"), np.uint8).reshape(count, -1)
    places = [place for group in (1, 2, 3) for place in range(*pattern.span(group))]
    digits = letters[:, places] - np.uint8(ord("0"))
    regular = (digits <= [5, 9, 5, *[9] * (len(places) - 3)]).all(axis=1)
    regular &= (letters[:, [places[0] - 1, places[2] - 1]] == ord(":")).all(axis=1)
    if len(places) > 4:
        regular &= letters[:, places[4] - 1] == ord(pattern.string[places[4] - 1])
    letters[:, places] = 0
    frames = letters.view(f"S{width + 1}")[:, 0]
    follows = regular[1:] & regular[:-1] & (frames[1:] == frames[:-1])
    starts = np.flatnonzero(np.r_[True, ~follows])
    sizes = np.diff(starts, append=count)
    within_s = digits @ np.array([600, 60, 10, 1, *(10.0 ** -np.arange(1, len(places) - 3))])
    return Runs(starts, sizes, within_s - np.repeat(within_s[starts], sizes))


def _joined(cells: Sequence[Any]) -> str | None:
    """The cells as lines, or None if any is not text."""
    try:
        return "\n".join(cells)
    except TypeError:
        return None
