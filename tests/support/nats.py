"""Three NATS nodes on loopback, from the shipped configuration with only its paths and addresses changed."""

import contextlib
import os
import subprocess

from regfleet.hosting.broker import find_nats
from tests.support.mosquitto import Probe, listens
from tests.support.programs import ROOT, free_port, wait_until


class Cluster(contextlib.ExitStack):
    """`certs` is a folder of `regfleet certs --nats`."""

    def __init__(self, certs):
        super().__init__()
        self.certs, self.processes = certs, {}
        self.ports, self.peer_ports = ([free_port() for _ in range(3)] for _ in range(2))

    def launch(self):
        for node in range(3):
            self.start(node)
        for node in range(3):
            self.await_node(node)
        return self

    def start(self, node):
        folder = self.certs / "broker"
        text = (ROOT / "deploy/nats/regfleet.conf").read_text()
        changes = {
            "/etc/regfleet/broker": folder,
            "/var/lib/regfleet-nats": self.certs.parent / f"store-{node}",
            "0.0.0.0:8883": f"127.0.0.1:{self.ports[node]}",
            "0.0.0.0:6222": f"127.0.0.1:{self.peer_ports[node]}",
        }
        for host, port in zip(("one", "two", "three"), self.peer_ports, strict=True):
            changes[f"{host}.example:6222"] = f"127.0.0.1:{port}"
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, str(new))
        (folder / f"node-{node}.conf").write_text(text)
        with (self.certs.parent / f"node-{node}.log").open("ab") as log:
            command = [find_nats(), "-c", folder / f"node-{node}.conf"]
            process = subprocess.Popen(command, stderr=log, env=os.environ | {"NODE": f"node-{node}"})
        self.processes[node] = process
        self.callback(process.wait)
        self.callback(process.kill)

    def await_node(self, node):
        def accepts():
            assert self.processes[node].poll() is None, (self.certs.parent / f"node-{node}.log").read_text()
            if not listens(self.ports[node]):
                return False
            with contextlib.closing(self.connect("viewer", node)) as probe:
                return probe.accepted

        wait_until(accepts, 90, f"node {node}")

    def connect(self, party, node=0, **options):
        return Probe(self.ports[node], self.certs / "ca/ca.crt", party and self.certs / party, **options)
