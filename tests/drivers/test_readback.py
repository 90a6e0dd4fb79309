"""The read-back of settings, on a clock of our own."""

import pytest

from bess_agent.drivers.dialect import Setting, around
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.readback import ReadBack
from bess_agent.drivers.timing import Timing
from tests.drivers.rig import yard

MODULE, TIMING = yard({}).sites[0].modules[0], Timing(2.0, 1.0)


def accusations(power_at, late_s, every_s=2.0, deaf_from_s=1e9):
    """When a unit is accused whose register shows each write `late_s` after it. It is polled every 2 s."""
    read_back, written, found = ReadBack(MODULE, TIMING), [(-1e9, 0.0)], []
    for tick in range(3000):
        now_s = tick / 10
        if tick % round(10 * every_s) == 0:
            kw = power_at(now_s)
            read_back.wrote(Setting(kw, [("P", kw)], {"P": around(kw, 0.5)}), now_s)
            written += [(now_s, kw)] * (now_s < deaf_from_s)
        if tick % 20 == 17:
            shown = next(kw for at_s, kw in reversed(written) if at_s <= now_s - late_s)
            read_back.update(Values(P=shown), now_s)
            found += [now_s] * bool(read_back.dropped)
    return found


@pytest.mark.parametrize("late_s", [0, 2, 5, 12])
@pytest.mark.parametrize("every_s", [2.0, 0.1])
@pytest.mark.parametrize(
    "power_at", [lambda t: t, lambda t: 50 * (t % 100 > 80), lambda t: (-1) ** int(t / 2) * 9 + t / 3]
)
def test_a_setting_that_shows_late_is_not_dropped(late_s, every_s, power_at):
    assert accusations(power_at, late_s, every_s) == []


@pytest.mark.parametrize(("late_s", "deaf_from_s", "within_s"), [(0, 0, 18), (0, 200, 6), (5, 200, 14)])
def test_a_deaf_unit_is_found_the_sooner_the_prompter_it_has_been(late_s, deaf_from_s, within_s):
    assert deaf_from_s < accusations(lambda t: 10 + t, late_s, deaf_from_s=deaf_from_s)[0] <= deaf_from_s + within_s
