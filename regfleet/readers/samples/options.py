"""What a table is searched for, and what the user's options say about it."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import Zone
from common.markets.signal import DEFAULT_STEP_S
from common.markets.timeline import check_step, count_steps

GAP_CHOICES = ("refuse", "skip", "hold", "linear", "zero")


@dataclass(frozen=True)
class Subject:
    """A kind of samples. Its column or sheet has one of `names` in its heading, and none of `rivals`.

    `is_typical` tells a sample from other numbers. A `measured` subject comes from a meter, so its times may be
    uneven or repeat, and its numbers have no thousands mark.
    """

    noun: str
    names: tuple[str, ...]
    step_s: float
    is_typical: Callable[[float], bool]
    units: Mapping[str, float]
    rivals: tuple[str, ...] = ()
    measured: bool = False


_REGD, _REGA = ("regd", "dynamic"), ("rega", "traditional")
REGD = Subject("signal", _REGD, DEFAULT_STEP_S, lambda value: 0 < abs(value) < 1, {"kw": 1e-3, "mw": 1}, _REGA)
REGA = replace(REGD, names=_REGA, rivals=_REGD)
FREQUENCY = Subject(
    "frequency",
    ("freq", "taajuus", "frekven", "hz"),
    1.0,
    lambda hz: min(abs(hz - 50), abs(hz - 60)) < 2,
    {"hz": 1, "mhz": 1e-3},
    measured=True,
)


@dataclass(frozen=True)
class ReadOptions:
    """The options with which a file is read. `scaled` says that the user gave the unit of its values."""

    subject: Subject
    day: dt.date | None
    start: str | None
    hours: float | None
    sheet: str | None
    column: str | None
    step_s: float | None
    date_order: str | None
    gaps: str
    timezone: Zone | None
    scaled: bool = False

    def __post_init__(self) -> None:
        if self.gaps not in GAP_CHOICES:
            raise InputError(f"gaps is {quoted(self.gaps)}, but it must be one of {', '.join(GAP_CHOICES)}.")
        if self.step_s is not None:
            check_step(self.step_s)
        if self.hours is not None:
            count_steps(self.hours, 1.0)
