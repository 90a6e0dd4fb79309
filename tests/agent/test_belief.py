"""Meters and SoC registers that show what is not possible. Truth is the plant's, and wear is counted by `rainflow`."""

import numpy as np
import pytest
import rainflow

from bess_agent.plants.traits import Traits
from bess_agent.state import StateFile
from tests.agent.slow_site import SlowSite, wander

UNIT = Traits(dead_time_s=1, lag_s=1, meter_noise_share=0.002)
SMALL = {"energy_kwh": 25}


def site_with(spoil, count=1, module=SMALL, field="soc", traits=UNIT):
    """The first module's reading of `field` is `spoil(true value, time)`."""
    site = SlowSite([traits] * count, "power-share", [module] * count, model="paper")

    def meter(measured):
        measured[field][0] = spoil(measured[field][0], site.now_s)

    site.device.meter = meter
    site.boot()
    return site


def true_wear_usd(site):
    module, cycles = site.site.modules[0], rainflow.extract_cycles(np.array(site.soc)[:, 0])
    return sum(n * d**module.aging_exponent for d, _, n, _, _ in cycles) * module.replacement_usd / module.cycle_life


def jitter(size):
    rng = np.random.default_rng(0)
    return lambda soc, _: soc + rng.normal(0, size)


def held(seconds):
    latest = {}
    return lambda soc, now_s: latest.setdefault(now_s // seconds, soc)


REGISTERS = {
    "whole percents": lambda: lambda soc, _: round(soc, 2),
    "percents cut off": lambda: lambda soc, _: soc // 0.01 * 0.01,
    "steps of 5%": lambda: lambda soc, _: round(soc * 20) / 20,
    "jitter": lambda: jitter(0.005),
    "renewed every 20 s": lambda: held(20),
    "brief zeros": lambda: lambda soc, now_s: 0.0 if now_s % 100 > 94 else soc,
    "brief 100%": lambda: lambda soc, now_s: 1.0 if now_s % 100 > 94 else soc,
    "zero at first": lambda: lambda soc, now_s: 0.0 if now_s < 5 else soc,
    "recalibrated": lambda: lambda soc, now_s: soc + 0.12 * (now_s > 300),
    "stuck": lambda: lambda soc, _: 0.5,
}


@pytest.mark.parametrize("register", REGISTERS)
def test_a_poor_soc_register_books_no_false_wear(register):
    site = site_with(REGISTERS[register]())
    site.run(wander(4, 400, 90))
    assert site.telemetry.totals.aging_usd == pytest.approx(true_wear_usd(site), rel=0.08)


def test_jitter_at_rest_is_no_wear_and_no_fault():
    site = site_with(jitter(0.005))
    site.hold(0, 600)
    assert (site.telemetry.totals.aging_usd, site.reasons) == (0, {})


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("register", [name for name in REGISTERS if name != "recalibrated"])
def test_a_poor_soc_register_carries_no_module_past_its_bound(register, sign):
    site = site_with(REGISTERS[register]())
    site.hold(sign * 90, 520)
    left = 0.4 - np.abs(np.array(site.soc) - 0.5).max()
    assert -0.002 - 0.02 * (register == "steps of 5%") < left < 0.03
    assert ("soc_stuck" in site.telemetry.reasons) == (register == "stuck")


def test_a_stuck_register_that_jitters_is_found_out_and_trusted_again_once_it_moves():
    noise = jitter(0.003)
    site = site_with(lambda soc, now_s: noise(0.5, 0) if now_s < 500 else soc)
    site.hold(90, 500)
    assert (site.units["soc"][0] > 0.1, "soc_stuck" in site.telemetry.reasons) == (True, True)
    site.hold(-90, 60)
    assert (site.estimator.socs["soc"], site.telemetry.reasons) == (pytest.approx(site.units["soc"], abs=0.005), [])


def test_a_brief_zero_is_named_and_makes_no_dip():
    site = site_with(REGISTERS["brief zeros"]())
    assert site.hold(30, 220)[10:] == pytest.approx(30, abs=0.5)
    assert set(site.reasons) == {"soc_jumped"}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_register_that_means_unknown_by_a_lasting_extreme_carries_no_module_past_its_bound(sign):
    site = site_with(lambda soc, now_s: soc if now_s < 20 else float(sign > 0))
    site.hold(sign * 90, 600)
    assert 0.1 <= site.units["soc"][0] <= 0.9
    assert site.units["soc"][0] == pytest.approx(0.5 - sign * 0.4, abs=0.04)
    assert "soc_stuck" in site.telemetry.reasons


@pytest.mark.parametrize("before", [0.15, 0.5, 0.85])
@pytest.mark.parametrize("soc", [0.0, 1.0])
def test_a_true_soc_of_0_or_100_percent_is_believed_and_the_module_works_its_way_back(soc, before):
    site, sign = site_with(lambda soc, _: round(soc, 2), module=SMALL | {"soc": before}), 2 * soc - 1
    site.hold(0, 10)
    site.units["soc"] = soc
    assert not site.hold(-sign * 30, 40)[10:].any()
    assert site.hold(sign * 60, 400)[5:] == pytest.approx(sign * 60, abs=1)
    assert (site.states(), site.telemetry.reasons) == (["ok"], [])


def test_a_recalibration_limits_at_once_and_is_believed_in_time():
    site = site_with(lambda soc, now_s: soc - 0.38 * (now_s > 20), module={})
    site.hold(60, 20)
    site.hold(60, 180)
    assert site.estimator.socs["soc"][0] == pytest.approx(site.units["soc"][0] - 0.38, abs=0.001)
    assert (site.estimator.socs["soc"][0] > 0.0995, "soc_jumped" in site.telemetry.reasons) == (True, False)


def test_a_zero_at_a_restart_costs_neither_wear_nor_the_open_cycle(tmp_path):
    site = site_with(lambda soc, now_s: soc * (not 120 <= now_s < 125))
    site.hold(-90, 120)
    for _ in range(2):
        StateFile(tmp_path, site.site).close(site.estimator)
        site.boot(state := StateFile(tmp_path, site.site))
        state.close(site.estimator)
    site.hold(-90, 120)
    assert site.reasons["soc_jumped"]
    assert site.telemetry.totals.aging_usd == pytest.approx(true_wear_usd(site), rel=0.03)


def test_a_capacity_that_is_not_the_stated_one_is_followed():
    site = site_with(lambda soc, _: round(soc, 3), traits=Traits(lag_s=1, capacity_factor=0.8))
    site.run(wander(4, 300, 90))
    assert site.telemetry.totals.aging_usd == pytest.approx(
        true_wear_usd(site), rel=0.08
    )  # by the meter alone, 22% less


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda kw, _: abs(kw), "power_wrong_sign"),
        (lambda kw, _: -kw, "power_wrong_sign"),
        (lambda kw, _: 1000 * kw, "power_beyond_rating"),
        (lambda kw, now_s: 6553.5 if now_s % 30 > 27 else kw, "power_beyond_rating"),
        (lambda kw, now_s: np.inf if now_s % 30 > 27 else kw, "power_beyond_rating"),
    ],
)
def test_an_impossible_power_is_set_aside_and_named(spoil, reason):
    site = site_with(spoil, 3, {}, "power_kw")
    assert site.hold(-250, 120)[6:] == pytest.approx(-250, abs=5)
    assert set(site.reasons) == {reason}
    assert site.telemetry.power_kw == pytest.approx(-250, abs=5)
    assert site.estimator.socs["soc"] == pytest.approx(site.units["soc"], abs=0.002)


def test_a_module_that_really_runs_the_wrong_way_is_stopped_and_tried_ever_less_often():
    site = SlowSite([UNIT] * 3, "power-share", [{"energy_kwh": 150}] * 3)
    site.device.wire = lambda power_kw: power_kw * [-1, 1, 1]
    assert site.hold(60, 80)[-10:] == pytest.approx(60, abs=8)
    assert (site.states(), "power_wrong_sign" in site.telemetry.reasons) == (["faulted", "ok", "ok"], True)
    site.hold(60, 600)
    site.hold(-60, 900)
    assert (np.array(site.command_kw)[-1800:, 0] != 0).mean() < 0.3
    assert "module_intermittent" in site.telemetry.reasons


@pytest.mark.parametrize("after_kw", [0, 120, -120, 270])
def test_a_frozen_power_register_moves_no_other_module(after_kw):
    site = site_with(lambda kw, now_s: kw if now_s < 40 else 65.0, 3, {}, "power_kw")
    site.hold(195, 40)
    site.hold(0, 60)
    assert site.hold(after_kw, 120)[5:] == pytest.approx(after_kw, abs=3)
    assert (site.states()[0], site.telemetry.power_kw) == ("suspect", pytest.approx(after_kw, abs=3))


def test_a_unit_that_runs_by_its_own_rules_at_zero_is_named_and_offset_without_ringing():
    site = SlowSite([UNIT] * 3)
    site.hold(140, 40)
    site.device.wire = lambda power_kw: [power_kw[0] or 60, *power_kw[1:]]
    power_kw = site.hold(0, 200)[:, -1]
    assert np.diff(power_kw[8:]).max() < 0.5
    assert power_kw[40:] == pytest.approx(0, abs=3)
    assert (site.states()[0], "setpoint_not_applied" in site.telemetry.reasons) == ("faulted", True)
    site.device.wire = None
    site.hold(0, 90)
    assert (site.states()[0], site.hold(0, 10)) == ("ok", pytest.approx(0, abs=0.1))


def test_in_an_island_nothing_is_pushed_against_the_unit_that_forms_the_grid():
    site = SlowSite([UNIT] * 3, "power-share")
    site.hold(60, 40)
    site.device.wire = lambda power_kw: [40 - power_kw[1:].sum(), *power_kw[1:]]
    site.hold(0, 400)
    assert np.abs(site.module_kw[-400:]).max(axis=0) == pytest.approx([40, 0, 0], abs=1)
    assert np.abs(site.module_kw).max() < 80
    assert site.states() == ["faulted", "ok", "ok"]


@pytest.mark.parametrize("period_s", [4, 10, 40])
def test_a_module_that_delivers_only_now_and_then_is_named_all_the_time(period_s):
    site = SlowSite([UNIT] * 3, "power-share")
    site.hold(150, 60)
    site.device.wire = lambda power_kw: power_kw * [site.now_s % period_s < period_s / 2, 1, 1]
    site.hold(150, 60)
    site.reasons.clear()
    assert np.abs(site.hold(150, 300) - 150).mean() < 10
    assert site.reasons["module_tapering"] == 150
