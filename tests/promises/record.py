"""Keep what a release writes and offers, for the tests of every later one. Run it once, on the released commit:

PYTHONPATH=RELEASE python tests/promises/record.py tests/promises/format_N

The folder must already hold the inputs, as format_2 does: the fleet files, their tables and register maps, a schedule
and a signal that crosses midnight.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import paho.mqtt.client as mqtt
import surface

import regfleet

REGFLEET = [sys.executable, "-P", "-m", "regfleet"]
INPUTS = ["--fleet", "fleet.toml", "--signal", "signal.csv"]
LIVE = ["--schedule", "schedule.csv", "--timezone", "Europe/Berlin"]
FCR = ["--fleet", "fleet.toml", "--product", "fcr", "--bid-kw", "100", "--frequency", "synthetic", "--hours", "0.05"]
PRICES = ["--prices", "30,2", "--mileage-ratio", "3"]


def start(*arguments):
    return subprocess.Popen([*REGFLEET, *arguments], stdout=subprocess.PIPE, text=True)


def save(name, content):
    Path(name).write_text(json.dumps(content, indent=1) + "\n")


def live(scratch):
    """Run a fleet for a quarter of an hour. Returns the last message of each kind, and the dashboard's answers.

    One site has realistic units, so that its agent has something to learn.
    """
    broker = start("broker", "--port", "0")
    url = broker.stdout.readline().strip()
    heard = {}
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: message.payload and heard.update({message.topic: message.payload.hex()})
    client.connect("127.0.0.1", urlsplit(url).port)
    client.subscribe("#")
    client.loop_start()
    wired, speed = str(Path(scratch, "wired.toml")), ["--speed", "8"]
    served = ["--site", "south", "--plant", "realistic", "--port", "0", "--write-fleet", wired]
    units = start("sunspec-sim", "--fleet", "fleet.toml", *served, *speed)
    units.stdout.readline()
    paced = ["--broker", url, *speed]
    others = [
        start("agent", "--fleet", "fleet.toml", "--site", "north", "--state", "state", *paced),
        start("agent", "--fleet", wired, "--site", "south", "--device", "sunspec", "--state", "state", *paced),
        start("dashboard", "--broker", url, "--port", "0"),
    ]
    page = others[-1].stdout.readline().split()[-1]
    while sum(topic.endswith("telemetry") for topic in heard) < 2:
        time.sleep(0.1)
    aggregator = start("aggregator", *INPUTS, *LIVE, "--out", "log", *paced)

    def command(*words):
        subprocess.run([*REGFLEET, "ctl", *words, "--broker", url, "--sender", "ada", "--timeout-s", "120"], check=True)

    def run_until(clock):
        while msgpack.unpackb(bytes.fromhex(heard["regfleet/aggregator/telemetry"]))["time"] < clock:
            time.sleep(0.1)

    command("take-out", "retired")
    command("forget", "retired")
    run_until("2026-01-06 00:01")
    command("take-out", "north/lto1")
    command("bid", "120")
    run_until("2026-01-06 00:03")
    messages = dict(sorted(heard.items()))
    state, metrics = (urllib.request.urlopen(page + route).read().decode() for route in ("state", "metrics"))
    status = json.loads(subprocess.check_output([*REGFLEET, "ctl", "status", "--json", "--broker", url]))
    command("pause")
    aggregator.wait()
    for process in [*others, units, broker]:
        process.terminate()
        process.wait()
    return messages, json.loads(state), metrics, status


def main(folder):
    os.chdir(folder)
    for name in ("run", "run_fcr", "log", "state"):
        shutil.rmtree(name, ignore_errors=True)
    subprocess.run([*REGFLEET, "simulate", *INPUTS, "--in-process", *PRICES, "--out", "run"], check=True)
    subprocess.run([*REGFLEET, "simulate", *FCR, "--in-process", "--out", "run_fcr"], check=True)
    for name in ("fleet", "devices"):
        checked = subprocess.check_output([*REGFLEET, "check", f"{name}.toml", "--json"], text=True)
        save(f"{name}.json", json.loads(checked.replace(f"{Path.cwd()}/", "")))
    with tempfile.TemporaryDirectory() as scratch:
        messages, state, metrics, status = live(scratch)
    save("messages.json", messages)
    for needless in [*Path().rglob("report.html"), *Path().rglob("*.lock")]:
        needless.unlink()
    offered = {
        "names": regfleet.__all__,
        "functions": surface.functions(),
        "commands": surface.commands(),
        "dashboard_keys": sorted(surface.keys(state)),
        "status_keys": sorted(surface.keys(status)),
        "metrics": sorted({line.split()[2] for line in metrics.splitlines() if line.startswith("# TYPE")}),
    }
    Path("surface.json").write_text(json.dumps(offered, separators=(",", ":")).replace('},"', '},\n"') + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
