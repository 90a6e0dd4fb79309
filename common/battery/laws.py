"""Laws of wear: their coefficients, each chemistry's default, and those fitted to published cell models."""

from typing import NamedTuple


class Law(NamedTuple):
    """Each coefficient is also a key of a module. docs/wear.md has the equations."""

    aging_exponent: float  # κ
    shallow_wear: float = 0.0  # the share of a full cycle's wear that goes with throughput, at any depth
    rate_wear: float = 0.0  # the share of the wear at 1C that is proportional to the C-rate
    cycle_wear_per_kelvin: float = 0.0
    cycle_fade_exponent: float = 1.0  # fade grows as cycles to this power
    calendar_life_years: float = 1e9  # to 80%, at rest, half charged and at 25 °C
    calendar_wear_per_soc: float = 0.0
    calendar_wear_per_kelvin: float = 0.0
    calendar_fade_exponent: float = 1.0


DEFAULTS = {
    "lead-acid": Law(1.3, 0.0, 0.0, 0.0, 1.0, 15.0, 0.0, 0.069, 1.0),
    "lfp": Law(1.8, 0.05, 0.6, 0.0, 0.6, 30.0, 1.5, 0.05, 0.5),
    "lmo": Law(1.8, 0.1, 0.4, 0.03, 0.7, 30.0, 1.5, 0.07, 0.5),
    "lto": Law(1.8, 0.1, 0.4, 0.03, 0.7, 30.0, 1.5, 0.07, 0.5),
    "nca": Law(1.8, 0.1, 0.4, 0.03, 0.7, 30.0, 1.5, 0.07, 0.5),
    "nmc": Law(1.8, 0.1, 0.4, 0.03, 0.7, 30.0, 1.5, 0.07, 0.5),
}
PUBLISHED: dict[str, Law] = {}
