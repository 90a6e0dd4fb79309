"""`regfleet report`, on logs that the aggregator's own journal wrote."""

import dataclasses
import datetime as dt
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner

import regfleet
from aggregator.records.events import Event
from aggregator.row import Row
from common.errors import InputError
from common.markets.clock import day_bounds_s
from common.markets.energy.rule import Trade
from common.markets.synthetic_frequency import synthetic_frequency
from regfleet.cli.report import command
from regfleet.money.market import Market
from tests.records.logs import journal, row, write_log
from tests.report.pages import drawn, figures, headline, opened, read, sums
from tests.support.browser import PHONE, chromium

BERLIN = ZoneInfo("Europe/Berlin")
DAY = dt.date(2026, 1, 31)
MIDNIGHT_S = day_bounds_s(DAY, BERLIN)[0]
MARKUP = "<img src=x onerror=document.title=1>"


def report(*arguments):
    done = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout, parse_constant=pytest.fail) if "--json" in arguments else done.stdout


def fcr_row(time_s, bid_kw=2000.0, estimated=()):
    """On FCR's curve exactly, with its energy well inside the band."""
    hz = round(50 + 0.08 * np.sin(time_s / 700), 3)
    share = (50 - hz) / 0.2 if abs(hz - 50) > 0.0101 else 0.0
    kw = share * bid_kw
    step = Row(time_s, share, 0.0, kw, kw, [kw / 2] * 2, list(estimated), {}, bid_kw, "fcr")
    stored = {"stored_kwh": 2000.0, "stored_low_kwh": bid_kw / 4, "stored_high_kwh": 4000 - bid_kw / 4}
    return dataclasses.replace(step, frequency_hz=hz, soc=0.5, **stored)


def accounts(steps):
    site = {
        "loss_kwh": steps * 0.002,
        "aging_usd": steps * 0.001,
        "calendar_usd": steps * 0.003,
        "stored_change_kwh": 0,
    }
    return {"steps": steps, **{key: 2 * value for key, value in site.items()}, "sites": {"a": site, "b": site}}


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Three days of FCR in steps of 10 s. The second begins 10 min late, sits out 06:00 to 08:00, and loses a site."""
    folder = tmp_path_factory.mktemp("private") / "log"
    folder.mkdir()
    log = journal(
        folder, BERLIN, "ab", fleet="fleet.toml", signal={"source": "meters", "synthetic": False}, settings={}
    )
    count = 0
    for second in range(-3600, 90_000, 10):
        time_s = MIDNIGHT_S + second
        if -300 <= second < 600 or 43_200 <= second < 43_260:
            continue
        if log.turns(time_s):
            log.summarise(accounts(count))
        log.add(fcr_row(time_s, 0.0 if 21_600 <= second < 28_800 else 2000.0, "b" * (50_000 <= second < 50_900)))
        count += 1
        if second in (-2000, 50_000):
            log.note(
                Event(time_s, "command", "bid 2000", MARKUP, "The bid is 2,000 kW."),
                Event(time_s, "site", "b", "", "silent"),
            )
            log.note(Event(time_s + 1, "refused", "bid 9e9", "ann", "The fleet cannot hold that."))
            log.trade(Trade(time_s + 900, time_s + 1800, -120.0, time_s, "fcr"))
    log.summarise(accounts(count))
    log.close()
    return folder


def test_a_day_has_its_own_pay_costs_outages_and_commands(troubled):
    day = report(troubled, "--day", DAY, "--prices", 12, "--exchange-rate", 0.9, "--json")
    steps, sold_s = (86_400 - 660) // 10, 86_400 - 660 - 7200
    assert (day["steps"], day["sold_s"], day["signal"]["zone"]) == (steps, sold_s, "Europe/Berlin")
    assert (day["money"]["pay"], day["money"]["currency"]) == (pytest.approx(2 * 12 * sold_s / 3600), "EUR")
    assert day["total_usd"] == pytest.approx(steps * (0.002 + 0.05 * 0.004))
    metered_usd = (
        0.05
        * sum(
            fcr_row(MIDNIGHT_S + s).delivered_kw
            for s in range(600, 86_400, 10)
            if not (21_600 <= s < 28_800 or 43_200 <= s < 43_260)
        )
        / 360
    )
    assert day["money"]["profit"] == pytest.approx(day["money"]["pay"] + 0.9 * (metered_usd - steps * 0.002))
    assert [(each["start"][11:], each["seconds"], each["site"]) for each in day["outages"]] == [
        ("00:00:00+01:00", 600, None),
        ("12:00:00+01:00", 60, None),
        ("13:53:20+01:00", 900, "b"),
    ]
    assert [(each["kind"], each["subject"], each["sender"]) for each in day["commands"]] == [
        ("command", "bid 2000", MARKUP),
        ("refused", "bid 9e9", "ann"),
    ]


def test_where_the_log_begins_and_ends_is_no_outage_and_the_last_day_is_the_default(troubled):
    first, last = report(troubled, "--day", "2026-01-30", "--json"), report(troubled, "--json")
    assert [(each["start"], each["seconds"]) for each in first["outages"]] == [("2026-01-30 23:55:00+01:00", 300)]
    assert (last["day"], last["outages"], last["commands"]) == ("2026-02-01", [], [])
    assert headline(read(troubled / "report-2026-02-01.html")[0]) == "2026-02-01: 1 h of frequency response at 2,000 kW"


def test_the_page_of_a_troubled_day_fits_a_phone(troubled, tmp_path):
    printed = report(troubled, "--day", DAY, "--prices", 12, "--out", tmp_path / "day.html")
    assert all(
        words in printed for words in ("523.60", "Outages: 3", "15 min: b was not heard", "bid 9e9, from ann, refused")
    )
    assert "private" not in read(tmp_path / "day.html")[0]
    with chromium() as browser, opened(browser, tmp_path / "day.html", PHONE) as page:
        assert (
            page.locator("h1").inner_text()
            == "2026-01-31: €523.60 of pay for 21.8 h of frequency response at up to 2,000 kW"
        )
        assert drawn(page) == ["tracking", "bids", "frequency", "curve", "store", "pay", "happened", "sites", "meanSoc"]
        shown = figures(page)
        assert (shown["pay"], shown["compliant"], shown["outages"], shown["commands"]) == (523.6, "kept", 3, 2)
        assert sums(page) == [shown["profit"], shown["total_usd"], shown["profit"]]
        assert page.locator("#outages tbody th").all_text_contents() == ["00:00:00", "12:00:00", "13:53:20"]
        assert page.locator("#commands .sender").all_text_contents() == [f"from {MARKUP}", "from ann"]
        assert page.locator(".trades tbody tr > *").all_text_contents() == [
            "2026-01-31 14:08:20+01:00",
            "15 min",
            "bought",
            "120.0",
            "30.0",
        ]
        bars = page.locator("[data-chart=pay]").evaluate("chart => chart.data[0].x")
        assert [time[11:16] for time in bars[5:7]] == ["05:30", "08:30"]
        assert (
            page.locator("[data-chart=happened]")
            .evaluate("chart => chart.layout.xaxis.range[0]")
            .startswith("2026-01-31T00:00")
        )


def test_in_another_zone_the_day_has_its_pay_but_no_accounts(troubled):
    day = report(troubled, "--day", DAY, "--timezone", "UTC", "--prices", 12, "--json")
    assert (day["signal"]["start"], day["total_usd"], day["money"]["profit"]) == (
        "2026-01-31 00:00:00+00:00",
        None,
        None,
    )
    assert day["money"]["pay"] == pytest.approx(2 * 12 * (86_400 - 60 - 7200) / 3600)


def test_a_day_can_be_judged_as_another_product(troubled):
    day = report(troubled, "--product", "dc", "--json")
    assert (day["product"], day["compliance"]["compliant"]) == ("dc", False)
    assert report(troubled, "--product", "custom", "--curve", "49.8:1,50.2:-1", "--json")["product"] == "custom"


def test_a_pause_is_an_outage_even_if_it_was_ordered_the_day_before_and_a_dead_band_is_none(tmp_path):
    log = journal(tmp_path, BERLIN, "ab")
    steps = [fcr_row(MIDNIGHT_S + second) for second in range(0, 14_400, 10)]
    for step in steps[:720]:
        step.target_kw = step.delivered_kw = 0.0
    for step in steps:
        log.add(step)
    log.close()
    ignored_s = [step.time_s for step in steps[:720] if step.signal]
    assert len(ignored_s) < 720
    for options in ([], ["--product", "custom", "--curve", "49.9:1,50.1:-1"]):
        day = report(tmp_path, *options, "--json")
        pauses = [(each["cause"], each["instant_s"], each["seconds"]) for each in day["outages"]]
        assert pauses == [("paused", ignored_s[0], ignored_s[-1] + 10 - ignored_s[0])]
        assert not day["compliance"]["compliant"]


def test_a_site_that_is_switched_off_while_it_is_out_is_lost_only_before_and_after(tmp_path):
    log = journal(tmp_path, BERLIN, "ab")
    orders = {0: ("standing", "take-out a/m1"), 200: ("command", "take-out b"), 300: ("refused", "put-back b")}
    orders |= {400: ("command", "put-back b"), 700: ("command", "take-out b"), 800: ("command", "forget b")}
    for second in range(0, 1000, 10):
        log.add(fcr_row(MIDNIGHT_S + second, estimated="b" * (100 <= second < 500)))
        log.note(*(Event(MIDNIGHT_S + second, *orders[second], "ann", "") for _ in range(second in orders)))
    log.close()
    found = report(tmp_path, "--json")["outages"]
    assert [(each["instant_s"] - MIDNIGHT_S, each["seconds"], each["text"]) for each in found] == [
        (0, 1000, "a/m1 was out for maintenance"),
        (100, 100, "b was not heard"),
        (200, 200, "b was out for maintenance"),
        (400, 100, "b was not heard"),
        (700, 100, "b was out for maintenance"),
    ]


def test_accounts_of_only_a_part_of_the_day_give_no_profit(tmp_path):
    log = journal(tmp_path, BERLIN, "ab")
    for second in range(0, 3600, 10):
        log.add(fcr_row(MIDNIGHT_S + second))
    log.summarise(accounts(180))
    log.close()
    day = report(tmp_path, "--prices", 12, "--json")
    assert (day["money"]["pay"], day["money"]["profit"], day["aging_usd"]) == (pytest.approx(24), None, None)
    assert "accounts are of 180 steps and its log has 360" in read(tmp_path / "report-2026-01-31.html")[0]


@pytest.mark.parametrize(("day", "hours"), [(dt.date(2025, 10, 26), 25), (dt.date(2026, 3, 29), 23)])
def test_when_the_clocks_change_every_hour_is_paid_and_the_axis_shows_the_wall_clock(tmp_path, day, hours):
    write_log(tmp_path, np.arange(*day_bounds_s(day, BERLIN), 10), BERLIN, product="pjm", bid_kw=1000.0)
    summary = report(tmp_path, "--prices", "10,0", "--json")
    assert (summary["money"]["pay"], summary["outages"]) == (pytest.approx(10 * hours), [])
    markup, data = read(tmp_path / f"report-{day}.html")
    (run,) = data["runs"]
    assert (run["tracking"]["time_s"][0], run["tracking"]["time_s"][-1]) == (0, 86_390)
    assert (np.diff(run["tracking"]["time_s"]) > 0).all()
    starts_h = [hour["ends_s"][0] / 3600 for hour in run["pay"]]
    assert starts_h == ([0, 1, 2, 2.5] if hours == 25 else [0, 1]) + list(range(3, 24))
    assert f"the hour from {day} 02:00" in markup


def test_a_day_with_no_bid_and_a_log_with_no_dates_are_reported(tmp_path):
    write_log(tmp_path, range(0, 600, 2), None, dated=False, bid_kw=0.0)
    assert report(tmp_path, "--prices", "10,0", "--json")["money"]["pay"] == 0
    assert headline(read(tmp_path / "report-undated.html")[0]) == "Nothing was bid"


def test_a_simulations_folder_keeps_its_curve_its_pay_and_its_label(tmp_path):
    sold = {"product": "custom", "curve": "49.9:1,50.1:-1", "bid_kw": 500, "market": Market(40.0)}
    run = regfleet.simulate("m5bat", synthetic_frequency(0.02), out=tmp_path, **sold).summary
    day = report(tmp_path, "--prices", 40, "--json")
    assert (day["compliance"]["compliant"], day["money"]["pay"]) == (True, pytest.approx(run["money"]["pay"]))
    assert "Synthetic frequency" in read(tmp_path / "report-undated.html")[0]


def test_a_first_release_log_of_many_days_is_reported_and_left_as_it_is(tmp_path):
    lines = ["time,signal,basepoint_kw,target_kw,delivered_kw,a_kw,estimated"]
    for time_s in range(1_722_549_600, 1_722_564_000, 2):  # four hours around the UTC midnight of 2024-08-02
        step, time = row(time_s, 1000.0), dt.datetime.fromtimestamp(time_s, dt.UTC)
        late_kw = row(time_s - 10, 1000.0).target_kw
        lines.append(f"{time:%Y-%m-%d %H:%M:%S},{step.signal},0,{step.target_kw:.4f},{late_kw:.4f},{late_kw:.4f},")
    (tmp_path / "steps.csv").write_text(text := "\n".join(lines) + "\n", encoding="utf-8")
    day = report(tmp_path, "--day", "2024-08-01", "--prices", "10,0", "--json")
    assert (day["signal"]["zone"], day["steps"], day["bid_kw"], day["product"]) == ("UTC", 3600, 1000, "regd")
    assert (day["score"], day["money"]["pay"]) == pytest.approx((1, 20), abs=1e-3)
    assert (tmp_path / "steps.csv").read_text(encoding="utf-8") == text
    assert {path.name for path in tmp_path.iterdir()} == {"steps.csv", "report-2024-08-01.html"}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--day", "2026-02-05"], "no rows on 2026-02-05. It has 3 days, from 2026-01-30 to 2026-02-01"),
        (["--day", "31.1.2026"], "YYYY-MM-DD"),
        (["--product", "fcx"], 'product is "fcx"'),
        (["--out", "steps.csv"], "does not end in .html"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(troubled, monkeypatch, arguments, words):
    monkeypatch.chdir(troubled)
    before = (troubled / "steps.csv").read_bytes()
    with pytest.raises(InputError, match=words):
        report(".", *arguments)
    assert (troubled / "steps.csv").read_bytes() == before
