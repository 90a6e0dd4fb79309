"""Which points give the battery's power. A hybrid inverter's AC power includes its PV, so there the DC side must."""

import math

from bess_agent.drivers.dialect import AT_REST, first
from bess_agent.drivers.modbus.registers import Values
from bess_agent.drivers.sunspec.discovery import Chain
from bess_agent.drivers.sunspec.models import DC_PORTS, PV_PORT, STORAGE_PORT, STRINGS
from common.battery.module import Module

INVERTERS = (103, 102, 101, 113, 112, 111)
# Shares of the rating: what two meters of 1% and a misjudged loss may put between the two sides, and a change that
# stands out from noise.
_APART, _MOVED = 0.03, AT_REST
# At steps of 2 s that outlasts the 3 s by which one meter may lag the other, three times over.
_POLLS_TO_DECIDE = 5


class BatteryPower:
    """`hybrid` is as the fleet file states it, or else as the unit's ports or its meters show."""

    def __init__(self, module: Module) -> None:
        self.hybrid = bool(module.hybrid)
        self.ac: tuple[str, ...] = ()
        self.storage_ports: list[str] = []
        self._module = module
        self._terms: dict[str, float] = {}  # the battery's DC power is this weighted sum of points
        self._settled = module.hybrid is not None
        self._convinced = False
        self._evidence = self._agreement = 0
        self._last_kw = (math.nan, math.nan)

    @property
    def dc(self) -> tuple[str, ...]:
        return tuple(self._terms)

    @property
    def source(self) -> str:
        return f"{', '.join(self._terms)}, since it is a hybrid" if self.hybrid else ", ".join(self.ac)

    def find(self, chain: Chain, values: Values) -> None:
        """`values` must hold every point that might give a power."""
        inverters = chain.having(*(f"{model} W" for model in (701, *INVERTERS)))
        self.ac = tuple(name for name in inverters if not math.isnan(values[name]))[:1]
        ports = {port: values[f"{port} PrtTyp"] for port in chain.blocks(DC_PORTS)}
        self.storage_ports = [port for port, kind in ports.items() if kind == STORAGE_PORT]
        strings = {
            f"{s} DCW": label.lower() for s, label in zip(chain.blocks(STRINGS), chain.string_labels, strict=True)
        }
        # Model 160's power has no sign, so a battery appears as two strings.
        storage = {name: 1.0 if "dis" in label else -1.0 for name, label in strings.items() if "cha" in label}
        storage = storage if set(storage.values()) == {1.0, -1.0} else {}
        pv = [f"{port} DCW" for port, kind in ports.items() if kind == PV_PORT]
        pv = pv or [name for name, label in strings.items() if "pv" in label or "mppt" in label]
        pv = pv or [name for name in strings if name not in storage and (storage or self._module.hybrid)]
        choices = (
            {"802 W": 1.0},
            {f"{port} DCW": 1.0 for port in self.storage_ports},
            storage,
            {"714 DCW": 1.0} if not pv and not ports else {},
            dict.fromkeys(self.ac, 1.0) | dict.fromkeys(pv, -1.0) if pv and self.ac else {},
        )
        self._terms = next((terms for terms in choices if any(not math.isnan(values[name]) for name in terms)), {})
        if self._module.hybrid is None and (pv or (self._terms and not self.ac)):
            self.hybrid = self._settled = True

    def observe(self, values: Values, commanded_kw: float | None) -> None:
        ac_kw, dc_kw, rated_kw = self._ac_kw(values), self._dc_kw(values), self._module.power_kw
        # Devices disagree on the sign of DC power, but it moves with the AC power.
        ac_change_kw, dc_change_kw = ac_kw - self._last_kw[0], dc_kw - self._last_kw[1]
        if abs(dc_change_kw) > _MOVED * rated_kw and 0.7 < abs(ac_change_kw / dc_change_kw) < 1.4:
            self._agreement = min(max(self._agreement + (1 if ac_change_kw * dc_change_kw > 0 else -1), -3), 3)
        self._last_kw = ac_kw, dc_kw
        if self._settled or math.isnan(ac_kw + dc_kw):
            return
        battery_kw, wanted_kw = self._terminal_kw(values), commanded_kw or 0.0
        apart_kw = _APART * (rated_kw + abs(battery_kw))
        if self._convinced:  # unless the AC power follows the commands and the DC power does not: that meter is dead
            dead = abs(ac_kw - wanted_kw) < apart_kw < abs(abs(battery_kw) - abs(wanted_kw)) / 2
            self._evidence = self._evidence + 1 if dead and abs(dc_change_kw) < apart_kw else 0
        # PV only ever adds, whichever sign the DC power has.
        elif (surplus_kw := min(ac_kw - battery_kw, abs(ac_kw + battery_kw), abs(ac_kw - wanted_kw))) <= apart_kw:
            self.hybrid, self._evidence = False, 0
        # While the power moves, one meter that is later than the other explains a surplus as well.
        elif not surplus_kw <= apart_kw + 2 * max(abs(ac_change_kw), abs(dc_change_kw)):
            self.hybrid |= commanded_kw is None and abs(battery_kw) < apart_kw
            self._evidence += 1
        if self._evidence >= _POLLS_TO_DECIDE:
            self.hybrid = self._convinced = not self._convinced
            self._evidence = 0

    def power_kw(self, values: Values) -> float:
        return self._terminal_kw(values) if self.hybrid else self._ac_kw(values)

    def _ac_kw(self, values: Values) -> float:
        return first(*(values[name] for name in self.ac)) / 1000

    def _dc_kw(self, values: Values) -> float:
        """A string that is dark may have no value."""
        known = [weight * values[name] for name, weight in self._terms.items() if not math.isnan(values[name])]
        whole = known and not any(math.isnan(values[name]) for name in self.ac if name in self._terms)
        return sum(known) / 1000 if whole else math.nan

    def _terminal_kw(self, values: Values) -> float:
        """The DC power less what the fleet file says that the converter loses."""
        module, dc_kw = self._module, self._dc_kw(values) * (-1 if self._agreement < 0 else 1)
        if any(name in self._terms for name in self.ac):  # it was measured behind the converter
            return dc_kw
        current_a = abs(dc_kw) * 1000 / (module.k0_v + module.k1_v / 2)
        loss_kw = ((module.switch_ohm + module.inductor_ohm) * current_a + module.switching_drop_v) * current_a / 1000
        return dc_kw - loss_kw - min(module.fixed_loss_kw, abs(dc_kw))
