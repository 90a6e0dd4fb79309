"""Runs on real RegD, against the figures of an independent prototype and the project's own targets."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import regfleet
from benchmarks import results
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.markets.products.regd import hourly_scores
from tests.support.programs import ROOT, real_data


@functools.cache
def regd(day="2020-07-22", **window):
    return regfleet.load_signal(real_data(f"signals/regd-{day}.csv"), **window)


def evening(fleet, **settings):
    return regfleet.simulate(fleet, regd(start="18:00", hours=1), **settings).summary


@pytest.mark.parametrize(
    ("fleet", "strategy", "loss_kwh", "aging_usd", "total_usd"),
    [
        ("m5bat", "power-share", 134.75, 43.28, 50.03),
        ("m5bat", "capacity-share", 183.36, 48.40, 57.58),
        ("m5bat", "staged", 147.11, 46.08, 53.43),
        ("five-sites", "power-share", 146.32, 48.82, 56.14),
        ("five-sites", "capacity-share", 149.49, 47.25, 54.74),
    ],
)
def test_the_simple_strategies_match_the_prototype(fleet, strategy, loss_kwh, aging_usd, total_usd):
    summary = evening(fleet, strategy=strategy)
    figures = [summary[key] for key in ("loss_kwh", "aging_usd", "total_usd")]
    assert figures == pytest.approx([loss_kwh, aging_usd, total_usd], rel=0.005)


@pytest.mark.parametrize(("fleet", "most_usd"), [("m5bat", 39.50), ("five-sites", 51.00)])
def test_the_papers_method_meets_its_targets(fleet, most_usd):
    summary = evening(fleet, strategy="priority")
    assert summary["total_usd"] <= most_usd
    assert summary["mismatch_kwh"] < 0.001 * summary["throughput_kwh"]
    assert summary["soc_spread_end"] < summary["soc_spread_start"]


@pytest.mark.parametrize(
    ("fleet", "start", "hours", "most_usd"),
    [
        ("m5bat", "18:00", 1, 37.70),
        ("m5bat", "12:00", 12, 366),
        ("five-sites", "18:00", 1, 42.70),
        ("five-sites", "12:00", 12, 413),
    ],
)
def test_the_default_strategy_meets_its_targets(fleet, start, hours, most_usd):
    signal = regd(start=start, hours=hours)
    summary = regfleet.simulate(fleet, signal).summary
    assert summary["total_usd"] <= most_usd
    assert summary["mismatch_kwh"] < 0.0001 * summary["throughput_kwh"]
    assert summary["starts_per_module_hour"] <= 20
    assert summary["soc_spread_end"] < summary["soc_spread_start"]
    assert 0 <= summary["duality_gap_usd"] < 0.001 * summary["total_usd"]
    if hours == 12:
        assert regfleet.simulate(fleet, signal, basepoint=True).summary["total_usd"] <= 1.02 * summary["total_usd"]


@pytest.mark.parametrize("real", [True, False])
def test_five_sites_that_exchange_offers_cost_what_one_site_does(real):
    fleet, signal = regfleet.load_fleet(), regd(start="18:00", hours=1) if real else regfleet.synthetic_signal(1, 5)
    one = replace(fleet, sites=(Site("all", tuple(module for site in fleet.sites for module in site.modules)),))
    apart, together = (regfleet.simulate(each, signal).summary["total_usd"] for each in (fleet, one))
    assert apart == pytest.approx(together, rel=0.01)


@pytest.mark.parametrize(("fleet", "most_kwh"), [("m5bat", 11_500), ("five-sites", 19_000)])
def test_a_basepoint_carries_the_fleet_through_a_lopsided_day(fleet, most_kwh):
    signal = regd("2020-07-17")
    summary = regfleet.simulate(fleet, signal, basepoint=True).summary
    assert summary["mismatch_kwh"] < 0.0005 * summary["throughput_kwh"]
    assert summary["basepoint_traded_kwh"] <= most_kwh
    perfect = hourly_scores(signal.time_s, signal.values, signal.values * summary["bid_kw"], summary["bid_kw"], 2.0)
    assert len(perfect) == 24
    scores = [hour["score"] for hour in summary["hourly_scores"]]
    assert np.abs(np.subtract(scores, [hour.score for hour in perfect])).max() <= 0.005


def test_without_a_basepoint_a_lopsided_day_suggests_one():
    summary = regfleet.simulate("m5bat", regd("2020-07-17", hours=12)).summary
    assert summary["shortfall_kwh"]["soc_limit"] > 0.1 * summary["throughput_kwh"]
    assert any("--basepoint" in hint for hint in summary["hints"])


def test_the_docs_hold_a_table_as_the_benchmark_prints_it():
    printed = results.markdown(results.synthetic(results.Runs(real_data("signals"))))
    assert printed in (ROOT / "docs" / "model.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("fleet", results.FLEETS)
def test_the_benchmarks_variants_differ_from_a_fleet_only_in_what_they_change(fleet):
    assert results.with_modules(fleet, lambda _: {}) == regfleet.load_fleet(fleet)


def test_the_docs_give_every_setting_with_its_default():
    page = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("strategies.md", "products.md"))
    for name, value in Settings().model_dump().items():
        default = f"{value:g}" if isinstance(value, float) else str(value).lower()
        if not name.startswith(("dc_", "dr_")):  # those have a table of their own
            assert f"| `{name}` | {default} |".replace("|  |", "| |") in page.replace("| `regd` | |", "| regd | |")
