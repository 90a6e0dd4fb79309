"""How one real module differs from its datasheet. docs/simulation.md gives the source of each range."""

import math
import random
from dataclasses import dataclass, replace

from common.battery.module import Module


@dataclass(frozen=True)
class Traits:
    """The defaults describe a module that is just as its datasheet says. A share is of the module's rating."""

    dead_time_s: float = 0.0
    lag_s: float = 0.0  # the time constant of a first-order lag
    ramp_share_per_s: float = math.inf
    wake_s: float = 0.0
    control_error_share: float = 0.0  # added to every command but zero
    meter_delay_s: float = 0.0
    meter_gain: float = 1.0
    meter_noise_share: float = 0.0
    dc_noise_share: float = 0.0
    soc_step: float = 0.0
    standby_share: float = 0.0
    resistance_factor: float = 1.0
    capacity_factor: float = 1.0


def draw_traits(site_name: str, module: Module, seed: int = 0) -> Traits:
    """Traits within the measured ranges, which depend only on the names and the seed. Stated values are kept."""
    draw = random.Random(f"{seed}/{site_name}/{module.name}")
    dead_time_s, meter_delay_s = draw.uniform(0.6, 1.6), draw.uniform(0.0, 1.0)
    # The measured settling time includes the dead time and the meter. A lag settles in three time constants.
    moving_s = draw.uniform(2.7, 14.0) - dead_time_s - meter_delay_s
    ramps = draw.random() < 0.25
    traits = Traits(
        dead_time_s=dead_time_s,
        lag_s=0.0 if ramps else moving_s / 3,
        ramp_share_per_s=1 / moving_s if ramps else math.inf,
        wake_s=module.wake_s or 0.0,
        control_error_share=draw.choice((-1, 1)) * draw.uniform(0.0004, 0.0044),
        meter_delay_s=meter_delay_s,
        meter_gain=draw.uniform(0.998, 1.002),
        meter_noise_share=draw.uniform(0.0005, 0.003),
        dc_noise_share=draw.uniform(0.001, 0.003),
        soc_step=draw.choice((0.01, 0.005, 0.001)),
        standby_share=draw.uniform(0.0009, 0.0035),
        resistance_factor=draw.uniform(0.95, 1.1),
        capacity_factor=draw.uniform(0.99, 1.01),
    )
    if module.standby_kw is not None:
        traits = replace(traits, standby_share=module.standby_kw / module.power_kw)
    if module.dead_time_s is None and module.lag_s is None:
        return traits
    dead_time_s, lag_s = module.dead_time_s or 0.0, module.lag_s or 0.0
    return replace(traits, dead_time_s=dead_time_s, lag_s=lag_s, ramp_share_per_s=math.inf, meter_delay_s=0.0)
