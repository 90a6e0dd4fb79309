"""Read the grid's frequency from CSV, a workbook or a zip, as operators publish it and as loggers write it."""

import datetime as dt
import functools
import os
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.files.text import tidy
from common.markets.clock import Zone, parse_zone, zone_name
from common.markets.frequency import MOST_DEVIATION_HZ, NOMINALS_HZ, Frequency
from common.markets.timeline import parse_day
from regfleet.readers.hertz import UNITS, Unit, find_spikes, find_unit
from regfleet.readers.samples.layout import Layout
from regfleet.readers.samples.options import FREQUENCY, ReadOptions
from regfleet.readers.samples.recording import Recording, read_window
from regfleet.readers.stamps import parse_stamp
from regfleet.readers.times import typical_step
from regfleet.readers.zones import BERLIN

# Meters drop a few seconds now and then. A minute is too short to hide an alert.
BRIDGED_GAP_S = 60.0


class _Publisher(NamedTuple):
    """An operator whose times name no zone. `marks` are patterns for its headings, or for its rows' first cell.

    Where it takes a `step_s` to know it, other files look alike, and --timezone overrules it.
    """

    name: str
    zone: str
    marks: tuple[str, ...]
    step_s: float | None = None


_PUBLISHERS = (
    _Publisher("netztransparenz.de", BERLIN, (r"frequency_\[hz]",)),
    _Publisher("RTE", "Europe/Paris", (r"fr[eé]quence[_ (]*(retenue.*|en hz\)?)",)),
    _Publisher("NESO", "UTC", ("dtm", "f")),
    _Publisher("Elexon", "UTC", ("row: freq",)),
    _Publisher("Fingrid", "Europe/Helsinki", ("time", "value"), 0.1),
)


def load_frequency(
    path: str | os.PathLike[str],
    *,
    day: dt.date | str | None = None,
    start: str | None = None,
    hours: float | None = None,
    sheet: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    nominal_hz: float | None = None,
    step_s: float | None = None,
    date_order: str | None = None,
    gaps: str = "refuse",
    timezone: Zone | str | None = None,
) -> Frequency:
    """Load a recording, or the window of it that `day`, `start` and `hours` give. Most keywords are `load_signal`'s.

    The values may be in Hz or mHz, whole or from nominal. `unit` (hz or mhz) and `nominal_hz` (50 or 60) settle what
    the file leaves open. Gaps of up to a minute are bridged, and so are spikes and values that no grid can have.
    `Frequency.notes` tells what was inferred and mended.
    """
    if unit is not None and (unit := str(unit).lower()) not in UNITS:
        raise InputError(f"unit is {quoted(unit)}, but it must be hz or mhz.")
    if nominal_hz not in (None, *NOMINALS_HZ):
        raise InputError(f"nominal_hz is {quoted(nominal_hz)}, but it must be 50 or 60.")
    day, zone = None if day is None else parse_day(day), None if timezone is None else parse_zone(timezone)
    options = ReadOptions(FREQUENCY, day, start, hours, sheet, column, step_s, date_order, gaps, zone)
    return read_window(os.fspath(path), options, functools.partial(_read, os.fspath(path), options, unit, nominal_hz))


def _read(path: str, options: ReadOptions, unit: str | None, nominal_hz: float | None, narrow: bool) -> Frequency:
    recording = Recording(Frequency, path, options, lambda layout: _published_zone(layout, options.timezone), narrow)
    layout, day, start, hours = recording.layout, options.day, options.start, options.hours
    place = f"{layout.sheet.table.place}: column {layout.sheet.label(layout.values[0])}"
    words = [*layout.heading.words, layout.unit or ""]
    found, assumed = find_unit(recording.whole.values, words, place, unit, nominal_hz)
    faults, numbers = _to_hz(recording.whole, found)
    if not np.isfinite(recording.whole.values).any() and len(faults):
        raise InputError(f"{recording.cell(faults[0])} is {numbers[0]:g}, which no grid's frequency is.")
    samples, origin = recording.window(BRIDGED_GAP_S, found.nominal_hz)
    begin, end = 0 if start is None and day is None else origin[0], origin[-1]
    if len(inside := np.flatnonzero((faults >= begin) & ((faults <= end) | (hours is None and day is None)))):
        more = f" So were {len(inside) - 1:,} more such values." * (len(inside) > 1)
        assumed.append(
            f"{recording.cell(faults[inside[0]])} is {numbers[inside[0]]:g}, a spike or a value that no grid has, and "
            f"was taken as a gap.{more}"
        )
    return replace(samples, nominal_hz=float(found.nominal_hz), notes=tuple(dict.fromkeys([*assumed, *samples.notes])))


def _published_zone(layout: Layout, given: Zone | None) -> Zone | None:
    """The zone in which the table's publisher writes its times. A note says so where the user may think otherwise."""
    sheet = layout.sheet
    cells = [tidy(cell).lower() for _, row in sheet.heading_rows for cell in row]
    cells.append(f"row: {tidy(sheet.head[0][1][0]).lower()}")
    stamps = [] if layout.time is None else list(filter(None, map(parse_stamp, sheet.sample(layout.time))))
    step_s = round(typical_step(np.abs(np.diff([stamp.clock_s or 0 for stamp in stamps if stamp.date]))), 2)
    for name, zone, marks, own_s in _PUBLISHERS * (layout.time is not None):
        if all(any(re.fullmatch(mark, cell) for cell in cells) for mark in marks) and own_s in (None, given or step_s):
            if own_s and not stamps[0].zone:
                sheet.notes.append(
                    f"The layout is like {name}'s, so the times were taken as {zone}. --timezone gives another."
                )
            elif given and zone_name(given) != zone and not any(stamp.zone for stamp in stamps):
                sheet.notes.append(
                    f"The layout is {name}'s, so the times were read as {zone} and are shown in {given}. "
                    f"If they are in {given} already, head their column Time ({given})."
                )
            return parse_zone(zone)
    return None


def _to_hz(frequency: Frequency, unit: Unit) -> tuple[np.ndarray, np.ndarray]:
    """Convert in place, and empty the faulty samples. Returns their indexes, and their numbers in the file."""
    hz = frequency.values
    if (unit.per_hz, unit.zero_hz) != (1, 0):
        hz /= unit.per_hz
        hz += unit.zero_hz
        # So that 43 mHz is the same number as 50.043 Hz.
        hz.round(9, out=hz)
    impossible = (hz > unit.nominal_hz + MOST_DEVIATION_HZ) | (hz < unit.nominal_hz - MOST_DEVIATION_HZ)
    faults = np.union1d(np.flatnonzero(impossible & np.isfinite(hz)), find_spikes(hz, frequency.step_s))
    numbers = ((hz[faults] - unit.zero_hz) * unit.per_hz).round(6)
    hz[faults] = np.nan
    return faults, numbers
