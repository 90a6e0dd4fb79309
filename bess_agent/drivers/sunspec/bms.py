"""A separate battery management system that speaks SunSpec, with model 802."""

import math

from bess_agent.drivers.dialect import Polls, Sample, Unfit, lowest
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.sunspec import status
from bess_agent.drivers.sunspec.discovery import Chain
from bess_agent.drivers.sunspec.models import BATTERY, MEASUREMENTS

_SENSORS = ("802 V", "802 A", "802 VMax", "802 VMin", "803 ModTmpAvg")


class SunSpecBms:
    least_gap_s = 0.0

    def __init__(self) -> None:
        self.polls, self._chain = Polls(), Chain()

    async def discover(self, client: Client) -> None:
        await self._chain.walk(client)
        if BATTERY not in self._chain.found:
            raise Unfit("it has no SunSpec model 802. Any other BMS needs a register_map")
        self.polls = Polls(state=self._chain.having(*status.STATE, *status.RATINGS, *_SENSORS))

    async def describe(self, client: Client) -> list[tuple[str, str]]:
        return await self._chain.describe(client)

    def frequency_hz(self, values: Values) -> float:
        return math.nan

    def sample(self, values: Values) -> Sample:
        return Sample(
            power_kw=math.nan,
            soc=status.soc(values),
            energy_kwh=status.energy_kwh(values),
            discharge_limit_kw=status.limit_kw(values, True, False),
            charge_limit_kw=status.limit_kw(values, False, False),
            discharge_limit_a=lowest(values["802 ADisChaMax"]),
            charge_limit_a=lowest(values["802 AChaMax"]),
            dc_voltage_v=values["802 V"],
            dc_current_a=values["802 A"],
            temperature_c=values["803 ModTmpAvg"],
            max_voltage_v=values["802 VMax"],
            min_voltage_v=values["802 VMin"],
            alarm=status.alarm(values, MEASUREMENTS),
        )
