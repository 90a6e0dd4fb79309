"""A user's own strategy and driver, as docs/plugins.md shows them."""

import re

import numpy as np
import pytest

import regfleet
from bess_agent.drivers.device import Fault
from bess_agent.drivers.own import OwnDevice
from tests.agent.bench import Bench
from tests.support.builders import fleet_of, site_of
from tests.support.programs import ROOT

EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "docs/plugins.md").read_text(), re.S)[0]
FLEET, SIGNAL = fleet_of([{"soc": 0.4}, {"soc": 0.7}], bid_kw=80), regfleet.make_signal([0.5, 1, -0.5])


def answering(answer):
    return lambda site, settings: type("Own", (), {"dispatch": lambda self, modules, request_kw: answer(modules)})()


def test_the_strategy_of_the_docs_runs_and_its_result_can_be_run_again():
    exec(EXAMPLE, names := {})
    result = regfleet.simulate(FLEET, SIGNAL, strategy=names["FullestFirst"], trace=True)
    assert result.module_kw == pytest.approx(np.array([[0, 40], [20, 60], [-40, 0]]), abs=3)
    assert (result.delivered_kw, result.summary["strategy"]) == (pytest.approx([40, 80, -40]), "own")
    assert regfleet.simulate(result.fleet, SIGNAL).summary["loss_kwh"] == result.summary["loss_kwh"]


def test_a_strategy_sees_a_read_only_view():
    seen = []
    bench = Bench(answering(lambda modules: seen.append(modules) or [10, 10, 10]), soc=(0.3, 0.5, 0.7))
    bench.measured["fault"][1] = Fault.ALARM
    bench.ask(30)
    first, second, _ = seen[-1]
    assert (first.name, first.health, first.rated_kw, first.soc) == ("m0", "ok", 60, pytest.approx(0.3, abs=1e-3))
    assert (second.health, second.discharge_kw) == ("faulted", 0)
    with pytest.raises(AttributeError):
        first.soc = 1


def test_what_a_strategy_asks_beyond_the_limits_is_cut_off():
    bench = Bench(answering(lambda _: [-1e9, 20, -3]), module={"dead_time_s": 0.0, "min_power_kw": 5})
    assert bench.ask(-30).tolist() == [-60, 0, 0]


@pytest.mark.parametrize("answer", [None, [1], [1, float("nan")], ["a", "b"], {"m0": 1, "m1": 1}])
def test_a_wrong_answer_names_the_strategy_and_the_site(answer):
    with pytest.raises(regfleet.InputError, match='strategy "own" of site "s0" must return a finite number'):
        regfleet.simulate(FLEET, SIGNAL, strategy=answering(lambda _: answer))


@pytest.mark.parametrize(
    ("strategy", "words"),
    [(lambda *_: 5, "no dispatch method"), ("marginl", "installed plug-in. Did you mean marginal")],
)
def test_something_that_is_no_strategy_is_refused(strategy, words):
    with pytest.raises(regfleet.InputError, match=words):
        regfleet.simulate(FLEET, SIGNAL, strategy=strategy)


def test_a_drivers_lost_module_counts_until_its_hold_ends():
    class Clock:
        speed, now_s = 1.0, 0.0

        def __call__(self):
            return self.now_s

    readings, clock = [regfleet.Reading(30, 0.5)] * 2, Clock()
    driver = type("Driver", (), {"read": lambda _: readings, "write": lambda *_: None})()
    device = OwnDevice(site_of({}, {}), driver, clock)
    device.apply(np.array([30.0, 30.0]), 6.0)
    device.read()
    readings[0], clock.now_s = None, 5.0
    device.apply(np.array([0.0, 30.0]), 6.0)
    assert device.read()[["power_kw", "fault"]].tolist() == [(30, Fault.UNREACHABLE), (30, Fault.NONE)]
    clock.now_s = 7.0
    assert (device.read()["power_kw"].tolist(), np.isnan(device.frequency_hz()).all()) == ([0, 30], True)
