"""Read a regulation signal from a file."""

import csv
import datetime as dt
import os
from pathlib import Path

import numpy as np

from aggregator.signal import Signal, parse_start
from common.errors import InputError


def load_signal(
    path: str | os.PathLike[str],
    *,
    day: dt.date | str | None = None,
    start: str | None = None,
    hours: float | None = None,
    sheet: str | None = None,
) -> Signal:
    """Read `time,value` rows."""
    try:
        with Path(path).open(encoding="utf-8-sig", newline="") as file:
            rows = np.array([(parse_start(row[0]), float(row[1])) for row in list(csv.reader(file))[1:]])
        time_s, values = rows.T.copy()
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path}: {error}") from None
    signal = Signal(values.clip(-1, 1), time_s, float(time_s[1] - time_s[0]), source=os.fspath(path))
    return signal.window(start, hours, day)
