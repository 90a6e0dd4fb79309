"""Published cell models behind one interface: NREL's BLAST-Lite and TUM's SimSES."""

import itertools
import warnings
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

if not hasattr(np, "trapz"):  # BLAST-Lite 1.1.1 was written for numpy 1
    np.trapz = np.trapezoid
from blast import models as blast
from simses.degradation.state import DegradationState
from simses.model.cell.sony_lfp import SonyLFP


@dataclass(frozen=True)
class Blast:
    """It takes a trace in stretches of one equivalent full cycle, as BLAST's own driver does."""

    model: type
    calendar_state: str | None = "qLoss_t"
    cycle_state: str = "qLoss_EFC"

    def fade(self, time_s, soc, celsius, so_far, capacity=1.0):
        """The calendar and the cyclic fade that a trace adds, to a cell that has `so_far` of each."""
        cell, states = self.model(), [self.calendar_state, self.cycle_state]
        cell.states |= {name: np.array([so_far]) for name in states if name}
        cell.outputs["q"] = np.array([capacity])
        cycles = np.floor(np.cumsum(np.abs(np.ediff1d(soc, to_begin=0))) / 2 - 1e-9).clip(0)
        cuts = sorted({0, *np.flatnonzero(np.diff(cycles)).tolist(), len(soc) - 1})
        for first, last in itertools.pairwise(cuts):
            if last - first > 1:
                with warnings.catch_warnings(action="ignore"):
                    cell.update_battery_state(*(each[first : last + 1] for each in (time_s, soc, celsius)))
        return tuple(float(cell.states[name][-1] - so_far) if name else np.nan for name in states)


class Naumann:
    """SimSES's law of the Sony LFP cell. A half cycle ends at every reversal."""

    def fade(self, time_s, soc, celsius, so_far, capacity=1.0):
        law = SonyLFP.default_degradation_model(soc[0], DegradationState(qloss_cal=so_far, qloss_cyc=so_far))
        cell = SimpleNamespace(soh_Q=capacity, soh_R=1.0)
        for seconds, cell.soc, cell.T in zip(np.diff(time_s), soc[1:], celsius[1:], strict=True):
            law.step(cell, seconds)
        cell.soc -= 1e-9 * law.cycle_detector._direction  # closes the open half cycle
        law.step(cell, 0.0)
        return law.state.qloss_cal - so_far, law.state.qloss_cyc - so_far


# The names are those of common/battery/published.py.
CELL_MODELS = {
    "lfp-sony-naumann": Naumann(),
    "lfp-sony-gasper": Blast(blast.Lfp_Gr_SonyMurata3Ah_Battery, "qLoss_LLI_t", "qLoss_LLI_EFC"),
    "lfp-250ah": Blast(blast.Lfp_Gr_250AhPrismatic),
    "lmo-leaf": Blast(blast.Lmo_Gr_NissanLeaf66Ah_2ndLife_Battery),
    # Its calendar terms have a loss that falls with time, which no law of ours can follow.
    "lto-10ah": Blast(blast.Nmc_Lto_10Ah_Battery, calendar_state=None),
    "nca-panasonic": Blast(blast.Nca_Gr_Panasonic3Ah_Battery),
    "nca-sony": Blast(blast.NCA_GrSi_SonyMurata2p5Ah_Battery),
    "nmc-a": Blast(blast.NMC_Gr_75Ah_A),
    "nmc-b1": Blast(blast.NMC_Gr_50Ah_B1),
    "nmc-b2": Blast(blast.NMC_Gr_50Ah_B2),
    "nmc-denso": Blast(blast.Nmc622_Gr_DENSO50Ah_Battery),
    "nmc-kokam": Blast(blast.Nmc111_Gr_Kokam75Ah_Battery, "qLoss_LLI_t", "qLoss_LLI_EFC"),
    "nmc-lg-m50": Blast(blast.Nmc811_GrSi_LGM50_5Ah_Battery),
    "nmc-lg-mj1": Blast(blast.Nmc811_GrSi_LGMJ1_4Ah_Battery),
    "nmc-sanyo": Blast(blast.Nmc111_Gr_Sanyo2Ah_Battery),
}


def cycle_fade(model, depth, c_rate, celsius, so_far, capacity=1.0):
    """The cyclic fade of one triangular cycle around half charge, per equivalent full cycle."""
    up = np.linspace(0.5 - depth / 2, 0.5 + depth / 2, 200)
    soc = np.r_[up, up[-2::-1]]
    time_s = np.linspace(0, 2 * 3600 * depth / c_rate, len(soc))
    return model.fade(time_s, soc, np.full(len(soc), float(celsius)), so_far, capacity)[1] / depth


def calendar_fade(model, soc, celsius, so_far):
    """The calendar fade of a cell at rest, per year."""
    time_s = np.linspace(0, 3600, 5)
    return model.fade(time_s, np.full(5, soc), np.full(5, float(celsius)), so_far)[0] * 8766
