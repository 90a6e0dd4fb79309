"""`regfleet sunspec-sim`."""

import logging
import math
import signal
import threading
from pathlib import Path
from typing import Any, Literal

import click

from common.bus.endpoint import is_loopback
from common.errors import InputError
from common.markets.frequency import NOMINALS_HZ, Frequency, make_frequency
from regfleet.cli.signal_options import choose_frequency, reading_options, report_notes

log = logging.getLogger(__name__)


@click.command("sunspec-sim")
@click.option("--fleet", default="five-sites", show_default=True, metavar="NAME|FILE", help="The fleet to simulate.")
@click.option("--site", multiple=True, metavar="NAME", help="Serve only this site. May be repeated.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=5020,
    show_default=True,
    help="The first site's port; the others follow. 0 takes free ones.",
)
@click.option("--speed", type=float, default=1.0, show_default=True, help="Run this many times faster than real time.")
@click.option(
    "--plant",
    type=click.Choice(["ideal", "realistic"]),
    default="ideal",
    show_default=True,
    help="Units just as the fleet file describes them, or slow and unequal ones behind imperfect meters.",
)
@click.option("--response-s", type=float, metavar="SECONDS", help="Every unit follows its setpoint exactly this late.")
@click.option("--frequency", metavar="FILE", help="A recording for the units to show, or the word synthetic.")
@click.option(
    "--wait-s", type=float, default=0.0, metavar="SECONDS", help="Hold the recording's first value this long."
)
@reading_options
@click.option(
    "--write-fleet",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a copy of the fleet that points at the simulator, for regfleet agent --device sunspec.",
)
def command(
    fleet: str,
    site: tuple[str, ...],
    host: str,
    port: int,
    speed: float,
    plant: Literal["ideal", "realistic"],
    response_s: float | None,
    frequency: str | None,
    wait_s: float,
    reading: dict[str, Any],
    write_fleet: Path | None,
) -> None:
    """Serve a fleet's modules as simulated SunSpec batteries over Modbus TCP."""
    from bess_agent.sunspec.simulator import SunSpecSimulator
    from common.fleet.fleet_file import load_fleet

    if not (math.isfinite(speed) and speed > 0):
        raise InputError(f"--speed is {speed:g}, but it must be above 0.")
    if response_s is not None and not 0 <= response_s <= 120:
        raise InputError(f"--response-s is {response_s:g}, but it must be from 0 to 120.")
    if not 0 <= wait_s < math.inf:
        raise InputError(f"--wait-s is {wait_s:g}, but it must be 0 or more.")
    recording = _recording(frequency, reading)
    with SunSpecSimulator(load_fleet(fleet), site, speed, host, port, plant=plant, response_s=response_s) as simulator:
        simulator.grid.play(recording, wait_s)
        stopping = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        if not is_loopback(host):
            log.warning("Modbus has no authentication: anyone who can reach %s can command these units.", host)
        if write_fleet:
            simulator.write_fleet(write_fleet)
        for name in simulator.units:
            modules = simulator.fleet.site(name).modules
            ports = ", ".join(dict.fromkeys(str(module.modbus_port) for module in modules))
            click.echo(f"{name}: {len(modules)} simulated units at {host}, port {ports}")
        while not stopping.wait(1.0):
            pass


def _recording(frequency: str | None, reading: dict[str, Any]) -> Frequency:
    if frequency is not None:
        report_notes(recording := choose_frequency(frequency, reading))
        return recording
    for option in sorted(set(reading) - {"nominal_hz"}):
        raise InputError(f"--{option.replace('_', '-')} applies to a recording, but there is no --frequency.")
    return make_frequency([reading.get("nominal_hz", NOMINALS_HZ[0])])
