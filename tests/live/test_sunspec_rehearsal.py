"""An aggregator and an agent, as processes, drive ten SunSpec units. Power is measured at the units."""

import contextlib
import statistics
import subprocess

import numpy as np

from bess_agent.sunspec.simulator import SunSpecSimulator
from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from common.fleet.fleet_file import load_fleet
from tests.support.programs import REGFLEET, real_data, wait_until

SPEED = 20
FIRST_SAMPLE, STEPS = 18 * 1800, 300
BID_KW = 3500
# The driver's shortest timeout, 0.5 s, does not shrink with the steps.
NOTICE_STEPS = 10


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([*REGFLEET, *map(str, arguments)]) as process:
        try:
            yield process
        finally:
            process.kill()


def test_ten_units_follow_ten_minutes_of_regd_and_one_dies_midway(broker, tmp_path):
    signal_file, topics = real_data("signals/regd-2020-07-22.csv"), Topics()
    target_kw = BID_KW * np.loadtxt(signal_file, delimiter=",", skiprows=1, usecols=1)[FIRST_SAMPLE:][:STEPS]
    errors_kw, reasons, samples_kw, died = {}, {}, [], None
    with contextlib.ExitStack() as stack:
        simulator = stack.enter_context(SunSpecSimulator(load_fleet("m5bat"), speed=SPEED))
        shared = ["--fleet", simulator.write_fleet(tmp_path / "fleet.toml"), "--broker", broker.url, "--speed", SPEED]
        viewer = Link(broker.endpoint, "viewer", [topics.status("m5bat"), topics.aggregator_telemetry])
        stack.callback(viewer.close)
        agent = stack.enter_context(
            running("agent", *shared, "--site", "m5bat", "--state", tmp_path / "state", "--device", "sunspec")
        )
        wait_until(lambda: viewer.poll(0.1), 240, "the agent")
        window = ["--signal", signal_file, "--start", "18:00", "--hours", STEPS / 1800]
        aggregator = stack.enter_context(running("aggregator", *shared, *window))
        while aggregator.poll() is None:
            samples_kw.append(simulator.power_kw())
            for message in viewer.poll(0.2 / SPEED):
                if message.topic != topics.aggregator_telemetry or not samples_kw:
                    continue
                # This message marks the end of a step. The median is the power that held for most of it.
                ended = wire.decode(FleetTelemetry, message.payload)
                step = (60 * int(ended.time[-5:-3]) + int(ended.time[-2:])) // 2
                errors_kw[step] = abs(statistics.median(samples_kw) - target_kw[step])
                reasons[step], samples_kw = ended.sites["m5bat"].reasons, []
                busiest = max(simulator.units["m5bat"], key=lambda unit: abs(unit.power_kw))
                if died is None and step >= STEPS // 2 and (lost_kw := abs(busiest.power_kw)) > 0.05 * BID_KW:
                    busiest.kill()
                    died = step
        agent.terminate()
        assert (aggregator.returncode, agent.wait(60), simulator.power_kw()) == (0, 0, 0)

    before = np.array([errors_kw.get(step, np.inf) for step in range(1, died + 1)])
    after = np.array([errors_kw.get(step, np.inf) for step in range(died + NOTICE_STEPS, STEPS)])
    print(f"{lost_kw:.0f} kW died at step {died}. Errors of the next steps, in kW:")
    print(*(f"{errors_kw.get(step, np.nan):.0f}" for step in range(died + 1, died + NOTICE_STEPS)))
    for errors in (before, after):
        on_target = (errors < 0.01 * BID_KW).sum()
        print(f"{on_target} of {len(errors)} within 1%; median {np.median(errors):.2f}, most {errors.max():.1f} kW")
        # A step lasts 0.1 s, so a busy machine makes some late. The dead unit's power is five times the tolerance.
        assert on_target > 0.7 * len(errors)
    assert "module_unreachable" in reasons[max(reasons)]
    assert any(not reasons[step] for step in reasons if step < died)
