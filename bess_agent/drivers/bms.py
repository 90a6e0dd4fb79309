"""A battery management system at an address of its own, and what it adds to its converter's readings."""

import math
import time
from typing import Any

from bess_agent.drivers.address import Address
from bess_agent.drivers.dialect import BatterySource, Sample, Unfit, first
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.line import Line
from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import Timing

_LIMITS = ("discharge_limit_kw", "charge_limit_kw", "discharge_limit_a", "charge_limit_a")
_FROM_THE_BMS = ("soc", "energy_kwh", "temperature_c", "max_voltage_v", "min_voltage_v")


class BmsNode(Node):
    kind = "The BMS of module"

    def __init__(self, name: str, address: Address, line: Line, source: BatterySource, timing: Timing) -> None:
        super().__init__(name, address, line, source, timing)
        self._bms = source
        self._latest, self._read_s = Sample(math.nan), -math.inf

    def sample(self) -> Sample:
        """Raises Unfit, since a module must not run without its limits."""
        if self.unfit or not self.online or time.monotonic() - self._read_s > self._timing.stale_s:
            raise Unfit("the limits of its BMS cannot be read")
        return self._latest

    async def _read(self, client: Client) -> None:
        await client.read(self._bms.polls.names)
        self._latest, self._read_s = checked(self._bms.sample(client.values)), time.monotonic()


def checked(bms: Sample) -> Sample:
    """Raises Unfit."""
    for way in ("discharge", "charge"):
        if min(getattr(bms, f"{way}_limit_kw"), getattr(bms, f"{way}_limit_a")) == math.inf:
            raise Unfit(f"it reports no limit on {way}")
    return bms


def combined(converter: Sample, bms: Sample) -> Sample:
    """The BMS knows the battery best. Every limit and alarm of either counts."""
    changes: dict[str, Any] = {name: min(getattr(converter, name), getattr(bms, name)) for name in _LIMITS}
    changes |= {name: first(getattr(bms, name), getattr(converter, name)) for name in _FROM_THE_BMS}
    if not converter.dc_voltage_v > 0:  # devices disagree on the sign of a current
        changes |= {
            "dc_voltage_v": bms.dc_voltage_v,
            "dc_current_a": math.copysign(bms.dc_current_a, converter.power_kw),
        }
    return converter._replace(**changes, alarm=converter.alarm or (bms.alarm and f"at its BMS, {bms.alarm}"))
