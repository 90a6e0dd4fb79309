"""What a SunSpec unit's points say of its charge, its limits and its alarms."""

import math

from bess_agent.drivers.dialect import first, lowest
from bess_agent.drivers.modbus.registers import Values

_ALARMS = (
    ("701 St", 0, "the inverter is off"),
    ("701 InvSt", 6, "the inverter reports a fault"),
    ("701 ConnSt", 0, "it is disconnected from the grid"),
    ("713 Sta", 2, "the storage reports an error"),
    ("715 LocRemCtl", 1, "the inverter is under local control"),
    ("802 State", 99, "the battery reports a fault"),
    ("802 State", 1, "the battery is disconnected"),
    ("802 LocRemCtl", 1, "the battery is under local control"),
    ("124 ChaSt", 1, "the storage is off"),
)
# The states of the inverter models 101 to 113, and those of 701's InvSt.
_OFF, _FAULT, _ASLEEP = 1, 7, (2, 8)
_DER_OFF, _DER_ASLEEP = 0, (1, 7)
# Bits of 802's Evt1. The rest are warnings, or bar only one direction.
_BATTERY_ALARMS = sum(1 << bit for bit in (0, 1, 3, 5, 7, 9, 11, 18, 20, 21, 22, 23, 25, 28))
_TOO_EMPTY, _TOO_FULL = 1 << 13, 1 << 15
_EMPTY, _FULL = 2, 5  # values of 124 ChaSt

STATE = (
    *dict.fromkeys(name for name, _, _ in _ALARMS),
    *("701 Alrm", "802 Evt1", "713 SoC", "713 WHAvail", "802 SoC", "124 ChaState", "802 AChaMax", "802 ADisChaMax"),
    *("802 WChaRteMax", "802 WDisChaRteMax", "124 WChaMax", "124 MinRsvPct"),
)
RATINGS = (
    *(f"702 W{name}{rating}" for name in ("Max", "ChaRteMax", "DisChaRteMax") for rating in ("", "Rtg")),
    *("713 WHRtg", "713 SoH", "802 WHRtg", "802 SoH", "120 WRtg", "120 WHRtg", "120 MaxChaRte", "120 MaxDisChaRte"),
    "121 WMax",
)


def soc(values: Values) -> float:
    share = first(values["713 SoC"], values["802 SoC"], values["124 ChaState"]) / 100
    if math.isnan(share) and energy_kwh(values) > 0:
        share = values["713 WHAvail"] / 1000 / energy_kwh(values)
    return share if share <= 1 else math.nan


def energy_kwh(values: Values) -> float:
    """The capacity today: the rating times the state of health."""
    health = next((percent / 100 for percent in (values["713 SoH"], values["802 SoH"]) if 0 < percent <= 120), 1.0)
    nameplate_wh = values["120 WHRtg"] or math.nan
    return first(values["713 WHRtg"], values["802 WHRtg"], nameplate_wh) * health / 1000


def limit_kw(values: Values, discharging: bool, by_storage_model: bool) -> float:
    """The lowest limit that the unit states. Infinite if it states none."""
    way = "DisCha" if discharging else "Cha"
    if _bits(values["802 Evt1"]) & (_TOO_EMPTY if discharging else _TOO_FULL):
        return 0.0
    directed = [values[f"702 W{way}RteMaxRtg"], values[f"702 W{way}RteMax"], values[f"802 W{way}RteMax"]]
    overall = [values["702 WMaxRtg"], values["702 WMax"]]
    # No unit is rated at 0. One that says so beside a rating for this direction has left both points unfilled.
    if not overall[0] > 0 and any(limit_w > 0 for limit_w in directed):
        overall = [overall[1] or math.nan]
    nameplate = [values[name] or math.nan for name in ("120 WRtg", f"120 Max{way}Rte", "121 WMax")]
    if by_storage_model:
        reserved = discharging and 0 < values["124 MinRsvPct"] >= values["124 ChaState"]
        spent = reserved or values["124 ChaSt"] == (_EMPTY if discharging else _FULL)
        directed.append(0.0 if spent else values["124 WChaMax"])
    return lowest(*directed, *overall, *nameplate) / 1000


def alarm(values: Values, inverter: int) -> str:
    """The fault that the unit reports, or an empty string. `inverter` is the model that gives its AC power."""
    if bits := _bits(values["701 Alrm"]) or _bits(values[f"{inverter} Evt1"]):
        return f"its alarm bits are {bits:#x}"
    if bits := _bits(values["802 Evt1"]) & _BATTERY_ALARMS:
        return f"its battery's alarm bits are {bits:#x}"
    if inverter == 701:
        if values["701 InvSt"] == _DER_OFF and values["701 St"] != 1:
            return "the inverter is off"
    elif (state := values[f"{inverter} St"]) in (_OFF, _FAULT):
        return "the inverter is off" if state == _OFF else "the inverter reports a fault"
    return next((words for name, value, words in _ALARMS if values[name] == value), "")


def asleep(values: Values, inverter: int) -> bool:
    if inverter == 701:
        return values["701 InvSt"] in (_DER_OFF, *_DER_ASLEEP)
    return values[f"{inverter} St"] in _ASLEEP


def _bits(value: float) -> int:
    return int(value) if value > 0 else 0
