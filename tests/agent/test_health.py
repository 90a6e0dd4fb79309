"""Every transition of a module's health, and every way back."""

import re

import numpy as np
import pytest

from bess_agent.drivers.device import Fault
from bess_agent.health.states import TRANSITIONS, Event, State
from common.bus.reasons import HEALTH_STATES
from tests.agent.bench import Bench
from tests.support.programs import ROOT


class Patient(Bench):
    """The first of three modules can be made ill. Their SoC registers follow the true power."""

    def __init__(self):
        self.shows = self.runs_at = None
        self.out = ()
        super().__init__("power-share")

    def read(self):
        measured = self.measured.copy()
        measured["power_kw"][0] = self.measured["power_kw"][0] if self.shows is None else self.shows
        return measured

    def apply(self, power_kw, hold_s, yielding=False):
        super().apply(power_kw if self.runs_at is None else np.array([self.runs_at, *power_kw[1:]]), hold_s)

    def after(self, steps, power_kw=90):
        """The first module's state after each of so many steps."""
        states = []
        for _ in range(steps):
            self.measured["soc"] -= self.measured["power_kw"] * 2 / 3600 / 90
            self.ask(power_kw, modules_out=self.out)
            states.append(self.states()[0])
        return states

    def bring_to(self, state):
        self.after(1)
        getattr(
            self, {"ok": "heal", "derated": "taper", "suspect": "misread", "faulted": "trip"}.get(state, "take_out")
        )()
        assert self.after(3)[-1] == state
        return self

    def heal(self):
        self.most_kw[0], self.measured["fault"][0], self.shows, self.runs_at, self.out = np.inf, 0, None, None, ()

    def taper(self):
        self.most_kw[0] = 5

    def misread(self):
        self.shows = 59.0

    def trip(self):
        self.measured[["fault", "power_kw"]][0] = (Fault.ALARM, 0)

    def take_out(self):
        self.out = ("m0",)


def test_the_states_are_those_of_the_protocol_and_the_table_is_that_of_the_docs():
    assert tuple(state.name.lower() for state in State) == HEALTH_STATES
    page = (ROOT / "docs/development.md").read_text()
    header, _, *rows = re.search(r"^\| State \|.*?\n\n", page, re.M | re.S)[0].strip().splitlines()
    events = [Event[cell.strip().upper().replace(" ", "_")] for cell in header.split("|")[2:-1]]
    cells = [[cell.strip().upper() for cell in row.split("|")[1:-1]] for row in rows]
    shown = {State[row[0]]: {e: State[to] for e, to in zip(events, row[1:], strict=True) if to} for row in cells}
    assert shown == TRANSITIONS


@pytest.mark.parametrize("state", HEALTH_STATES)
def test_every_state_has_a_way_back(state):
    patient = Patient().bring_to(state)
    patient.heal()
    assert patient.after(36)[-1] == "ok"
    assert (patient.telemetry.reasons, patient.ask(90)) == ([], pytest.approx(30, abs=0.5))


@pytest.mark.parametrize("state", HEALTH_STATES)
def test_a_take_out_and_a_devices_fault_act_at_once_from_any_state(state):
    patient = Patient().bring_to(state)
    patient.trip()
    assert patient.after(1) == ["out" if state == "out" else "faulted"]
    patient.take_out()
    assert (patient.after(1), patient.telemetry.reasons) == (["out"], ["module_out"])
    patient.out = ()
    assert (patient.after(1), patient.telemetry.reasons) == (["faulted"], ["module_alarm"])


def test_a_derated_module_whose_meter_then_contradicts_it_is_suspect_and_commanded_as_planned():
    patient = Patient().bring_to("derated")
    patient.heal()
    patient.misread()
    assert (patient.after(2)[-1], patient.telemetry.reasons) == ("suspect", ["power_unexpected"])
    assert patient.ask(90) == pytest.approx(30)


@pytest.mark.parametrize(
    ("shows", "reason"), [(59.0, "power_unexpected"), (-30.0, "power_wrong_sign"), (6553.5, "power_beyond_rating")]
)
def test_a_meter_that_the_soc_does_not_bear_out_stays_suspect_and_is_set_aside(shows, reason):
    patient = Patient()
    patient.shows = shows
    assert set(patient.after(50)[2:]) == {"suspect"}
    assert (reason in patient.telemetry.reasons, patient.telemetry.power_kw) == (True, pytest.approx(90))


def test_power_that_the_soc_bears_out_is_a_fault_and_is_offset_slowly():
    patient = Patient()
    patient.runs_at, others_kw = 59.0, []
    for _ in range(50):
        patient.after(1)
        others_kw.append(patient.agent.guard.command_kw[1:].sum())
    assert (patient.states()[0], patient.agent.guard.command_kw[0]) == ("faulted", 0)
    assert (np.diff(others_kw).min() > -12, others_kw[-1]) == (True, pytest.approx(31, abs=1))


def test_an_offset_is_withdrawn_if_the_module_answers_it():
    patient = Patient()
    for _ in range(70):
        patient.runs_at = 20 - patient.agent.guard.command_kw[1:].sum()
        patient.after(1, 0)
    assert (patient.states()[0], patient.agent.guard.command_kw.any()) == ("faulted", False)


@pytest.mark.parametrize(("writes", "state"), [(2, "ok"), (4, "faulted")])
def test_a_second_controller_is_named_but_the_traces_of_a_hand_over_are_not(writes, state):
    patient = Patient()
    for _ in range(writes):
        patient.measured["foreign_writes"][0] += 1
        patient.after(2)
    assert (patient.states()[0], "setpoint_overwritten" in patient.telemetry.reasons) == (state, state != "ok")
    assert patient.after(32)[-1] == "ok"


def test_a_fault_that_comes_and_goes_is_named_and_rested_ever_longer():
    patient, rests = Patient(), []
    for _ in range(5):
        patient.trip()
        patient.after(1)
        patient.heal()
        rests.append(0)
        while patient.after(1, (-1) ** rests[-1] * 30) != ["ok"]:
            rests[-1] += 1
            assert patient.telemetry.reasons == ["module_alarm", "module_intermittent"]
    assert rests[:2] == [0, 0] < rests[2:] == sorted(set(rests[2:]))


def test_an_soc_that_keeps_blinking_is_named_between_the_blinks():
    patient = Patient()
    for _ in range(3):
        soc, patient.measured["soc"][0] = patient.measured["soc"][0], 0.0
        patient.ask(0)
        patient.measured["soc"][0] = soc
        patient.after(2, 0)
    assert (patient.states()[0], patient.telemetry.reasons) == ("ok", ["module_intermittent"])


def test_a_module_that_was_only_late_is_cleared_once_its_response_is_learned():
    patient, commands_kw = Patient(), [0.0] * 3
    for step in range(14):
        patient.runs_at = commands_kw[-3]
        patient.after(1, 150 if step < 8 else 30)
        commands_kw.append(patient.agent.guard.command_kw[0])
    assert (patient.states()[0], patient.core.estimator.responses[0].dead_s) == ("ok", pytest.approx(7, abs=1.5))
