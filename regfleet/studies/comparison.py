"""Run several strategies on the same fleet and signal."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from common.fleet.fleet import Fleet
from common.fleet.settings import STRATEGIES
from common.markets.signal import Signal
from regfleet.api import simulate
from regfleet.money.market import Market
from regfleet.simulation.result import Result
from regfleet.simulation.run import Job
from regfleet.studies.sweep import Progress, Sweep

FORMAT = 1
DEFAULT_BASELINE = "power-share"


def line_up(strategies: Sequence[str], baseline: str | None) -> list[str]:
    """The strategies to run, each once and the baseline first. None named means all of them."""
    names = list(dict.fromkeys(strategies or STRATEGIES))
    if baseline is None:
        baseline = DEFAULT_BASELINE if DEFAULT_BASELINE in names or len(names) == 1 else names[0]
    return [baseline, *(name for name in names if name != baseline)]


def compare(
    fleet: Fleet,
    signal: Signal,
    strategies: Sequence[str],
    market: Market | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> list[Result]:
    """A result for each strategy, in order."""
    fleets = [fleet.changed(strategy=name) for name in strategies]
    for each in fleets:
        Job(each, signal, market=market).prepare()
    with Sweep(functools.partial(_simulate, signal, market), jobs, progress) as sweep:
        # Each worker sends back a copy of the signal, and one is enough.
        return [replace(result, signal=signal) for result in sweep.run(fleets)]


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    """The content of a comparison's summary.json. The first result is the baseline."""
    first = results[0].summary
    return {
        "format": FORMAT,
        "kind": "compare",
        "fleet": first["fleet"],
        "bid_kw": first["bid_kw"],
        "signal": first["signal"],
        "baseline": first["strategy"],
        "strategies": {result.summary["strategy"]: result.summary for result in results},
    }


def _simulate(signal: Signal, market: Market | None, fleet: Fleet, progress: Progress) -> Result:
    return simulate(fleet, signal, market=market, progress=progress)
