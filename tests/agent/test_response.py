"""Late is not unable, and modules of unequal speed hand over smoothly. All is measured at the plant."""

import math
from dataclasses import replace

import numpy as np
import pytest

from bess_agent.plants.traits import Traits
from bess_agent.state import StateFile
from tests.agent.slow_site import STEP_S, SlowSite, delay_error_kw, wander

QUICK, SLOW = Traits(dead_time_s=0.2, lag_s=0.3), Traits(dead_time_s=1.5, lag_s=3.5)
KINDS = {
    "dead time": Traits(dead_time_s=3),
    "long dead time": Traits(dead_time_s=7),
    "dead time and lag": Traits(dead_time_s=1, lag_s=1),
    "long lag": SLOW,
    "ramp": Traits(dead_time_s=1, ramp_share_per_s=0.15),
    "stale meter": Traits(meter_delay_s=2),
    "noisy meter": Traits(meter_noise_share=0.01, soc_step=0.01),
    "slow and noisy": Traits(dead_time_s=2, lag_s=2, meter_delay_s=1, meter_noise_share=0.015),
}


def settling_s(traits):
    return traits.dead_time_s + traits.meter_delay_s + max(3 * traits.lag_s, 1 / traits.ramp_share_per_s)


class Chooser:
    """A strategy that shares equally, until it is told to use `only` one module."""

    only = None

    def dispatch(self, modules, request_kw):
        shares = [1 / len(modules) if self.only is None else i == self.only for i in range(len(modules))]
        return [share * request_kw for share in shares]


def acquainted(traits, strategy="power-share", **options):
    """A site that has had four minutes to learn its modules."""
    site = SlowSite(traits, strategy, **options)
    site.run(wander(0, 120, 90 * len(traits)))
    return site


@pytest.mark.parametrize("strategy", ["marginal", "power-share"])
@pytest.mark.parametrize("kind", KINDS)
def test_slow_but_sound_modules_add_little_error_and_are_not_accused(kind, strategy):
    traits, requests_kw = [KINDS[kind]] * 4, wander(1, 150, 250)
    site = SlowSite(traits, strategy)
    error_kw = np.abs(site.run(requests_kw) - requests_kw[:, None]).mean()
    assert error_kw <= 1.25 * delay_error_kw(traits, requests_kw) + 0.003 * 250
    assert not site.accused()


@pytest.mark.parametrize("kind", ["dead time", "dead time and lag", "long lag", "stale meter"])
def test_the_response_is_learned(kind):
    traits = replace(KINDS[kind], meter_noise_share=0.002)
    m = acquainted([traits]).estimator.responses[0]
    assert m["dead_s"] + m["lag_s"] == pytest.approx(traits.dead_time_s + traits.meter_delay_s + traits.lag_s, abs=0.9)
    assert m["lag_s"] == pytest.approx(traits.lag_s, abs=0.5)
    assert m["noise_kw"] == pytest.approx(0.2, abs=0.12)


def test_the_learned_response_outlasts_a_restart_and_yields_to_a_stated_one(tmp_path):
    site = acquainted([SLOW, SLOW])
    learned = site.estimator.responses["lag_s"].tolist()
    StateFile(tmp_path, site.site).close(site.estimator)
    site = SlowSite([SLOW, SLOW], modules=[{}, {"dead_time_s": 1.0, "lag_s": 2.0}])
    site.boot(state := StateFile(tmp_path, site.site))
    state.close(site.estimator)
    assert site.estimator.responses["lag_s"].tolist() == [learned[0], 2.0]
    assert site.telemetry.response_s == pytest.approx(settling_s(SLOW), abs=1.5)


@pytest.mark.parametrize("stated", [{"dead_time_s": 0.0}, {"dead_time_s": 8.0, "lag_s": 5.0}])
def test_a_stated_response_that_is_wrong_is_corrected(stated):
    traits, requests_kw = [KINDS["dead time"]] * 3, wander(2, 100, 250)
    site = acquainted(traits, modules=[stated] * 3)
    site.reasons.clear()
    assert np.abs(site.run(requests_kw) - requests_kw[:, None]).mean() <= 1.25 * delay_error_kw(traits, requests_kw)
    assert not site.accused()


@pytest.mark.parametrize("most_kw", [0, 25])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["dead time", "dead time and lag", "long lag", "ramp", "stale meter", "noisy meter"])
def test_a_module_that_tapers_or_dies_is_made_up_for_and_taken_back(kind, sign, most_kw):
    site = acquainted([KINDS[kind]] * 4)
    site.hold(sign * 240, 30)
    site.units["most_kw"][0] = most_kw
    late = math.ceil(settling_s(KINDS[kind]) / STEP_S) + 3
    assert site.hold(sign * 240, 200)[late:] == pytest.approx(sign * 240, abs=7)
    assert "module_tapering" in site.telemetry.reasons
    site.units["most_kw"][0] = math.inf
    assert site.hold(sign * 240, 100) == pytest.approx(sign * 240, abs=16)
    assert (site.units["power_kw"][0], site.telemetry.reasons) == (pytest.approx(sign * 60, abs=3), [])


@pytest.mark.parametrize("most_kw", [0, 25])
def test_a_module_that_never_worked_is_made_up_for_too(most_kw):
    site = SlowSite([KINDS["dead time and lag"]] * 4, "power-share")
    site.units["most_kw"][0] = most_kw
    assert site.hold(240, 200)[11:] == pytest.approx(240, abs=5)
    assert site.telemetry.reasons == ["module_tapering"]


def test_a_module_that_keeps_an_old_command_is_made_up_for_and_named():
    site = acquainted([QUICK] * 3)
    site.hold(180, 20)
    site.device.wire = lambda power_kw: [60, *power_kw[1:]]
    assert site.hold(-60, 100)[30:] == pytest.approx(-60, abs=7)
    assert (site.states()[0], "setpoint_not_applied" in site.telemetry.reasons) == ("faulted", True)


# Made at once, the first two swaps miss by all 80 kW. A pure dead time cannot be met between two commands.
@pytest.mark.parametrize(
    ("pair", "within_kw"), [((QUICK, SLOW), 10), ((QUICK, KINDS["dead time"]), 25), ((SLOW, KINDS["ramp"]), 11)]
)
@pytest.mark.parametrize("leaving", [0, 1])
def test_a_module_hands_over_to_one_of_another_speed(pair, within_kw, leaving):
    chooser = Chooser()
    site = acquainted(pair, lambda *_: chooser)
    chooser.only = leaving
    site.hold(80, 40)
    chooser.only = 1 - leaving
    assert site.hold(80, 40) == pytest.approx(80, abs=within_kw)
    assert (site.units["power_kw"][leaving], site.telemetry.reasons) == (0, [])


def test_a_module_that_is_taken_out_gets_zero_at_once_and_is_no_fault_while_it_ramps_down():
    site = acquainted([SLOW, SLOW])
    site.hold(80, 40)
    site.out, first = ("m0",), len(site.command_kw)
    site.reasons.clear()
    assert site.hold(80, 40)[-10:] == pytest.approx(80, abs=1)
    assert (np.array(site.command_kw[first:])[:, 0].any(), set(site.reasons)) == (False, {"module_out"})


def test_a_module_that_is_out_is_no_fault_whatever_is_done_to_it():
    site = acquainted([QUICK] * 3)
    site.out = ("m1",)
    site.hold(120, 10)
    site.device.meter = lambda measured: measured.__setitem__(
        1, (math.nan, 0, 0, 0, math.nan, 1, *[math.nan] * 4, 0, math.nan, 0)
    )
    assert site.hold(120, 20) == pytest.approx(120, abs=1)
    assert (site.telemetry.reasons, site.telemetry.charge.limit_kw) == (["module_out"], 200)
    site.device.meter, site.out = None, ()
    assert site.hold(120, 20) == pytest.approx(120, abs=5)
    assert (site.telemetry.reasons, site.units["power_kw"][1]) == ([], pytest.approx(40, abs=1))


@pytest.mark.parametrize("stated", [{}, {"wake_s": 5.0}])
def test_modules_that_need_waking_cost_no_error_once_that_is_known(stated):
    traits, requests_kw = [Traits(dead_time_s=0.5, lag_s=0.5, wake_s=5)] * 4, wander(3, 200, 300)
    site = SlowSite(traits, modules=[stated] * 4)
    assert site.hold(350, 40)[10:] == pytest.approx(350, abs=4)
    site.hold(0, 20)
    error_kw = np.abs(site.run(requests_kw) - requests_kw[:, None]).mean()
    assert error_kw <= 1.25 * delay_error_kw([replace(traits[0], wake_s=0)] * 4, requests_kw)
    assert not site.accused()
    site.hold(0, 320)
    assert not site.agent.guard.command_kw.any()


def test_a_module_that_cannot_idle_is_woken_before_it_is_counted_on():
    modules = [{"min_power_kw": 10, "dead_time_s": 0.2, "lag_s": 0.3, "wake_s": 6.0}] * 2
    chooser = Chooser()
    site = SlowSite([replace(QUICK, wake_s=6)] * 2, lambda *_: chooser, modules)
    chooser.only = 0
    site.hold(80, 30)
    chooser.only = 1
    assert site.hold(80, 30) == pytest.approx(80, abs=5)
    assert site.units["power_kw"][0] == 0


def test_a_wake_up_beyond_all_tolerance_is_still_waited_out():
    site = SlowSite([Traits(wake_s=25)] * 2, "power-share")
    assert site.hold(120, 90)[-15:] == pytest.approx(120, abs=2)


@pytest.mark.parametrize("strategy", ["marginal", "power-share"])
@pytest.mark.parametrize("error", [-0.045, -0.02, 0.004, 0.02])
def test_a_steady_offset_is_trimmed_away_without_winding_up(strategy, error):
    site = acquainted([replace(SLOW, control_error_share=error)] * 3, strategy)
    assert site.hold(150, 240)[-40:] == pytest.approx(150, abs=0.4)
    site.hold(1000, 100)
    power_kw = site.hold(100, 60)
    assert power_kw.min() > 96
    assert power_kw[-15:] == pytest.approx(100, abs=1.5)


@pytest.mark.parametrize(("dead_time_s", "rest_s"), [(2, 10), (3.5, 14)])
def test_a_module_that_died_at_rest_is_not_taken_for_one_that_wakes_late_and_has_an_offset(dead_time_s, rest_s):
    site = SlowSite([Traits(dead_time_s=dead_time_s, lag_s=1, meter_noise_share=0.002)] * 3, "power-share")
    site.run(wander(0, 40, 270))
    site.hold(240, 56)
    site.hold(0, rest_s)
    site.units["most_kw"][0] = 0
    assert site.hold(-150, 120)[-15:].mean() == pytest.approx(-150, abs=1)


def test_many_uneven_dispatches_a_step_follow_as_well_as_the_modules_can():
    traits, rng = [QUICK, QUICK, Traits(dead_time_s=0.6, lag_s=0.8, meter_delay_s=0.3)], np.random.default_rng(0)
    site, errors_kw = SlowSite(traits), []
    for _ in range(75):
        site.hear(0)
        site.telemetry, until_s = site.agent.telemetry(), site.now_s + STEP_S
        site.reasons.update(site.telemetry.reasons)
        while site.now_s < until_s:
            request_kw = 200 * math.sin(site.now_s / 10) + rng.normal(0, 2)
            errors_kw.append(abs(site.tick(request_kw, rng.choice([0.01, 0.05, 0.3])) - request_kw))
    # The mean slope is 12.7 kW/s, and the mean delay 0.8 s.
    assert np.mean(errors_kw) < 1.25 * 12.7 * 0.8
    assert (site.accused(), site.estimator.responses["response_known"].all()) == ({}, True)
    assert site.estimator.responses["lag_s"] == pytest.approx([0.3, 0.3, 0.8], abs=0.5)
