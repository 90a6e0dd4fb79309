"""Every product through simulate, score and size, and the operators' own price files."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

import regfleet
from common.errors import InputError
from common.fleet.fleet_file import parse_fleet
from common.markets.frequency import make_frequency
from regfleet.cli import main
from regfleet.studies.sizing import size
from tests.money.test_products_pay import BERLIN, LONDON, paid, timeline
from tests.support.programs import real_data

MODULE = {"chemistry": "lfp", "power_kw": 2000, "energy_kwh": 3000, "current_a": 2800, "efficiency": 0.95}
MODULES = [MODULE | {"name": name, "cycle_life": 5000} for name in "ab"]
FLEET = parse_fleet({"bid_kw": 1000, "model": "paper", "sites": [{"name": "yard", "modules": MODULES}]}, "yard.toml")
HZ = make_frequency(50 + 0.045 * np.sin(np.arange(360) / 9), 10.0)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(("day", "euros"), [("2026-02-01", 153.18), ("2026-02-02", 296.12)])
def test_the_check_values_of_one_megawatt_of_fcr_in_germany(day, euros):
    path = real_data(f"prices/RESULT_OVERVIEW_CAPACITY_MARKET_FCR_{day}_{day}.xlsx")
    market = regfleet.Market(regfleet.load_prices(path))
    assert paid("fcr", timeline(day, BERLIN, 24), market, 1000)["pay"] == pytest.approx(euros, abs=1e-6)


def test_a_british_day_earns_four_hours_of_each_of_its_six_prices_each_way():
    prices = regfleet.load_prices(real_data("prices/gb-2023-09.csv"))
    signal = timeline("2023-09-10", LONDON, 24, start_h=-1)
    middles_s = signal.instants_s[0] + 3600 * np.arange(2, 24, 4)
    pounds = 4 * sum(prices.series[name].at(middles_s).sum() for name in ("dc-low", "dc-high"))
    money = paid("dc", signal, regfleet.Market(prices), 1000)
    assert (money["pay"], money["symbol"]) == (pytest.approx(pounds), "£")


@pytest.mark.parametrize("name", ["regd", "pjm"])
def test_the_same_instants_in_utc_and_in_eastern_time_earn_the_same(name):
    prices = regfleet.load_prices(real_data("prices/reserve_market_results-2024-08-01.csv"))
    signals = (regfleet.load_signal(real_data(f"as-typed/signal-{zone}.csv")) for zone in ("utc", "eastern"))
    utc, eastern = (paid(name, signal, regfleet.Market(prices, mileage_ratio=3))["pay"] for signal in signals)
    assert utc == pytest.approx(eastern) and utc > 0


@pytest.mark.parametrize(
    ("name", "prices", "rules", "pay"),
    [
        ("pjm", "30,0", {}, "30.00"),
        ("fcr", "12", {}, "12.00"),
        ("fcr", "12", {"freedoms": True}, "12.00"),
        ("dc-low+dr-high:0.5", "4,-2", {}, "3.00"),
        ("custom", "€9", {"curve": "49.9:1,50.1:-1", "reserve_s": 3600}, "9.00"),
    ],
)
def test_score_finds_in_steps_csv_what_the_run_reported(tmp_path, name, prices, rules, pay):
    signal = regfleet.make_signal((HZ.hz - 50) * 20, 10.0) if name == "pjm" else HZ
    summary = regfleet.simulate(FLEET, signal, product=name, out=tmp_path, **rules).summary
    assert (summary["product"], summary["compliance"]["compliant"]) == (name, True)
    assert json.loads((tmp_path / "summary.json").read_text())["compliance"] == summary["compliance"]
    printed = run("score", tmp_path, "--prices", prices).stdout
    assert all(f"{each['label']}: {each['text']}\n" in printed for each in summary["products"][0]["findings"])
    assert re.search(rf"\nPay +{pay}\n", printed)


def test_a_run_can_be_judged_as_another_product_if_it_has_what_that_needs(tmp_path):
    regfleet.simulate(FLEET, HZ, product="fcr", out=tmp_path / "fcr")
    regfleet.simulate(FLEET, regfleet.make_signal(np.resize([0.5, -0.5], 90), 10.0), out=tmp_path / "regd")
    assert "a rule was broken" in run("score", tmp_path / "fcr", "--product", "dr").stdout
    assert "PJM score (2025 rules): 1.000" in run("score", tmp_path / "regd", "--product", "pjm").stdout
    refused = run("score", tmp_path / "regd", "--product", "fcr")
    assert (refused.exit_code, "no frequency_hz" in refused.stderr) == (2, True)


def test_fcr_is_sized_in_whole_megawatts_up_to_what_its_rules_allow():
    fleet, market = FLEET.changed(product="fcr"), regfleet.Market(50)
    sizing = size(fleet, HZ, market, jobs=1)
    assert [(row["bid_kw"], row["pay"]) for row in sizing["bids"]] == [(1000, 50), (2000, 100), (3000, 150)]
    assert "Bid 3,000 kW: a profit of €" in sizing["verdict"] and "fits in 3,200 kW" in sizing["verdict"]
    with pytest.raises(InputError, match="The largest bid that fits is 3,200 kW"):
        size(fleet, HZ, market, max_bid_kw=4000)
    with pytest.raises(InputError, match="fcr has no score"):
        size(fleet, HZ, market, min_score=0.9)


def test_a_bid_that_misses_nothing_but_loses_its_reserve_is_not_recommended():
    low = [module | {"soc": 0.21} for module in MODULES]  # 627 kWh at the meter: a quarter-hour of 2.5 MW
    fleet = parse_fleet({"product": "fcr", "model": "paper", "sites": [{"name": "yard", "modules": low}]}, "low.toml")
    sizing = size(fleet, HZ, regfleet.Market(50), jobs=1)
    assert (sizing["recommended_bid_kw"], sizing["bids"][-1]["faults"]) == (2000, ["rules"])
    assert "Without its reserve" in sizing["bids"][-1]["why_not"]
    assert "The bids that earn more break a rule of fcr" in sizing["verdict"]
