"""A warranty's budget of cycles, judged by the energy that flowed."""

import json
import subprocess
import sys

import numpy as np
import pytest

import regfleet
from bess_agent.lock_step import LockStepAgent
from bess_agent.state import StateFile
from common.bus.messages import Setpoint
from common.fleet.settings import Settings
from tests.support.builders import fleet_of, site_of
from tests.support.releases import release_environment

STEP_S = 60.0  # a day is then quick, and a cycle of 90 kWh in and out is 180 steps at 60 kW
PASSED = "cycle_budget_passed"


def wave(hours, step_s=STEP_S, period_s=1500):
    return regfleet.make_signal(np.sin(2 * np.pi * np.arange(0, hours * 3600, step_s) / period_s), step_s=step_s)


def cycles(result, module=0):
    return np.abs(result.module_kw[:, module]) * result.signal.step_s / 3600 / 180


class EqualShares:
    """A user's strategy that takes no notice of limits."""

    def __init__(self, site, settings):
        pass

    def dispatch(self, modules, request_kw):
        return [request_kw / len(modules)] * len(modules)


@pytest.mark.parametrize(
    "settings",
    [
        *({"strategy": name} for name in ("marginal", "staged", "power-share", "capacity-share", EqualShares)),
        {"strategy": "priority", "horizon": 2},
        {"strategy": "power-share", "reshare": False},
    ],
    ids=str,
)
def test_half_the_usual_cycles_are_kept_in_every_24_hours_and_no_more_is_missed(settings):
    def run(budget):
        fleet = fleet_of([{"max_cycles_per_day": budget} if budget else {}, {}, {}, {}], bid_kw=170)
        return regfleet.simulate(fleet.changed(basepoint=True, **settings), wave(30), trace=True)

    free = run(None)
    budget = float(cycles(free).sum()) * 24 / 30 / 2
    kept = run(budget)
    each_day = np.convolve(cycles(kept), np.ones(1440), "valid")
    assert 0.8 * budget < each_day.min() and each_day.max() <= budget
    assert kept.summary["mismatch_kwh"] <= free.summary["mismatch_kwh"] + 1e-3
    entry = kept.summary["cycles"]["s0"]["m0"]
    assert entry["cycles_per_day"] == pytest.approx(cycles(kept).sum() * 24 / 30)
    assert (entry["max_cycles_per_day"], kept.summary["hints"]) == (budget, [])


def test_the_work_moves_to_another_site():
    fleet = fleet_of([{"max_cycles_per_day": 1}], [{}], bid_kw=55, basepoint=True)
    result = regfleet.simulate(fleet, wave(24), trace=True)
    assert cycles(result, 0).sum() <= 1 < 3 < cycles(result, 1).sum()
    assert result.summary["mismatch_kwh"] < 1e-3


def test_a_budget_moves_work_to_a_module_that_wears_far_more():
    fleet = fleet_of([{"max_cycles_per_day": 1}, {"cycle_life": 400}], bid_kw=50, basepoint=True)
    result = regfleet.simulate(fleet, wave(24), trace=True)
    assert cycles(result).sum() <= 1 and result.summary["mismatch_kwh"] < 1e-3


@pytest.mark.parametrize("strategy", ["marginal", "staged", "power-share"])
def test_a_budget_that_the_service_needs_is_passed_and_reported(strategy, tmp_path):
    fleet = fleet_of([{"max_cycles_per_day": 0.05, "min_power_kw": 5}, {}], bid_kw=110, strategy=strategy)
    result = regfleet.simulate(fleet, wave(4), out=tmp_path / "run")
    assert result.summary["mismatch_kwh"] < 1e-3
    assert ["s0/m0" in hint for hint in result.summary["hints"]] == [True]
    assert "0.05, passed" in (tmp_path / "run" / "report.html").read_text()


@pytest.mark.parametrize("strategy", ["marginal", "capacity-share"])
def test_a_held_module_is_not_left_as_the_only_one_with_room(strategy):
    """The four have 151 kWh of room at the meter, and the other three only 114."""
    modules = [{"max_cycles_per_day": 0.01}, {}, {}, {}]
    signal = regfleet.make_signal(np.full(375, -1.0), step_s=10)  # 125 kWh
    result = regfleet.simulate(fleet_of(modules, bid_kw=120, strategy=strategy), signal, trace=True)
    assert result.summary["mismatch_kwh"] < 1e-3
    assert cycles(result)[10:100].sum() == 0


@pytest.mark.parametrize("strategy", ["marginal", "staged"])
def test_a_held_module_does_not_chatter(strategy):
    fleet = fleet_of([{"max_cycles_per_day": 1, "min_power_kw": 6}, {}, {}], bid_kw=110, strategy=strategy)
    running = regfleet.simulate(fleet, wave(4, step_s=2), trace=True).module_kw[:, 0] != 0
    half_waves = 4 * 3600 / 750
    assert np.count_nonzero(running[1:] & ~running[:-1]) <= 2 * half_waves


SITE = site_of({"max_cycles_per_day": 0.5}, {})


def drive(agent, requests_kw):
    for request_kw in map(float, requests_kw):
        latest = agent.latest
        agent.answer(Setpoint("boot", "boot", latest.step + 1, request_kw, [], 3 * STEP_S, latest.number))
    return agent.latest


def overworked():
    """An hour at the limit of 57 kW out and an hour at 60 kW in are 0.65 cycles."""
    agent = LockStepAgent(SITE, Settings(), STEP_S, "boot")
    assert PASSED not in drive(agent, [120, -120] * 42).reasons
    assert PASSED in drive(agent, [120, -120] * 18).reasons
    return agent


def test_the_reason_goes_when_the_cycles_are_a_day_old():
    agent = overworked()
    assert np.frombuffer(agent.latest.day_cycles).tolist() == pytest.approx([0.65, 0.65], rel=0.01)
    assert PASSED in drive(agent, [0] * 22 * 60).reasons
    assert PASSED not in drive(agent, [0] * 60).reasons


def saved(folder):
    core, state = overworked().core, StateFile(folder, SITE)
    state.keep(core.warranty.kept)
    state.close(core.estimator)


def test_the_account_outlasts_a_restart(tmp_path):
    saved(tmp_path)
    agent, state = LockStepAgent(SITE, Settings(), STEP_S, "boot"), StateFile(tmp_path, SITE)
    agent.core.warranty._booked = None  # as live, where the state is restored before the first reading
    state.keep(agent.core.warranty.kept)
    state.restore(agent.core.estimator)
    state.close(agent.core.estimator)
    latest = drive(agent, [0, 50, -50, 50])
    assert PASSED in latest.reasons and agent.core.estimator.powers["power_kw"].tolist() == pytest.approx([0, 50])
    assert np.frombuffer(latest.day_cycles)[0] == pytest.approx(0.65, rel=0.01)


@pytest.mark.parametrize("release", ["first", "second"])
def test_an_earlier_release_reads_that_state(release, tmp_path):
    saved(tmp_path)
    state = json.loads((tmp_path / "s0.json").read_text())["state"]
    assert state["modules"]["m0"]["lead_cycles"] > 0
    code = "import sys, bess_agent.state as state; state._Saved.model_validate_json(sys.argv[1])"
    subprocess.run([sys.executable, "-P", "-c", code, json.dumps(state)], env=release_environment(release), check=True)


def test_a_site_with_no_budget_keeps_no_account():
    agent = LockStepAgent(site_of({}, {}), Settings(), STEP_S, "boot")
    assert (agent.core.warranty, drive(agent, [100]).day_cycles) == (None, b"")
