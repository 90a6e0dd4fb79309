"""A regulation signal in memory."""

import datetime as dt
from dataclasses import dataclass

from common.arrays import FloatArray

DAY_S = 86_400


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples in [−1, 1], each lasting `step_s`.

    `time_s` is each sample's wall-clock time, in seconds from the midnight that starts the first day. It rises by
    `step_s`, except where the source skips time or its clock is set back. `day` is that first day, if it is known.
    """

    values: FloatArray
    time_s: FloatArray
    step_s: float = 2.0
    day: dt.date | None = None
    source: str = "array"
    synthetic: bool = False
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)


def format_time(time_s: float, day: dt.date | None) -> str:
    """`HH:MM:SS`, after the date where it is known, and with milliseconds where there are any."""
    whole_s, milliseconds = divmod(round(time_s * 1000), 1000)
    days, second = divmod(whole_s, DAY_S)
    clock = f"{second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
    if milliseconds:
        clock += f".{milliseconds:03d}"
    return f"{day + dt.timedelta(days)} {clock}" if day else clock
