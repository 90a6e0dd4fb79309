"""Say what the values of a file are, if they are no signal."""

import numpy as np

from common.errors import InputError
from common.markets.frequency import NOMINALS_HZ
from common.markets.signal import CLIP_LIMIT, Signal
from regfleet.readers.samples.columns import Head, IntArray
from regfleet.readers.samples.recording import Recording
from regfleet.readers.samples.subject import FREQUENCY_NAMES

_PERCENT, _POWER = {"%", "percent", "pct"}, {"mw", "kw"}
_AS_FREQUENCY = "Give it as --frequency, with a product that answers frequency, such as --product fcr"


class FrequencyAsSignalError(InputError):
    """The file holds the grid's frequency."""


def refuse_frequency(head: Head, scale: float | None) -> None:
    layout = head.layout
    names, values = layout.words(layout.values[0]), np.array(layout.numbers)
    if not len(values) or (_PERCENT | _POWER) & set(names):
        return
    is_named = any(word.startswith(FREQUENCY_NAMES) or word == "mhz" for word in names)
    is_named &= not any(word.startswith(("reg", "signal", "respon")) for word in names)
    is_near = any(np.mean(np.abs(values / unit - hz) < 2) > 0.8 for hz in NOMINALS_HZ for unit in (1, 1000))
    # With --scale, a deviation can be made into a request, and a percent signal may rest near 50.
    if (is_near or (is_named and np.abs(values).max() > CLIP_LIMIT)) if scale is None else (is_near and is_named):
        raise FrequencyAsSignalError(
            f"{head.table.cell(layout.first_row, layout.values[0])} is {values[0]:g}, so this looks like the grid's "
            f"frequency, not a regulation signal. {_AS_FREQUENCY}. In Python, use load_frequency."
        )
    if is_named or is_near:
        layout.notes.append(f"Is column {layout.label(layout.values[0])} the grid's frequency? {_AS_FREQUENCY}.")


def check_range(signal: Signal, recording: Recording[Signal], origin: IntArray, scale: float | None) -> None:
    beyond = (signal.values > CLIP_LIMIT) | (signal.values < -CLIP_LIMIT)
    if not beyond.any():
        return
    first = int(beyond.argmax())
    piece, index = recording.locate(origin[first])
    peak = float(np.abs(signal.values).max() * abs(scale or 1))
    names = set(piece.source.layout.words(piece.column))
    if beyond.sum() <= max(1, len(signal) // 100) < len(signal) / 2:
        when = signal.label(signal.instants_s[first])
        cause = f"Few values are so large, so it looks like a fault at {when}. Mend it, or empty it and give --gaps."
    elif scale is not None:
        cause = f"The values reach {peak:g}, so --scale {scale:g} is too small."
    elif _PERCENT & names or (50 < peak <= 100 * CLIP_LIMIT and not _POWER & names):
        cause = f"The values reach {peak:g} and look like percent: give --scale 100. If MW, give the MW assigned."
    else:
        cause = f"The values reach {peak:g}. If they are MW, give the MW assigned as --scale; if percent, --scale 100."
    value = recording.whole.values[origin[first]]
    raise InputError(f"{piece.cell(index)} is {value:g}, but a signal lies in [-1, 1]. {cause}")
