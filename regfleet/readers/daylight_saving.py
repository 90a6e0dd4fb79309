"""The days on which the clocks change, in files that may name no zone."""

from typing import NamedTuple

from common.markets.clock import DAY_S, HOUR_S, Zone, clock_changes, parse_zone
from regfleet.readers.zones import EASTERN

# Most zones with daylight saving change on the days of one of these.
_USUAL_ZONES = (EASTERN, "Europe/Berlin")


class Change(NamedTuple):
    """When the clocks reach the wall time `wall_s`, they are set ahead by `shift_s`."""

    wall_s: float
    shift_s: float


def changes_between(first_s: float, last_s: float, zone: Zone | None) -> list[Change]:
    """Between two wall times. Where the zone is unknown, PJM's stands in."""
    changes = clock_changes(first_s, last_s, zone or parse_zone(EASTERN))
    found = [Change(change_s + before_s, after_s - before_s) for change_s, before_s, after_s in changes]
    return [change for change in found if first_s <= change.wall_s <= last_s]


def is_clock_change(expected_s: float, found_s: float, dated: bool) -> bool:
    """Whether a jump from the expected wall time is daylight saving: an hour, in the small hours of a fitting day.

    Without a date only a step back counts, since a step forward may be a gap.
    """
    days, clock_s = divmod(expected_s, DAY_S)
    if abs(abs(found_s - expected_s) - HOUR_S) > 0.01 or not (HOUR_S <= clock_s < 5 * HOUR_S and clock_s % HOUR_S < 60):
        return False
    if not dated:
        return found_s < expected_s
    changes = (changes_between(days * DAY_S, (days + 1) * DAY_S, parse_zone(name)) for name in _USUAL_ZONES)
    return any((change.shift_s > 0) == (found_s > expected_s) for found in changes for change in found)
