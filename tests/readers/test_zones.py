"""Time is an instant: every way in which a file names its zone, and both days on which the clocks change."""

import datetime as dt
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from common.markets.clock import format_instant, parse_zone, to_instants_s, to_wall_s
from regfleet.cli import main
from regfleet.readers.frequency import load_frequency
from regfleet.readers.signal import load_signal
from regfleet.readers.stamps import parse_stamp
from regfleet.readers.times import stamp_runs
from tests.support.input_files import clock, refusal, wave, write, write_zip

EASTERN, BERLIN = ZoneInfo("America/New_York"), ZoneInfo("Europe/Berlin")
EVENING = dt.datetime(2024, 8, 1, 22, tzinfo=dt.UTC)
# Two hours before the clocks change.
CHANGES = {
    "eastern spring": (EASTERN, dt.datetime(2024, 3, 10, 5, tzinfo=dt.UTC)),
    "eastern autumn": (EASTERN, dt.datetime(2024, 11, 3, 4, tzinfo=dt.UTC)),
    "berlin spring": (BERLIN, dt.datetime(2026, 3, 28, 23, tzinfo=dt.UTC)),
    "berlin autumn": (BERLIN, dt.datetime(2025, 10, 25, 23, tzinfo=dt.UTC)),
    "sydney autumn": (ZoneInfo("Australia/Sydney"), dt.datetime(2025, 4, 5, 14, tzinfo=dt.UTC)),
}
VALUES = wave(480)


def rows(begin=EVENING, zone=EASTERN, spell="%F %X", heading="time", step_s=30, values=VALUES):
    times = ((begin + dt.timedelta(seconds=i * step_s)).astimezone(zone) for i in range(len(values)))
    return [[heading, "value"], *([f"{time:{spell}}", value] for time, value in zip(times, values, strict=True))]


def instants_s(begin=EVENING):
    return [begin.timestamp() + 30 * i for i in range(len(VALUES))]


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_signal(write(tmp_path / "signal.csv", content), **options)


NAMED = {
    "offset": rows(spell="%FT%X-04:00"),
    "short offset": rows(spell="%F %X %z"),
    "abbreviation": rows(spell="%F %X %Z"),
    "name of the clock": rows(spell="%F %X EPT"),
    "z": rows(zone=dt.UTC, spell="%FT%XZ"),
    "compact z": rows(zone=dt.UTC, spell="%Y%m%dT%H%M%SZ"),
    "india": rows(zone=ZoneInfo("Asia/Kolkata"), spell="%FT%X+05:30"),
    "heading utc": rows(zone=dt.UTC, heading="Time (UTC)"),
    "heading ept": rows(heading="datetime_beginning_ept"),
    "heading zone": rows(zone=BERLIN, heading="Zeit (Europe/Berlin)"),
    "heading offset": rows(heading="time UTC-4"),
    "title": [["All times are in UTC"], *rows(zone=dt.UTC)],
    "unix": [["t", "value"], *zip(instants_s(), VALUES, strict=True)],
    "mixed offsets": rows(spell="%FT%X-04:00")[:100] + rows(zone=dt.UTC, spell="%FT%XZ")[100:],
}


@pytest.mark.parametrize("name", NAMED)
@pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
def test_a_zone_that_the_file_names_gives_its_instants_whatever_the_option_says(load, name, timezone):
    assert load(NAMED[name], timezone=timezone).instants_s.tolist() == instants_s()


def test_times_that_name_no_zone_take_the_users_and_else_have_none(load):
    assert load(rows(), timezone="America/New_York").instants_s.tolist() == instants_s()
    assert load([["Exported 2024-08-05 10:00 UTC"], *rows()]).zone is None


def test_day_and_start_are_on_the_files_clock_or_on_the_users(load):
    assert load(NAMED["z"], start="22:30").values[0] == VALUES[60]
    assert load(NAMED["z"], start="18:30", timezone="ept").values[0] == VALUES[60]
    assert [len(load(NAMED["z"], day="2024-08-01", timezone=zone)) for zone in (None, "ept")] == [240, 480]


@pytest.mark.parametrize("name", CHANGES)
@pytest.mark.parametrize("form", ["wall clock", "offsets", "newest first", "no seconds"])
def test_a_change_of_the_clocks_is_no_gap_and_no_jump(load, name, form):
    zone, begin = CHANGES[name]
    table = rows(begin, zone, {"offsets": "%F %X%z", "no seconds": "%F %H:%M"}.get(form, "%F %X"))
    table[1:] = table[:0:-1] if form == "newest first" else table[1:]
    signal = load(table, timezone=None if form == "offsets" else zone)
    assert (signal.instants_s.tolist(), signal.values.tolist()) == (instants_s(begin), VALUES)
    assert signal.label(signal.instants_s[-1]) == str(dt.datetime.fromtimestamp(instants_s(begin)[-1], zone))


@pytest.mark.parametrize("name", CHANGES)
def test_a_gap_across_a_change_of_the_clocks_is_filled_for_its_true_length(load, name):
    zone, begin = CHANGES[name]
    table = rows(begin, zone)
    signal = load(table[:239] + table[244:], timezone=zone, gaps="hold")
    assert signal.instants_s.tolist() == instants_s(begin)
    assert signal.values.tolist() == [*VALUES[:238], *VALUES[237:238] * 5, *VALUES[243:]]


def test_a_window_may_begin_in_the_second_pass_of_the_repeated_hour(load):
    zone, begin = CHANGES["eastern autumn"]
    part = load(rows(begin, zone), timezone=zone).part(slice(250, 300))
    assert part.instants_s.tolist() == instants_s(begin)[250:300]
    assert load(rows(begin, zone, "%F %X%z")[251:], timezone=zone).instants_s.tolist() == instants_s(begin)[250:]


def test_an_autumn_day_without_its_repeated_hour_loads_with_a_warning(load):
    zone, begin = CHANGES["eastern autumn"]
    table = rows(begin, zone)
    signal = load(table[:241] + table[361:], timezone=zone)
    assert (len(signal), "no repeated hour" in signal.notes[0]) == (360, True)


def test_a_time_that_the_zone_skips_shows_that_it_is_the_wrong_zone(load):
    message = refusal(load, rows(CHANGES["berlin spring"][1], dt.UTC), timezone=BERLIN)
    assert "row 362: the clocks of Europe/Berlin skip 2026-03-29 02:00:00" in message


@pytest.mark.parametrize("name", ["berlin spring", "berlin autumn"])
def test_frequency_across_a_change_of_unnamed_clocks_asks_for_the_zone(tmp_path, name):
    zone, begin = CHANGES[name]
    path = write(tmp_path / "a.csv", rows(begin, zone, values=[50 + value / 20 for value in VALUES]))
    assert "row 242: the clocks change" in refusal(load_frequency, path)
    assert load_frequency(path, timezone=zone).instants_s.tolist() == instants_s(begin)


def test_the_files_of_a_zip_may_lie_on_either_side_of_a_change(tmp_path):
    zone, begin = CHANGES["berlin autumn"]
    table = rows(begin, zone, "%F %X%z")
    path = write_zip(tmp_path / "a.zip", write(tmp_path / "a.csv", table[:241]), write(tmp_path / "b.csv", table[241:]))
    assert (load_signal(path).instants_s.tolist(), load_signal(path).zone) == (instants_s(begin), BERLIN)


@pytest.mark.parametrize(("day", "hours"), [("3/10/2024", 23), ("11/3/2024", 25)])
def test_pjms_column_of_a_short_or_long_day_is_one_run_of_instants(load, day, hours):
    times = (f"{s // 3600}:{s // 60 % 60:02d}:00" for s in range(0, 25 * 3600, 300))
    table = [["", day], *([time, 0.5 if i < 12 * hours else ""] for i, time in enumerate(times))]
    signal = load(table, timezone=EASTERN, date_order="mdy")
    assert (len(signal), set(np.diff(signal.instants_s))) == (12 * hours, {300})


def test_values_without_times_count_on_through_the_change(load):
    signal = load([[value] for value in VALUES], step_s=30, day="2024-03-10", timezone=EASTERN)
    assert signal.instants_s.tolist() == instants_s(CHANGES["eastern spring"][1])


def test_the_same_instants_earn_the_same_pay_however_they_are_written(tmp_path):
    prices = [["Date", "Hour Ending", "RMCCP", "RMPCP"], *(["2024-08-01", h, h * h, 0] for h in range(1, 25))]
    options = [
        "--in-process",
        "--fleet",
        "m5bat",
        "--bid-kw",
        1000,
        "--prices",
        write(tmp_path / "prices.csv", prices),
        "--overwrite",
    ]

    def run(table, *more):
        arguments = [*options, "--signal", write(tmp_path / "a.csv", table), "--out", tmp_path / "out", *more]
        return CliRunner().invoke(main, ["simulate", *map(str, arguments)])

    def pay(*arguments):
        assert (result := run(*arguments)).exit_code == 0, result.output
        summary = json.loads((tmp_path / "out/summary.json").read_text())
        return summary["money"]["pay_usd"] / summary["score"]

    eastern, utc = (rows(zone=zone, spell="%FT%X%z", step_s=2, values=wave(400)) for zone in (EASTERN, dt.UTC))
    unnamed = run(utc)
    assert (unnamed.exit_code, "--timezone" in unnamed.stderr) == (2, True)
    # 1 MW for 800 s of the hour that ends at 19:00.
    assert pay(utc, "--timezone", "ept") == pay(eastern) == pytest.approx(800 / 3600 * 19**2)


@pytest.mark.parametrize(
    ("text", "words"), [("EST", "America/New_York"), ("Europe/Berln", "Europe/Berlin"), ("../x", "")]
)
def test_a_zone_that_is_unknown_or_seasonal_is_refused_with_the_likely_one(text, words):
    assert words in refusal(parse_zone, text)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.sampled_from(list(CHANGES.values())), st.integers(-7200, 0), st.sampled_from([1, 15, 300, 900]))
def test_wall_times_and_instants_agree_with_zoneinfo(change, early_s, step_s):
    zone, begin = change
    instants = begin.timestamp() + early_s + np.arange(0, 6 * 3600, step_s)
    wall_s = to_wall_s(instants, zone)
    assert np.array_equal(to_instants_s(wall_s, zone), instants)
    for i in range(0, len(instants), len(instants) // 20):
        moment = dt.datetime.fromtimestamp(instants[i], zone)
        assert (wall_s[i], format_instant(instants[i], zone)) == (
            moment.replace(tzinfo=dt.UTC).timestamp(),
            str(moment),
        )


def test_unpadded_timestamps_are_parsed_once_an_hour():
    days, hours = ("1/9/2023", "1/10/2023", "10/10/2023"), (9, 10)
    cells = [f"{day} {hour}:{minute:02d}:00 AM" for day in days for hour in hours for minute in range(0, 60, 5)]
    starts, _, past_s = stamp_runs(cells)
    assert (starts.tolist(), past_s.tolist()) == (list(range(0, 72, 12)), list(range(0, 3600, 300)) * 6)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(["{}", "2024-08-01T{}.250Z", "8/1/2024 {} PM", "01.08.2024 {},5 +02:00"]), st.data())
def test_the_fast_reading_of_timestamps_equals_the_slow_one(pattern, data):
    cells = [pattern.format(clock(9 * 3600 + 3500 + 7 * i)) for i in range(30)]
    for _ in range(data.draw(st.integers(0, 3))):
        row, at = data.draw(st.integers(0, 29)), data.draw(st.integers(0, 25))
        cells[row] = cells[row][:at] + data.draw(st.text("0179:.- ", max_size=1)) + cells[row][at + 1 :]
    starts, sizes, past_s = stamp_runs(cells)
    for cell, start, lead_s in zip(cells, np.repeat(starts, sizes), past_s, strict=True):
        first = parse_stamp(cells[start])
        fast = first and (first[0], first[1] if first[1] is None else pytest.approx(first[1] + lead_s), first[2])
        assert parse_stamp(cell) == fast
