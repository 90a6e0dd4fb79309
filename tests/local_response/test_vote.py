"""One bad reading moves nothing."""

import math

import pytest

from bess_agent.estimation.frequency import Vote

TICK_S = 0.01


def true_hz(tick):
    """A grid in a fast event, which falls by 0.2 Hz a second, read to the mHz."""
    return round(50 - 0.2 * tick * TICK_S, 3)


def believed(faults, ticks=300):
    """Each tick's vote, where the faults begin at tick 50."""
    vote = Vote()
    return [
        vote.count([fault(true_hz(tick)) if tick >= 50 else true_hz(tick) for fault in faults], tick * TICK_S)
        for tick in range(ticks)
    ]


FAULTS = {
    "unknown": lambda hz: math.nan,
    "zero": lambda hz: 0.0,
    "infinite": lambda hz: math.inf,
    "wrong scale": lambda hz: hz * 10,
    "far off": lambda hz: hz + 0.5,
    "60 Hz": lambda hz: 60.0,
    "stuck": lambda hz: true_hz(50),
}


@pytest.mark.parametrize("sound", [1, 2, 3, 29])
@pytest.mark.parametrize("fault", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("first", [True, False])
def test_one_bad_reading_among_sound_ones_moves_nothing(sound, fault, first):
    faults = [fault, *[float] * sound] if first else [*[float] * sound, fault]
    assert believed(faults) == pytest.approx([true_hz(tick) for tick in range(300)], abs=0.03 if sound == 1 else 1e-9)


def test_a_lone_reading_is_not_believed_in_a_spike_but_is_after_a_lasting_step():
    vote = Vote()
    readings = [50.0] * 10 + [51.0] * 20 + [50.0] * 10 + [49.5] * 40
    counted = [vote.count([hz], tick * TICK_S) for tick, hz in enumerate(readings)]
    assert set(counted[:64]) == {50.0} and set(counted[67:]) == {49.5}


@pytest.mark.parametrize("readings", [[], [math.nan] * 3, [49.0, 50.0, 51.0], [49.0, 49.0, 51.0, 51.0]], ids=str)
def test_without_a_majority_the_last_value_bridges_a_second_and_then_there_is_none(readings):
    vote = Vote()
    vote.count([49.95] * 3, 0.0)
    assert [vote.count(readings, now_s) for now_s in (0.1, 1.05, 1.15)] == [49.95, 49.95, None]


def test_a_stall_of_the_agent_does_not_drop_the_site_to_its_baseline():
    vote = Vote()
    vote.count([49.5] * 3, 0.0)
    assert [vote.count([math.nan] * 3, 3.0), vote.count([49.51] * 3, 3.02)] == [49.5, 49.51]


def test_a_step_that_all_units_show_is_believed_at_once():
    vote = Vote()
    vote.count([50.0] * 3, 0.0)
    assert vote.count([49.5, 49.5, 50.0], TICK_S) == 49.5


def test_a_source_that_keeps_disagreeing_is_astray_until_it_agrees_or_has_sat_out_a_minute():
    def astray_after(seconds, *readings):
        for _ in range(round(10 * seconds)):
            vote.count(readings, next(clock))
        return vote.astray

    vote, clock = Vote(), (tick / 10 for tick in range(10_000))
    assert astray_after(1.5, 50, 50.05, 50.001, math.nan) == set()
    assert astray_after(1, 50, 50.05, 50.001, math.nan) == {1}
    assert astray_after(0.1, 50, 50.002, 50.001, math.nan) == set()
    assert astray_after(2.5, 50, 0.0, 50.001, math.nan) == {1}
    assert astray_after(59, 50, math.nan, 50.001, 50) == {1}
    assert astray_after(2, 50, math.nan, 50.001, 50) == set()


def test_units_that_island_together_outvote_the_meter_and_an_island_far_off_is_no_grid():
    vote = Vote()
    counted = [vote.count([50.6, 50.6, 49.99], tick / 10) for tick in range(30)]
    assert set(counted) == {50.6} and vote.astray == {2}
    assert [vote.count([53.5] * 3, now_s) for now_s in (3.0, 4.1)] == [50.6, None]
