"""Run a module at a small power for commissioning: its sign, its response, and whether it stops by itself.

It writes through the driver's own Writer, so what passes here is what an agent would send.
"""

import asyncio
import contextlib
import math
import statistics
import time
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from bess_agent.drivers.address import Address
from bess_agent.drivers.command import Command
from bess_agent.drivers.dialect import Dialect, Sample, Unfit
from bess_agent.drivers.limits import all_limits
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.probe import TIMEOUT_S, Findings, connected, noting, read_all
from bess_agent.drivers.step_fit import StepFit, fit_step
from bess_agent.drivers.timing import Timing
from bess_agent.drivers.writer import Writer
from common.battery.module import Module

# In the unit's seconds.
_SAMPLE_S, _RENEW_S, _HOLD_S, _BASELINE_S, _LONGEST_LEG_S, _MARGIN_S = 0.1, 1.0, 6.0, 1.5, 45.0, 2.0
_LEAST_WAKE_S = 0.5
# Shares of the rating, of the step, and of the voltage.
_AT_REST, _OFF_SCALE, _STOPPED, _SAG = 0.05, 0.15, 0.25, 0.001
_NOISE_FACTOR, _AVERAGED = 4, 15


class _Leg(NamedTuple):
    asked_kw: float
    reached_kw: float
    fit: StepFit
    volts: list[float]  # the last readings


class Result(NamedTuple):
    """`response` has the fleet file's keys, and is empty if the module did not follow."""

    findings: Findings
    response: dict[str, float]


async def step_test(
    module: Module, address: Address, dialect: Dialect, step_kw: float, speed: float, tell: Callable[[str], None]
) -> Result:
    """However it ends, a module that was written to is sent a zero. `tell` hears of each stage as it begins."""
    result = Result(Findings(), {})
    async with noting(result.findings), connected(address, dialect) as client:
        await _Test(module, dialect, client, speed, tell, result).run(step_kw)
    return result


class _Test:
    def __init__(
        self,
        module: Module,
        dialect: Dialect,
        client: Client,
        speed: float,
        tell: Callable[[str], None],
        result: Result,
    ) -> None:
        self._module, self._dialect, self._client, self._speed, self._tell = module, dialect, client, speed, tell
        self._findings, self._response = result
        self._writer = Writer(module, dialect, Timing(TIMEOUT_S / speed, speed))

    async def run(self, step_kw: float) -> None:
        powers_kw = self._plan(step_kw, await self._poll())
        rest_kw = await self._rest_kw(step_kw)
        try:
            async with self._writing():
                first = await self._leg(powers_kw[0], rest_kw, 0.0)
                second = await self._leg(powers_kw[1], first.reached_kw, first.asked_kw)
                self._note_response(first, second)
            await self._check_stop(second, rest_kw)
        finally:
            await self._stop()

    def _plan(self, step_kw: float, sample: Sample) -> list[float]:
        """There and back if it can go both ways, and otherwise there and half-way back."""
        module, limits = self._module, all_limits(self._module, sample)
        if (
            self._dialect.held(self._client.values).timer_left_s > 0
            or abs(sample.power_kw) > _AT_REST * module.power_kw
        ):
            raise Unfit("it is running, or another controller's setpoint is in force. Stop the site's agent first")
        room = {True: sample.soc > module.soc_min, False: sample.soc < module.soc_max}
        possible = [kw for kw in (step_kw, -step_kw) if limits.clamp(kw) == kw and room[kw > 0]]
        if not possible:
            raise Unfit(f"its limits and its SoC leave no room for a step of {abs(step_kw):g} kW")
        if len(possible) == 1:
            self._findings.remarks.append("its limits or its SoC allow one direction only, so the other is untested")
        return [*possible, possible[0] / 2][:2]

    async def _rest_kw(self, step_kw: float) -> float:
        readings_kw = []
        for _ in range(round(_BASELINE_S / _SAMPLE_S)):
            readings_kw.append((await self._measure()).power_kw)
        if (noise_kw := statistics.pstdev(readings_kw)) * _NOISE_FACTOR > abs(step_kw):
            raise Unfit(f"its power reading scatters by {noise_kw:.2g} kW, which would hide the step. Use a larger one")
        return statistics.fmean(readings_kw)

    async def _leg(self, asked_kw: float, from_kw: float, before_kw: float) -> _Leg:
        self._tell(f"{'Discharging' if asked_kw > 0 else 'Charging'} at {abs(asked_kw):g} kW …")
        began_s, step_kw = time.monotonic(), asked_kw - before_kw
        times_s: list[float] = []
        changes_kw: list[float] = []
        volts: list[float] = []
        while True:
            self._command(asked_kw)
            renew_s = time.monotonic() + _RENEW_S / self._speed
            while time.monotonic() < renew_s:
                sample = await self._measure()
                changes_kw.append(sample.power_kw - from_kw)
                volts.append(sample.dc_voltage_v)
                times_s.append((time.monotonic() - began_s) * self._speed)
                if abs(changes_kw[-1]) > 3 * abs(step_kw) + _AT_REST * self._module.power_kw:
                    raise Unfit(
                        f"asked for {asked_kw:g} kW, it reads {from_kw + changes_kw[-1]:.4g} kW. Check the scale, unit "
                        "and word order of its setpoint and its power"
                    )
            sample = await self._poll()
            if problem := sample.alarm or self._writer.not_applied:
                raise Unfit(f"asked for {asked_kw:g} kW, {problem}")
            fit = await asyncio.to_thread(fit_step, times_s, changes_kw)
            settled = times_s[-1] > fit.dead_time_s + 4 * fit.lag_s + _MARGIN_S
            if times_s[-1] > _LONGEST_LEG_S or (settled and abs(fit.change_kw) > abs(step_kw) / 2):
                leg = _Leg(asked_kw, from_kw + statistics.fmean(changes_kw[-_AVERAGED:]), fit, volts[-_AVERAGED:])
                self._judge(leg, step_kw, before_kw)
                return leg

    def _judge(self, leg: _Leg, step_kw: float, before_kw: float) -> None:
        seen = f"asked for {leg.asked_kw:g} kW, it reads {leg.reached_kw:.4g} kW"
        if leg.reached_kw / leg.asked_kw < -0.5:
            if before_kw:
                raise Unfit(f"the sign is wrong: {seen}. Its power has no sign, or it does not turn round")
            raise Unfit(f"the sign is wrong: {seen}. Either its setpoint or its power counts charging as positive")
        if abs(leg.reached_kw - leg.asked_kw) > _OFF_SCALE * abs(step_kw) + 0.01 * self._module.power_kw:
            raise Unfit(f"{seen}. Check that it is under remote control, and the scales of its setpoint and its power")
        timing = f"after {leg.fit.dead_time_s:.1f} s, with a lag of {leg.fit.lag_s:.1f} s"
        self._findings.found.append((f"Step to {leg.asked_kw:g} kW", f"reads {leg.reached_kw:.4g} kW {timing}"))

    def _note_response(self, first: _Leg, second: _Leg) -> None:
        """A battery's voltage falls as it discharges, which shows up a setpoint and a power that are both reversed."""
        sag = _clear_rise(first.volts, second.volts) * math.copysign(1.0, first.asked_kw - second.asked_kw)
        if sag < 0:
            raise Unfit(
                "the sign is wrong in both its setpoint and its power: its voltage rises when asked to discharge"
            )
        self._findings.found.append(("Sign", "power follows the setpoint" + ", and the voltage agrees" * (sag > 0)))
        if not sag:
            self._findings.remarks.append("see on another meter that it did discharge when asked to")
        wake_s = first.fit.dead_time_s - second.fit.dead_time_s
        self._response["dead_time_s"] = round(second.fit.dead_time_s, 1)
        self._response["lag_s"] = round(second.fit.lag_s, 1)
        self._response["wake_s"] = round(wake_s, 1) if wake_s >= _LEAST_WAKE_S else 0.0

    async def _check_stop(self, leg: _Leg, rest_kw: float) -> None:
        """Nothing is even read meanwhile, because any request feeds some watchdogs."""
        if self._writer._stops_s == math.inf:
            return
        wait_s = (self._writer._stops_s - time.monotonic()) * self._speed
        wait_s += leg.fit.dead_time_s + 3 * leg.fit.lag_s + _MARGIN_S
        self._tell(f"Keeping silent for {wait_s:.0f} s, to see it stop by itself …")
        await asyncio.sleep(wait_s / self._speed)
        power_kw = statistics.median([(await self._measure()).power_kw for _ in range(3)])
        if abs(power_kw - rest_kw) <= _STOPPED * abs(leg.asked_kw):
            self._findings.found.append(("Reversion", f"it stopped by itself within {wait_s:.0f} s"))
        elif abs(power_kw - leg.reached_kw) > _STOPPED * abs(leg.asked_kw):
            self._findings.remarks.append(f"left alone it dropped the setpoint, but went to {power_kw:.4g} kW")
        else:
            lasting = self._findings.remarks if self._module.allow_no_watchdog else self._findings.problems
            lasting.append(f"it did not revert: {wait_s:.0f} s after the last write it still reads {power_kw:.4g} kW")

    async def _stop(self) -> None:
        command = self._command(0.0)
        until_s = time.monotonic() + 2 * TIMEOUT_S
        async with self._writing():
            while not command.answered.is_set() and time.monotonic() < until_s:
                await asyncio.sleep(0.01)
        if self._writer.commanded_kw != 0:
            self._findings.problems.append("it did not take the final zero. Make sure that it has stopped")

    @contextlib.asynccontextmanager
    async def _writing(self) -> AsyncIterator[None]:
        """If the writer fails, the next read does too, or the power is seen not to follow."""
        task = asyncio.create_task(self._writer.run(self._client, lambda command, _: command.answered.set()))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _command(self, power_kw: float) -> Command:
        command = self._writer.command = Command(power_kw, time.monotonic() + _HOLD_S / self._speed)
        self._writer.wake.set()
        return command

    async def _poll(self) -> Sample:
        began_s, values = time.monotonic(), self._client.values
        await read_all(self._client, self._dialect)
        if lack := self._dialect.lack(values):
            raise Unfit(lack)
        sample = self._dialect.sample(values)
        self._writer.update(values, sample, began_s)
        return sample

    async def _measure(self) -> Sample:
        await asyncio.sleep(_SAMPLE_S / self._speed)
        await self._client.read(self._dialect.polls.power + self._dialect.polls.dc, rescale=False)
        if lack := self._dialect.lack(self._client.values):
            raise Unfit(lack)
        return self._dialect.sample(self._client.values)


def _clear_rise(before: list[float], after: list[float]) -> float:
    """By how much the mean rose, or 0 if noise could account for it or a reading is missing."""
    if math.isnan(sum(before + after)):
        return 0.0
    rise = statistics.fmean(after) - statistics.fmean(before)
    noise = math.sqrt(sum(statistics.pvariance(readings) / len(readings) for readings in (before, after)))
    return rise if abs(rise) > _NOISE_FACTOR * noise + _SAG * statistics.fmean(before) else 0.0
