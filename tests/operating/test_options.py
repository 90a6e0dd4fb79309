"""An option acts, or warns that it has no effect."""

import json
import re
import subprocess

import pytest
from click.testing import CliRunner

import regfleet
from common.fleet.settings import Settings
from regfleet.cli import main
from regfleet.cli.setting_use import USES, Run, why_unused
from tests.support.programs import REGFLEET, ROOT

FLEET = str(ROOT / "tests/promises/format_1/fleet.toml")
SHORT = ["--fleet", FLEET, "--hours", "0.005"]
# A value other than the fleet file's, for every setting that a simulation may leave unused.
OTHER = {
    "solver": "scip",
    "horizon": 3,
    "table_step": 0.2,
    "dispatch_forecast": True,
    "aging_weight": 30,
    "lookahead_s": 3000,
    "balance_usd_per_kwh": 5,
    "running_bonus_usd_per_kwh": 0.5,
    "holding_s": 80_000,
    "basepoint": True,
    "target_soc": 0.2,
    "dead_band_soc": 0.4,
    "recovery_s": 200,
    "interval_s": 20,
    "dissipate": False,
    "trade_lead_s": 0,
    "trade_margin_s": 9000,
    "curve": "49.99:1, 50.01:-1",
    "reserve_s": 1800,
    "power_ratio": 3,
    "freedoms": True,
    "reserve_mode": False,
    "autonomy_s": 0,
    "expiry_steps": 20,
    **{f"{service}_{bound}": 0.02 for service in ("dc", "dr") for bound in ("lag_s", "ramp_per_s", "window_s")},
    **{f"{service}_paid_error": 0.001 for service in ("dc", "dr")},
    **{f"{service}_unpaid_error": 1.5 for service in ("dc", "dr")},
}


def warned(text):
    return set(re.findall(r"Warning: (--[\w-]+) has no effect here", text))


def test_every_setting_says_who_uses_it():
    assert USES.keys() == Settings.model_fields.keys()


@pytest.mark.parametrize(
    "given",
    [
        {"product": "regd", "strategy": "staged", "basepoint": False},
        {"product": "pjm", "strategy": "marginal", "model": "paper"},
        {"product": "fcr", "strategy": "power-share", "basepoint": False},
        {"product": "dc-low+dm-high", "strategy": "marginal", "basepoint": False},
        {"product": "dr", "strategy": "capacity-share", "split": "offers", "basepoint": False},
    ],
    ids=lambda given: given["product"],
)
def test_the_settings_that_are_called_unused_change_nothing(given):
    run = Run("simulation", regfleet.load_fleet(FLEET).settings.changed(**given), [given["product"]])
    unused = {name: OTHER[name] for name in USES if why_unused(name, run)}
    make = regfleet.synthetic_frequency if run.follows(frequency=True) else regfleet.synthetic_signal
    plain, changed = (
        regfleet.simulate(FLEET, make(0.05), bid_kw=60, trace=True, **given | more) for more in ({}, unused)
    )
    assert len(unused) > 15 and plain.module_kw.tolist() == changed.module_kw.tolist()
    for key in ("score", "compliance", "total_usd"):
        assert json.dumps(plain.summary.get(key)) == json.dumps(changed.summary.get(key))


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        ("--product fcr --bid-kw 60 --target-soc 0.4 --reserve-s 1000", {"--target-soc"}),
        ("--target-soc 0.4 --no-dissipate --no-learn --seed 3", set()),
        ("--no-basepoint --target-soc 0.4 --no-reserve-mode", {"--target-soc", "--no-reserve-mode"}),
        ("--strategy staged --aging-weight 2 --horizon 4", {"--aging-weight", "--horizon"}),
        ("--strategy staged --split offers --aging-weight 2", set()),
        ("--overwrite --prefix other --broker-kind embedded", {"--overwrite", "--prefix", "--broker-kind"}),
        (f"--signal {ROOT / 'tests/promises/format_1/signal.csv'} --seed 3", {"--seed"}),
    ],
    ids=range(7),
)
def test_simulate_warns_of_just_the_options_that_do_nothing(arguments, unused):
    result = CliRunner().invoke(main, ["simulate", *SHORT, "--in-process", *arguments.split()])
    assert (result.exit_code, warned(result.stderr)) == (0, unused), result.output


def test_a_schedules_products_count(tmp_path):
    (tmp_path / "sold.csv").write_text("start,bid_kw,product\n00:00,60,fcr\n")
    options = ["--schedule", str(tmp_path / "sold.csv"), "--freedoms", "--dispatch-forecast"]
    result = CliRunner().invoke(main, ["simulate", *SHORT, "--in-process", *options])
    assert (result.exit_code, warned(result.stderr)) == (0, {"--dispatch-forecast"}), result.output


def test_a_variable_warns_only_if_it_is_meant_for_this_command():
    variables = {"REGFLEET_FREEDOMS": "1", "REGFLEET_SIMULATE_RESERVE_S": "1000"}
    result = CliRunner().invoke(main, ["simulate", *SHORT, "--in-process"], env=variables)
    assert (result.exit_code, warned(result.stderr)) == (0, {"--reserve-s"}), result.output


@pytest.mark.parametrize(
    ("arguments", "unused"),
    [
        ("aggregator --no-dissipate --learn --no-basepoint --model paper", {"--no-dissipate", "--learn"}),
        ("aggregator --product fcr --bid-kw 60 --target-soc 0.4 --hold-minutes 9", {"--target-soc", "--hold-minutes"}),
        ("agent --site north --state . --product fcr --dr-lag-s 1 --no-learn", {"--product", "--dr-lag-s"}),
    ],
    ids=range(3),
)
def test_a_live_process_warns_and_runs(arguments, unused, broker, tmp_path):
    command, said = [*REGFLEET, *arguments.split(), "--fleet", FLEET, "--broker", broker.url], ""
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while "INFO" not in said and (line := process.stderr.readline()):
            said += line
        process.kill()
    assert "INFO" in said and warned(said) == unused, said


def test_the_help_of_simulate_begins_with_the_common_options_and_loses_none():
    text = CliRunner().invoke(main, ["simulate", "--help"]).output
    groups = re.findall(r"^(\w[^\n]*):\n((?:  .*\n)+)", text, re.MULTILINE)
    flags = {heading: re.findall(r"^  (?:-h, )?(--[\w-]+)", rows, re.MULTILINE) for heading, rows in groups}
    assert next(iter(flags)) == "Common options" and {"--fleet", "--signal", "--out"} < set(flags["Common options"])
    assert max(map(len, flags.values())) <= 16
    every = [option.opts[0] for option in main.get_command(None, "simulate").params] + ["--help"]
    assert sorted(flag for group in flags.values() for flag in group) == sorted(
        {*every} - {"--autonomy-s", "--expiry-steps"}
    )


def test_the_help_of_a_process_leaves_out_the_settings_of_the_other():
    agent, aggregator = (CliRunner().invoke(main, [name, "--help"]).output for name in ("agent", "aggregator"))
    assert ("--learn" in agent, "--learn" in aggregator) == (True, False)
    assert ("--reserve-s" in agent, "--reserve-s" in aggregator) == (False, True)
