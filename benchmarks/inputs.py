"""The fleets, states and timing that the benchmarks share."""

import os
import statistics
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import regfleet
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint
from common.fleet.fleet import Site

FIVE_SITES = regfleet.load_fleet("five-sites")


class Unavailable(Exception):
    """A section needs data or a package that is not here."""


def data_file(name):
    """A file of the grid operators' data, which is not ours to ship (docs/development.md)."""
    path = Path(os.environ.get("PJM_DATA_DIR", Path(__file__).parents[2] / "shared" / "data")) / name
    if not path.exists():
        raise Unavailable(f"it needs {name} in the folder that PJM_DATA_DIR names")
    return path


def real_day(day="2020-07-22", **window):
    return regfleet.load_signal(data_file(f"signals/regd-{day}.csv"), **window)


def hour():
    """The same synthetic hour everywhere, so that the benchmarks of speed need no data."""
    return regfleet.synthetic_signal(1)


def site_of(count, name="site", seed=0):
    """five-sites' modules in turn, each at an SoC of its own."""
    pool = [module for site in FIVE_SITES.sites for module in site.modules]
    rng = np.random.default_rng(seed)
    picks = rng.permutation(len(pool))
    modules = (replace(pool[picks[i % len(pool)]], name=f"m{i}", soc=rng.uniform(0.35, 0.65)) for i in range(count))
    return Site(name, tuple(modules))


def fleet_of(sites, modules):
    """Bid at two thirds of the rating, like five-sites."""
    members = tuple(site_of(modules, f"s{number}", number) for number in range(sites))
    return replace(FIVE_SITES, sites=members, bid_kw=40.0 * sites * modules)


def working_states(site, bid_kw, count, settings=FIVE_SITES.settings):
    """(modules, request, the next 14 requests) at evenly spaced steps of the hour, as a running agent meets them."""
    agent = LockStepAgent(site, settings, 2.0, "bench")
    requests_kw = (hour().values * bid_kw).tolist()
    stride, states = len(requests_kw) // count, []
    for step, request_kw in enumerate(requests_kw):
        ahead_kw = requests_kw[step + 1 : step + 15]
        if step % stride == stride // 2:
            states.append((agent.core.dispatcher.modules.copy(), request_kw, ahead_kw))
        agent.answer(Setpoint("bench", "bench", step, request_kw, ahead_kw, 6.0, agent.latest.number))
    return states


def seconds_per_call(function, cases):
    began = time.perf_counter()
    for case in cases:
        function(*case)
    return (time.perf_counter() - began) / len(cases)


def side_by_side(*measures, rounds=5):
    """The median of each measure, taken in turns so that a busy moment of the machine hits all alike."""
    results = [[measure() for measure in measures] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def step_seconds(fleet, signal):
    """A whole in-process step: offers, split, dispatch, battery and accounting."""
    return regfleet.simulate(fleet, signal).summary["seconds_per_step"]


def shown(seconds):
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if seconds * scale >= 1 or unit == "µs":
            return f"{seconds * scale:.3g} {unit}"
    return None


def versus(first_s, second_s):
    return f"({shown(first_s)} and {shown(second_s)})"
