"""Files that users typed, from the real data. Each kind of fault also has a test with a file of our own."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from common.fleet.fleet_file import parse_fleet
from regfleet.readers.prices import load_prices
from regfleet.readers.signal import load_signal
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
