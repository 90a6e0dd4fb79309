"""What a pause and a take-out send, whom it reaches, and what is shown of a site that does not stop."""

import numpy as np
import pytest

from tests.operating.rig import pack

HALF = ("--signal", "half.csv")
ORDERS = pytest.mark.parametrize("order", [{"action": "pause"}, {"action": "take-out", "target": "north"}], ids=str)


def test_a_request_for_nothing_is_no_stop(rig):
    @rig.play(*HALF)
    def _():
        yield
        yield from rig.ask("bid", bid_kw=0)
        assert [(site.setpoint["power_kw"], site.setpoint["stop"]) for site in rig.sites.values()] == [(0, False)] * 2

    assert [site.received[-1]["stop"] for site in rig.sites.values()] == [True, True]


@ORDERS
@pytest.mark.parametrize("options", [HALF, ("--product", "fcr")], ids=["regd", "fcr"])
@pytest.mark.parametrize("state", ["following", "silent", "never heard", "following another"])
def test_a_stop_is_sent_in_every_step_whatever_the_site_does(rig, order, options, state):
    north = rig.sites["north"]
    north.alive = state != "never heard"

    @rig.play(*options)
    def _():
        yield from rig.wait(2)
        north.alive = state.startswith("following")
        if state == "following another":
            north.reports |= {"aggregator_boot": "zz", "step": 7}  # the higher id loses a tie
        yield from rig.wait(5)
        yield from rig.ask(**order)
        north.received.clear()
        yield from rig.wait(6)
        sent = [(each["stop"], each["power_kw"], each["curve"], each["modules_out"]) for each in north.received]
        assert sent == [(True, 0, b"", [])] * 6
        assert north.received[-1]["agent_boot"] == ("north" if north.alive else "any")
        assert rig.sites["south"].setpoint["stop"] == (order["action"] == "pause")


@ORDERS
@pytest.mark.parametrize("fault", ["runs on", "is overwritten now and then", "modules offset each other"])
def test_a_stopped_site_that_goes_on_is_not_ok_until_it_rests(rig, order, fault):
    north = rig.sites["north"]
    north.reports["response_s"] = 4.0

    def view():
        return rig.step["sites"]["north"]["health"], "not_stopped" in rig.step["sites"]["north"]["reasons"]

    @rig.play(*HALF)
    def _():
        yield
        north.stray_kw = 221.0
        yield from rig.ask(**order)
        assert view() == ("ok", False), "it has not had its response time"
        yield from rig.wait(4)
        if fault == "modules offset each other":
            north.stray_kw, north.reports["modules"] = 0.0, np.array([[60.0, *[0] * 7], [-60.0, *[0] * 7]]).tobytes()
        for step in range(12):
            north.stray_kw = 221.0 * (step % 2) if fault == "is overwritten now and then" else north.stray_kw
            yield
            assert view() == ("degraded", True)
        north.stray_kw, north.reports["modules"] = 0.0, b""
        yield from rig.wait(5)
        assert view() == ("ok", False)


def test_a_site_that_wakes_under_a_pause_takes_its_share_after_the_resume(rig):
    north = rig.sites["north"]

    @rig.play(*HALF)
    def _():
        yield
        north.alive = False
        yield from rig.ask("pause")
        yield from rig.wait(6)
        north.alive, north.setpoint = True, {}
        yield from rig.wait(3)
        assert (north.setpoint["stop"], rig.step["sites"]["north"]["health"]) == (True, "ok")
        yield from rig.ask("resume")
        assert (north.setpoint["stop"], north.power_kw) == (False, pytest.approx(250))


def test_the_second_release_is_told_that_all_modules_are_out_and_keeps_its_capability(rig):
    north = rig.sites["north"]
    north.reports = {}

    @rig.play(*HALF)
    def _():
        rig.send(pack(boot="north", online=True, modules=["a", "b", "new"]), "sites/north/status", retained=True)
        yield from rig.wait(2)
        rig.send(rig.command("pause"))
        yield
        assert north.setpoint["modules_out"] == ["a", "b", "new"]
        north.limit_kw, north.reports = 0.0, {"energy_kwh": 0.0, "soc": 0.0, "reasons": ["module_out"]}
        yield from rig.wait(3)
        assert (rig.step["soc"], rig.step["sites"]["north"]["reasons"], rig.step["out"]) == (0.5, [], [])
        rig.send(rig.command("resume"))
        yield
        assert (north.setpoint["modules_out"], north.power_kw) == ([], pytest.approx(250))


def test_a_curve_says_how_late_its_answer_may_begin(rig):
    @rig.play("--product", "dc", "--bid-kw", 500)
    def _():
        yield from rig.wait(2)
        assert rig.sites["north"].setpoint["allowed_delay_s"] == 0.55
