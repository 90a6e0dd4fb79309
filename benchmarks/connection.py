"""A day behind a factory's connection, on realistic units: the time past its limits, and what the fleet misses."""

import tempfile
from pathlib import Path

import numpy as np

import regfleet
from common.fleet.fleet_file import parse_fleet
from common.markets.clock import DAY_S
from regfleet.simulation.run import Job, run_in_process

_MODULE = {"chemistry": "lfp", "power_kw": 125, "energy_kwh": 1000, "current_a": 165, "efficiency": 0.95}
# The other site has the power for the whole bid with its basepoint, and the energy too.
_MODULES, _BID_KW = {"factory": 4, "field": 8}, 650
_LOADS_KW = (-60, 20, 80, 150, 220, 280, 340)


def _fleet(**connection):
    sites = [
        {"name": name, "modules": [_MODULE | {"name": f"m{i}", "cycle_life": 4000} for i in range(count)]}
        for name, count in _MODULES.items()
    ]
    return parse_fleet({"bid_kw": _BID_KW, "sites": [sites[0] | connection, sites[1]]}, "factory")


def _run(fleet):
    """Its summary, and the energy of the target that no site was asked for."""
    asked_kw = []

    def watch(answers):
        asked_kw.append(sum(site.setpoint_kw for site in answers.values()))

    job = Job(fleet.changed(basepoint=True), regfleet.synthetic_signal(24), plant="realistic", watch=watch)
    result = run_in_process(job)
    return result.summary, np.abs(result.target_kw - asked_kw[1:]).sum() * job.signal.step_s / 3600


def measure():
    rng = np.random.default_rng(0)
    times_s = np.r_[0, np.cumsum(rng.integers(60, 500, DAY_S // 60))]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "load.csv"
        path.write_text("time_s,load_kw\n" + "".join(f"{at_s},{rng.choice(_LOADS_KW)}\n" for at_s in times_s))
        limited, unasked_kwh = _run(_fleet(max_import_kw=300, max_export_kw=100, load=str(path)))
    free, _ = _run(_fleet())
    longest_s = limited["connections"]["factory"]["past_limit_longest_s"]
    yield (
        "seconds past a limit at a stretch, with a meter 0.5 s late and units that settle in 14 s",
        longest_s,
        "<= 14.5",
    )
    missed = " against ".join(f"{summary['plant']['mismatch_kwh']:,.0f}" for summary in (limited, free))
    what = (
        f"kWh that no site was asked for, of {free['throughput_kwh']:,.0f}. With lag, {missed} with no limit are missed"
    )
    yield what, unasked_kwh, "<= 0.1"
