"""The estimate of a module's SoC: metered energy, corrected slowly by the reported value where that is possible.

A correction never reverses the path that the rainflow count sees. What cannot pass for movement is a shift, which
moves the open cycles along with it and so books no wear.
"""

import math
from collections.abc import Sequence

import numpy as np

from common.battery.module import Module
from common.bus import reasons
from common.numerics.arrays import Record, Records, float_fields, int_fields, record_type
from common.numerics.jit import kernel_inline

SOC = record_type(
    float_fields("soc", "shift_soc")  # the estimate, and how much of its last change was a shift
    # The last report that was possible, or NaN. The register's resolution, and its mean jitter.
    + float_fields("shown_soc", "grain_soc", "scatter_soc")
    + float_fields("unshown_soc")  # the metered change since the register last changed
    + float_fields("jumped_soc", "jumped_s")  # a report that is not possible, and for how long there have been such
    # The report with which the register last proved that it moves. Since then: the metered change, and the corrections.
    + float_fields("anchor_soc", "travel_soc", "unproven_soc")
    + float_fields("blind_soc")  # how far the estimate may have drifted since the register stuck. 0 while it works
    + int_fields("recalibrated", "recalibrations")  # whether the last report was believed as a jump, and their number
)
_GRAINS = (0.01, 0.005, 0.001, 0.0001)  # the usual resolutions of a register
# A report has jumped if it is this far, and one and a half grains, from both the last report and the estimate. It is
# five times the jitter of a poor register, and what 4C moves between the renewals of a slow one.
_JUMP = 0.025
# A jump is named after the first time, and believed after the second. Users report glitches of a few seconds.
_NAME_JUMP_S, _BELIEVE_JUMP_S = 10.0, 30.0
# A register that moves by the first, three times a poor one's jitter, is alive.
# It is stuck if it has not done so by the time that the meter shows the second, which no jitter can hide.
_ALIVE, _STUCK = 0.015, 0.04
_METER_ERROR = 0.03  # of the energy that flows: a usual meter's error, and that of the learned capacity
# A correction may stretch or shrink the metered movement by this share, which follows a battery at the end of its
# life. The rest is shifted over this time, which averages the jitter of sixty reports.
_STRETCH, _SHIFT_S = 0.35, 120.0
_PROVEN_S = 86_400.0  # a report that nothing has refuted for a day is taken for true


def new_socs(modules: Sequence[Module]) -> Records:
    socs = np.zeros(len(modules), SOC)
    socs["soc"], socs["shown_soc"], socs["grain_soc"] = [module.soc for module in modules], math.nan, _GRAINS[0]
    return socs


@kernel_inline
def update(s: Record, reported: float, moved: float, moving: bool, seconds: float) -> None:
    """Take in a report, which may be NaN, and the change that the meter gives for the `seconds` since the last."""
    s.shift_soc, s.recalibrated = 0.0, 0
    if math.isnan(s.shown_soc):
        if not math.isnan(reported):
            s.grain_soc = _grain(reported)
            _adopt(s, reported)
        return
    s.soc += moved
    if moving:
        s.unshown_soc, s.travel_soc = s.unshown_soc + moved, s.travel_soc + moved
    s.unproven_soc *= max(1 - seconds * (1 / _PROVEN_S), 0.0)
    if min(abs(reported - s.soc), abs(reported - s.shown_soc)) > _JUMP + 1.5 * s.grain_soc:
        _weigh_jump(s, reported, seconds)
    elif not math.isnan(reported):
        _note(s, reported, moved, seconds)
        if not s.blind_soc and abs(s.unshown_soc) <= s.grain_soc + _GRAINS[2]:  # the register is up to date
            _correct(s, reported, moved if moving else 0.0, seconds)
    s.soc = min(max(s.soc, 0.0), 1.0)


@kernel_inline
def cautious(s: Record, sign: float) -> float:
    """The nearest to its bound in that direction that the SoC may really be."""
    nearest = min(sign * s.soc, sign * (s.soc - s.unproven_soc))
    if s.jumped_s and 0 < s.jumped_soc < 1:
        nearest = min(nearest, sign * s.jumped_soc)
    return float(sign * (nearest - s.grain_soc / 2 - s.blind_soc))


@kernel_inline
def reason_bits(s: Record) -> int:
    named = s.jumped_s > _NAME_JUMP_S or (s.jumped_s > 0 and abs(s.jumped_soc - s.soc) > 4 * _JUMP)
    return (reasons.SOC_JUMPED if named else 0) | (reasons.SOC_STUCK if s.blind_soc else 0)


@kernel_inline
def _weigh_jump(s: Record, reported: float, seconds: float) -> None:
    s.jumped_soc, s.jumped_s = reported, s.jumped_s + max(seconds, 1e-9)
    if s.jumped_s > _BELIEVE_JUMP_S:
        # An empty or a full register is also how many devices say that they do not know. So the count stays as a bound
        # until the register has moved.
        unproven_soc = 0.0 if 0 < reported < 1 else s.unproven_soc + reported - s.soc
        _adopt(s, reported)
        s.unproven_soc, s.recalibrations = unproven_soc, s.recalibrations + 1


@kernel_inline
def _note(s: Record, reported: float, moved: float, seconds: float) -> None:
    """Learn the register's resolution and jitter from a possible report, and find out whether it is stuck."""
    s.jumped_s, change = 0.0, reported - s.shown_soc
    if change:
        s.grain_soc = min(s.grain_soc, _grain(reported), abs(change)) if s.grain_soc else 0.0
        jitter = max(abs(change - s.unshown_soc) - s.grain_soc, 0.0)
        s.scatter_soc += (jitter - s.scatter_soc) * seconds / (seconds + _NAME_JUMP_S)
        s.shown_soc, s.unshown_soc = reported, 0.0
    if abs(reported - s.anchor_soc) > max(_ALIVE, abs(s.travel_soc) / 3):
        s.anchor_soc, s.travel_soc, s.unproven_soc, s.blind_soc = reported, 0.0, 0.0, 0.0
    elif s.blind_soc:
        s.blind_soc += _METER_ERROR * abs(moved)
    elif abs(s.travel_soc) > _STUCK + 1.5 * s.grain_soc:
        _shift(s, -s.unproven_soc)
        s.unproven_soc, s.blind_soc = 0.0, _METER_ERROR * abs(s.travel_soc)


@kernel_inline
def _correct(s: Record, reported: float, moved: float, seconds: float) -> None:
    gap = reported - s.soc
    if abs(gap) <= s.grain_soc / 2:
        return
    owed = gap - math.copysign(s.grain_soc / 2, gap)
    stretch = math.copysign(min(abs(owed), _STRETCH * abs(moved)), owed)
    shift = (owed - stretch) * seconds / (seconds + _SHIFT_S)
    s.soc += stretch
    _shift(s, shift)
    s.unproven_soc += stretch + shift if moved else 0.0


@kernel_inline
def _grain(soc: float) -> float:
    """The coarsest usual resolution that can show this value."""
    for grain in _GRAINS:
        if abs(soc / grain - round(soc / grain)) < 1e-4:
            return grain
    return 0.0


@kernel_inline
def _adopt(s: Record, reported: float) -> None:
    _shift(s, reported - s.soc)
    s.soc = s.shown_soc = s.anchor_soc = reported
    s.unshown_soc = s.travel_soc = s.unproven_soc = s.jumped_s = s.blind_soc = 0.0
    s.recalibrated = 1


@kernel_inline
def _shift(s: Record, change: float) -> None:
    s.soc, s.shift_soc = s.soc + change, s.shift_soc + change
