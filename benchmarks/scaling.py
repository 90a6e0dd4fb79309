"""How the time grows with ten times the modules or the sites."""

import numpy as np

import regfleet
from benchmarks.inputs import (
    FIVE_SITES,
    fleet_of,
    hour,
    seconds_per_call,
    side_by_side,
    site_of,
    step_seconds,
    versus,
    working_states,
)
from bess_agent.dispatch.strategies import make_planner


def _dispatcher(count):
    site = site_of(count)
    cases = [(*state, np.zeros(count)) for state in working_states(site, 40.0 * count, 60)]
    dispatch = make_planner(site, FIVE_SITES.settings, 2.0).dispatch
    return lambda: seconds_per_call(dispatch, cases * 10)


def _stepper(sites, modules, signal):
    fleet = fleet_of(sites, modules)
    return lambda: step_seconds(fleet, signal)


def measure():
    signal = hour()
    sampled = regfleet.make_signal(signal.values[::30])
    pairs = {
        "marginal dispatch, 1,000 modules over 100": (_dispatcher(1000), _dispatcher(100)),
        "whole step, 1,000 modules over 100": (_stepper(1, 1000, signal), _stepper(1, 100, signal)),
        "whole step, 1,000 sites of 30 modules over 100": (_stepper(1000, 30, sampled), _stepper(100, 30, sampled)),
    }
    for what, pair in pairs.items():
        large_s, small_s = side_by_side(*pair)
        yield f"{what} {versus(large_s, small_s)}", large_s / small_s, "<= 13"
