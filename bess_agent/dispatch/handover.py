"""Shapes commands so that modules of unequal speed swap roles with no hole and no bump.

The site should move like one module of typical speed that is handed the plan's total, or quicker. Wherever the
predicted power lies between that and the total, the plan goes out as it is. Elsewhere the modules that run anyway are
held back or pushed on, and one that is leaving stays longer.
"""

import math

import numpy as np

from bess_agent.dispatch.corrections import least_running_kw
from bess_agent.estimation.response import model
from bess_agent.estimation.response.log import add_command, latest_kw
from bess_agent.health.states import State
from common.battery import physics
from common.battery.response import Shape, approach_kw
from common.numerics.arrays import FloatArray, Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

# One module during one dispatch. Powers are magnitudes in the plan's direction, so a reversing module's are negative.
_PART = record_type(
    float_fields("late_s", "track_kw", "command_kw", "low_kw", "high_kw", "most_kw")
    # Over the time that is left of the horizon: the share of a step that it makes, and the most that it can move.
    + float_fields("reach", "ramp_kw", "weight")
)
# The largest push, in ratings times the share of a step that a module makes in time. It is more than a module's range.
_STRONGEST = 3.0
_NO_LAG_S = 0.5  # with less lag than this, readings 2 s apart place a dead time only to within about half a step


@kernel
def aim(
    modules: Records, responses: Records, typical: Record, totals: Record, now_s: float, plan_kw: FloatArray
) -> float:
    """Log the total that is counted on in `totals`, as a command to the `typical` RESPONSE, and return it."""
    total_kw, shape = 0.0, model.typical_shape(responses)
    for i, m in enumerate(modules):
        total_kw += min(max(plan_kw[i], -m.ceiling_kw[1]), m.ceiling_kw[0])
    model.reshape(typical, totals, Shape(shape.dead_s, shape.lag_s, 0.0, 0.0, 0.0))
    if total_kw != latest_kw(totals):
        model.advance(typical, totals, now_s - typical.dead_s)
        add_command(totals, now_s, total_kw, typical.dead_s)
    return total_kw


@kernel
def smooth(
    modules: Records,
    responses: Records,
    logs: Records,
    typical: Record,
    totals: Record,
    spare_kw: float,
    now_s: float,
    interval_s: float,
    step_s: float,
    out_kw: FloatArray,
) -> None:
    """Change the plan in `out_kw` into commands, whose pushes share what is spare of the site's limit.

    Modules are taken in tiers from the latest to the quickest, since a quick one can still mend what a late one left.
    """
    sign, total_kw = math.copysign(1.0, latest_kw(totals)), abs(latest_kw(totals))
    parts: Records = np.zeros(len(modules), _PART)
    part_kw = max(spare_kw, 0.0) / max(int(np.count_nonzero(out_kw)), 1)
    for i, r in enumerate(responses):
        alike = abs(r.dead_s - typical.dead_s) < step_s / 2 and max(r.lag_s, typical.lag_s) < _NO_LAG_S
        parts[i].late_s, parts[i].command_kw = typical.dead_s if alike else r.dead_s, sign * out_kw[i]
        _describe(parts[i], modules[i], r, logs[i], sign, max(sign * out_kw[i], modules[i].acting_kw) + part_kw, now_s)
    done_s = math.inf
    while True:
        late_s = -math.inf
        for p in parts:
            late_s = max(late_s, p.late_s) if p.late_s < done_s and p.low_kw < p.high_kw else late_s
        if late_s == -math.inf:
            break
        quickest_s, lag_s = late_s - interval_s / 2, 0.0
        for i, p in enumerate(parts):
            p.weight = modules[i].rated_kw if quickest_s <= p.late_s < done_s and p.low_kw < p.high_kw else 0.0
            lag_s = max(lag_s, responses[i].lag_s, responses[i].ramp_s / 4) if p.weight else lag_s
        # Aiming at the middle of the interval suits a module with no lag, and would make one with a lag ring.
        ahead_s = late_s + interval_s / 2 + min(lag_s, step_s / 2)
        typical_kw = sign * model.track_at_kw(typical, totals, now_s + ahead_s - typical.dead_s)
        fixed_kw = _look_ahead(parts, responses, logs, sign, now_s, ahead_s)
        _correct(parts, min(typical_kw, total_kw) - fixed_kw, max(typical_kw, total_kw) - fixed_kw)
        done_s = quickest_s
    for i, p in enumerate(parts):
        if p.low_kw < p.high_kw:
            stays = out_kw[i] != 0 or p.command_kw >= least_running_kw(modules[i], sign)
            out_kw[i] = sign * p.command_kw if stays else 0.0


@kernel_inline
def _describe(p: Record, m: Record, r: Record, log: Record, sign: float, highest_kw: float, now_s: float) -> None:
    plan_kw, before_kw, way = p.command_kw, sign * latest_kw(log), physics.way_of(sign)
    p.low_kw, p.high_kw, p.most_kw = plan_kw, plan_kw, m.ceiling_kw[way]
    if m.state == State.FAULTED:
        p.late_s = math.nan
        return
    p.track_kw, waking_s = sign * model.track_at_kw(r, log, now_s), 0.0
    if r.wake_s and before_kw:
        waking_s = max(model.awake_s(log, model.shape_of(r), log.commands - 1) - now_s, 0.0)
    elif r.wake_s and plan_kw and now_s - log.command_s[log.commands - 1] >= r.sleep_s:
        waking_s = r.wake_s
    p.late_s += waking_s
    if p.most_kw < math.inf or waking_s:
        return
    if plan_kw > 0:
        p.low_kw, p.high_kw = min(least_running_kw(m, sign), plan_kw), max(min(m.able_kw[way], highest_kw), plan_kw)
    elif not plan_kw and before_kw > 0:
        p.high_kw = min(before_kw, m.able_kw[way], highest_kw)


@kernel
def _look_ahead(parts: Records, responses: Records, logs: Records, sign: float, now_s: float, ahead_s: float) -> float:
    """Prepare the tier's predictions. Returns the power that all other modules will have `ahead_s` from now."""
    fixed_kw = 0.0
    for i, p in enumerate(parts):
        r, acts_s = responses[i], ahead_s - p.late_s
        if p.weight:
            p.reach = -math.expm1(-acts_s / r.lag_s) if r.lag_s else 1.0
            p.ramp_kw = r.rated_kw * acts_s / r.ramp_s if r.ramp_s else math.inf
            p.weight *= p.reach
        elif acts_s > 0:
            fixed_kw += min(approach_kw(r.lag_s, r.ramp_s, r.rated_kw, p.track_kw, p.command_kw, acts_s), p.most_kw)
        elif not math.isnan(acts_s):
            fixed_kw += min(sign * model.track_at_kw(r, logs[i], now_s + min(ahead_s - r.dead_s, 0.0)), p.most_kw)
    return fixed_kw


@kernel
def _predict_kw(parts: Records, push: float) -> float:
    """The tier's power at the horizon, if each command moves by `push` times its weight."""
    power_kw = 0.0
    for p in parts:
        if p.weight:
            pushed_kw = min(max(p.command_kw + push * p.weight, p.low_kw), p.high_kw)
            power_kw += p.track_kw + min(max((pushed_kw - p.track_kw) * p.reach, -p.ramp_kw), p.ramp_kw)
    return power_kw


@kernel
def _correct(parts: Records, low_kw: float, high_kw: float) -> None:
    """Make the least change to the tier's commands that brings its power within the range, or as near as it can get."""
    power_kw = _predict_kw(parts, 0.0)
    way = 1.0 if power_kw < low_kw else -1.0
    wanted_kw = min(way * min(max(power_kw, low_kw), high_kw), way * _predict_kw(parts, way * _STRONGEST))
    if wanted_kw - way * power_kw <= 1e-6 * max(abs(low_kw), abs(high_kw)):
        return
    weaker, stronger = 0.0, _STRONGEST
    for _ in range(16):
        push = (weaker + stronger) / 2
        if way * _predict_kw(parts, way * push) >= wanted_kw:
            stronger = push
        else:
            weaker = push
    for p in parts:
        p.command_kw = min(max(p.command_kw + way * weaker * p.weight, p.low_kw), p.high_kw)
