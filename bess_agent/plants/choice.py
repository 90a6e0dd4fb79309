"""Which simulated batteries an agent drives."""

from collections.abc import Callable
from typing import Literal, TypeAlias

from bess_agent.drivers.device import Device
from bess_agent.plants.ideal import SimulatedBattery
from bess_agent.plants.plant import Plant, PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from common.errors import InputError
from common.fleet.fleet import Site

PlantChoice: TypeAlias = Literal["ideal", "realistic"] | Callable[[Site], Plant]


def check_plant(plant: PlantChoice) -> None:
    if not callable(plant) and plant not in ("ideal", "realistic"):
        raise InputError(
            f'plant is {plant!r:.60}, but it must be "ideal", "realistic", or a function that makes a Plant for a site.'
        )


def make_device(plant: PlantChoice, site: Site, clock: Callable[[], float], model: str = "paper") -> Device:
    if plant == "ideal":
        return SimulatedBattery(site, clock, model=model)
    made = plant(site) if callable(plant) else RealisticPlant(site)
    if not callable(getattr(made, "step", None)):
        raise InputError(f'plant returned {made!r:.60} for site "{site.name}", which has no step method.')
    return PlantDevice(site, made, clock)
