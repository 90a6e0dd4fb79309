"""What a unit's points mean for a module, and which points carry a setpoint. No I/O.

Comparisons are written so that NaN, a point that is not implemented, takes the harmless branch.
"""

import math

from bess_agent.sunspec import der_models as models
from bess_agent.sunspec.der_models import BATTERY, CONTROLS, MEASUREMENTS, RATINGS, STORAGE, Values
from common.battery.module import Module

Readings = dict[int, Values]

_ALARMS = (
    (MEASUREMENTS, "St", 0, "the inverter is off"),
    (MEASUREMENTS, "InvSt", 6, "the inverter reports a fault"),
    (MEASUREMENTS, "ConnSt", 0, "it is disconnected from the grid"),
    (STORAGE, "Sta", 2, "the storage reports an error"),
    (BATTERY, "State", 99, "the battery reports a fault"),
    (BATTERY, "State", 1, "the battery is disconnected"),
    (BATTERY, "LocRemCtl", 1, "the battery is under local control"),
)
# A device may round a setpoint by this share of its rating, and still count as having kept it.
_ROUNDING = 0.005


def _first(*values: float) -> float:
    return next((value for value in values if not math.isnan(value)), math.nan)


def _lowest(*values: float) -> float:
    return min((value for value in values if not math.isnan(value)), default=math.inf)


def power_kw(readings: Readings) -> float:
    return readings[MEASUREMENTS]["W"] / 1000


def soc(readings: Readings) -> float:
    share = _first(readings[STORAGE]["SoC"], readings[BATTERY]["SoC"]) / 100
    return share if share <= 1 else math.nan


def energy_kwh(readings: Readings) -> float:
    return _first(readings[STORAGE]["WHRtg"], readings[BATTERY]["WHRtg"]) / 1000


def alarm(readings: Readings) -> str:
    """The fault that the unit reports, or an empty string."""
    if (bits := readings[MEASUREMENTS]["Alrm"]) > 0:
        return f"its alarm bits are {int(bits):#x}"
    return next((words for model, name, value, words in _ALARMS if readings[model][name] == value), "")


def lack(readings: Readings) -> str:
    """What keeps the unit from being driven, or an empty string."""
    if math.isnan(power_kw(readings)):
        return "it does not report its power (model 701, W)"
    if math.isnan(readings[CONTROLS]["WSet_SF"]) and not _full_scale_w(readings) > 0:
        return "it takes no power setpoint (model 704, WSet or WSetPct)"
    if math.isnan(readings[CONTROLS]["WSetRvrtTms"]):
        return "it has no reversion timer (model 704, WSetRvrtTms), so it would hold its power if the agent died"
    return ""


def limit_kw(module: Module, readings: Readings, sign: float) -> float:
    """The lowest limit that the unit states for discharge (+1) or charge (−1). Infinite if it states none."""
    way = "DisCha" if sign > 0 else "Cha"
    ratings = readings[RATINGS]
    limit_w = _lowest(ratings["WMaxRtg"], ratings["WMax"], ratings[f"W{way}RteMaxRtg"], ratings[f"W{way}RteMax"])
    limit_a = readings[BATTERY][f"A{way}Max"]
    return min(limit_w / 1000, math.inf if math.isnan(limit_a) else _terminal_kw(module, readings, sign, limit_a))


def clamp_kw(module: Module, readings: Readings, request_kw: float) -> float:
    """A request, cut to the limits of both the unit and the fleet file. Not every device does that for itself."""
    if not math.isfinite(request_kw):
        return 0.0
    sign = math.copysign(1.0, request_kw)
    cap_kw = math.inf if module.max_power_kw is None else module.max_power_kw
    rated_kw = _terminal_kw(module, readings, sign, module.current_a)
    return sign * min(abs(request_kw), limit_kw(module, readings, sign), cap_kw, rated_kw)


def _terminal_kw(module: Module, readings: Readings, sign: float, current_a: float) -> float:
    """The terminal power at a battery current: V·I ∓ loss, with the measured voltage where there is one."""
    battery = readings[BATTERY]
    # The pack's voltage sags under the present load. Devices disagree on the sign of A, but not on that of W.
    sag_v = math.copysign(_first(battery["A"], 0.0), power_kw(readings)) * module.battery_ohm
    open_v = battery["V"] + sag_v if battery["V"] > 0 else module.k0_v + module.k1_v * _first(soc(readings), 0.5)
    current_a = min(current_a, module.current_a)
    loss_kw = (module.resistance_ohm * current_a + module.switching_drop_v) * current_a / 1000 + module.fixed_loss_kw
    return max(open_v * current_a / 1000 - sign * loss_kw, 0.0) if current_a > 0 else 0.0


def _full_scale_w(readings: Readings) -> float:
    """What a WSetPct of 100 stands for. NaN if the unit takes no percentage."""
    if math.isnan(readings[CONTROLS]["WSetPct_SF"]):
        return math.nan
    return _first(readings[RATINGS]["WMax"], readings[RATINGS]["WMaxRtg"])


def setting(readings: Readings, power_kw: float, timer_s: int) -> Values:
    """The points of model 704 that run a unit at a power, and at zero once the timer ends.

    The setpoint stays enabled after reversion, because a unit whose setpoint is disabled follows rules of its own.
    """
    controls = readings[CONTROLS]
    # A device refuses the whole request if it covers a point that it does not implement.
    optional = {"WSetMod": 0.0, "WSetRvrt": 0.0, "WSetPct": 0.0, "WSetPctRvrt": 0.0, "WSetEnaRvrt": 1.0}
    if math.isnan(controls["WSet_SF"]):
        name, value = "WSetPct", 100 * power_kw * 1000 / _full_scale_w(readings)
        optional["WSetMod"] = models.PERCENT
    else:
        name, value = "WSet", power_kw * 1000
        optional["WSetMod"] = models.WATTS
    resolution = 10.0 ** controls[f"{name}_SF"]
    # Rounding to the nearest could cross a limit.
    value = math.trunc(round(value / resolution, 6)) * resolution
    implemented = {key: wanted for key, wanted in optional.items() if not math.isnan(controls[key])}
    return implemented | {name: value, "WSetEna": 1.0, "WSetRvrtTms": timer_s}


def dropped(module: Module, written: Values, controls: Values) -> str:
    """The first point that does not read back as it was written, in words, or an empty string."""
    in_watts = "WSet" in written
    tolerances = {"WSet": _ROUNDING * module.power_kw * 1000, "WSetPct": _ROUNDING * 100}
    for name, value in written.items():
        if name == "WSetRvrtTms":
            kept = 0 < controls[name] <= value  # a shorter timer is safe, and some devices count it down in place
        else:
            kept = abs(controls[name] - value) <= tolerances.get(name, 0) or (in_watts and name.startswith("WSetPct"))
        if not kept:
            return f"{name} was set to {value:g} but reads {controls[name]:g}"
    return ""


def outlives_timer(written: Values, controls: Values) -> bool:
    """Whether a power that was written is still in force with no timer running."""
    name = "WSet" if "WSet" in written else "WSetPct"
    unchanged = written[name] != 0 and math.isclose(controls[name], written[name])
    return unchanged and controls["WSetEna"] == 1 and controls["WSetRvrtRem"] == 0
