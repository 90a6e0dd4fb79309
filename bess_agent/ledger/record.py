"""The records that hold what is known of one module, of the site as a whole, and of its totals."""

import math
from dataclasses import fields

import numpy as np

from bess_agent.estimation.learning.estimates import MODULE_FIELDS
from bess_agent.ledger import cap, costs, judgement, limits, soc
from bess_agent.response import expectation, handover, model
from bess_agent.response.log import LONG_AGO_S
from common.battery import physics
from common.battery.module import Module
from common.bus.messages import Totals
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel_inline

MODULE = np.dtype(
    # What is believed of the latest measurement. Power and current are signed.
    float_fields("soc", "kv", "power_kw", "current_a")
    + float_fields("command_kw")  # the one in force
    # It is `running` while its command is not zero, `lost` while no command reaches it, and `out` for maintenance.
    + [(name, "<i8") for name in ("running", "lost", "out", "flags", "stack_size")]
    + limits.FIELDS
    + costs.FIELDS
    + MODULE_FIELDS
    + model.FIELDS
    + expectation.FIELDS
    + handover.FIELDS
    + judgement.FIELDS
    + cap.FIELDS
    + soc.FIELDS
    # Last, or numba would take this record for a subtype of PARAMETERS and warn.
    + physics.PARAMETERS.descr
)
# The fields that outlast a restart. One that a state file lacks keeps the value that `new_modules` gives it.
KEPT = ("soc", "learned", *costs.KEPT, *model.KEPT)
SITE = np.dtype(
    # The response of a typical module, whose track follows the plans' totals.
    model.FIELDS
    + float_fields("rated_kw", "limit_kw", "step_s", "hold_s")
    # When commands were last issued, the usual time between them, and when power was last asked for.
    + float_fields("issued_s", "interval_s", "asked_s")
    # Whether a setpoint is in force, and whether any module is delayed, off its command or newly fitted.
    + [(name, "<i8") for name in ("in_command", "delayed", "inexact", "reshaped", "fits_left")]
)
TOTALS = np.dtype(float_fields(*(field.name for field in fields(Totals))))
_FIRST_NOISE = 0.005  # of a module's rating, until its own is known


def new_modules(site: Site, settings: Settings) -> Records:
    """A MODULE record for each of the site's modules, as the fleet file describes it."""
    modules = physics.parameters(site.modules, MODULE, settings.model)
    modules["soc"] = [module.soc for module in site.modules]
    modules["temperature_c"] = modules["ambient_c"]
    modules["cap_kw"] = math.inf
    modules["noise_kw"] = _FIRST_NOISE * modules["rated_kw"]
    modules["soc_grain"] = soc.FIRST_GRAIN
    for name in ("shown_soc", "witness_soc"):
        modules[name] = math.nan
    for name in ("fitted_s", "excused_s", "beyond_rating_s", "wrong_sign_s", "contrary_s"):
        modules[name] = LONG_AGO_S
    for m, module in zip(modules, site.modules, strict=True):
        state_response(m, module)
    return modules


def state_response(m: Record, module: Module) -> None:
    """Start from the response that the fleet file states, whatever was learned before."""
    if module.dead_time_s is not None or module.lag_s is not None:
        m["dead_s"], m["lag_s"], m["ramp_s"], m["response_known"] = module.dead_time_s or 0, module.lag_s or 0, 0, 1
    if module.wake_s is not None:
        m["wake_s"], m["sleep_s"] = module.wake_s, 0 if module.wake_s else model.NEVER_S


def new_site(site: Site, hold_s: float, step_s: float) -> Records:
    """One SITE record."""
    record = np.zeros(1, SITE)
    record["rated_kw"] = sum(module.power_kw for module in site.modules)
    record["limit_kw"], record["hold_s"] = site.max_power_kw or math.inf, hold_s
    record["step_s"] = record["interval_s"] = step_s
    record["issued_s"] = record["asked_s"] = LONG_AGO_S
    record["in_command"] = record["reshaped"] = 1
    return record


@kernel_inline
def limit_kw(m: Record, sign: float) -> float:
    return float(m.discharge_kw if sign > 0 else m.charge_kw)
