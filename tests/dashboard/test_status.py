"""The status that the page, the metrics and `ctl status` give, here for the messages of the earlier releases."""

import dataclasses

import pytest

from aggregator.status.hold import lasting
from common.bus import reasons, wire
from common.bus.messages import FleetTelemetry, Status
from regfleet.cli.ctl_status import print_status
from regfleet.dashboard.view import page_state
from tests.dashboard.boards import card, hear, metrics
from tests.support.dashboard_messages import overview, room, selling_fcr, status, telemetry, view

AT_50_13_HZ = {"frequency_hz": 50.13, "signal": -0.65, "target_kw": -3900.0, "delivered_kw": -3900.0}
UNMEASURED = {"frequency_hz": None, "signal": 0.0, "target_kw": 0.0, "delivered_kw": 0.0}
GONE = view("offline", 0.0, estimated=True)


@pytest.fixture
def printed(capsys):
    def printed(message):
        print_status(wire.decode(FleetTelemetry, message[1] if isinstance(message, tuple) else wire.encode(message)))
        return capsys.readouterr().out

    return printed


def told(board, now_s=0):
    """The status and its sentences, once the page and the metrics are seen to agree."""
    state = page_state(board, now_s)
    served = [key[1] for key, value in metrics(board, now_s).items() if key[0] == "fleet_status" and value]
    assert served == [state["status"]]
    return state["status"], [problem["text"] for problem in state["problems"]]


def test_lag_is_no_fault_even_where_the_first_releases_agent_reports_it_as_one(board):
    for step in range(60):
        due_kw, late_kw = (3000.0 * (-1) ** (max(at, 0) // 15) for at in (step, step - 4))
        codes = ["setpoint_not_applied", "too_small"] * (due_kw != late_kw)
        sites = {"north": view("degraded" if codes else "ok", reasons=codes)}
        fleet = overview(sites, step, target_kw=due_kw, delivered_kw=late_kw, reasons=["not_delivered"] * bool(codes))
        modules = [(0, 0.5, reasons.NOT_APPLIED * bool(codes))]
        hear(board, 2 * step, telemetry("north", step, modules=modules, reasons=codes), fleet)
        assert card(board, 2 * step)["modules"][0]["reasons"] == []
        assert told(board, 2 * step) == ("delivering", [])
        assert (card(board, 2 * step)["health"], page_state(board, 2 * step)["fleet"]["reasons"]) == ("ok", [])


@pytest.mark.parametrize(("response_s", "steps"), [(13.0, 1), (None, 9)])
def test_a_modules_fault_is_named_with_its_place_and_clears_with_its_cause(board, response_s, steps):
    def step(number, flags, codes):
        own = telemetry("north", number, modules=[(0, 0.5, 0), (0, 0.5, flags)], reasons=codes, response_s=response_s)
        sites = {"north": view("degraded" if codes else "ok", reasons=codes)}
        hear(board, 0, status("north", modules="ab"), own, overview(sites, number, delivered_kw=1500.0))
        return told(board)

    found = [step(number, reasons.NOT_APPLIED, ["setpoint_not_applied"]) for number in range(steps)]
    assert found[-1] == ("at_risk", ["At north/b, a module does not apply its setpoint."])
    assert step(steps, 0, []) == ("delivering", [])


def test_with_every_agent_gone_what_is_due_is_unknown(board, printed):
    hear(board, 0, step := overview({"north": GONE, "south": GONE}, **selling_fcr(**UNMEASURED)))
    sentences = ["No site is able to deliver.", "At north and south, the agent is offline."]
    assert told(board) == ("not_delivering", sentences)
    assert page_state(board, 0)["fleet"]["due_kw"] is None
    assert not {(f"fleet_{name}",) for name in ("due_kw", "target_kw", "miss_kw", "signal")} & metrics(board, 0).keys()
    text = printed(step)
    assert all(words in text for words in ("NOT DELIVERING", "due unknown", *sentences))


def test_a_pause_misses_all_that_is_due_and_still_names_a_site_that_is_lost(board, printed):
    paused = selling_fcr(**AT_50_13_HZ | {"target_kw": 0.0, "delivered_kw": 0.0}, paused=True, reasons=["paused"])
    hear(board, 0, step := overview({"north": view(), "south": GONE}, **paused))
    sentences = ["An operator has paused the fleet, and the bid still stands.", "At south, the agent is offline."]
    assert told(board) == ("not_delivering", sentences)
    found = metrics(board, 0)
    assert [found[f"fleet_{name}_kw",] for name in ("target", "due", "miss")] == [0, -3900, 3900]
    assert "PAUSED, NOT DELIVERING" in (text := printed(step))
    assert "due -3,900 kW" in text


def test_one_lost_site_puts_the_bid_at_risk_and_its_card_says_why(board):
    sites = {"north": view(), "south": view("silent", -900.0, estimated=True, reasons=["autonomous"])}
    hear(board, 0, overview(sites, **selling_fcr(**AT_50_13_HZ)))
    assert told(board) == ("at_risk", ["At south, no telemetry is arriving."])
    assert card(board, 0, "south")["reasons"] == [
        "no telemetry is arriving",
        "it may still answer frequency on its last curve",
    ]
    assert metrics(board, 0)["fleet_hold_seconds",] == 17.5 * 60


def test_a_thousand_lost_sites_make_one_short_sentence(board):
    hear(board, 0, overview({"north": view()} | {f"s{number}": GONE for number in range(1000)}))
    assert told(board) == ("at_risk", ["At s0, s1, s2, s3, s4 and 995 more, the agent is offline."])


@pytest.mark.parametrize(
    ("minutes", "words"), [(1.99, "119 s"), (14.99, "14 min"), (179.9, "2.9 h"), (1e6, "694 days")]
)
def test_the_page_and_ctl_round_the_hold_time_alike_and_down(board, printed, minutes, words):
    held = dataclasses.replace(room(), minutes=minutes)
    hear(board, 0, step := overview({"north": view()}, **selling_fcr(discharge=held, charge=held)))
    state, text = page_state(board, 0), printed(step)
    assert state["hold"] == f"The bid can be held for {words} at its full discharge of 6,000 kW."
    assert state["fleet"]["headroom"][0]["lasts"] == words
    assert state["hold"] in text
    assert f"the coming 6,000 kW for {words}\n" in text


def test_a_whole_number_of_minutes_is_not_rounded_down_by_a_rounding_error():
    assert lasting(60 * (0.1 + 0.7) * 10) == "8 min"


def test_a_soc_that_nobody_can_read_is_unknown(board, printed):
    silent = telemetry("north", modules=[(0, 0, reasons.UNREACHABLE)], reasons=["module_unreachable"], energy_kwh=0.0)
    empty = telemetry("south", modules=[(0, 0, 0)])
    hear(
        board, 0, silent, empty, overview({"north": view("degraded", reasons=["module_unreachable"]), "south": view()})
    )
    assert (card(board, 0)["soc"], card(board, 0, "south")["soc"]) == (None, 0)
    assert [key for key in metrics(board, 0) if key[0].startswith("site_soc")] == [
        ("site_soc", "south"),
        ("site_soc_spread", "south"),
    ]
    rows = {
        line.split()[0]: line.replace(" (estimate)", "").split()[3]
        for line in printed(board.fleet).splitlines()
        if line[:5] in ("north", "south")
    }
    assert rows == {"north": "unknown", "south": "0%"}


def test_an_agent_of_the_second_release_that_is_paused_shows_no_maintenance_and_keeps_its_soc(board):
    """It is stopped by naming all of its modules as out, and then reports an empty site."""
    own = telemetry("north", modules=[(0, 0, reasons.OUT)], reasons=["module_out"], energy_kwh=0.0)
    sites = {"north": dataclasses.replace(view(), soc=0.4)}
    hear(board, 0, own, overview(sites, paused=True, status="not_delivering"))
    (module,) = card(board, 0)["modules"]
    assert (module["out"], module["reasons"], card(board, 0)["soc"]) == (False, [], 0.4)


def test_a_power_that_the_site_cannot_have_reaches_neither_the_page_nor_the_metrics(board):
    hear(board, 0, telemetry("north", 1), telemetry("north", 2, power_kw=1e15))
    assert (metrics(board, 0)["site_power_kw", "north"], board.drops.counts) == (10, {"invalid": 1})


def test_each_modules_health_is_shown_and_counted_where_the_agent_tells_it(board):
    modules = [(0, 0.5, 0)] * 5
    hear(board, 0, telemetry("north", modules=modules, module_health=bytes([0, 1, 3, 3, 200])))
    hear(board, 0, telemetry("south", modules=modules))
    shown = [module.get("health") for module in card(board, 0)["modules"]]
    assert shown == [None, "derated", "faulted", "faulted", "unknown"]
    counts = {key[1:]: count for key, count in metrics(board, 0).items() if key[0] == "site_modules" and count}
    assert counts == {("ok", "north"): 1, ("derated", "north"): 1, ("faulted", "north"): 2}


def test_a_simulated_site_says_so(board, printed):
    hear(board, 0, telemetry("north", simulated=True), telemetry("south"), overview({"north": view(), "south": view()}))
    assert (page_state(board, 0)["simulated"], card(board, 0)["simulated"]) == (["north"], True)
    assert [metrics(board, 0)["site_simulated", name] for name in ("north", "south")] == [1, 0]
    assert "No real power flows at north." in printed(board.fleet)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [({}, "no_bid"), ({"paused": True}, "no_bid"), ({"paused": True, "charge": room()}, "at_risk")],
    ids=["idle", "paused", "paused before a bid"],
)
def test_with_no_bid_nothing_is_owed(board, changes, expected):
    hear(board, 0, overview({"north": view()}, bid_kw=0.0, target_kw=0.0, delivered_kw=0.0, **changes))
    assert told(board)[0] == expected


@pytest.mark.parametrize(("codes", "expected"), [(["no_setpoint"], "not_delivering"), (["autonomous"], "at_risk")])
def test_without_its_aggregator_a_fleet_delivers_only_on_its_last_curves(board, codes, expected):
    hear(board, 0, overview({"north": view()}))
    hear(board, 6.1, telemetry("north", reasons=codes))
    assert told(board, 6.1)[0] == expected


def test_a_run_that_has_finished_is_no_alarm_until_another_begins(board):
    hear(board, 0, overview({"north": view()}), telemetry("north", lock_step=True))
    hear(board, 1, ("regfleet/aggregator/status", wire.encode(Status("g", False, finished=True))))
    board.broker_problem = "the connection was closed"
    assert (told(board, 60)[0], card(board, 60)["health"], card(board, 60)["reasons"]) == ("finished", "finished", [])
    board.broker_problem = ""
    hear(board, 70, overview({"north": view()}, boot="next"))
    assert told(board, 70)[0] == "delivering"
