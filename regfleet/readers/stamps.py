"""Dates and times of day as files spell them. Which number is the month is settled for a whole file at once."""

import datetime as dt
import functools
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.files.problems import quoted
from common.files.text import tidy
from common.markets.signal import DAY_S, HOUR_S

DATE_ORDERS = ("mdy", "dmy", "swapped")
SERIAL_EPOCH = dt.date(1899, 12, 30)
# Spreadsheet serial numbers from 1982 to 2119.
SERIAL_RANGE = (30_000, 80_000)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?\s*(?:([ap])\.?m\.?)?\s*"
    r"(?:z|utc|gmt|mez|mesz|[a-z]{1,3}t)?\s?(?:[-+]\d\d?:?(?:\d\d)?)?"
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[T_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(?:\.0+)?Z?")


class WrittenDate(NamedTuple):
    """`usual` is None if `first` is surely the month. Else it is the order that this spelling suggests, or ""."""

    year: int
    first: int
    second: int
    usual: str | None = None
    text: str = ""


Stamp = tuple[WrittenDate | None, float | None]


def parse_stamp(cell: object) -> Stamp | None:
    """A cell's date and its seconds since midnight, either of which may be absent. None if it has neither.

    They are those of the wall clock. `zones.written_offset_s` reads an offset from UTC.
    """
    if isinstance(cell, int | float) and 1e13 < cell < 1e14:
        cell = str(cell)
    if isinstance(cell, str):
        colon = cell.find(":")
        if colon < 0:
            if compact := _COMPACT.fullmatch(cell.strip()):
                return parse_stamp(compact.expand(r"\1 \2:\3:\4"))
            date = _written_date(cell)
            return date and _dated(date, None)
        split = max(colon - 2, 0)
        # Hours may run to four digits. Eight digits are a date.
        if not split or (len(before := cell[:split].strip()) <= 2 and before.isdecimal()):
            clock_s = _parse_clock(cell)
            return None if clock_s is None else (None, clock_s)
        split += cell[split] == "T"
        if not cell[:split].strip():
            return parse_stamp(cell[split:])
        date, clock_s = _written_date(cell[:split]), _parse_clock(cell[split:])
        return None if date is None or clock_s is None else _dated(date, clock_s)
    if isinstance(cell, dt.time):
        return None, cell.hour * HOUR_S + cell.minute * 60 + cell.second + cell.microsecond / 1e6
    if isinstance(cell, dt.date):
        clock = parse_stamp(cell.time()) if isinstance(cell, dt.datetime) else None
        return _dated(WrittenDate(cell.year, cell.month, cell.day), clock[1] if clock else None)
    if isinstance(cell, dt.timedelta):
        return None, cell.total_seconds()
    return None


def parse_date(cell: object) -> Stamp | None:
    """A cell that is known to hold a date, so that a number is a spreadsheet's count of days, or 20200722."""
    quantity = parse_quantity(cell)
    stamp = _serial_stamp(quantity.value) if quantity and not quantity.unit else parse_stamp(cell)
    return stamp if stamp and stamp[0] else None


def _serial_stamp(number: float) -> Stamp | None:
    if not SERIAL_RANGE[0] <= number < SERIAL_RANGE[1]:
        return parse_stamp(str(int(number))) if number == int(number) else None
    days, clock_s = divmod(round(number * DAY_S), DAY_S)
    day = SERIAL_EPOCH + dt.timedelta(days)
    return WrittenDate(day.year, day.month, day.day), float(clock_s)


def _dated(date: WrittenDate, clock_s: float | None) -> Stamp | None:
    # A spreadsheet shows a bare time with the day that its calendar starts on, and 24:00 with the day after.
    if 1899 <= date.year <= 1904:
        return None, clock_s or 0.0
    return (date, clock_s) if 1970 <= date.year <= 2200 else None


@functools.lru_cache(maxsize=90_000)
def _parse_clock(text: str) -> float | None:
    if not (match := _CLOCK.fullmatch(tidy(text).lower())):
        return None
    hour, minute, fraction = int(match[1]), int(match[2]), float("0" + (match[4] or "").replace(",", "."))
    if match[4] and not match[3]:
        return hour * 60 + minute + fraction
    if match[5]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match[5] == "p")
    return hour * HOUR_S + minute * 60 + int(match[3] or 0) + fraction


@functools.lru_cache(maxsize=4096)
def _written_date(cell: str) -> WrittenDate | None:
    text = _WEEKDAY.sub("", tidy(cell).removesuffix("T").lower()).rstrip(" ,_")
    if match := re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)", text):
        year, month, day = map(int, filter(None, match.groups()))
        return WrittenDate(year, month, day, None, text)
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d\d|\d{4})", text):
        # PJM puts the month first and pads nothing. Points are European. A padded 01/08 could come from anywhere.
        padded = match[1][0] == "0" or match[3][0] == "0"
        usual = "dmy" if match[2] == "." else "" if padded or match[2] == "-" else "mdy"
        return WrittenDate(_year(match[4]), int(match[1]), int(match[3]), usual, text)
    parts = re.split(r"[-/., ]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    months = [_MONTH_NUMBERS[part] for part in parts if part in _MONTH_NUMBERS]
    numbers = [part for part in parts if part.isdecimal() and len(part) <= 4]
    if (len(parts), len(months), len(numbers)) != (3, 1, 2):
        return None
    day_text, year_text = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return WrittenDate(_year(year_text), months[0], int(day_text), None, text)


def _year(text: str) -> int:
    return int(text) + 2000 * (len(text) == 2)


def settle_dates(
    written: Sequence[WrittenDate], places: Sequence[str], order: str | None, mend: str, wanted: dt.date | None = None
) -> tuple[list[dt.date], list[str]]:
    """The days that a file's distinct dates stand for, in its order, and notes on what had to be inferred.

    `places` locates each date and `mend` says how a user settles doubt. A day that the user `wanted` is evidence.
    """
    if order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order is {quoted(order)}, but it must be mdy, dmy or swapped.")
    tried = {
        name: [_day(date, name) for date in written] for name in DATE_ORDERS[:2] if order in (None, name, "swapped")
    }
    readings = {name: [day for day in days if day] for name, days in tried.items() if None not in days}
    if not readings:
        index = max(days.index(None) for days in tried.values())
        fits = "the order of day and month in the other rows" if len(tried) > 1 else f"the order {order}"
        exists = _day(written[index], "mdy") or _day(written[index], "dmy")
        problem = f"does not fit {fits}" if exists else "is not in the calendar"
        raise InputError(f"{places[index]}: the date {quoted(written[index].text)} {problem}.")
    days, notes = next(iter(readings.values())), []
    if order == "swapped":
        return _swapped(days), []
    if len(readings) == 2 and readings["mdy"] != readings["dmy"]:
        index = next(i for i, day in enumerate(days) if day != readings["dmy"][i])
        text, usual = quoted(written[index].text), written[index].usual
        consecutive = [name for name in readings if _consecutive(readings[name])]
        asked_for = [name for name in readings if wanted in readings[name]]
        chosen = next((names[0] for names in (consecutive, asked_for) if len(names) == 1), None)
        if not (name := chosen or usual):
            raise InputError(f"{places[index]}: {text} could be {days[index]} or {readings['dmy'][index]}. {mend}")
        days = readings[name]
        if not chosen or (usual and chosen != usual):
            notes.append(f"The date {text} was read as {days[index]}. Is that wrong? {mend}")
    if order is None and not _consecutive(days) and _consecutive(mended := _swapped(days)):
        before, after = next((a, b) for a, b in itertools.pairwise(days) if abs((b - a).days) > 1)
        jump = f"The dates jump from {before} to {after}"
        # Dates that only jump could be one day of each month, but not if later days of the month follow them.
        if any(day.day > 12 for day in days):
            return mended, [f"{jump}: day and month were swapped for days 1 to 12, and have been put back."]
        notes.append(f"{jump}, as if day and month were swapped. They were left as written. {mend}")
    return days, notes


def _day(date: WrittenDate, order: str) -> dt.date | None:
    month_first = order == "mdy" or date.usual is None
    try:
        return dt.date(date.year, *((date.first, date.second) if month_first else (date.second, date.first)))
    except ValueError:
        return None


def _swapped(days: list[dt.date]) -> list[dt.date]:
    """What a spreadsheet that expects the other order does to dates, which also undoes it."""
    return [dt.date(day.year, day.day, day.month) if day.day <= 12 else day for day in days]


def _consecutive(days: list[dt.date]) -> bool:
    """Whether one day follows another, but for a missing day here and there."""
    steps = [abs((b - a).days) for a, b in itertools.pairwise(days)]
    return bool(steps) and max(steps) < 28 and steps.count(1) >= len(steps) / 2
