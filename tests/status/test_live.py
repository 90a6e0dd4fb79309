"""The status of real processes on realistic units. Run it with -s for the figures."""

import itertools
import json
import os
import signal
from collections import Counter

import pytest

from tests.status.watched import BID_KW, SITES, WatchedFleet
from tests.support.programs import run_regfleet, wait_until

SPEED = float(os.environ.get("LIVE_SPEED", "2"))
SOUND_STEPS = int(os.environ.get("STATUS_STEPS", "100"))


def sentences(state):
    return [problem["text"] for problem in state["problems"]]


def test_a_sound_fleet_shows_delivering_and_a_dead_one_shows_not_delivering_within_three_steps(tmp_path):
    with WatchedFleet(tmp_path, SPEED) as fleet:
        fleet.launch("--signal", "synthetic", "--hours", 2)
        states = list(itertools.islice(fleet.steps(), SOUND_STEPS))
        lagging = sum(abs(each["fleet"]["due_kw"] - each["fleet"]["delivered_kw"]) > 0.01 * BID_KW for each in states)
        statuses = Counter(state["status"] for state in states)
        print(f"\n{dict(statuses)}, of which {lagging} were more than 1% of the bid from their target")
        assert lagging > 0.25 * SOUND_STEPS
        assert statuses["delivering"] >= 0.99 * SOUND_STEPS, [sentences(state) for state in states if state["problems"]]

        fleet.signal(signal.SIGSTOP, *SITES)
        state = fleet.until("not_delivering", within_steps=3)
        print(f"Frozen agents showed after {state['steps']} steps")
        fleet.signal(signal.SIGCONT, *SITES)
        fleet.until("delivering", within_steps=60)

        fleet.signal(signal.SIGKILL, "units")
        state = fleet.until("not_delivering", within_steps=3)
        print(f"Units that do not answer showed after {state['steps']} steps")
        wait_until(lambda: [site["soc"] for site in fleet.state()["sites"]] == [None, None], 10, "an unknown SoC")
        metrics = fleet.get("metrics")
        assert 'regfleet_fleet_status{status="not_delivering"} 1.0' in metrics
        assert "regfleet_site_soc{" not in metrics
        assert "At s0 (4 of 4 modules) and s1 (4 of 4 modules), a module does not answer." in fleet.ctl("status")


def test_under_fcr_maintenance_a_lost_site_a_pause_and_a_dead_fleet_each_look_different(tmp_path):
    with WatchedFleet(tmp_path, 2 * SPEED) as fleet:
        fleet.launch("--product", "fcr", frequency_hz=50.13)
        state = list(itertools.islice(fleet.steps(), 12))[-1]
        assert state["fleet"]["due_kw"] == pytest.approx(-0.65 * BID_KW, rel=0.05)
        modules = [
            (each["power_kw"], site["name"], each["name"]) for site in state["sites"] for each in site["modules"]
        ]
        power_kw, site, module = min(modules)
        assert power_kw < -10
        fleet.ctl("take-out", f"{site}/{module}")
        for state in itertools.islice(fleet.steps(), 1, 10):
            shown = state["sites"][SITES.index(site)]["modules"][int(module[1:])]
            assert (shown["out"], shown["reasons"]) == (True, [])

        fleet.signal(signal.SIGTERM, "s1")
        wait_until(lambda: "At s1, the agent is offline." in sentences(fleet.state()), 10, "the site's name")
        assert fleet.until("at_risk", within_steps=30)["hold"].startswith("The bid can")

        fleet.ctl("pause")
        state = fleet.until("not_delivering", within_steps=3)
        assert state["fleet"]["due_kw"] in (None, pytest.approx(-0.65 * BID_KW, rel=0.05))
        assert "At s1, the agent is offline." in sentences(state)
        fleet.ctl("resume")
        fleet.until("at_risk", within_steps=30)

        fleet.signal(signal.SIGKILL, "s0")
        print(f"\nKilled agents showed after {fleet.until('not_delivering', within_steps=3)['steps']} steps")
        assert [state["fleet"]["due_kw"] for state in itertools.islice(fleet.steps(), 3)] == [None] * 3
        told = json.loads(fleet.ctl("status", "--json"))
        assert (told["status"], told["due_kw"], told["problems"][0]["code"]) == ("not_delivering", None, "no_site")
        day = json.loads(run_regfleet("report", tmp_path / "log", "--json").stdout)
        assert day["due_unknown_s"] > 0
        assert "no_frequency" in {outage["cause"] for outage in day["outages"]}
