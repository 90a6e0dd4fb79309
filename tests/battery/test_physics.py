import numpy as np
import pytest
import rainflow as oracle
from hypothesis import given
from hypothesis import strategies as st

from bess_agent.plants.ideal import SimulatedBattery
from common.battery import rainflow
from common.fleet.fleet import Site
from common.fleet.fleet_file import load_fleet
from tests.support.builders import driven_core, site_of


def one_step(module, power_kw, seconds=2.0):
    """What the agent has booked of a module after the simulated battery has run one step."""
    estimator = driven_core(Site("s", (module,)), [[power_kw]], seconds).estimator
    booked, power = estimator.accounts.modules[0], estimator.powers[0]
    return {"loss_kwh": booked.loss_kwh, "soc": booked.soc, "current_a": power.current_a, "power_kw": power.power_kw}


@pytest.mark.parametrize(
    ("name", "power_kw", "loss_kw"), [("Pb1", 300, 52.4828), ("LMO1", 300, 7.4062), ("LMO1", -300, 7.1033)]
)
def test_losses_match_the_values_worked_out_for_m5bat(name, power_kw, loss_kw):
    module = next(module for module in load_fleet("m5bat").sites[0].modules if module.name == name)
    after = one_step(module, power_kw)
    assert after["loss_kwh"] * 1800 == pytest.approx(loss_kw, abs=5e-5)
    assert (module.soc - after["soc"]) * module.energy_kwh * 1800 == pytest.approx(power_kw + loss_kw, abs=5e-5)


def test_a_module_has_its_datasheet_efficiency_at_full_current():
    after = one_step(site_of({"efficiency": 0.93}).modules[0], 74)
    assert after["current_a"] == pytest.approx(78.1)
    assert after["power_kw"] == pytest.approx(0.93 * 60)


def test_a_module_that_is_off_loses_nothing():
    after = one_step(site_of({}).modules[0], 0)
    assert (after["loss_kwh"], after["soc"]) == (0, 0.5)


def test_a_charge_no_larger_than_the_fixed_loss_is_not_served():
    module = site_of({}).modules[0]
    assert one_step(module, -module.fixed_loss_kw)["power_kw"] == 0
    assert one_step(module, -1.01 * module.fixed_loss_kw)["soc"] > 0.5


@pytest.mark.parametrize(("soc", "power_kw", "bound"), [(0.1001, 60, 0.1), (0.8999, -60, 0.9)])
def test_the_soc_bound_is_kept_by_limiting_power(soc, power_kw, bound):
    after = one_step(site_of({"soc": soc}).modules[0], power_kw)
    assert after["soc"] == pytest.approx(bound, abs=1e-9)
    assert 0.1 <= after["soc"] <= 0.9
    assert abs(after["power_kw"]) == pytest.approx(0.0001 * 90 * 1800, rel=0.05)


def test_a_simulated_battery_returns_to_zero_when_its_hold_ends():
    now_s = 0.0
    battery = SimulatedBattery(site_of({}), lambda: now_s)
    battery.apply(np.array([30.0]), 6.0)
    now_s = 600.0
    (after,) = battery.read()
    assert after["power_kw"] == 0
    assert (0.5 - after["soc"]) * 90 == pytest.approx(30 * 6 / 3600, rel=0.05)


def oracle_wear(path, exponent):
    return sum(count * depth**exponent for depth, _, count, _, _ in oracle.extract_cycles(path))


@pytest.mark.parametrize(
    ("path", "wear"), [([], 0), ([1], 0), ([0, 1], 0.5), ([0.3] * 5, 0), ([0, 0.25, 0.5, 1], 0.5), ([0, 1, 0], 1)]
)
def test_rainflow_on_the_shortest_paths(path, wear):
    assert rainflow.wear(path, 1.3) == wear


@given(
    st.lists(st.integers(0, 8).map(lambda n: n / 8) | st.floats(0.1, 0.9), min_size=3, max_size=200), st.floats(1, 3)
)
def test_streaming_rainflow_equals_the_rainflow_package(path, exponent):
    assert rainflow.wear(path, exponent) == pytest.approx(oracle_wear(path, exponent), abs=1e-12)


def test_a_swing_that_dies_away_and_returns_outgrows_no_stack():
    swings = [0.5 + (-1) ** k * 0.4 * 0.99**k for k in range(400)]
    path = swings + swings[::-1]
    assert rainflow.wear(path, 1.15) == pytest.approx(oracle_wear(path, 1.15))
