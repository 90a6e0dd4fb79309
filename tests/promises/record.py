"""Keep what a release writes and offers, for the tests of every later one. Run it once, on the released commit:

PYTHONPATH=RELEASE python tests/promises/record.py tests/promises/format_N

The folder must already hold the inputs: fleet.toml, north.csv and signal.csv.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import urllib.request
from pathlib import Path
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
import surface

import regfleet

REGFLEET = [sys.executable, "-P", "-m", "regfleet"]
INPUTS = ["--fleet", "fleet.toml", "--signal", "signal.csv"]
PRICES = ["--prices", "30,2", "--mileage-ratio", "3"]


def start(*arguments):
    return subprocess.Popen([*REGFLEET, *arguments], stdout=subprocess.PIPE, text=True)


def save(name, content):
    Path(name).write_text(json.dumps(content, indent=1) + "\n")


def live():
    """Run a fleet for a quarter of an hour. Returns the last message of each kind, and the dashboard's answers."""
    broker = start("broker", "--port", "0")
    url = broker.stdout.readline().strip()
    heard = {}
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: heard.update({message.topic: message.payload.hex()})
    client.connect("127.0.0.1", urlsplit(url).port)
    client.subscribe("#")
    client.loop_start()
    paced = ["--broker", url, "--speed", "20"]
    others = [
        start("agent", "--fleet", "fleet.toml", "--site", s, "--state", "state", *paced) for s in ("north", "south")
    ]
    others.append(start("dashboard", "--broker", url, "--port", "0"))
    page = others[-1].stdout.readline().split()[-1]
    while sum(topic.endswith("telemetry") for topic in heard) < 2:
        time.sleep(0.1)
    aggregator = start("aggregator", *INPUTS, "--out", "log", *paced)
    time.sleep(40)
    messages = dict(sorted(heard.items()))
    state, metrics = (urllib.request.urlopen(page + route).read().decode() for route in ("state", "metrics"))
    aggregator.wait()
    for process in [*others, broker]:
        process.terminate()
        process.wait()
    return messages, json.loads(state), metrics


def main(folder):
    os.chdir(folder)
    for name in ("run", "log", "state"):
        shutil.rmtree(name, ignore_errors=True)
    subprocess.run([*REGFLEET, "simulate", *INPUTS, "--in-process", *PRICES, "--out", "run"], check=True)
    save("fleet.json", json.loads(subprocess.check_output([*REGFLEET, "check", "fleet.toml", "--json"])))
    messages, state, metrics = live()
    save("messages.json", messages)
    for needless in [Path("run/report.html"), *Path().rglob("*.lock")]:
        needless.unlink()
    offered = {
        "names": regfleet.__all__,
        "functions": surface.functions(),
        "commands": surface.commands(),
        "dashboard_keys": sorted(surface.keys(state)),
        "metrics": sorted({line.split()[2] for line in metrics.splitlines() if line.startswith("# TYPE")}),
    }
    Path("surface.json").write_text(json.dumps(offered, separators=(",", ":")).replace('},"', '},\n"') + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
