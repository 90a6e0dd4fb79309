"""Time and peak memory of `regfleet simulate` for a month of FCR against a day, with the files and the report."""

import tempfile
from pathlib import Path

import numpy as np

import regfleet
from benchmarks.memory import simulate

DAYS = 31


def _write_days(path, days):
    """As the German operators publish it, at 1 s."""
    hz = regfleet.synthetic_frequency(24 * days).hz
    clocks = [f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}" for second in range(86_400)]
    with path.open("w") as file:
        file.write("DATE;TIME;FREQUENCY_[HZ]\n")
        for day, day_hz in enumerate(np.split(hz, days), 1):
            rows = zip(clocks, day_hz.tolist(), strict=True)
            file.writelines(f"{day:02}.01.2026;{clock};{f'{value:.3f}'.replace('.', ',')}\n" for clock, value in rows)
    return path


def measure():
    selling = ("--product", "fcr", "--bid-kw", 6000)
    simulate(*selling, "--hours", 0.01, "--in-process")  # fills the kernel cache
    yield "MB of an agent over 2 hours of FCR", simulate(*selling, "--hours", 2)[2], "< 300"
    with tempfile.TemporaryDirectory() as folder:
        files = [_write_days(Path(folder, f"{days}.csv"), days) for days in (1, DAYS)]
        runs = (simulate(*selling, "--in-process", "--frequency", file) for file in files)
        (day_s, day_mb, _), (month_s, month_mb, _) = runs
    yield f"time, a month of FCR over a day ({month_s:.0f} s and {day_s:.1f} s)", month_s / day_s, "<= 35"
    yield f"memory, a month of FCR over a day ({month_mb:.0f} MB and {day_mb:.0f} MB)", month_mb / day_mb, "<= 3"
