"""One site of a simulation, as a process. It reads its orders from standard input, and ends when that closes."""

import os
import pickle
import sys
import threading
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from common.bus import wire
from common.bus.endpoint import Endpoint
from common.bus.link import Link
from common.bus.messages import Setpoint, Status
from common.bus.topics import Topics
from common.errors import RegfleetError
from common.fleet.fleet import Site
from common.fleet.settings import Settings

if TYPE_CHECKING:
    from bess_agent.lock_step import Grid
    from bess_agent.plants.choice import PlantChoice
    from bess_agent.plants.connection import Load
    from regfleet.simulation.pace import Pace

_GREET_EVERY_S = 0.5


@dataclass(frozen=True)
class Orders:
    """The boots are settled beforehand, so that nothing else on a shared broker can be taken for part of the run."""

    site: Site
    settings: Settings
    pace: "Pace"
    grid: "Grid | None"
    boot: str
    aggregator_boot: str
    endpoint: Endpoint
    topics: Topics
    plant: "PlantChoice"
    load: "Load | None" = None


def serve(orders: Orders, finished: threading.Event) -> None:
    from bess_agent.lock_step import Answer, LockStepAgent, warm_up
    from common.numerics.jit import forgo_blas

    if orders.settings.is_self_contained and orders.plant in ("ideal", "realistic"):
        forgo_blas()
    site, topics = orders.site, orders.topics
    if orders.settings.solver == "builtin":
        warm_up(site, orders.settings, orders.pace.step_s, orders.plant)
    agent = LockStepAgent(
        site, orders.settings, orders.pace.step_s, orders.boot, orders.plant, orders.grid, orders.load
    )
    status_topic, telemetry_topic = topics.status(site.name), topics.telemetry(site.name)
    names = [module.name for module in site.modules]
    goodbye = wire.encode(Status(orders.boot, False, names))
    link = Link(orders.endpoint, f"agent-{orders.boot}", [topics.setpoint(site.name)], (status_topic, goodbye))
    drops, announced, greet_at_s = wire.Drops(), 0, 0.0
    while not finished.is_set():
        for message in link.poll(0.1, most=1):
            try:
                setpoint = wire.decode(Setpoint, message.payload)
            except wire.BadMessage as error:
                drops.add(message.topic, error)
                continue
            if setpoint.aggregator_boot == orders.aggregator_boot:
                answer = agent.answer(setpoint, orders.pace.frequencies_hz(setpoint.step))
                link.publish(
                    telemetry_topic, wire.encode(Answer(**vars(answer), trail=agent.trail) if orders.grid else answer)
                )
        if link.connections != announced:
            announced = link.connections
            link.publish(status_topic, wire.site_status(site, orders.boot, True), retain=True)
        if agent.latest.step < 0 and link.connected and time.monotonic() >= greet_at_s:
            greet_at_s = time.monotonic() + _GREET_EVERY_S
            link.publish(telemetry_topic, wire.encode(agent.latest))
    link.publish(status_topic, goodbye, retain=True)
    link.close()


def _watch_parent(finished: threading.Event) -> None:
    """The pipe closes however the parent ends. A solver that is still busy a moment later is not waited for."""
    os.read(sys.stdin.fileno(), 1)
    finished.set()
    time.sleep(1.0)
    os._exit(0)


def main() -> None:
    orders = pickle.load(sys.stdin.buffer)
    finished = threading.Event()
    threading.Thread(target=_watch_parent, args=(finished,), daemon=True).start()
    try:
        serve(orders, finished)
    except RegfleetError as error:
        sys.exit(str(error))
    os._exit(0)  # tearing down the compiler's objects takes longer than the rest of the shutdown


if __name__ == "__main__":
    main()
