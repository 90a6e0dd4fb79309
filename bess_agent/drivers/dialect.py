"""The seam between the driver and a kind of device: which registers it has, and what they mean.

Comparisons are written so that NaN, a value that the device does not have, takes the harmless branch.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.registers import Values

# A device may round a setpoint by this share of its rating, and still count as having kept it: half of a whole percent.
ROUNDING = 0.005
# Power within this share of the rating from zero may be the unit's own draw, or five times the noise of a poor meter.
AT_REST = 0.05
# The slowest of the home storage systems that HTW Berlin measured settles in this time, its meter included.
SLOWEST_RESPONSE_S = 14.0
# Timers count whole seconds, so one may end this much early.
TIMER_TICK_S = 1.0
OPT_IN = "To drive it all the same, set allow_no_watchdog = true"

Writes = list[tuple[str, float]]  # registers by name, with their values


class Unfit(Exception):
    """The unit answers, but cannot be driven safely. The message says why."""


class Polls(NamedTuple):
    """The names of the registers to read, by how fresh they must be."""

    power: tuple[str, ...] = ()
    dc: tuple[str, ...] = ()  # only of use if read together with the power
    state: tuple[str, ...] = ()
    ratings: tuple[str, ...] = ()
    frequency: str = ""
    setting: tuple[str, ...] = ()  # all that `held` needs, and all that a setting keeps

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.power, *self.dc, *self.state, *self.ratings, self.frequency)


class Sample(NamedTuple):
    """What a unit says of itself. Positive power and current are discharge. Limits are magnitudes."""

    power_kw: float
    soc: float = math.nan
    energy_kwh: float = math.nan
    discharge_limit_kw: float = math.inf
    charge_limit_kw: float = math.inf
    discharge_limit_a: float = math.inf
    charge_limit_a: float = math.inf
    dc_voltage_v: float = math.nan
    dc_current_a: float = math.nan
    temperature_c: float = math.nan
    max_voltage_v: float = math.nan
    min_voltage_v: float = math.nan
    alarm: str = ""
    asleep: bool = False


class Held(NamedTuple):
    """The setting that a unit's registers hold, whoever wrote it. `registers` name those that carry its power."""

    power_kw: float = math.nan  # 0 if remote control is not `enabled`, and NaN if it cannot be read back
    enabled: bool = False
    registers: tuple[str, ...] = ()
    timer_s: float = math.nan
    timer_left_s: float = math.nan


class Start(NamedTuple):
    """The writes that must come before a setting. Until the unit is `ready`, that setting is zero."""

    writes: Writes
    ready: bool = True
    clears: bool = False  # they would set an old setpoint running, so a zero goes first


class Setting(NamedTuple):
    """The writes that run a unit at a power, in an order that is safe to break off.

    `kept` has the range in which each register must then read. `timer` names the one among them that may count down.
    """

    power_kw: float
    writes: Writes
    kept: Mapping[str, tuple[float, float]]
    timer: str = ""
    only_changes: bool = False  # a write that repeats the last setting's may be left out


class Watchdog(NamedTuple):
    """How a unit stops by itself: by a timer that each setting carries, or `after_s` from the last sign of life."""

    timed: bool = False
    after_s: float = math.inf  # with a timer, the shortest that it takes
    ends_at_zero: bool = True  # and not in rules of its own, such as self-consumption
    beat_s: float = math.inf  # how often it wants a heartbeat
    fed_by_reads: bool = False  # so that it never ends while anything polls the unit

    def stops_after_s(self, timer_s: float) -> float:
        return max(timer_s, self.after_s) if self.timed else self.after_s


class Source(Protocol):
    """A device that can be read. It outlives a connection, and `discover` comes first on each."""

    least_gap_s: float  # from an answer to the next request

    @property
    def polls(self) -> Polls: ...

    async def discover(self, client: Client) -> None:
        """Give the client its registers. Writes nothing. Raises Unfit."""
        ...

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        """What was found, as headings and texts for a person."""
        ...

    def frequency_hz(self, values: Values) -> float: ...


class PowerMeter(Source, Protocol):
    def import_kw(self, values: Values) -> float: ...


class BatterySource(Source, Protocol):
    def sample(self, values: Values) -> Sample: ...


class Dialect(BatterySource, Protocol):
    """A battery module. `values` are the client's."""

    @property
    def ways(self) -> int:
        """How many ways of writing a setting it knows."""
        ...

    def lack(self, values: Values) -> str:
        """What keeps the unit from being driven, or an empty string."""
        ...

    def observe(self, values: Values, commanded_kw: float | None) -> None:
        """Learn from a whole poll. It may change `polls`."""
        ...

    def most_kw(self, values: Values, discharging: bool) -> float:
        """What its setpoint can hold, if that is a limit beside those of the sample."""
        ...

    def held(self, values: Values) -> Held: ...

    def watchdog(self, values: Values) -> Watchdog: ...

    def copies(self, values: Values, sample: Sample) -> Writes:
        """The readings that the unit must be told. The sample includes its BMS's. Raises Unfit."""
        ...

    def start(self, values: Values, runs: bool, timer_s: int, starting: bool) -> Start:
        """`runs` says that a power follows, and `starting` that the unit may not be under our control."""
        ...

    def setting(self, values: Values, power_kw: float, timer_s: int) -> Setting: ...

    def heartbeat(self, count: int) -> Writes: ...

    def vary(self, values: Values) -> None:
        """Turn to the next way of writing a setting, because this one failed."""
        ...


def first(*values: float) -> float:
    return next((value for value in values if not math.isnan(value)), math.nan)


def lowest(*values: float) -> float:
    return min((value for value in values if not math.isnan(value)), default=math.inf)


def around(value: float, tolerance: float = 0.0) -> tuple[float, float]:
    margin = tolerance + 1e-6 * abs(value)
    return value - margin, value + margin
