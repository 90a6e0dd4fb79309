"""Inverters that behave as users of other controllers report. Errors are in % of the bid, measured at the units.

The fleet files state no timing, so the product has to cope from its defaults and from what it sees.
"""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor

from benchmarks.inputs import Unavailable, real_day
from benchmarks.inverters.rig import Rig
from benchmarks.inverters.unit import M5BAT, Unit, racks

ACCUSATIONS = ("module_tapering", "under_delivering", "setpoint_not_applied")
# A case mostly waits, so several run at once.
AT_ONCE = 4


def wave(seconds=100):
    return [0.9 * math.sin(2 * math.pi * t / 100) for t in range(0, seconds, 2)]


def late(strategy="marginal", **quirks):
    """Slow but sound units: the controller adds little error of its own, and accuses nobody."""
    signal = real_day(start="18:04", hours=240 / 3600).values.tolist()
    rig = Rig([Unit(spec, **quirks) for spec in M5BAT], signal, 3500, strategy).run()
    yield "error", rig.error(), f"<= {1.25 * rig.floor(**quirks) + 0.3:.2f}"
    yield "% of steps accused", max(rig.reasons().get(code, 0) for code in ACCUSATIONS), "<= 5"


def wake_up():
    """A held request is met once the units have woken."""
    yield "error", Rig([Unit(spec, wake_s=5) for spec in M5BAT], [0] * 10 + [0.3] * 50, 3500).run().error(30), "< 2"


def follows(units, limit=3, seconds=100, bid_kw=280, **gateway):
    yield "error", Rig(units, wave(seconds), bid_kw, **gateway).run().error(), f"< {limit}"


class Busy(Unit):
    def refusal(self, function):
        return 6 * (self.random.random() < 0.02)


class Unsigned(Unit):
    def reported_kw(self):
        return abs(self.kw)


class Glitch(Unit):
    blank = False

    def reported_soc(self):
        return 0.0 if self.blank else super().reported_soc()


class Stuck(Unit):
    def reported_soc(self):
        return 0.5


def unsigned_power():
    first, *others = racks()
    rig = Rig([Unsigned(first), *map(Unit, others)], [-0.9] * 50, 280).run()
    named = "sign" in rig.log.replace("signal", "")
    yield "error below 3, or the log names the sign", float(rig.error() < 3 or named), "== 1"


def soc_reads_zero():
    units = [Glitch(spec) for spec in racks()]
    events = [(t + d, lambda rig, on=not d: setattr(units[0], "blank", on)) for t in (25, 45, 65) for d in (0, 2)]
    rig = Rig(units, wave(), 280, events=events).run()
    yield "booked over true wear", rig.booked() / rig.true_wear_usd(), "< 1.5"


def stuck_soc():
    rig = Rig([Stuck(racks(1, energy_kwh=10)[0])], [0.9] * 95, 100, "power-share").run()
    yield "true SoC at the end", rig.units[0].soc, ">= 0.08"
    yield "reasons that name the SoC", sum("soc" in code for code in rig.reasons()), ">= 1"


def idle_writes():
    rig = Rig([Unit(spec) for spec in racks()], [0.0] * 35, 280).run()
    yield "writes a day", sum(20 <= t - rig.zero < 60 for t in rig.units[0].writes) / 40 * 86400, "< 5000"


def cases():
    return {
        "3 s of dead time": late(dead_s=3),
        "1 s of dead time and 1 s of lag": late("power-share", dead_s=1, lag_s=1),
        "a meter 2 s late": late(meter_delay_s=2),
        "1% of noise, and SoC in whole percent": late(noise=0.01, soc_step=0.01),
        "5 s to wake": wake_up(),
        "settings read back 2 s late": follows([Unit(spec, readback_delay_s=2) for spec in racks()]),
        "three units on one connection": follows([Unit(spec) for spec in racks()], connections=1),
        "reads of at most 50 registers": follows([Unit(spec, longest_read=50) for spec in racks()]),
        "six units at 9600 baud": follows([Unit(spec) for spec in racks(6)], 5, bid_kw=560, baud=9600, speed=1),
        "one request in 50 is busy": follows([Busy(spec) for spec in racks()], 1.5, seconds=200),
        "charging reads as discharging": unsigned_power(),
        "SoC reads 0 for 2 s, three times": soc_reads_zero(),
        "SoC stuck at 50% while it is drained": stuck_soc(),
        "a unit at zero": idle_writes(),
    }


def measure():
    if not (shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")):
        raise Unavailable("it needs Mosquitto")
    real_day(hours=1)  # absent data is reported before any case has begun
    chosen = cases()
    with ThreadPoolExecutor(AT_ONCE) as pool:
        for name, figures in zip(chosen, pool.map(list, chosen.values()), strict=True):
            for what, figure, target in figures:
                yield f"{name}: {what}", figure, target
