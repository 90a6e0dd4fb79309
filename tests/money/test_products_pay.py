"""The pay of each product, with prices paired by instant and a bid that follows a schedule."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest

from common.errors import InputError
from common.fleet.settings import Settings
from common.markets.clock import UTC, instant_at, parse_zone
from common.markets.schedule import Period, Schedule
from common.markets.signal import Signal
from regfleet.money.market import Market
from regfleet.money.settlement import Books, settle_periods
from regfleet.readers.prices import Prices, PriceSeries
from tests.markets.support import product, trace_of

BERLIN, LONDON, EASTERN = map(parse_zone, ("Europe/Berlin", "Europe/London", "America/New_York"))


def timeline(day, zone, hours, shown_in=None, start_h=0):
    instants_s = instant_at(dt.date.fromisoformat(day), 3600 * start_h, zone) + np.arange(0, 3600 * hours, 10.0)
    return Signal(np.zeros(len(instants_s)), instants_s, 10.0).at_instants(instants_s, shown_in or zone)


def blocks(day, zone, first_h, per_block):
    """Six blocks of the wall clock, priced per MW and block."""
    edges_s = np.array([instant_at(dt.date.fromisoformat(day), 3600 * (first_h + 4 * n), zone) for n in range(7)])
    return PriceSeries(edges_s[:-1], edges_s[1:], np.array(per_block) * 3600 / np.diff(edges_s))


def fcr_prices(day):
    return Prices("fcr.xlsx", "fcr", "EUR", BERLIN, {"fcr": blocks(day, BERLIN, 0, [10, 20, 40, 80, 160, 320])})


def paid(name, signal, market, bid_kw=2000, response_kw=None, books=None):
    response_kw = bid_kw * signal.values if response_kw is None else response_kw
    trace = trace_of(signal.instants_s, bid_kw, signal.values, response_kw, frequency_hz=50)
    return settle_periods([(product(name), product(name).judge(trace))], signal, market, Settings(), books)


@pytest.mark.parametrize("shown_in", [BERLIN, UTC, EASTERN])
@pytest.mark.parametrize(("day", "hours"), [("2026-01-31", 24), ("2026-03-29", 23), ("2025-10-26", 25)])
def test_fcr_pays_each_block_as_cleared_whatever_its_length_and_the_signals_zone(day, hours, shown_in):
    money = paid("fcr", timeline(day, BERLIN, hours, shown_in), Market(fcr_prices(day)))
    assert (money["pay"], money["currency"], len(money["hours"])) == (pytest.approx(2 * 630), "EUR", hours)


def test_pay_follows_48_bids_and_a_period_with_none_needs_no_price():
    signal, bids_kw = timeline("2026-01-31", BERLIN, 26), np.r_[100.0 * (np.arange(48) % 7), np.zeros(4)]
    schedule = Schedule([Period(signal.instants_s.item(0) + 1800 * n, kw, "fcr") for n, kw in enumerate(bids_kw)])
    market = Market(fcr_prices("2026-01-31"))
    market.check(signal, Settings(product="fcr"), schedule)
    money = paid("fcr", signal, market, schedule.bids_kw(signal.instants_s))
    assert money["pay"] == pytest.approx(sum(kw / 1000 * 10 * 2 ** (n // 8) / 8 for n, kw in enumerate(bids_kw[:48])))
    with pytest.raises(InputError, match="no prices for 2026-02-01 00:00"):
        market.check(signal, Settings(product="fcr"))


def test_a_british_block_begins_at_23_00_local_time_in_summer_too():
    series = {"dc-low": blocks("2023-09-10", LONDON, -1, [8] * 6), "dc-high": blocks("2023-09-10", LONDON, -1, [4] * 6)}
    signal = timeline("2023-09-10", LONDON, 8, UTC, start_h=-1)
    stray_kw = np.where(np.abs(np.arange(len(signal)) - 3.9 * 360) < 5, 500, 0)  # at 02:54 in London
    market = Market(Prices("gb.csv", "gb", "GBP", LONDON, series))
    money = paid("dc", signal, market, response_kw=stray_kw)
    assert [hour["pay"] for hour in money["hours"]] == pytest.approx([0] * 4 + [2 * (2 + 1)] * 4)
    assert paid("dc-low:0.5", signal, market)["pay"] == pytest.approx(16)
    with pytest.raises(InputError, match="dr needs dr-low and dr-high"):
        paid("dr", signal, market)


def test_pjm_pays_each_interval_its_own_price_and_its_mileage_over_the_mean():
    signal = timeline("2024-08-01", EASTERN, 1 / 6, UTC)
    signal = replace(signal, values=np.r_[np.resize([0.1, 0.0], 30), np.resize([0.3, 0.0], 30)])
    start_s = signal.instants_s[0] + np.array([0.0, 300])
    values = {"capability": [12.0, 24.0], "performance": [1.2, 2.4]}
    series = {name: PriceSeries(start_s, start_s + 300, np.array(each)) for name, each in values.items()}
    prices = Prices("pjm.csv", "pjm", "USD", EASTERN, series)
    # The two intervals travel 2.9 and 9.
    for mean, market in ((5.95, Market(prices)), (3, Market(prices, mean_mileage=36))):
        expected = [2 * (1 + 0.1 * 2.9 / mean), 2 * (2 + 0.2 * 9 / mean)]
        assert [period["pay"] for period in paid("pjm", signal, market)["periods"]] == pytest.approx(expected)


@pytest.mark.parametrize("rate", [None, 0.8])
def test_euros_are_never_called_dollars_and_both_ways_to_the_profit_add_up(rate):
    books = Books(30, 90, 100, 15, mismatch_kwh=4, aging_usd=7, calendar_usd=2)
    money = paid("fcr", timeline("2026-01-31", BERLIN, 1), Market(25, exchange_rate=rate), books=books)
    assert money["profit"] == pytest.approx(50 - (rate or 1) * (0.05 * (30 + 90 - 15) + 7))
    assert (money["pay_usd"], money["profit_usd"]) == ((62.5, pytest.approx(50.25)) if rate else (None, None))
    assert ("--exchange-rate" in money["notes"][-1]) == (rate is None)
    for lines in (money["lines"], money["from_total"]):
        assert sum(line["amount"] for line in lines) == pytest.approx(money["profit"])
    assert money["from_total"][1]["amount"] == pytest.approx(-(rate or 1) * (7 + 0.05 * 100 + 0.5 * 4))


@pytest.mark.parametrize(
    ("name", "terms", "complaint"),
    [
        ("regd", {"prices": fcr_prices("2026-01-31")}, "regd needs capability and performance"),
        ("fcr", {"prices": (7, 5)}, "one number"),
        ("fcr", {"prices": -1}, "no negative prices"),
        ("fcr", {"prices": 5, "mileage_ratio": 3}, "--mileage-ratio has no effect"),
        ("pjm", {"prices": (5, 1), "exchange_rate": 0.9}, "in dollars like the costs"),
        ("fcr", {"prices": fcr_prices("2026-01-31"), "currency": "GBP"}, "is in EUR"),
        ("dc", {"prices": 5, "currency": "pounds"}, "three letters"),
    ],
)
def test_terms_that_do_not_fit_the_product_are_refused(name, terms, complaint):
    with pytest.raises(InputError, match=complaint):
        Market(**terms).check(timeline("2026-01-31", BERLIN, 1), Settings(product=name))


@pytest.mark.parametrize(("raised_s", "mw_hours"), [(3300, 1), (1800, 0.5 + 0.5 * 900)])
def test_regd_pays_a_raised_bid_only_if_some_of_it_was_scored(raised_s, mw_hours):
    signal = timeline("2024-08-01", EASTERN, 1)
    signal = replace(signal, values=np.sin(np.arange(360) / 10))
    money = paid("regd", signal, Market((10, 0)), np.where(signal.time_s < raised_s, 1000, 900_000))
    assert money["pay"] == pytest.approx(10 * mw_hours * money["hours"][0]["score"])
