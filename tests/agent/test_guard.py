"""The guard's five invariants, one by one. The plans are the test's own, so no earlier stage helps it."""

import math

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from common.bus.messages import ANY_BOOT, CURVE_POINT
from tests.agent.bench import Bench

CURVE = {"curve": np.array([(49.8, 90, 90), (50.2, -90, -90)], CURVE_POINT).tobytes(), "autonomy_s": 900.0}
WAKERS = {"dead_time_s": 0.0, "wake_s": 5.0}


def planning(plan_kw, **options):
    """A bench whose core always plans this. A test may change `bench.plan_kw`."""
    bench = Bench("power-share", **options)
    bench.plan_kw = plan_kw
    bench.core.plan = lambda *_: np.array(bench.plan_kw, float)
    return bench


def test_a_request_of_zero_keeps_modules_awake_but_a_stop_does_not():
    bench = Bench("power-share", module=WAKERS)
    bench.ask(90)
    assert bench.ask(0).all()
    assert not bench.ask(0, stop=True).any()
    assert (bench.telemetry.stopped, bench.telemetry.discharge.limit_kw > 150) == (True, True)
    assert not bench.ask(0).any()


def test_an_earlier_aggregators_plain_zero_is_a_stop():
    bench = Bench("power-share", module=WAKERS)
    bench.ask(90, stop=None)
    assert not bench.ask(0, stop=None).any()


def test_a_stop_and_a_take_out_are_zero_whatever_is_planned():
    bench = planning([30, 30, -30])
    assert bench.ask(30, modules_out=("m1",)).tolist() == [30, 0, -30]
    assert bench.ask(30, stop=True).tolist() == [0, 0, 0]
    assert bench.ask(30).tolist() == [30, 30, -30]


@pytest.mark.parametrize(
    "changes", [{"agent_boot": ANY_BOOT}, {"agent_boot": "standby"}, {"echo": 99}, {"aggregator_boot": "second"}]
)
def test_a_stop_that_is_not_ours_to_follow_still_ends_a_curve(changes):
    bench = planning([30, 30, 30])
    bench.ask(0, **CURVE)
    overtaken = bench.setpoint(0, **CURVE)
    assert not bench.offer(bench.setpoint(0, stop=True, **changes))
    assert not bench.idle(0).any()
    bench.offer(overtaken)
    assert not any(bench.idle().any() for _ in range(10))


def test_a_second_aggregators_stop_holds_until_it_falls_silent_or_leaves():
    bench = planning([30, 30, 30])
    bench.ask(90)
    bench.offer(stop := bench.setpoint(0, stop=True, aggregator_boot="second"))
    assert [bool(bench.ask(90).any()) for _ in range(4)] == [False, False, True, True]
    bench.offer(stop)
    bench.core.follower.release("second")
    assert bench.ask(90).any()


def test_with_no_setpoint_zero_is_written_once():
    bench = planning([30, 30, 30])
    bench.ask(90)
    for _ in range(10):
        bench.idle()
    assert [power_kw[0] for power_kw, *_ in bench.writes] == [30, 30, 0]
    assert [hold_s for _, hold_s, _ in bench.writes] == [4, 2, 6]


def test_a_new_agent_zeroes_what_an_earlier_one_left_once_it_has_listened():
    bench = Bench()
    assert [len(bench.writes) for _ in range(5) if bench.idle() is not None] == [0, 0, 1, 1, 1]
    assert bench.writes == [([0, 0, 0], 6, False)]


def test_a_standby_never_overwrites_the_agent_in_command():
    bench = Bench()
    for _ in range(5):
        bench.offer(bench.setpoint(50, agent_boot="other"))
        bench.measured["foreign_writes"] += 1
        bench.idle()
    bench.agent.guard.stop()
    assert (bench.writes, bench.states()) == ([], ["ok"] * 3)
    bench.idle(10)
    assert bench.writes == [([0, 0, 0], 6, True)]


@pytest.mark.parametrize(("idle_s", "yielding"), [(0, False), (3.5, True)])
def test_on_the_way_out_zero_is_written_and_gives_way_unless_the_setpoint_is_fresh(idle_s, yielding):
    bench = planning([30, 30, 30])
    bench.ask(90)
    bench.now_s += idle_s
    bench.agent.guard.stop()
    bench.agent.guard.stop()
    assert bench.writes[1:] == [([0, 0, 0], 6, yielding)]


@pytest.mark.parametrize(("stall_s", "goes_on"), [(5.9, True), (6.1, False)])
def test_a_curve_outlasts_the_link_but_not_a_stall(stall_s, goes_on):
    bench = planning([30, 30, 30])
    bench.ask(0, **CURVE)
    assert all(bench.idle().all() for _ in range(10))
    assert (bench.idle(stall_s).all(), bench.idle().all()) == (goes_on, goes_on)
    assert bench.ask(0, **CURVE).all()


def test_another_writer_ends_a_curve_only_once_the_setpoint_is_stale():
    bench = planning([30, 30, 30])
    bench.ask(0, **CURVE)
    bench.measured["foreign_writes"][0] = 1
    assert bench.idle().all()
    assert (bench.idle().all(), bench.writes[-1][2]) == (True, True)
    bench.measured["foreign_writes"][0] = 2
    assert (bench.idle().any(), bench.writes[-1][2]) == (False, True)


def test_nonsense_is_cut_to_each_modules_limits():
    bench = planning([math.nan, math.inf, 1e9, -1e9, 4, 50], soc=[0.5] * 6, module={"min_power_kw": 5})
    bench.measured["discharge_limit_kw"][5] = 20
    assert bench.ask(90).tolist() == [0, 0, pytest.approx(57, abs=1), -60, 0, 20]


@pytest.mark.parametrize(
    "changes", [{"fault": Fault.ALARM}, {"soc": math.nan}, {"soc": 0.1}, {"discharge_limit_kw": math.nan}]
)
def test_a_module_that_must_not_discharge_gets_nothing(changes):
    bench = planning([30, 30, 30])
    for field, value in changes.items():
        bench.measured[field][0] = value
    assert bench.ask(90).tolist() == [0, 30, 30]


def test_an_soc_of_exactly_zero_counts_once_it_has_outlasted_a_blink():
    bench = planning([30, 30, 30])
    bench.measured["soc"][0] = 0
    assert [bench.ask(90)[0] for _ in range(6)] == [30, 30, 30, 30, 0, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_swap_at_the_limit_waits_for_the_slowest_response(sign):
    bench = planning([sign * 50, 0], soc=(0.5, 0.5), module={}, site={"max_power_kw": 50})
    bench.ask(sign * 50)
    bench.plan_kw = [0, sign * 50]
    rising_kw = np.array([sign * bench.ask(sign * 50)[1] for _ in range(30)])
    # 8 s of dead time, then 60 kW in 15 s at most, and a lag of 5 s.
    assert (rising_kw <= np.maximum(np.arange(30) * 2 - 8, 0) * 4).all()
    assert rising_kw[-1] == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize(
    ("module", "steps"), [({"dead_time_s": 0.0}, 0), ({"lag_s": 0.5}, 4), ({"dead_time_s": 2.0}, 4)]
)
def test_a_stated_response_shortens_the_wait(module, steps):
    bench = planning([50, 0], soc=(0.5, 0.5), module=module, site={"max_power_kw": 50})
    bench.ask(50)
    bench.plan_kw = [0, 50]
    rising_kw = [bench.ask(50)[1] for _ in range(steps + 1)]
    assert (rising_kw[0] > 0, rising_kw[-1]) == (not steps, pytest.approx(50, abs=1))


def test_a_lost_module_keeps_its_room_for_as_long_as_it_holds_its_setting():
    bench = planning([50, 0], soc=(0.5, 0.5), site={"max_power_kw": 60})
    bench.ask(50)
    bench.measured[["fault", "setpoint_kw", "power_kw"]][0], bench.plan_kw = (Fault.UNREACHABLE, 50, 0), [0, 50]
    assert [bench.ask(50)[1] for _ in range(30)] == [10] * 30
    bench.measured["setpoint_kw"][0] = 0
    assert bench.ask(50)[1] == 50


@pytest.mark.parametrize(("shown_kw", "left_kw"), [(40, 20), (2, 50), (-40, 50), (3000, 50)])
def test_the_others_give_way_to_power_that_nobody_asked_for(shown_kw, left_kw):
    bench = planning([0, 50], soc=(0.5, 0.5), site={"max_power_kw": 60})
    bench.ask(50)
    bench.measured["power_kw"][0], bench.measured["setpoint_kw"] = shown_kw, (0, 50)
    assert bench.ask(50)[1] == left_kw
