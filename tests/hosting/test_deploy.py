"""deploy/ and the workflow, as far as they can be checked with no container engine and no running systemd."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
import yaml

from common.bus import wire
from common.bus.messages import FleetTelemetry
from common.bus.topics import Topics
from common.fleet.fleet_file import load_fleet
from regfleet.cli import main
from regfleet.hosting.certs import make_certificates
from tests.support.mosquitto import Probe, listens, mosquitto
from tests.support.programs import REGFLEET, ROOT, free_port, program, wait_until

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
UNITS = sorted((DEPLOY / "systemd").glob("*.service"))
WORKFLOW = ROOT / ".github/workflows/containers.yml"
SITES = [site.name for site in load_fleet("five-sites").sites]


@pytest.mark.parametrize(
    ("schema", "path"), [("compose-spec", DEPLOY / "compose.yaml"), ("github-workflows", WORKFLOW)]
)
def test_files_follow_their_published_schemas(schema, path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", f"vendor.{schema}", path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_no_container_is_root_reachable_from_outside_or_holds_a_key_of_another():
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["1000:1000"]
    parties = {"mosquitto": "/broker", "dashboard": "/viewer", "aggregator": "/aggregator", "certs": ""}
    for name, service in SERVICES.items():
        assert service["user"].endswith(":-1000:1000}")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        mounted = [volume.split(":")[0] for volume in service["volumes"] if volume.startswith("./certs")]
        assert mounted == ["./certs" + parties.get(name, f"/sites/{name}")]


class ComposeAsProcesses:
    """Runs the compose file's own commands. Mount points become folders, and addresses free loopback ports."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.processes, self.web_port = folder, stack, {}, free_port()
        self._addresses = {"0.0.0.0": "127.0.0.1", "8080": str(self.web_port)}
        assert self.start("certs").wait(120) == 0
        configuration = Path(self._local("mosquitto", "/mosquitto/config/mosquitto.conf")).read_text()
        self.port = stack.enter_context(mosquitto(folder, self._local("mosquitto", configuration)))
        self._addresses["mosquitto:8883"] = f"127.0.0.1:{self.port}"

    def start(self, name):
        service = SERVICES[name]
        environment = {key: self._local(name, value) for key, value in service.get("environment", {}).items()}
        command = [*REGFLEET, *(self._local(name, word) for word in shlex.split(service["command"]))]
        process = subprocess.Popen(command, env=os.environ | environment | {"REGFLEET_SPEED": "5"})
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        self.processes[name] = process
        return process

    def viewer(self, topic):
        certs = self.folder / "certs"
        return Probe(self.port, certs / "ca/ca.crt", certs / "viewer").subscribe(topic)

    def _local(self, name, text):
        words = dict(self._addresses)
        for source, target, *_ in (volume.split(":") for volume in SERVICES[name]["volumes"]):
            words[target] = str((DEPLOY if source.startswith("./mosquitto") else self.folder) / source)
        pattern = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
        return re.sub(pattern, lambda match: words[match[0]], text)


@pytest.fixture
def compose(tmp_path):
    with contextlib.ExitStack() as stack:
        fleet = ComposeAsProcesses(tmp_path, stack)
        # One agent goes first, so that five do not compile the same kernels side by side.
        with contextlib.closing(fleet.viewer(Topics().status("+"))) as viewer:
            first = fleet.start(SITES[0])
            wait_until(lambda: viewer.received() or first.poll() is not None, 240, "the first agent")
        for name in SERVICES.keys() - {"certs", "mosquitto", SITES[0]}:
            fleet.start(name)
        yield fleet


def test_the_compose_fleet_tracks_over_tls_shows_on_the_dashboard_and_stops_cleanly(compose):
    steps = []

    def tracking():
        assert all(process.poll() is None for name, process in compose.processes.items() if name != "certs")
        steps.extend(wire.decode(FleetTelemetry, payload) for _, payload in viewer.received())
        return len(steps) >= 5 and all(
            [step.sites[site].health for site in SITES] == ["ok"] * 5
            and abs(step.target_kw) > 0.05 * step.bid_kw
            and abs(step.delivered_kw - step.target_kw) < 0.001 * step.bid_kw
            for step in steps[-5:]
        )

    with contextlib.closing(compose.viewer(Topics().aggregator_telemetry)) as viewer:
        wait_until(tracking, 240, "five steps of tracking")
    assert steps[-1].synthetic

    def get(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{compose.web_port}{path}", timeout=30) as response:
            return response.read().decode()

    wait_until(lambda: listens(compose.web_port))
    assert "<html" in get("/")
    # The workflow makes the same check of the real containers.
    healthy = re.search(r"grep -c '(.*?)'", WORKFLOW.read_text())[1]
    wait_until(lambda: len(re.findall(healthy, get("/metrics"), re.MULTILINE)) == 5, what="five healthy sites")

    for process in compose.processes.values():
        process.terminate()
    assert {name: process.wait(60) for name, process in compose.processes.items()} == dict.fromkeys(
        compose.processes, 0
    )
    for path in ("results/steps.csv", *SITES):
        assert (compose.folder / path).exists()


def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/regfleet/bin/regfleet", sys.executable))
    names = [tmp_path / unit.name.replace("@", "@north") for unit in UNITS]
    result = subprocess.run([program("systemd-analyze"), "verify", *names], capture_output=True, text=True)
    # An unknown key is only a warning, and leaves the exit code at 0.
    complaints = [line for line in result.stderr.splitlines() if "regfleet" in line]
    assert (len(names), result.returncode, complaints) == (3, 0, [])


@pytest.mark.parametrize("unit", UNITS, ids=lambda path: path.stem)
def test_each_units_command_and_environment_are_understood(unit, tmp_path, monkeypatch):
    make_certificates(tmp_path, ["north"], ["broker.example"])
    text = unit.read_text().replace("\\\n", " ").replace("%i", "north").replace("/etc/regfleet", str(tmp_path))
    credentials = tmp_path / "credentials"
    credentials.mkdir()
    for name, source in re.findall(r"^LoadCredential=(.*?):(.*)", text, re.MULTILINE):
        os.link(source, credentials / name)
    settings = (DEPLOY / "systemd/regfleet.env").read_text() + text.replace("\nEnvironment=", "\n")
    for key, value in re.findall(r"^(REGFLEET_\w+)=(.*)", settings, re.MULTILINE):
        monkeypatch.setenv(key, value)
    line = re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1].replace("${CREDENTIALS_DIRECTORY}", str(credentials))
    _, name, *arguments = shlex.split(line)
    options = main.get_command(None, name).make_context(name, arguments).params
    assert (options["broker"], options["key_file"]) == (("mqtts://broker.example:8883",), credentials / "key.pem")
    assert options.get("device") == ("sunspec" if name == "agent" else None)
