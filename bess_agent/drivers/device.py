"""The seam between the agent and its batteries."""

from collections.abc import Collection
from enum import IntEnum
from typing import Protocol

import numpy as np

from common.numerics.arrays import FloatArray, Records, float_fields, record_type


class Fault(IntEnum):
    """Why a module cannot be dispatched."""

    NONE = 0
    UNREACHABLE = 1
    NOT_APPLIED = 2  # it answers, but does not keep the setpoint that was written
    ALARM = 3  # it reports a fault of its own, or is not a unit that can be driven


# One record per module. `soc` is NaN where it is unknown. `power_kw` is measured terminal power; for an unreachable
# module it is the last known power until its reversion timer ends, and then 0. The limits are magnitudes of terminal
# power, infinite where the device states none. `energy_kwh` is the capacity, NaN where the device states none.
# What follows `fault` is optional, and NaN where it is not measured. Positive current is discharge.
# `age_s` is how long ago the power was read.
# `setpoint_kw` is the setting that the module holds, whoever wrote it. For an unreachable module it is the last one
# that may still be in force, until its watchdog has ended that. It is NaN where the device does not tell.
# `foreign_writes` counts the times that a setting appeared which this process did not write.
OPTIONAL = ("dc_voltage_v", "dc_current_a", "temperature_c", "frequency_hz")
MEASUREMENT = record_type(
    [
        *float_fields("soc", "power_kw", "discharge_limit_kw", "charge_limit_kw", "energy_kwh"),
        ("fault", "<i8"),
        *float_fields(*OPTIONAL, "age_s", "setpoint_kw"),
        ("foreign_writes", "<i8"),
    ]
)


def new_measurements(count: int) -> Records:
    """Sound modules at rest, of which nothing else is known."""
    measured = np.zeros(count, MEASUREMENT)
    measured["discharge_limit_kw"] = measured["charge_limit_kw"] = np.inf
    for name in ("soc", "energy_kwh", "setpoint_kw", *OPTIONAL):
        measured[name] = np.nan
    return measured


class Device(Protocol):
    """A site's modules, in the order of the fleet file. No method raises for a module's fault or waits long for one."""

    simulated: bool  # no real power flows

    def read(self) -> Records:
        """The latest MEASUREMENT of every module. The array is valid until the next call."""
        ...

    def apply(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        """Set each module's terminal power. The device returns to zero by itself after `hold_s` without a new call.

        A `yielding` command gives way to another writer: a module whose setting is someone else's is left as it is.
        """
        ...

    def send(self, power_kw: FloatArray, hold_s: float, yielding: bool = False) -> None:
        """`apply`, without waiting for the modules' answer. It may be called many times a step: the newest wins."""
        ...

    def frequency_hz(self, urgent: bool = False, astray: Collection[int] = (), every_s: float = 0.0) -> FloatArray:
        """The latest frequency at each module, then at each meter. NaN where it is unknown or stale.

        While it is asked for as `urgent`, a device reads a few sources every `every_s`, and gives only their readings.
        It prefers those that are not among the indexes `astray`.
        """
        ...

    def connection(self) -> tuple[float, float]:
        """The import at the site's grid connection in kW, or NaN if it is not known, and that reading's age."""
        ...

    def close(self) -> None:
        """Release connections. It writes nothing, because another agent may be in command."""
        ...
