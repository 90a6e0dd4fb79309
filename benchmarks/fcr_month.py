"""`regfleet simulate` sells 6 MW of FCR from `five-sites` through January 2026, on German frequency and prices."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import data_file
from benchmarks.memory import simulate

BID_KW = 6000
# Six times the sum of Germany's prices for the month's 186 blocks.
PAY_EUR = 43_752.24


def _largest_error_kw(steps):
    """From the rule's own line, with none of the 30 s that it allows."""
    with steps.open() as file:
        names = file.readline().strip().split(",")
        wanted = [names.index(name) for name in ("frequency_hz", "delivered_kw", "basepoint_kw")]
        hz, delivered_kw, basepoint_kw = np.loadtxt(file, delimiter=",", usecols=wanted, unpack=True)
    mhz = np.round(1000 * (hz - 50))
    return np.abs(delivered_kw - basepoint_kw - BID_KW * np.clip(-mhz / 200, -1, 1) * (np.abs(mhz) > 10)).max()


def measure():
    selling = ("--product", "fcr", "--bid-kw", BID_KW)
    month, prices = data_file("frequency/Frequenz_20260101_20260131.csv.zip"), data_file("prices/fcr-2026-01.xlsx")
    day = data_file("frequency/Frequenz_20260329_20260329.csv.zip")  # of 23 hours, which makes the ratios harder
    simulate(*selling, "--hours", 0.01, "--in-process")  # fills the kernel cache
    yield "MB of an agent over 2 hours of FCR", simulate(*selling, "--hours", 2)[2], "< 300"
    day_s, day_mb, _ = simulate(*selling, "--in-process", "--frequency", day, "--prices", 10)
    with tempfile.TemporaryDirectory() as out:
        month_s, month_mb, _ = simulate(
            *selling, "--in-process", "--frequency", month, "--prices", prices, "--out", out
        )
        yield f"time, a month of FCR over a day ({month_s:.0f} s and {day_s:.1f} s)", month_s / day_s, "<= 35"
        yield f"memory, a month of FCR over a day ({month_mb:.0f} MB and {day_mb:.0f} MB)", month_mb / day_mb, "<= 3"
        summary = json.loads(Path(out, "summary.json").read_text())
        compliance, pay = summary["compliance"], summary["money"]["pay"]
        used = f"{compliance['reserve_in_use_s']:,.0f} s within them, and {compliance['alert_s']:,.0f} s of alert"
        yield "seconds off the curve", compliance["off_curve_s"], "<= 0"
        yield (
            f"seconds without the reserve outside alerts and recovery ({used})",
            compliance["without_reserve_s"],
            "<= 0",
        )
        yield "MWh traded per MW and day", compliance["traded_mwh_per_mw_day"], "<= 0.42"
        yield f"euros between the pay, €{pay:,.2f}, and the cleared prices", abs(pay - PAY_EUR), "< 0.005"
        error_kw = _largest_error_kw(Path(out, "steps.csv"))
    yield f"largest distance from the line, in % of the bid ({error_kw:.3g} kW)", 100 * error_kw / BID_KW, "<= 1"
