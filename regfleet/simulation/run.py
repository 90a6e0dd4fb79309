"""The lock-step loop that every simulation runs, and what it leaves behind."""

import contextlib
import gc
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from aggregator.core import AggregatorCore
from aggregator.orders import Orders
from aggregator.records import cycles
from aggregator.records.accounts import Accounts
from aggregator.records.connection import connection_figures
from aggregator.records.learned import learned
from aggregator.row import Row
from common.bus.messages import MODULE_STATE, Telemetry, Truth
from common.errors import RunError
from common.files.writing import write_json
from common.markets.clock import zone_name
from regfleet.simulation import out_dir
from regfleet.simulation.exchange import Exchange, InProcess
from regfleet.simulation.job import Job
from regfleet.simulation.loads import sample_means_kw
from regfleet.simulation.recorder import Recorder
from regfleet.simulation.result import Result
from regfleet.simulation.true_figures import TrueFigures

__all__ = ["Job", "run", "run_in_process"]

_PROGRESS_EVERY_S = 0.1


def run_in_process(job: Job) -> Result:
    job.prepare()
    return run(job, InProcess(job))


def run(job: Job, exchange: Exchange) -> Result:
    """Run a prepared job. Earlier results are touched only once every site has answered."""
    greetings = exchange.greet()
    folder = None if job.out is None else out_dir.claim(job.out, job.overwrite)
    try:
        with Recorder(job, folder) as recorder, _rare_collections():
            result = _Run(job, exchange, recorder).finish(greetings)
        if job.market:
            from regfleet.money.settlement import Books, settle_periods

            assert result.scorecard is not None
            books = Books.of(result.summary, result.basepoint_kw, result.delivered_kw, job.signal.step_s)
            sold = result.scorecard.periods()
            result.summary["money"] = settle_periods(sold, job.signal, job.market, job.fleet.settings, books)
        if folder:
            from regfleet.report import write_report

            write_json(folder / "summary.json", result.summary)
            write_report(result, folder / "report.html")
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


class _Run:
    def __init__(self, job: Job, exchange: Exchange, recorder: Recorder) -> None:
        fleet, signal = job.fleet, job.signal
        self._job, self._exchange, self._recorder, self._pace = job, exchange, recorder, job.pace
        self._names, self._instants_s = [site.name for site in fleet.sites], signal.instants_s
        self._core = AggregatorCore(
            self._names, fleet.settings, job.sold.largest_bid_kw, job.pace.step_s, exchange.boot
        )
        self._core.orders = Orders(job.sold)
        self._accounts = Accounts(self._core, signal.label, signal.step_s)
        self._loads_kw = {
            name: sample_means_kw(load, len(signal), signal.step_s) for name, load in job.loads.by_site.items()
        }
        limits = np.array([site.limits for site in fleet.sites], float).tolist()
        self._connected = [(i, name, limits[i]) for i, name in enumerate(self._names) if name in self._loads_kw]
        self._truth = TrueFigures(fleet.settings, signal.step_s)

    def finish(self, greetings: Mapping[str, Telemetry]) -> Result:
        job = self._job
        for name, telemetry in greetings.items():
            self._core.sites[name].hear(telemetry, 0.0)
        count = cycles.CycleCount({site.name: cycles.listed(site) for site in job.fleet.sites})
        count.take(self._core.sites)
        if job.watch:
            job.watch(greetings)
        with contextlib.closing(self._core):
            started_s = time.perf_counter()
            self._run_steps()
            seconds_per_step = (time.perf_counter() - started_s) / len(job.signal)
        summary = self._accounts.summary() | _context(job) | {"seconds_per_step": seconds_per_step}
        summary["plant"] = {"name": "own" if callable(job.plant) else job.plant} | self._truth.summary()
        names = {site.name: [module.name for module in site.modules] for site in job.fleet.sites}
        summary["learned"] = learned(self._core.sites, names)
        count.take(self._core.sites)
        count.enter(summary)
        result = self._recorder.result(summary, self._accounts.scorecard)
        summary["connections"] = {
            name: connection_figures(course, job.signal.step_s) for name, course in result.connections.items()
        }
        return result

    def _run_steps(self) -> None:
        job, core, exchange, recorder, pace = self._job, self._core, self._exchange, self._recorder, self._pace
        values, samples, sample_s = job.signal.values, len(job.signal), pace.sample_s
        report_at_s, first = 0.0, 0
        for step, end in enumerate(map(int, pace.firsts[1:])):
            signal = values.item(first) if pace.hz is None else 0.0
            answers = exchange.answer(core.begin_step(signal, self._instants_s.item(first), first * sample_s), step)
            for name, telemetry in answers.items():
                core.sites[name].hear(telemetry, end * sample_s)
            row = core.end_step()
            if pace.hz is None:
                self._record_step(row, answers)
            else:
                self._record_samples(row, step, first, end)
            if core.plan.booked:
                recorder.add_trade(core.plan.booked)
            recorder.end_step(end, answers)
            exchange.publish(core, row, self._accounts.scorecard)
            if job.watch:
                job.watch(answers)
            first = end
            if time.monotonic() >= report_at_s or end == samples:
                report_at_s = time.monotonic() + _PROGRESS_EVERY_S
                recorder.flush()
                if job.progress:
                    job.progress(end)

    def _record_step(self, row: Row, answers: Mapping[str, Telemetry]) -> None:
        if self._connected:
            self._add_connections(row, [answers[name].truth for name in self._names])
        self._accounts.add(row)
        self._recorder.add(row)
        if self._job.plant == "realistic":
            self._truth.add(row, [answer.truth for answer in answers.values() if answer.truth])
        if self._job.trace:
            states = np.frombuffer(b"".join([answers[name].modules for name in self._names]), MODULE_STATE)
            self._recorder.add_modules(row.time_s, states["power_kw"].tolist())

    def _record_samples(self, last: Row, step: int, first: int, end: int) -> None:
        """A row for each sample of the step. The aggregator's own shows the last."""
        trails, hz, ticks = self._exchange.trails(), self._job.signal.values, self._pace.ticks
        last.time_s = self._instants_s.item(end - 1)
        if ticks > 1:
            self._record_ticks(last, step, first, [trail.power_kw for trail in trails])
        for index, sample in enumerate(range(first, end)):
            row = last
            if sample < end - 1:
                site_kw = [trail.power_kw[(index + 1) * ticks - 1] for trail in trails]
                row = self._core.row(self._instants_s.item(sample), hz.item(sample), site_kw, [])
            if self._connected:
                self._add_connections(row, [trail.truths[index] if trail.truths else None for trail in trails])
            self._accounts.add(row)
            self._recorder.add(row)
            if trails[0].truths:
                self._truth.add(row, [trail.truths[index] for trail in trails])
            if self._job.trace:
                self._recorder.add_modules(row.time_s, [kw for trail in trails for kw in trail.module_kw[index]])

    def _add_connections(self, row: Row, truths: Sequence[Truth | None]) -> None:
        """From the load and what the plant really did, and not from the meter that the agent goes by."""
        sample, row.connections = self._accounts.steps, {}
        for column, name, limits_kw in self._connected:
            battery_kw = truth.power_kw if (truth := truths[column]) else row.site_kw[column]
            load_kw = self._loads_kw[name].item(sample)
            row.connections[name] = [load_kw - battery_kw, load_kw, *limits_kw]

    def _record_ticks(self, row: Row, step: int, first: int, sites_kw: list[list[float]]) -> None:
        """A tick's power is measured at its end, when the frequency is the next tick's. It is stamped at its middle."""
        start_s, tick_s = self._instants_s.item(first), self._pace.tick_s
        ends_hz = [*self._pace.frequencies_hz(step)[1:], *self._pace.frequencies_hz(step + 1)[:1]]
        for tick, (hz, *site_kw) in enumerate(zip(ends_hz, *sites_kw, strict=False), 1):
            self._accounts.scorecard.add_fine(start_s + (tick - 0.5) * tick_s, hz, sum(site_kw) - row.basepoint_kw)


def _context(job: Job) -> dict[str, object]:
    signal = job.signal
    return {
        "fleet": Path(job.fleet.name).name,
        "signal": {
            "source": signal.source,
            "synthetic": signal.synthetic,
            "start": signal.label(signal.instants_s.item(0)),
            "end": signal.label(signal.instants_s.item(-1) + signal.step_s),
            "zone": zone_name(signal.zone),
            "notes": [*signal.notes, *job.connection_notes],
        },
    }
