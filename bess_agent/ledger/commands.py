"""From a strategy's plan to the commands that go out, and into each module's log."""

import math

from bess_agent.ledger import cap
from bess_agent.response import handover, model
from bess_agent.response.log import add_order, command_kw
from common.numerics.arrays import FloatArray, Record, Records
from common.numerics.jit import kernel, kernel_inline

# Modules that need waking are kept running through a request of zero that is shorter than this.
_STAY_AWAKE_S = 300.0


@kernel
def issue(
    modules: Records,
    logs: Records,
    sites: Records,
    totals: Records,
    request_kw: float,
    now_s: float,
    out_kw: FloatArray,
) -> float:
    """Change the plan for `request_kw` in `out_kw` into commands. Returns the plan's total.

    The request is NaN where no setpoint is in force.
    """
    site = sites[0]
    site.in_command = not math.isnan(request_kw)
    site.asked_s = now_s if abs(request_kw) > 0 else site.asked_s
    total_kw = 0.0
    for power_kw in out_kw:
        total_kw += power_kw
    if total_kw != command_kw(logs[-1]):
        model.advance(site, logs[-1], now_s - site.dead_s)
        add_order(logs[-1], now_s, total_kw, site.dead_s)
    if now_s > site.issued_s:
        site.interval_s = min(max(now_s - site.issued_s, 0.8 * site.interval_s), site.step_s)
    site.issued_s, site.trickle_kw = now_s, 0.0
    if site.in_command and site.delayed:
        if total_kw:
            handover.smooth(modules, logs, site, now_s, site.interval_s, site.step_s, out_kw)
        if now_s < site.asked_s + _STAY_AWAKE_S:
            site.trickle_kw = handover.keep_awake(modules, request_kw, out_kw)
    if site.capped and abs(request_kw) > 0:
        cap.probe(modules, math.copysign(1.0, request_kw), site.limit_kw - abs(total_kw), out_kw)
    for i, m in enumerate(modules):
        note(m, logs[i], totals[0], out_kw[i], now_s)
    return total_kw


@kernel_inline
def note(m: Record, log: Record, totals: Record, power_kw: float, at_s: float) -> None:
    if power_kw != command_kw(log):
        totals.starts += 1.0 if not m.running and totals.seconds > 0 else 0.0
        m.running = power_kw != 0
        add_order(log, at_s, power_kw, m.dead_s)
