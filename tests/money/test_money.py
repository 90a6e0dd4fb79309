import datetime as dt
import json
from dataclasses import replace

import click
import numpy as np
import pytest
from click.testing import CliRunner
from rich.console import Console

from common.errors import InputError
from common.fleet.fleet_file import load_fleet, parse_fleet
from common.fleet.settings import Settings
from common.markets.signal import Signal
from regfleet import simulate
from regfleet.cli.market_options import market_options, print_money
from regfleet.cli.money_table import print_profit
from regfleet.money.market import Market
from regfleet.money.settlement import Books, settle_periods
from tests.markets.support import product, trace_of
from tests.support.prices import pjm_prices

JULY_1 = dt.date(2022, 7, 1)


def triangle(hours=1.0, start_h=0.0, period_s=600, day=None):
    """From 0 to 1 to −1 and back, so its mileage is 4 a period and its mean size one half."""
    time_s = 3600 * start_h + np.arange(0, 3600 * hours, 2.0)
    return Signal(np.interp(time_s % period_s / period_s, [0, 0.25, 0.75, 1], [0, 1, -1, 0]), time_s, day=day)


def prices(days=2):
    """The capability price is 100 times the day of the month plus the hour, and the performance price 0."""
    hours = np.datetime64("2022-07-01T00") + np.arange(24 * days)
    capability = np.array([100.0 * hour.day + hour.hour for hour in hours.tolist()])
    return pjm_prices("july.csv", hours, capability, np.zeros(len(hours)))


def capability(market, signal):
    return [hour.capability_usd_per_mw for hour in market.hours(signal)[0]]


def ratios(signal, rega):
    hours, notes = Market((30, 2), rega=rega).hours(signal)
    return [hour.mileage_ratio for hour in hours], " ".join(notes)


def settled(signal, market, response=None, sold_kw=0.0, **costs):
    """The money of a 2 MW run. By default it answers 10 s late, which scores exactly 1."""
    response_kw = 2000 * (np.roll(signal.values, 5) if response is None else response)
    basepoint_kw = np.full(len(signal), sold_kw)
    costs = {"loss_kwh": 0, "stored_change_kwh": 0, "aging_usd": 0} | costs
    books = Books.of(costs, basepoint_kw, response_kw + basepoint_kw, signal.step_s)
    trace = trace_of(signal.instants_s, 2000, signal.values, response_kw, basepoint_kw=basepoint_kw)
    return settle_periods([(product("regd"), product("regd").judge(trace))], signal, market, Settings(), books)


def test_one_hours_pay_and_profit_equal_a_calculation_on_paper():
    # The converter is ideal but for 5 kW while it runs, and the cells have next to no resistance.
    ideal = dict.fromkeys(["switching_hz", "switch_ohm", "inductor_ohm", "ocv_slope"], 0)
    module = {"name": "one", "chemistry": "lfp", "power_kw": 3000, "energy_kwh": 2000, "current_a": 3000}
    module |= {"efficiency": 0.95, "cycle_life": 5000, "aging_exponent": 1, "replacement_usd_per_kwh": 200}
    module |= ideal | {"battery_ohm": 1e-12, "no_load_kw": 5}
    fleet = parse_fleet({"bid_kw": 2000, "sites": [{"name": "yard", "modules": [module]}]}, "paper")
    time_s = np.arange(0, 3600, 2.0)
    square = Signal(np.where(time_s % 200 < 100, 0.5, -0.5), time_s)
    market = Market((30, 2), mileage_ratio=3, energy_usd_per_kwh=0.04)
    money = simulate(fleet, square, market=market, strategy="power-share").summary["money"]

    # Accuracy and delay are 1. Precision expects a lag, so it is 0 in the one sample in ten before a flip.
    score = (1 + 1 + 0.9) / 3
    pay_usd = 2 * score * (30 + 3 * 2)
    # Half an hour at 1,005 kW out of the cells and half at 995 kW in make 1,000 kWh: a quarter of a full cycle.
    aging_usd = 0.25 * 2000 * 200 / 5000
    loss_usd = 5 * 0.04
    assert money["hours"][0]["score"] == pytest.approx(score)
    assert [money[key] for key in ("pay_usd", "aging_usd", "loss_usd")] == pytest.approx([pay_usd, aging_usd, loss_usd])
    assert money["profit_usd"] == pytest.approx(69.60 - 20.00 - 0.20)


def test_profit_equals_the_cash_flow_with_lost_energy_counted_once():
    signal = triangle(hours=2)
    fleet = load_fleet("m5bat").changed(basepoint=True, target_soc=0.8, strategy="power-share")
    result = simulate(fleet, signal, market=Market((40, 0), energy_usd_per_kwh=0.08))
    money, modules = result.summary["money"], fleet.sites[0].modules
    basepoint_kwh, metered_kwh = -result.basepoint_kw.sum() / 1800, -result.delivered_kw.sum() / 1800
    gained_kwh = sum((end - each.soc) * each.energy_kwh for each, end in zip(modules, result.final_soc, strict=True))
    assert basepoint_kwh > 500
    assert money["energy"]["basepoint_bought_usd"] == pytest.approx(0.08 * basepoint_kwh)
    assert money["stored_energy_usd"] == pytest.approx(0.08 * gained_kwh)
    assert money["loss_usd"] == pytest.approx(0.08 * (metered_kwh - gained_kwh))
    cash_usd = money["pay_usd"] - 0.08 * metered_kwh
    assert money["profit_usd"] == pytest.approx(cash_usd + 0.08 * gained_kwh - money["aging_usd"])
    assert json.loads(json.dumps(money, allow_nan=False)) == money


def test_a_lopsided_signal_hands_out_no_free_energy_and_mismatch_has_no_price(capsys):
    lopsided = replace(triangle(), values=triangle().values / 2 - 0.28)
    figures = {"sold_kw": 400.0, "loss_kwh": 100, "stored_change_kwh": 60, "aging_usd": 7, "mismatch_kwh": 1e6}
    money = settled(lopsided, Market((10, 0)), **figures)
    lines = [money[f"{key}_usd"] for key in ("pay", "basepoint_energy", "stored_energy", "loss", "aging", "profit")]
    assert lines == pytest.approx([20, 3, 3, 5, 7, 20 - 3 + 3 - 5 - 7])
    assert "sold a net 400.0 kWh ($20.00) and following the signal bought a net 560.0 kWh" in money["notes"][-1]
    print_profit(Console(), money)
    printed = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[3:]]
    assert printed == [20, 20, -28, 3, -7, 8, -5]


def test_a_part_hour_is_paid_in_proportion_and_an_unscored_one_not_at_all():
    money = settled(triangle(hours=1 + 40 / 60, start_h=0.5), Market((10, 0)))
    assert [hour["pay_usd"] for hour in money["hours"]] == pytest.approx([10, 20, 0])
    assert money["hours"][2]["score"] is None
    notes = " ".join(money["notes"])
    assert "00:00:00 is only partly covered" in notes
    assert "02:00:00 has no score" in notes


def test_an_hour_that_scores_below_a_quarter_earns_nothing():
    signal = triangle()
    money = settled(signal, Market((10, 0)), np.where(signal.time_s < 300, signal.values, 0))
    assert 0 < money["hours"][0]["score"] < 0.25
    assert money["pay_usd"] == 0


def test_pay_on_a_synthetic_signal_says_so():
    assert "synthetic" in settled(replace(triangle(), synthetic=True), Market((10, 0)))["notes"][0]


def test_a_dated_signal_takes_the_prices_of_its_own_hours():
    assert capability(Market(prices()), triangle(3, 22, day=JULY_1)) == [122, 123, 200]


@pytest.mark.parametrize("day", [None, dt.date(2020, 7, 17)])
def test_other_dates_are_paired_only_as_the_user_chooses(day):
    signal = triangle(2, 23, day=day)
    with pytest.raises(InputError, match=r"july.csv: the prices cover 2022-07-01 to 2022-07-02.*--price-day"):
        Market(prices()).check(signal)
    market = Market(prices(), price_day="2022-07-01")
    assert capability(market, signal) == [123, 200]
    assert "paired with the prices of 2022-07-01 to 2022-07-02" in market.hours(signal)[1][0]
    assert capability(Market(prices(), price_day="mean"), signal) == [173, 150]


def test_the_price_day_goes_with_the_first_day_that_runs():
    assert capability(Market(prices(), price_day=JULY_1), triangle(1, 48 + 5, day=dt.date(2020, 1, 1))) == [105]


def test_an_undated_signal_takes_the_only_day_of_prices():
    assert capability(Market(prices(days=1)), triangle(1, 18)) == [118]


def test_an_hour_without_prices_is_named():
    with pytest.raises(InputError, match="no prices for 2022-07-03 00:00"):
        Market(prices(), price_day="2022-07-02").check(triangle(2, 23))
    morning = pjm_prices("am.csv", prices().hours[:12], np.ones(12), np.zeros(12))
    with pytest.raises(InputError, match="no day has prices for 12:00"):
        Market(morning, price_day="mean").check(triangle(2, 11))


def test_the_autumns_repeated_hour_takes_its_own_price():
    hours = np.datetime64("2022-11-06T00") + np.array([0, 1, 1, 2])
    signal = triangle(4, day=dt.date(2022, 11, 6))
    signal = replace(signal, time_s=np.where(signal.time_s < 7200, signal.time_s, signal.time_s - 3600))
    assert capability(Market(pjm_prices("fall.csv", hours, np.arange(4.0), np.zeros(4))), signal) == [0, 1, 2, 3]


def test_a_missing_pairing_and_a_missing_ratio_are_reported_together():
    with pytest.raises(InputError, match=r"(?s)--price-day.*--rega FILE, or a fixed --mileage-ratio"):
        Market(pjm_prices("july.csv", prices().hours, np.ones(48), np.ones(48))).check(triangle())


def test_the_mileage_ratio_is_measured_over_the_same_minutes():
    rega = triangle(24, period_s=1800)
    # Restless in the half hour before the run, which must not count.
    rega.values[3600:4499] = np.tile([1, -1, 0], 300)[:899]
    assert ratios(triangle(2, 2.5), rega)[0] == pytest.approx([3, 3, 3], rel=0.01)


def test_dated_signals_meet_rega_on_their_own_date():
    days = [triangle(24, 0, period_s=1200), triangle(24, 24, period_s=2400)]
    rega = Signal(
        np.concatenate([day.values for day in days]), np.concatenate([day.time_s for day in days]), day=JULY_1
    )
    assert ratios(triangle(1, 6, day=dt.date(2022, 7, 2)), rega)[0] == pytest.approx([4], rel=0.01)
    with pytest.raises(InputError, match="RegA covers less than half of the signal's hour 2022-07-03 06:00"):
        ratios(triangle(1, 6, day=dt.date(2022, 7, 3)), rega)


def test_a_rega_mileage_of_zero_never_gives_infinity():
    rega = triangle(2, period_s=1200)
    rega.values[1799:] = 0
    found, notes = ratios(triangle(2), rega)
    assert found == pytest.approx([2, 2], rel=0.01)
    assert "0 or nearly so in the hour from 01:00:00" in notes
    with pytest.raises(InputError, match="mileage is 0"):
        ratios(triangle(1, 1), rega)


@pytest.mark.parametrize(
    ("terms", "complaint"),
    [
        ({"prices": (-1, 0)}, "capability price is -1"),
        ({"prices": 30}, r"2 numbers \(capability, then performance\)"),
        ({"prices": (30, 5, 2, 5)}, "Use a decimal point"),
        ({"prices": "july.csv"}, "load_prices"),
        ({"mileage_ratio": float("inf")}, "--mileage-ratio is inf"),
        ({"mileage_ratio": float("nan")}, "--mileage-ratio is nan"),
        ({"mileage_ratio": 3, "rega": triangle()}, "not both"),
        ({"energy_usd_per_kwh": 45}, "per MWh"),
        ({"price_day": "mean"}, "flat"),
        ({"prices": prices(), "price_day": "7/1/2022"}, "YYYY-MM-DD"),
    ],
)
def test_impossible_terms_are_refused(terms, complaint):
    with pytest.raises(InputError, match=complaint):
        Market(**{"prices": (30, 2)} | terms).check(triangle())


def market_from(*arguments):
    found = []
    command = click.command("run")(market_options()(lambda market: found.append(market)))
    CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    return found[0]


def test_the_options_give_flat_prices_or_no_market():
    assert market_from() is None
    assert market_from("--prices", "30.5, $2").prices == (30.5, 2)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--prices", "30;5"], "two numbers"),
        (["--prices", "$30,€5"], "one currency"),
        (["--prices", "absent.xlsx"], "absent.xlsx"),
        (["--mileage-ratio", "3"], "--mileage-ratio has no effect without --prices"),
    ],
)
def test_unclear_options_are_refused(arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        market_from(*arguments)


def test_printed_money_keeps_a_file_name_as_text_and_fits_80_columns(capsys):
    market = Market(replace(prices(3), source="[red]july:smile:.csv"))
    print_money(Console(width=80), settled(triangle(50, day=JULY_1), market, aging_usd=1234.5))
    tables, notes = capsys.readouterr().out.split("The signal is paired")
    assert "[red]july:smile:.csv" in notes
    assert "-1,234.50" in tables
    assert "Hours not listed: 2." in tables
    assert max(map(len, tables.splitlines())) <= 80
