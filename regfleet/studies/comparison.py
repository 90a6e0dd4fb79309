"""Run several strategies on the same fleet and signal."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bess_agent.plants.choice import PlantChoice
from common.fleet.fleet import Fleet
from common.fleet.settings import STRATEGIES
from common.markets.frequency import Frequency
from common.markets.schedule import Schedule
from common.markets.signal import Signal
from regfleet.money.market import Market
from regfleet.simulation.job import Job
from regfleet.simulation.result import Result
from regfleet.simulation.run import run_in_process
from regfleet.studies.second_opinions import SecondOpinions, saving_range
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
    signal: Signal | Frequency,
    strategies: Sequence[str],
    market: Market | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
    schedule: Schedule | None = None,
    plant: PlantChoice = "ideal",
) -> list[Result]:
    """A result for each strategy, in order. Under the field model, all but the first have a `saving_range`."""
    job = Job(fleet, signal, market=market, plant=plant, schedule=schedule)
    fleets = [fleet.changed(strategy=name) for name in strategies]
    for each in fleets:
        replace(job, fleet=each).prepare()
    with Sweep(functools.partial(_run_one, job), jobs, progress) as sweep:
        results = list(sweep.run(fleets))
    baseline = results[0].summary
    for result in results[1:]:
        if "wear_by_law" in baseline and (spread := saving_range(result.summary, baseline)):
            result.summary["saving_range"] = spread
    # Each worker sends back a copy of the signal, and one is enough.
    return [replace(result, signal=results[0].signal) for result in results]


def run_with_opinions(job: Job) -> Result:
    """Under the field model, the summary gains `wear_by_law`."""
    if job.fleet.settings.model != "field":
        return run_in_process(job)
    opinions = SecondOpinions(job.fleet)
    result = run_in_process(replace(job, watch=opinions.watch))
    result.summary["wear_by_law"] = opinions.summary()
    return result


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


def _run_one(job: Job, fleet: Fleet, progress: Progress) -> Result:
    return run_with_opinions(replace(job, fleet=fleet, progress=progress))
