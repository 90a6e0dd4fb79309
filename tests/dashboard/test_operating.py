"""What the dashboard tells of orders, products, headroom, certificates and learned values."""

import time

import pytest

from common.bus import reasons
from common.bus.messages import Connection
from regfleet.dashboard.metrics import MOST_MODULES
from regfleet.dashboard.view import page_state
from tests.dashboard.boards import card, hear, metrics
from tests.support.dashboard_messages import learned, overview, room, selling_fcr, status, telemetry, view


def test_a_forgotten_site_is_gone_whatever_the_broker_retains_until_it_reports_again(board):
    hear(board, 0, status("old", online=False, expires_s=1.0), retained=True)
    hear(board, 0, overview({"north": view()}, forgotten=["old"]), telemetry("north"))
    for now_s, healths in ((1, {"ok": 1}), (60, {"silent": 1})):
        state = page_state(board, now_s)
        assert (state["healths"], state["expiring"]) == (healths, [])
        assert not [key for key in metrics(board, now_s) if {"old", "sites/old"} & set(key)]
    hear(board, 61, telemetry("old", boot="b"))
    assert card(board, 61, "old")["fresh"]


@pytest.mark.parametrize("health", ["ok", "degraded", "silent", "offline"])
def test_a_site_that_is_out_is_no_fault_even_if_switched_off_or_the_aggregator_falls_silent(board, health):
    hear(board, 0, overview({"north": view(health, 0.0, reasons=["site_out"])}, out=["north"], reasons=["paused"]))
    for now_s in (1, 60):
        assert (card(board, now_s)["health"], card(board, now_s)["reasons"]) == ("out", [])
        assert page_state(board, now_s)["fleet"]["reasons"] == []
        assert metrics(board, now_s)["site_out", "north"] == 1


def test_a_connection_and_its_order_are_shown_while_they_are_fresh(board):
    hear(board, 0, telemetry("north", connection=Connection(-40.0, 300.0, None)))
    hear(board, 0, overview({"north": view()}, max_import_kw={"north": 300.0}))
    assert card(board, 0)["connection"] == {"import_kw": -40, "max_import_kw": 300, "max_export_kw": None}
    assert page_state(board, 0)["fleet"]["limits"] == ["north may import 300 kW"]
    for now_s, expected in ((0, [-40, 300, None]), (60, [None] * 3)):
        names = ("import_kw", "max_import_kw", "max_export_kw")
        assert [metrics(board, now_s).get((f"site_connection_{name}", "north")) for name in names] == expected


def test_only_the_module_that_is_out_loses_its_fault(board):
    modules = [(0, 0.5, reasons.UNREACHABLE)] * 2
    hear(board, 0, status("north", modules="ab"), telemetry("north", modules=modules))
    hear(board, 0, overview({"north": view(), "south": view()}, out=["north/a", "south/b"]))
    shown = [(module["out"], module["reasons"]) for module in card(board, 0)["modules"]]
    assert shown == [(True, []), (False, ["a module does not answer"])]
    assert (metrics(board, 0)["site_out", "north"], metrics(board, 0)["site_modules_out", "north"]) == (0, 1)


def test_without_an_aggregator_an_agents_word_that_a_module_is_out_is_no_fault(board):
    hear(board, 0, telemetry("north", modules=[(0, 0.5, reasons.OUT)], reasons=["module_out"]))
    site = card(board, 0)
    assert (site["health"], site["reasons"], site["modules"][0]["reasons"]) == ("ok", [], [])
    assert site["modules"][0]["out"]


def test_what_is_out_may_ramp_down_but_is_not_shown_as_safe_if_it_runs_on(board):
    modules = [(40, 0.5, reasons.OUT | reasons.NOT_APPLIED), (0.3, 0.5, reasons.OUT), (40, 0.5, 0)]
    codes = ["setpoint_not_applied", "module_out"]

    def shown_after(steps):
        for step in steps:
            sites = {"north": view("degraded", reasons=codes), "south": view(reasons=["site_out"])}
            for name in sites:
                hear(board, 2 * step, status(name, modules="abc"))
                hear(board, 2 * step, telemetry(name, step, modules=modules, reasons=codes, response_s=14.0))
            hear(board, 2 * step, overview(sites, step, delivered_kw=1500.0, out=["north/a", "north/b", "south"]))
        return page_state(board, 2 * step), card(board, 2 * step), card(board, 2 * step, "south")

    state, north, south = shown_after(range(14))
    assert (state["status"], north["health"], north["reasons"]) == ("delivering", "ok", [])
    assert [(each["out"], each["reasons"]) for each in north["modules"]] == [(True, []), (True, []), (False, [])]
    assert (south["health"], south["ramping_down"], south["reasons"]) == ("out", True, [])
    state, north, south = shown_after([14])
    words = "power still flows although it was ordered to stop"
    assert [module["reasons"] for module in north["modules"]] == [[words], [], []]
    assert (south["ramping_down"], south["reasons"]) == (False, [words])
    assert (state["status"], state["problems"][0]["text"]) == ("at_risk", f"At north/a and south, {words}.")


def test_a_frequency_product_has_its_own_figures_and_no_score(board):
    hear(board, 0, overview({}, **selling_fcr(charge=room(4000.0), paused=True)))
    found = metrics(board, 1)
    expected = {
        ("fleet_product", "fcr"): 1,
        ("fleet_frequency_hz",): 49.95,
        ("fleet_stored_kwh",): 4100,
        ("fleet_stored_low_kwh",): 1500,
        ("fleet_stored_high_kwh",): 7200,
        ("fleet_stored_usd_per_kwh",): -0.25,
        ("fleet_soc",): 0.48,
        ("fleet_paused",): 1,
        ("fleet_headroom_short", "discharge"): 0,
        ("fleet_headroom_short", "charge"): 1,
        ("fleet_headroom_firm_kw", "charge"): 4000,
        ("fleet_headroom_seconds", "charge"): 600,
    }
    assert found.items() >= expected.items()
    assert not {("fleet_score",), ("fleet_score_floor",)} & found.keys()
    assert not expected.keys() & metrics(board, 60).keys()


@pytest.mark.parametrize(
    ("product", "floor", "by_frequency"),
    [("", 0.75, False), ("pjm", 0.75, False), ("dc-low+dr", 1, True), ("custom", None, True), ("later", None, True)],
)
def test_every_product_is_shown_even_one_that_this_release_does_not_know(board, product, floor, by_frequency):
    hear(board, 0, overview({}, product=product, frequency_hz=60.0))
    sold = page_state(board, 0)["fleet"]["product"]
    assert (sold["name"], sold["score_floor"], sold["by_frequency"]) == (product or "regd", floor, by_frequency)


def test_the_first_releases_aggregator_leaves_the_soc_to_the_sites_and_promises_nothing(board):
    sites = [telemetry("a", modules=[(0, 0.2, 0)], energy_kwh=300.0), telemetry("b", modules=[(0, 0.6, 0)])]
    hear(board, 0, overview({"a": view(), "b": view()}), *sites, telemetry("stranger", modules=[(0, 1, 0)]))
    fleet = page_state(board, 0)["fleet"]
    assert (fleet["soc"], fleet["headroom"], fleet["zone"]) == (pytest.approx(0.3), [], "")
    assert not [key for key in metrics(board, 0) if "headroom" in key[0]]


def test_stored_energy_is_charted_over_hours_in_few_points(board):
    for step in range(12_000):
        if step < 100 or step > 2000:
            hear(board, 2 * step, overview({}, step, **selling_fcr(stored_kwh=float(step), schedule=[], trades=[])))
    chart = page_state(board, 24_000)["store_chart"]
    assert chart["span_s"] == pytest.approx(5 * 3600, abs=60)
    assert len(chart["points"]) <= 301
    assert all(age_s == 24_000 - 2 * kwh for age_s, kwh, *_ in chart["points"])
    assert chart["points"][-1] == [2, 11_999, 1500, 7200, False]


def test_learned_values_stand_beside_the_stated(board):
    modules, table = [(0, 0.5, 0)] * 3, learned((0.05, 200, 0), (0.1, 200, 1), (0.05, 195, 0))
    hear(board, 0, status("north", modules="abc"), telemetry("north", modules=modules, learned=table))
    hear(board, 1, telemetry("south"), telemetry("north", 2, modules=modules[:2], learned=table))
    assert board.drops.counts == {"invalid": 1}
    rows = card(board, 1)["learned"]
    assert [(row["name"], row["flags"], row["resistance_ohm"], row["capacity_kwh"]) for row in rows] == [
        ("b", ["resistance_outlier"], [0.1, 0.05], [200, 200]),
        ("a", [], [0.05, 0.05], [200, 200]),
        ("c", [], [0.05, 0.05], [195, 200]),
    ]
    state = page_state(board, 1)
    assert (state["flagged"], state["healths"], state["sites"][0]["learned"]) == (1, {"ok": 2}, rows[:1])
    found = metrics(board, 1)
    assert (found["module_resistance_ohm", "b", "north"], found["module_stated_resistance_ohm", "b", "north"]) == (
        0.1,
        0.05,
    )
    assert [key for key in found if key[0] == "module_unlike_peers"] == [
        ("module_unlike_peers", "b", "resistance", "north")
    ]
    hear(board, 10, telemetry("north", boot="does-not-learn", modules=modules))
    assert card(board, 10)["learned"] == []


def test_a_large_fleets_metrics_are_bounded_and_keep_the_flagged_modules(board):
    for site in range(20):
        table = learned(*[(0.05, 200, 0)] * 99, (0.05, 170, 2))
        hear(board, 0, telemetry(f"s{site}", modules=[(0, 0.5, 0)] * 100, learned=table))
    names = [key[0] for key in metrics(board, 0)]
    assert (names.count("module_capacity_kwh"), names.count("module_unlike_peers")) == (MOST_MODULES, 20)


def test_a_certificates_end_is_told_even_once_its_holder_is_silent(board):
    soon_s, late_s = time.time() + 86_400, time.time() + 40 * 86_400
    hear(board, 0, overview({}, certificates_expire_s={"broker": late_s}), status("north", expires_s=soon_s))
    hear(board, 1, status("north", online=False))
    assert [end["holder"] for end in page_state(board, 60)["expiring"]] == ["sites/north"]
    found = metrics(board, 60)
    assert [found["certificate_expiry_timestamp_seconds", holder] for holder in ("broker", "sites/north")] == [
        late_s,
        soon_s,
    ]
    hear(board, 61, status("north", boot="renewed", expires_s=late_s))
    assert page_state(board, 61)["expiring"] == []
