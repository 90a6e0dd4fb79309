"""A Plant of slow, unequal inverters behind imperfect meters. It shares no code with the controller's model."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import asdict, fields

import numpy as np

from bess_agent.drivers.own import Reading
from bess_agent.plants.traits import Traits, draw_traits
from common.battery.module import Module
from common.fleet.fleet import Site
from common.numerics.arrays import FloatArray, Record, Records, float_fields, record_type
from common.numerics.jit import kernel, kernel_inline

UNIT = record_type(
    float_fields(*(field.name for field in fields(Traits)))
    + float_fields("rated_kw", "most_kw", "most_a", "capacity_kwh", "empty_kv", "slope_kv")
    + float_fields("cell_ohm", "ohm", "drop_v", "fixed_kw")
    # The true state. `delivered_kwh` is net terminal energy, and like `loss_kwh` a running total.
    + float_fields("soc", "power_kw", "current_a", "temperature_c", "delivered_kwh", "loss_kwh")
)
# A power that follows the commands after some delay. `order` is the row of the command that it is following.
_TRACK = record_type([*float_fields("power_kw", "goal_kw", "awake_s"), ("order", "<i8")])
_LONGEST_SLICE_S = 0.25
_AMBIENT_C, _COOLING_S, _RISE_AT_FULL_CURRENT_C = 25.0, 3600.0, 10.0
_STOPPED_SHARE = 1e-3


class RealisticPlant:
    """`units` holds each module's UNIT record: the truth, which a test may read, or change to cause a fault."""

    def __init__(self, site: Site, seed: int = 0, traits: Sequence[Traits] | None = None) -> None:
        traits = traits or [draw_traits(site.name, module, seed) for module in site.modules]
        self.units = np.zeros(len(site.modules), UNIT)
        for unit, module, own in zip(self.units, site.modules, traits, strict=True):
            for name, value in (asdict(own) | _circuit(module, own)).items():
                unit[name] = value
        self._tracks = np.zeros((len(site.modules), 2), _TRACK)  # the true power, and what the meter shows of it
        self._orders = np.zeros((1, 1 + len(site.modules)))  # the time of each command, then its powers
        self._now_s = 0.0
        self._noise = np.random.default_rng([seed, zlib.crc32(site.name.encode())])

    def step(self, power_kw: Sequence[float], seconds: float) -> Sequence[Reading]:
        oldest = int(self._tracks["order"].min())
        self._tracks["order"] -= oldest
        self._orders = np.vstack([self._orders[oldest:], [self._now_s, *power_kw]])
        shown = self._noise.standard_normal((len(self.units), len(Reading._fields)))
        _run(self.units, self._tracks, self._orders, self._now_s, float(seconds), shown)
        self._now_s += seconds
        return list(map(Reading._make, shown.tolist()))


def _circuit(module: Module, traits: Traits) -> dict[str, float]:
    cell_ohm = module.battery_ohm * traits.resistance_factor
    return {
        "rated_kw": module.power_kw,
        "most_kw": math.inf if module.max_power_kw is None else module.max_power_kw,
        "most_a": 1.05 * module.current_a,
        "capacity_kwh": module.energy_kwh * module.state_of_health * traits.capacity_factor,
        "empty_kv": module.k0_v / 1000,
        "slope_kv": module.k1_v / 1000,
        "cell_ohm": cell_ohm,
        "ohm": cell_ohm + module.switch_ohm + module.inductor_ohm,
        "drop_v": module.switching_drop_v,
        "fixed_kw": module.fixed_loss_kw,
        "soc": module.soc,
        "temperature_c": _AMBIENT_C,
    }


@kernel
def _run(units: Records, tracks: Records, orders: FloatArray, now_s: float, seconds: float, shown: FloatArray) -> None:
    """Advance every unit. `shown` comes in as standard normal noise, and leaves as the readings."""
    slices = math.ceil(seconds / _LONGEST_SLICE_S)
    for i, u in enumerate(units):
        true, metered = tracks[i, 0], tracks[i, 1]
        for k in range(slices):
            span_s = seconds / slices
            start_s = now_s + k * span_s - u.dead_time_s
            mean_kw = _follow(u, true, orders, i + 1, start_s, span_s)
            _follow(u, metered, orders, i + 1, start_s - u.meter_delay_s, span_s)
            _draw(u, mean_kw, true.goal_kw != 0, span_s)
        u.power_kw = true.power_kw
        u.current_a = _current_a(u, true.power_kw, true.goal_kw != 0)
        volts = 1000 * (u.empty_kv + u.slope_kv * u.soc) - u.cell_ohm * u.current_a
        row = shown[i]
        row[0] = u.meter_gain * metered.power_kw + u.meter_noise_share * u.rated_kw * row[0]
        row[1] = round(u.soc / u.soc_step) * u.soc_step if u.soc_step else u.soc
        row[2] = volts * (1 + u.dc_noise_share * row[2])
        row[3] = u.current_a + u.dc_noise_share * u.most_a * row[3]
        row[4] = round(u.temperature_c * 10) / 10


@kernel
def _follow(u: Record, track: Record, orders: FloatArray, column: int, start_s: float, span_s: float) -> float:
    """Move a track on through the commands of that span of time, and return its mean power."""
    at_s, end_s, energy_kws = start_s, start_s + span_s, 0.0
    while at_s < end_s:
        while track.order + 1 < len(orders) and orders[track.order + 1, 0] <= at_s + 1e-9:
            track.order += 1
            if orders[track.order, column] and not orders[track.order - 1, column]:
                track.awake_s = orders[track.order, 0] + u.wake_s
        until_s = min(orders[track.order + 1, 0], end_s) if track.order + 1 < len(orders) else end_s
        asleep = at_s + 1e-9 < track.awake_s
        until_s = min(until_s, track.awake_s) if asleep else until_s
        track.goal_kw = 0.0 if asleep else _allowed_kw(u, orders[track.order, column])
        energy_kws += _approach(u, track, until_s - at_s)
        at_s = until_s
    return energy_kws / span_s


@kernel_inline
def _allowed_kw(u: Record, command_kw: float) -> float:
    """The battery's own protection knows nothing of the controller's SoC bounds: it stops at empty and full."""
    if command_kw == 0 or (u.soc <= 1e-3 if command_kw > 0 else u.soc >= 1 - 1e-3):
        return 0.0
    sign = math.copysign(1.0, command_kw)
    loss_kw = (u.ohm * u.most_a + u.drop_v) * u.most_a / 1000 + u.fixed_kw
    most_kw = min((u.empty_kv + u.slope_kv * u.soc) * u.most_a - sign * loss_kw, u.most_kw)
    return float(sign * min(max(abs(command_kw) + sign * u.control_error_share * u.rated_kw, 1e-9), max(most_kw, 0.0)))


@kernel_inline
def _approach(u: Record, track: Record, seconds: float) -> float:
    """Move towards the goal by the lag, no faster than the ramp. Returns the energy in kW·s."""
    before_kw, gap_kw = track.power_kw, track.goal_kw - track.power_kw
    change_kw = gap_kw * -math.expm1(-seconds / u.lag_s) if u.lag_s else gap_kw
    most_kw = u.ramp_share_per_s * u.rated_kw * seconds
    if abs(change_kw) > most_kw:
        track.power_kw += math.copysign(most_kw, gap_kw)
        return float((before_kw + track.power_kw) / 2 * seconds)
    track.power_kw += change_kw
    if not track.goal_kw and abs(track.power_kw) < _STOPPED_SHARE * u.rated_kw:
        track.power_kw = 0.0
    late_s = u.lag_s if u.lag_s else abs(change_kw) / most_kw * seconds / 2
    return float(track.goal_kw * seconds - change_kw * late_s)


@kernel_inline
def _current_a(u: Record, power_kw: float, running: bool) -> float:
    """The signed cell current that gives a terminal power. A converter at rest draws its standby from the cells."""
    kv = u.empty_kv + u.slope_kv * u.soc
    if not running and power_kw == 0:
        return float(u.standby_share * u.rated_kw / kv) if u.soc > 0 else 0.0
    demand_kw = power_kw + u.fixed_kw
    slope = kv - math.copysign(u.drop_v / 1000, demand_kw)
    return float(2 * demand_kw / (slope + math.sqrt(max(slope * slope - 4 * u.ohm / 1000 * demand_kw, 0.0))))


@kernel
def _draw(u: Record, power_kw: float, running: bool, seconds: float) -> None:
    current_a, hours = _current_a(u, power_kw, running), seconds / 3600
    cell_kw = (u.empty_kv + u.slope_kv * u.soc) * current_a
    u.soc = min(max(u.soc - cell_kw * hours / u.capacity_kwh, 0.0), 1.0)
    u.delivered_kwh += power_kw * hours
    u.loss_kwh += (cell_kw - power_kw) * hours
    settled_c = _AMBIENT_C + _RISE_AT_FULL_CURRENT_C * u.resistance_factor * (current_a / u.most_a) ** 2
    u.temperature_c += (settled_c - u.temperature_c) * seconds / _COOLING_S
