"""Sites built in SimSES: its cells, its measured converter curves and its thermal model."""

import functools
import math
import random
from dataclasses import dataclass

import numpy as np
from simses.battery.battery import Battery
from simses.converter.converter import Converter
from simses.model.cell.samsung94Ah_nmc import Samsung94AhNMC
from simses.model.cell.sony_lfp import SonyLFP
from simses.model.converter.bonfiglioli import BonfiglioliTL4Q, BonfiglioliTL4QFieldData
from simses.model.converter.notton import NottonType1, NottonType2
from simses.model.converter.sinamics import SinamicsS120
from simses.model.converter.sungrow import SungrowSC1000TL
from simses.thermal.ambient import AmbientThermalModel

import regfleet

AMBIENT_C = 25.0
LFP_LAW, NMC_LAWS = "lfp-sony-naumann", ("nmc-b1", "nmc-a", "nmc-kokam")
_CELLS = {"lfp": (SonyLFP(), 240), "nmc": (Samsung94AhNMC(), 200)}  # with the number in series
_CONVERTERS = (
    SinamicsS120(use_discharging_curve=True),
    BonfiglioliTL4Q(),
    BonfiglioliTL4QFieldData(),
    SungrowSC1000TL(),
    NottonType1(),
    NottonType2(),
)
_METER_ERROR = 0.002


@dataclass(frozen=True)
class Spec:
    """A module as it really is. `law` names the published model that judges its wear."""

    name: str
    chemistry: str
    law: str
    strings: int
    power_kw: float
    converter: int
    state_of_health: float
    resistance_growth: float
    soc: float

    @property
    def energy_kwh(self):
        return self.strings * _string_kwh(self.chemistry)

    def build(self, new=False):
        cell, series = _CELLS[self.chemistry]
        start = {"start_soc": 0.5 if new else self.soc, "start_T": AMBIENT_C}
        if not new:
            start |= {"start_soh_Q": self.state_of_health, "start_soh_R": self.resistance_growth}
        return Converter(
            _CONVERTERS[self.converter], self.power_kw * 1000, Battery(cell, (series, self.strings), start)
        )


def _string_kwh(chemistry):
    cell, series = _CELLS[chemistry]
    return series * cell.electrical.nominal_capacity * cell.electrical.nominal_voltage / 1000


@functools.cache
def site(number):
    """Four LFP and four NMC modules of random size, age and converter. The NMC laws take turns from site to site."""
    draw, specs = random.Random(number), []
    for i in range(8):
        chemistry, law = (("lfp", LFP_LAW), ("nmc", NMC_LAWS[number % len(NMC_LAWS)]))[i % 2]
        power_kw, health = draw.choice([250, 500, 630]), draw.uniform(0.85, 0.97)
        strings = math.ceil(power_kw * draw.uniform(1.1, 2.0) / _string_kwh(chemistry))
        growth = 1 + (1 - health) * draw.uniform(2, 6)
        converter, soc = draw.choice(range(len(_CONVERTERS))), draw.uniform(0.4, 0.6)
        specs.append(Spec(f"{chemistry}{i}", chemistry, law, strings, power_kw, converter, health, growth, soc))
    return tuple(specs)


class SimsesPlant:
    """A regfleet.Plant that logs the truth. SimSES counts charge as positive, in W.

    SimSES loses nothing at a setpoint of zero. `standby_share` of the rating is then drawn from the cells.
    """

    def __init__(self, specs, standby_share=0.0):
        self._units = [spec.build() for spec in specs]
        self._room = AmbientThermalModel(AMBIENT_C, [unit.storage for unit in self._units])
        self._standby_share = standby_share
        self._noise = np.random.default_rng(0)
        self.seconds, self.log = [], []  # a row of power, loss, SoC and temperature for each module

    def step(self, power_kw, seconds):
        if seconds:
            for unit, command_kw in zip(self._units, power_kw, strict=True):
                self._run(unit, command_kw, seconds)
            self._room.step(seconds)
        cells = [(-unit.state.power / 1000, unit.state.loss, unit.storage.state) for unit in self._units]
        self.seconds.append(seconds)
        self.log.append(np.array([(kw, (loss_w + c.loss) / 1000, c.soc, c.T) for kw, loss_w, c in cells]))
        errors = self._noise.normal(1, _METER_ERROR, (len(cells), 3)).tolist()
        return [
            regfleet.Reading(kw * power, round(c.soc, 3), c.v * volts, -c.i * amperes, c.T)
            for (kw, _, c), (power, volts, amperes) in zip(cells, errors, strict=True)
        ]

    def _run(self, unit, command_kw, seconds):
        if command_kw or not self._standby_share:
            unit.step(-1000 * command_kw, seconds)
        else:
            unit.storage.step(-self._standby_share * unit.max_power, seconds)
            unit.state.power, unit.state.loss = 0.0, -unit.storage.state.power
