"""Turns each believable reading into observations of a module's estimates."""

import math

from bess_agent.estimation.learning import estimates
from bess_agent.estimation.learning.estimates import FADE, FIXED, RESISTANCE, STANDBY, update
from common.battery import physics
from common.numerics.arrays import Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

EVIDENCE = record_type(
    estimates.FIELDS
    # The units of the estimates. `scale` is the measured voltage over the stated one, or 0 until that is known.
    + float_fields("unit_kw", "unit_kv", "unit_kwh", "scale")
    # The last reading, the time since its voltage moved, that since the last command, and how AC and DC agree.
    + float_fields("ac", "dc", "volts", "still_s", "resting_s", "agreement")
    # SoC drawn since the start, by the stated capacity, and means over the last minutes. NaN where there are none.
    + float_fields("drawn", "mean_voltage", "mean_current", "mean_drawn")
    # The reported SoC when it last changed, what had been drawn by then, and the number and the sum of its jumps.
    + float_fields("soc", "soc_drawn", "recalibrations", "soc_jumps")
    # Weighted means of the points at which it changed.
    + float_fields("points_weight", "points_drawn", "points_soc")
    # What the last point tells, with a variance of 0 if nothing. It waits for the next to show that the register works.
    + float_fields("held_rise", "held_fall", "held_variance")
    # What recent points tell of FADE: their information, and that times their verdict.
    + float_fields("recent", "surprise")
)

# These values are judgements of what usual DC sensors can do, which `python -m benchmarks learning` checks.
# Standard deviations, per unit, of one reading and of one point of SoC: about twice the realistic plant's.
_LOSS_NOISE, _VOLTAGE_NOISE, _SOC_NOISE = 0.005, 0.003, 0.001
# The meters are not read at one instant, so a reading is doubted by this share of the change since the last.
_SKEW = 0.5
# AC and DC power must agree to within a share of the rating and a share of the power.
_AGREE_RATING, _AGREE_POWER = 0.035, 0.2
# `agreement` runs from −1 to 1 over this time, at loads that can tell.
_AGREEMENT_S, _TELLING_LOAD, _TRUSTED = 120.0, 0.08, 0.3
# Below this a running converter cannot be told from one that is starting, nor a change of current from noise.
_LEAST_LOAD, _LEAST_SWING = 0.03, 0.05
# A converter is at rest after twice the slowest response. The voltage of one that runs moves within minutes, unless its
# register is stuck. After a gap of fifteen steps, the energy in between is not known.
_RESTED_S, _STUCK_S, _LONGEST_GAP_S = 30.0, 600.0, 30.0
# Means are taken over about a swing of RegD for the resistance, and over many for the voltage sensor's scale.
_SWING_S, _SCALE_S = 120.0, 3600.0
# Against points of hours ago, an idle module's drift would pass for a fresh swing, and put off its exercise.
_POINTS_S = 1800.0
_SOC_POINT = 0.005  # the SoC that must have moved for a point to count in full
# Recent points overrule the estimate of capacity if they differ by this many of their own standard deviations, which
# count as no less than `_RECENT_DOUBT`. A string that drops out would otherwise take days to show.
_OVERRULE, _RECENT_DOUBT, _RECENT_S = 3.0, 0.018, 3 * 3600.0


@kernel
def gather(evidence: Records, modules: Records, measured: Records, seconds: float) -> None:
    """Take in a reading of every module, `seconds` after the last."""
    for i, e in enumerate(evidence):
        s, reading, running = modules[i].soc, measured[i], modules[i].power.command_kw != 0
        keep, kv = max(1 - seconds / _RECENT_S, 0.0), physics.voltage_kv(modules[i].parameters, s.soc)
        e.recent, e.surprise = keep * e.recent, keep * e.surprise
        e.resting_s = 0.0 if running else e.resting_s + seconds
        if seconds > _LONGEST_GAP_S or reading.fault:
            e.mean_voltage = e.soc = math.nan
        elif _believable(e, kv, running, reading, seconds):
            _observe(e, s, kv, running, reading, seconds)
        else:
            e.drawn += modules[i].power.cell_kw * seconds / 3600 / e.unit_kwh
            if not math.isnan(e.soc):  # or the next believable step would seem to span all those in between
                _observe_soc(e, s, e.drawn, False)


@kernel_inline
def _believable(e: Record, kv: float, running: bool, reading: Record, seconds: float) -> bool:
    """A sensor of the wrong sign or scale agrees near zero, so it must also have agreed under load. NaN never does."""
    e.still_s = 0.0 if abs(reading.dc_voltage_v - e.volts) > 0 else e.still_s + seconds * running
    e.volts = reading.dc_voltage_v
    ratio = e.volts / 1000 / kv
    ac, dc = reading.power_kw / e.unit_kw, e.volts * reading.dc_current_a / 1000 / e.unit_kw
    if not (0.25 < ratio < 4 and abs(ac) < 1.5 and e.still_s < _STUCK_S):
        return False
    agrees = abs(dc - ac) < _AGREE_RATING + _AGREE_POWER * abs(ac)
    if abs(ac) > _TELLING_LOAD:
        e.agreement += ((1.0 if agrees else -1.0) - e.agreement) * seconds / _AGREEMENT_S
    if not agrees or e.agreement < (_TRUSTED if running or abs(ac) > _LEAST_LOAD else 0.0):
        return False
    e.scale += (ratio - e.scale) * (seconds / _SCALE_S if e.scale else 1.0)
    return bool(0.7 < ratio / e.scale < 1.3)


@kernel
def _observe(e: Record, s: Record, kv: float, running: bool, reading: Record, seconds: float) -> None:
    voltage = reading.dc_voltage_v / 1000 / (e.scale * e.unit_kv)
    ac, dc = reading.power_kw / e.unit_kw, reading.dc_voltage_v * reading.dc_current_a / 1000 / e.unit_kw
    current, change = dc / voltage, max(abs(ac - e.ac), abs(dc - e.dc))
    e.ac, e.dc = ac, dc
    cell = dc + e.values[RESISTANCE] * current * current
    drawn = cell * e.unit_kw * seconds / 3600 / e.unit_kwh
    e.drawn += drawn

    variance = _LOSS_NOISE**2 + (_SKEW * change) ** 2
    if running and abs(ac) > _LEAST_LOAD:
        load = cell * e.unit_kv / kv  # the current that the model will take this for
        update(e, FIXED, (1.0, abs(load), load * load, load), dc - ac, variance)
    elif e.resting_s > _RESTED_S and abs(ac) < _LEAST_LOAD:
        update(e, STANDBY, (1.0, 0.0, 0.0, 0.0), dc - ac, variance)
    _observe_voltage(e, voltage, current, change, seconds)
    _observe_soc(e, s, e.drawn - drawn / 2, True)
    e.points_weight *= 1 - seconds / _POINTS_S


@kernel_inline
def _observe_voltage(e: Record, voltage: float, current: float, change: float, seconds: float) -> None:
    """Each value less its recent mean, which removes the open-circuit voltage whatever its curve."""
    if math.isnan(e.mean_voltage):
        e.mean_voltage, e.mean_current, e.mean_drawn = voltage, current, e.drawn
    sag, swing, drawn = e.mean_voltage - voltage, current - e.mean_current, e.drawn - e.mean_drawn
    if abs(swing) > _LEAST_SWING:
        variance = _VOLTAGE_NOISE**2 + (_SKEW * change * e.values[RESISTANCE]) ** 2
        update(e, RESISTANCE, (swing, drawn, 0.0, 0.0), sag, variance)
    share = seconds / _SWING_S
    e.mean_voltage -= share * sag
    e.mean_current += share * swing
    e.mean_drawn += share * drawn


@kernel
def _observe_soc(e: Record, s: Record, drawn: float, believed: bool) -> None:
    """At the moment when a register steps, the true SoC is midway between its two values, however coarse they are.

    The SOC record `s` has the last report that was possible. A recalibration says nothing of capacity.
    """
    soc, jumped, e.recalibrations = s.shown_soc, s.recalibrations != e.recalibrations, s.recalibrations
    if soc == e.soc or not 0 <= soc <= 1:
        return
    before, moved = e.soc, drawn - e.soc_drawn
    e.soc, e.soc_drawn = soc, drawn
    held_variance, e.held_variance = e.held_variance, 0.0
    if math.isnan(before):
        e.points_weight = 0.0
        return
    if jumped:
        e.soc_jumps += soc - before + e.values[FADE] * moved
    elif moved and believed:
        if held_variance:
            _observe_fade(e, e.held_rise, e.held_fall, held_variance)
        # By the energy that moved, or a register that flickers at rest would outvote the rest.
        weight = min(abs(moved) / _SOC_POINT, 1.0)
        share = weight / (e.points_weight + weight)
        rise, fall = drawn - e.points_drawn, e.points_soc - ((soc + before) / 2 - e.soc_jumps)
        e.points_weight += weight
        e.points_drawn += share * rise
        e.points_soc -= share * fall
        if share < 1 and rise:
            e.held_rise, e.held_fall, e.held_variance = rise, fall, _SOC_NOISE**2 / (weight * (1 - share))


@kernel_inline
def _observe_fade(e: Record, rise: float, fall: float, variance: float) -> None:
    before = e.values[FADE]
    e.recent += rise * rise / variance
    e.surprise += rise * (fall - before * rise) / variance
    update(e, FADE, (rise, 0.0, 0.0, 0.0), fall, variance)
    e.surprise -= e.recent * (e.values[FADE] - before)
    keep = min(1 / (_RECENT_DOUBT**2 * e.recent), 1.0)
    e.recent, e.surprise = keep * e.recent, keep * e.surprise
    if e.surprise**2 > _OVERRULE**2 * e.recent:
        e.values[FADE] += e.surprise / e.recent
        # The points may straddle the change, so its size stays in doubt, and the next ones begin afresh.
        e.covariance[FADE, 0] = max((e.surprise / e.recent) ** 2, 1 / e.recent)
        e.recent = e.surprise = e.points_weight = 0.0
