"""An aggregator and an agent, as processes, drive ten SunSpec units. Power is measured at the units."""

import contextlib
import subprocess

import numpy as np

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.fleet.fleet_file import load_fleet
from tests.support.gateway import Gateway
from tests.support.programs import REGFLEET, real_data

SPEED = 10
BID_KW = 3500


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([*REGFLEET, *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


def test_ten_units_meet_every_value_of_regd_and_one_dies_midway(broker, tmp_path):
    day = np.loadtxt(real_data("signals/regd-2020-07-22.csv"), delimiter=",", skiprows=1, usecols=1)
    values = day[18 * 1800 :][:300:5]  # ten minutes, at every fifth sample
    with contextlib.ExitStack() as stack:
        simulator = stack.enter_context(SunSpecSimulator(load_fleet("m5bat"), speed=SPEED))
        shared = ["--fleet", simulator.write_fleet(tmp_path / "fleet.toml"), "--broker", broker.url, "--speed", SPEED]
        agent = stack.enter_context(
            running("agent", *shared, "--site", "m5bat", "--state", tmp_path / "state", "--device", "sunspec")
        )
        aggregator = stack.enter_context(running("aggregator", *shared))
        gateway = stack.enter_context(Gateway(broker.endpoint, 2 / SPEED))

        def on_target(step):
            return abs(simulator.power_kw() - BID_KW * step.signal) < 0.01 * BID_KW

        def reasons(step):
            return step.sites["m5bat"].reasons

        gateway.hold(values[0], on_target, timeout_s=240)
        for value in values[:30]:
            gateway.hold(value, on_target)
        gateway.hold(0.5, lambda step: on_target(step) and not reasons(step))
        busiest = max(simulator.units["m5bat"], key=lambda unit: unit.power_kw)
        assert busiest.power_kw > 0.05 * BID_KW
        busiest.kill()
        gateway.hold(0.5, lambda step: on_target(step) and "module_unreachable" in reasons(step))
        for value in values[30:]:
            gateway.hold(value, on_target)
        for process in (aggregator, agent):
            process.terminate()
            assert process.wait(60) == 0
        assert simulator.power_kw() == 0
