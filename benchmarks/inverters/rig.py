"""Run `regfleet agent` and `regfleet aggregator` against mock inverters, over Modbus TCP and Mosquitto."""

import asyncio
import bisect
import collections
import math
import os
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import msgpack
import paho.mqtt.client as mqtt

from benchmarks.inverters.unit import WEAR, Unit, racks, wear_usd

REGFLEET = [sys.executable, "-m", "regfleet"]
SPEED = 2.0


class Rig:
    """`sites` maps a name to its units, all behind one port. `events` are (seconds into the signal, function)."""

    def __init__(
        self,
        sites,
        signal,
        bid_kw,
        strategy="marginal",
        speed=SPEED,
        events=(),
        connections=99,
        quiet_s=0.0,
        baud=0,
        name="run",
    ):
        self.sites = sites if isinstance(sites, dict) else {"site": sites}
        self.units = [unit for units in self.sites.values() for unit in units]
        self.signal, self.bid_kw, self.strategy, self.speed, self.name = signal, bid_kw, strategy, speed, name
        self.events, self.connections, self.quiet_s, self.baud = (
            sorted(events, key=lambda e: e[0]),
            connections,
            quiet_s,
            baud,
        )
        self.origin, self.ports, self.processes = time.monotonic(), {}, {}
        self.samples, self.steps, self.telemetry, self.zero = [], [], collections.defaultdict(list), None

    def now(self):
        return (time.monotonic() - self.origin) * self.speed

    async def _plant(self, ready):
        servers = []
        for site, units in self.sites.items():
            servers.append(await asyncio.start_server(self._gateway(units), "127.0.0.1", 0))
            self.ports[site] = servers[-1].sockets[0].getsockname()[1]
        ready.set()
        while not self.done:
            now = self.now()
            for unit in self.units:
                unit.advance(now)
                unit.socs.append(unit.soc)
            self.samples.append((now, sum(unit.kw for unit in self.units)))
            while self.events and self.zero is not None and now - self.zero >= self.events[0][0]:
                self.events.pop(0)[1](self)
            await asyncio.sleep(0.1 / self.speed)

    def _gateway(self, units):
        clients, bus = set(), asyncio.Lock()

        async def handle(reader, writer):
            opened = self.now()
            try:
                if len(clients) >= self.connections:
                    return
                clients.add(writer)
                while True:
                    number, _, length, unit_id = struct.unpack(">HHHB", await reader.readexactly(7))
                    pdu, unit = await reader.readexactly(length - 1), units[unit_id - 1]
                    if unit.silent or self.now() - opened < self.quiet_s:
                        continue
                    async with bus:
                        unit.advance(self.now())
                        answer = unit.serve(pdu)
                        if self.baud:  # address, checksum and the gap between frames, at ten bits a byte
                            await asyncio.sleep((len(pdu) + len(answer) + 13) * 10 / self.baud / self.speed)
                    writer.write(struct.pack(">HHHB", number, 0, len(answer) + 1, unit_id) + answer)
            except (asyncio.IncompleteReadError, OSError, asyncio.CancelledError):
                pass
            finally:
                clients.discard(writer)
                writer.close()

        return handle

    def _hear(self, client, data, message):
        now, body = self.now(), msgpack.unpackb(message.payload)
        if message.topic.endswith("aggregator/telemetry"):
            self.zero = now - 2 if self.zero is None else self.zero
            self.steps.append((now, body))
        else:
            self.telemetry[message.topic.split("/")[2]].append((now, body))

    def _start(self, name, *command):
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with (self.folder / f"{name}.log").open("a") as log:
            self.processes[name] = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log, env=env)

    def run(self):
        self.done, ready = False, threading.Event()
        self.folder = Path(tempfile.mkdtemp(prefix=f"{self.name}-"))
        plant = threading.Thread(target=lambda: asyncio.run(self._plant(ready)), daemon=True)
        plant.start()
        ready.wait()
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        text = f'bid_kw = {self.bid_kw}\nstrategy = "{self.strategy}"\n'
        for site, units in self.sites.items():
            text += f'[[sites]]\nname = "{site}"\n'
            for i, unit in enumerate(units, 1):
                exponent, price = WEAR[unit.spec["chemistry"]]
                fields = unit.spec | {"aging_exponent": exponent, "replacement_usd_per_kwh": price}
                fields |= {"modbus_host": "127.0.0.1", "modbus_port": self.ports[site], "modbus_unit": i}
                text += "[[sites.modules]]\n" + "".join(f"{key} = {value!r}\n" for key, value in fields.items())
        (self.folder / "fleet.toml").write_text(text)
        (self.folder / "signal.csv").write_text(
            "time,regd\n"
            + "".join(
                f"{time.strftime('%H:%M:%S', time.gmtime(2 * i))},{value:.6f}\n" for i, value in enumerate(self.signal)
            )
        )
        (self.folder / "broker.conf").write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        shared = ("--fleet", "fleet.toml", "--broker", f"mqtt://127.0.0.1:{port}", "--speed", str(self.speed))
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda c, *_: c.subscribe(
            [("regfleet/aggregator/telemetry", 0), ("regfleet/sites/+/telemetry", 0)]
        )
        client.on_message = self._hear
        try:
            self._start("broker", shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", "broker.conf")
            client.connect_async("127.0.0.1", port)
            client.loop_start()
            for site in self.sites:
                self._start(
                    site, *REGFLEET, "agent", "--site", site, "--device", "sunspec", "--state", "state", *shared
                )
            deadline = time.monotonic() + 300
            while len(self.telemetry) < len(self.sites):
                if time.monotonic() > deadline or any(p.poll() is not None for p in self.processes.values()):
                    raise RuntimeError(
                        "The rig did not start: " + "".join(f.read_text() for f in self.folder.glob("*.log"))
                    )
                time.sleep(0.2)
            self._start("aggregator", *REGFLEET, "aggregator", "--signal", "signal.csv", "--out", "out", *shared)
            self.processes["aggregator"].wait(300 + 2 * len(self.signal) / self.speed)
        finally:
            for process in reversed(self.processes.values()):
                process.terminate()
                try:
                    process.wait(20)
                except subprocess.TimeoutExpired:
                    process.kill()
            client.loop_stop()
            self.done = True
            plant.join(5)
        self.log = "".join((self.folder / f"{site}.log").read_text() for site in self.sites)
        shutil.rmtree(self.folder)
        return self

    def window(self, start=20, end=math.inf):
        """(began, ended, fleet telemetry) of the steps in this part of the signal. The last step is cut short."""
        pairs = zip(self.steps, self.steps[1:-1], strict=False)
        return [(a, b, step) for (a, _), (b, step) in pairs if start <= a - self.zero < end and b - a < 3]

    def trace(self, start=20, end=math.inf):
        """(time, target, true power) ten times a second."""
        times = [t for t, _ in self.samples]
        return [
            (t, step["target_kw"], kw)
            for a, b, step in self.window(start, end)
            for t, kw in self.samples[bisect.bisect(times, a) : bisect.bisect(times, b)]
        ]

    def error(self, start=20, end=math.inf):
        """Mean |target - true power|, in % of the bid."""
        trace = self.trace(start, end)
        return 100 * sum(abs(target - kw) for _, target, kw in trace) / len(trace) / self.bid_kw

    def floor(self, **quirks):
        """The same error for one always-awake unit with these quirks that is simply handed the target."""
        unit, total, trace = Unit(racks(1, power_kw=self.bid_kw)[0], **quirks), 0.0, self.trace(0)
        unit.t = trace[0][0]
        for t, target, _ in trace:
            unit.advance(t)
            unit.command(target or 1e-9)
            unit.advance(t)
            total += abs(target - unit.kw) * (t - self.zero >= 20)
        return 100 * total / sum(t - self.zero >= 20 for t, _, _ in trace) / self.bid_kw

    def reasons(self, start=20, end=math.inf):
        """The % of steps in which any site gave each reason."""
        steps = self.window(start, end)
        counts = collections.Counter(
            r for *_, s in steps for r in {r for v in s["sites"].values() for r in v["reasons"]}
        )
        return {reason: round(100 * n / len(steps)) for reason, n in counts.most_common()}

    def starts(self, start=20):
        return sum(start <= t - self.zero and t < self.steps[-1][0] for unit in self.units for t in unit.starts)

    def booked(self, key="aging_usd"):
        return sum(heard[-1][1]["totals"][key] for heard in self.telemetry.values())

    def true_wear_usd(self):
        return sum(wear_usd(unit.spec, unit.socs) for unit in self.units)
