"""Read a regulation signal from CSV, a workbook or a zip, as PJM publishes it and as people save it."""

import datetime as dt
import functools
import math
import os
from dataclasses import replace

from common.errors import InputError
from common.files.text import key
from common.markets.clock import Zone, parse_zone
from common.markets.signal import DEFAULT_STEP_S, Signal, clip, parse_day
from regfleet.readers.samples.recording import Recording
from regfleet.readers.samples.sheets import MAX_BYTES, read_pieces
from regfleet.readers.samples.subject import REGA_NAMES, REGD_NAMES, Reading, Subject
from regfleet.readers.signal.checks import check_range, refuse_frequency

MAX_SIGNAL_BYTES = MAX_BYTES
_REGD = Subject("signal", REGD_NAMES, DEFAULT_STEP_S, lambda value: 0 < abs(value) < 1, REGA_NAMES)
_REGA = replace(_REGD, names=REGA_NAMES, rivals=REGD_NAMES)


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
    reading = Reading(
        subject=_REGA if key(sheet) in REGA_NAMES else _REGD,
        day=None if day is None else parse_day(day),
        sheet=sheet,
        column=column,
        step_s=step_s,
        date_order=date_order,
        gaps=gaps,
        timezone=None if timezone is None else parse_zone(timezone),
        scaled=scale is not None,
    )
    pieces, notes = read_pieces(path, reading, functools.partial(refuse_frequency, scale=scale))
    recording = Recording(Signal, os.fspath(path), pieces, reading)
    window = recording.window(start, hours)
    signal = window.samples if scale is None else replace(window.samples, values=window.samples.values / scale)
    check_range(signal, recording, window.origin, scale)
    return replace(signal, notes=tuple(dict.fromkeys([*notes, *window.notes, *clip(signal.values)])))
