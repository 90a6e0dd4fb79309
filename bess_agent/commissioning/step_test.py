"""Run a module at a small power for commissioning: its sign, its response, and whether it stops by itself.

Times are in the unit's seconds.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from bess_agent.commissioning.manual import HOLD_S, STEP_S, ManualControl
from bess_agent.commissioning.probe import Findings
from bess_agent.drivers.dialect import AT_REST, SLOWEST_RESPONSE_S, Unfit, Watchdog
from bess_agent.estimation.response.fit import fit_step
from common.battery.response import Shape
from common.fleet.fleet import Site

# Fifteen readings cut the noise to a quarter, and take 1.5 s. A step or a rise must be four times the noise to count.
_AVERAGED, _AVERAGING_S, _NOISE_FACTOR = 15, 1.5, 4
_LOOK_EVERY_S = 0.05
# Three times the slowest response that has been measured, which leaves room for a start from standby. On a device that
# takes requests slowly, a start, a setpoint and three polls take this many more of its gaps.
_LONGEST_LEG_S, _GAPS_OF_A_LEG = 3 * SLOWEST_RESPONSE_S + 3, 30
# Shares of the step. A wrong scale is off by a factor, and a unit that has stopped has lost most of the step.
_OFF_SCALE, _STOPPED = 0.15, 0.25
# Less than this is within the doubt of two fitted dead times.
_LEAST_WAKE_S = 0.5
# Of the voltage: a register's usual last digit.
_SAG = 0.001


class _Point(NamedTuple):
    at_s: float
    power_kw: float
    dc_voltage_v: float


class _Leg(NamedTuple):
    asked_kw: float
    reached_kw: float
    dead_s: float
    lag_s: float  # with any ramp's
    volts: list[float]  # the last readings


class Result(NamedTuple):
    """`response` has the fleet file's keys, and is empty if the module did not follow."""

    findings: Findings
    response: dict[str, float]


def step_test(site: Site, model: str, step_kw: float, speed: float, tell: Callable[[str], None]) -> Result:
    """Of a site's only module. However it ends, a module that was written to is sent a zero.

    `tell` hears of each stage as it begins.
    """
    test = _Test(site, partial(ManualControl, site, model, speed), speed, tell)
    try:
        test.run(step_kw)
    except Unfit as error:
        test.result.findings.problems.append(str(error))
    return test.result


class _Test:
    def __init__(
        self, site: Site, connect: Callable[[], ManualControl], speed: float, tell: Callable[[str], None]
    ) -> None:
        self.result = Result(Findings(), {})
        self._module, self._connect, self._speed, self._tell = site.modules[0], connect, speed, tell
        self._findings, self._response = self.result

    def run(self, step_kw: float) -> None:
        fit_step([0.0, 1.0], [0.0, 1.0], 1.0, 1.0)  # it may have to be compiled, which must not happen under power
        running = False
        try:
            with self._connect() as control:
                powers_kw, rest_kw = self._plan(control, step_kw), self._rest_kw(control, step_kw)
                running = True
                try:
                    first = self._leg(control, powers_kw[0], rest_kw, 0.0)
                    second = self._leg(control, powers_kw[1], first.reached_kw, first.asked_kw)
                    self._note_response(first, second)
                except BaseException:
                    control.command(0.0)
                    raise
            self._check_stop(control.watchdog, second, rest_kw)
        finally:
            if running:
                self._stop()

    def _plan(self, control: ManualControl, step_kw: float) -> list[float]:
        """There and back if it can go both ways, and otherwise there and half-way back."""
        measured = control.read()
        if measured["fault"]:
            raise Unfit(f"it {control.problem}")
        if abs(measured["setpoint_kw"]) > 0 or abs(measured["power_kw"]) > AT_REST * self._module.power_kw:
            raise Unfit("it is running, or another controller's setpoint is in force. Stop the site's agent first")
        module = self._module
        ways = (
            (step_kw, measured["discharge_limit_kw"], measured["soc"] > module.soc_min),
            (-step_kw, measured["charge_limit_kw"], measured["soc"] < module.soc_max),
        )
        possible = [kw for kw, limit_kw, room in ways if room and module.min_power_kw <= step_kw <= limit_kw]
        if not possible:
            raise Unfit(f"its limits and its SoC leave no room for a step of {step_kw:g} kW")
        if len(possible) == 1:
            self._findings.remarks.append("its limits or its SoC allow one direction only, so the other is untested")
        return [*possible, possible[0] / 2][:2]

    def _rest_kw(self, control: ManualControl, step_kw: float) -> float:
        readings_kw = [point.power_kw for point in self._watch(control, _AVERAGING_S) if point]
        readings_kw = readings_kw or [float(control.read()["power_kw"])]
        if (noise_kw := statistics.pstdev(readings_kw)) * _NOISE_FACTOR > step_kw:
            raise Unfit(f"its power reading scatters by {noise_kw:.2g} kW, which would hide the step. Use a larger one")
        return statistics.fmean(readings_kw)

    def _watch(self, control: ManualControl, seconds: float) -> Iterator[_Point | None]:
        """Each new reading for this long, with its time from now, and None while there is none."""
        began_s = last_s = control.clock()
        while (now_s := control.clock()) < began_s + seconds:
            measured = control.read()
            if measured["fault"]:
                raise Unfit(f"it {control.problem}")
            if measured["foreign_writes"]:
                raise Unfit("another controller writes its setpoint. Stop that first")
            if (read_s := now_s - float(measured["age_s"])) > last_s + _LOOK_EVERY_S / 2:
                last_s = read_s
                yield _Point(read_s - began_s, float(measured["power_kw"]), float(measured["dc_voltage_v"]))
            else:
                yield None
            time.sleep(_LOOK_EVERY_S / self._speed)

    def _leg(self, control: ManualControl, asked_kw: float, from_kw: float, before_kw: float) -> _Leg:
        self._tell(f"{'Discharging' if asked_kw > 0 else 'Charging'} at {abs(asked_kw):g} kW …")
        step_kw, given_kw, renewed_s = asked_kw - before_kw, control.command(asked_kw), control.clock()
        points: list[_Point] = []
        leg = _Leg(asked_kw, from_kw, 0.0, 0.0, [])
        for point in self._watch(control, _LONGEST_LEG_S + _GAPS_OF_A_LEG * control.gap_s):
            points += [point] if point else []
            if point and abs(point.power_kw - from_kw) > 3 * abs(step_kw) + AT_REST * self._module.power_kw:
                raise Unfit(
                    f"asked for {asked_kw:g} kW, it reads {point.power_kw:.4g} kW. Check the scale, unit "
                    "and word order of its setpoint and its power"
                )
            if control.clock() >= renewed_s + STEP_S / 2:
                given_kw, renewed_s = control.command(asked_kw), control.clock()
                leg, settled = self._fitted(leg, points, from_kw, step_kw) if points else (leg, False)
                if settled:
                    break
        if abs(given_kw - asked_kw) > _OFF_SCALE * abs(step_kw):
            raise Unfit(f"the limits of the module or its site let only {given_kw:.4g} of {asked_kw:g} kW through")
        self._judge(leg, step_kw, before_kw)
        return leg

    def _fitted(self, leg: _Leg, points: list[_Point], from_kw: float, step_kw: float) -> tuple[_Leg, bool]:
        """The leg as the readings show it so far, and whether it has settled."""
        latest = [point for point in points if point.at_s > points[-1].at_s - _AVERAGING_S]
        reached_kw = statistics.fmean(point.power_kw for point in latest)
        shape = Shape(0.0, 0.0, 0.0)
        if moved := abs(reached_kw - from_kw) > abs(step_kw) / 2:
            times_s, changes_kw = [point.at_s for point in points], [point.power_kw - from_kw for point in points]
            shape = fit_step(times_s, changes_kw, reached_kw - from_kw, abs(reached_kw - from_kw))
        lag_s = _mean_lag_s(shape)
        volts = [
            point.dc_voltage_v for point in points if point.dc_voltage_v > 0 and point.at_s > shape.dead_s + 2 * lag_s
        ]
        settled = moved and latest[0].at_s > shape.dead_s + 4 * lag_s and points[-1].at_s > shape.dead_s + _AVERAGING_S
        return _Leg(leg.asked_kw, reached_kw, float(shape.dead_s), lag_s, volts[-_AVERAGED:]), settled

    def _judge(self, leg: _Leg, step_kw: float, before_kw: float) -> None:
        seen = f"asked for {leg.asked_kw:g} kW, it reads {leg.reached_kw:.4g} kW"
        if leg.reached_kw / leg.asked_kw < -0.5:
            if before_kw:
                raise Unfit(f"the sign is wrong: {seen}. Its power has no sign, or it does not turn round")
            raise Unfit(f"the sign is wrong: {seen}. Either its setpoint or its power counts charging as positive")
        if abs(leg.reached_kw - leg.asked_kw) > _OFF_SCALE * abs(step_kw) + 0.01 * self._module.power_kw:
            raise Unfit(f"{seen}. Check that it is under remote control, and the scales of its setpoint and its power")
        timing = f"after {leg.dead_s:.1f} s, with a lag of {leg.lag_s:.1f} s"
        self._findings.found.append((f"Step to {leg.asked_kw:g} kW", f"reads {leg.reached_kw:.4g} kW {timing}"))

    def _note_response(self, first: _Leg, second: _Leg) -> None:
        """A battery's voltage falls as it discharges, which shows up a setpoint and a power that are both reversed."""
        sag = _clear_rise(first.volts, second.volts) * math.copysign(1.0, first.asked_kw - second.asked_kw)
        if sag < 0:
            raise Unfit(
                "the sign is wrong in both its setpoint and its power: its voltage rises when asked to discharge"
            )
        self._findings.found.append(("Sign", "power follows the setpoint" + ", and the voltage agrees" * (sag > 0)))
        self._findings.found.append(("Start and scale", "it runs at the power that it is asked for"))
        if not sag:
            self._findings.remarks.append("see on another meter that it did discharge when asked to")
        wake_s = first.dead_s - second.dead_s
        self._response["dead_time_s"] = round(second.dead_s, 1)
        self._response["lag_s"] = round(second.lag_s, 1)
        self._response["wake_s"] = round(wake_s, 1) if wake_s >= _LEAST_WAKE_S else 0.0

    def _check_stop(self, watchdog: Watchdog, leg: _Leg, rest_kw: float) -> None:
        """First while it is read, and then in silence, because any request feeds some watchdogs."""
        wait_s = watchdog.stops_after_s(HOLD_S) + leg.dead_s + 3 * leg.lag_s + STEP_S
        if wait_s == math.inf:
            return
        findings, margin_kw = self._findings, _STOPPED * abs(leg.asked_kw)
        for reading in (True, False)[watchdog.fed_by_reads :]:
            self._tell(
                f"{'Only reading' if reading else 'Keeping silent'} for {wait_s:.0f} s, to see it stop by itself …"
            )
            if abs((power_kw := self._power_after(wait_s, reading)) - leg.reached_kw) > margin_kw:
                break
        else:
            lasting = findings.remarks if self._module.allow_no_watchdog else findings.problems
            lasting.append(f"it did not revert: after {wait_s:.0f} s of silence it still reads {power_kw:.4g} kW")
            return
        if abs(power_kw - rest_kw) <= margin_kw:
            findings.found.append(("Watchdog", f"it stopped by itself within {wait_s:.0f} s"))
        else:
            findings.remarks.append(f"left alone it dropped the setpoint, but went to {power_kw:.4g} kW")
        if not (reading or watchdog.fed_by_reads):
            findings.remarks.append(
                "it stopped only once nothing polled it, so any request feeds its watchdog. Keep other pollers away "
                "from it, and if it has a map, give the watchdog fed_by_reads = true"
            )

    def _power_after(self, wait_s: float, reading: bool) -> float:
        """Some devices take the end of their watchdog for an alarm, which is no matter here."""
        time.sleep(0.0 if reading else wait_s / self._speed)
        with self._connect() as control:
            until_s = control.clock() + (wait_s if reading else -math.inf)
            while control.clock() - (measured := control.read())["age_s"] < until_s and math.isfinite(measured["soc"]):
                time.sleep(_LOOK_EVERY_S / self._speed)
            if not math.isfinite(measured["soc"]):
                raise Unfit(f"it {control.problem or 'reports no SoC'}")
            return float(measured["power_kw"])

    def _stop(self) -> None:
        with self._connect() as control:
            control.command(0.0)
        if not control.at_zero:
            self._findings.problems.append("it did not take the final zero. Make sure that it has stopped")


def _mean_lag_s(shape: Shape) -> float:
    """The plain lag that misses as much energy as a ramp T that ends in a lag τ: (T² + τ²) / 2T, or τ if T < τ."""
    ramp_s = max(shape.ramp_s, shape.lag_s)
    return float((ramp_s**2 + shape.lag_s**2) / (2 * ramp_s)) if ramp_s else 0.0


def _clear_rise(before: list[float], after: list[float]) -> float:
    """By how much the mean rose, or 0 if noise could account for it or there are no readings."""
    if not (before and after):
        return 0.0
    rise = statistics.fmean(after) - statistics.fmean(before)
    noise = math.sqrt(sum(statistics.pvariance(readings) / len(readings) for readings in (before, after)))
    return rise if abs(rise) > _NOISE_FACTOR * noise + _SAG * statistics.fmean(before) else 0.0
