"""A program written against an earlier release keeps working. record.py listed what each release offers."""

import contextlib
import json
import subprocess
import urllib.request
from pathlib import Path

import pytest

import regfleet
from common.bus.link import Link
from tests.promises import surface
from tests.support.programs import REGFLEET, wait_until

RELEASES = sorted(Path(__file__).parent.glob("format_*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def offered(release):
    return json.loads((release / "surface.json").read_text())


def each_offered(kind):
    """Runs a test for every name of a kind, with what each release recorded of it."""
    cases = [
        pytest.param(name, old, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, old in offered(release)[kind].items()
    ]
    return pytest.mark.parametrize(("name", "old"), cases)


@each_release
def test_the_public_names_are_still_there(release):
    for name in offered(release)["names"]:
        assert name in regfleet.__all__ and callable(getattr(regfleet, name)), name


@each_offered("functions")
def test_a_function_takes_the_calls_that_it_took(name, old):
    new = surface.functions()[name]
    by_name = {parameter["name"]: parameter for parameter in new}
    for position, parameter in enumerate(old):
        today = by_name[parameter["name"]]
        assert today["required"] <= parameter["required"]
        if parameter["kind"] != "KEYWORD_ONLY":
            assert today["kind"] == parameter["kind"]
        if parameter["kind"] == "POSITIONAL_OR_KEYWORD":
            assert new[position] is today
    assert {p["name"] for p in new if p["required"]} <= {p["name"] for p in old}


@each_offered("commands")
def test_a_command_takes_the_options_that_it_took(name, old):
    new = surface.commands()[name]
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
    first = RELEASES[0]
    fleet, signal = regfleet.load_fleet(first / "fleet.toml"), regfleet.load_signal(first / "signal.csv", hours=0.01)
    result = regfleet.simulate(fleet, signal, trace=True)
    assert (result.fleet.name, result.signal.step_s, result.summary["steps"]) == (fleet.name, 2.0, 18)
    for name in ("time_s", "basepoint_kw", "target_kw", "delivered_kw"):
        assert getattr(result, name).shape == (18,)
    assert (result.site_kw.shape, list(result.site_names)) == ((18, 2), ["north", "south"])
    assert (result.module_kw.shape, len(result.module_names), len(result.final_soc)) == ((18, 5), 5, 5)
    assert (len(signal.values), signal.time_s[0], str(signal.day)) == (18, 18 * 3600, "2026-01-05")
    assert (signal.synthetic, list(signal.notes), Path(signal.source).name) == (False, [], "signal.csv")


def test_the_objects_of_a_run_on_frequency_keep_their_attributes():
    frequency = regfleet.make_frequency([49.9] * 18)
    result = regfleet.simulate(RELEASES[1] / "fleet.toml", frequency, product="fcr", bid_kw=100)
    for name in ("bid_kw", "soc", "frequency_hz", "stored_kwh", "stored_low_kwh", "stored_high_kwh"):
        assert getattr(result, name).shape == (18,)
    assert (frequency.nominal_hz, frequency.zone, result.signal.values[0]) == (50, None, pytest.approx(0.5))


@each_release
def test_a_fleet_has_every_key_of_its_file_as_an_attribute(release):
    fleet, stated = regfleet.load_fleet(release / "fleet.toml"), json.loads((release / "fleet.json").read_text())
    assert all(hasattr(fleet.settings, key) for key in stated.keys() - {"format", "bid_kw", "sites"})
    assert all(hasattr(fleet.sites[0].modules[0], key) for key in stated["sites"][0]["modules"][0])


@each_release
def test_the_dashboard_answers_recorded_messages_with_every_key_and_metric(release, broker):
    recorded, old = json.loads((release / "messages.json").read_text()), offered(release)
    link = Link(broker.endpoint, "player", [])
    command = [*REGFLEET, "dashboard", "--broker", broker.url, "--port", "0"]

    def missing():
        link.poll(0.05)
        for topic, payload in recorded.items():
            link.publish(topic, bytes.fromhex(payload))
        state, metrics = (urllib.request.urlopen(page + route).read().decode() for route in ("state", "metrics"))
        names = {line.split()[2] for line in metrics.splitlines() if line.startswith("# TYPE")}
        return (set(old["dashboard_keys"]) - surface.keys(json.loads(state))) | (set(old["metrics"]) - names)

    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as dashboard:
        try:
            page = dashboard.stdout.readline().split()[-1]
            wait_until(lambda: not missing(), 30, "every key and metric")
        finally:
            print(missing())
            dashboard.kill()
            link.close()


def test_the_status_as_json_has_every_key(broker):
    topic = "regfleet/aggregator/telemetry"
    payload = bytes.fromhex(json.loads((RELEASES[1] / "messages.json").read_text())[topic])
    command = [*REGFLEET, "ctl", "status", "--json", "--timeout-s", "60", "--broker", broker.url]
    with (
        contextlib.closing(Link(broker.endpoint, "player", [])) as link,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as ctl,
    ):
        while ctl.poll() is None:
            link.poll(0.05)
            link.publish(topic, payload)
        assert set(offered(RELEASES[1])["status_keys"]) <= surface.keys(json.load(ctl.stdout))
