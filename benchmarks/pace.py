"""An agent with 30 units under fcr, beside one under regd: its processor time, and its writes to the busiest unit."""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.inputs import Unavailable, fleet_of
from benchmarks.rehearsal import Rehearsal
from common.markets.frequency import make_frequency

SECONDS = 60


def _noisy_frequency():
    """Outside the deadband throughout, and read with 1 mHz of noise, so that the request never stands still."""
    time_s = np.arange(0, 3 * SECONDS, 0.01)
    noise_hz = np.random.default_rng(0).normal(0, 0.001, len(time_s))
    return make_frequency(49.93 + 0.04 * np.sin(time_s / 5) + noise_hz, step_s=0.01)


def _side_by_side(strategy, process_of):
    """For each product: the agent's processor seconds, and the writes of the busiest unit, both per second."""
    with contextlib.ExitStack() as stack:
        runs = []
        for product, options in (("regd", ["--signal", "synthetic"]), ("fcr", [])):
            fleet, folder = fleet_of(1, 30).changed(product=product, strategy=strategy), tempfile.TemporaryDirectory()
            rehearsal = Rehearsal(fleet, Path(stack.enter_context(folder)), aggregator_options=options)
            runs.append(stack.enter_context(rehearsal).launch())
        runs[1].devices.grid.play(_noisy_frequency())

        def counters():
            times = [process_of(run.processes["s0"].pid).cpu_times() for run in runs]
            writes = [[unit.writes for unit in run.devices.units["s0"]] for run in runs]
            return np.array([each.user + each.system for each in times]), np.array(writes)

        time.sleep(10)
        cpu_s, writes = counters()
        time.sleep(SECONDS)
        later_cpu_s, later_writes = counters()
    return (later_cpu_s - cpu_s) / SECONDS, (later_writes - writes).max(axis=1) / SECONDS


def measure():
    try:
        import psutil
    except ImportError:
        raise Unavailable("it needs the test extra, for psutil") from None
    # The second runs every unit, which is the most that can be asked of the driver.
    for strategy in ("marginal", "power-share"):
        (regd, fcr), (_, writes) = _side_by_side(strategy, psutil.Process)
        yield f"{strategy}: processor time under fcr over regd ({fcr:.1%} and {regd:.1%} of a core)", fcr / regd, "<= 2"
        yield f"{strategy}: writes a second to the busiest unit under fcr", writes, "<= 2.5"
