"""The agent against faulty modules and untrustworthy setpoints, on a fake clock."""

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.lock_step import LockStepAgent
from common.bus.messages import Setpoint
from common.fleet.settings import STRATEGIES, Settings
from tests.agent.bench import Bench
from tests.support.builders import site_of

every_strategy = pytest.mark.parametrize("strategy", STRATEGIES)


@every_strategy
def test_a_module_above_its_upper_bound_only_discharges_and_is_no_fault(strategy):
    bench = Bench(strategy, soc=(0.95, 0.5, 0.5))
    charging = bench.ask(-100)
    assert (charging[0], charging.sum(), bench.telemetry.reasons) == (0, pytest.approx(-100), [])
    assert bench.ask(150)[0] > 30
    assert bench.telemetry.reasons == []


@every_strategy
def test_a_module_below_its_minimum_only_charges_and_gains_no_energy_by_itself(strategy):
    bench = Bench(strategy, soc=(0.05, 0.5))
    assert bench.ask(100)[0] == 0
    assert bench.telemetry.reasons == ["soc_limit"]
    assert bench.core.estimator.socs["soc"][0] == pytest.approx(0.05, abs=1e-5)
    assert bench.ask(-100)[0] < 0


@every_strategy
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"soc": np.nan}, "soc_unreadable"),
        ({"soc": 55.0}, "soc_unreadable"),
        ({"energy_kwh": 0}, "no_capacity"),
        ({"discharge_limit_kw": 0, "charge_limit_kw": 0}, "no_capacity"),
        ({"discharge_limit_kw": np.nan, "charge_limit_kw": np.nan, "power_kw": np.nan}, "no_capacity"),
        ({"fault": Fault.UNREACHABLE}, "module_unreachable"),
        ({"fault": Fault.NOT_APPLIED}, "setpoint_not_applied"),
        ({"fault": Fault.ALARM}, "module_alarm"),
    ],
)
def test_the_others_take_a_faulty_modules_share_and_the_reason_is_reported(strategy, changes, reason):
    bench = Bench(strategy)
    healthy = bench.measured.copy()
    for field, value in changes.items():
        bench.measured[field][0] = value
    for power_kw in (100, -100):
        command_kw = bench.ask(power_kw)
        assert (command_kw[0], command_kw.sum()) == (0, pytest.approx(power_kw))
        assert bench.telemetry.reasons == [reason]
    bench.measured[0] = healthy[0]
    assert bench.ask(160)[0] > 0
    assert bench.telemetry.reasons == []


@every_strategy
def test_a_site_with_no_usable_module_commands_nothing(strategy):
    bench = Bench(strategy, soc=(np.nan, np.nan))
    assert not bench.ask(50).any()
    assert (bench.telemetry.discharge.limit_kw, bench.telemetry.discharge.offer) == (0, b"")


def test_an_unreachable_module_that_still_delivers_is_counted():
    bench = Bench()
    bench.ask(120)
    bench.measured["fault"][0] = Fault.UNREACHABLE
    assert bench.ask(120) == pytest.approx([0, 40, 40])


@every_strategy
def test_a_soc_that_bounces_at_the_minimum_causes_no_chatter(strategy):
    bench, running = Bench(strategy, soc=(0.103, 0.5)), []
    for soc in [0.103, 0.0999, 0.102, 0.0995, 0.098, 0.096] * 15:
        bench.measured["soc"][0] = soc
        running.append(bool(bench.ask(100)[0]))
    assert running == sorted(running, reverse=True)
    assert (running[0], running[-1]) == (True, False)
    bench.measured["soc"][0] = 0.12
    assert any(bench.ask(100)[0] > 0 for _ in range(90))


@every_strategy
def test_a_live_limit_below_the_rating_is_respected_and_the_rest_shared_out(strategy):
    bench = Bench(strategy)
    bench.measured["discharge_limit_kw"][0] = 10
    command_kw = bench.ask(120)
    assert 9 < command_kw[0] <= 10 + 1e-9
    assert command_kw.sum() == pytest.approx(120)


@every_strategy
def test_the_next_step_makes_up_for_a_module_that_tapers(strategy):
    bench = Bench(strategy)
    bench.most_kw[0] = 15
    bench.ask(120)
    assert bench.telemetry.power_kw < 100
    for _ in range(20):
        bench.ask(120)
        assert bench.telemetry.power_kw == pytest.approx(120)
        assert bench.telemetry.reasons == ["module_tapering"]
    bench.most_kw[0] = np.inf
    assert [bench.ask(120) for _ in range(35)][-1][0] > 35
    assert "module_tapering" not in bench.telemetry.reasons


def test_a_site_whose_modules_ignore_their_setpoints_is_never_ok():
    bench = Bench()
    bench.most_kw[:] = 0
    bench.ask(100)
    for _ in range(40):
        bench.ask(100)
        assert "module_tapering" in bench.telemetry.reasons


@pytest.mark.parametrize("strategy", [name for name in STRATEGIES if name != "power-share"])
def test_other_things_equal_the_emptier_module_charges_more(strategy):
    fuller, emptier = Bench(strategy, soc=(0.7, 0.3)).ask(-20)
    assert emptier < fuller <= 0


@every_strategy
@pytest.mark.parametrize("power_kw", [1e15, -1e15, 1e-300])
def test_no_setpoint_pushes_a_module_past_its_limits(strategy, power_kw):
    bench = Bench(strategy, soc=(0.1001, 0.5, 0.8999))
    command_kw = bench.ask(power_kw)
    assert (np.abs(bench.core.estimator.powers["current_a"]) <= 78.1 + 1e-9).all()
    soc_after_expiry = bench.measured["soc"] - command_kw * 6 / 3600 / 90
    assert 0.1 <= soc_after_expiry.min() <= soc_after_expiry.max() <= 0.9


def test_when_the_link_drops_the_setpoint_expires_and_the_site_goes_to_zero():
    bench = Bench()
    bench.ask(100)  # it echoes the telemetry of 2 s before
    assert bench.idle(3.9).sum() == pytest.approx(100)
    assert not bench.idle(0.1).any()
    assert bench.telemetry.reasons == ["no_setpoint"]


def test_a_setpoint_cannot_ask_for_an_endless_lifetime():
    bench = Bench()
    assert bench.offer(bench.setpoint(100, lifetime_s=1e12))
    assert not bench.idle(60).any()


def test_a_late_setpoint_is_never_applied():
    bench = Bench()
    late = bench.setpoint(100)
    for _ in range(300):
        bench.idle()
        assert bench.now_s < 6 or not bench.offer(late)


def test_repeated_and_reordered_setpoints_are_never_applied():
    bench = Bench()
    older, newer = bench.setpoint(10), bench.setpoint(20)
    assert [bench.offer(setpoint) for setpoint in (newer, newer, older)] == [True, False, False]
    assert bench.idle(0).sum() == pytest.approx(20)


@pytest.mark.parametrize("changes", [{"agent_boot": "earlier"}, {"echo": 99}])
def test_a_setpoint_for_another_boot_or_an_unsent_telemetry_is_never_applied(changes):
    bench = Bench()
    assert not bench.offer(bench.setpoint(100, **changes))


def test_an_agent_follows_one_aggregator_until_it_falls_silent():
    bench = Bench()
    bench.ask(50)
    assert not bench.offer(bench.setpoint(-50, aggregator_boot="second"))
    assert bench.idle().sum() == pytest.approx(50)
    assert "two_aggregators" in bench.telemetry.reasons
    bench.idle(4)
    assert bench.offer(bench.setpoint(-50, aggregator_boot="second", step=0))


def test_after_its_will_an_aggregators_delayed_setpoint_is_never_applied():
    bench = Bench()
    bench.ask(50)
    delayed = bench.setpoint(70)
    bench.core.follower.release("someone else")
    assert bench.core.follower.aggregator_boot == "first"
    bench.core.follower.release("first")
    assert not bench.offer(delayed)
    bench.idle(0.1)
    assert bench.offer(bench.setpoint(-50, aggregator_boot="second", step=0))


def test_in_lock_step_a_repeat_is_answered_but_not_applied_again():
    agent = LockStepAgent(site_of({}), Settings(), 2.0, "agent")
    setpoint = Setpoint("first", "agent", 0, 30.0, [], 6.0, 0)
    first, again = agent.answer(setpoint), agent.answer(setpoint)
    assert (again, again.totals.seconds) == (first, 2.0)
