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


# `python -m benchmarks.outside.fit_wear` prints both tables. A comment gives the error of the cycle law's fit.
DEFAULTS = {
    # Assumed, for want of a published model: the paper's depth law, and a life that halves every 10 K.
    "lead-acid": Law(1.3, calendar_life_years=15.0, calendar_wear_per_kelvin=0.069),
    "lfp": Law(1.8, 0.11, 0.614, -0.016, 0.644, 31.3, 1.56, 0.07, 0.5),  # 9%
    "lmo": Law(4.0, 0.978, 0.0, 0.0, 1.08, 13.5, 1.16, 0.178, 0.464),  # 2%
    "lto": Law(4.0, 0.068, 0.0, 0.056, 0.526, 25.1, 1.84, 0.071, 0.551),  # 4%
    "nca": Law(2.02, 0.0, 0.0, 0.003, 0.699, 15.3, 1.69, 0.055, 0.551),  # 10%
    "nmc": Law(2.12, 0.042, 0.201, 0.017, 0.589, 29.6, 1.99, 0.08, 0.617),  # 13%
}
# A name begins with its chemistry.
PUBLISHED = {
    "lfp-sony-naumann": Law(2.06, 0.022, 0.625, -0.002, 0.5, 22.4, 0.671, 0.045, 0.5),  # 7%
    "lfp-sony-gasper": Law(2.69, 0.007, 0.0, -0.007, 1.13, 34.9, 1.78, 0.076, 0.468),  # 45%
    "lfp-250ah": Law(3.06, 0.483, 0.614, -0.03, 0.828, 291.0, 2.84, 0.117, 0.526),  # 14%
    "lmo-leaf": Law(4.0, 0.978, 0.0, 0.0, 1.08, 13.5, 1.16, 0.178, 0.464),  # 2%
    "lto-10ah": Law(4.0, 0.068, 0.0, 0.056, 0.526, 25.1, 1.84, 0.071, 0.551),  # 4%
    "nca-panasonic": Law(2.02, 0.0, 0.0, 0.003, 0.699, 25.5, 2.29, 0.068, 0.512),  # 10%
    "nca-sony": Law(1.0, 1.0, 0.0, 0.044, 2.0, 9.29, 1.06, 0.041, 0.592),  # 40%
    "nmc-a": Law(1.22, 0.0, 1.0, 0.046, 1.11, 959.0, 5.08, 0.163, 0.578),  # 35%
    "nmc-b1": Law(2.68, 0.0, 0.402, 0.004, 0.467, 18.7, 2.17, 0.067, 0.708),  # 15%
    "nmc-b2": Law(4.0, 0.0, 0.0, -0.094, 0.907, 44.6, 2.34, 0.072, 0.584),  # 37%
    "nmc-denso": Law(2.37, 0.036, 1.0, -0.069, 0.5, 76.0, 0.184, 0.094, 0.5),  # 13%
    "nmc-kokam": Law(4.0, 0.1, 0.0, 0.079, 0.778, 7050.0, 12.6, 0.211, 0.357),  # 7%
    "nmc-lg-m50": Law(4.0, 0.828, 0.836, 0.018, 0.442, 12.5, 1.57, 0.048, 0.652),  # 4%
    "nmc-lg-mj1": Law(1.78, 0.306, 0.0, -0.035, 0.695, 2.6, 0.258, 0.015, 0.743),  # 3%
    "nmc-sanyo": Law(2.16, 0.028, 0.0, 0.001, 0.5, 16.1, 1.41, 0.102, 0.75),  # 7%
}


def published_for(chemistry: str) -> list[str]:
    return [name for name in PUBLISHED if name.startswith(f"{chemistry}-")]
