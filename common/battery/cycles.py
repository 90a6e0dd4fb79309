"""Equivalent full cycles, in which a warranty counts a battery's use."""

from typing import TypeVar

from common.numerics.arrays import FloatArray

_Energy = TypeVar("_Energy", float, FloatArray)


def full_cycles(throughput_kwh: _Energy, energy_kwh: _Energy) -> _Energy:
    """One cycle is the capacity that the fleet file states, once in and once out, at the module's terminals."""
    return throughput_kwh / (2 * energy_kwh)
