"""Figures as a page writes them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_NO_FIGURE = "–"
_LABEL = re.compile(r"(?:\d{4}-\d\d-\d\d )?(\d\d:\d\d:\d\d)[\d.]*(.*)")


def number(value: float | None, decimals: int = 0) -> str:
    return _NO_FIGURE if value is None else f"{value:z,.{decimals}f}".replace("-", "−")


def usd(value: float | None) -> str:
    return amount(value, "$")


def amount(value: float | None, symbol: str) -> str:
    """Such as −€1,234.50, or 1,234.50 SEK where the symbol is a currency's code."""
    if value is None:
        return _NO_FIGURE
    digits = number(value, 2)
    return f"{digits} {symbol}" if symbol.isalpha() else f"{symbol}{digits}".replace(f"{symbol}−", f"−{symbol}")


def adding_up(lines: Sequence[Mapping[str, Any]], total: float) -> list[Mapping[str, Any]]:
    """The lines, and one more if their cents as shown would not add up to the total's."""
    left = round(round(total, 2) - sum(round(line["amount"], 2) for line in lines), 2)
    return [*lines, {"label": "Rounding", "amount": left}] if left else list(lines)


def wall(label: str) -> str:
    """A time's label without its offset, for where the zone is named."""
    found = _LABEL.fullmatch(label)
    return label if found is None else label[: found.start(2)]


def clock(label: str, with_offset: bool = False) -> str:
    """The time of day in a time's label."""
    found = _LABEL.fullmatch(label)
    return label if found is None else found[1] + found[2] * with_offset


def percent(share: float | None, decimals: int = 1) -> str:
    return _NO_FIGURE if share is None else f"{number(100 * share, decimals)}%"


def change(value: float, base: float) -> str:
    """The signed change against a baseline, in percent."""
    return f"{value / base - 1:+z.1%}".replace("-", "−") if base else _NO_FIGURE


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:g} s"
    return f"{round(seconds / 60, 1):g} min" if seconds < 3600 else f"{round(seconds / 3600, 1):,g} h"
