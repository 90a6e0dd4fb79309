"""One simulated SunSpec battery: its registers, its reversion timer, and the faults that real ones have."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bess_agent.devices.simulated import SimulatedBattery
from bess_agent.sunspec import models
from bess_agent.sunspec.models import BATTERY, COMMON, CONTROLS, MEASUREMENTS, POINTS, RATINGS, STORAGE, Values
from common.battery import physics
from common.battery.module import Module
from common.fleet.fleet import Site

_BASE = models.BASE_ADDRESSES[0]
_SIZES = {COMMON: 68, MEASUREMENTS: 155, RATINGS: 52, CONTROLS: 67, STORAGE: 9, BATTERY: 64}
# A point that is not implemented reads 0xFFFF, except where a signed point starts (0x8000), and in strings and the
# low word of a signed point (0).
_SIGNED: dict[int, Iterable[int]] = {
    COMMON: [67],
    MEASUREMENTS: [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
    RATINGS: range(45, 52),
    CONTROLS: [38, 40, 42, 43, *range(53, 59)],
    BATTERY: [49, *range(52, 64)],
}
_ZERO: dict[int, Iterable[int]] = {COMMON: range(2, 66), MEASUREMENTS: range(123, 155), CONTROLS: [39, 41]}
_WRITABLE = range(POINTS[CONTROLS]["WSetEna"].offset, POINTS[CONTROLS]["WSetRvrtRem"].offset)


class SimulatedUnit:
    """A module behind a SunSpec inverter. `clock` gives its time in seconds. Any thread may use it at any time.

    Faults that are plain attributes: `delay_s` (real seconds before each answer), `drops_settings` (it acknowledges
    writes and ignores them), `reverts` (False: the timer ends and nothing happens) and `reports_soc`.
    """

    def __init__(self, module: Module, clock: Callable[[], float]) -> None:
        self.module = module
        self.answers = True
        self.delay_s = 0.0
        self.drops_settings = False
        self.reverts = True
        self.reports_soc = True
        self.writes = 0
        self._clock, self._lock = clock, threading.RLock()
        self._now_s, self._reverts_s = clock(), math.inf
        self._battery = SimulatedBattery(Site(module.name, (module,)), lambda: self._now_s)
        self._parameters = physics.parameters([module])[0]
        self._running, self._alarm_bits = True, 0
        self._taper_kw, self._limit_a = math.inf, module.current_a
        self._most_w = 1000 * physics.power_limit_kw(self._parameters, (module.k0_v + module.k1_v) / 1000, -1.0)
        self._controls: Values = dict.fromkeys(POINTS[CONTROLS], 0.0) | {"WSetPct_SF": -2}
        self._controls["WSet_SF"] = _scale_factor(self._most_w, 2e9, least=0)
        self._starts: dict[int, int] = {}
        self._registers = list(models.MARKER)
        for model in _SIZES:
            self._starts[model] = len(self._registers)
            self._registers += _blank(model)
        self._registers += [models.END_OF_MODELS, 0]
        for offset, size, text in ((2, 16, "regfleet"), (18, 16, "simulated battery"), (50, 16, module.name)):
            start = self._starts[COMMON] + offset
            raw = text.encode()[: 2 * size].decode(errors="ignore").encode().ljust(2 * size, b"\0")
            self._registers[start : start + size] = np.frombuffer(raw, ">u2").tolist()
        # This compiles the kernels now, and not while a client waits.
        self._drive()
        self._points(BATTERY)

    @property
    def power_kw(self) -> float:
        """The true terminal power at this moment, whatever the registers say."""
        return self._state()[0]

    @property
    def soc(self) -> float:
        return self._state()[1]

    @property
    def setpoint_kw(self) -> float:
        """The power that it has been told to run at, before its own limits."""
        with self._lock:
            self._advance()
            return self._setpoint_w() / 1000

    def kill(self) -> None:
        """Lose power: stop delivering, stop answering and forget the setpoint."""
        with self._lock:
            self._advance()
            self.answers = self._running = False
            self._controls["WSetEna"], self._reverts_s = 0, math.inf
            self._drive()

    def cut_off(self) -> None:
        """Lose the network: stop answering, but go on delivering until the reversion timer ends."""
        self.answers = False

    def revive(self) -> None:
        """Undo `kill` and `cut_off`."""
        self.answers = self._running = True

    def taper(self, most_kw: float = math.inf) -> None:
        """Deliver at most this much in either direction, without saying so."""
        with self._lock:
            self._advance()
            self._taper_kw = most_kw
            self._drive()

    def derate(self, current_a: float = math.inf) -> None:
        """Lower the current limit, and say so in model 802."""
        with self._lock:
            self._advance()
            self._limit_a = min(current_a, self.module.current_a)
            self._drive()

    def alarm(self, bits: int = 1) -> None:
        """Trip with these bits in model 701's Alrm. 0 clears the alarm."""
        with self._lock:
            self._advance()
            self._alarm_bits = bits
            self._drive()

    def read_registers(self, address: int, count: int) -> list[int] | None:
        """None if the range is not wholly inside the map."""
        first = address - _BASE
        if first < 0 or first + count > len(self._registers):
            return None
        with self._lock:
            for model, start in self._starts.items():
                if model in POINTS and first < start + _SIZES[model] and first + count > start + 2:
                    self._render(model)
            return self._registers[first : first + count]

    def write_registers(self, address: int, registers: Sequence[int]) -> bool:
        """False if the range is not wholly writable. Every write to the setpoint's points restarts the timer."""
        first, start = address - _BASE, self._starts[CONTROLS]
        if first - start not in _WRITABLE or first - start + len(registers) - 1 not in _WRITABLE:
            return False
        with self._lock:
            self.writes += 1
            if not self.drops_settings:
                self._render(CONTROLS)
                self._registers[first : first + len(registers)] = registers
                self._controls = models.decode(CONTROLS, self._registers[start : start + _SIZES[CONTROLS]])
                timer_s = self._controls["WSetRvrtTms"]
                self._reverts_s = self._now_s + timer_s if timer_s > 0 else math.inf
                self._drive()
        return True

    def _state(self) -> tuple[float, float]:
        with self._lock:
            self._advance()
            # The read in `_advance` gave the mean power of the time that passed. This one gives the present power.
            state = self._battery.read()[0]
            return float(state["power_kw"]), float(state["soc"])

    def _advance(self) -> None:
        now_s, controls = self._clock(), self._controls
        if now_s >= self._reverts_s:
            self._now_s, self._reverts_s = self._reverts_s, math.inf
            if self.reverts:
                controls.update({name: controls[f"{name}Rvrt"] for name in ("WSet", "WSetPct", "WSetEna")})
                self._drive()
        self._now_s = now_s
        self._battery.read()

    def _setpoint_w(self) -> float:
        controls = self._controls
        watts = controls["WSet"] if controls["WSetMod"] == models.WATTS else controls["WSetPct"] / 100 * self._most_w
        return watts if controls["WSetEna"] == 1 and not math.isnan(watts) else 0.0

    def _drive(self) -> None:
        """Hand the battery the power that the inverter lets through. The battery adds its own limits."""
        setpoint_kw = self._setpoint_w() / 1000 if self._running and not self._alarm_bits else 0.0
        sign = math.copysign(1.0, setpoint_kw)
        most_kw = self._taper_kw
        if self._limit_a < self.module.current_a:
            kv = (self.module.k0_v + self.module.k1_v * float(self._battery.read()[0]["soc"])) / 1000
            derated_kw = physics.terminal_kw(self._parameters, kv, sign, float(self._limit_a))
            most_kw = min(most_kw, max(derated_kw, 0.0))
        self._battery.apply(np.array([sign * min(abs(setpoint_kw), most_kw)]), math.inf)

    def _render(self, model: int) -> None:
        values = self._points(model)
        for name, point in POINTS[model].items():
            start = self._starts[model] + point.offset
            self._registers[start : start + point.size] = models.encode(point, values.get(name, math.nan), values)

    def _points(self, model: int) -> Values:
        power_kw, soc = self._state()
        energy_wh = self.module.energy_kwh * 1000
        percent = 100 * soc if self.reports_soc else math.nan
        watts_sf, energy_sf = _scale_factor(self._most_w), _scale_factor(energy_wh)
        if model == MEASUREMENTS:
            state = {"ACType": 2, "St": 1, "InvSt": 6 if self._alarm_bits else 3, "ConnSt": 1}
            return {**state, "Alrm": self._alarm_bits, "W": power_kw * 1000, "W_SF": watts_sf}
        if model == RATINGS:
            return dict.fromkeys(("WMaxRtg", "WChaRteMaxRtg", "WDisChaRteMaxRtg"), self._most_w) | {"W_SF": watts_sf}
        if model == CONTROLS:
            left_s = self._reverts_s - self._now_s
            return self._controls | {"WSetRvrtRem": math.ceil(left_s) if left_s < math.inf else 0}
        if model == STORAGE:
            energy = {"WHRtg": energy_wh, "WHAvail": energy_wh * percent / 100, "WH_SF": energy_sf}
            return {**energy, "SoC": percent, "SoH": 100, "Pct_SF": -2, "Sta": 0}
        return self._battery_points(power_kw, soc) | {"SoC": percent, "WHRtg": energy_wh, "WHRtg_SF": energy_sf}

    def _battery_points(self, power_kw: float, soc: float) -> Values:
        module, sign = self.module, math.copysign(1.0, power_kw)
        open_v = module.k0_v + module.k1_v * soc
        current_a = sign * physics.current_a(self._parameters, open_v / 1000, sign, abs(power_kw)) * bool(power_kw)
        volts = open_v - module.battery_ohm * current_a
        charge_ah = module.energy_kwh * 1000 / (module.k0_v + module.k1_v / 2)
        return {
            **dict.fromkeys(("LocRemCtl", "AlmRst", "Evt1", "Evt2", "EvtVnd1", "EvtVnd2", "CellV_SF"), 0),
            **dict.fromkeys(("WChaRteMax", "WDisChaRteMax"), self._most_w),
            **dict.fromkeys(("WChaDisChaMax_SF", "W_SF"), _scale_factor(self._most_w)),
            **dict.fromkeys(("A_SF", "AMax_SF"), _scale_factor(module.current_a)),
            "Typ": 1 if module.chemistry == "lead-acid" else 4,
            "State": 3,
            "SetOp": 1,
            "SetInvState": 3,
            "AHRtg": charge_ah,
            "AHRtg_SF": _scale_factor(charge_ah),
            "SoC_SF": -2,
            "V": volts,
            "V_SF": _scale_factor(module.k0_v + module.k1_v),
            "A": current_a,
            "W": volts * current_a,
            "AChaMax": self._limit_a if soc < module.soc_max - 1e-6 else 0.0,
            "ADisChaMax": self._limit_a if soc > module.soc_min + 1e-6 else 0.0,
        }


def _scale_factor(largest: float, most_raw: float = 32_000, least: int = -3) -> int:
    """The finest power of ten at which a value still fits its register."""
    return max(math.ceil(math.log10(max(largest, 1e-9) / most_raw)), least)


def _blank(model: int) -> list[int]:
    """A model in which no point is implemented."""
    registers = [model, _SIZES[model] - 2] + [0xFFFF] * (_SIZES[model] - 2)
    for offsets, value in ((_SIGNED.get(model, ()), 0x8000), (_ZERO.get(model, ()), 0)):
        for offset in offsets:
            registers[offset] = value
    return registers
