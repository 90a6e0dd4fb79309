"""The lock-step loop that every simulation runs, and what it leaves behind."""

import contextlib
import gc
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from aggregator import split
from aggregator.core import AggregatorCore
from aggregator.records.accounts import Accounts
from bess_agent.devices.plants import PlantChoice, check_plant
from bess_agent.lock_step import warm_up
from common.errors import InputError, RunError
from common.files.writing import write_json
from common.fleet.fleet import Fleet
from common.markets.signal import Signal, format_time
from regfleet.simulation import out_dir
from regfleet.simulation.exchange import Exchange, InProcess
from regfleet.simulation.recorder import Recorder
from regfleet.simulation.result import Result
from regfleet.simulation.true_figures import TrueFigures

if TYPE_CHECKING:
    from regfleet.money.market import Market

_PROGRESS_EVERY_S = 0.1


@dataclass(frozen=True)
class Job:
    """A run's inputs. `progress` is called now and then with the number of finished steps."""

    fleet: Fleet
    signal: Signal
    out: str | os.PathLike[str] | None = None
    trace: bool = False
    market: "Market | None" = None
    overwrite: bool = False
    progress: Callable[[int], None] | None = None
    plant: PlantChoice = "ideal"

    def prepare(self) -> None:
        """Refuse what can be refused before anything starts, then compile the kernels once for all processes."""
        check_plant(self.plant)
        self.fleet.require_bid_kw()
        self.fleet.require_modules(*self.fleet.sites)
        if not len(self.signal):
            raise InputError(f"{self.signal.source}: the signal has no samples.")
        if self.market:
            self.market.check(self.signal)
        if self.out is not None:
            out_dir.check(self.out, self.overwrite)
        largest = max(self.fleet.sites, key=lambda site: len(site.modules))
        warm_up(largest, self.fleet.settings, self.signal.step_s, self.plant)
        split.warm_up(self.fleet.settings.site_split)


def run_in_process(job: Job) -> Result:
    job.prepare()
    return run(job, InProcess(job.fleet, job.signal.step_s, job.plant))


def run(job: Job, exchange: Exchange) -> Result:
    """Run a prepared job. Earlier results are touched only once every site has answered."""
    fleet, signal = job.fleet, job.signal
    names = [site.name for site in fleet.sites]
    core = AggregatorCore(names, fleet.settings, fleet.require_bid_kw(), signal.step_s, exchange.boot)
    for name, telemetry in exchange.greet().items():
        core.sites[name].hear(telemetry, 0.0)
    folder = None if job.out is None else out_dir.claim(job.out, job.overwrite)
    accounts, truth = Accounts(core, signal.day), TrueFigures(fleet.settings, signal.step_s)
    try:
        with contextlib.closing(core), Recorder(fleet, signal, folder, job.trace) as recorder, _rare_collections():
            started_s = time.perf_counter()
            _run_steps(job, core, exchange, accounts, truth, recorder)
            seconds_per_step = (time.perf_counter() - started_s) / len(signal)
        result = recorder.result(accounts.summary() | _context(job) | {"seconds_per_step": seconds_per_step})
        result.summary["plant"] = {"name": "own" if callable(job.plant) else job.plant} | truth.summary()
        if job.market:
            from regfleet.money.settlement import settle

            result.summary["money"] = settle(result, job.market)
        if folder:
            _write(result, folder)
    except OSError as error:
        raise RunError(f"{folder or 'The temporary folder'}: writing failed: {error.strerror}.") from error
    return result


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """With 1,000 sites, one step's messages trigger collections that find nothing and take a fifth of the time."""
    before = gc.get_threshold()
    gc.set_threshold(before[0] and max(before[0], 100_000), *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _run_steps(
    job: Job, core: AggregatorCore, exchange: Exchange, accounts: Accounts, truth: TrueFigures, recorder: Recorder
) -> None:
    values, times_s, step_s = job.signal.values, job.signal.time_s, job.signal.step_s
    report_at_s = 0.0
    for step in range(len(values)):
        answers = exchange.answer(core.begin_step(values.item(step), times_s.item(step), step * step_s))
        for name, telemetry in answers.items():
            core.sites[name].hear(telemetry, (step + 1) * step_s)
        row = core.end_step()
        accounts.add(row)
        if job.plant == "realistic":
            truth.add(row, answers.values())
        recorder.add(step, row, answers)
        exchange.publish(core, row)
        if time.monotonic() >= report_at_s or step == len(values) - 1:
            report_at_s = time.monotonic() + _PROGRESS_EVERY_S
            recorder.flush()
            if job.progress:
                job.progress(step + 1)


def _context(job: Job) -> dict[str, object]:
    signal = job.signal
    return {
        "fleet": Path(job.fleet.name).name,
        "signal": {
            "source": signal.source,
            "synthetic": signal.synthetic,
            "start": format_time(signal.time_s[0], signal.day),
            "end": format_time(signal.time_s[-1] + signal.step_s, signal.day),
            "notes": list(signal.notes),
        },
    }


def _write(result: Result, folder: Path) -> None:
    from regfleet.report import write_report

    write_json(folder / "summary.json", result.summary)
    write_report(result, folder / "report.html")
