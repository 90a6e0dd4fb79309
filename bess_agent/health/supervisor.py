"""The health stage: it reads the estimates, and keeps each module's state and capability."""

import math

import numpy as np

from bess_agent.drivers.device import Fault
from bess_agent.estimation import soc
from bess_agent.estimation.estimator import Estimator
from bess_agent.estimation.response import model
from bess_agent.health import capability, evidence
from bess_agent.health.states import State
from common.numerics.arrays import FloatArray, Records
from common.numerics.jit import kernel


class Supervisor:
    """`hold_s` is how long a command must be able to last without carrying SoC past a bound."""

    def __init__(self, estimator: Estimator, hold_s: float) -> None:
        self.health = np.zeros(len(estimator.parameters), evidence.HEALTH)
        self.health["ceiling_kw"] = math.inf
        self.capabilities = np.zeros(len(self.health), capability.CAPABILITY)
        self.offset_kw = 0.0  # the power that no command reaches, and that the other modules are to make up for
        self.response_s = 0.0  # the longest that a module may take to settle
        self.reason_bits = 0
        self._hold_s = hold_s
        self._estimates = (
            estimator.parameters,
            estimator.responses,
            estimator.powers,
            estimator.socs,
            estimator.witnesses,
        )

    def assess(self, measured: Records, out: Records, allowed_kw: FloatArray, in_command: bool, seconds: float) -> None:
        """`out` says which modules are taken out, and `allowed_kw` has the guard's limits by direction."""
        self.offset_kw, self.response_s, self.reason_bits = _assess(
            self.health,
            self.capabilities,
            *self._estimates,
            measured,
            out,
            allowed_kw,
            in_command,
            seconds,
            self._hold_s,
        )


@kernel
def _assess(
    health: Records,
    capabilities: Records,
    parameters: Records,
    responses: Records,
    powers: Records,
    socs: Records,
    witnesses: Records,
    measured: Records,
    out: Records,
    allowed_kw: FloatArray,
    in_command: bool,
    seconds: float,
    hold_s: float,
) -> tuple[float, float, int]:
    offset_kw, response_s, bits = 0.0, 0.0, 0
    for i, h in enumerate(health):
        r, e, s, reading = responses[i], powers[i], socs[i], measured[i]
        evidence.assess(h, e, witnesses[i], reading, out[i], in_command, seconds)
        evidence.report(h, soc.reason_bits(s))
        for way in range(2):
            sign, live_kw = (-1.0, reading.charge_limit_kw) if way else (1.0, reading.discharge_limit_kw)
            capability.follow_ceiling(h, e, r.noise_kw, way, sign)
            capability.derive(capabilities[i], h, parameters[i], s, r, e, sign, live_kw, allowed_kw[way, i], hold_s)
        # That a lost module runs on until its watchdog ends needs no witness: it is our own command.
        offset_kw += e.power_kw if reading.fault == Fault.UNREACHABLE else evidence.offset_kw(h)
        if h.state != State.FAULTED and (r.response_known or e.command_kw):
            response_s = max(response_s, model.settling_s(r))
        bits |= h.reason_bits
    return offset_kw, response_s, bits
