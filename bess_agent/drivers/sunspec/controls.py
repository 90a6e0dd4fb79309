"""The two ways in which SunSpec sets a battery's power: model 704, and model 124."""

import math
from collections.abc import Mapping

from bess_agent.drivers.dialect import ROUNDING, Held, Setting, Watchdog, around, first
from bess_agent.drivers.modbus.registers import Register, Values
from bess_agent.drivers.sunspec import models

_BOTH_LIMITS, _FROM_THE_GRID = 3, 1  # values of 124 StorCtl_Mod and ChaGriSet


class _Controls:
    """`polled` are the points to read back, and `exponents` their scale factors."""

    polled: tuple[str, ...]
    exponents: tuple[str, ...]
    timer: str

    def __init__(self, registers: Mapping[str, Register], rated_w: float) -> None:
        self._registers, self._rated_w = registers, rated_w

    def timed(self, values: Values) -> bool:
        return not math.isnan(values[self.timer])

    def _setting(self, power_w: float, writes: Mapping[str, float], slack: Mapping[str, float]) -> Setting:
        """`slack` is by how much a point may read otherwise. An infinite one is not read back."""
        kept = {name: around(value, slack.get(name, 0.0)) for name, value in writes.items()}
        if self.timer in kept:  # a shorter timer is safe, and some devices count it down in place
            kept[self.timer] = (0.5, writes[self.timer]) if power_w else (0.0, math.inf)
        return Setting(power_w / 1000, list(writes.items()), kept, self.timer)

    def _implemented(self, values: Values, wanted: Mapping[str, float]) -> dict[str, float]:
        """A device refuses the whole request if it covers a point that it does not implement."""
        return {name: value for name, value in wanted.items() if not math.isnan(values[name])}


class SetpointControls(_Controls):
    """Model 704, in watts or in percent. Some devices take no negative WSet, and charge only by WSetPct."""

    polled = tuple(f"704 {name}" for name in models.POINTS[models.CONTROLS] if not name.endswith("_SF"))
    exponents = ("704 WSet_SF", "704 WSetPct_SF")
    timer = "704 WSetRvrtTms"

    def __init__(self, registers: Mapping[str, Register], rated_w: float, in_percent: bool) -> None:
        super().__init__(registers, rated_w)
        self._in_percent = in_percent

    def __str__(self) -> str:
        return "model 704, " + ("WSetPct" if self._in_percent else "WSet")

    def usable(self, values: Values) -> bool:
        if self._in_percent:
            return not math.isnan(values["704 WSetPct_SF"]) and _full_scale_w(values, 1) > 0 < _full_scale_w(values, -1)
        return not math.isnan(values["704 WSet_SF"])

    def held(self, values: Values) -> Held:
        """Another writer may use the other form."""
        mode = values["704 WSetMod"]
        if self._in_percent if math.isnan(mode) else mode == models.PERCENT:
            name, power_w = "704 WSetPct", values["704 WSetPct"] / 100 * _full_scale_w(values, values["704 WSetPct"])
        else:
            name, power_w = "704 WSet", values["704 WSet"]
        enabled = values["704 WSetEna"] != 0
        registers = (name, "704 WSetMod", "704 WSetEna")
        return Held(
            power_w / 1000 if enabled else 0.0, enabled, registers, values[self.timer], values["704 WSetRvrtRem"]
        )

    def watchdog(self, values: Values) -> Watchdog:
        """The setpoint stays enabled after reversion, since a unit without one follows its own rules."""
        fallback = "704 WSetPctRvrt" if self._in_percent else "704 WSetRvrt"
        at_zero = not math.isnan(values["704 WSetEnaRvrt"] + values[fallback])
        return Watchdog(True, 0.0, at_zero) if self.timed(values) else Watchdog()

    def setting(self, values: Values, power_w: float, timer_s: int) -> Setting:
        name, per_w = "704 WSet", 1.0
        if self._in_percent:
            name, per_w = "704 WSetPct", 100 / first(_full_scale_w(values, power_w), self._rated_w)
            power_w = min(max(power_w, -100 / per_w), 100 / per_w)
        value = self._registers[name].toward_zero(power_w * per_w, values)
        wanted = {self.timer: timer_s, "704 WSetRvrt": 0, "704 WSetPctRvrt": 0, "704 WSetEnaRvrt": 1}
        writes = self._implemented(values, wanted | {"704 WSet": 0, "704 WSetPct": 0}) | {name: value}
        writes |= self._implemented(values, {"704 WSetMod": models.PERCENT if self._in_percent else models.WATTS})
        # Some devices mirror the setpoint in the form that is not in use.
        unused = ("704 WSet", "704 WSetRvrt") if self._in_percent else ("704 WSetPct", "704 WSetPctRvrt")
        slack = dict.fromkeys(unused, math.inf) | {name: ROUNDING * self._rated_w * per_w}
        return self._setting(value / per_w, writes | {"704 WSetEna": 1}, slack)


class StorageControls(_Controls):
    """Model 124 has no setpoint, but a limit on each direction. A negative limit on one forces the other."""

    polled = tuple(
        f"124 {name}"
        for name in ("StorCtl_Mod", "OutWRte", "InWRte", "InOutWRte_WinTms", "InOutWRte_RvrtTms", "ChaGriSet")
    )
    exponents = ("124 InOutWRte_SF",)
    timer = "124 InOutWRte_RvrtTms"

    def __init__(self, registers: Mapping[str, Register], rated_w: float, allows_grid: bool) -> None:
        super().__init__(registers, rated_w)
        self._allows_grid = allows_grid

    def __str__(self) -> str:
        return "model 124, OutWRte and InWRte"

    def usable(self, values: Values) -> bool:
        return values["124 WChaMax"] >= 0 and not math.isnan(values["124 OutWRte"] + values["124 InWRte"])

    def held(self, values: Values) -> Held:
        """The power that its limits force. Its first bit enables the limit on charge, and its second on discharge."""
        if math.isnan(mode := values["124 StorCtl_Mod"]):
            return Held()
        least = -values["124 InWRte"] if int(mode) & 1 else -100.0
        most = values["124 OutWRte"] if int(mode) & 2 else 100.0
        power_kw = min(max(0.0, least), most) / 100 * values["124 WChaMax"] / 1000
        return Held(power_kw, mode == _BOTH_LIMITS, ("124 OutWRte", "124 InWRte", "124 StorCtl_Mod"))

    def watchdog(self, values: Values) -> Watchdog:
        return Watchdog(True, 0.0, ends_at_zero=False) if self.timed(values) else Watchdog()

    def setting(self, values: Values, power_w: float, timer_s: int) -> Setting:
        per_w = 100 / values["124 WChaMax"] if values["124 WChaMax"] > 0 else 0.0
        percent = self._registers["124 OutWRte"].toward_zero(min(max(power_w * per_w, -100), 100), values)
        writes = {}
        if self._allows_grid and percent < 0 and values["124 ChaGriSet"] == 0:
            writes["124 ChaGriSet"] = float(_FROM_THE_GRID)
        # The window would delay each change by a random time.
        writes |= self._implemented(values, {self.timer: timer_s, "124 InOutWRte_WinTms": 0})
        rates = {"124 OutWRte": percent, "124 InWRte": -percent}
        # Written one by one, the limit that widens goes first, so that the two never contradict each other.
        writes |= dict(sorted(rates.items(), key=lambda rate: values[rate[0]] - rate[1]))
        slack = dict.fromkeys(rates, ROUNDING * self._rated_w * per_w) | {"124 ChaGriSet": math.inf}
        return self._setting(percent and percent / per_w, writes | {"124 StorCtl_Mod": _BOTH_LIMITS}, slack)


def _full_scale_w(values: Values, direction: float) -> float:
    """What a WSetPct of ±100 stands for, or NaN. One real battery gives 0 for both of the points that should say."""
    way = "Cha" if direction < 0 else "DisCha"
    names = ("702 WMax", "702 WMaxRtg", f"702 W{way}RteMaxRtg", f"802 W{way}RteMax")
    return next((values[name] for name in names if values[name] > 0), math.nan)
