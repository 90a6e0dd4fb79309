"""A module: the datasheet values that a user gives, and the circuit derived from them."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from common.battery.address import ModbusKeys
from common.battery.laws import DEFAULTS, PUBLISHED, Law
from common.errors import InputError


class Chemistry(NamedTuple):
    aging_exponent: float
    replacement_usd_per_kwh: float
    ocv_slope: float


CHEMISTRIES = {
    "lead-acid": Chemistry(1.3, 226.0, 0.063),
    "lmo": Chemistry(1.15, 250.0, 0.156),
    "lfp": Chemistry(1.1, 167.0, 0.047),
    "lto": Chemistry(1.15, 600.0, 0.127),
    "nca": Chemistry(2.03, 198.0, 0.161),
    "nmc": Chemistry(2.03, 198.0, 0.161),
}
# The converter's defaults describe a half-bridge of this rating, and scale with size.
_REFERENCE_KW = 630.0
_NO_LOAD_SHARE = 0.0055
# The field model treats these differently where the user gave them.
_TELLING = ("aging_exponent", "state_of_health")

Positive = Annotated[float, Field(gt=0, le=1e9)]
NotNegative = Annotated[float, Field(ge=0, le=1e9)]
Delay = Annotated[float, Field(ge=0, le=120)]
Fraction = Annotated[float, Field(ge=0, le=1)]
PerKelvin = Annotated[float, Field(ge=-0.25, le=0.25)]
FadeExponent = Annotated[float, Field(ge=0.3, le=2)]


class ModuleEntry(BaseModel):
    """A module as a fleet file gives it. None means: derive it."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    name: str = Field(min_length=1, max_length=64)
    chemistry: Literal["lead-acid", "lmo", "lfp", "lto", "nca", "nmc"]
    power_kw: Positive
    energy_kwh: Positive
    current_a: Positive
    # Below one half, terminal power would fall as the current rises.
    efficiency: float = Field(gt=0.5, lt=1)
    cycle_life: Positive
    soc: Fraction = 0.5
    soc_min: Fraction = 0.1
    soc_max: Fraction = 0.9
    min_power_kw: NotNegative = 0.0
    max_power_kw: NotNegative | None = None
    aging_exponent: float | None = Field(None, ge=1, le=5)
    replacement_usd_per_kwh: NotNegative | None = None
    ocv_slope: Fraction | None = None
    k0_v: Positive | None = None
    k1_v: NotNegative | None = None
    dc_bus_v: Positive = 1000.0
    drain_source_v: NotNegative = 3.0
    gate_source_v: NotNegative = 19.0
    switching_hz: NotNegative = 16e3
    rise_s: NotNegative = 120e-9
    fall_s: NotNegative = 100e-9
    battery_ohm: Positive | None = None
    switch_ohm: NotNegative | None = None
    inductor_ohm: NotNegative | None = None
    recovery_charge_c: NotNegative | None = None
    output_capacitance_f: NotNegative | None = None
    gate_charge_c: NotNegative | None = None
    no_load_kw: NotNegative | None = None
    standby_kw: NotNegative | None = None
    state_of_health: float = Field(1.0, gt=0, le=1.2)
    wear_law: str | None = None
    shallow_wear: Fraction | None = None
    rate_wear: Fraction | None = None
    cycle_wear_per_kelvin: PerKelvin | None = None
    cycle_fade_exponent: FadeExponent | None = None
    calendar_life_years: float | None = Field(None, ge=0.1, le=1e9)
    calendar_wear_per_soc: float | None = Field(None, ge=-20, le=20)
    calendar_wear_per_kelvin: PerKelvin | None = None
    calendar_fade_exponent: FadeExponent | None = None
    ambient_c: float = Field(25.0, ge=-30, le=60)
    cooling_kw_per_kelvin: Positive | None = None
    dead_time_s: Delay | None = None
    lag_s: Delay | None = None
    wake_s: Delay | None = None
    register_map: str | None = Field(None, min_length=1, max_length=4096)
    modbus_host: str | None = Field(None, min_length=1, max_length=253)
    modbus_port: int = Field(502, ge=1, le=65535)
    modbus_unit: int = Field(1, ge=0, le=255)
    serial_port: str | None = Field(None, min_length=1, max_length=253)
    serial_baud: int = Field(9600, ge=300, le=4_000_000)
    serial_format: Literal["8N1", "8N2", "8E1", "8O1"] = "8N1"
    allow_no_watchdog: bool = False
    hybrid: bool | None = None
    modbus_connections: int = Field(1, ge=1, le=256)
    battery: ModbusKeys | None = None
    max_cycles_per_day: float | None = Field(None, gt=0, le=1000)

    @field_validator("chemistry", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return value.strip().lower().replace(" ", "-").replace("_", "-") if isinstance(value, str) else value

    @field_validator("wear_law")
    @classmethod
    def _published(cls, value: str | None) -> str | None:
        if value is not None and value.strip().lower() not in PUBLISHED:
            raise ValueError(f"it must be one of {', '.join(PUBLISHED)}")
        return value and value.strip().lower()

    @field_validator("name")
    @classmethod
    def _printable(cls, value: str) -> str:
        if not value.strip() or not value.replace("\xa0", " ").isprintable():
            raise ValueError("it must be visible text on one line")
        return value.strip()


@dataclass(frozen=True, slots=True)
class Module:
    """A battery pack behind its own converter, with every parameter settled. docs/fleet.md explains the fields."""

    name: str
    chemistry: str
    power_kw: float
    energy_kwh: float
    current_a: float
    efficiency: float
    cycle_life: float
    soc: float
    soc_min: float
    soc_max: float
    min_power_kw: float
    max_power_kw: float | None
    aging_exponent: float
    replacement_usd_per_kwh: float
    ocv_slope: float
    k0_v: float
    k1_v: float
    dc_bus_v: float
    drain_source_v: float
    gate_source_v: float
    switching_hz: float
    rise_s: float
    fall_s: float
    battery_ohm: float
    switch_ohm: float
    inductor_ohm: float
    recovery_charge_c: float
    output_capacitance_f: float
    gate_charge_c: float
    no_load_kw: float
    standby_kw: float | None
    state_of_health: float
    wear_law: str | None
    shallow_wear: float | None
    rate_wear: float | None
    cycle_wear_per_kelvin: float | None
    cycle_fade_exponent: float | None
    calendar_life_years: float | None
    calendar_wear_per_soc: float | None
    calendar_wear_per_kelvin: float | None
    calendar_fade_exponent: float | None
    ambient_c: float
    cooling_kw_per_kelvin: float | None
    dead_time_s: float | None
    lag_s: float | None
    wake_s: float | None
    register_map: str | None
    modbus_host: str | None
    modbus_port: int
    modbus_unit: int
    serial_port: str | None
    serial_baud: int
    serial_format: str
    allow_no_watchdog: bool
    hybrid: bool | None
    stated: tuple[str, ...] = ()
    modbus_connections: int = 1
    battery: ModbusKeys | None = None
    max_cycles_per_day: float | None = None

    def states(self, key: str) -> bool:
        """Whether the user gave `aging_exponent` or `state_of_health`, in the fleet file or by changing the module."""
        default = CHEMISTRIES[self.chemistry].aging_exponent if key == "aging_exponent" else 1.0
        return key in self.stated or getattr(self, key) != default

    @property
    def resistance_ohm(self) -> float:
        """Conduction loss per I²: R_bat + R_on + R_inductor."""
        return self.battery_ohm + self.switch_ohm + self.inductor_ohm

    @property
    def switching_drop_v(self) -> float:
        """Overlap and dead-time loss per ampere: ((V_dc + V_ds)/2 + V_ds)·f·(t_r + t_f)."""
        volts = (self.dc_bus_v + self.drain_source_v) / 2 + self.drain_source_v
        return volts * self.switching_hz * (self.rise_s + self.fall_s)

    @property
    def fixed_loss_kw(self) -> float:
        """Loss of a running module at any current: f·(Q_rr·V_dc + C_oss·V_dc² + Q_g·V_gs) + P_0."""
        joules = (
            self.recovery_charge_c * self.dc_bus_v
            + self.output_capacitance_f * self.dc_bus_v**2
            + self.gate_charge_c * self.gate_source_v
        )
        return self.switching_hz * joules / 1000 + self.no_load_kw

    @property
    def replacement_usd(self) -> float:
        return self.energy_kwh * self.replacement_usd_per_kwh


def derive(entry: ModuleEntry) -> Module:
    """Fill in what the entry leaves open. Raises InputError, a line for each value that the others rule out."""
    size = entry.power_kw / _REFERENCE_KW
    nominal_v = entry.power_kw * 1000 / entry.current_a
    values = dict(vars(entry))
    values["stated"] = tuple(key for key in _TELLING if key in entry.model_fields_set and values[key] is not None)

    values["battery"] = entry.battery and _beside(entry.battery, entry)

    def settle(**defaults: float) -> None:
        values.update({key: value for key, value in defaults.items() if values[key] is None})

    settle(**CHEMISTRIES[entry.chemistry]._asdict())
    settle(k1_v=values["ocv_slope"] * nominal_v)
    settle(
        k0_v=nominal_v - values["k1_v"] / 2,
        switch_ohm=2e-3 / size,
        inductor_ohm=2e-3 / size,
        recovery_charge_c=15e-6 * size,
        output_capacitance_f=2.8e-9 * size,
        gate_charge_c=5.4e-6 * size,
        no_load_kw=_NO_LOAD_SHARE * entry.power_kw,
    )
    converter = replace(Module(**values), battery_ohm=0.0)
    cell_w = (converter.k0_v + converter.k1_v / 2) * entry.current_a
    converter_loss_w = (
        converter.resistance_ohm * entry.current_a + converter.switching_drop_v
    ) * entry.current_a + converter.fixed_loss_kw * 1000
    settle(battery_ohm=((1 - entry.efficiency) * cell_w - converter_loss_w) / entry.current_a**2)
    module = Module(**values)
    if problems := _contradictions(module, best_efficiency=1 - converter_loss_w / cell_w):
        raise InputError("\n".join(problems))
    return module


def _beside(battery: ModbusKeys, entry: ModuleEntry) -> ModbusKeys:
    """A BMS that is given no host or serial port of its own is on the module's line."""
    if battery.modbus_host or battery.serial_port:
        return battery
    line = ModbusKeys.model_fields.keys() - battery.model_fields_set - {"register_map", "modbus_unit"}
    return battery.model_copy(update={key: getattr(entry, key) for key in line})


def law_of(module: Module, model: str) -> Law:
    """The module's own coefficients, then those of the law that it names, then its chemistry's."""
    depth_law = Law(module.aging_exponent)
    if model == "paper":
        return depth_law
    law = PUBLISHED[module.wear_law] if module.wear_law else DEFAULTS[module.chemistry]
    if module.states("aging_exponent"):
        law = law._replace(**{name: getattr(depth_law, name) for name in Law._fields if "calendar" not in name})
    own = {name: getattr(module, name) for name in Law._fields[1:]}
    return law._replace(**{name: value for name, value in own.items() if value is not None})


def _contradictions(module: Module, best_efficiency: float) -> list[str]:
    problems = []
    if module.battery_ohm <= 0:
        highest = int(best_efficiency * 1e4) / 1e4
        problems.append(
            f"efficiency is {module.efficiency:g}, but the converter alone loses more than that allows. "
            + (f"The highest possible is {highest:g}." if highest > 0.5 else "Check power_kw and current_a.")
        )
    if module.k0_v <= 0:
        problems.append(f"k1_v is {module.k1_v:g}, which leaves no voltage when the module is empty.")
    if module.soc_min >= module.soc_max:
        problems.append(f"soc_min is {module.soc_min:g}, but it must be below soc_max ({module.soc_max:g}).")
    most_kw = module.power_kw if module.max_power_kw is None else module.max_power_kw
    if module.min_power_kw > most_kw > 0:
        problems.append(f"min_power_kw is {module.min_power_kw:g}, above the module's {most_kw:g} kW.")
    return problems
