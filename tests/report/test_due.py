"""What a day's report says was due, when the fleet stood still or its clock was set."""

import dataclasses
import functools
import math

import pytest

from aggregator.records import events
from aggregator.records.events import Event
from common.markets.clock import format_instant
from tests.records.logs import journal, row
from tests.report.pages import figures, opened, read
from tests.report.test_day import BERLIN, MIDNIGHT_S, accounts, fcr_row, report
from tests.support.browser import PHONE, chromium


def causes(day):
    return [(each["cause"], each["instant_s"] - MIDNIGHT_S, each["seconds"]) for each in day["outages"]]


def test_a_pause_misses_what_was_due_and_with_no_frequency_that_is_unknown(tmp_path):
    """At 50.13 Hz a bid of 2,000 kW owes 1,300 kW of charge."""
    log = journal(tmp_path, BERLIN, "ab")
    for second in range(0, 3600, 10):
        kw = -1300.0 * (second < 600 or second >= 3000)
        changes = {"frequency_hz": 50.13, "signal": -0.65, "target_kw": kw, "delivered_kw": kw}
        if 1500 <= second < 3000:
            changes |= {"frequency_hz": math.nan, "signal": 0.0}
        log.add(dataclasses.replace(fcr_row(MIDNIGHT_S + second), **changes))
    log.note(
        *(Event(MIDNIGHT_S + at_s, "command", what, "ann", "") for at_s, what in ((600, "pause"), (2100, "resume")))
    )
    log.close()
    day = report(tmp_path, "--json")
    assert causes(day) == [("paused", 600, 1500), ("no_frequency", 2100, 900)]
    assert (day["missed_kwh"], day["due_kwh"]) == pytest.approx((1300 * 900 / 3600, 1300 * 2100 / 3600))
    assert (day["due_unknown_s"], day["mismatch_kwh"]) == (1500, 0)
    assert "Missed 325.00 of the 758 kWh that were due.\nFor 25 min what was due is unknown" in report(tmp_path)
    with chromium() as browser, opened(browser, tmp_path / "report-2026-01-31.html", PHONE) as page:
        assert (figures(page)["missed_kwh"], figures(page)["compliant"]) == (325, "broken")
        assert "For 25 min a bid stood" in page.locator("#due-unknown").inner_text()
        at = "(chart, step) => chart.data.map(trace => trace.y[step])"
        chart = page.locator("[data-chart=tracking]")
        assert (chart.evaluate(at, 100), chart.evaluate(at, 200)) == ([-1300, 0, -1300], [None, 0, None])


def test_while_no_signal_arrives_what_was_due_is_unknown(tmp_path):
    log = journal(tmp_path, BERLIN)
    for second in range(0, 600, 2):
        step = row(MIDNIGHT_S + second)
        stale = 100 <= second < 400
        log.add(dataclasses.replace(step, signal=0.0, target_kw=0.0, delivered_kw=0.0) if stale else step)
    log.note(events.signal(MIDNIGHT_S + 100, stale=True), events.signal(MIDNIGHT_S + 400, stale=False))
    log.close()
    day = report(tmp_path, "--json")
    assert (causes(day), day["due_unknown_s"]) == ([("no_signal", 100, 300)], 300)


@pytest.mark.parametrize(
    ("left", "arrived"),
    [(7200, 10_800), (7200, 5400), (-1800, 1800), (600, -600), (7200, 3 * 86_400)],
    ids=["forward", "back", "forward over midnight", "back over midnight", "forward by days"],
)
def test_a_step_of_the_clock_is_no_outage_and_costs_no_accounts_but_a_gap_beside_it_is_one(tmp_path, left, arrived):
    log, count = journal(tmp_path, BERLIN, "ab"), 0
    before = [second for second in range(left - 3600, left, 10) if not left - 3000 <= second < left - 2940]
    for second in [*before, *range(arrived, arrived + 3600, 10)]:
        if count == len(before):
            label = functools.partial(format_instant, zone=BERLIN)
            log.note(*events.clock_step(MIDNIGHT_S + left, MIDNIGHT_S + arrived, label))
        if log.turns(MIDNIGHT_S + second):
            log.summarise(accounts(count))
        log.add(fcr_row(MIDNIGHT_S + second))
        count += 1
    log.summarise(accounts(count))
    log.close()
    days = [report(tmp_path, "--day", folder.name, "--json") for folder in sorted(tmp_path.glob("2026-*"))]
    assert [outage for day in days for outage in causes(day)] == [("no_steps", left - 3000, 60)]
    for day in days:
        assert day["total_usd"] is not None
        assert [event["kind"] for event in day["events"]] == ["clock"]
        assert "clock was set to" in read(tmp_path / f"report-{day['day']}.html")[0]
