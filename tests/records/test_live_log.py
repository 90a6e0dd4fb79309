"""A live log, from the journal that writes it to the reader of one day."""

import datetime as dt
import json
import zoneinfo

import numpy as np
import pytest

from aggregator.records.events import Event
from common.errors import InputError
from common.markets.energy.rule import Trade
from regfleet.readers.steps import read_steps
from regfleet.readers.steps.live_log import LiveLog
from tests.records.logs import journal, row, write_log
from tests.support.programs import real_data

BERLIN, NEW_YORK = zoneinfo.ZoneInfo("Europe/Berlin"), zoneinfo.ZoneInfo("America/New_York")
FIRST_HEADER = "time,signal,basepoint_kw,target_kw,delivered_kw,a_kw,estimated\n"


def at(text, zone=dt.UTC):
    return dt.datetime.fromisoformat(text).replace(tzinfo=zone).timestamp()


def first_release_lines(times_s, bid_kw=100.0):
    for time_s in times_s:
        step, stamp = row(time_s, bid_kw), dt.datetime.fromtimestamp(time_s, dt.UTC)
        yield f"{stamp:%Y-%m-%d %H:%M:%S},{step.signal:.6f},0.0000" + f",{step.target_kw:.4f}" * 3 + ",\n"


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25), ("2026-06-01", 24)])
def test_a_day_goes_to_its_folder_at_the_zones_midnight(tmp_path, day, hours):
    midnight_s = at(day, BERLIN)
    write_log(tmp_path, np.arange(midnight_s - 600, midnight_s + hours * 3600 + 600, 60), BERLIN)
    log = LiveLog(tmp_path)
    assert (log.zone, [(each - dt.date.fromisoformat(day)).days for each in log.days]) == (BERLIN, [-1, 0, 1])
    assert log.read(day).steps.instants_s.tolist() == np.arange(midnight_s, midnight_s + hours * 3600, 60).tolist()
    assert (tmp_path / day / "steps.csv").read_text().count("\n") == 1 + 60 * hours
    assert (tmp_path / "steps.csv").read_text().count("\n") == 1 + 10
    assert log.read().day == log.days[-1]


def test_a_day_can_be_that_of_another_zone(tmp_path):
    write_log(tmp_path, np.arange(at("2026-01-01"), at("2026-01-03"), 600))
    log = LiveLog(tmp_path, NEW_YORK)
    assert log.days == [dt.date(2025, 12, 31), dt.date(2026, 1, 1), dt.date(2026, 1, 2)]
    steps = log.read("2026-01-01").steps
    assert (len(steps), steps.instants_s[0]) == (144, at("2026-01-01 05:00"))
    assert steps.label(steps.instants_s[0]) == "2026-01-01 00:00:00-05:00"


def test_a_restart_days_later_and_one_with_other_sites_lose_nothing(tmp_path):
    write_log(tmp_path, at("2026-01-01 12:00") + np.arange(0, 20, 2))
    write_log(tmp_path, at("2026-01-05 12:00") + np.arange(0, 20, 2))
    write_log(tmp_path, at("2026-01-05 12:01") + np.arange(0, 20, 2), names=("b", "a"), estimated=["b"])
    write_log(tmp_path, [at("2026-01-06")], names=("b", "a"))
    log = LiveLog(tmp_path)
    assert [day.day for day in log.days] == [1, 5, 6]
    day = log.read("2026-01-05")
    assert day.steps.site_names == ["a", "b"]
    assert day.steps.site_kw.sum(axis=1) == pytest.approx(day.steps.delivered_kw, abs=1e-3)
    noon_s = at("2026-01-05 12:00")
    assert day.outages == [(noon_s + 20, noon_s + 60, ""), (noon_s + 60, noon_s + 80, "b")]
    with pytest.raises(InputError, match=r"no rows on 2026-01-03. It has 3 days, from 2026-01-01 to 2026-01-06"):
        log.read("2026-01-03")


def test_a_day_is_judged_with_the_minutes_after_it(tmp_path):
    write_log(tmp_path, np.arange(at("2026-01-01 22:00"), at("2026-01-02 01:00"), 2))
    for day, hours in (("2026-01-01", 2), ("2026-01-02", 1)):
        ((product, periods),) = LiveLog(tmp_path).read(day).periods()
        assert (product.name, [period.first_step for period in periods]) == ("regd", [0, 1800][:hours])
    assert [period.samples for period in LiveLog(tmp_path).read("2026-01-01").periods()[0][1]] == [360, 360]


def test_a_time_that_was_logged_twice_counts_once(tmp_path):
    times_s = np.arange(at("2026-01-01 23:00"), at("2026-01-02 01:00"), 60)
    write_log(tmp_path, times_s)
    write_log(tmp_path, times_s, bid_kw=200.0)
    for day in ("2026-01-01", "2026-01-02"):
        steps = LiveLog(tmp_path).read(day).steps
        assert steps.bid_kw.tolist() == [200] * 60
        assert "logged more than once" in steps.notes[0]


def test_the_folders_of_an_aggregator_and_its_standby_read_as_one(tmp_path):
    for name, hour in (("main", 12), ("standby", 11)):
        log = journal(tmp_path / name)
        log.add(row(at(f"2026-01-01 {hour}:00")))
        log.add(row(at(f"2026-01-01 {hour}:00:02")))
        log.summarise({"loss_kwh": hour, "sites": {"a": {"loss_kwh": hour}}})
        log.close()
    day = LiveLog([tmp_path / "main", tmp_path / "standby"]).read()
    assert np.diff(day.steps.instants_s).tolist() == [2, 3598, 2]
    assert (day.about["totals"], day.about["sites"]) == ({"loss_kwh": 23}, {"a": {"loss_kwh": 23}})


def test_a_day_has_its_own_events_trades_and_costs(tmp_path):
    midnight_s = at("2026-01-02", BERLIN)
    command = Event(midnight_s + 2, "command", "bid 5", '=cmd|"x",\ny', "The bid is 5 kW.")
    trade = Trade(midnight_s + 900, midnight_s + 1800, -40.0, midnight_s - 2, "fcr")
    for times_s, losses_kwh in (((-2, 0, 2), (1.0, 3.0, 7.0)), ((10,), (0.5,))):
        log = journal(tmp_path, BERLIN, settings={"product": "fcr", "reserve_s": 1800, "of_a_later_release": 1})
        for time_s, loss_kwh in zip(times_s, losses_kwh, strict=True):
            log.add(row(midnight_s + time_s, product="fcr"))
            log.summarise({"loss_kwh": loss_kwh, "score": 0.9, "sites": {}})
        if len(times_s) > 1:
            log.note(Event(midnight_s - 2, "start", "", "", ""), command)
            log.trade(trade)
            log.trade(trade._replace(power_kw=0.0))
        log.close()
    before, day = (LiveLog(tmp_path).read(day) for day in ("2026-01-01", "2026-01-02"))
    assert (before.about["totals"], day.about["totals"]) == ({"loss_kwh": 1}, {"loss_kwh": 6.5})
    assert (day.events, day.trades) == ([command._replace(sender='=cmd|"x", y')], [trade])
    assert ([event.kind for event in before.events], before.trades, day.settings.reserve_s) == (["start"], [], 1800)
    assert "'=cmd" in (tmp_path / "2026-01-02" / "events.csv").read_text()


def test_a_signal_with_no_dates_is_one_day(tmp_path):
    write_log(tmp_path, np.arange(86_390, 86_410, 2), zone=None, dated=False)
    log = LiveLog(tmp_path)
    assert (log.days, log.read().day, len(log.read().steps)) == ([], None, 10)


def test_a_first_release_log_of_many_days_is_kept_whole_and_read_by_day(tmp_path):
    times_s = np.r_[
        at("2026-01-01") : at("2026-01-04") : 20,
        at("2026-01-09 10:00"),
        at("2026-02-01 08:00") : at("2026-02-01 09:00") : 20,
    ]
    text = FIRST_HEADER + "".join([*first_release_lines(times_s[:5000]), *first_release_lines(times_s[5000:], 130)])
    (tmp_path / "steps.csv").write_text(text)
    for upgraded in (False, True):
        if upgraded:
            write_log(tmp_path, np.arange(at("2026-02-01 10:00"), at("2026-02-01 11:00"), 20))
        log = LiveLog(tmp_path)
        assert [f"{day:%m-%d}" for day in log.days] == ["01-01", "01-02", "01-03", "01-09", "02-01"]
        steps = log.read("2026-01-02").steps
        assert (steps.zone, steps.instants_s.tolist()) == (dt.UTC, times_s[4320:8640].tolist())
        assert steps.bid_kw.tolist() == [100] * 680 + [130] * 3640
        assert len(log.read("2026-02-01").steps) == 180 * (1 + upgraded)
    assert (tmp_path / "steps.earlier-1.csv").read_text() == text


def test_a_first_release_replay_is_not_taken_for_utc(tmp_path):
    (tmp_path / "steps.csv").write_text(FIRST_HEADER + "".join(first_release_lines([1e9, 1e9 + 2])))
    assert read_steps(tmp_path / "steps.csv", BERLIN).instants_s[0] == 1e9
    (tmp_path / "summary.json").write_text(json.dumps({"signal": {"source": "regd.csv"}}))
    assert (read_steps(tmp_path / "steps.csv").zone, LiveLog(tmp_path).zone) == (None, None)
    assert read_steps(tmp_path / "steps.csv", BERLIN).instants_s[0] == 1e9 - 7200


def test_a_day_that_a_spreadsheet_saved_again_reads_the_same(tmp_path):
    write_log(tmp_path, np.arange(at("2026-01-01 23:50"), at("2026-01-02 00:10"), 2), BERLIN)
    write_log(tmp_path, [at("2026-01-03")], BERLIN)
    before, path = LiveLog(tmp_path).read("2026-01-02").steps, tmp_path / "2026-01-02" / "steps.csv"
    path.write_text(path.read_text().replace(",", ";").replace(".", ","), "utf-8-sig", newline="\r\n")
    after = LiveLog(tmp_path).read("2026-01-02").steps
    assert (after.instants_s == before.instants_s).all() and (after.site_kw == before.site_kw).all()


@pytest.mark.parametrize("cut", range(1, 75, 6))
def test_a_row_that_is_still_being_written_is_left_out(tmp_path, cut):
    write_log(tmp_path, at("2026-01-01") + np.arange(0, 10, 2), bid_kw=1500.0)
    path = tmp_path / "steps.csv"
    path.write_bytes(path.read_bytes()[: -cut - 1])
    assert LiveLog(tmp_path).read().steps.bid_kw.tolist() == [1500] * 4


def test_a_site_may_be_called_bid(tmp_path):
    write_log(tmp_path, [0, 2, 4], names=("bid", "-x"))
    steps = read_steps(tmp_path / "steps.csv", sites=True)
    assert (steps.site_names, steps.bid_kw.tolist()) == (["bid", "-x"], [100] * 3)
    (tmp_path / "old.csv").write_text(FIRST_HEADER.replace("a_kw", "bid_kw") + "".join(first_release_lines([2, 4])))
    assert read_steps(tmp_path / "old.csv").bid_kw == pytest.approx(100, rel=1e-4)


def test_without_its_product_column_the_bid_is_still_no_site(tmp_path):
    write_log(tmp_path, [0, 2, 4], names=("a", "b"))
    rows = [line.split(",") for line in (tmp_path / "steps.csv").read_text().splitlines()]
    gone = rows[0].index("product")
    (tmp_path / "cut.csv").write_text("".join(",".join(cells[:gone] + cells[gone + 1 :]) + "\n" for cells in rows))
    steps = read_steps(tmp_path / "cut.csv", sites=True)
    assert (steps.site_names, steps.bid_kw.tolist()) == (["a", "b"], [100] * 3)
    assert "no column product" in steps.notes[0]


@pytest.mark.parametrize("pause_s", [0, 20], ids=["replay", "signal topic"])
@pytest.mark.parametrize("bids_kw", [(1400, 1000, 1400), (5, 5.5, 4), (1000, 1005, 3000)])
def test_the_first_releases_bids_follow_from_its_targets_however_short_they_held(tmp_path, bids_kw, pause_s):
    counts, lines, time_s = (40, 4, 3), [], 1e9
    for bid_kw, count in zip(bids_kw, counts, strict=True):
        lines += first_release_lines(time_s + 2 * np.arange(count), bid_kw)
        time_s += 2 * count + pause_s
    (tmp_path / "steps.csv").write_text(FIRST_HEADER + "".join(lines))
    assert read_steps(tmp_path / "steps.csv").bid_kw == pytest.approx(np.repeat(bids_kw, counts), rel=1e-4)


def test_a_real_log_with_eight_steps_after_a_change_of_bid_is_accepted():
    assert read_steps(real_data("as-typed/steps-after-bid-change.csv")).bid_kw.tolist() == [1400] * 105 + [1000] * 8


def test_a_folder_that_is_no_log_and_a_newer_format_are_named(tmp_path):
    with pytest.raises(InputError, match=r"holds no steps.csv"):
        LiveLog(tmp_path)
    write_log(tmp_path, [1e9])
    (tmp_path / "2001-09-09" / "day.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="Upgrade regfleet"):
        LiveLog(tmp_path).read()
