"""What a table is searched for, and what the user's options say about it."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import Zone
from common.markets.timeline import check_step

GAP_CHOICES = ("refuse", "skip", "hold", "linear", "zero")
REGD_NAMES = ("regd", "dynamic")
REGA_NAMES = ("rega", "traditional")
FREQUENCY_NAMES = ("freq", "fréq", "taajuus", "frekven", "hz")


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
    rivals: tuple[str, ...] = ()
    measured: bool = False


@dataclass(frozen=True)
class Reading:
    """The options with which a file is read. `scaled` says that the user gave the unit of its values."""

    subject: Subject
    day: dt.date | None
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
