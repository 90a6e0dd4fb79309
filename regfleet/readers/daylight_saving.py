"""The days on which the clocks change."""

import datetime as dt

from common.markets.signal import DAY_S, HOUR_S

EPOCH = dt.date(1970, 1, 1)


def spring_day(year: int) -> dt.date:
    """The day of 23 hours in PJM's time zone, by the rule in force since 2007: the second Sunday of March."""
    return _sunday_from(dt.date(year, 3, 8))


def autumn_day(year: int) -> dt.date:
    """The day of 25 hours: the first Sunday of November."""
    return _sunday_from(dt.date(year, 11, 1))


def eastern_time(utc: dt.datetime) -> dt.datetime:
    """PJM's wall clock at a naive UTC time. zoneinfo would need a database that Windows lacks."""
    begins = dt.datetime.combine(spring_day(utc.year), dt.time(7))
    ends = dt.datetime.combine(autumn_day(utc.year), dt.time(6))
    return utc - dt.timedelta(hours=4 if begins <= utc < ends else 5)


def is_clock_change(expected_s: float, found_s: float, first_day: dt.date | None) -> bool:
    """Whether a jump from the expected time is daylight saving: an hour, in the small hours of a fitting Sunday.

    That admits Europe's dates too. Without a date only a step back counts, since a step forward may be a gap.
    """
    days, clock_s = divmod(expected_s, DAY_S)
    if abs(abs(found_s - expected_s) - HOUR_S) > 0.01 or not any(0 <= clock_s - h * HOUR_S < 60 for h in (1, 2, 3)):
        return False
    if first_day is None:
        return found_s < expected_s
    day = first_day + dt.timedelta(days)
    if found_s > expected_s:
        return day in (spring_day(day.year), _sunday_from(dt.date(day.year, 3, 25)))
    return day in (autumn_day(day.year), _sunday_from(dt.date(day.year, 10, 25)))


def _sunday_from(day: dt.date) -> dt.date:
    return day + dt.timedelta(6 - day.weekday())
