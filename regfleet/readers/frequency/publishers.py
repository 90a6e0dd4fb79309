"""The operators whose files name no zone, known by their layout."""

import re
from typing import NamedTuple

import numpy as np

from common.files.text import key, tidy
from common.markets.clock import Zone, parse_zone, zone_name
from regfleet.readers.samples.columns import Head
from regfleet.readers.samples.layout import Layout
from regfleet.readers.stamps import parse_stamp
from regfleet.readers.zones import written_offset_s


class Publisher(NamedTuple):
    """Unless it is `certain`, other files look alike, and --timezone overrules it."""

    name: str
    zone: str
    certain: bool = True


def published_zone(head: Head, timezone: Zone | None) -> Zone | None:
    """The zone in which the table's publisher writes its times. A note says so where the user may think otherwise."""
    layout = head.layout
    publisher = _publisher(layout)
    if publisher is None or layout.time is None or (timezone and not publisher.certain):
        return None
    zone = parse_zone(publisher.zone)
    if written_offset_s(layout.data[0][layout.time]) is None:
        if not publisher.certain:
            layout.notes.append(
                f"The layout is like {publisher.name}'s, so the times were taken as {zone}. --timezone gives another."
            )
        elif timezone and zone_name(timezone) != zone_name(zone):
            layout.notes.append(
                f"The layout is {publisher.name}'s, so the times were read as {zone} and are shown in {timezone}. "
                f"If they are in {timezone} already, head their column Time ({timezone})."
            )
    return zone


def _publisher(layout: Layout) -> Publisher | None:
    headings = [tidy(str(cell)).lower() for row in layout.headings for cell in row]
    keys = {key(heading) for heading in headings} - {""}
    if "frequency_[hz]" in headings:
        return Publisher("netztransparenz.de", "Europe/Berlin")
    if any(re.fullmatch("fr[eé]quence(retenue.*|enhz)", name) for name in keys):
        return Publisher("RTE", "Europe/Paris")
    if {"dtm", "f"} <= keys:
        return Publisher("NESO", "UTC")
    if key(layout.data[0][0]) == "freq":
        return Publisher("Elexon", "UTC")
    if {"time", "value"} <= keys and layout.time is not None:
        clock_s = [stamp[1] or 0 for row in layout.data if (stamp := parse_stamp(row[layout.time])) and stamp[0]]
        if len(clock_s) > 1 and abs(np.median(np.abs(np.diff(clock_s))) - 0.1) < 1e-3:
            return Publisher("Fingrid", "Europe/Helsinki", certain=False)
    return None
