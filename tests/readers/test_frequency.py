"""Frequency files: each operator's layout, loggers' faults, and the options that choose them."""

import datetime as dt
import json
import zipfile
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from click.testing import CliRunner

from common.markets.frequency import make_frequency
from common.markets.synthetic_frequency import synthetic_frequency
from regfleet.cli import main
from regfleet.readers.frequency import load_frequency
from regfleet.readers.signal import load_signal
from tests.support.input_files import csv_text, refusal, wave, write, write_workbook, write_zip
from tests.support.programs import real_data

MHZ = [round(80 * value) for value in wave(120)]
HZ = [round(50 + mhz / 1000, 3) for mhz in MHZ]
BEGIN = dt.datetime(2024, 7, 22, 21, 59, tzinfo=dt.UTC)


def moments(zone="UTC", step_s=1, begin=BEGIN, count=120):
    return [(begin + dt.timedelta(seconds=i * step_s)).astimezone(ZoneInfo(zone)) for i in range(count)]


def lines(pattern, zone="UTC", step_s=1, values=HZ):
    return "".join(pattern.format(t=t, hz=hz) + "\n" for t, hz in zip(moments(zone, step_s), values, strict=True))


def logged(values=HZ, heading="frequency", step_s=1):
    return [["time", heading], *zip(moments(step_s=step_s), values, strict=True)]


@pytest.fixture
def load(tmp_path):
    return lambda content, **options: load_frequency(write(tmp_path / "frequency.csv", content), **options)


GERMAN = "DATE;TIME;FREQUENCY_[HZ]\n" + lines("{t:%d#%m#%Y;%X};{hz:.3f}", "Europe/Berlin")
GERMAN = GERMAN.replace(".", ",").replace("#", ".")
FRENCH = lines("{t:%d/%m/%Y %X};{hz:.4f};", "Europe/Paris", 10)
OPERATORS = {
    "netztransparenz": (GERMAN, 1, "Europe/Berlin"),
    "rte": ("DATE;FREQUENCE_RETENUE(EN Hz)\n" + FRENCH, 10, "Europe/Paris"),
    "older rte": (
        (
            "Fréquence du réseau, juillet 2024\nDATE;FREQUENCE_RETENUE(EN Hz)\n"
            + FRENCH.replace(".", ",")
            + "\nRTE ne pourra être tenu responsable de l'usage des données, ni des erreurs.\n"
        ).encode("latin-1"),
        10,
        "Europe/Paris",
    ),
    "neso": ("dtm,f\n" + lines("{t:%F %X},{hz}"), 1, "UTC"),
    "older neso": ("dtm,f\n" + lines("{t:%F %X %z},{hz}", "Europe/London"), 1, "UTC+01:00"),
    "neso's bare midnight": (
        "dtm,f\n" + lines("{t:%F %X %z},{hz}", "Europe/Berlin").replace(" 00:00:00 +0200", ""),
        1,
        "UTC+02:00",
    ),
    "elexon": ("HDR,SYSTEM FREQUENCY DATA\n" + lines("FREQ,{t:%Y%m%d%H%M%S},{hz}", step_s=15) + "FTR,120", 15, "UTC"),
    "elexon's api": ("Dataset,MeasurementTime,Frequency\n" + lines("FREQ,{t:%FT%XZ},{hz}", step_s=15), 15, "UTC"),
    "fingrid": ("Time,Value\n" + lines("{t:%F %X.%f},{hz}", "Europe/Helsinki", 0.1), 0.1, "Europe/Helsinki"),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operators_file_gives_its_values_at_their_instants(load, name):
    content, step_s, zone = OPERATORS[name]
    frequency = load(content)
    assert (frequency.hz.tolist(), frequency.step_s, str(frequency.zone)) == (HZ, step_s, zone)
    assert frequency.instants_s == pytest.approx(BEGIN.timestamp() + step_s * np.arange(120), abs=1e-4, rel=0)


def test_an_operators_zone_outranks_the_users_which_sets_the_clock_shown(load):
    frequency = load(OPERATORS["neso"][0], timezone="Europe/London", start="23:00")
    assert (frequency.instants_s[0], frequency.hz[0]) == (BEGIN.timestamp() + 60, HZ[60])
    assert "NESO" in frequency.notes[0]
    assert load(OPERATORS["fingrid"][0], timezone="UTC").instants_s[0] == BEGIN.timestamp() + 3 * 3600


def test_a_loggers_file_has_no_zone_until_one_is_given(load):
    content = "Date,Time,Frequency (Hz)\n" + lines("{t:%F,%X},{hz}")
    assert (load(content).zone, load(content, timezone="UTC").instants_s[0]) == (None, BEGIN.timestamp())


LOGGERS = {
    "mhz from nominal": logged(MHZ, "deviation"),
    "headed mhz": logged(MHZ, "Δf (mHz)"),
    "hz from nominal": logged([mhz / 1000 for mhz in MHZ], "delta f"),
    "whole mhz": logged([50_000 + mhz for mhz in MHZ]),
    "units in cells": logged([f"{hz} Hz" for hz in HZ]),
    "value first": [row[::-1] for row in logged()],
    "value before unix time": [[hz, int(t.timestamp())] for t, hz in logged()[1:]],
    "no heading": logged(MHZ)[1:],
    "other columns": [[t, 230.1 if i else "u1", hz, -0.3 if i else "p"] for i, (t, hz) in enumerate(logged(HZ, "f"))],
    "semicolons and points": csv_text(logged([f"{hz:.3f}" for hz in HZ]), ";"),
    "newest first": logged()[:1] + logged()[:0:-1],
    "repeated stamps": logged()[:31] + [[t, 50.2] for t, _ in logged()[29:31]] + logged()[31:],
    "jitter": [[t + dt.timedelta(milliseconds=i * 37 % 200), hz] for i, (t, hz) in enumerate(logged()[1:])],
}


@pytest.mark.parametrize("name", LOGGERS)
def test_a_loggers_file_gives_the_clean_recording(load, name):
    frequency = load(LOGGERS[name])
    assert (frequency.hz.tolist(), frequency.step_s, frequency.instants_s[0]) == (HZ, 1, BEGIN.timestamp())


def test_a_workbook_and_a_zip_of_days_are_read_too(tmp_path):
    book = write_workbook(tmp_path / "a.xlsx", Data=[[t.replace(tzinfo=None), hz] for t, hz in logged()[1:]])
    days = write(tmp_path / "b.csv", logged()[:61]), write(tmp_path / "a.csv", logged()[61:])
    assert load_frequency(book).hz.tolist() == load_frequency(write_zip(tmp_path / "a.zip", *days)).hz.tolist() == HZ


def test_a_sixty_hertz_grid_is_recognised_and_deviations_take_the_nominal_that_is_given(load):
    sixty = [round(hz + 10, 3) for hz in HZ]
    assert (load(logged(sixty)).nominal_hz, load(logged(MHZ), nominal_hz=60).hz.tolist()) == (60, sixty)
    assert "60 Hz grid, but 50 Hz is wanted" in refusal(load, logged(sixty), nominal_hz=50)


def test_deviations_that_happen_to_be_near_fifty_go_by_their_heading(load):
    assert load(logged([49, 50, 51] * 40, "mHz")).hz[:3].tolist() == [50.049, 50.05, 50.051]


def test_a_logger_that_is_faster_than_its_timestamps_keeps_every_sample(load):
    frequency = load("time,hz\n" + lines("{t:%F %X},{hz}", step_s=0.1))
    assert (frequency.step_s, frequency.hz.tolist()) == (0.1, HZ)


@pytest.mark.parametrize("cell", [None, "", "NaN", 0, 5003, 47.5])
def test_a_short_gap_a_spike_or_an_impossible_value_is_bridged_with_a_note(load, cell):
    rows = logged(step_s=0.1)
    rows[41:43] = [] if cell is None else [[t, cell] for t, _ in rows[41:43]]
    frequency = load(rows)
    assert frequency.hz == pytest.approx([*HZ[:39], *np.linspace(HZ[39], HZ[42], 4), *HZ[43:]], abs=1e-9)
    assert "2 of the samples, the first at 2024-07-22 21:59:04+00:00" in frequency.notes[-1]
    assert cell in (None, "") or "row 42, column B" in frequency.notes[0]


def test_a_real_event_is_no_spike(load):
    hz = [50.0] * 50 + [49.5] + [50.0] * 9 + [48.8] * 30 + [50.0] * 30
    assert (load(logged(hz)).hz.tolist(), load(logged(hz)).notes) == (hz, ())


def test_a_long_gap_is_refused_until_the_user_says_what_to_do(load):
    rows = logged(step_s=10)[:21] + logged(step_s=10)[41:]
    assert all(words in refusal(load, rows) for words in ("row 21", "20 samples missing", "--gaps"))
    assert load(rows, gaps="zero").hz[19:41].tolist() == [HZ[19], *[50] * 20, HZ[40]]
    assert len(load(rows, gaps="skip")) == 100


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (logged(wave(120), "regd"), "give it as --signal"),
        (logged([100 * value for value in wave(120)], "regd"), "give it as --signal"),
        (logged(wave(120))[1:], "--unit hz"),
        (logged([230.0] * 120, "Hz"), "neither a grid's frequency"),
        (logged([0] * 120), "no reading"),
        (logged()[:1] + logged()[101:] + logged()[1:101], "row 22: the time goes back"),
        (
            "dtm,f\n" + "".join(lines("{t:%F %H:%M},{hz}", step_s=2).splitlines(True)[::-1][:45][::-1][:40]),
            "lost their",
        ),
    ],
)
def test_a_file_that_is_no_recording_is_refused_with_its_cause(load, content, words):
    assert words in refusal(load, content)


@pytest.mark.parametrize("name", ["netztransparenz", "elexon", "neso"])
def test_frequency_given_as_a_signal_is_pointed_to_its_option(tmp_path, name):
    for content in (OPERATORS[name][0], LOGGERS["headed mhz"]):
        message = refusal(load_signal, write(tmp_path / "a.csv", content))
        assert "--frequency" in message
        assert "percent" not in message
    assert "--frequency" in refusal(load_signal, write(tmp_path / "a.csv", GERMAN), scale=100)


def test_the_signal_command_describes_frequency_and_its_csv_loads_back(tmp_path):
    path = str(write(tmp_path / "a.csv", GERMAN))
    shown = CliRunner().invoke(main, ["signal", path]).stdout
    assert "Europe/Berlin" in shown
    assert f"{min(HZ):.3f} Hz at 2024-07-2" in shown
    again = load_frequency(write(tmp_path / "b.csv", CliRunner().invoke(main, ["signal", path, "--csv"]).stdout))
    assert (again.hz.tolist(), again.instants_s[0]) == (HZ, BEGIN.timestamp())


@pytest.mark.parametrize("scheduled", [False, True])
def test_a_fleet_or_schedule_that_sells_fcr_runs_on_synthetic_frequency_and_says_so(tmp_path, scheduled):
    fleet = tmp_path / "fleet.toml"
    CliRunner().invoke(main, ["init", str(fleet)])
    fleet.write_text('product = "fcr"\n' * (not scheduled) + fleet.read_text())
    options = ["--fleet", fleet, "--in-process", "--hours", "0.01", "--seed", "3", "--out", tmp_path / "out"]
    options += ["--schedule", write(tmp_path / "bids.csv", "start,bid_kw,product\n00:00,100,fcr\n")] * scheduled
    result = CliRunner().invoke(main, ["simulate", *map(str, options)])
    assert result.exit_code == 0, result.output
    assert "synthetic frequency (seed 3)" in result.stdout
    assert json.loads((tmp_path / "out/summary.json").read_text())["signal"]["synthetic"] is True


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--signal", "a", "--frequency", "b"], "not both"),
        (["--frequency", "a", "--scale", "2"], "--unit"),
        (["--signal", "a", "--unit", "hz"], "--unit applies to --frequency"),
    ],
)
def test_options_of_the_other_kind_of_file_are_refused(options, words):
    result = CliRunner().invoke(main, ["simulate", *options])
    assert (result.exit_code, words in result.stderr) == (2, True)


def test_synthetic_frequency_is_seeded_and_a_longer_one_begins_with_the_shorter():
    short, long = synthetic_frequency(0.5, 1), synthetic_frequency(2, 1)
    assert short.hz.tolist() == long.hz[:1800].tolist() != synthetic_frequency(0.5, 2).hz.tolist()
    assert short.synthetic


def test_an_array_must_be_in_hertz():
    assert make_frequency([59.9, 60.1]).nominal_hz == 60
    assert "must be in Hz" in refusal(make_frequency, MHZ)


@pytest.mark.parametrize(("day", "hours"), [("20251026", 25), ("20260329", 23)])
def test_the_german_days_on_which_the_clocks_change_are_whole(day, hours):
    path = real_data(f"frequency/Frequenz_{day}_{day}.csv.zip")
    with zipfile.ZipFile(path) as archive:
        rows = archive.read(archive.namelist()[0]).decode().split()[1:]
    frequency = load_frequency(path)
    assert frequency.hz.tolist() == [float(row.split(";")[2].replace(",", ".")) for row in rows]
    midnight = dt.datetime.strptime(day, "%Y%m%d").replace(tzinfo=ZoneInfo("Europe/Berlin"))
    assert np.array_equal(frequency.instants_s, midnight.timestamp() + np.arange(hours * 3600))


def test_the_two_british_recordings_of_the_blackout_agree():
    fine = load_frequency(real_data("frequency/gb-2019-08-09-frequency.csv"))
    coarse = load_frequency(real_data("frequency/elexon_15s_20190809.csv"))
    assert fine.hz.min() == 48.787
    assert abs(fine.instants_s[fine.hz.argmin()] - coarse.instants_s[coarse.hz.argmin()]) <= 15


def test_synthetic_frequency_has_the_spread_and_the_memory_of_the_real_one():
    def figures(hz):
        return [hz.std(), *(np.corrcoef(hz[:-lag], hz[lag:])[0, 1] for lag in (10, 60))]

    real = load_frequency(real_data("frequency/Frequenz_20260329_20260329.csv.zip"))
    assert figures(synthetic_frequency(48).hz) == pytest.approx(figures(real.hz), rel=0.25)
