"""`regfleet probe`."""

import asyncio
import math
import signal
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from common.errors import InputError
from common.files.problems import did_you_mean, quoted
from common.fleet.fleet import Fleet, Site

if TYPE_CHECKING:
    from bess_agent.commissioning.probe import Findings


@click.command("probe")
@click.option("--fleet", required=True, metavar="FILE", help="The fleet file, with the modules' addresses.")
@click.option("--site", metavar="NAME", help="The site.  [default: the only one]")
@click.option("--module", metavar="NAME", help="The module or meter.  [default: each of the site's]")
@click.option("--step-kw", type=float, metavar="KW", help="Also run one module at this power, in both directions.")
@click.option("--yes", is_flag=True, help="Run the step test without asking.")
@click.option("--speed", type=float, default=1.0, show_default=True, help="That of sunspec-sim, in a rehearsal.")
def command(fleet: str, site: str | None, module: str | None, step_kw: float | None, yes: bool, speed: float) -> None:
    """Read a module, and say what was found and what is missing.

    It writes nothing without --step-kw. It exits 1 if a module cannot be driven.
    """
    from bess_agent.commissioning.probe import inspect_bms, inspect_connection, inspect_meter, inspect_module
    from bess_agent.commissioning.step_test import step_test
    from bess_agent.drivers.wiring import wire
    from common.fleet.fleet_file import load_fleet

    loaded = load_fleet(fleet, only_sites=site and [site])
    chosen = _choose(loaded, site, module)
    _check_options(chosen, step_kw, speed)
    lenient = tuple(replace(entry, allow_no_watchdog=True) for entry in chosen.modules)
    wiring = wire(replace(chosen, modules=lenient))
    wiring.require_libraries()
    sound = True
    for entry, (_, address, dialect) in zip(chosen.modules, wiring.modules, strict=True):
        battery = None
        if bms := wiring.batteries.get(entry.name):
            click.echo(f"BMS of {quoted(entry.name)} at {bms.address}")
            findings, battery = asyncio.run(inspect_bms(bms.address, bms.dialect, speed))
            sound &= _show(findings, "It can be used.")
        click.echo(f"Module {quoted(entry.name)} at {address}")
        sound &= _show(asyncio.run(inspect_module(entry, address, dialect, speed, battery)), "It can be driven.")
    for meter, address, source in wiring.meters:
        click.echo(f"Meter {quoted(meter.name)} at {address}")
        sound &= _show(asyncio.run(inspect_meter(address, source, speed)), "It can be used.")
    if (connection := wiring.connection) and (module is None or module == connection.entry.name or step_kw):
        click.echo(f"Connection meter at {connection.address}")
        sound &= _show(
            asyncio.run(inspect_connection(connection.address, connection.dialect, speed)), "It can be used."
        )
    if step_kw and sound:
        entry = chosen.modules[0]
        if not yes:
            click.confirm(f"Discharge and charge {quoted(entry.name)} at {step_kw:g} kW now?", abort=True)
        # Either signal must leave time for the final zero.
        signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
        findings, response = step_test(replace(chosen, meters=()), loaded.settings.model, step_kw, speed, click.echo)
        if sound := _show(findings, "It passed the step test."):
            click.echo(f"# The response of {quoted(entry.name)}, for the fleet file")
            click.echo("\n".join(f"{key} = {seconds}" for key, seconds in response.items()))
    sys.exit(0 if sound else 1)


def _choose(fleet: Fleet, site: str | None, name: str | None) -> Site:
    """The site, with only what is to be probed."""
    if site is None and len(fleet.sites) > 1:
        raise InputError(f"{fleet.name} has {len(fleet.sites):,} sites. Choose one with --site.")
    own = fleet.site(site or fleet.sites[0].name)
    if name is None:
        return own
    modules = tuple(module for module in own.modules if module.name == name)
    meters = tuple(meter for meter in own.meters if meter.name == name)
    if not (modules or meters or (own.connection_meter and own.connection_meter.name == name)):
        names = [module.name for module in own.modules] + [meter.name for meter in own.meters]
        hint = did_you_mean(name, names) or f" It has {', '.join(names[:10])}."
        raise InputError(f"{fleet.name}: site {quoted(own.name)} has no module or meter {quoted(name)}.{hint}")
    return replace(own, modules=modules, meters=meters)


def _check_options(site: Site, step_kw: float | None, speed: float) -> None:
    if not (math.isfinite(speed) and speed > 0):
        raise InputError(f"--speed is {speed:g}, but it must be above 0.")
    if step_kw is None:
        return
    if len(site.modules) != 1:
        raise InputError("--step-kw tests one module. Choose it with --module.")
    rated_kw = site.modules[0].power_kw
    if not 0 < step_kw <= rated_kw:
        raise InputError(
            f"--step-kw is {step_kw:g}, but it must be above 0 and at most the module's {rated_kw:g} kW. "
            f"Try {rated_kw / 10:g}."
        )


def _printable(text: str) -> str:
    """A map's own words must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def _show(findings: "Findings", verdict: str) -> bool:
    for heading, text in findings.found:
        click.echo(f"  {heading:<17} {_printable(text)}")
    for label, sentences in (
        ("Note", findings.remarks),
        ("Unconfirmed", findings.unconfirmed),
        ("Problem", findings.problems),
    ):
        for sentence in sentences:
            click.echo(f"  {label}: {_printable(sentence)}.")
    click.echo("" if findings.problems else f"  {verdict}\n")
    return not findings.problems
