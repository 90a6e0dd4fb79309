"""`regfleet agent`."""

import logging
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from common.bus.endpoint import Endpoint
from common.bus.messages import new_boot
from common.bus.process import Clock, Stop
from common.bus.topics import Topics
from common.bus.wire import require_fit
from common.errors import InputError
from common.fleet import plugins
from common.fleet.fleet import Fleet
from regfleet.cli.help_groups import GroupedCommand, under
from regfleet.cli.link_options import link_options
from regfleet.cli.live_options import period_option, service_speed_option
from regfleet.cli.plugin_choice import PluginChoice
from regfleet.cli.run_options import run_options
from regfleet.cli.setting_use import Run
from regfleet.cli.unused_options import warn_unused_settings

if TYPE_CHECKING:
    from bess_agent.core import AgentCore
    from bess_agent.drivers.device import Device

_MODBUS = ("sunspec", "modbus")
_BUILT_IN = ("simulated", *_MODBUS)

log = logging.getLogger(__name__)


@click.command("agent", cls=GroupedCommand, common=("fleet", "site", "state", "device", "broker", "strategy"))
@click.option("--site", required=True, metavar="NAME", help="The site of the fleet file that this agent drives.")
@click.option(
    "--state", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Where it keeps its state."
)
@click.option(
    "--device",
    type=PluginChoice("devices", _BUILT_IN),
    default="simulated",
    show_default=True,
    help="A simulated battery, a plug-in's device, or real ones on Modbus: by its register_map where a module has one, "
    "else by SunSpec.",
)
@under("The broker", link_options())
@service_speed_option
@period_option
@run_options(without=("bid_kw",), only_sites=lambda options: [options["site"]], process="agent")
def command(
    fleet: Fleet, site: str, state: Path, device: str, endpoint: Endpoint, topics: Topics, speed: float, period_s: float
) -> None:
    """Drive one site's batteries, following the aggregator."""
    # Nothing is driven yet, so a stop need not wait for the compiler.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    from bess_agent.agent import Agent
    from bess_agent.core import AgentCore
    from bess_agent.lock_step import warm_up
    from bess_agent.plants.ideal import instant
    from bess_agent.precompile import precompile
    from bess_agent.service import AgentService
    from bess_agent.state import StateFile
    from bess_agent.uplink import Uplink
    from common.numerics.jit import forgo_blas

    warn_unused_settings(Run("agent", fleet.settings))
    if fleet.settings.is_self_contained and device in _BUILT_IN:
        forgo_blas()
    own = fleet.site(site)
    require_fit(own)
    if device in _MODBUS:
        from bess_agent.drivers.wiring import wire

        wire(own).require_libraries()
    state_file = StateFile(state, own)
    precompile(fleet.settings.strategy)
    warm_up(own, fleet.settings, period_s)
    core = AgentCore(instant(own) if device == "simulated" else own, fleet.settings, period_s, new_boot())
    if core.warranty:
        state_file.keep(core.warranty.kept)
    state_file.restore(core.estimator)
    clock, stop = Clock(speed), Stop("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
    batteries = _open(device, core, clock)
    log.info("Site %s: %d %s modules, strategy %s.", site, len(own.modules), device, fleet.settings.strategy)
    if batteries.simulated and (addressed := sum(bool(each.modbus_host or each.serial_port) for each in own.modules)):
        log.warning(
            "Site %s is SIMULATED, although %d of its modules have Modbus addresses. No real power will flow. "
            "To drive them, add --device modbus.",
            site,
            addressed,
        )
    uplink = Uplink(own, core.boot, period_s, endpoint, topics, clock)
    AgentService(Agent(core, batteries, clock), state_file, uplink, clock).run(lambda: bool(stop))


def _open(device: str, core: "AgentCore", clock: Clock) -> "Device":
    from bess_agent.drivers.own import OwnDevice
    from bess_agent.plants.connection import Metered
    from bess_agent.plants.ideal import SimulatedBattery
    from bess_agent.plants.plant import PlantDevice

    if device == "simulated":
        battery = SimulatedBattery(core.site, clock, core.estimator.socs["soc"].tolist(), core.settings.model)
        return Metered(battery, None, clock)
    if device in _MODBUS:
        from bess_agent.drivers.hardware import HardwareDevice

        return HardwareDevice(core.site, core.step_s, clock.speed)
    made = plugins.load("devices", device)(core.site)
    if all(callable(getattr(made, method, None)) for method in ("read", "write")):
        return OwnDevice(core.site, made, clock)
    if callable(getattr(made, "step", None)):
        return Metered(PlantDevice(core.site, made, clock), None, clock)
    raise InputError(f'The device "{device}" was made as {made!r:.60}, which has neither read and write, nor step.')
