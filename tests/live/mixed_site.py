"""An agent and an aggregator, as processes, drive a vendor's inverter on pymodbus and a 103/124 unit by pysunspec2."""

import contextlib
import json
import subprocess
import time

import numpy as np

from common.bus.link import Link
from common.bus.topics import Topics
from tests.drivers import vendor
from tests.drivers.rig import MODULE, scaled_clock
from tests.drivers.sunspec import peer
from tests.support.programs import REGFLEET, wait_until
from tests.support.proxy import Proxy

BID_KW = 140


class MixedSite(contextlib.ExitStack):
    """Every array has the vendor's inverter first, and then the SunSpec unit. Each is to deliver half of the target."""

    def __init__(self, endpoint, folder, speed):
        super().__init__()
        self._endpoint, self._folder, self._speed, self._clock = endpoint, folder, speed, scaled_clock(speed)
        self._units = [vendor.Inverter(self._clock), peer.StorageUnit(self._clock)]
        self.processes = []

    def launch(self, *aggregator_options):
        kinds = zip((vendor, peer), self._units, strict=True)
        ports = [self.enter_context(kind.serving(unit)) for kind, unit in kinds]
        self._links = [self.enter_context(contextlib.closing(Proxy(port))) for port in ports]
        _write_files(self._folder, [int(link.url.rpartition(":")[2]) for link in self._links])
        with contextlib.closing(Link(self._endpoint, "viewer", [Topics().status("yard")])) as viewer:
            self._start("agent", "--site", "yard", "--device", "modbus", "--state", self._folder / "state")
            wait_until(lambda: viewer.poll(0.1) or self.processes[0].poll(), 240, "the agent")
        self._start("aggregator", *aggregator_options)
        return self

    def power_kw(self):
        return np.array([unit.power_kw for unit in self._units])

    def cut(self):
        """Cut the agent off from both units. Returns their power at that moment, and the seconds until each stops."""
        for link in self._links:
            link.flowing.clear()
        cut_at_kw, cut_s, stopped_s = self.power_kw(), self._clock(), np.full(2, np.inf)
        while np.isinf(stopped_s).any() and self._clock() < cut_s + 120:
            time.sleep(0.25 / self._speed)
            stopped_s = np.minimum(stopped_s, np.where(self.power_kw(), np.inf, self._clock() - cut_s))
        return cut_at_kw, stopped_s

    def _start(self, *arguments):
        shared = ["--fleet", self._folder / "fleet.toml", "--broker", self._endpoint, "--speed", self._speed]
        self.processes.append(self.enter_context(subprocess.Popen([*REGFLEET, *map(str, [*arguments, *shared])])))
        self.callback(self.processes[-1].kill)


def _write_files(folder, ports):
    vendor.write_map(folder)
    text = f'bid_kw = {BID_KW}\nstrategy = "power-share"\n[[sites]]\nname = "yard"\n'
    for name, port, kind in zip(("vendor", "sunspec"), ports, ({"register_map": "pcs.toml"}, {}), strict=True):
        entry = MODULE | {"name": name, "max_power_kw": 80, "modbus_host": "127.0.0.1", "modbus_port": port} | kind
        text += "[[sites.modules]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in entry.items())
    (folder / "fleet.toml").write_text(text)
