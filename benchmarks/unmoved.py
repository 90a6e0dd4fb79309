"""How far the figures of docs/results.md's table of all strategies lie from the first release's, on the ideal plant."""

from benchmarks.inputs import data_file
from benchmarks.whole_step import release
from common.fleet.settings import STRATEGIES

# Each with the size below which it is rounding.
_FIGURES = {
    "loss_kwh": 1e-3,
    "aging_usd": 1e-3,
    "mismatch_kwh": 1.0,
    "total_usd": 1e-3,
    "soc_spread_end": 1e-3,
    "starts_per_module_hour": 1e-3,
}


def measure():
    path = str(data_file("signals/regd-2020-07-22.csv"))
    with release("first") as first, release() as this:
        for fleet in ("m5bat", "five-sites"):
            for start, hours in (("18:00", 1), ("12:00", 12)):
                signal, moves = {"path": path, "start": start, "hours": hours}, {}
                for strategy in STRATEGIES:
                    then, now = (run(fleet, signal, strategy=strategy) for run in (first, this))
                    for key, least in _FIGURES.items():
                        moves[f"{strategy}'s {key}"] = 100 * abs(now[key] - then[key]) / max(then[key], least)
                most = max(moves, key=moves.get)
                yield f"{fleet}, {hours} h: the largest change in %, that of {most}", moves[most], "< 0.1"
