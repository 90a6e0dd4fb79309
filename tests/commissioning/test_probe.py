"""`regfleet probe`."""

import asyncio
import itertools
import json
import re
import signal
import subprocess
import tomllib

import pytest
from click.testing import CliRunner

from bess_agent.commissioning.probe import inspect_module
from bess_agent.commissioning.step_test import step_test
from bess_agent.drivers.register_map.file import shipped_path
from bess_agent.drivers.wiring import wire
from bess_agent.sunspec.simulator import SunSpecSimulator
from common.errors import InputError
from regfleet.cli.probe import command
from tests.drivers import vendor
from tests.drivers.rig import MODULE, at, scaled_clock, yard
from tests.drivers.sunspec import peer
from tests.drivers.test_shipped_maps import installed
from tests.support.programs import REGFLEET, free_port, run_regfleet, wait_until


def test_it_reads_and_says_what_is_missing_and_writes_nothing_unless_confirmed(tmp_path):
    with SunSpecSimulator(yard({"soc": 0.42}, {})) as simulator:
        path, units = simulator.write_fleet(tmp_path / "fleet.toml"), simulator.units["yard"]
        units[1].reports_soc = False
        both = run_regfleet("probe", "--fleet", path)
        declined = run_regfleet("probe", "--fleet", path, "--module", "m0", "--step-kw", 10, input="n\n")
    first, second = both.stdout.split("Module ")[1:]
    assert re.search(r"models 1, 701, 702, 704.*SoC +42.0%.*50.000 Hz.*It can be driven", first, re.DOTALL)
    assert "Problem: it reports no SoC" in second
    assert (both.returncode, declined.returncode, [unit.writes for unit in units]) == (1, 1, [0, 0])


def test_the_step_test_prints_the_response_as_lines_of_a_fleet_file(tmp_path):
    response = {"dead_time_s": 2.0, "lag_s": 1.5, "wake_s": 4.0}
    with SunSpecSimulator(yard(response), speed=10) as simulator:
        path = simulator.write_fleet(tmp_path / "fleet.toml")
        result = run_regfleet("probe", "--fleet", path, "--step-kw", 20, "--yes", "--speed", 10)
        assert (result.returncode, simulator.units["yard"][0].setpoint_kw) == (0, 0), result.stdout
    assert "it stopped by itself" in result.stdout
    assert tomllib.loads(result.stdout[result.stdout.index("# The") :]) == pytest.approx(response, abs=0.9)


def test_a_step_test_that_is_stopped_leaves_the_unit_at_zero(tmp_path):
    with SunSpecSimulator(yard({}), speed=5) as simulator:
        (unit,), path = simulator.units["yard"], simulator.write_fleet(tmp_path / "fleet.toml")
        unit.reverts = False
        arguments = ["probe", "--fleet", path, "--step-kw", "20", "--yes", "--speed", "2"]
        with subprocess.Popen([*REGFLEET, *arguments], stdout=subprocess.DEVNULL) as process:
            wait_until(lambda: unit.power_kw)
            process.send_signal(signal.SIGTERM)
        assert (process.returncode, unit.power_kw) == (130, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--module", "m7"], 'no module or meter "m7"'),
        (["--step-kw", "5"], "Choose it with --module"),
        *((["--module", "m0", "--step-kw", kw], "at most the module's 100 kW") for kw in ("0", "-5", "nan", "101")),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_touched(tmp_path, arguments, message):
    with SunSpecSimulator(yard({}, {})) as simulator:
        path = simulator.write_fleet(tmp_path / "fleet.toml")
    result = CliRunner().invoke(command, ["--fleet", str(path), *arguments])
    assert isinstance(result.exception, InputError) and message in str(result.exception)


def problems_of(changes, step_kw=20.0):
    return " ".join(step_test(yard(changes).sites[0], "paper", step_kw, 20.0, print).findings.problems)


WATTS = '{{ address = {}, type = "int32", unit = "W", positive = "{}", scale = {} }}'


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ({}, "^$"),
        ({"setpoint": WATTS.format(200, "discharge", 1)}, "the sign is wrong: asked for 20 kW, it reads -20"),
        ({"setpoint": WATTS.format(200, "discharge", 1), "power": WATTS.format(100, "discharge", 1)}, "in both"),
        ({"power": WATTS.format(100, "charge", 10)}, "Check the scale"),
    ],
)
def test_the_step_test_finds_what_is_wrong_with_a_map(tmp_path, lines, problem):
    inverter = vendor.Inverter(scaled_clock(20))
    with vendor.serving(inverter) as port:
        assert re.search(problem, problems_of(at(port, register_map=vendor.write_map(tmp_path, **lines))))
    assert inverter.setpoint_kw() == 0


def test_the_step_test_finds_a_unit_that_never_reverts_and_leaves_a_running_one_alone():
    unit = peer.StorageUnit(scaled_clock(20))
    unit.reverts, unit.own_kw = False, 30.0
    with peer.serving(unit) as port:
        assert "it is running" in problems_of(at(port)) and not unit.written
        unit.own_kw = 0.0
        assert "it did not revert" in problems_of(at(port))
    assert unit.power_kw == 0


def test_an_address_where_nothing_listens_is_a_problem():
    ((module, address, dialect),) = wire(yard(at(free_port())).sites[0]).modules
    assert asyncio.run(inspect_module(module, address, dialect)).problems == ["it does not answer (no connection)"]


def test_the_step_test_tells_a_watchdog_that_reads_feed(tmp_path):
    with installed("sinexcel-pws2", tmp_path) as (mock, keys):
        (path := tmp_path / "mine.toml").write_text(
            shipped_path("sinexcel-pws2").read_text().replace(", fed_by_reads = true", "")
        )
        findings = step_test(yard(keys | {"register_map": str(path)}).sites[0], "paper", 5.0, 20.0, print).findings
    assert findings.problems == [] and "any request feeds its watchdog" in findings.remarks[-1]
    assert mock.power_kw == 0


def probed(keys, folder, *arguments, **site):
    def table(values):
        return (
            "{ "
            + ", ".join(f"{k} = {table(v) if isinstance(v, dict) else json.dumps(v)}" for k, v in values.items())
            + " }"
        )

    (path := folder / "fleet.toml").write_text(
        f"sites = [{table({'name': 'yard', **site})[:-1]}, modules = [{table({'name': 'm', **MODULE, **keys})}] }}]"
    )
    return CliRunner().invoke(command, ["--fleet", str(path), "--speed", "20", *arguments])


def test_it_reads_a_bms_and_a_connection_meter_and_says_what_a_shipped_map_guesses(tmp_path):
    with (
        installed("refustore-88k", tmp_path) as (mock, keys),
        peer.serving(peer.PeerUnit({203: {"W": -123, "W_SF": 2}})) as port,
    ):
        result = probed(keys, tmp_path, connection_meter=at(port))
    assert (result.exit_code, mock.writes) == (0, []), result.output
    expected = r"BMS of .*SoC +62.0%.*not been tried on hardware.*Unconfirmed: The heartbeat's.*12.30 kW of export"
    assert re.search(expected, result.output, re.DOTALL)


def test_a_limit_that_a_map_lacks_is_not_reported(tmp_path):
    with installed("kostal-plenticore", tmp_path) as (_, keys):
        assert re.search("Discharge limit +not reported", probed(keys, tmp_path).output)


def test_the_step_test_catches_a_wrong_guess_of_a_slow_device_s_sign(tmp_path):
    with installed("sigenergy", tmp_path) as (mock, keys):
        mock.asked_kw = lambda: -mock.held[40001] / 1000
        findings = step_test(yard(keys).sites[0], "paper", 2.0, 20.0, print).findings
    assert len(findings.problems) == 1 and "the sign is wrong" in findings.problems[0] and mock.power_kw == 0
    assert min(b - a for a, b in itertools.pairwise(mock.requests)) >= mock.gap_s
