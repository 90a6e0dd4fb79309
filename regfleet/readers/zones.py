"""The time zone that a file names, in its headings or in its timestamps."""

import functools
import re
import zoneinfo
from collections.abc import Iterable

import numpy as np

from common.files.text import tidy
from common.markets.clock import HOUR_S, UTC, Zone, fixed_zone, offset_s, parse_zone
from common.numerics.arrays import FloatArray

EASTERN = "America/New_York"
_NAMES_BY_HOURS_AHEAD = {
    -8: "pst",
    -7: "pdt mst",
    -6: "mdt cst",
    -5: "cdt est",
    -4: "edt",
    0: "z utc gmt ut wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest",
}
_HOURS_AHEAD = {name: hours for hours, names in _NAMES_BY_HOURS_AHEAD.items() for name in names.split()}
# A heading stands above summer and winter alike, so there either season's name means the clocks that change.
_IN_HEADINGS = {
    **dict.fromkeys(("ept", "est", "edt", "eastern"), EASTERN),
    **dict.fromkeys(("cpt", "cdt"), "America/Chicago"),
    **dict.fromkeys(("ppt", "pst", "pdt", "pacific"), "America/Los_Angeles"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Berlin"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    "bst": "Europe/London",
}
# Offsets do not tell one zone from another that keeps the same time. These are tried first.
_LIKELY = (EASTERN, "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/Chicago", "America/Los_Angeles")
_SUFFIX = re.compile(r":\d\d(?:[.,]\d+)?\s*(?:[ap]\.?m\.?)?\s*([a-z]{1,4})?\s?(?:([-+])(\d\d?):?(\d\d)?)?$")
_HEADING_OFFSET = re.compile(r"(?:utc|gmt)\s?[-+−]\d\d?(?::?\d\d)?")
_STATED = re.compile(
    r"\b(?:time[ _]?zone|zeitzone|(?:times|timestamps)(?: are)?(?: given)? in)\b\W*(.{1,30})", re.IGNORECASE
)
_HEADING_NAME = re.compile(r"\b[A-Z][a-z]+/[A-Z][A-Za-z_]+")


def written_offset_s(cell: object) -> float | None:
    """How far ahead of UTC a timestamp says that it is: by `Z`, `-04:00`, `+0100` or a name such as `CEST`."""
    if isinstance(cell, str) and cell.endswith("Z"):
        return 0.0
    if not isinstance(cell, str) or not (match := _SUFFIX.search(tidy(cell).lower())):
        return None
    name, sign, hours, minutes = match.groups()
    if sign:
        return (1 if sign == "+" else -1) * (int(hours) * HOUR_S + int(minutes or 0) * 60.0)
    return _HOURS_AHEAD[name] * float(HOUR_S) if name in _HOURS_AHEAD else None


def heading_zone(cells: Iterable[object]) -> Zone | None:
    """The zone in a time column's headings: `time (UTC)`, `datetime_beginning_ept`, `Zeit (Europe/Berlin)`."""
    text = " ".join(tidy(str(cell)) for cell in cells)
    if (name := _HEADING_NAME.search(text)) and name[0] in _all_zones():
        return parse_zone(name[0])
    text = re.sub(r"(?<=[a-z])(?=[A-Z]{3}|Utc|Ept)", " ", text).lower()
    if offset := _HEADING_OFFSET.search(text):
        return parse_zone(offset[0], "The heading's zone")
    names = re.findall("[a-z]+", text)
    if local := next((_IN_HEADINGS[name] for name in names if name in _IN_HEADINGS), None):
        return parse_zone(local)
    return UTC if any(name.endswith(("utc", "gmt")) for name in names) else None


def title_zone(rows: Iterable[Iterable[object]]) -> Zone | None:
    """The zone that a line above a table states: `Time zone: UTC`, `All times are in CET`."""
    lines = (" ".join(map(str, row)) for row in rows)
    return heading_zone(stated[1] for line in lines if (stated := _STATED.search(line)))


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
    likely = next(filter(fits, map(parse_zone, _LIKELY)), None)
    return likely or next(filter(fits, map(parse_zone, _all_zones())), None)


@functools.cache
def _all_zones() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if "/" in name)
