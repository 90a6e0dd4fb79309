"""Files that users typed, from the real data. Each kind of fault also has a test with a file of our own."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from common.fleet.fleet_file import parse_fleet
from regfleet.readers.frequency import load_frequency
from regfleet.readers.prices import load_prices
from regfleet.readers.schedule import read_bids
from regfleet.readers.signal import load_signal
from tests.support.input_files import refusal
from tests.support.programs import real_data

MIDNIGHT_S = dt.datetime(2024, 8, 1, tzinfo=ZoneInfo("America/New_York")).timestamp()


def modules(name):
    site = {"name": "north", "modules": str(real_data(f"as-typed/modules-{name}.csv"))}
    return parse_fleet({"sites": [site]}, name, strict=True).sites[0].modules


def test_a_signal_in_utc_has_the_instants_of_its_eastern_twin():
    utc, eastern = (load_signal(real_data(f"as-typed/signal-{zone}.csv")) for zone in ("utc", "eastern"))
    assert np.array_equal(utc.instants_s, eastern.instants_s)
    assert utc.instants_s[0] == MIDNIGHT_S + 18 * 3600


@pytest.mark.parametrize(("name", "count", "period_s"), [("gridstatus", 12, 300), ("hour-ending", 4, 3600)])
def test_prices_begin_at_eastern_midnight(name, count, period_s):
    series = load_prices(real_data(f"as-typed/prices-{name}.csv")).series
    assert series["capability"].start_s.tolist() == [MIDNIGHT_S + i * period_s for i in range(count)]
    assert (series["capability"].per_mw_h[0], series["performance"].per_mw_h[0]) == (21.46, 0.81)


def test_module_tables_give_what_their_writers_meant():
    assert modules("thousands-points") == modules("four")
    assert [module.chemistry for module in modules("chemistry-names")] == ["lfp", "nca", "nmc"]
    (module,) = modules("voltage-round-trip")
    assert (module.current_a, module.efficiency**2) == pytest.approx((500_000 / 770, 0.88))


def test_tables_in_euros_or_german_give_the_modules_of_the_plain_one(caplog):
    def sites(path, names="ABC"):
        return parse_fleet({"sites": [{"name": name, "modules": str(path)} for name in names]}, "fleet").sites

    plain = sites(real_data("../fleets/three-sites.csv"))
    assert sites(real_data("as-typed/modules-euros.csv")) == plain
    (german,) = sites(real_data("as-typed/modules-german.csv"), "A")[0].modules
    fields = ("name", "power_kw", "energy_kwh", "current_a", "efficiency", "cycle_life", "replacement_usd")
    assert [getattr(german, name) for name in fields] == [getattr(plain[0].modules[0], name) for name in fields]
    assert caplog.text.count("its costs are in euros") == 2


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("time-ranges", [(0, 4000, "regd"), (4, 0, "regd"), (16, 2500, "regd"), (20, 0, "regd")]),
        ("range-or-offset", [(4, 1000, "regd"), (8, 0, "regd"), (4, 2000, "regd"), (8, 0, "regd")]),
        ("unit-column", [(0, 4000, "regd"), (4, 2500, "regd")]),
        ("market-column", [(0, 4000, "fcr"), (16, 2500, "dc")]),
        ("period-ending", [(0, 1000, "regd"), (4, 2000, "regd"), (8, 0, "regd"), (12, 0, "regd")]),
        ("two-powers", [(quarter / 4, 1000, "fcr") for quarter in range(4)]),
    ],
)
def test_schedules_give_what_their_writers_meant(name, periods):
    bids = read_bids(real_data(f"as-typed/schedule-{name}.csv"), "regd", dt.UTC)
    assert [(start_s / 3600 % 24, *sold) for start_s, *sold in bids.periods] == periods


def test_a_baseline_and_a_setpoint_in_mw_are_refused_by_name():
    assert "a baseline" in refusal(read_bids, real_data("as-typed/schedule-baseline.csv"), "regd")
    assert "setpoint in MW" in refusal(load_signal, real_data("as-typed/signal-in-mw.csv"))


def test_a_second_without_its_zero_costs_no_sample():
    frequency = load_frequency(real_data("as-typed/enf-unpadded-second.csv"))
    assert (len(frequency), round(frequency.hz.mean(), 5)) == (120, 50.01544)


def test_energinets_price_is_chosen_by_name():
    series = load_prices(real_data("as-typed/energinet-fcr-dk2.csv"), column="FCR_N_PriceEUR").series["price"]
    assert (len(series.start_s), series.per_mw_h.sum()) == (48, pytest.approx(912.30))


def test_smards_export_gives_the_published_mean_of_a_month():
    berlin = ZoneInfo("Europe/Berlin")
    path = real_data("energy-prices/Gro_handelspreise_202501010000_202603010000_Stunde.csv")
    series = load_prices(path, column="Deutschland", timezone=berlin).series["price"]
    hours_s = dt.datetime(2026, 1, 1, tzinfo=berlin).timestamp() + 3600 * np.arange(31 * 24)
    assert (round(series.at(hours_s).mean(), 2), set(series.end_s - series.start_s)) == (110.09, {3600})
