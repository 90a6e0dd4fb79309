"""`regfleet simulate` sells 6 MW of FCR from `five-sites` on January 2026's German frequency, and on a priced day."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.inputs import data_file
from benchmarks.memory import simulate

BID_KW = 6000
# Six times the sum of Germany's prices for the six blocks of 2026-02-01.
PAY_EUR = 6 * 153.18


def _largest_error_kw(steps):
    """From the rule's own line, with none of the 30 s that it allows."""
    with steps.open() as file:
        names = file.readline().strip().split(",")
        wanted = [names.index(name) for name in ("frequency_hz", "delivered_kw", "basepoint_kw")]
        hz, delivered_kw, basepoint_kw = np.loadtxt(file, delimiter=",", usecols=wanted, unpack=True)
    mhz = np.round(1000 * (hz - 50))
    return np.abs(delivered_kw - basepoint_kw - BID_KW * np.clip(-mhz / 200, -1, 1) * (np.abs(mhz) > 10)).max()


def _february_pay_eur(selling):
    frequency = data_file("frequency/Frequenz_20260201_20260202.csv.zip")
    prices = data_file("prices/RESULT_OVERVIEW_CAPACITY_MARKET_FCR_2026-02-01_2026-02-01.xlsx")
    with tempfile.TemporaryDirectory() as out:
        day = ("--frequency", frequency, "--day", "2026-02-01", "--prices", prices)
        simulate(*selling, "--in-process", *day, "--out", out)
        return json.loads(Path(out, "summary.json").read_text())["money"]["pay"]


def measure():
    selling = ("--product", "fcr", "--bid-kw", BID_KW)
    month = data_file("frequency/Frequenz_20260101_20260131.csv.zip")
    day = data_file("frequency/Frequenz_20260329_20260329.csv.zip")  # of 23 hours, which makes the ratios harder
    simulate(*selling, "--hours", 0.01, "--in-process")  # fills the kernel cache
    yield "MB of an agent over 2 hours of FCR", simulate(*selling, "--hours", 2)[2], "< 300"
    pay = _february_pay_eur(selling)
    yield f"euros between the pay of 2026-02-01, €{pay:,.2f}, and the cleared prices", abs(pay - PAY_EUR), "< 0.005"
    day_s, day_mb, _ = simulate(*selling, "--in-process", "--frequency", day, "--prices", 10)
    with tempfile.TemporaryDirectory() as out:
        month_s, month_mb, _ = simulate(*selling, "--in-process", "--frequency", month, "--prices", 10, "--out", out)
        yield f"time, a month of FCR over a day ({month_s:.0f} s and {day_s:.1f} s)", month_s / day_s, "<= 35"
        yield f"memory, a month of FCR over a day ({month_mb:.0f} MB and {day_mb:.0f} MB)", month_mb / day_mb, "<= 3"
        compliance = json.loads(Path(out, "summary.json").read_text())["compliance"]
        used = f"{compliance['reserve_in_use_s']:,.0f} s within them, and {compliance['alert_s']:,.0f} s of alert"
        yield "seconds off the curve", compliance["off_curve_s"], "<= 0"
        yield (
            f"seconds without the reserve outside alerts and recovery ({used})",
            compliance["without_reserve_s"],
            "<= 0",
        )
        yield "MWh traded per MW and day", compliance["traded_mwh_per_mw_day"], "<= 0.42"
        error_kw = _largest_error_kw(Path(out, "steps.csv"))
    yield f"largest distance from the line, in % of the bid ({error_kw:.3g} kW)", 100 * error_kw / BID_KW, "<= 1"
