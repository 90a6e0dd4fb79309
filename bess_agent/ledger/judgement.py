"""Holds each reading of power against its expectation: what to believe, and whether the module does as it is told."""

import math

from bess_agent.ledger import cap
from bess_agent.response import expectation, model
from bess_agent.response.fit import refit
from bess_agent.response.log import add_reading, command_range_kw
from common.bus import reasons
from common.numerics.arrays import Record, float_fields
from common.numerics.jit import kernel, kernel_inline

FIELDS = (
    # When the last reading was taken and the response last fitted, and until when nothing is expected of the module.
    float_fields("read_s", "fitted_s", "excused_s")
    # For how long the readings have been out of range, and have stood still.
    + float_fields("amiss_s", "stalled_s")
    # Power beyond the expected range, which the other modules must make up for.
    + float_fields("excess_kw")
    # Until when each reason is given. `witness_soc` is the reported SoC when the sign began to be wrong.
    + float_fields("beyond_rating_s", "wrong_sign_s", "contrary_s", "witness_soc")
    + [("exact", "<i8")]  # see `is_exact`
)
# Shares of the rating. Beyond the first a reading is out of range, and beyond the second it needs no second look.
_TOLERANCE, _GROSS = 0.03, 0.1
_BEYOND_RATING = 1.25
_REFIT_S, _REFIT_UNSURE_S, _REFIT_SURPRISED_S = 36.0, 3.5, 1.0
_REASON_S, _RETRY_S = 30.0, 600.0
_WITNESS_SOC = 0.01
# A reading that is taken at the moment of a command, but after it, already shows that command.
_JUST_AFTER_S = 1e-6


@kernel_inline
def is_exact(m: Record, log: Record, power_kw: float, at_s: float) -> bool:
    """Whether a module with a clean record shows just what it was told, at once. That needs no further judgement."""
    if not abs(power_kw - m.command_kw) <= 1e-9 * m.rated_kw or not (m.exact or _proves_exact(m, log)):
        return False
    m.power_kw, m.read_s = power_kw, at_s
    return True


@kernel
def _proves_exact(m: Record, log: Record) -> bool:
    """An unknown module proves it by the first reading after a start. Until it has run, there is nothing to prove."""
    if m.flags or not model.is_instant(m) or cap.is_capped(m):
        return False
    if not m.response_known and log.orders > 1:
        if not m.command_kw or log.order_kw[log.orders - 2] or log.order_s[log.orders - 1] < m.read_s:
            return False
        m.response_known, m.noise_kw = 1.0, 0.0
    m.amiss_s = m.excess_kw = m.drift_kw = m.slow_drift_kw = m.idle_kw = m.offset_kw = m.gain_error = 0.0
    m.exact = m.response_known != 0
    return True


@kernel
def judge(m: Record, log: Record, site: Record, reading: Record, at_s: float) -> None:
    """Set `m.power_kw` to what is believed of a reading, learn from it, and cap a module that falls short."""
    at_s += _JUST_AFTER_S if at_s == log.order_s[log.orders - 1] else 0.0
    seconds, m.read_s = max(at_s - m.read_s, 0.0), max(at_s, m.read_s)
    expectation.expect(m, log, m.read_s, seconds)
    power_kw = 0.0 if math.isnan(reading.power_kw) else reading.power_kw
    m.exact, m.excess_kw = 0, 0.0
    if abs(power_kw) > _BEYOND_RATING * max(m.rated_kw, m.able_kw[1], abs(m.expected_kw)):
        m.power_kw, m.beyond_rating_s = m.expected_kw, at_s + _REASON_S
        return
    # What a module does while it is out of our hands tells nothing of its response, nor does what follows for a while.
    if reading.fault or at_s < m.contrary_s or (not site.in_command and _miss_kw(m, power_kw)):
        m.excused_s, log.readings = at_s + model.settling_s(m), 0
    if at_s <= m.excused_s:
        m.power_kw = power_kw
        return
    if at_s < m.beyond_rating_s and _miss_kw(m, power_kw):
        power_kw = m.expected_kw
    power_kw = _with_believable_sign(m, power_kw, reading.soc, at_s)
    if seconds:
        add_reading(log, at_s, power_kw)
        _learn(m, log, site, power_kw, at_s)
        _note_stall(m, log, power_kw, at_s, seconds)
    m.power_kw = power_kw
    _rule(m, site, power_kw, seconds)


@kernel_inline
def flags(m: Record, now_s: float, step_s: float) -> int:
    found = reasons.TAPERING if cap.is_tapering(m) else 0
    found |= reasons.NOT_APPLIED if m.excess_kw and m.amiss_s > 3 * step_s else 0
    found |= reasons.BEYOND_RATING if now_s < m.beyond_rating_s else 0
    return found | (reasons.WRONG_SIGN if now_s < max(m.wrong_sign_s, m.contrary_s) else 0)


@kernel_inline
def _tolerance_kw(m: Record) -> float:
    return float(_TOLERANCE * m.rated_kw + 4 * m.noise_kw)


@kernel_inline
def _miss_kw(m: Record, power_kw: float) -> float:
    """How far a power lies outside the expected range, or 0 if that is within the tolerance."""
    miss_kw = power_kw - min(max(power_kw, m.low_kw), m.high_kw)
    return float(miss_kw if abs(miss_kw) > _tolerance_kw(m) else 0.0)


@kernel_inline
def _with_believable_sign(m: Record, power_kw: float, soc: float, at_s: float) -> float:
    """A reading against the command is mirrored if that fits, as an unsigned meter's does, and is otherwise dropped.

    If the SoC then bears the meter out, the module really runs the wrong way, and it is stopped for a while.
    """
    asked_kw = m.command_kw
    against = power_kw * asked_kw < 0 and abs(power_kw) > _tolerance_kw(m) and power_kw * _miss_kw(m, power_kw) > 0
    against = against and (m.high_kw if power_kw > 0 else -m.low_kw) < _tolerance_kw(m)
    mirrored = not _miss_kw(m, -power_kw) and (against or (power_kw * m.expected_kw < 0 and at_s < m.wrong_sign_s))
    stayed = abs(power_kw - m.power_kw) <= _tolerance_kw(m)  # then it is the module that has not followed
    if not mirrored and (stayed or not against):
        m.witness_soc = math.nan
        return power_kw
    if against:
        m.wrong_sign_s = at_s + _REASON_S
    if math.isnan(m.witness_soc) or m.jumped_s:
        m.witness_soc = soc
    elif m.soc_grain + _WITNESS_SOC < math.copysign(1.0, power_kw) * (m.witness_soc - m.shown_soc):
        m.contrary_s, m.witness_soc = at_s + _RETRY_S, math.nan
    return -power_kw if mirrored else 0.0


@kernel_inline
def _learn(m: Record, log: Record, site: Record, power_kw: float, at_s: float) -> None:
    """Fit the response now and then, and before a surprise is held against the module."""
    if at_s >= m.fitted_s + _refit_after_s(m, power_kw, at_s) and site.fits_left > 0:
        m.fitted_s, site.fits_left = at_s, site.fits_left - 1
        if refit(m, log, cap.most_offset_kw(m, power_kw)):
            site.reshaped = 1
            cap.retract(m, log.reading_s[0])  # the new shape explains what it was capped for
            expectation.expect(m, log, at_s, 0.0)


@kernel_inline
def _refit_after_s(m: Record, power_kw: float, at_s: float) -> float:
    if cap.is_capped(m):  # once the log has forgotten the cause, the ignored probe could pass for an offset
        return _REFIT_UNSURE_S if at_s < max(m.capped_s[0], m.capped_s[1]) + _REFIT_S else math.inf
    if _miss_kw(m, power_kw) and m.amiss_s < _REFIT_S:
        return _REFIT_SURPRISED_S
    unsure = abs(power_kw - m.expected_kw) > _GROSS * m.rated_kw + _tolerance_kw(m) if m.response_known else m.running
    return _REFIT_UNSURE_S if unsure else _REFIT_S


@kernel_inline
def _note_stall(m: Record, log: Record, power_kw: float, at_s: float, seconds: float) -> None:
    """A module of unknown response that set off and stopped short of every command is not late: narrow its range."""
    still = abs(power_kw - m.power_kw) <= 0.001 * m.rated_kw * seconds + 2 * m.noise_kw
    m.stalled_s = m.stalled_s + seconds if still and abs(power_kw) > _tolerance_kw(m) else 0.0
    if m.response_known or m.stalled_s < _REFIT_UNSURE_S:
        return
    since_s, k = at_s - model.SLOWEST.dead_s, log.orders - 1
    while k > 0 and log.order_kw[k - 1] and log.order_s[k] > since_s:
        k -= 1
    least_kw, most_kw = command_range_kw(log, max(since_s, log.order_s[k]), at_s)
    if least_kw > 0 and power_kw > 0:
        m.low_kw = max(m.low_kw, least_kw - _GROSS * m.rated_kw)
    elif most_kw < 0 and power_kw < 0:
        m.high_kw = min(m.high_kw, most_kw + _GROSS * m.rated_kw)


@kernel_inline
def _rule(m: Record, site: Record, power_kw: float, seconds: float) -> None:
    miss_kw = _miss_kw(m, power_kw)
    sure = abs(miss_kw) > _GROSS * m.rated_kw + _tolerance_kw(m) or m.amiss_s >= site.step_s / 2
    m.amiss_s = m.amiss_s + seconds if miss_kw else 0.0
    for sign in (1.0, -1.0):
        cap.revise(m, sign, power_kw, seconds)
    if miss_kw and sure:
        sign = -math.copysign(1.0, miss_kw)
        owed_kw = m.low_kw if sign > 0 else -m.high_kw
        if owed_kw > _tolerance_kw(m) and cap.limit_kw(m, sign) == math.inf:
            cap.impose(m, sign, power_kw, m.read_s)
        if sign * power_kw < 0:
            m.excess_kw = miss_kw if owed_kw <= 0 else power_kw
    elif not miss_kw and not cap.is_capped(m):
        expectation.learn_steady_error(m, power_kw, seconds)
        if expectation.is_resting(m):
            m.power_kw = m.idle_kw  # the rest is noise
