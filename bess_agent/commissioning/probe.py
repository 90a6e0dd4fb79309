"""Look at one module or meter for commissioning, and say what is there and what is missing. It writes nothing."""

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from bess_agent.drivers import bms
from bess_agent.drivers.address import Address
from bess_agent.drivers.dialect import OPT_IN, BatterySource, Dialect, PowerMeter, Sample, Source, Unfit, Watchdog
from bess_agent.drivers.limits import stated_limits, within_setpoint
from bess_agent.drivers.modbus.client import Client
from bess_agent.drivers.modbus.line import NoAnswer, TooSlow
from bess_agent.drivers.register_map.dialect import Mapped
from bess_agent.estimation.frequency import is_possible
from common.battery.module import Module

# As long as an agent waits at its default step. Some gateways ignore a connection at first, so it is tried for longer.
TIMEOUT_S, _PATIENCE_S = 2.0, 12.0
# A value beyond this factor from the fleet file's suggests a wrong scale, word order or address.
_PLAUSIBLE = 2.0


@dataclass
class Findings:
    """`problems` keep the device from being used. `remarks` do not, nor do the guesses that are `unconfirmed`."""

    found: list[tuple[str, str]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    unconfirmed: list[str] = field(default_factory=list)


@contextlib.asynccontextmanager
async def connected(address: Address, source: Source, speed: float) -> AsyncIterator[Client]:
    """Raises NoAnswer or Unfit."""
    line = address.open_line(TIMEOUT_S)
    line.units.add(address.unit)
    line.gaps_s[address.unit] = source.least_gap_s / speed
    client, until_s = Client(line, address.unit), time.monotonic() + _PATIENCE_S
    try:
        while True:
            try:
                await source.discover(client)
                await client.read(source.polls.names)
                break
            except TooSlow:
                if time.monotonic() > until_s:
                    raise
                await asyncio.sleep(0.2)
                client = client.renewed(was_in_service=False)
        yield client
    finally:
        await line.close()
        await asyncio.sleep(line.gap_s(address.unit))


async def inspect_meter(address: Address, source: Source, speed: float = 1.0) -> Findings:
    findings = Findings()
    async with noting(findings), connected(address, source, speed) as client:
        await _describe(findings, source, client)
        if math.isnan(hz := source.frequency_hz(client.values)):
            findings.problems.append("it reports no frequency")
        _note_frequency(findings, hz)
    return findings


async def inspect_connection(address: Address, meter: PowerMeter, speed: float = 1.0) -> Findings:
    findings = Findings()
    async with noting(findings), connected(address, meter, speed) as client:
        await _describe(findings, meter, client)
        if math.isnan(import_kw := meter.import_kw(client.values)):
            raise Unfit("it reports no power")
        findings.found.append(("Power", f"{abs(import_kw):,.2f} kW of {'export' if import_kw < 0 else 'import'}"))
        findings.remarks.append("check that direction on the meter's own display, since the site's limits rest on it")
    return findings


async def inspect_bms(address: Address, source: BatterySource, speed: float = 1.0) -> tuple[Findings, Sample | None]:
    """Its readings are judged along with its module's."""
    findings = Findings()
    async with noting(findings), connected(address, source, speed) as client:
        await _describe(findings, source, client)
        return findings, bms.checked(source.sample(client.values))
    return findings, None


async def inspect_module(
    module: Module, address: Address, dialect: Dialect, speed: float = 1.0, battery: Sample | None = None
) -> Findings:
    """`dialect` must allow a device with no watchdog, so that the rest can be looked at."""
    findings = Findings()
    async with noting(findings), connected(address, dialect, speed) as client:
        dialect.observe(client.values, None)
        began_s = time.monotonic()
        await client.read(dialect.polls.names)
        took_s, values = time.monotonic() - began_s, client.values
        await _describe(findings, dialect, client)
        if lack := dialect.lack(values):
            findings.problems.append(lack)
        else:
            _note_watchdog(findings, module, dialect.watchdog(values))
        sample = bms.combined(dialect.sample(values), battery) if battery else dialect.sample(values)
        _note_sample(findings, module, within_setpoint(sample, dialect, values))
        _note_frequency(findings, dialect.frequency_hz(values))
        findings.found.append(("A whole poll", f"{1000 * took_s:.0f} ms"))
        dialect.copies(values, sample)
    return findings


async def _describe(findings: Findings, source: Source, client: Client) -> None:
    findings.found += await source.describe(client)
    if isinstance(source, Mapped):
        header = source.register_map.header
        texts = ("Sources", header.sources), ("Pace", header.pace), ("After watchdog", header.after_watchdog)
        findings.found += [(heading, text) for heading, text in texts if text]
        findings.remarks += ["this map has not been tried on hardware"] * (header.tried_on_hardware is False)
        findings.remarks += [note.rstrip(".") for note in header.notes]
        guesses = header.unconfirmed.model_dump(exclude_none=True)
        findings.unconfirmed += [
            f"{text.rstrip('.')}. The step test checks its {what}" for what, text in guesses.items()
        ]


@contextlib.asynccontextmanager
async def noting(findings: Findings) -> AsyncIterator[None]:
    try:
        yield
    except NoAnswer as error:
        findings.problems.append(f"it does not answer ({error})")
    except Unfit as error:
        findings.problems.append(str(error))


def _note_watchdog(findings: Findings, module: Module, watchdog: Watchdog) -> None:
    if watchdog.timed:
        findings.found.append(("Stops by itself", "when the timer of its last setpoint ends"))
    elif watchdog.after_s < math.inf:
        sign = "heartbeat" if watchdog.beat_s < math.inf else "setpoint"
        findings.found.append(("Stops by itself", f"{watchdog.after_s:g} s after the last {sign}"))
    else:
        words = "it has no watchdog or reversion timer, so it would hold its power if the agent died"
        if module.allow_no_watchdog:
            findings.remarks.append(words)
        else:
            findings.problems.append(f"{words}. {OPT_IN}")
    if watchdog.fed_by_reads:
        findings.remarks.append("any request feeds its watchdog, so keep other pollers away from it")
    if not watchdog.ends_at_zero:
        findings.remarks.append("once its watchdog ends a setpoint it follows its own rules, which need not mean zero")


def _note_sample(findings: Findings, module: Module, sample: Sample) -> None:
    limits = stated_limits(module, sample)
    for heading, value, form, rated in (
        ("Power", sample.power_kw, "{:,.2f} kW", module.power_kw),
        ("SoC", sample.soc, "{:.1%}", math.nan),
        ("Capacity", sample.energy_kwh, "{:,.1f} kWh", module.energy_kwh),
        ("Discharge limit", limits.discharge_kw, "{:,.1f} kW", math.nan),
        ("Charge limit", limits.charge_kw, "{:,.1f} kW", math.nan),
        ("DC voltage", sample.dc_voltage_v, "{:,.1f} V", module.k0_v + module.k1_v / 2),
        ("DC current", sample.dc_current_a, "{:,.1f} A", module.current_a),
        ("Temperature", sample.temperature_c, "{:.1f} °C", math.nan),
    ):
        findings.found.append((heading, form.format(value + 0.0) if math.isfinite(value) else "not reported"))
        too_low = heading in ("Capacity", "DC voltage") and value * _PLAUSIBLE < rated
        if too_low or abs(value) > _PLAUSIBLE * rated:
            findings.remarks.append(
                f"{heading} reads {form.format(value)}, where the fleet file gives {form.format(rated)}. "
                "Check both, and the register's scale and word order"
            )
    if math.isnan(sample.soc):
        findings.problems.append("it reports no SoC from 0 to 100%")
    if sample.alarm:
        findings.problems.append(f"it has an alarm: {sample.alarm}")
    if not (limits.discharge_kw > 0 or limits.charge_kw > 0):
        findings.problems.append("its limits are 0 in both directions")
    if sample.asleep:
        findings.remarks.append("it is asleep or in standby. A step test shows whether a setpoint wakes it")


def _note_frequency(findings: Findings, hz: float) -> None:
    findings.found.append(("Frequency", "not reported" if math.isnan(hz) else f"{hz:.3f} Hz"))
    if not (math.isnan(hz) or is_possible(hz)):
        findings.remarks.append("that frequency is no grid's, so it would be ignored. Check the register's scale")
