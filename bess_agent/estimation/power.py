"""Holds each reading of power against its expectation, and decides what to believe of it."""

import math
from enum import IntEnum

from bess_agent.drivers.device import Fault
from bess_agent.estimation.response import fit, model
from bess_agent.estimation.response.expectation import expect_kw
from bess_agent.estimation.response.log import add_reading
from bess_agent.estimation.witness import Verdict
from common.battery import physics
from common.numerics.arrays import Record, float_fields, int_fields, record_type
from common.numerics.jit import kernel_inline


class Finding(IntEnum):
    """How a reading compares with what the module was told."""

    AS_EXPECTED = 0
    NOT_JUDGED = 1  # there is no reading, or the module has lately been out of our hands
    SHORT = 2  # between the expectation and zero
    UNEXPECTED = 3  # beyond the expectation, or power with no command
    WRONG_SIGN = 4
    IMPOSSIBLE = 5


POWER = record_type(
    float_fields("command_kw", "shown_kw", "power_kw")  # what is in force, what the meter shows, and what is believed
    # A reading may lie `tolerance_kw` outside the expected range. `miss_kw` is how far outside the range it lies.
    + float_fields("expected_kw", "low_kw", "high_kw", "tolerance_kw", "miss_kw")
    # What follows from the believed power. All are signed, and 0 at rest.
    + float_fields("flow_kw", "cell_kw", "current_a")
    + float_fields("read_s", "excused_s")  # when the reading was taken, and until when none is judged
    + int_fields("finding", "reshaped")  # `reshaped` is 1 if this reading has led to a new response
)
# Shares of the rating. The tolerance is ten times the largest control error that HTW Berlin measured.
# Four standard deviations of the noise come on top.
_TOLERANCE = 0.05
_OVERLOAD = 1.25  # the short-time overload of usual converters
_AT_REST = 0.01  # three times the largest standby draw that HTW Berlin measured


@kernel_inline
def judge(e: Record, r: Record, log: Record, reading: Record, now_s: float, in_command: bool, may_fit: bool) -> bool:
    """Set the finding on a reading, and learn the module's response from it. Returns whether that took a fit."""
    at_s = max(now_s - reading.age_s, e.read_s)
    seconds, e.read_s, e.shown_kw, e.reshaped = at_s - e.read_s, at_s, reading.power_kw, 0
    _compare(e, r, log, seconds)
    out_of_hand = reading.fault == Fault.UNREACHABLE or (not in_command and e.finding != Finding.AS_EXPECTED)
    if out_of_hand:
        e.excused_s = at_s + model.settling_s(r)
    if out_of_hand or reading.fault:
        log.readings = 0  # they tell nothing of its response
    elif seconds and at_s > e.excused_s and e.finding not in (Finding.NOT_JUDGED, Finding.IMPOSSIBLE):
        add_reading(log, at_s, e.shown_kw)
        r.worst_miss_kw = max(r.worst_miss_kw, abs(e.shown_kw - e.expected_kw))
        unsure = e.command_kw != 0 if not r.response_known else abs(e.shown_kw - e.expected_kw) > 2 * e.tolerance_kw
        # A surprise gets a fit before it is held against the module.
        if may_fit and fit.is_due(r, at_s, unsure or e.finding != Finding.AS_EXPECTED):
            if fit.refit(r, log, at_s):
                e.reshaped = 1
                _compare(e, r, log, 0.0)
            return True
    if at_s <= e.excused_s and e.finding != Finding.IMPOSSIBLE:
        e.finding = Finding.NOT_JUDGED.value
    return False


@kernel_inline
def _compare(e: Record, r: Record, log: Record, seconds: float) -> None:
    e.expected_kw, e.low_kw, e.high_kw = expect_kw(r, log, e.read_s, seconds)
    e.tolerance_kw = _TOLERANCE * r.rated_kw + 4 * r.noise_kw
    e.miss_kw = e.shown_kw - min(max(e.shown_kw, e.low_kw), e.high_kw)
    e.finding = _finding(e, r.rated_kw).value


@kernel_inline
def _finding(e: Record, rated_kw: float) -> Finding:
    shown_kw, tolerance_kw = e.shown_kw, e.tolerance_kw
    if math.isnan(shown_kw):
        return Finding.NOT_JUDGED
    if abs(shown_kw) > _OVERLOAD * max(rated_kw, e.high_kw, -e.low_kw):
        return Finding.IMPOSSIBLE
    if abs(e.miss_kw) <= tolerance_kw:
        return Finding.AS_EXPECTED
    if min(e.low_kw, 0.0) - tolerance_kw <= shown_kw <= max(e.high_kw, 0.0) + tolerance_kw:
        return Finding.SHORT
    opposed = shown_kw * e.expected_kw < 0 and abs(e.expected_kw) > tolerance_kw
    return Finding.WRONG_SIGN if opposed else Finding.UNEXPECTED


@kernel_inline
def is_disputed(e: Record) -> bool:
    """Whether the meter and the commands tell two stories, of which either could be true."""
    return bool(e.finding in (Finding.SHORT, Finding.UNEXPECTED, Finding.WRONG_SIGN))


@kernel_inline
def believe(e: Record, verdict: int) -> None:
    """A meter is believed until SoC refutes it, unless it runs against the command: then it is usually miswired."""
    refuted = is_disputed(e) and verdict == Verdict.METER_WRONG
    if refuted and e.finding == Finding.SHORT:
        e.finding = Finding.UNEXPECTED.value
    unproven = e.finding == Finding.WRONG_SIGN and verdict != Verdict.METER_RIGHT
    set_aside = refuted or unproven or e.finding == Finding.IMPOSSIBLE or math.isnan(e.shown_kw)
    e.power_kw = e.expected_kw if set_aside else e.shown_kw


@kernel_inline
def convert(e: Record, p: Record, soc: float, noise_kw: float) -> None:
    """The current and the cells' power that the believed power takes, by the model of a module with PARAMETERS `p`."""
    e.flow_kw = e.cell_kw = e.current_a = 0.0
    if abs(e.power_kw) > (0.0 if e.command_kw else _AT_REST * p.rated_kw + 3 * noise_kw):
        sign, kv = math.copysign(1.0, e.power_kw), physics.voltage_kv(p, soc)
        e.flow_kw, e.current_a = e.power_kw, sign * physics.current_a(p, kv, sign, abs(e.power_kw))
        e.cell_kw = kv * e.current_a
