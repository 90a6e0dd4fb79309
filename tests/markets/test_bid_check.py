"""A bid against its product's rules on power and energy."""

import re

import pytest

from common.errors import InputError
from common.fleet.bid_check import check_bids
from common.fleet.fleet_file import parse_fleet
from common.markets.schedule import Period, Schedule


def fleet(energy_kwh=10_000, site=None, **changes):
    """One module that gives 950 kW of its 1,000, and holds 0.76 of its energy at the meter and 0.84 as room."""
    module = {"name": "a", "chemistry": "lfp", "power_kw": 1000, "energy_kwh": energy_kwh, "current_a": 1400}
    module |= {"efficiency": 0.95, "cycle_life": 5000} | changes
    return parse_fleet({"model": "paper", "sites": [{"name": "yard", "modules": [module]} | (site or {})]}, "f.toml")


@pytest.mark.parametrize(
    ("name", "own", "largest_kw", "words"),
    [
        ("fcr", fleet(), 800, "rated power of 1.25 times the bid"),
        ("fcr", fleet(site={"max_power_kw": 500}), 400, "the fleet has 500 kW"),
        ("fcr", fleet(400), 1 / (0.25 / 304 + 0.25 / 336), "15 minutes of discharge and 15 minutes of charge"),
        ("fcr", fleet(800, state_of_health=0.5), 1 / (0.25 / 304 + 0.25 / 336), "304 kWh at the meter"),
        ("dc", fleet(), 950 / 1.1, "110% of the bid as power to discharge"),
        ("dm", fleet(), 950 / 1.2, "120%"),
        ("dr", fleet(), 950 / 1.4, "140%"),
        ("dr-low", fleet(), 950, "100%"),
        ("dr-low", fleet(400), 304, "60 minutes of discharge at"),
        ("dm-high", fleet(400), 672, "30 minutes of charge"),
        ("dc-low+dr-low", fleet(), 475, "200%"),
    ],
)
def test_a_bid_that_breaks_a_rule_is_refused_with_the_largest_that_fits(name, own, largest_kw, words):
    with pytest.raises(InputError, match=words) as refusal:
        check_bids(own, Schedule([Period(0, 1, name), Period(1800, largest_kw + 1, name)]))
    named_kw = float(re.search(r"fits is ([\d.]+) kW", str(refusal.value))[1])
    assert largest_kw - 1 < named_kw <= largest_kw + 1e-6
    check_bids(own, Schedule.constant(named_kw, name))


@pytest.mark.parametrize("name", ["regd", "pjm"])
def test_a_signals_bid_is_left_to_its_score(name):
    assert check_bids(fleet(), Schedule.constant(1e6, name)) is None
