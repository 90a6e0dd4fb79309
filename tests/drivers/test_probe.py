"""`regfleet probe`."""

import asyncio
import re
import signal
import subprocess
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from bess_agent.drivers.probe import inspect_module
from bess_agent.drivers.step_fit import fit_step
from bess_agent.drivers.step_test import step_test
from bess_agent.drivers.wiring import wire
from bess_agent.sunspec.simulator import SunSpecSimulator
from common.errors import InputError
from regfleet.cli.probe import command
from tests.drivers import vendor
from tests.drivers.rig import at, scaled_clock, yard
from tests.drivers.sunspec import peer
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
    ((module, address, dialect),) = wire(yard(changes).sites[0]).modules
    return " ".join(asyncio.run(step_test(module, address, dialect, step_kw, 20.0, print)).findings.problems)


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


@pytest.mark.parametrize(("dead_s", "lag_s"), [(0.6, 0.7), (1.6, 4.0), (3.0, 0.0)])
def test_the_fit_sees_through_noise(dead_s, lag_s):
    time_s = np.arange(0.1, 25, 0.1)
    clean_kw = -20 * (time_s > dead_s) * (1 - np.exp(-np.maximum(time_s - dead_s, 0) / max(lag_s, 1e-9)))
    fit = fit_step(time_s, clean_kw + np.random.default_rng(1).normal(0, 0.5, len(time_s)))
    assert fit == pytest.approx((dead_s, lag_s, -20), abs=0.3)
