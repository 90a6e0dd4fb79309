"""Instants, time zones and the wall clock.

An instant is Unix time, in seconds. A wall time is what a zone's clocks show, counted in seconds from their midnight
of 1970-01-01. Where the zone is None, nobody has named it, and the two are taken as the same.
"""

import datetime as dt
import difflib
import functools
import re
import zoneinfo

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.numerics.arrays import FloatArray

DAY_S = 86_400
HOUR_S = 3600
EPOCH = dt.date(1970, 1, 1)
Zone = dt.tzinfo
UTC: Zone = dt.UTC

_EPOCH_MIDNIGHT = dt.datetime(1970, 1, 1)
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+−])(\d\d?)(?::?([0-5]\d))?")
# What operators call their own clocks. All of these follow daylight saving.
_NICKNAMES = {
    **dict.fromkeys(("ept", "et", "eastern"), "America/New_York"),
    **dict.fromkeys(("cpt", "ct", "central"), "America/Chicago"),
    **dict.fromkeys(("mpt", "mt", "mountain"), "America/Denver"),
    **dict.fromkeys(("ppt", "pt", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "mez"), "Europe/Berlin"),
    "eet": "Europe/Helsinki",
}
# Half a year's name. Whether the other half is meant too, only the user knows.
_SEASONAL = {
    **dict.fromkeys(("est", "edt"), "America/New_York"),
    **dict.fromkeys(("cst", "cdt"), "America/Chicago"),
    **dict.fromkeys(("pst", "pdt"), "America/Los_Angeles"),
    **dict.fromkeys(("cest", "mesz"), "Europe/Berlin"),
    "mdt": "America/Denver",
    "bst": "Europe/London",
    "eest": "Europe/Helsinki",
}


def parse_zone(zone: Zone | str, name: str = "timezone") -> Zone:
    """From a name such as Europe/Berlin or UTC, or a fixed offset such as -04:00. `name` starts the error."""
    if isinstance(zone, dt.tzinfo):
        return zone
    text = str(zone).strip().lower()
    if text in ("utc", "gmt", "z", "etc/utc"):
        return UTC
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        return fixed_zone((1 if offset[1] == "+" else -1) * (int(offset[2]) * HOUR_S + int(offset[3] or 0) * 60))
    if text in _SEASONAL:
        raise InputError(
            f"{name} is {quoted(zone)}, which holds for half of the year. Give {_SEASONAL[text]} for clocks that "
            "change, or an offset such as UTC-05:00 for clocks that do not."
        )
    try:
        return zoneinfo.ZoneInfo(_NICKNAMES.get(text, str(zone).strip()))
    except (LookupError, ValueError, OSError):
        pass
    known = {key.lower(): key for key in sorted(zoneinfo.available_timezones())}
    known = {key.rpartition("/")[2]: full for key, full in known.items()} | known
    if (text := text.replace(" ", "_")) in known:
        return zoneinfo.ZoneInfo(known[text])
    close = difflib.get_close_matches(text[:60], known, n=1, cutoff=0.75)
    hint = f" Did you mean {known[close[0]]}?" if close else ""
    raise InputError(f"{name} is {quoted(zone)}, but it must be a zone such as Europe/Berlin, UTC or UTC-05:00.{hint}")


def fixed_zone(offset_s: float) -> Zone:
    return dt.timezone(dt.timedelta(seconds=offset_s)) if offset_s else UTC


def zone_name(zone: Zone | None) -> str | None:
    """As outputs name it, and as `parse_zone` reads it back."""
    return None if zone is None else str(zone)


def offset_s(instant_s: float, zone: Zone | None) -> float:
    """How far the zone's clocks are ahead of UTC."""
    if zone is None:
        return 0.0
    moment = (_EPOCH_MIDNIGHT + dt.timedelta(seconds=instant_s // 1)).replace(tzinfo=dt.UTC)
    return (moment.astimezone(zone).utcoffset() or dt.timedelta()).total_seconds()


def local_day(instant_s: float, zone: Zone | None) -> dt.date:
    return EPOCH + dt.timedelta((instant_s + offset_s(instant_s, zone)) // DAY_S)


def instant_at(day: dt.date, clock_s: float, zone: Zone | None, fold: int = 0) -> float:
    """When the clocks show `clock_s` past the midnight of `day`. `fold` is 1 for the second time that they do."""
    wall_s = (day - EPOCH).days * DAY_S + clock_s
    moment = (_EPOCH_MIDNIGHT + dt.timedelta(seconds=wall_s // 1)).replace(tzinfo=zone, fold=fold)
    return wall_s - (moment.utcoffset() or dt.timedelta()).total_seconds()


def day_bounds_s(day: dt.date, zone: Zone | None) -> tuple[float, float]:
    """The instants at which a day of 23, 24 or 25 hours begins and ends."""
    return instant_at(day, 0, zone), instant_at(day, DAY_S, zone)


def clock_changes(first_s: float, last_s: float, zone: Zone | None) -> list[tuple[float, float, float]]:
    """Each change of the clocks within two days of these instants: when, and the offsets before and after."""
    if zone is None or isinstance(zone, dt.timezone):
        return []
    weeks = range(int(first_s - 2 * DAY_S) // (7 * DAY_S), int(last_s + 2 * DAY_S) // (7 * DAY_S) + 1)
    return [change for week in weeks if (change := _change_in_week(week, zone))]


@functools.lru_cache(maxsize=4096)
def _change_in_week(week: int, zone: Zone) -> tuple[float, float, float] | None:
    early, late = week * 7 * DAY_S, (week + 1) * 7 * DAY_S
    before, after = offset_s(early, zone), offset_s(late, zone)
    while before != after and late - early > 1:
        middle = (early + late) // 2
        early, late = (middle, late) if offset_s(middle, zone) == before else (early, middle)
    return None if before == after else (float(late), before, after)


def to_wall_s(instants_s: FloatArray, zone: Zone | None) -> FloatArray:
    """The wall times of instants."""
    if not len(instants_s):
        return instants_s.copy()
    first_s = float(instants_s.min())
    wall_s = instants_s + offset_s(first_s, zone)
    for change_s, before_s, after_s in clock_changes(first_s, float(instants_s.max()), zone):
        if change_s > first_s:
            np.add(wall_s, after_s - before_s, out=wall_s, where=instants_s >= change_s)
    return wall_s


def to_instants_s(wall_s: FloatArray, zone: Zone | None, fold: int = 0) -> FloatArray:
    """The instants of wall times that are in the order in which they passed.

    An hour that the clocks repeat is taken as its first pass until the times go back. With `fold`, times that begin
    within such an hour begin in its second pass.
    """
    if not len(wall_s):
        return wall_s.copy()
    changes = clock_changes(float(wall_s.min()), float(wall_s.max()), zone)
    instants_s = wall_s - (changes[0][1] if changes else offset_s(float(wall_s[0]), zone))
    for change_s, before_s, after_s in changes:
        later = wall_s >= change_s + max(before_s, after_s)
        twice = np.flatnonzero((wall_s >= change_s + after_s) & ~later)
        if len(twice) and fold and twice[0] == 0:
            later[twice] = True
        elif len(back := np.flatnonzero((steps_s := np.diff(wall_s[twice])) <= 0)):
            # A logger may repeat a stamp too, so the clocks' own step back is the largest.
            turn = back[steps_s[back].argmin()]
            if steps_s[turn] < -60 or len(twice) == 2:
                later[twice[turn + 1 :]] = True
        np.subtract(instants_s, after_s - before_s, out=instants_s, where=later)
    return instants_s


def fold_of(instant_s: float, zone: Zone | None) -> int:
    """1 if the clocks have shown this instant's time once before."""
    changes = clock_changes(instant_s, instant_s, zone)
    return int(any(0 <= instant_s - change_s < before_s - after_s for change_s, before_s, after_s in changes))


def format_time(time_s: float, day: dt.date | None) -> str:
    """`HH:MM:SS`, after the date where it is known, and with milliseconds where there are any."""
    whole_s, milliseconds = divmod(round(time_s * 1000), 1000)
    days, second = divmod(whole_s, DAY_S)
    clock = f"{second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
    if milliseconds:
        clock += f".{milliseconds:03d}"
    return f"{day + dt.timedelta(days)} {clock}" if day else clock


def format_instant(instant_s: float, zone: Zone | None, dated: bool = True) -> str:
    """As every output writes an instant: `2024-08-01 18:00:00-04:00`, with no offset where the zone is unknown."""
    if zone is None or not dated:
        return format_time(instant_s, EPOCH if dated else None)
    ahead_s, suffix = _offset_in_quarter_hour(round(instant_s * 1000) // 900_000, zone)
    return format_time(instant_s + ahead_s, EPOCH) + suffix


@functools.lru_cache(maxsize=64)
def _offset_in_quarter_hour(quarter: int, zone: Zone) -> tuple[float, str]:
    """Clocks change on a quarter-hour, and a log writes hundreds of rows in each."""
    ahead_s = offset_s(quarter * 900, zone)
    hours, minutes = divmod(round(abs(ahead_s) / 60), 60)
    return ahead_s, f"{'-' if ahead_s < 0 else '+'}{hours:02d}:{minutes:02d}"
