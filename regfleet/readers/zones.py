"""The time zone that a file names, and the days on which the clocks change."""

import contextlib
import re
import zoneinfo
from collections.abc import Iterable, Iterator

import numpy as np

from common.errors import InputError
from common.files.headings import read_heading
from common.markets.clock import DAY_S, HOUR_S, UTC, Zone, clock_changes, fixed_zone, offset_s, parse_zone
from common.numerics.arrays import FloatArray

EASTERN, BERLIN, LONDON = "America/New_York", "Europe/Berlin", "Europe/London"
_NAMES_BY_HOURS_AHEAD = {-8: "pst", -7: "pdt mst", -6: "mdt cst", -5: "cdt est", -4: "edt", 0: "z utc gmt ut wet"}
_NAMES_BY_HOURS_AHEAD |= {1: "bst west cet mez", 2: "cest mesz eet", 3: "eest"}
_HOURS_AHEAD = {name: hours for hours, names in _NAMES_BY_HOURS_AHEAD.items() for name in names.split()}
# A heading stands above summer and winter alike, so there either season's name means the clocks that change.
_IN_HEADINGS = {
    **dict.fromkeys(("ept", "est", "edt", "et", "eastern"), EASTERN),
    **dict.fromkeys(("cpt", "cdt"), "America/Chicago"),
    **dict.fromkeys(("ppt", "pst", "pdt", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), BERLIN),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    **dict.fromkeys(("bst", "uk"), LONDON),
}
_OFFSET = re.compile(r"(?:utc|gmt|^)\s?[-+−]\d\d?(?::?\d\d)?", re.IGNORECASE)
_CITY = re.compile(r"\b[a-z]+/[a-z_]{4,}|(?<=[(\[])[a-z]{4,}(?: york)?(?=(?: time)?[)\]])", re.IGNORECASE)
_STATED = re.compile(r"(?i:time[ _]?zone|zeitzone|\b(?:times|timestamps|zeiten)\b.{0,12}\bin\b)\W*(.{1,30})")
_MENTIONED = re.compile(r"\b(?:UTC|GMT|[CE]ES?T|MES?Z|BST|E[PSD]T)\b(?:[-+][\d:]+)?")


def written_offset_s(zone: str) -> float | None:
    """How far ahead of UTC a time says that it is: by `z`, `-04:00`, `+0100` or a name such as `cest`."""
    if offset := _OFFSET.search(zone):
        return offset_s(0, parse_zone(offset[0]))
    return _HOURS_AHEAD[zone] * float(HOUR_S) if zone in _HOURS_AHEAD else None


def named_zone(text: str) -> Zone | None:
    """The zone in a heading or a cell: `time (UTC)`, `datetime_beginning_ept`, `Zeit (Europe/Berlin)`."""
    for name in [*_CITY.findall(text), *_OFFSET.findall(text)]:
        with contextlib.suppress(InputError):
            return parse_zone(name)
    heading = read_heading(text)
    if local := heading.unit(_IN_HEADINGS):
        return parse_zone(_IN_HEADINGS[local])
    return UTC if any(word.endswith(("utc", "gmt")) for word in heading.words) else None


def stated_zone(remarks: Iterable[str]) -> Zone | None:
    """The zone that a title or a footer gives to a table. One with a time in it speaks of that time alone."""
    for remark in remarks:
        mentioned = None if re.search(r"\d:\d\d", _MENTIONED.sub("", remark)) else _MENTIONED.search(remark)
        if (found := _STATED.search(remark) or mentioned) and (zone := named_zone(found[found.lastindex or 0])):
            return zone
    return None


def zone_of_offsets(instants_s: FloatArray, offsets_s: FloatArray, preferred: Zone | None) -> Zone | None:
    """A zone that has these offsets at these instants: `preferred` if it does, and a fixed one if they never change."""
    changes = np.flatnonzero(np.diff(offsets_s))
    if len(changes) > 1000:
        return None
    telling = np.r_[0, changes, changes + 1, -1]
    samples = list(zip(instants_s[telling].tolist(), offsets_s[telling].tolist(), strict=True))

    def fits(zone: Zone) -> bool:
        return all(offset_s(instant_s, zone) == ahead_s for instant_s, ahead_s in samples)

    if preferred is not None and fits(preferred):
        return preferred
    if not len(changes):
        return fixed_zone(samples[0][1])
    return next(filter(fits, map(parse_zone, _zone_names())), None)


def changes_between(first_s: float, last_s: float, zone: Zone | None) -> list[tuple[float, float]]:
    """Each wall time between these at which the clocks are set ahead, and by how much. With no zone, PJM's."""
    changes = clock_changes(first_s, last_s, zone or parse_zone(EASTERN))
    return [(at_s + was_s, now_s - was_s) for at_s, was_s, now_s in changes if first_s <= at_s + was_s <= last_s]


def is_clock_change(expected_s: float, found_s: float, dated: bool) -> bool:
    """Whether a jump in wall times of no known zone is daylight saving: an hour, in the small hours of a fitting day.

    Without a date only a step back counts, since a step forward may be a gap.
    """
    days, clock_s = divmod(expected_s, DAY_S)
    if abs(abs(found_s - expected_s) - HOUR_S) > 0.01 or not (HOUR_S <= clock_s < 5 * HOUR_S and clock_s % HOUR_S < 60):
        return False
    if not dated:
        return found_s < expected_s
    # Most zones with daylight saving change on the days of one of these two.
    changes = (changes_between(days * DAY_S, (days + 1) * DAY_S, parse_zone(name)) for name in (EASTERN, BERLIN))
    return any((shift_s > 0) == (found_s > expected_s) for found in changes for _, shift_s in found)


def _zone_names() -> Iterator[str]:
    """Offsets do not tell one zone from another that keeps the same time, so the markets' own come first."""
    yield from (EASTERN, BERLIN, LONDON, "Europe/Helsinki", "America/Chicago", "America/Los_Angeles")
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)
