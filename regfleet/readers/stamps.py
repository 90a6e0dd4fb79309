"""What one cell says about time: a date, a time of day, a zone, or a range of two times."""

import contextlib
import datetime as dt
import functools
import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

from common.errors import InputError
from common.files.numbers import parse_quantity
from common.files.problems import quoted
from common.files.text import tidy
from common.markets.clock import DAY_S, HOUR_S

DATE_ORDERS = ("mdy", "dmy", "swapped")
SERIAL_EPOCH = dt.date(1899, 12, 30)
# Spreadsheet serial numbers from 1982 to 2119.
SERIAL_RANGE = (30_000, 80_000)
_LONGEST_CELL = 100
_MONTHS = (
    "january february march april may june july august september october november december "
    "januar februar märz april mai juni juli august september oktober november dezember"
)
_MONTH_NUMBERS = {name[:size]: number % 12 + 1 for number, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_ZONE = r"(?:z|utc|mes?z|[a-z]{1,3}t)?\s?(?:(?:\+(?:0?\d|1[0-4])|-(?:0?\d|1[0-2]))(?::?[0-5]\d)?)?|[a-z]+/[a-z_]+"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<h>\d{1,4})(?::(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d))?(?P<part>[.,]\d+)?|(?=\s?(?:[ap]\.?m|uhr)))"
    rf"\s*(?:(?P<half>[ap])\.?m\.?|uhr|h)?\s*[(\[]?(?P<zone>{_ZONE})[)\]]?$"
)
_COMPACT = re.compile(r"((?:19|20)\d{6})[t_ -]?([0-2]\d)([0-5]\d)([0-5]\d)(?:\.0+)?(z?)")
_BETWEEN = re.compile(r"\s*(?:[-–—/]|\b(?:to|until|bis)\b)\s*")
# NEGPOS_00_04 is what FCR's auction calls a block.
_HOURS = re.compile(r"(?:negpos[_ ]?|(.+\d) )?([01]?\d|2[0-3])\s?(?:[-–_ ]|to|bis)\s?([01]?\d|2[0-4])\s?(?:h|uhr)?")


class WrittenDate(NamedTuple):
    """`usual` is None if `first` is surely the month. Else it is the order that this spelling suggests, or ""."""

    year: int
    first: int
    second: int
    usual: str | None = None
    text: str = ""


class Stamp(NamedTuple):
    """As the wall clock showed it. `zone` is what follows the time, such as `+01:00` or `cest`."""

    date: WrittenDate | None
    clock_s: float | None
    zone: str = ""


def parse_stamp(cell: object) -> Stamp | None:
    """None unless all of the cell is a date, a time of day or both."""
    if isinstance(cell, dt.timedelta):
        return Stamp(None, cell.total_seconds())
    if isinstance(cell, dt.time) and not cell.tzinfo:
        return Stamp(None, cell.hour * HOUR_S + cell.minute * 60 + cell.second + cell.microsecond / 1e6)
    text = _text(cell)
    if compact := _COMPACT.fullmatch(text):
        text = compact.expand(r"\1 \2:\3:\4\5")
    clock = _CLOCK.search(text)
    before = text[: clock.start()] if clock else text
    date, clock_s = _written_date(before) if before else None, _clock_s(clock) if clock else None
    if not text or (before and not date) or (clock and clock_s is None):
        return None
    # A spreadsheet shows a bare time with the day that its calendar starts on, and 24:00 with the day after.
    if date and 1899 <= date.year <= 1904:
        return Stamp(None, clock_s or 0.0)
    if date and not (1970 <= date.year <= 2200 and (clock_s or 0) <= DAY_S):
        return None
    return Stamp(date, clock_s, clock["zone"].strip() if clock else "")


def parse_date(cell: object) -> WrittenDate | None:
    """A cell that is known to hold a date, so that a number may be a spreadsheet's count of days."""
    if (count := parse_quantity(cell)) and not count.unit and SERIAL_RANGE[0] <= count.value < SERIAL_RANGE[1]:
        cell = SERIAL_EPOCH + dt.timedelta(count.value)
    stamp = parse_stamp(cell)
    return stamp.date if stamp else None


def split_range(cell: object) -> tuple[str, str] | None:
    """The start and the end in `04:00 - 08:00` or `04-08`. Some cells also read as one time with an offset."""
    text = _text(cell)
    if hours := _HOURS.fullmatch("00_24" if text == "negpos" else text):
        text = f"{hours[1] or ''} {hours[2]}:00 - {hours[3]}:00"
    for between in _BETWEEN.finditer(text):
        left, right = text[: between.start()], text[between.end() :]
        first = _CLOCK.search(left) if ":" in left or left.endswith(("m", "m.", "uhr")) else None
        last = first and _CLOCK.search(right)
        if not (first and last and parse_stamp(left) and parse_stamp(right)):
            continue
        # An offset has no seconds and may follow UTC. In 4:00-8:00 PM, the start could be either.
        is_offset = between[0].endswith("-") and (first["zone"] or first["s"]) and not last["s"] and parse_stamp(text)
        if not is_offset and bool(first["half"]) == bool(last["half"]):
            return f"{left} {last['zone'] * (not first['zone'])}".strip(), right
    return None


def _text(cell: object) -> str:
    text = tidy(f"{cell:.0f}" if isinstance(cell, float) and cell.is_integer() else str(cell))
    return text.lower().replace("−", "-") if len(text) <= _LONGEST_CELL else ""


def _clock_s(match: re.Match[str]) -> float | None:
    hour, minute, part = int(match["h"]), int(match["m"] or 0), float("0" + (match["part"] or "").replace(",", "."))
    if match["part"] and not match["s"]:
        return hour * 60 + minute + part
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    return hour * HOUR_S + minute * 60 + int(match["s"] or 0) + part


@functools.lru_cache(maxsize=4096)
def _written_date(text: str) -> WrittenDate | None:
    date = _date_parts(_WEEKDAY.sub("", re.sub(r"(?<=\d)t$", "", text)).strip(" ,_"))
    return date if date and date_in_order(date, "mdy", "dmy") else None


def _date_parts(text: str) -> WrittenDate | None:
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
    dates: Mapping[WrittenDate, str], order: str | None, mend: str, wanted: dt.date | None = None
) -> tuple[list[dt.date], list[str]]:
    """The days that a file's distinct dates stand for, and notes. Which number is the month is settled for all at once.

    `dates` has the place of each, and `mend` says how a user settles doubt. A day that the user `wanted` is evidence.
    """
    written, places = list(dates), list(dates.values())
    if order not in (None, *DATE_ORDERS):
        raise InputError(f"date_order is {quoted(order)}, but it must be mdy, dmy or swapped.")
    orders = DATE_ORDERS[:2] if order in (None, "swapped") else [str(order)]
    tried = {name: [date_in_order(date, name) for date in written] for name in orders}
    readings = {name: [day for day in days if day] for name, days in tried.items() if None not in days}
    if not readings:
        index = max(days.index(None) for days in tried.values())
        fits = "the order of day and month in the other rows" if len(tried) > 1 else f"the order {order}"
        raise InputError(f"{places[index]}: the date {quoted(written[index].text)} does not fit {fits}.")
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


def date_in_order(date: WrittenDate, *orders: str) -> dt.date | None:
    """By the first of the orders that gives a day of the calendar."""
    for order in orders:
        month, day = (date.first, date.second) if order == "mdy" or date.usual is None else (date.second, date.first)
        with contextlib.suppress(ValueError):
            return dt.date(date.year, month, day)
    return None


def _swapped(days: list[dt.date]) -> list[dt.date]:
    """What a spreadsheet that expects the other order does to dates, which also undoes it."""
    return [dt.date(day.year, day.day, day.month) if day.day <= 12 else day for day in days]


def _consecutive(days: list[dt.date]) -> bool:
    """Whether one day follows another, but for a missing day here and there."""
    steps = [abs((b - a).days) for a, b in itertools.pairwise(days)]
    return bool(steps) and max(steps) < 28 and steps.count(1) >= len(steps) / 2
