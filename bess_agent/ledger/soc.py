"""The estimate of a module's SoC: metered energy, corrected slowly by the reported value where that is possible.

A correction never reverses the path that the rainflow count sees. What cannot pass for movement shifts the whole
stack instead, and so books no wear.
"""

import math

from common.battery import physics
from common.bus import reasons
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel, kernel_inline

FIELDS = (
    # The last report that was possible, and the register's resolution.
    float_fields("shown_soc", "soc_grain")
    # The metered change of SoC since the register last changed.
    + float_fields("unshown_soc")
    # A report that is not possible, and for how long there have been such.
    + float_fields("jumped_soc", "jumped_s")
    # The register with its jitter smoothed, where that last stood, and our estimate then and the metered change since.
    + float_fields("smooth_soc", "anchor_soc", "anchored_soc", "travel_soc")
    # How far the estimate may have drifted since the register stuck. 0 while it works.
    + float_fields("blind_soc")
)
FIRST_GRAIN = 0.01
_JUMP, _PLAIN_JUMP = 0.025, 0.1
_NAME_JUMP_S, _BELIEVE_JUMP_S = 10.0, 30.0
# A register is stuck if it stays within the first while the meter shows the second.
_STILL, _STUCK = 0.012, 0.04
_METER_ERROR = 0.02
# A correction may stretch or shrink the metered movement by this share. The rest takes this long.
_STRETCH, _SHIFT_S = 0.35, 120.0
_RUNNING = 0.01  # of the rating


@kernel_inline
def estimate(m: Record, stacks: Records, row: int, reported: float, hours: float) -> float:
    """The SoC after `hours` at `m.power_kw`. `reported` may be NaN, and so is the result until one has come."""
    moved = -_cell_kw(m) * hours / m.energy_kwh
    if not m.soc_grain and not m.blind_soc and abs(reported - m.soc - moved) <= 1e-5 + _METER_ERROR * abs(moved):
        m.shown_soc = m.smooth_soc = m.anchor_soc = m.anchored_soc = reported
        m.unshown_soc = m.travel_soc = m.jumped_s = 0.0
        return reported
    return _weigh(m, stacks, row, reported, moved, hours * 3600)


@kernel_inline
def flags(m: Record) -> int:
    if m.jumped_s > _BELIEVE_JUMP_S:
        return reasons.SOC_UNREADABLE
    named = m.jumped_s > _NAME_JUMP_S or (m.jumped_s > 0 and abs(m.jumped_soc - m.soc) > _PLAIN_JUMP)
    return (reasons.SOC_JUMPED if named else 0) | (reasons.SOC_STUCK if m.blind_soc else 0)


@kernel_inline
def cautious(m: Record, sign: float) -> float:
    """The nearest to its bound in that direction that the SoC may really be."""
    soc = m.soc
    if m.jumped_s and 0 < m.jumped_soc < 1 and sign * m.jumped_soc < sign * soc:
        soc = m.jumped_soc
    return float(soc - sign * (m.soc_grain / 2 + m.blind_soc))


@kernel_inline
def _is_moving(m: Record) -> bool:
    return bool(abs(m.power_kw) > (0.0 if m.running else _RUNNING * m.rated_kw))


@kernel_inline
def _cell_kw(m: Record) -> float:
    if not _is_moving(m):
        return float(m.standby_kw)
    sign, kv = math.copysign(1.0, m.power_kw), physics.voltage_kv(m, m.soc)
    return sign * kv * physics.current_a(m, kv, sign, abs(m.power_kw))


@kernel
def _weigh(m: Record, stacks: Records, row: int, reported: float, moved: float, seconds: float) -> float:
    if math.isnan(m.shown_soc):
        if not math.isnan(reported):
            m.soc_grain = _grain(reported)
            _adopt(m, stacks, row, reported)
        return reported
    if _is_moving(m):
        m.unshown_soc, m.travel_soc = m.unshown_soc + moved, m.travel_soc + moved
    gap, most = reported - m.soc - moved, _JUMP + 1.5 * m.soc_grain
    if abs(gap) > most and abs(reported - m.shown_soc) > most:
        m.jumped_soc, m.jumped_s = reported, m.jumped_s + max(seconds, 1e-9)
        # An empty or a full register is how many devices say that they do not know.
        if m.jumped_s > _BELIEVE_JUMP_S and (0 < reported < 1 or abs(gap) < _PLAIN_JUMP):
            _adopt(m, stacks, row, reported)
            return reported
    elif not math.isnan(reported):
        _note(m, stacks, row, reported, moved)
        if not m.blind_soc and abs(m.unshown_soc) <= m.soc_grain + 0.001:
            owed = math.copysign(max(abs(gap) - m.soc_grain / 2, 0.0), gap)
            stretch = math.copysign(min(abs(owed), _STRETCH * abs(moved) if _is_moving(m) else 0.0), owed)
            _shift(m, stacks, row, (owed - stretch) * seconds / (seconds + _SHIFT_S))
            moved += stretch
    return float(min(max(m.soc + moved, 0.0), 1.0))


@kernel_inline
def _grain(soc: float) -> float:
    """The coarsest usual resolution that can show this value."""
    for grain in (FIRST_GRAIN, 0.005, 0.001, 0.0001):
        if abs(soc / grain - round(soc / grain)) < 1e-4:
            return grain
    return 0.0


@kernel_inline
def _note(m: Record, stacks: Records, row: int, reported: float, moved: float) -> None:
    """Learn the register's resolution from a possible report, and find out whether it is stuck."""
    m.jumped_s = 0.0
    if reported != m.shown_soc:
        m.soc_grain = min(m.soc_grain, _grain(reported), abs(reported - m.shown_soc))
        m.shown_soc, m.unshown_soc = reported, 0.0
    m.smooth_soc += 0.2 * (reported - m.smooth_soc)
    if abs(m.smooth_soc - m.anchor_soc) > _STILL:
        m.anchor_soc, m.anchored_soc, m.travel_soc, m.blind_soc = m.smooth_soc, m.soc + moved, 0.0, 0.0
    elif m.blind_soc:
        m.blind_soc += _METER_ERROR * abs(moved)
    elif abs(m.travel_soc) > max(_STUCK + 1.5 * m.soc_grain, 2 * abs(reported - m.anchor_soc)):
        _shift(m, stacks, row, m.anchored_soc + m.travel_soc - moved - m.soc)  # its corrections were false
        m.blind_soc = _METER_ERROR * abs(m.travel_soc)


@kernel_inline
def _adopt(m: Record, stacks: Records, row: int, reported: float) -> None:
    _shift(m, stacks, row, reported - m.soc)
    m.soc = m.shown_soc = m.smooth_soc = m.anchor_soc = m.anchored_soc = reported
    m.unshown_soc = m.travel_soc = m.jumped_s = m.blind_soc = 0.0


@kernel_inline
def _shift(m: Record, stacks: Records, row: int, change: float) -> None:
    if change:
        m.soc += change
        for k in range(m.stack_size):
            stacks[row, k].soc += change
