"""Learning, against the realistic plant, whose circuit shares no code with the controller's."""

import math
from dataclasses import replace

import numpy as np
import pytest

import regfleet
from bess_agent.agent import Agent
from bess_agent.core import AgentCore
from bess_agent.estimation.learning.peers import outliers
from bess_agent.plants.plant import PlantDevice
from bess_agent.plants.realistic import RealisticPlant
from bess_agent.plants.traits import draw_traits
from bess_agent.state import StateFile
from common.bus.messages import LEARNED, LEARNED_STATE
from tests.support.builders import fleet_of

FLEET = fleet_of([{}] * 5, bid_kw=170, strategy="power-share", basepoint=True)
SITE = FLEET.sites[0]


class Plant(RealisticPlant):
    """`changes` are to the traits of modules, by index. `spoil` may change each reading on its way out."""

    def __init__(self, site, changes=None, spoil=None):
        traits = [draw_traits(site.name, module, 3) for module in site.modules]
        super().__init__(site, 3, [replace(t, **(changes or {}).get(i, {})) for i, t in enumerate(traits)])
        self._spoil, self._steps = spoil, 0

    def step(self, power_kw, seconds):
        self._steps += 1
        readings = super().step(power_kw, seconds)
        return [self._spoil(reading, self._steps) for reading in readings] if self._spoil else readings


def learn(plant, hours=4, **settings):
    signal = regfleet.synthetic_signal(hours, seed=2)
    summary = regfleet.simulate(FLEET, signal, plant=lambda site: plant, **settings).summary
    return summary, list(summary["learned"].get("s0", {}).values())


def column(modules, name):
    return np.array([module[name] for module in modules])


def test_a_doubled_resistance_and_a_lost_capacity_are_found_and_flagged():
    plant = Plant(SITE, {1: {"resistance_factor": 2}, 3: {"capacity_factor": 0.85}})
    summary, modules = learn(plant)
    assert column(modules, "resistance_ohm") == pytest.approx(plant.units["cell_ohm"], rel=0.05)
    assert column(modules, "capacity_kwh") == pytest.approx(plant.units["capacity_kwh"], rel=0.02)
    assert [module["flags"] for module in modules] == [[], ["resistance_outlier"], [], ["capacity_outlier"], []]
    assert column(modules, "stated_capacity_kwh") == pytest.approx(90)
    assert summary["loss_kwh"] == pytest.approx(plant.units["loss_kwh"].sum(), rel=0.03)


def test_a_site_that_has_aged_as_one_raises_no_flag():
    _, modules = learn(Plant(SITE, {i: {"resistance_factor": 2, "capacity_factor": 0.85} for i in range(5)}))
    assert not any(module["flags"] for module in modules)
    assert column(modules, "capacity_kwh") == pytest.approx(0.85 * 90, rel=0.02)


def test_a_converter_that_loses_more_than_its_datasheet_is_booked_so():
    booked = {}
    for learns in (False, True):
        plant = Plant(SITE)
        plant.units["fixed_kw"] *= 3
        booked[learns] = learn(plant, 2, learn=learns)[0]["loss_kwh"] / plant.units["loss_kwh"].sum()
    assert booked[False] < 0.8 and booked[True] == pytest.approx(1, abs=0.03)


def test_standby_is_learned_while_a_module_rests():
    plant = Plant(SITE, {0: {"standby_share": 0.006}})
    summary = regfleet.simulate(
        FLEET, regfleet.make_signal([0.0] * 3600), plant=lambda _: plant, basepoint=False
    ).summary
    modules = list(summary["learned"]["s0"].values())
    assert column(modules, "standby_kw") == pytest.approx(60 * plant.units["standby_share"], abs=0.015)


GLITCHES = {
    "brief zeros": lambda r, n: r._replace(soc=0.0, dc_voltage_v=0.0) if n % 97 < 2 else r,
    "a blinking SoC": lambda r, n: r._replace(soc=0.0) if n % 97 < 2 else r,
    "wild currents": lambda r, n: r._replace(dc_current_a=(-1) ** n * 3276.7) if n % 41 == 0 else r,
    "gaps": lambda r, n: r._replace(dc_current_a=math.nan, dc_voltage_v=math.inf) if n % 200 < 10 else r,
    "a recalibration": lambda r, n: r._replace(soc=r.soc + 0.08) if n > 2000 else r,
}


@pytest.mark.parametrize("glitch", GLITCHES)
def test_glitches_teach_nothing(glitch):
    plant = Plant(SITE, spoil=GLITCHES[glitch])
    _, modules = learn(plant, 3)
    assert column(modules, "resistance_ohm") == pytest.approx(plant.units["cell_ohm"], rel=0.07)
    assert column(modules, "capacity_kwh") == pytest.approx(plant.units["capacity_kwh"], rel=0.03)
    assert not any(module["flags"] for module in modules)


WRONG_FOR_GOOD = {
    "a current of the other sign": lambda r, n: r._replace(dc_current_a=-r.dc_current_a),
    "a current ten times too large": lambda r, n: r._replace(dc_current_a=10 * r.dc_current_a),
    "a current of zero": lambda r, n: r._replace(dc_current_a=0.0),
    "a voltage that never moves": lambda r, n: r._replace(dc_voltage_v=768.0),
}


@pytest.mark.parametrize("fault", WRONG_FOR_GOOD)
def test_a_sensor_that_is_always_wrong_leaves_the_datasheet_in_force(fault):
    _, modules = learn(Plant(SITE, spoil=WRONG_FOR_GOOD[fault]), 1)
    for name in ("resistance_ohm", "rated_loss_kw", "capacity_kwh"):
        assert column(modules, name) == pytest.approx(column(modules, f"stated_{name}"), rel=0.02), name


def test_without_dc_readings_the_run_is_the_one_without_learning():
    def blind():
        return Plant(SITE, spoil=lambda reading, _: regfleet.Reading(reading.power_kw, reading.soc))

    learning, modules = learn(blind(), 0.5)
    assert modules == [] and learning["total_usd"] == learn(blind(), 0.5, learn=False)[0]["total_usd"]


def test_estimates_are_bounded():
    _, modules = learn(Plant(SITE, {0: {"capacity_factor": 0.4}, 1: {"capacity_factor": 1.6}}), 2)
    assert column(modules, "capacity_kwh")[:2] == pytest.approx([0.5 * 90, 1.25 * 90])


def run_agent(folder, site, plant, hours):
    """An agent from start to stop, whose modules all follow one wave. Returns its first and its last learned table."""
    now_s, core = 0.0, AgentCore(site, FLEET.settings, 2.0, "boot")
    device, state, tables = PlantDevice(site, plant, lambda: now_s), StateFile(folder, site), []
    agent = Agent(core, device, lambda: now_s)
    state.restore(core.estimator)
    for now_s in np.arange(0, hours * 3600, 2.0):
        agent.observe()
        command_kw = np.full(len(site.modules), 40 * math.sin(now_s / 300))
        device.apply(command_kw, 6.0)
        core.estimator.note(command_kw, now_s)
        tables.append(np.frombuffer(agent.telemetry().learned, LEARNED_STATE))
    state.close(core.estimator)
    return tables[0], tables[-1]


def test_what_was_learned_outlasts_a_restart_but_not_another_datasheet(tmp_path):
    changes = {0: {"capacity_factor": 0.8}, 1: {"capacity_factor": 0.8}}
    _, before = run_agent(tmp_path, SITE, Plant(SITE, changes), 2)
    assert list(before["flags"] > 0) == [True, True, False, False, False]
    replaced = fleet_of([{}, {"energy_kwh": 100}, {}, {}, {}]).sites[0]
    after, _ = run_agent(tmp_path, replaced, Plant(replaced, changes), 0.001)
    for name in (*LEARNED, "flags"):
        assert np.delete(after[name], 1) == pytest.approx(np.delete(before[name], 1), rel=0.02), name
    assert (after["capacity_kwh"][1], after["flags"][1]) == (100, 0)


def test_a_module_too_costly_to_use_is_exercised_until_its_fault_is_found():
    fleet = fleet_of([{}, {}, {}, {"cycle_life": 300}], bid_kw=100, basepoint=True)
    plant = Plant(fleet.sites[0], {3: {"capacity_factor": 0.85}})
    result = regfleet.simulate(fleet, regfleet.synthetic_signal(6, seed=2), plant=lambda _: plant, trace=True)
    hourly_kw = np.abs(result.module_kw[:, 3]).reshape(6, -1).mean(axis=1)
    assert hourly_kw[[2, 5]].max() < 0.5 < hourly_kw[3]  # before those, it helps the basepoint down
    assert result.summary["learned"]["s0"]["m3"]["flags"] == ["capacity_outlier"]


def test_a_module_that_only_drifts_in_standby_is_exercised_again():
    fleet = fleet_of([{}, {}, {}, {"cycle_life": 300}], bid_kw=100, basepoint=True)
    plant = Plant(fleet.sites[0], {3: {"soc_step": 0.001, "standby_share": 0.008}})
    result = regfleet.simulate(fleet, regfleet.synthetic_signal(13, seed=2), plant=lambda _: plant, trace=True)
    hourly_kw = np.abs(result.module_kw[:, 3]).reshape(13, -1).mean(axis=1)
    assert hourly_kw[5:9].max() < 0.5 < hourly_kw[9:].max()


def test_a_resistance_that_doubles_after_hours_of_work_is_found_in_minutes():
    def double(reading, steps):
        if steps == 3 * 1800:
            plant.units["ohm"][1], plant.units["cell_ohm"][1] = sound["ohm"] + sound["cell_ohm"], 2 * sound["cell_ohm"]
        return reading

    plant = Plant(SITE, spoil=double)
    sound = plant.units[1].copy()
    _, modules = learn(plant, 3.5)
    assert modules[1]["resistance_ohm"] == pytest.approx(2 * sound["cell_ohm"], rel=0.1)


def test_a_module_that_looks_odd_stays_so_while_it_rests_and_doubt_grows():
    against, doubt = np.array([1.12, 1.12, 1.08]), np.full(3, 0.03)
    odd = outliers(against, doubt, np.array([False, True, True]), np.zeros(3, bool), (1.1, 1.06))
    assert odd.tolist() == [False, True, False]
