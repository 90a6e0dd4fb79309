"""Read the grid's frequency from CSV, a workbook or a zip, as operators publish it and as loggers write it."""

import datetime as dt
import functools
import os
from dataclasses import replace

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import Zone, parse_zone
from common.markets.frequency import MOST_DEVIATION_HZ, NOMINALS_HZ, Frequency
from common.markets.timeline import parse_day
from regfleet.readers.frequency.publishers import published_zone
from regfleet.readers.frequency.values import UNITS, Unit, find_spikes, find_unit
from regfleet.readers.samples.recording import Recording
from regfleet.readers.samples.sheets import read_pieces
from regfleet.readers.samples.subject import FREQUENCY_NAMES, Reading, Subject

# Meters drop a few seconds now and then. A minute is too short to hide an alert.
BRIDGED_GAP_S = 60.0
_FREQUENCY = Subject("frequency", FREQUENCY_NAMES, 1.0, lambda hz: min(abs(hz - 50), abs(hz - 60)) < 2, measured=True)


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
    reading = Reading(
        subject=_FREQUENCY,
        day=None if day is None else parse_day(day),
        sheet=sheet,
        column=column,
        step_s=step_s,
        date_order=date_order,
        gaps=gaps,
        timezone=None if timezone is None else parse_zone(timezone),
    )
    pieces, notes = read_pieces(path, reading, functools.partial(published_zone, timezone=reading.timezone))
    recording = Recording(Frequency, os.fspath(path), pieces, reading)
    layout, first = pieces[0].source.layout, pieces[0]
    place = f"{first.source.table.place}: column {layout.label(first.column)}"
    found, assumed = find_unit(recording.whole.values, layout.words(first.column), place, unit, nominal_hz)
    faults, numbers = _to_hz(recording.whole, found)
    if not np.isfinite(recording.whole.values).any() and len(faults):
        raise InputError(f"{recording.cell(faults[0])} is {numbers[0]:g}, which no grid's frequency is.")
    window = recording.window(start, hours, BRIDGED_GAP_S, found.nominal_hz)
    begin, end = 0 if start is None and day is None else window.origin[0], window.origin[-1]
    if len(inside := np.flatnonzero((faults >= begin) & ((faults <= end) | (hours is None and day is None)))):
        more = f" So were {len(inside) - 1:,} more such values." * (len(inside) > 1)
        assumed.append(
            f"{recording.cell(faults[inside[0]])} is {numbers[inside[0]]:g}, a spike or a value that no grid has, and "
            f"was taken as a gap.{more}"
        )
    notes = list(dict.fromkeys([*notes, *assumed, *window.notes]))
    return replace(window.samples, nominal_hz=float(found.nominal_hz), notes=tuple(notes))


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
