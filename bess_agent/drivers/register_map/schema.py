"""The tables and keys of a register map."""

from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from bess_agent.drivers.modbus.client import MOST_READ
from bess_agent.drivers.modbus.registers import TYPES
from common.files.text import key, tidy

FORMAT = 1
TypeName = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
WordOrder = Literal["high-first", "low-first"]
Direction = Literal["discharge", "charge"]
Address = Annotated[int, Field(ge=0, le=999_999)]
_LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Addresses = Annotated[list[Address], Field(min_length=1, max_length=16), _LISTED]
Model = Annotated[int, Field(ge=1, le=65_534)]
Sentence = Annotated[str, Field(min_length=1, max_length=1000)]
Count = Annotated[int, Field(ge=-(2**63), lt=2**64)]
Counts = Annotated[list[Count], Field(min_length=1, max_length=256)]
# The spellings of manuals.
_SYNONYMS = {"float": "float32", "double": "float64", "f32": "float32", "f64": "float64", "percent": "%"} | {
    f"{short}{bits}": f"{name}{bits}"
    for short, name in (("u", "uint"), ("s", "int"), ("i", "int"))
    for bits in (16, 32, 64)
}


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _as_people_write_it(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return {tidy(name): cls._spelt(tidy(name), value) for name, value in table.items()}

    @classmethod
    def _spelt(cls, name: str, value: Any) -> Any:
        """Any case will do, but mW is not MW."""
        if not isinstance(value, str) or name not in cls.model_fields:
            return value
        kind, word = cls.model_fields[name].annotation, _SYNONYMS.get(key(value), key(value))
        literals = [part for part in (kind, *get_args(kind)) if get_origin(part) is Literal]
        for choice in (choice for literal in literals for choice in get_args(literal) if isinstance(choice, str)):
            if key(choice) == word and {choice, tidy(value)} != {"mW", "MW"}:
                return choice
        return tidy(value)


class Place(Table):
    """With a SunSpec `model`, addresses count from that model's ID register."""

    several: ClassVar[bool] = False  # whether it may have more than one address
    address: Addresses
    type: TypeName = "uint16"
    word_order: WordOrder | None = None
    modbus_unit: int | None = Field(None, ge=1, le=255)
    model: Model | None = None

    @property
    def where(self) -> str:
        return "register" + "s" * (len(self.address) > 1) + " " + ", ".join(map(str, self.address))

    @model_validator(mode="after")
    def _addresses(self) -> Self:
        if len(self.address) > 1 and not self.several:
            raise ValueError("address is a list, but only a reading that adds up, or a setpoint, can have several")
        if len(set(self.address)) < len(self.address):
            raise ValueError("address names one register twice")
        return self

    def _require_fit(self, **counts: float | None) -> None:
        kind = TYPES[self.type]
        for name, count in counts.items():
            if count is not None and not kind.least <= count <= kind.most:
                raise ValueError(f"{name} is {count:g}, which does not fit the type {self.type}")
            if count is not None and count % 1 and not self.type.startswith("float"):
                raise ValueError(f"{name} is {count:g}, but it is written as it is, so it must be a whole number")


class Readable(Place):
    table: Literal["holding", "input"] | None = None


class Scaled(Place):
    """value = count · scale · 10^(the register at scale_address), in `unit`."""

    type: TypeName
    scale: float = Field(1.0, ge=1e-12, le=1e12)
    scale_address: Address | None = None


class Quantity(Scaled, Readable):
    type: TypeName
    offset: float = Field(0.0, ge=-1e12, le=1e12)
    none: Annotated[list[float], Field(max_length=16), _LISTED] = Field(default_factory=list)

    @model_validator(mode="after")
    def _none_fits(self) -> Self:
        for count in self.none:
            self._require_fit(none=count)
        return self


class Power(Quantity):
    several = True
    unit: Literal["W", "kW", "MW"]


class SignedPower(Power):
    positive: Literal["discharge", "charge", "import", "export"] = "discharge"


class Limit(Quantity):
    several = True
    unit: Literal["W", "kW", "MW", "A"]


class Share(Quantity):
    unit: Literal["%", "fraction"] = "%"


class Energy(Quantity):
    several = True
    unit: Literal["Wh", "kWh", "MWh"]


class Voltage(Quantity):
    unit: Literal["V", "mV", "kV"] = "V"


class Current(Quantity):
    several = True
    unit: Literal["A", "mA"] = "A"
    positive: Direction = "discharge"


class Temperature(Quantity):
    unit: Literal["C", "K", "F"] = "C"


class Frequency(Quantity):
    unit: Literal["Hz", "mHz"] = "Hz"


class Condition(Readable):
    """It holds if the register, cut to `mask`, is one of `values`, or none of `ok`, or else if it is not 0."""

    type: Literal["int16", "uint16", "int32", "uint32"] = "uint16"
    name: str = Field("", max_length=64)
    mask: int | None = Field(None, ge=1, lt=2**32)
    values: Counts | None = None
    ok: Counts | None = None

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if self.values and self.ok:
            raise ValueError("it has both values and ok. Keep one")
        if self.mask and self.mask >> 16 * TYPES[self.type].size:
            raise ValueError(f"mask is {self.mask:#x}, which does not fit the type {self.type}")
        for count in self.values or self.ok or ():
            self._require_fit(**{"one of values" if self.values else "one of ok": count})
        return self

    def holds(self, count: float) -> bool:
        if count != count:
            return False
        cut = int(count) & self.mask if self.mask else int(count)
        return cut in self.values if self.values else cut not in (self.ok or [0])


class Copy(Scaled):
    """A register that is given one of the module's readings."""

    reading: Literal[
        "discharge_limit", "charge_limit", "max_voltage", "min_voltage", "soc", "dc_voltage", "temperature"
    ]
    unit: Literal["W", "kW", "MW", "A", "mA", "V", "mV", "kV", "%", "fraction", "C", "K", "F"]

    @model_validator(mode="after")
    def _unit_suits(self) -> Self:
        units = get_args(TABLES[self.reading].model_fields["unit"].annotation)
        if self.unit not in units:
            raise ValueError(f"unit is {self.unit}, but that of {self.reading} must be one of {', '.join(units)}")
        return self


class Setpoint(Scaled):
    """With several addresses, `each` gets the whole value, or an equal share of the power."""

    several = True
    each: Literal["whole", "share"] | None = None
    unit: Literal["W", "kW", "MW", "%"]
    full_scale_kw: float | None = Field(None, gt=0, le=1e9)
    read_back: bool = True

    @model_validator(mode="after")
    def _full_scale(self) -> Self:
        if self.full_scale_kw and self.unit != "%":
            raise ValueError('full_scale_kw is only for unit = "%"')
        if (len(self.address) > 1) != bool(self.each):
            raise ValueError('several addresses need each = "whole" or "share", and one address does not')
        return self


class SignedSetpoint(Setpoint):
    positive: Direction = "discharge"


class Selector(Place):
    """The register that says in which direction an unsigned setpoint runs."""

    charge: Count
    discharge: Count
    idle: Count | None = None
    written: Literal["last", "either"] = "last"
    read_back: bool = True

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.charge == self.discharge:
            raise ValueError("charge and discharge are the same value")
        self._require_fit(charge=self.charge, discharge=self.discharge, idle=self.idle)
        return self


class Enable(Place):
    value: float
    when: Literal["start", "unless-set", "run", "before", "after", "copied"] = "start"
    until: Condition | None = None
    read_back: bool = True

    @model_validator(mode="after")
    def _fits(self) -> Self:
        self._require_fit(value=self.value)
        if self.until and self.when != "run":
            raise ValueError('until is only for when = "run"')
        return self


class Watchdog(Table):
    ends_at_zero: bool = True
    fed_by_reads: bool = False


class SetpointWatchdog(Watchdog):
    kind: Literal["setpoint"]
    timeout_s: float = Field(ge=0.5, le=600)


class Heartbeat(Place, Watchdog):
    """It is written `values` in turn, or else a count."""

    kind: Literal["heartbeat"]
    timeout_s: float = Field(ge=0.5, le=600)
    every_s: float | None = Field(None, ge=0.1)
    values: Counts | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.every_s and self.every_s > self.timeout_s / 2:
            raise ValueError(f"every_s is {self.every_s:g}, but it must be at most half of timeout_s")
        for count in self.values or ():
            self._require_fit(**{"one of values": count})
        return self


class Timer(Place, Watchdog):
    kind: Literal["timer"]
    unit: Literal["s", "ms", "min"] = "s"
    least_s: float = Field(0.0, ge=0, le=600)
    read_back: bool = True


class Unconfirmed(Table):
    """What the map's author could not confirm. The step test checks each of these."""

    sign: Sentence | None = None
    scale: Sentence | None = None
    start: Sentence | None = None
    watchdog: Sentence | None = None


class Header(Table):
    format: int = FORMAT
    name: str = Field("", max_length=200)
    table: Literal["holding", "input"] = "holding"
    word_order: WordOrder = "high-first"
    first_address: Address = 0
    first_input_address: Address | None = None
    longest_read: int = Field(MOST_READ, ge=1, le=MOST_READ)
    widest_gap: int = Field(10, ge=0, le=MOST_READ)
    write_function: Literal[6, 16] = 16
    model: Model | None = None
    least_gap_s: float = Field(0.0, ge=0, le=60)
    one_request: bool = False
    only_changes: bool = False
    battery_map: str | None = Field(None, pattern=r"^[\w-]{1,64}$")
    # For a person.
    sources: Sentence | None = None
    pace: Sentence | None = None
    after_watchdog: Sentence | None = None
    tried_on_hardware: bool | None = None
    notes: Annotated[list[Sentence], Field(max_length=32), _LISTED] = Field(default_factory=list)
    unconfirmed: Unconfirmed = Unconfirmed()


TABLES: dict[str, type[Place]] = {
    "power": SignedPower,
    "discharge_power": Power,
    "charge_power": Power,
    "charging": Condition,
    "soc": Share,
    "capacity": Energy,
    "discharge_limit": Limit,
    "charge_limit": Limit,
    "dc_voltage": Voltage,
    "max_voltage": Voltage,
    "min_voltage": Voltage,
    "dc_current": Current,
    "temperature": Temperature,
    "frequency": Frequency,
    "asleep": Condition,
    "setpoint": SignedSetpoint,
    "discharge_setpoint": Setpoint,
    "charge_setpoint": Setpoint,
    "direction": Selector,
}
LISTS: dict[str, type[Place]] = {"enable": Enable, "alarms": Condition, "copy": Copy}
WATCHDOGS: dict[str, type[Table]] = {"setpoint": SetpointWatchdog, "heartbeat": Heartbeat, "timer": Timer}
