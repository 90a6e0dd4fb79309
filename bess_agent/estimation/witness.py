"""SoC as a second witness. Where a module's meter disputes its commands, the stored energy shows which is right."""

import math
from enum import IntEnum

from common.numerics.arrays import Record, float_fields, int_fields, record_type
from common.numerics.jit import kernel_inline


class Verdict(IntEnum):
    OPEN = 0
    METER_RIGHT = 1
    METER_WRONG = 2


WITNESS = record_type(
    # The present hearing: its length, and the SoC that was shown when it began.
    float_fields("seconds", "from_soc")
    # The energy drawn since, as the commands have it, and what the meter claims on top of that.
    + float_fields("expected_kwh", "claimed_kwh")
    + float_fields("agreed_s")  # for how long there has been no dispute
    + float_fields("confirmed_kw")  # the mean power that SoC has borne out
    + int_fields("verdict")
)
# A dispute is over after this long without one: four times the slowest response.
_OVER_S = 60.0
# The two stories must differ by the register's doubt, and by this share of the expected energy, which a worn battery
# and the losses that are ignored here can account for.
_MODEL_ERROR = 0.3
_LEAST_SOC = 0.002  # what 1C moves in the time that a slow battery management system takes to renew its SoC
_LONGEST_SOC = 0.1  # a hearing that is still open after this much movement begins afresh


@kernel_inline
def hear(w: Record, e: Record, disputed: bool, s: Record, energy_kwh: float, seconds: float) -> None:
    """Take in `seconds` that ended with the POWER record `e` and the SOC record `s`."""
    w.agreed_s = 0.0 if disputed else w.agreed_s + seconds
    if w.agreed_s >= _OVER_S:
        w.verdict, w.confirmed_kw = Verdict.OPEN.value, 0.0
    waiting = not (disputed or w.claimed_kwh)
    if waiting or w.agreed_s >= _OVER_S or s.jumped_s or s.recalibrated or math.isnan(w.from_soc):
        _begin(w, s)
        return
    w.seconds += seconds
    w.expected_kwh += (e.expected_kw if disputed else e.power_kw) * seconds / 3600
    w.claimed_kwh += (e.shown_kw - e.expected_kw if disputed else 0.0) * seconds / 3600
    # A verdict needs a third of the claim to outweigh the register's error: a grain, or four times its mean jitter.
    doubt_soc = _LEAST_SOC + 3 * (s.grain_soc + 4 * s.scatter_soc)
    if abs(w.claimed_kwh) < doubt_soc * energy_kwh + _MODEL_ERROR * abs(w.expected_kwh):
        if abs(w.expected_kwh) > _LONGEST_SOC * energy_kwh:
            _begin(w, s)
        return
    borne_out = ((w.from_soc - s.shown_soc) * energy_kwh - w.expected_kwh) / w.claimed_kwh
    if abs(borne_out - 1) < 1 / 3:
        w.verdict, w.confirmed_kw = Verdict.METER_RIGHT.value, 3600 * (w.expected_kwh + w.claimed_kwh) / w.seconds
    elif abs(borne_out) < 1 / 3:
        w.verdict, w.confirmed_kw = Verdict.METER_WRONG.value, 0.0
    _begin(w, s)


@kernel_inline
def _begin(w: Record, s: Record) -> None:
    w.seconds = w.expected_kwh = w.claimed_kwh = 0.0
    w.from_soc = s.shown_soc
