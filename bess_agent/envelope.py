"""The most that a module's earlier commands may still bring about, whatever its meter says.

A command counts in full for as long as it may be on its way, and then fades as slowly as the module may follow. That
rests on the fleet file alone: twice a stated response, or else the slowest that is allowed for.
"""

from collections.abc import Sequence

import numpy as np

from common.battery.module import Module
from common.battery.response import SLOWEST, approach_kw, stated_shape
from common.numerics.arrays import Record, Records, float_fields, int_fields, paired_fields, record_type
from common.numerics.jit import kernel_inline

_SLOTS = 9  # a window is kept in eighths, so a command counts for up to an eighth too long
ENVELOPE = record_type(
    [
        *float_fields("window_s", "lag_s", "ramp_s", "rated_kw", "at_s"),
        *int_fields("slot"),  # the number of the present one
        # For each direction: the largest command of each slot, the largest of them all, and the envelope itself.
        ("slot_kw", "<f8", (2, _SLOTS)),
        *paired_fields("recent_kw", "acting_kw"),
    ]
)
_MARGIN = 2.0  # on a stated response, which is a typical figure and no bound


def new_envelopes(modules: Sequence[Module], unconfirmed_s: float) -> Records:
    """`unconfirmed_s` is how long a command may stay in force after a write that was lost should have replaced it."""
    envelopes = np.zeros(len(modules), ENVELOPE)
    for v, module in zip(envelopes, modules, strict=True):
        stated = stated_shape(module)
        dead_s, v.lag_s, v.ramp_s = [_MARGIN * seconds for seconds in stated[:3]] if stated else SLOWEST[:3]
        v.window_s, v.rated_kw = dead_s + unconfirmed_s, module.power_kw
    return envelopes


@kernel_inline
def advance(v: Record, discharge_kw: float, charge_kw: float, now_s: float) -> None:
    """Move on to `now_s`, up to which these magnitudes may have been in force."""
    if not v.window_s + v.lag_s:  # a module with no delay leaves nothing behind
        return
    slot = int(now_s / v.window_s * (_SLOTS - 1)) if v.window_s else v.slot + _SLOTS
    for way in range(2):
        own_kw = charge_kw if way else discharge_kw
        v.slot_kw[way, v.slot % _SLOTS] = max(v.slot_kw[way, v.slot % _SLOTS], own_kw)
        for passed in range(max(v.slot, slot - _SLOTS), slot):
            v.slot_kw[way, (passed + 1) % _SLOTS] = own_kw
        goal_kw, v.recent_kw[way] = max(v.recent_kw[way], own_kw), 0.0
        for k in range(_SLOTS):
            v.recent_kw[way] = max(v.recent_kw[way], v.slot_kw[way, k])
        faded_kw = approach_kw(v.lag_s, v.ramp_s, v.rated_kw, v.acting_kw[way], goal_kw, now_s - v.at_s)
        v.acting_kw[way] = max(faded_kw, goal_kw)
    v.slot, v.at_s = slot, now_s
