"""An agent and an aggregator, as processes, drive a vendor's inverter on pymodbus and a 103/124 unit by pysunspec2."""

import contextlib
import json
import statistics
import subprocess
from typing import NamedTuple

import numpy as np

from common.bus import wire
from common.bus.link import Link
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from tests.drivers import vendor
from tests.drivers.rig import MODULE, scaled_clock
from tests.drivers.sunspec import peer
from tests.support.programs import REGFLEET, wait_until
from tests.support.proxy import Proxy

BID_KW = 140
# The signal ends on a long, steady request, during which the link is cut.
_TAIL, _STEPS_TO_CUT = [0.5] * 300, 5


class Outcome(NamedTuple):
    """Each array has a column for the vendor's inverter, and one for the SunSpec unit."""

    error_share: np.ndarray  # per step: the true power less half the target, over half the bid
    cut_at_kw: np.ndarray
    stopped_after_s: np.ndarray


def follow_then_cut(values, endpoint, folder, speed):
    clock, topics = scaled_clock(speed), Topics()
    units = [vendor.Inverter(clock), peer.StorageUnit(clock)]
    with contextlib.ExitStack() as stack:
        ports = [stack.enter_context(kind.serving(unit)) for kind, unit in zip((vendor, peer), units, strict=True)]
        links = [stack.enter_context(contextlib.closing(Proxy(port))) for port in ports]
        _write_files(folder, [int(link.url.rpartition(":")[2]) for link in links], [*values, *_TAIL])
        viewer = Link(endpoint, "viewer", [topics.status("yard"), topics.aggregator_telemetry])
        stack.callback(viewer.close)

        def start(*arguments):
            shared = ["--fleet", folder / "fleet.toml", "--broker", endpoint, "--speed", speed]
            process = stack.enter_context(subprocess.Popen([*REGFLEET, *map(str, [*arguments, *shared])]))
            stack.callback(process.kill)
            return process

        agent = start("agent", "--site", "yard", "--device", "modbus", "--state", folder / "state")
        wait_until(lambda: viewer.poll(0.1) or agent.poll(), 240, "the agent")
        aggregator = start("aggregator", "--signal", folder / "signal.csv")
        errors, samples_kw = [], []
        while len(errors) < len(values) + _STEPS_TO_CUT:
            assert (agent.poll(), aggregator.poll()) == (None, None)
            samples_kw.append([unit.power_kw for unit in units])
            for message in viewer.poll(0.25 / speed):
                if message.topic == topics.aggregator_telemetry and samples_kw:
                    # This message marks the end of a step. The median is the power that held for most of it.
                    half_kw = wire.decode(FleetTelemetry, message.payload).target_kw / 2
                    errors.append([statistics.median(kw) - half_kw for kw in zip(*samples_kw, strict=True)])
                    samples_kw = []
        for link in links:
            link.flowing.clear()
        cut_at_kw, cut_s, stopped_s = np.array([unit.power_kw for unit in units]), clock(), np.full(2, np.inf)
        while np.isinf(stopped_s).any() and clock() < cut_s + 120:
            viewer.poll(0.25 / speed)
            stopped_s = np.minimum(stopped_s, [np.inf if unit.power_kw else clock() - cut_s for unit in units])
    return Outcome(np.array(errors[: len(values)]) / (BID_KW / 2), cut_at_kw, stopped_s)


def _write_files(folder, ports, values):
    vendor.write_map(folder)
    text = f'bid_kw = {BID_KW}\nstrategy = "power-share"\n[[sites]]\nname = "yard"\n'
    for name, port, kind in zip(("vendor", "sunspec"), ports, ({"register_map": "pcs.toml"}, {}), strict=True):
        entry = MODULE | {"name": name, "max_power_kw": 80, "modbus_host": "127.0.0.1", "modbus_port": port} | kind
        text += "[[sites.modules]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in entry.items())
    (folder / "fleet.toml").write_text(text)
    rows = (f"{i // 1800:02}:{i // 30 % 60:02}:{i % 30 * 2:02},{value:.5f}\n" for i, value in enumerate(values))
    (folder / "signal.csv").write_text("time,signal\n" + "".join(rows))
