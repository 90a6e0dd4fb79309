"""The health stage: it reads the estimates, and keeps each module's state and capability."""

import math

import numpy as np

from bess_agent.drivers.device import Fault
from bess_agent.estimation import soc
from bess_agent.estimation.response import model
from bess_agent.health import capability, evidence
from bess_agent.health.states import State
from common.numerics.arrays import Records, record_type
from common.numerics.jit import kernel

HEALTH = record_type(evidence.FIELDS + capability.FIELDS)


class Supervisor:
    """`hold_s` is how long a command must be able to last without carrying SoC past a bound."""

    def __init__(self, estimates: Records, hold_s: float) -> None:
        self.health = np.zeros(len(estimates), HEALTH)
        self.health["ceiling_kw"] = math.inf
        self.offset_kw = 0.0  # the power that no command reaches, and that the other modules are to make up for
        self.response_s = 0.0  # the longest that a module may take to settle
        self.reason_bits = 0
        self._all_ok = bytes(len(estimates))
        self._estimates, self._hold_s = estimates, hold_s

    @property
    def states(self) -> bytes:
        """A byte for each module. Any state but OK has a reason."""
        return self.health["state"].astype(np.uint8).tobytes() if self.reason_bits else self._all_ok

    def assess(self, measured: Records, guarded: Records, in_command: bool, seconds: float) -> None:
        """The records `guarded` say whether each module is `out`, and what the guard has `allowed_kw`."""
        self.offset_kw, self.response_s, self.reason_bits = _assess(
            self.health, self._estimates, measured, guarded, in_command, seconds, self._hold_s
        )


@kernel
def _assess(
    health: Records,
    estimates: Records,
    measured: Records,
    guarded: Records,
    in_command: bool,
    seconds: float,
    hold_s: float,
) -> tuple[float, float, int]:
    offset_kw, response_s, bits = 0.0, 0.0, 0
    for i, h in enumerate(health):
        x, g, reading = estimates[i], guarded[i], measured[i]
        r, e = x.response, x.power
        evidence.assess(h, e, x.witness, reading, g.out != 0, in_command, seconds)
        evidence.report(h, soc.reason_bits(x.soc))
        capability.follow_ceiling(h, e, r.noise_kw, 0, 1.0)
        capability.follow_ceiling(h, e, r.noise_kw, 1, -1.0)
        capability.derive(h, x, 1.0, reading.discharge_limit_kw, g.allowed_kw[0], hold_s)
        capability.derive(h, x, -1.0, reading.charge_limit_kw, g.allowed_kw[1], hold_s)
        # That a lost module runs on until its watchdog ends needs no witness: it is our own command.
        offset_kw += e.power_kw if reading.fault == Fault.UNREACHABLE else evidence.offset_kw(h)
        if h.state != State.FAULTED and (r.response_known or e.command_kw):
            response_s = max(response_s, model.settling_s(r))
        bits |= h.reason_bits
    return offset_kw, response_s, bits
