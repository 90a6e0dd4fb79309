"""Read a regulation signal from CSV, a workbook or a zip, as PJM publishes it and as people save it."""

import datetime as dt
import math
import os
from dataclasses import replace

import numpy as np

from common.errors import InputError
from common.files.text import key
from common.markets.clock import Zone, parse_zone
from common.markets.frequency import NOMINALS_HZ
from common.markets.signal import CLIP_LIMIT, Signal, clip, parse_day
from regfleet.readers.samples.layout import Layout
from regfleet.readers.samples.options import FREQUENCY, REGA, REGD, ReadOptions
from regfleet.readers.samples.pieces import MAX_BYTES
from regfleet.readers.samples.recording import Recording, read_window
from regfleet.readers.sheet import IntArray

MAX_SIGNAL_BYTES = MAX_BYTES
_PERCENT = "% percent pct"
_AS_FREQUENCY = "Give it as --frequency, with a product that answers frequency, such as --product fcr"


class FrequencyAsSignalError(InputError):
    """The file holds the grid's frequency."""


def load_signal(
    path: str | os.PathLike[str],
    *,
    day: dt.date | str | None = None,
    start: str | None = None,
    hours: float | None = None,
    sheet: str | None = None,
    column: str | None = None,
    scale: float | None = None,
    step_s: float | None = None,
    date_order: str | None = None,
    gaps: str = "refuse",
    timezone: Zone | str | None = None,
) -> Signal:
    """Load a file, or the window of it that `day`, `start` and `hours` give (see `Signal.window`).

    The other keywords settle what a file leaves open, and an InputError names the one that is needed: the `sheet`
    and `column` of the signal, the `scale` that means full power, the sample period, the `date_order` (mdy, dmy or
    swapped), and what to do with `gaps` (refuse, skip, hold, linear or zero). `timezone` is the zone of times that
    name none, `day` and `start` among them. `Signal.notes` tells what was inferred.
    """
    if scale is not None and not (math.isfinite(scale) and abs(scale) >= 1e-9):
        raise InputError(f"scale is {scale:g}, but it must be the value that means full power, such as 100.")
    subject, name = REGA if key(sheet) in REGA.names else REGD, os.fspath(path)
    day, zone = None if day is None else parse_day(day), None if timezone is None else parse_zone(timezone)
    options = ReadOptions(subject, day, start, hours, sheet, column, step_s, date_order, gaps, zone, scale is not None)

    def read(narrow: bool) -> Signal:
        recording = Recording(Signal, name, options, lambda layout: _inspect(layout, scale), narrow)
        signal, origin = recording.window()
        signal = signal if scale is None else replace(signal, values=signal.values / scale)
        _check_range(signal, recording, origin, scale)
        return replace(signal, notes=tuple(dict.fromkeys([*signal.notes, *clip(signal.values)])))

    return read_window(name, options, read)


def _inspect(layout: Layout, scale: float | None) -> None:
    """Refuse a power and the grid's frequency, which small values or --scale would let pass for a signal."""
    heading, values, column = layout.heading, np.array(layout.numbers), layout.values[0]
    if layout.unit and scale is None:
        unit = layout.unit.replace("w", "W").replace("m", "M")
        raise InputError(
            f"{layout.first_cell(column)}, in {unit}, but a signal is a share of the bid, from -1 to 1. regfleet "
            f"cannot follow a setpoint in {unit} yet. Give the {unit} assigned as --scale, and the same as the bid."
        )
    if heading.has(_PERCENT) and scale is None and "%" not in str(layout.sheet.sample(column)[:1]):
        layout.sheet.notes.append("The heading says percent, but 1 was read as full power. --scale 100 changes that.")
    if not len(values) or layout.unit or heading.has(_PERCENT):
        return
    is_named = any(word.startswith(FREQUENCY.names) or word == "mhz" for word in heading.words)
    is_named &= not any(word.startswith(("reg", "signal", "respon")) for word in heading.words)
    is_near = any(np.mean(np.abs(values / unit - hz) < 2) > 0.8 for hz in NOMINALS_HZ for unit in (1, 1000))
    # With --scale, a deviation can be made into a request, and a percent signal may rest near 50.
    if (is_near or (is_named and np.abs(values).max() > CLIP_LIMIT)) if scale is None else (is_near and is_named):
        raise FrequencyAsSignalError(
            f"{layout.first_cell(column)}, so this looks like the grid's frequency, not a regulation signal. "
            f"{_AS_FREQUENCY}. In Python, use load_frequency."
        )
    if is_named or is_near:
        layout.sheet.notes.append(f"Is column {layout.sheet.label(column)} the grid's frequency? {_AS_FREQUENCY}.")


def _check_range(signal: Signal, recording: Recording[Signal], origin: IntArray, scale: float | None) -> None:
    beyond = (signal.values > CLIP_LIMIT) | (signal.values < -CLIP_LIMIT)
    if not beyond.any():
        return
    first, peak = int(beyond.argmax()), float(np.abs(signal.values).max() * abs(scale or 1))
    if beyond.sum() <= max(1, len(signal) // 100) < len(signal) / 2:
        when = signal.label(signal.instants_s[first])
        cause = f"Few values are so large, so it looks like a fault at {when}. Mend it, or empty it and give --gaps."
    elif scale is not None:
        cause = f"The values reach {peak:g}, so --scale {scale:g} is too small."
    elif recording.layout.heading.has(_PERCENT) or 50 < peak <= 100 * CLIP_LIMIT:
        cause = f"The values reach {peak:g} and look like percent: give --scale 100. If MW, give the MW assigned."
    else:
        cause = f"The values reach {peak:g}. If they are MW, give the MW assigned as --scale; if percent, --scale 100."
    value = recording.whole.values[origin[first]]
    raise InputError(f"{recording.cell(origin[first])} is {value:g}, but a signal lies in [-1, 1]. {cause}")
