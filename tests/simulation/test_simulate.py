"""`regfleet simulate` and the Python API, as a user runs them."""

import csv
import json
import re
import signal
import subprocess

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import regfleet
from regfleet.cli import main
from tests.support.programs import REGFLEET, ROOT, free_port, program, real_data, run_regfleet, wait_until


def in_process(*arguments, **options):
    before = signal.getsignal(signal.SIGTERM)
    try:
        return CliRunner().invoke(main, ["simulate", "--in-process", *map(str, arguments)], **options)
    finally:
        signal.signal(signal.SIGTERM, before)


def figures(folder):
    summary = json.loads((folder / "summary.json").read_text())
    del summary["seconds_per_step"]
    return summary, (folder / "steps.csv").read_text()


@pytest.fixture(scope="module")
def real_hour(tmp_path_factory):
    arguments = ["--signal", real_data("signals/regd-2020-07-22.csv"), "--start", "18:00", "--hours", 1]
    arguments += ["--fleet", "five-sites", "--strategy", "priority"]
    folder = tmp_path_factory.mktemp("in-process")
    assert in_process(*arguments, "--out", folder).exit_code == 0
    return arguments, figures(folder)


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_either_broker_gives_the_figures_of_one_process(real_hour, kind, tmp_path):
    if kind == "mosquitto":
        program("mosquitto")
    arguments, expected = real_hour
    result = run_regfleet("simulate", *arguments, "--broker-kind", kind, "--out", tmp_path)
    assert (result.returncode, f"Started the {kind} broker" in result.stderr) == (0, True), result.stderr
    assert figures(tmp_path) == expected
    assert all(site in result.stdout for site in expected[0]["sites"])


def test_an_existing_broker_can_be_used(broker, tmp_path):
    arguments = ["--fleet", "m5bat", "--hours", 0.1]
    result = run_regfleet("simulate", *arguments, "--broker", broker.url, "--out", tmp_path / "broker")
    assert result.returncode == in_process(*arguments, "--out", tmp_path / "alone").exit_code == 0
    assert figures(tmp_path / "broker") == figures(tmp_path / "alone")


@pytest.mark.parametrize(
    ("victim", "code", "message"),
    [("Ctrl-C", 130, "Interrupted"), ("site_process", 1, "was killed"), ("broker.conf", 1, "broker ended")],
)
def test_an_interrupted_run_says_why_keeps_its_rows_and_leaves_no_process(victim, code, message, tmp_path):
    fleet, sites = ("five-sites", 5) if victim == "Ctrl-C" else ("m5bat", 1)
    command, rows = (
        [*REGFLEET, "simulate", "--fleet", fleet, "--speed", "50", "--out", tmp_path],
        tmp_path / "steps.csv",
    )
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(lambda: rows.exists() and rows.read_text().count("\n") > 3, 120, "some rows")
            children = psutil.Process(process.pid).children(recursive=True)
            if victim == "Ctrl-C":
                process.send_signal(signal.SIGINT)
            else:
                next(child for child in children if victim in " ".join(child.cmdline())).kill()
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert (len(children), process.returncode) == (sites + 1, code)
    assert message in errors and "Traceback" not in errors
    assert not [child for child in children if child.is_running()]
    assert rows.read_text().endswith("\n")


def test_the_trace_adds_up_and_every_output_says_that_the_signal_is_synthetic(tmp_path):
    result = in_process("--fleet", "m5bat", "--hours", 0.1, "--trace", "--out", tmp_path)
    steps, modules = (list(csv.reader((tmp_path / f"{n}.csv").read_text().splitlines())) for n in ("steps", "modules"))
    assert steps[0][:6] == ["time", "signal", "basepoint_kw", "target_kw", "delivered_kw", "m5bat_kw"]
    assert (modules[0][:2], len(modules)) == (["time", "m5bat/Pb1"], 181)
    delivered_kw = np.array(modules)[1:, 1:].astype(float).sum(axis=1)
    assert delivered_kw == pytest.approx([float(row[4]) for row in steps[1:]], abs=1e-3)
    assert figures(tmp_path)[0]["signal"]["synthetic"] is True
    assert "synthetic" in result.stdout.lower() and "synthetic" in (tmp_path / "report.html").read_text().lower()


def test_earlier_results_are_replaced_only_when_asked(tmp_path):
    arguments = ["--fleet", "m5bat", "--hours", 0.01, "--out", tmp_path]
    in_process(*arguments, "--trace")
    (tmp_path / "notes.txt").write_text("mine")
    first, refused = figures(tmp_path), in_process(*arguments, "--strategy", "staged")
    assert (refused.exit_code, "--overwrite" in refused.stderr, figures(tmp_path)) == (2, True, first)
    assert in_process(*arguments, "--strategy", "staged", "--overwrite").exit_code == 0
    assert figures(tmp_path)[0]["strategy"] == "staged"
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "report.html", "steps.csv", "summary.json"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--trace"], "needs --out"),
        (["--bid-kw", "-5"], "bid"),
        (["--bid-kw", "nan"], "bid"),
        (["--horizon", "0"], "horizon"),
        (["--fleet", "nowhere.toml"], "nowhere.toml"),
        (["--dashboard"], "--in-process"),
    ],
)
def test_bad_input_exits_2_with_its_cause(arguments, message):
    result = in_process(*arguments)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_a_broker_that_is_not_there_exits_2():
    result = run_regfleet("simulate", "--fleet", "m5bat", "--broker", f"mqtt://127.0.0.1:{free_port()}")
    assert (result.returncode, "no broker can be reached" in result.stderr) == (2, True)


def test_options_come_from_the_environment_and_the_command_line_wins(tmp_path):
    variables = {"REGFLEET_FLEET": "m5bat", "REGFLEET_SIMULATE_BID_KW": "123", "REGFLEET_STRATEGY": "priority"}
    in_process("--hours", 0.01, "--strategy", "staged", "--out", tmp_path, env=variables)
    summary = figures(tmp_path)[0]
    assert (summary["fleet"], summary["bid_kw"], summary["strategy"]) == ("m5bat", 123, "staged")


def test_a_request_beyond_the_fleets_power_is_served_as_far_as_possible_with_its_reason():
    result = regfleet.simulate("m5bat", regfleet.make_signal([1.0, -1.0]), bid_kw=50_000)
    assert (np.abs(result.delivered_kw) > 4500).all()
    assert result.summary["shortfall_kwh"] == {"power_limit": pytest.approx(result.summary["mismatch_kwh"])}
    assert "--bid-kw" in result.summary["hints"][0]


def test_the_api_page_names_the_whole_api_and_its_example_runs(capsys):
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in regfleet.__all__ if f"`{name}" not in page or not getattr(regfleet, name)] == []
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert "(1800, 10)" in capsys.readouterr().out
