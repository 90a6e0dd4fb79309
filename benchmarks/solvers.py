"""The built-in kernels against the Pyomo model on SCIP, on the same problems."""

import numpy as np

import regfleet
from benchmarks.inputs import FIVE_SITES, seconds_per_call, side_by_side, versus, working_states
from bess_agent.dispatch.strategies import make_planner


def _against_scip(site, strategy, states, rounds):
    """Seconds per dispatch on SCIP and built in. Both include building the problem, and must agree on the powers."""
    settings = FIVE_SITES.settings.changed(strategy=strategy)
    cases = {solver: [(*state, np.zeros(len(site.modules))) for state in states] for solver in ("scip", "builtin")}
    scip, builtin = (make_planner(site, settings.changed(solver=solver), 2.0).dispatch for solver in cases)
    seconds_per_call(builtin, cases["builtin"])
    make_planner(site, settings.changed(solver="scip", horizon=1), 2.0).dispatch(*cases["scip"][0])  # imports
    seconds = side_by_side(
        lambda: seconds_per_call(scip, cases["scip"]),
        lambda: seconds_per_call(builtin, cases["builtin"] * 50),
        rounds=rounds,
    )
    for theirs, ours in zip(*cases.values(), strict=True):
        assert abs(theirs[-1].sum() - ours[-1].sum()) < 0.1
    return seconds


def measure():
    site = FIVE_SITES.sites[3]
    states = working_states(site, 1200, 6, FIVE_SITES.settings.changed(strategy="priority"))
    scip_s, builtin_s = _against_scip(site, "priority", states, rounds=1)
    yield (
        f"SCIP over built-in, QCP of 30 modules and 15 steps {versus(scip_s, builtin_s)}",
        scip_s / builtin_s,
        ">= 300",
    )
    site = regfleet.load_fleet("m5bat").sites[0]
    scip_s, builtin_s = _against_scip(site, "marginal", working_states(site, 3500, 30), rounds=3)
    yield (
        f"SCIP over built-in, marginal dispatch of 10 modules {versus(scip_s, builtin_s)}",
        scip_s / builtin_s,
        ">= 2000",
    )
