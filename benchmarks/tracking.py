"""Twelve hours of real RegD on the realistic plant, against what its modules' delays alone would cause."""

import math
from dataclasses import replace

import numpy as np

import regfleet
from benchmarks.inputs import real_day
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import Traits, draw_traits
from common.bus.messages import MODULE_STATE
from common.fleet.settings import STRATEGIES
from regfleet.simulation.exchange import InProcess
from regfleet.simulation.run import Job, run

_SECONDS_PER_HOUR = 3600


def delay_error_kw(fleet, signal):
    """The mean error of the same modules, each handed its share by rating, with no other flaw and endless energy."""
    plants = []
    for site in fleet.sites:
        drawn = [draw_traits(site.name, module) for module in site.modules]
        traits = [Traits(each.dead_time_s, each.lag_s, each.ramp_share_per_s) for each in drawn]
        roomy = tuple(replace(module, energy_kwh=1e9) for module in site.modules)
        plants.append(RealisticPlant(replace(site, modules=roomy), traits=traits))
    rated_kw = sum(plant.units["rated_kw"].sum() for plant in plants)
    errors_kw, before_kwh = [], 0.0
    for target_kw in signal.values * fleet.bid_kw:
        for plant in plants:
            plant.step(plant.units["rated_kw"] / rated_kw * target_kw, signal.step_s)
        delivered_kwh = sum(plant.units["delivered_kwh"].sum() for plant in plants)
        errors_kw.append(abs((delivered_kwh - before_kwh) * _SECONDS_PER_HOUR / signal.step_s - target_kw))
        before_kwh = delivered_kwh
    return np.mean(errors_kw)


class Accusations(InProcess):
    """Counts the steps in which each module has a flag, or its site is held to deliver too little."""

    def __init__(self, job):
        super().__init__(job)
        self.steps = {site.name: np.zeros(len(site.modules)) for site in job.fleet.sites}

    def publish(self, core, row, scorecard):
        for name, site in core.sites.items():
            self.steps[name] += (np.frombuffer(site.telemetry.modules, MODULE_STATE)["flags"] != 0) | bool(
                site.delivery.derated_sign
            )


def measure():
    signal = real_day(start="12:00", hours=12)
    hours = len(signal) * signal.step_s / _SECONDS_PER_HOUR
    for name in ("m5bat", "five-sites"):
        fleet = regfleet.load_fleet(name)
        delay = 100 * delay_error_kw(fleet, signal) / fleet.bid_kw
        for strategy in STRATEGIES:
            job = Job(fleet.changed(strategy=strategy), signal, plant="realistic")
            job.prepare()
            summary = run(job, exchange := Accusations(job)).summary
            case, true = f"{name}, {strategy}:", summary["plant"]
            error = 100 * true["mismatch_kwh"] / hours / fleet.bid_kw
            most = math.floor(100 * (1.25 * delay + 0.3)) / 100
            yield f"{case} mean error in % of the bid (the delays alone: {delay:.2f})", error, f"<= {most}"
            accused = max(steps.max() for steps in exchange.steps.values()) / len(signal)
            yield f"{case} % of steps in which the most accused module is", 100 * accused, "<= 1"
            wear = f"booked wear's % error (${summary['aging_usd']:.2f} and ${true['aging_usd']:.2f})"
            yield f"{case} {wear}", 100 * abs(summary["aging_usd"] / true["aging_usd"] - 1), "<= 5"
            if strategy == "marginal":
                yield f"{case} starts per module-hour", summary["starts_per_module_hour"], "<= 20"
