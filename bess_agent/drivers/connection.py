"""The meter at a site's grid connection."""

import math

from bess_agent.drivers.address import Address
from bess_agent.drivers.dialect import PowerMeter, Unfit
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.line import Line
from bess_agent.drivers.node import Node
from bess_agent.drivers.timing import Timing


class ConnectionNode(Node):
    """Other threads call `reading`."""

    polls_per_step = 8  # at steps of 2 s that adds 0.25 s at most to the meter's own delay, which is seldom less

    def __init__(self, name: str, address: Address, line: Line, meter: PowerMeter, timing: Timing) -> None:
        super().__init__(name, address, line, meter, timing)
        self._meter = meter
        self._latest = math.nan, -math.inf

    def reading(self, now_s: float) -> tuple[float, float]:
        """The import in kW, or NaN, and its age in the agent's seconds."""
        (import_kw, read_s), timing = self._latest, self._timing
        believable = self.online and not self.unfit and now_s - read_s <= timing.write_s
        return import_kw if believable else math.nan, max(now_s - read_s, 0.0) * timing.speed

    async def _read(self, client: Client) -> None:
        names = self._meter.polls.power
        await client.read(names, urgent=True)
        if math.isnan(import_kw := self._meter.import_kw(client.values)):
            raise Unfit("it reports no power")
        self._latest = import_kw, min(client.read_s[name] for name in names)
