"""How fast a module wears, by use and by time (docs/wear.md). `m` is a record with the fields of FIELDS."""

import math

from common.battery.module import Module, law_of
from common.numerics.arrays import Record, float_fields
from common.numerics.jit import kernel_inline

FIELDS = (
    # `cycle_usd` is the replacement over the cycle life, and `cycle_age` how much faster than that it fades today.
    float_fields("aging_exponent", "shallow_wear", "rate_wear", "cycle_wear_per_kelvin", "cycle_usd", "cycle_age")
    + float_fields("calendar_usd_per_h", "calendar_wear_per_soc", "calendar_wear_per_kelvin")
    # `kelvin_per_kw` is the settled rise for each kW of conduction loss, of which only the cells' share heats them.
    + float_fields("ambient_c", "kelvin_per_kw")
    # 1 if SoC counts towards a cycle only while the module's power drives it that way.
    + float_fields("gated")
)
REFERENCE_C = 25.0
END_OF_LIFE_FADE = 0.2
HOURS_PER_YEAR = 8766.0
# A power law is infinitely steep at no fade.
_LEAST_FADE = 0.02
# Those of a large prismatic cell in moving air.
_COOLING_KW_PER_KELVIN_KWH = 0.003
_COOLING_HOURS = 0.55


def age_factor(state_of_health: float, exponent: float) -> float:
    """The slope of fade = k·xᵖ today, over its mean through life. Half of the fade so far is put down to each cause."""
    fade = max((1 - state_of_health) / 2, _LEAST_FADE)
    return float(exponent * (fade / END_OF_LIFE_FADE) ** (1 - 1 / exponent))


def values(module: Module, model: str) -> tuple[float, ...]:
    """The module's FIELDS. Without a stated state of health, it wears at its mean rate through life."""
    law, field = law_of(module, model), model == "field"
    cycle_age = calendar_age = 1.0
    if module.states("state_of_health"):
        cycle_age = age_factor(module.state_of_health, law.cycle_fade_exponent)
        calendar_age = age_factor(module.state_of_health, law.calendar_fade_exponent)
    calendar_usd_per_h = calendar_age * module.replacement_usd / (law.calendar_life_years * HOURS_PER_YEAR)
    cooling = module.cooling_kw_per_kelvin or _COOLING_KW_PER_KELVIN_KWH * module.energy_kwh
    return (
        *law[:4],
        module.replacement_usd / module.cycle_life,
        cycle_age,
        calendar_usd_per_h if field else 0.0,
        law.calendar_wear_per_soc,
        law.calendar_wear_per_kelvin,
        module.ambient_c,
        module.battery_ohm / module.resistance_ohm / cooling if field else 0.0,
        field and not module.states("aging_exponent"),
    )


@kernel_inline
def cycle_stress(m: Record, celsius: float) -> float:
    """What age and temperature multiply cycle wear by."""
    if not m.cycle_wear_per_kelvin:
        return float(m.cycle_age)
    return float(m.cycle_age * math.exp(m.cycle_wear_per_kelvin * (celsius - REFERENCE_C)))


@kernel_inline
def rate_stress(m: Record, c_rate: float) -> float:
    """What the C-rate multiplies cycle wear by: 1 at 1C."""
    return float(1 + m.rate_wear * (c_rate - 1))


@kernel_inline
def calendar_usd_per_h(m: Record, soc: float, celsius: float) -> float:
    if not m.calendar_usd_per_h:
        return 0.0
    exponent = m.calendar_wear_per_soc * (soc - 0.5) + m.calendar_wear_per_kelvin * (celsius - REFERENCE_C)
    return float(m.calendar_usd_per_h * math.exp(exponent))


@kernel_inline
def heated_c(m: Record, celsius: float, conduction_kw: float, hours: float) -> float:
    """The cells' temperature after `hours`, by a first-order lag."""
    settled_c = m.ambient_c + m.kelvin_per_kw * conduction_kw
    return float(celsius + (settled_c - celsius) * hours / (hours + _COOLING_HOURS))
