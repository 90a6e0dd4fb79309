"""The evidence against a module. Each kind builds up to 1 while its symptom shows, and leaks away while it does not.

So a fault that comes and goes adds up like a lasting one, and every state has a way back.
"""

from bess_agent.drivers.device import Fault
from bess_agent.estimation.power import Finding
from bess_agent.estimation.witness import Verdict
from bess_agent.health.states import State, next_state
from common.bus import reasons
from common.numerics.arrays import Record, float_fields, int_fields, paired_fields
from common.numerics.jit import kernel_inline

# Its part of the HEALTH record.
FIELDS = (
    # `causes` holds the bits of `reasons` that brought it to its state, and `reason_bits` all that are to be reported.
    int_fields("state", "causes", "reason_bits")
    + paired_fields("shortfall")
    + float_fields("contradiction", "failure", "overwritten")
    + int_fields("foreign_writes")  # the device's count at the last reading
    + float_fields("relapses")  # how often it has lately left the state OK
    # Of a faulted module: its mean power beyond the expectation, and the most of that which the others may offset.
    + float_fields("stray_kw", "confirmed_kw")
    + int_fields("fights_back")  # that power grew when it was offset
)
# A miss as large as the tolerance is enough after two usual steps, and a larger one sooner. The leak outlasts four of
# the slowest responses, so that a module is tried several times before it is trusted again.
_BUILD_S, _LEAK_S = 4.0, 60.0
_FOREIGN_WRITES = 3  # one or two are the usual traces of a hand-over between agents
# Two faults within this time may be chance. From the third on it is named, and the way back takes this long, doubling.
_RELAPSE_S, _CHANCE_RELAPSES, _FIRST_WAIT_S, _MOST_RELAPSES = 600.0, 2.0, 30.0, 7.0
_OFFSET_S = 10.0  # twice the slowest lag, so that offsetting a module's power cannot ring


@kernel_inline
def assess(h: Record, e: Record, w: Record, reading: Record, out: bool, in_command: bool, seconds: float) -> None:
    """Weigh a reading, with its POWER record `e` and its WITNESS record `w`, and move the module to its next state."""
    fault, writes = _device_fault(reading), reading.foreign_writes - h.foreign_writes
    evidence = h.relapses + h.shortfall[0] + h.shortfall[1] + h.contradiction + h.overwritten
    if h.state == State.OK and e.finding == Finding.AS_EXPECTED and not (evidence or fault or writes or out):
        return  # there is nothing to weigh
    h.foreign_writes, h.relapses = reading.foreign_writes, max(h.relapses - seconds / _RELAPSE_S, 0.0)
    wait_s = _FIRST_WAIT_S * 2 ** (h.relapses - _CHANCE_RELAPSES - 1) if h.relapses > _CHANCE_RELAPSES else 0.0
    h.failure = 1.0 if fault else max(h.failure - seconds / wait_s, 0.0) if wait_s else 0.0
    leak = seconds / (_LEAK_S + wait_s)
    h.overwritten = _weighed(h.overwritten, writes / _FOREIGN_WRITES if in_command else 0.0, leak)
    _weigh_reading(h, e, seconds, leak)
    for _ in range(2):  # a module that is put back, or cleared, may at once be found at fault
        _enter(h, next_state(h.state, _events(h, w, fault != 0, out)))
    if h.state == State.FAULTED:
        h.causes = fault or h.causes | (reasons.OVERWRITTEN if h.overwritten >= 1 else 0)
    if h.state in (State.SUSPECT, State.FAULTED) and h.contradiction >= 1 and not fault:
        h.causes |= _misreading(e.finding)
    _follow_stray(h, e, w, seconds)


@kernel_inline
def report(h: Record, soc_bits: int) -> None:
    """Set `reason_bits`, given those of the estimate of SoC."""
    if soc_bits & ~h.reason_bits & reasons.SOC_JUMPED and h.state == State.OK:
        _relapse(h)
    intermittent = reasons.INTERMITTENT if h.relapses > _CHANCE_RELAPSES else 0
    h.reason_bits = reasons.OUT if h.state == State.OUT else h.causes | soc_bits | intermittent


@kernel_inline
def offset_kw(h: Record) -> float:
    """The power of a faulted module that the others are to offset."""
    return float(0.0 if h.fights_back else min(max(h.stray_kw, min(h.confirmed_kw, 0.0)), max(h.confirmed_kw, 0.0)))


@kernel_inline
def _device_fault(reading: Record) -> int:
    """What the device itself says, as bits of `reasons`."""
    if reading.fault == Fault.UNREACHABLE:
        return reasons.UNREACHABLE
    bits = reasons.NOT_APPLIED if reading.fault == Fault.NOT_APPLIED else reasons.ALARM if reading.fault else 0
    if not 0 <= reading.soc <= 1:
        bits |= reasons.SOC_UNREADABLE
    if reading.energy_kwh <= 0 or not (reading.discharge_limit_kw > 0 or reading.charge_limit_kw > 0):
        bits |= reasons.NO_CAPACITY
    return bits


@kernel_inline
def _misreading(finding: int) -> int:
    if finding == Finding.WRONG_SIGN:
        return reasons.WRONG_SIGN
    if finding == Finding.IMPOSSIBLE:
        return reasons.BEYOND_RATING
    return reasons.UNEXPECTED_POWER if finding == Finding.UNEXPECTED else 0


@kernel_inline
def _weighed(evidence: float, gain: float, leak: float) -> float:
    return min(evidence + gain, 1.0) if gain > 0 else max(evidence - leak, 0.0)


@kernel_inline
def _weigh_reading(h: Record, e: Record, seconds: float, leak: float) -> None:
    if e.reshaped:  # the misses so far were against a wrong response
        h.shortfall[0] = h.shortfall[1] = h.contradiction = 0.0
    gain = min(abs(e.miss_kw) / e.tolerance_kw, 1e9) * seconds / _BUILD_S
    h.contradiction = _weighed(h.contradiction, gain if _misreading(e.finding) else 0.0, leak)
    for way in range(2):
        short = e.finding == Finding.SHORT and (e.miss_kw > 0) == way
        h.shortfall[way] = _weighed(h.shortfall[way], gain if short else 0.0, leak) if h.state <= State.DERATED else 0.0


@kernel_inline
def _events(h: Record, w: Record, fault: bool, out: bool) -> tuple[bool, bool, bool, bool, bool, bool, bool]:
    """Whether each Event holds, in their order."""
    shortfall = max(h.shortfall[0], h.shortfall[1])
    lingering = shortfall if h.state == State.DERATED else max(h.contradiction, h.failure, h.overwritten)
    fails, confirmed = fault or h.overwritten >= 1, w.verdict == Verdict.METER_RIGHT and h.contradiction >= 1
    return out, not out, fails, confirmed, h.contradiction >= 1, shortfall >= 1, lingering == 0


@kernel_inline
def _enter(h: Record, state: int) -> None:
    if state == h.state:
        return
    if h.state == State.OK and state != State.OUT:
        _relapse(h)
    if state == State.FAULTED and not h.failure and h.overwritten < 1:
        h.causes |= reasons.NOT_APPLIED
    else:
        h.causes = reasons.TAPERING if state == State.DERATED else 0
    if h.state == State.OUT:  # what was done to it meanwhile is not held against it
        h.contradiction = h.overwritten = h.relapses = 0.0
    h.state, h.stray_kw, h.confirmed_kw, h.fights_back = state, 0.0, 0.0, 0


@kernel_inline
def _relapse(h: Record) -> None:
    h.relapses = min(h.relapses + 1, _MOST_RELAPSES)


@kernel_inline
def _follow_stray(h: Record, e: Record, w: Record, seconds: float) -> None:
    """A power that grows while it is offset is answering the offset, as in self-consumption or an island. Leave it."""
    if h.state != State.FAULTED:
        return
    stray_kw = e.miss_kw if e.finding in (Finding.UNEXPECTED, Finding.WRONG_SIGN) else 0.0
    h.stray_kw += (stray_kw - h.stray_kw) * seconds / (seconds + _OFFSET_S)
    h.confirmed_kw = (h.confirmed_kw or w.confirmed_kw) if w.verdict == Verdict.METER_RIGHT else 0.0
    if h.confirmed_kw and abs(h.stray_kw) > 1.25 * abs(h.confirmed_kw) + e.tolerance_kw:
        h.fights_back = 1
