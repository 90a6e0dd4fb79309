"""`regfleet agent`."""

import logging
import signal
import sys
from pathlib import Path

import click

from common.bus.endpoint import Endpoint
from common.bus.messages import new_boot
from common.bus.process import Clock, Stop
from common.bus.topics import Topics
from common.bus.wire import require_fit
from common.fleet.fleet import Fleet
from regfleet.cli.help_groups import GroupedCommand, under
from regfleet.cli.link_options import link_options
from regfleet.cli.live_options import period_option, service_speed_option
from regfleet.cli.run_options import run_options
from regfleet.cli.setting_use import Run
from regfleet.cli.unused_options import warn_unused_settings

log = logging.getLogger(__name__)


@click.command("agent", cls=GroupedCommand, common=("fleet", "site", "state", "device", "broker", "strategy"))
@click.option("--site", required=True, metavar="NAME", help="The site of the fleet file that this agent drives.")
@click.option(
    "--state", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Where it keeps its state."
)
@click.option(
    "--device",
    type=click.Choice(["simulated", "sunspec", "modbus"]),
    default="simulated",
    show_default=True,
    help="A simulated battery, or real ones on Modbus: by its register_map where a module has one, else by SunSpec.",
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
    from bess_agent.core import AgentCore
    from bess_agent.drivers.device import Device
    from bess_agent.lock_step import warm_up
    from bess_agent.plants.ideal import SimulatedBattery
    from bess_agent.precompile import precompile
    from bess_agent.service import AgentService
    from bess_agent.state import StateFile
    from common.numerics.jit import forgo_blas

    warn_unused_settings(Run("agent", fleet.settings))
    forgo_blas()
    own = fleet.site(site)
    require_fit(own)
    if device != "simulated":
        from bess_agent.drivers.hardware import HardwareDevice
        from bess_agent.drivers.wiring import wire

        wire(own).require_libraries()
    state_file = StateFile(state, own)
    precompile(fleet.settings.strategy)
    warm_up(own, fleet.settings, period_s)
    core = AgentCore(own, fleet.settings, period_s, new_boot())
    state_file.restore(core.ledger)
    clock, stop = Clock(speed), Stop()
    batteries: Device
    if device != "simulated":
        batteries = HardwareDevice(own, period_s, speed)
    else:
        batteries = SimulatedBattery(own, clock, core.ledger.modules["soc"].tolist(), fleet.settings.model)
    log.info("Site %s: %d %s modules, strategy %s.", site, len(own.modules), device, fleet.settings.strategy)
    AgentService(own, core, batteries, state_file, endpoint, topics, clock).run(lambda: bool(stop))
