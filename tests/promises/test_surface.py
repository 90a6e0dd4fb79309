"""A program written against the first release keeps working. record.py listed what that release offers."""

import json
import subprocess
import urllib.request
from pathlib import Path

import pytest

import regfleet
from common.bus.link import Link
from tests.promises import surface
from tests.support.programs import REGFLEET, wait_until

STORED = Path(__file__).with_name("format_1")
OFFERED = json.loads((STORED / "surface.json").read_text())


@pytest.mark.parametrize("name", OFFERED["names"])
def test_a_public_name_is_still_there(name):
    assert name in regfleet.__all__ and callable(getattr(regfleet, name))


@pytest.mark.parametrize("name", OFFERED["functions"])
def test_a_function_takes_the_calls_that_it_took(name):
    old, new = OFFERED["functions"][name], surface.functions()[name]
    by_name = {parameter["name"]: parameter for parameter in new}
    for position, parameter in enumerate(old):
        today = by_name[parameter["name"]]
        assert today["required"] <= parameter["required"]
        if parameter["kind"] != "KEYWORD_ONLY":
            assert today["kind"] == parameter["kind"]
        if parameter["kind"] == "POSITIONAL_OR_KEYWORD":
            assert new[position] is today
    assert {p["name"] for p in new if p["required"]} <= {p["name"] for p in old}


@pytest.mark.parametrize("name", OFFERED["commands"])
def test_a_command_takes_the_options_that_it_took(name):
    old, new = OFFERED["commands"][name], surface.commands()[name]
    by_flag = {flag: option for option in new.values() for flag in option["flags"]}
    for flag, option in old.items():
        today = by_flag[flag]
        assert today["takes_value"] == option["takes_value"], flag
        assert today["required"] <= option["required"], flag
        assert set(option["flags"]) <= set(today["flags"]), flag
        assert set(option["variables"]) <= set(today["variables"]), flag
        assert not today["choices"] or set(option["choices"] or ["any value"]) <= set(today["choices"]), flag
    assert {flag for flag, option in new.items() if option["required"]} <= set(old)


def test_objects_keep_their_attributes():
    fleet, signal = regfleet.load_fleet(STORED / "fleet.toml"), regfleet.load_signal(STORED / "signal.csv", hours=0.01)
    result = regfleet.simulate(fleet, signal, trace=True)
    assert (result.fleet.name, result.signal.step_s, result.summary["steps"]) == (fleet.name, 2.0, 18)
    for name in ("time_s", "basepoint_kw", "target_kw", "delivered_kw"):
        assert getattr(result, name).shape == (18,)
    assert (result.site_kw.shape, list(result.site_names)) == ((18, 2), ["north", "south"])
    assert (result.module_kw.shape, len(result.module_names), len(result.final_soc)) == ((18, 5), 5, 5)
    assert (len(signal.values), signal.time_s[0], str(signal.day)) == (18, 18 * 3600, "2026-01-05")
    assert (signal.synthetic, list(signal.notes), Path(signal.source).name) == (False, [], "signal.csv")
    stated = json.loads((STORED / "fleet.json").read_text())
    assert all(hasattr(fleet.settings, key) for key in stated.keys() - {"format", "bid_kw", "sites"})
    assert all(hasattr(fleet.sites[0].modules[0], key) for key in stated["sites"][0]["modules"][0])


def test_the_dashboard_answers_recorded_messages_with_every_key_and_metric(broker):
    recorded = json.loads((STORED / "messages.json").read_text())
    link = Link(broker.endpoint, "player", [])
    command = [*REGFLEET, "dashboard", "--broker", broker.url, "--port", "0"]

    def missing():
        link.poll(0.05)
        for topic, payload in recorded.items():
            link.publish(topic, bytes.fromhex(payload))
        state, metrics = (urllib.request.urlopen(page + route).read().decode() for route in ("state", "metrics"))
        names = {line.split()[2] for line in metrics.splitlines() if line.startswith("# TYPE")}
        return (set(OFFERED["dashboard_keys"]) - surface.keys(json.loads(state))) | (set(OFFERED["metrics"]) - names)

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dashboard:
        try:
            page = dashboard.stdout.readline().split()[-1]
            wait_until(lambda: not missing(), 30, "every key and metric")
        finally:
            print(missing())
            dashboard.kill()
            link.close()
