"""Small fleets and agents for tests."""

import numpy as np

from bess_agent.agent import Agent
from bess_agent.core import AgentCore
from bess_agent.plants.ideal import SimulatedBattery, instant
from common.battery.module import CHEMISTRIES
from common.fleet.fleet_file import parse_fleet
from common.fleet.settings import Settings

LFP = {"chemistry": "lfp", "power_kw": 60, "energy_kwh": 90, "current_a": 78.1, "efficiency": 0.95, "cycle_life": 4000}


def fleet_of(*sites, bid_kw=100, site_changes=None, **settings):
    """Each site is a list of changes to a plain LFP module."""
    entries = [
        {"name": f"s{number}", "modules": [LFP | {"name": f"m{i}"} | changes for i, changes in enumerate(modules)]}
        for number, modules in enumerate(sites)
    ]
    entries = [entry | (site_changes or {}).get(entry["name"], {}) for entry in entries]
    return parse_fleet({"bid_kw": bid_kw, "sites": entries, **settings}, "test")


def site_of(*modules):
    return fleet_of(modules).sites[0]


def random_modules(rng, count, soc=(0.12, 0.88), minimum_share=0.0, kinds=None):
    """Modules of mixed chemistry and size. With `kinds`, only that many differ and the rest are exact copies."""
    modules = []
    for _ in range(kinds or count):
        power_kw = float(rng.choice([30, 60, 120, 250]))
        modules.append(
            {
                "chemistry": str(rng.choice(list(CHEMISTRIES))),
                "power_kw": power_kw,
                "energy_kwh": power_kw * rng.uniform(0.4, 2),
                "current_a": power_kw * 1000 / rng.uniform(600, 800),
                "efficiency": rng.uniform(0.8, 0.975),
                "cycle_life": rng.uniform(1500, 12000),
                "soc": rng.uniform(*soc),
                "min_power_kw": power_kw * rng.uniform(0, minimum_share),
            }
        )
    return [modules[i % len(modules)] for i in range(count)]


def driven_core(site, commands_kw=(), seconds=20.0, model="paper"):
    """A core that has watched ideal modules run at each row of commands in turn, whatever it would have planned."""
    now_s, core = 0.0, AgentCore(instant(site), Settings(model=model, learn=False), 2.0, "agent", outlasts_s=2.0)
    agent = Agent(core, battery := SimulatedBattery(site, lambda: now_s, model=model), lambda: now_s)
    agent.observe()
    for command_kw in np.array(commands_kw, float):
        battery.apply(command_kw, 3 * seconds)
        core.estimator.note(command_kw, now_s)
        now_s += seconds
        agent.observe()
    return core


def used_core(site, rng=None, steps=0, model="paper"):
    """A core after some steps at random powers, so that modules have open cycles and some are running."""
    rated_kw = np.array([module.power_kw for module in site.modules])
    return driven_core(site, [rng.uniform(-1, 1, len(rated_kw)).round(0) * rated_kw for _ in range(steps)], model=model)
