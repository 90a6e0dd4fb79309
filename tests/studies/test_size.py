import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import rainflow
from click.testing import CliRunner

from common.errors import InputError
from common.fleet.bid_check import fleet_means
from common.fleet.fleet_file import load_fleet, parse_fleet
from regfleet import Market, make_signal, simulate, synthetic_signal
from regfleet.cli import main
from regfleet.studies.bid_search import best, bid_range, search, whole_bids
from regfleet.studies.sizing import size

MODULE = {"chemistry": "lfp", "power_kw": 500, "energy_kwh": 500, "current_a": 700, "efficiency": 0.95}
SIGNAL = make_signal(synthetic_signal(0.5).values[::5], step_s=10)


class Point(NamedTuple):
    bid_kw: float
    profit: float
    eligible: bool
    promise: tuple = ()


def yard(**changes):
    modules = [MODULE | {"name": name, "cycle_life": life} | changes for name, life in (("a", 3000), ("b", 6000))]
    fleet = parse_fleet({"bid_kw": 555, "model": "paper", "sites": [{"name": "yard", "modules": modules}]}, "yard.toml")
    return fleet.changed(strategy="power-share")


def sized(fleet=None, capability=40, **options):
    return size(fleet or yard(), SIGNAL, Market((capability, 0)), jobs=1, **options)


@pytest.mark.parametrize("peak_kw", [700, 1250, 3333, 4980])
@pytest.mark.parametrize("floor_kw", [2100, 9000])
def test_the_search_comes_close_to_trying_every_bid_with_far_fewer(peak_kw, floor_kw):
    def curve(bids_kw):
        return [Point(kw, 1e4 - abs(kw - peak_kw), kw <= floor_kw) for kw in bids_kw]

    bids = bid_range(5000, None, None)
    trials = search(bids.first_bids(), bids, curve)
    assert abs(best(trials).bid_kw - min(peak_kw, floor_kw)) <= 50
    assert len({trial.bid_kw for trial in trials}) == len(trials) <= 14


@pytest.mark.parametrize("power_kw", [0.9, 7.3, 950, 5678.9, 2.5e6])
def test_default_bids_stay_within_the_fleets_power(power_kw):
    bids = bid_range(power_kw, None, None).first_bids()
    assert len(bids) == 8
    assert 0.05 * power_kw < bids[0] < 0.2 * power_kw
    assert 0.95 * power_kw <= bids[-1] <= power_kw


def test_the_fleets_power_is_what_it_delivers_when_asked_for_too_much():
    fleet = yard(max_power_kw=490)
    capped = replace(fleet, sites=(replace(fleet.sites[0], max_power_kw=300),))
    for each in (fleet, capped, yard(max_power_kw=100)):
        assert fleet_means(each).discharge_kw == pytest.approx(
            simulate(each, make_signal([1.0]), bid_kw=1e6).delivered_kw[0]
        )


def test_the_recommendation_is_the_best_single_run_that_meets_the_floor():
    sizing = sized(min_score=0.9, max_bid_kw=3000, max_missed=1)
    runs = {row["bid_kw"]: row for row in sizing["bids"]}
    chosen = runs[sizing["recommended_bid_kw"]]
    alone = simulate(yard(), SIGNAL, bid_kw=chosen["bid_kw"], market=Market((40, 0))).summary
    assert (chosen["profit_usd"], chosen["score"]) == (alone["money"]["profit_usd"], alone["score"])
    assert chosen["score"] >= 0.9
    richer = [row for row in runs.values() if row["profit_usd"] > chosen["profit_usd"]]
    assert richer
    assert all(row["score"] < 0.9 and not row["meets_floor"] for row in richer)
    assert min(row["bid_kw"] for row in richer) - chosen["bid_kw"] <= 100
    assert "The bids that earn more score below 0.9" in sizing["verdict"]
    assert "that the fleet can deliver" in sizing["notes"][0]
    assert 555 in runs


def test_life_follows_from_a_rainflow_count_of_the_recommended_run():
    sizing = sized()
    result = simulate(yard(), SIGNAL, bid_kw=sizing["recommended_bid_kw"])
    assert len(result.history.steps) == len(SIGNAL)
    for column, (module, cycle_life) in enumerate(zip(sizing["modules"], (3000, 6000), strict=True)):
        soc = [0.5, *result.history.modules["soc"][:, column]]
        used = sum(count * depth**1.1 for depth, count in rainflow.count_cycles(soc)) / cycle_life
        assert module["life_years"] == pytest.approx(0.5 / (365.25 * 24) / used)


def test_a_module_that_never_runs_has_no_life_figure():
    fleet = yard()
    first, second = fleet.sites[0].modules
    fleet = replace(fleet, sites=(replace(fleet.sites[0], modules=(first, replace(second, max_power_kw=0.0))),))
    assert [module["life_years"] is None for module in sized(fleet)["modules"]] == [False, True]


@pytest.mark.parametrize(
    ("options", "recommended_kw", "words"),
    [
        ({}, 950, "ends at the 950 kW that the fleet can deliver"),
        ({"max_bid_kw": 400}, 400, "raise --max-bid-kw"),
        ({"min_bid_kw": 1300, "max_bid_kw": 9000, "min_score": 0.9, "max_missed": 1}, 1300, "lower --min-bid-kw"),
        ({"min_bid_kw": 300, "max_bid_kw": 300}, 300, "the only bid tried"),
        ({"capability": 1}, None, "is profitable"),
        ({"min_score": 0.999}, None, "lower --min-score"),
        ({"min_bid_kw": 8000, "max_bid_kw": 9000}, None, "Try smaller bids"),
        ({"min_bid_kw": 1200, "max_bid_kw": 1500}, None, "the closest, 1,200 kW, misses"),
    ],
)
def test_the_verdict_says_when_there_is_no_answer_or_it_lies_at_an_edge(options, recommended_kw, words):
    sizing = sized(yard(efficiency=0.9501), **options)
    assert sizing["recommended_bid_kw"] == recommended_kw
    assert words in sizing["verdict"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"min_score": 75}, "fraction"),
        ({"min_score": float("nan")}, "fraction"),
        ({"max_missed": 5}, "such as 0.005 or 0.5%"),
        ({"max_bid_kw": 0}, "--max-bid-kw is 0"),
        ({"min_bid_kw": 2000}, "the fleet can deliver only 950"),
        ({"min_bid_kw": 500, "max_bid_kw": 400}, "--max-bid-kw is only 400"),
    ],
)
def test_an_impossible_search_is_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        sized(**options)


@pytest.mark.parametrize("values", [np.ones(300), np.zeros(1800)])
def test_a_signal_that_cannot_be_scored_is_refused(values):
    with pytest.raises(InputError, match="no hour can be scored"):
        size(load_fleet("m5bat"), make_signal(values), Market((40, 0)))


def test_on_a_lopsided_signal_a_basepoint_allows_a_larger_bid_but_needs_room():
    signal = make_signal(np.clip(0.7 * synthetic_signal(6).values[::15] - 0.3, -1, 1), step_s=30)
    plain, managed = (
        size(yard().changed(basepoint=on), signal, Market((40, 0)), min_score=0.85, max_missed=1, jobs=1)
        for on in (False, True)
    )
    assert 2 * plain["recommended_bid_kw"] < managed["recommended_bid_kw"] < managed["bids"][-1]["bid_kw"]
    assert any("--basepoint" in note for note in plain["notes"])


def test_the_command_prints_the_verdict_and_keeps_names_as_text(tmp_path):
    entry = ", ".join(f"{key} = {json.dumps(value)}" for key, value in MODULE.items())
    fleet = tmp_path / "fleet.toml"
    fleet.write_text(f'[[sites]]\nname = "yard"\nmodules = [{{ name = "[/b]:cat:", cycle_life = 5000, {entry} }}]\n')
    arguments = ["--fleet", fleet, "--hours", 0.25, "--prices", "40,0", "--jobs", 1, "--out", tmp_path / "out"]
    done = CliRunner().invoke(main, ["size", *map(str, arguments)], catch_exceptions=False)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["format"], summary["kind"], summary["signal"]["synthetic"]) == (1, "size", True)
    assert done.stdout.splitlines()[-1] == summary["verdict"]
    assert "yard/[/b]:cat:" in done.stdout
    assert "synthetic" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_by_default_the_best_bid_misses_at_most_half_a_percent():
    signal = make_signal(np.clip(0.7 * synthetic_signal(3).values[::15] - 0.3, -1, 1), step_s=30)
    sizing, greedy = (size(yard(), signal, Market((40, 0)), jobs=1, **more) for more in ({}, {"max_missed": 1}))
    assert sizing["recommended_bid_kw"] < greedy["recommended_bid_kw"]
    at = [row["bid_kw"] for row in sizing["bids"]].index(sizing["recommended_bid_kw"])
    for row, eligible in zip(sizing["bids"][at : at + 2], (True, False), strict=True):
        run = simulate(yard(), signal, bid_kw=row["bid_kw"])
        missed = np.abs(run.target_kw - run.delivered_kw).sum() / np.abs(run.delivered_kw).sum()
        assert row["missed_share"] == pytest.approx(missed, abs=1e-9)
        assert row["eligible"] == (missed <= 0.005) == eligible
    assert "of the energy. The bids that earn more" in sizing["verdict"]
    assert "miss more than 0.5%" in sizing["verdict"]


def test_pjm_is_never_sized_below_the_score_that_disqualifies():
    fleet, options = yard().changed(product="pjm"), {"max_missed": 1, "max_bid_kw": 20_000, "min_bid_kw": 500}
    signal = make_signal(np.resize([0.6, -0.6], 180), step_s=10)
    sizing = size(fleet, signal, Market((4000, 0)), jobs=1, min_score=0.1, **options)
    chosen = next(row for row in sizing["bids"] if row["bid_kw"] == sizing["recommended_bid_kw"])
    assert sizing["min_score"] == sized(fleet, min_bid_kw=500, max_bid_kw=500)["min_score"] == 0.4 <= chosen["score"]
    assert any(0.25 < row["score"] < 0.4 and row["profit"] > chosen["profit"] for row in sizing["bids"])


@pytest.mark.parametrize(
    ("most_kw", "ends_kw", "bids_kw"),
    [
        (7200, (None, None), [1000, 2000, 3000, 4000, 5000, 6000, 7000]),
        (7200, (3000, 4000), [3000, 4000]),
        (7200, (None, 4500), None),
        (900, (None, None), None),
    ],
)
def test_a_market_of_whole_megawatts_is_searched_in_them_unless_that_cannot_be_meant(most_kw, ends_kw, bids_kw):
    bids = whole_bids(1000, most_kw, *ends_kw)
    assert (bids and bids.first_bids()) == bids_kw
