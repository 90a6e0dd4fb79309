"""Random mixtures of responses, noise and real faults. FAULT_SEEDS=2000 makes it the long form."""

import math
import os

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from common.fleet.settings import STRATEGIES
from tests.agent.slow_site import SAMPLES, SlowSite, random_traits, wander

# In 1389 and 1452 an SoC register sticks after steps that a larger capacity would explain: a false one, and some that
# came between believable readings.
# In 151, 695 and 747 a near tie tempts the strategy to switch modules to and fro.
SEEDS = sorted({*range(int(os.environ.get("FAULT_SEEDS", 24))), 151, 695, 747, 1389, 1452})
FAULTS = ["tapers", "dies", "recovers", "alarm", "soc sticks", "soc blinks", "unsigned", "spikes", "taken out", "none"]


def inflict(site, row, fault, rng):
    if fault in ("tapers", "dies", "recovers"):
        site.units["most_kw"][row] = 0 if fault == "dies" else rng.uniform(5, 50)
    elif fault == "taken out":
        site.out += (f"m{row}",)
    stuck, others = round(site.units["soc"][row], 2), site.device.meter

    def meter(measured):
        if others:
            others(measured)
        reading = measured[row]
        if fault == "alarm":
            reading["fault"] = Fault.ALARM
        elif fault == "soc sticks":
            reading["soc"] = stuck
        elif fault == "soc blinks" and rng.random() < 0.05:
            reading["soc"] = 0
        elif fault == "unsigned":
            reading["power_kw"] = abs(reading["power_kw"])
        elif fault == "spikes" and rng.random() < 0.05:
            reading["power_kw"] = 3276.7

    site.device.meter = meter


def run(seed):
    """The first three modules are large, and the last two soon meet their SoC bounds. Two of the five have faults."""
    rng = np.random.default_rng(seed)
    modules = [{"energy_kwh": size, "min_power_kw": 10 * (rng.random() < 0.2)} for size in (300, 300, 300, 20, 20)]
    limit_kw = rng.choice([300, 1000])
    strategy = STRATEGIES[seed % len(STRATEGIES)]
    site = SlowSite([random_traits(rng) for _ in modules], strategy, modules, seed, int(limit_kw))
    faults = dict(zip([rng.integers(3), rng.integers(3, 5)], rng.choice(FAULTS, 2), strict=True))
    for part, (row, fault) in enumerate(faults.items()):
        site.run(wander(2 * seed + part, rng.integers(5, 80), 450))
        inflict(site, row, fault, rng)
    site.hold(rng.choice([-450, 450]), 300)
    site.run(wander(seed, 40, 450))
    site.units["most_kw"][[row for row, fault in faults.items() if fault == "recovers"]] = math.inf
    request_kw = rng.choice([-1, 1]) * rng.uniform(30, 160)
    site.hold(request_kw, 140)
    return site, faults, limit_kw, request_kw, site.hold(request_kw, 120)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_limit_is_broken_and_no_oscillation_lasts(seed):
    site, faults, limit_kw, request_kw, last_kw = run(seed)
    command_kw, soc = np.array(site.command_kw), np.array(site.soc)
    assert np.abs(command_kw).max() <= 100 + 1e-6, faults
    assert ((np.abs(command_kw) >= site.estimator.parameters["min_power_kw"] - 1e-6) | (command_kw == 0)).all(), faults
    steady_error_kw = np.abs(site.units["control_error_share"]).sum() * 100
    assert np.abs(np.sum(site.module_kw, axis=1)).max() <= limit_kw + steady_error_kw, faults
    # At its bound a module goes on drawing its standby.
    assert 0.097 <= soc.min() <= soc.max() <= 0.902, faults
    # A module that fills up or empties hands over once, which is no oscillation.
    errors_kw = np.abs(last_kw - request_kw)
    assert np.median(errors_kw) < 3, faults
    assert errors_kw.mean() < 5, faults
    assert errors_kw.max() < 100, faults
    starts = np.diff(command_kw[-60 * SAMPLES :] != 0, axis=0).sum(axis=0) / 2
    assert starts.max() <= (30 if site.fleet.settings.strategy.startswith("priority") else 3), faults
