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


def new_health(count: int) -> Records:
    health = np.zeros(count, HEALTH)
    health["ceiling_kw"] = math.inf
    return health


@kernel
def assess(
    health: Records,
    estimates: Records,
    measured: Records,
    guarded: Records,
    in_command: bool,
    seconds: float,
    hold_s: float,
) -> tuple[float, float, int]:
    """Move each module's HEALTH record on. `guarded` says whether it is `out`, and what the guard has `allowed_kw`.

    A command must be able to last `hold_s` without carrying SoC past a bound. Returns the power that no command reaches
    and that the other modules are to offset, the longest that a module may take to settle, and the bits of all reasons.
    """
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
