"""Runs regfleet on a SimSES site, and values what the plant went through by the published models' own code."""

import functools
from typing import NamedTuple

import numpy as np
from blast.utils.rainflow import extract_cycles

from benchmarks.outside.cell_models import CELL_MODELS, cycle_fade
from benchmarks.outside.plant import AMBIENT_C, SimsesPlant, site
from common.battery.module import CHEMISTRIES, ModuleEntry, derive
from common.fleet.fleet import Fleet, Site
from common.fleet.settings import Settings
from regfleet.simulation.job import Job
from regfleet.studies.comparison import run_with_opinions

END_OF_LIFE = 0.2  # this much fade uses up one replacement
BID_SHARE = 0.55
_LIFE_FADE = 0.05  # where a model's fade per cycle is taken, to find its cycle life


class Verdict(NamedTuple):
    """The plant's figures. The three costs, in $, all include loss and mismatch. `summary` is regfleet's own."""

    own_law: float  # cycle wear as each model counts it
    rainflow: float  # cycle wear by rainflow counting, with each model's depth law at 0.5C and 25 °C
    with_calendar: float  # `own_law` and calendar wear
    loss_kwh: float
    missed_kwh: float
    summary: dict


@functools.cache
def cycle_life(law):
    """Full cycles at 1C and 25 °C until 80% is left: what the cell's datasheet would say."""
    model = CELL_MODELS[law]
    left = 1 if law.startswith("lfp") else 1 - 2 * _LIFE_FADE  # BLAST scales a cycle by the capacity left
    per_cycle, doubled = (
        cycle_fade(model, 1.0, 1.0, AMBIENT_C, fade, left) / left for fade in (_LIFE_FADE, 2 * _LIFE_FADE)
    )
    exponent = 1 / (1 - np.log2(doubled / per_cycle))
    return float(round(exponent * _LIFE_FADE / per_cycle * (END_OF_LIFE / _LIFE_FADE) ** (1 / exponent), -1))


def datasheet(spec):
    """All that the controller is told: the new module's datasheet, and its charge and state of health today."""
    unit = spec.build(new=True)
    unit.step(-spec.power_kw * 1000, 1e-3)
    cells = unit.storage.state
    return {
        "name": spec.name,
        "chemistry": spec.chemistry,
        "power_kw": spec.power_kw,
        "max_power_kw": spec.power_kw,
        "energy_kwh": round(spec.energy_kwh),
        "current_a": round(spec.power_kw * 1000 / unit.storage.nominal_voltage),
        "efficiency": round(unit.state.power / ((cells.ocv + cells.hys) * cells.i), 3),
        "cycle_life": cycle_life(spec.law),
        "soc": round(spec.soc, 3),
        "state_of_health": round(spec.state_of_health, 2),
    }


def run(number, signal, standby_share=0.0, bid_share=BID_SHARE, **settings):
    specs = site(number)
    entries = (ModuleEntry(**datasheet(spec), standby_kw=standby_share * spec.power_kw) for spec in specs)
    bid_kw = round(bid_share * sum(spec.power_kw for spec in specs), -1)
    fleet = Fleet(f"site {number}", bid_kw, (Site("site", tuple(map(derive, entries))),), Settings(**settings))
    plant = SimsesPlant(specs, standby_share)
    result = run_with_opinions(Job(fleet, signal, plant=lambda _: plant))

    power_kw, loss_kw, soc, celsius = np.array(plant.log).transpose(2, 1, 0)
    time_s, hours = np.cumsum(plant.seconds), np.array(plant.seconds) / 3600
    # A frequency may be sampled more often than the plant is stepped, or less often.
    delivered_kwh = np.interp(np.arange(len(signal) + 1) * signal.step_s, time_s, np.cumsum(power_kw.sum(0) * hours))
    missed_kwh = np.abs(result.target_kw * signal.step_s / 3600 - np.diff(delivered_kwh)).sum()
    loss_kwh = (loss_kw * hours).sum()
    running = fleet.settings.loss_usd_per_kwh * loss_kwh + fleet.settings.mismatch_usd_per_kwh * missed_kwh
    calendar, cycles, counted = sum(_wear_usd(spec, time_s, soc[i], celsius[i]) for i, spec in enumerate(specs))
    figures = (running + cycles, running + counted, running + cycles + calendar, loss_kwh, missed_kwh)
    return Verdict(*map(float, figures), result.summary)


def _wear_usd(spec, time_s, soc, celsius):
    """Calendar wear, cycle wear, and cycle wear by rainflow. Half of the fade so far is put down to each cause."""
    model, so_far = CELL_MODELS[spec.law], (1 - spec.state_of_health) / 2
    calendar, cycles = model.fade(time_s, soc, celsius, so_far, spec.state_of_health)
    known = np.geomspace(0.002, 0.9, 14)
    fades = [cycle_fade(model, depth, 0.5, AMBIENT_C, so_far, spec.state_of_health) for depth in known]
    depth, count = np.array([(span, n) for span, _, n, *_ in extract_cycles(soc) if span > 0] or [(1e-9, 0)]).T
    counted = (count * depth * np.exp(np.interp(np.log(depth), np.log(known), np.log(fades)))).sum()
    replacement_usd = spec.energy_kwh * CHEMISTRIES[spec.chemistry].replacement_usd_per_kwh
    return np.array([calendar, cycles, counted]) * replacement_usd / END_OF_LIFE
