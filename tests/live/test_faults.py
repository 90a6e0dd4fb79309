"""Faults inflicted on real processes, with power measured at the devices. Run with -s to see the step counts."""

import os
import signal
import time

import pytest

from tests.support.live_fleet import BID_KW, RESPONSE_STEPS, SITES, TOLERANCE_KW, LiveFleet
from tests.support.programs import wait_until


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    with LiveFleet(tmp_path_factory.mktemp("live"), speed=float(os.environ.get("LIVE_SPEED", 4))) as fleet:
        yield fleet.launch()


@pytest.fixture
def fleet(launched):
    launched.settle()
    yield launched
    assert not launched.broken_limits


def busiest(fleet):
    site = max(SITES, key=lambda name: abs(fleet.devices.power_kw(name)))
    assert abs(fleet.devices.power_kw(site)) > 0.05 * BID_KW
    return site


def at_most(limit, steps, what):
    print(f"{what}: {steps:.1f} steps")
    assert steps <= limit


@pytest.mark.parametrize("fault", ["frozen", "cut off", "killed"])
def test_four_sites_make_up_for_the_fifth_which_rejoins_with_its_state(fleet, fault):
    wait_until(lambda: min(fleet.telemetry[name].totals.seconds for name in SITES) > 65 or fault != "killed")
    site = busiest(fleet)
    process, flowing, before = fleet.processes[site], fleet.proxies[site].flowing, fleet.telemetry[site]
    inflict, mend = {
        "killed": (lambda: fleet.kill(site), lambda: fleet.start(site)),
        "frozen": (lambda: process.send_signal(signal.SIGSTOP), lambda: process.send_signal(signal.SIGCONT)),
        "cut off": (flowing.clear, flowing.set),
    }[fault]
    inflict()
    steps = fleet.steps_to_track(time.monotonic())
    power_kw, health = fleet.devices.power_kw(site), fleet.steps[-1].overview.sites[site].health
    mend()
    at_most(5 + RESPONSE_STEPS, steps, f"tracking after an agent is {fault}")
    assert abs(power_kw) < 0.01 * BID_KW
    assert health == "offline" or (health == "silent" and fault != "killed")  # a silent one's will comes late
    fleet.settle()
    after = fleet.telemetry[site]
    assert (after.agent_boot != before.agent_boot) == (fault == "killed")
    assert after.totals.seconds > before.totals.seconds - 60
    assert ("Restored" in fleet.log(site)) >= (fault == "killed")


def test_when_the_broker_dies_all_go_to_zero_and_resume_on_its_return(fleet):
    fleet.kill("broker")
    to_zero = fleet.steps_to_zero(time.monotonic())
    fleet.start("broker")
    at_most(4, to_zero, "zero after the broker is killed")
    at_most(5 + RESPONSE_STEPS, fleet.steps_to_track(time.monotonic()), "tracking after the broker's return")


def test_when_the_aggregator_dies_all_go_to_zero_and_no_old_setpoint_or_row_is_misused(fleet):
    site, rows = busiest(fleet), fleet.folder / "aggregator" / "steps.csv"
    fleet.proxies[site].flowing.clear()
    fleet.next_steps(1)  # a setpoint is now stuck on its way
    fleet.kill("aggregator")
    killed_s, written = time.monotonic(), rows.read_bytes()
    fleet.wait_steps(4)
    dropped = {name: fleet.telemetry[name].dropped for name in SITES}
    fleet.proxies[site].flowing.set()
    for topic, payload in list(fleet.setpoints)[-25:]:
        fleet.publish(topic, payload, retain=True)
    to_zero = fleet.steps_to_zero(killed_s, watch=8)
    assert all(fleet.telemetry[name].dropped > dropped[name] for name in SITES)

    fleet.start("aggregator")
    starts = fleet.log("aggregator").count("Bidding")
    wait_until(lambda: fleet.log("aggregator").count("Bidding") > starts)
    at_most(5 + RESPONSE_STEPS, fleet.steps_to_track(time.monotonic()), "tracking after the aggregator's return")
    at_most(4, to_zero, "zero after the aggregator is killed")
    lines = rows.read_bytes().splitlines(keepends=True)
    times = [line.partition(b",")[0] for line in lines[1:]]
    assert b"".join(lines[:-3]).startswith(written)
    assert times == sorted(set(times))
    assert written.splitlines()[-1].count(b",") == lines[0].count(b",")


@pytest.mark.parametrize(("role", "reason"), [("aggregator", "two_aggregators"), ("s2", "two_agents")])
def test_a_twin_is_reported_and_does_not_fight(fleet, role, reason):
    first = len(fleet.steps)
    fleet.start(f"{role}-twin")

    def reported():
        overview = fleet.steps[-1].overview
        return reason in overview.reasons + overview.sites["s2"].reasons

    wait_until(reported, what=reason)
    errors_kw = [step.error_kw for step in fleet.next_steps(6)]
    fleet.processes[f"{role}-twin"].terminate()
    assert fleet.processes[f"{role}-twin"].wait(30) == 0
    assert max(errors_kw + [step.error_kw for step in fleet.next_steps(3)]) < TOLERANCE_KW
    assert len({step.overview.aggregator_boot for step in fleet.steps[first:]}) == 1
    assert "a second" in fleet.log(f"{role}-twin")


def test_a_standby_aggregator_takes_over(fleet):
    wait_until(lambda: "two_aggregators" not in fleet.steps[-1].overview.reasons)
    fleet.start("aggregator-twin")
    wait_until(lambda: "two_aggregators" in fleet.steps[-1].overview.reasons, what="the standby")
    first = fleet.steps[-1].overview.aggregator_boot
    fleet.kill("aggregator")
    killed_s, fleet.processes["aggregator"] = time.monotonic(), fleet.processes["aggregator-twin"]
    at_most(5 + RESPONSE_STEPS, fleet.steps_to_track(killed_s), "tracking by the standby")
    assert fleet.steps[-1].overview.aggregator_boot != first


def test_sigterm_brings_the_batteries_to_zero_and_exits_0(fleet):
    site = busiest(fleet)
    fleet.processes[site].terminate()
    stopped_s = time.monotonic()
    assert fleet.processes[site].wait(30) == 0
    assert not any(unit.setpoint_kw for unit in fleet.devices.units[site])
    at_most(
        3 + RESPONSE_STEPS, fleet.steps_to_track(stopped_s, watch=5 + RESPONSE_STEPS), "tracking after an agent leaves"
    )
    fleet.processes["aggregator"].terminate()
    at_most(2, fleet.steps_to_zero(time.monotonic(), watch=4), "zero after the aggregator is stopped")
    assert fleet.processes["aggregator"].wait(30) == 0
    assert not any("Traceback" in fleet.log(name) for name in [*SITES, "aggregator"])
