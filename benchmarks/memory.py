"""Peak memory and time of `regfleet simulate`, for short and long runs."""

import contextlib
import datetime as dt
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import regfleet
from common.markets.signal import format_time
from regfleet.hosting.broker import local_broker


def _peak_mb(process):
    """The kernel's own high-water mark where it keeps one, else the current size."""
    try:
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    except (OSError, IndexError):
        return process.memory_info().rss / 1e6


def simulate(*options):
    """Seconds, the command's own peak MB, and the highest peak of a site's process."""
    with tempfile.TemporaryDirectory() as out:
        began_s, own_mb, site_mb = time.perf_counter(), 0.0, 0.0
        command = [sys.executable, "-m", "regfleet", "simulate", "--out", out, *map(str, options)]
        run = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while run.poll() is None:
            time.sleep(0.05)
            try:
                own_mb = max(own_mb, _peak_mb(run))
                sites = [child for child in run.children() if "site_process" in " ".join(child.cmdline())]
                site_mb = max([site_mb, *map(_peak_mb, sites)])
            except psutil.Error:
                continue
        assert run.returncode == 0
        return time.perf_counter() - began_s, own_mb, site_mb


def _first_start_mb(strategy):
    """The highest peak of a live agent, or of a process that compiles for it, when the kernel cache is empty."""
    with tempfile.TemporaryDirectory() as folder, local_broker() as endpoint:
        options = ["--site", "east", "--state", folder, "--broker", str(endpoint), "--strategy", strategy]
        variables, most_mb = os.environ | {"NUMBA_CACHE_DIR": folder}, 0.0
        command = [sys.executable, "-m", "regfleet", "agent", *options]
        with psutil.Popen(command, env=variables, stderr=subprocess.DEVNULL) as agent:
            while not Path(folder, "east.json").exists():
                assert agent.poll() is None
                time.sleep(0.05)
                with contextlib.suppress(psutil.Error):
                    most_mb = max(most_mb, *map(_peak_mb, [agent, *agent.children()]))
            agent.terminate()
    return most_mb


def _write_days(path, days):
    signal, day = regfleet.synthetic_signal(24 * days), dt.date(2024, 1, 1)
    rows = zip(signal.time_s.tolist(), signal.values.tolist(), strict=True)
    path.write_text("time,signal\n" + "".join(f"{format_time(time_s, day)},{value:.6f}\n" for time_s, value in rows))
    return path


def measure():
    for strategy in ("marginal", "priority"):
        simulate("--strategy", strategy, "--hours", 0.01, "--in-process")  # fills the kernel cache
        short_mb, long_mb = (simulate("--strategy", strategy, "--hours", hours)[2] for hours in (1, 10))
        yield f"MB of an agent over 10 hours, {strategy}", long_mb, "< 300"
        yield f"an agent's memory, 10 hours over 1, {strategy}", long_mb / short_mb, "<= 1.02"
        yield f"MB of an agent at its first start, which compiles, {strategy}", _first_start_mb(strategy), "< 300"
    with tempfile.TemporaryDirectory() as folder:
        files = [_write_days(Path(folder, f"{days}.csv"), days) for days in (1, 10)]
        (one_s, one_mb, _), (ten_s, ten_mb, _) = (simulate("--in-process", "--signal", file) for file in files)
    yield f"time, ten days over one ({ten_s:.0f} s and {one_s:.1f} s)", ten_s / one_s, "<= 11"
    yield f"memory, ten days over one ({ten_mb:.0f} MB and {one_mb:.0f} MB)", ten_mb / one_mb, "<= 1.5"
