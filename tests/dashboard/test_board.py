"""What the dashboard makes of messages, on a clock of the test's own."""

import json
import random
import re
import tracemalloc

import pytest

from common.bus import reasons
from regfleet.dashboard import board as limits
from regfleet.dashboard.metrics import exposition
from regfleet.dashboard.view import page_state
from tests.dashboard.boards import card, hear, metrics
from tests.support.dashboard_messages import learned, overview, selling_fcr, status, telemetry, view
from tests.support.programs import ROOT


@pytest.mark.parametrize(("period_s", "stale_s"), [(2.0, 6.0), (10.0, 30.0), (0.01, 3.0), (0.0, 3.0), (1e15, 10_800.0)])
def test_data_goes_stale_after_three_periods_within_bounds(board, period_s, stale_s):
    hear(board, 100, overview({"north": view()}, period_s=period_s), telemetry("north"))
    for now_s, fresh in ((100 + stale_s - 0.1, True), (100 + stale_s + 0.1, False)):
        assert page_state(board, now_s)["aggregator"]["fresh"] is fresh
        assert card(board, now_s)["fresh"] is fresh
        assert card(board, now_s)["health"] == ("ok" if fresh else "silent")


def test_a_silent_site_shows_the_aggregators_estimate(board):
    hear(board, 0, telemetry("north"))
    hear(board, 7, overview({"north": view("silent", 80.0, estimated=True)}))
    site = card(board, 7)
    assert (site["health"], site["power_kw"], site["estimated"], site["age_s"]) == ("silent", 80, True, 7)
    assert page_state(board, 7)["fleet"]["estimated"]


def test_without_the_aggregator_a_site_speaks_for_itself(board):
    hear(board, 0, overview({"north": view(power_kw=80.0)}))
    hear(board, 10, telemetry("north", modules=[(0, 0.5, 0)], reasons=["no_setpoint", "from_a_later_release"]))
    site = card(board, 10)
    assert (site["health"], site["power_kw"]) == ("degraded", 0)
    assert site["reasons"] == ["no valid setpoint: the site is at zero", "from_a_later_release"]


def test_a_site_that_the_aggregator_does_not_list_is_not_ok(board):
    hear(board, 0, overview({}), telemetry("north"))
    assert card(board, 0)["health"] == "degraded"
    assert card(board, 0)["reasons"] == ["the aggregator does not list this site"]


def test_without_a_broker_nothing_is_known(board):
    hear(board, 0, overview({"north": view()}), telemetry("north"))
    board.broker_problem = "connection refused"
    assert (card(board, 0)["health"], card(board, 0)["power_kw"]) == ("unknown", None)
    found = metrics(board, 0)
    assert found["broker_up",] == found["aggregator_up",] == found["site_up", "north"] == 0


def test_a_will_counts_at_once_but_only_for_its_own_boot(board):
    hear(board, 0, overview({"north": view()}), telemetry("north", boot="new"))
    hear(board, 1, status("north", online=False, boot="old"), status(None, online=False, boot="old"))
    assert (card(board, 1)["health"], page_state(board, 1)["aggregator"]["fresh"]) == ("ok", True)
    hear(board, 1, status("north", online=False, boot="new"))
    assert card(board, 1)["health"] == "offline"
    hear(board, 1, status(None, online=False, boot="g"))
    assert page_state(board, 1)["aggregator"] == {"fresh": False, "offline": True, "age_s": 1}
    hear(board, 2, telemetry("north", number=0, boot="newer"), overview({"north": view()}, step=0, boot="h"))
    assert (card(board, 2)["health"], page_state(board, 2)["aggregator"]["fresh"]) == ("ok", True)


def test_a_retained_online_status_is_no_proof_of_life(board):
    hear(board, 0, status("north"), status(None), retained=True)
    assert (card(board, 0)["health"], page_state(board, 0)["aggregator"]["fresh"]) == ("silent", False)


def test_late_repeated_and_retained_telemetry_refreshes_nothing(board):
    hear(board, 0, telemetry("north", 5), overview({}, 5))
    hear(board, 5, telemetry("north", 5), telemetry("north", 4), overview({}, 5), overview({}, 4))
    hear(board, 5, telemetry("north", 6), overview({}, 6), retained=True)
    assert card(board, 7)["age_s"] == page_state(board, 7)["aggregator"]["age_s"] == 7
    assert board.drops.counts == {"unexpected": 2}


def test_a_second_agent_is_shown_only_once_the_first_falls_silent(board):
    hear(board, 0, telemetry("north", boot="first", modules=[(1, 0.5, 0)]))
    hear(board, 1, telemetry("north", 9, boot="second", modules=[(2, 0.5, 0)]))
    assert card(board, 1)["power_kw"] == 1
    hear(board, 7, telemetry("north", 10, boot="second", modules=[(2, 0.5, 0)]))
    assert card(board, 7)["power_kw"] == 2


def test_the_chart_is_not_joined_across_an_outage(board):
    for step, now_s in enumerate((0, 2, 30, 32)):
        hear(board, now_s, overview({}, step))
    points = page_state(board, 33)["chart"]["points"]
    assert [(point[0], point[-1]) for point in points] == [(33, True), (31, False), (3, True), (1, False)]


def test_modules_have_their_names_and_no_soc_that_was_not_read(board):
    modules = [(-20, 0.25, 0), (0, 0.5, reasons.SOC_UNREADABLE), (5, 0.5, reasons.UNREACHABLE)]
    hear(board, 0, status("north", modules="abc"), telemetry("north", modules=modules), status("north", online=False))
    assert [tuple(module.values())[:5] for module in card(board, 0)["modules"]] == [
        ("a", -20, False, 0.25, []),
        ("b", 0, False, None, ["a module's SoC cannot be read"]),
        ("c", 5, True, None, ["a module does not answer"]),
    ]
    hear(board, 1, telemetry("north", 2, modules=modules[:2]))
    assert [module["name"] for module in card(board, 1)["modules"]] == ["#1", "#2"]


def test_clearing_a_status_retires_the_site(board):
    hear(board, 0, status("north", online=False), ("regfleet/sites/north/status", b""))
    assert (page_state(board, 0)["sites"], board.drops.total) == ([], 0)


def test_the_docs_list_exactly_the_metrics_that_are_served(board):
    hear(board, 0, overview({"north": view()}), telemetry("north"))
    page = (ROOT / "docs" / "dashboard.md").read_text(encoding="utf-8")
    served = re.findall(r"# TYPE (\w+)", exposition(board, 1).decode())
    assert set(re.findall(r"`(regfleet_\w+[a-z])[`{]", page)) == set(served)


def test_metrics_leave_out_what_is_stale(board):
    name = 'no"rth\\'
    fleet = overview({name: view("degraded", reasons=["soc_limit"] * 2)}, synthetic=True, reasons=["stale_signal"])
    hear(board, 0, fleet, telemetry(name, modules=[(10, 0.25, 0)]))
    present = {
        ("fleet_target_kw",): 1500,
        ("fleet_delivered_kw",): 1234,
        ("fleet_score",): 0.961,
        ("fleet_signal_synthetic",): 1,
        ("fleet_reason", "stale_signal"): 1,
        ("site_power_kw", name): 10,
        ("site_soc", name): 0.25,
        ("site_aging_usd_total", name): 1.5,
        ("site_reason", "soc_limit", name): 1,
    }
    assert metrics(board, 1).items() >= (present | {("site_health", "degraded", name): 1, ("site_up", name): 1}).items()
    later = metrics(board, 60)
    assert not later.keys() & present.keys()
    assert later["aggregator_age_seconds",] == later["site_age_seconds", name] == 60
    assert (later["aggregator_up",], later["site_up", name], later["site_health", "silent", name]) == (0, 0, 1)


def test_bad_messages_are_dropped_and_counted_by_kind(board):
    topic = "regfleet/sites/north/telemetry"
    hear(board, 0, (topic, b"\xc1"), (topic, bytes(2 << 20)), (topic, b"\x81\xa6format\x02"), telemetry("n" * 65))
    hear(board, 0, overview({}, target_kw=float("nan")), telemetry("north", modules=[(0, 0.5, 0)] * 10_001))
    counts = {key[1]: n for key, n in metrics(board, 0).items() if key[0] == "dashboard_dropped_messages_total"}
    assert counts == {"malformed": 1, "oversized": 2, "version": 1, "unexpected": 1, "invalid": 1}
    assert (board.sites, board.fleet) == ({}, None)


def test_damaged_messages_never_break_the_page_or_the_metrics(board):
    rng = random.Random(0)
    for number in range(1500):
        site = telemetry("north", number, f"b{number}", [(1, 0.5, 3)] * 3, learned=learned(*[(0.1, 170, 3)] * 3))
        fleet = overview({"north": view()}, boot=f"g{number}", **selling_fcr(out=["north/#1"]))
        topic, payload = rng.choice([site, fleet, status("north", expires_s=1e9)])
        damaged = bytearray(payload)
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        hear(board, 1e5 * number, (topic, bytes(damaged)))
        json.dumps(page_state(board, 1e5 * number), allow_nan=False)
        if number % 20 == 0:
            assert metrics(board, 1e5 * number)["broker_up",] == 1
    assert 0 < board.drops.total < 1500


@pytest.mark.parametrize(("limit", "value"), [("MAX_SITES", 20), ("MAX_MODULES", 20 * 30)])
def test_a_flood_of_names_neither_grows_the_memory_nor_displaces_the_fleet(board, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    names = [f"module {i}" for i in range(30)]

    def flood(numbers):
        for i in numbers:
            hear(board, i, overview({"north": view()}, i), status(f"s{i}", modules=names), telemetry(f"s{i}"))
        return tracemalloc.get_traced_memory()[0]

    hear(board, 0, status("north", modules=names))
    tracemalloc.start()
    try:
        settled, later = flood(range(700)), flood(range(700, 1400))
    finally:
        tracemalloc.stop()
    assert later - settled < 100_000
    assert len(board.sites) <= 20
    assert {"north", "s1399"} <= board.sites.keys()


def test_live_sites_are_never_displaced_by_more(board, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SITES", 2)
    hear(board, 0, telemetry("a"), telemetry("b"), telemetry("c"))
    assert (set(board.sites), board.drops.counts) == ({"a", "b"}, {"oversized": 1})


def test_a_thousand_sites_come_in_small_pages_with_the_worst_first(board):
    sites = {f"s{i}": view() for i in range(1000)} | {"s900": view("degraded"), "s950": view("offline")}
    hear(board, 0, overview(sites), *(telemetry(name, modules=[(1, 0.5, 0)] * 30) for name in sites))
    first = page_state(board, 0)
    assert first["healths"] == {"ok": 998, "degraded": 1, "offline": 1}
    assert [site["name"] for site in first["sites"][:3]] == ["s950", "s900", "s0"]
    assert len(json.dumps(first)) < 50_000
    paged = [site["name"] for page in range(first["pages"]) for site in page_state(board, 0, page=page)["sites"]]
    assert sorted(paged) == sorted(sites)
    assert len(page_state(board, 0, search="S99", page=5)["sites"]) == 11
