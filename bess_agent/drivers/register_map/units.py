"""From the units of a device's manual to ours: kW, kWh, V, A, °C, Hz, s and fractions."""

FACTORS = {
    "W": 1e-3,
    "kW": 1.0,
    "MW": 1e3,
    "Wh": 1e-3,
    "kWh": 1.0,
    "MWh": 1e3,
    "mV": 1e-3,
    "V": 1.0,
    "kV": 1e3,
    "mA": 1e-3,
    "A": 1.0,
    "mHz": 1e-3,
    "Hz": 1.0,
    "%": 0.01,
    "fraction": 1.0,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "C": 1.0,
    "K": 1.0,
    "F": 5 / 9,
}
_AT_FREEZING = {"K": 273.15, "F": 32.0}


def from_our_unit(value: float, unit: str) -> float:
    return value / FACTORS[unit] + _AT_FREEZING.get(unit, 0.0)


def in_our_unit(value: float, unit: str) -> float:
    return (value - _AT_FREEZING.get(unit, 0.0)) * FACTORS[unit]
