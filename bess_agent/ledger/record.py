"""The record that holds what is known of one module, and that of the site's totals."""

from dataclasses import fields

import numpy as np

from bess_agent.learning.estimates import KEPT_FIELD
from bess_agent.ledger import costs
from common.battery import physics
from common.bus.messages import Totals
from common.fleet.fleet import Site
from common.fleet.settings import Settings
from common.numerics.arrays import Record, Records, float_fields
from common.numerics.jit import kernel_inline

MODULE = np.dtype(
    # The latest measurement. Power and current are signed.
    float_fields("soc", "kv", "power_kw", "current_a")
    # Terminal limits for the next dispatch, and what they would be if SoC were no obstacle.
    + float_fields("discharge_kw", "charge_kw", "discharge_power_limit_kw", "charge_power_limit_kw")
    + costs.FIELDS
    + KEPT_FIELD
    # The direction in which the module hit its SoC bound, and the signed power at which it tapered.
    + float_fields("blocked_sign", "taper_sign", "taper_kw", "taper_steps")
    + [("running", "<i8"), ("flags", "<i8"), ("stack_size", "<i8")]
    # Last, or numba would take this record for a subtype of PARAMETERS and warn.
    + physics.PARAMETERS.descr
)
# The fields that outlast a restart. One that a state file lacks keeps the value that `new_modules` gives it.
KEPT = ("soc", "learned", *costs.KEPT)
TOTALS = np.dtype(float_fields(*(field.name for field in fields(Totals))))


def new_modules(site: Site, settings: Settings) -> Records:
    """A MODULE record for each of the site's modules, as the fleet file describes it."""
    modules = physics.parameters(site.modules, MODULE, settings.model)
    modules["soc"] = [module.soc for module in site.modules]
    modules["temperature_c"] = modules["ambient_c"]
    return modules


@kernel_inline
def limit_kw(m: Record, sign: float) -> float:
    return float(m.discharge_kw if sign > 0 else m.charge_kw)
