"""`five-sites` sells 6 MW of FCR through January 2026, on German frequency and prices."""

import numpy as np

import regfleet
from benchmarks.inputs import data_file
from regfleet.readers.frequency.load import load_frequency

BID_KW = 6000
# Six times the sum of Germany's prices for the month's 186 blocks.
PAY_EUR = 43_752.24


def measure():
    frequency = load_frequency(data_file("frequency/Frequenz_20260101_20260131.csv.zip"))
    market = regfleet.Market(regfleet.load_prices(data_file("prices/fcr-2026-01.xlsx")))
    result = regfleet.simulate("five-sites", frequency, product="fcr", bid_kw=BID_KW, market=market)
    compliance, pay = result.summary["compliance"], result.summary["money"]["pay"]

    # The rule's own line, with none of the 30 s that it allows.
    mhz = np.round(1000 * (frequency.hz - 50))
    line_kw = BID_KW * np.clip(-mhz / 200, -1, 1) * (np.abs(mhz) > 10)
    error_kw = np.abs(result.delivered_kw - result.basepoint_kw - line_kw).max()
    used = f"{compliance['reserve_in_use_s']:,.0f} s within them, and {compliance['alert_s']:,.0f} s of alert"
    yield "seconds off the curve", compliance["off_curve_s"], "<= 0"
    yield (
        f"largest distance from the line in any second, in % of the bid ({error_kw:.3g} kW)",
        100 * error_kw / BID_KW,
        "<= 1",
    )
    yield (
        f"seconds without the reserve outside an alert and its recovery ({used})",
        compliance["without_reserve_s"],
        "<= 0",
    )
    yield "MWh traded per MW and day", compliance["traded_mwh_per_mw_day"], "<= 0.42"
    yield f"euros between the pay, €{pay:,.2f}, and the cleared prices", abs(pay - PAY_EUR), "< 0.005"
