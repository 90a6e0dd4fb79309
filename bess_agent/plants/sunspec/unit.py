"""One simulated SunSpec battery: its points, its reversion timer, and the faults that real ones have."""

import math
import threading
import time
from collections.abc import Callable, Sequence

from bess_agent.drivers.sunspec import models
from bess_agent.drivers.sunspec.models import BATTERY, CONTROLS, MEASUREMENTS, RATINGS, STORAGE
from bess_agent.plants.sunspec.battery import Battery, make_battery
from bess_agent.plants.sunspec.grid import Grid
from bess_agent.plants.sunspec.image import POINTS, Image, scale_factor
from common.battery import physics
from common.battery.module import Module

_CONTROLS = {name: point for name, point in POINTS[CONTROLS].items() if name != "WSetRvrtRem" and "_SF" not in name}
_WRITABLE = range(_CONTROLS["WSetEna"].address, _CONTROLS["WSetRvrtTms"].end)


class SimulatedUnit:
    """A module behind a SunSpec inverter. `clock` gives its time in seconds. Any thread may use it at any time.

    Faults that are plain attributes: `delay_s` (real seconds before each answer), `drops_settings` (it acknowledges
    writes and ignores them), `reverts` (False: the timer ends and nothing happens), `reports_soc`, and
    `frequency_error_hz` (NaN: it reports none). `changed_s` is when its setpoint last changed, by `time.monotonic`.
    """

    def __init__(
        self, module: Module, clock: Callable[[], float], battery: Battery | None = None, grid: Grid | None = None
    ) -> None:
        self.module = module
        self.answers = True
        self.delay_s = 0.0
        self.drops_settings = False
        self.reverts = True
        self.reports_soc = True
        self.frequency_error_hz = 0.0
        self.writes = 0
        self.changed_s = -math.inf
        self._clock, self._lock = clock, threading.RLock()
        self._battery, self._grid = battery or make_battery("", module, False, None), grid or Grid(clock)
        self._now_s, self._reverts_s, self._command_kw = clock(), math.inf, 0.0
        self._parameters = physics.parameters([module])[0]
        self._running, self._alarm_bits = True, 0
        self._taper_kw, self._limit_a = math.inf, module.current_a
        self._most_w = 1000 * physics.power_limit_kw(self._parameters, (module.k0_v + module.k1_v) / 1000, -1.0)
        self._fixed = _fixed_points(module, self._most_w)
        self._controls: dict[str, float] = dict.fromkeys(_CONTROLS, 0.0)
        self._image = Image("simulated battery", module.name, self._fixed)
        self._moving: dict[int, dict[str, float]] | None = None

    @property
    def power_kw(self) -> float:
        """The true terminal power at this moment, whatever the registers say."""
        with self._lock:
            self._advance()
            return self._battery.power_kw

    @property
    def soc(self) -> float:
        with self._lock:
            self._advance()
            return self._battery.soc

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
        with self._lock:
            self._moving = None
            return self._image.read(address, count, self._point)

    def write_registers(self, address: int, registers: Sequence[int]) -> bool:
        """False if the range is not wholly writable. Every write to the setpoint's points restarts the timer."""
        first = self._image.offset_in(CONTROLS, address)
        if first not in _WRITABLE or first + len(registers) - 1 not in _WRITABLE:
            return False
        with self._lock:
            self.writes += 1
            if not self.drops_settings:
                self._advance()
                self._take(dict(enumerate(registers, first)))
        return True

    def _take(self, written: dict[int, int]) -> None:
        before_w, scales = self._setpoint_w(), self._fixed[CONTROLS]
        for name, point in _CONTROLS.items():
            places = range(point.address, point.end)
            if places[0] not in written or places[-1] not in written:
                written = dict(zip(places, point.words(self._controls[name], scales), strict=True)) | written
            self._controls[name] = point.raw([written[at] for at in places]) * point.step(scales)
        timer_s = self._controls["WSetRvrtTms"]
        self._reverts_s = self._now_s + timer_s if timer_s > 0 else math.inf
        if self._setpoint_w() != before_w:
            self.changed_s = time.monotonic()
        self._drive()

    def _advance(self) -> None:
        now_s, controls = self._clock(), self._controls
        if now_s >= self._reverts_s:
            self._run_until(self._reverts_s)
            self._reverts_s = math.inf
            if self.reverts:
                controls.update({name: controls[f"{name}Rvrt"] for name in ("WSet", "WSetPct", "WSetEna")})
                self._drive()
        self._run_until(now_s)

    def _run_until(self, time_s: float) -> None:
        self._battery.run(self._command_kw, time_s - self._now_s)
        self._now_s = time_s

    def _setpoint_w(self) -> float:
        controls = self._controls
        watts = controls["WSet"] if controls["WSetMod"] == models.WATTS else controls["WSetPct"] / 100 * self._most_w
        return watts if controls["WSetEna"] == 1 and not math.isnan(watts) else 0.0

    def _drive(self) -> None:
        """Settle the power that the inverter lets through. The battery adds its own limits."""
        setpoint_kw = self._setpoint_w() / 1000 if self._running and not self._alarm_bits else 0.0
        sign = math.copysign(1.0, setpoint_kw)
        most_kw = self._taper_kw
        if self._limit_a < self.module.current_a:
            kv = (self.module.k0_v + self.module.k1_v * self._battery.soc) / 1000
            derated_kw = physics.terminal_kw(self._parameters, kv, sign, float(self._limit_a))
            most_kw = min(most_kw, max(derated_kw, 0.0))
        self._command_kw = sign * min(abs(setpoint_kw), most_kw)

    def _point(self, model: int, name: str) -> float:
        # Frequency is read many times a second, and needs no step of the battery.
        if name == "Hz":
            return self._grid.hz + self.frequency_error_hz
        self._moving = self._moving or self._moving_points()
        return self._moving.get(model, {}).get(name, math.nan)

    def _moving_points(self) -> dict[int, dict[str, float]]:
        self._advance()
        module, shown, left_s = self.module, self._battery.shown, self._reverts_s - self._now_s
        percent = 100 * shown.soc if self.reports_soc else math.nan
        return {
            MEASUREMENTS: {
                "InvSt": 6 if self._alarm_bits else 3,
                "Alrm": self._alarm_bits,
                "W": shown.power_kw * 1000,
                "TmpCab": shown.temperature_c,
            },
            CONTROLS: self._controls | {"WSetRvrtRem": math.ceil(left_s) if left_s < math.inf else 0},
            STORAGE: {"SoC": percent, "WHAvail": module.energy_kwh * module.state_of_health * 10 * percent},
            BATTERY: {
                "SoC": percent,
                "V": shown.dc_voltage_v,
                "A": shown.dc_current_a,
                "W": shown.dc_voltage_v * shown.dc_current_a,
                "AChaMax": self._limit_a if self._battery.soc < module.soc_max - 1e-6 else 0.0,
                "ADisChaMax": self._limit_a if self._battery.soc > module.soc_min + 1e-6 else 0.0,
            },
        }


def _fixed_points(module: Module, most_w: float) -> dict[int, dict[str, float]]:
    energy_wh = module.energy_kwh * 1000
    charge_ah = energy_wh / (module.k0_v + module.k1_v / 2)
    # The realistic plant lets 5% more current through than the datasheet does.
    watts_sf, energy_sf = scale_factor(1.05 * most_w), scale_factor(energy_wh)
    return {
        MEASUREMENTS: {"ACType": 2, "St": 1, "ConnSt": 1, "W_SF": watts_sf, "Hz_SF": -3, "Tmp_SF": -1},
        RATINGS: dict.fromkeys(("WMaxRtg", "WChaRteMaxRtg", "WDisChaRteMaxRtg"), most_w) | {"W_SF": watts_sf},
        CONTROLS: {"WSet_SF": scale_factor(most_w, 2e9, least=0), "WSetPct_SF": -2},
        STORAGE: {"WHRtg": energy_wh, "WH_SF": energy_sf, "SoH": 100 * module.state_of_health, "Pct_SF": -2, "Sta": 0},
        BATTERY: {
            **dict.fromkeys(("LocRemCtl", "AlmRst", "Evt1", "Evt2", "EvtVnd1", "EvtVnd2", "CellV_SF"), 0),
            **dict.fromkeys(("WChaRteMax", "WDisChaRteMax"), most_w),
            **dict.fromkeys(("WChaDisChaMax_SF", "W_SF"), watts_sf),
            **dict.fromkeys(("A_SF", "AMax_SF"), scale_factor(1.05 * module.current_a)),
            "Typ": 1 if module.chemistry == "lead-acid" else 4,
            "State": 3,
            "SetOp": 1,
            "SetInvState": 3,
            "AHRtg": charge_ah,
            "AHRtg_SF": scale_factor(charge_ah),
            "WHRtg": energy_wh,
            "WHRtg_SF": energy_sf,
            "SoC_SF": -2,
            "V_SF": scale_factor(1.5 * (module.k0_v + module.k1_v), 65_000),
        },
    }
