"""Read a register map from TOML, and report everything that is wrong with it at once."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from bess_agent.drivers.modbus.registers import HOLDING, INPUT, TYPES, Register
from bess_agent.drivers.register_map import schema
from bess_agent.drivers.register_map.schema import FORMAT, LISTS, TABLES, WATCHDOGS, Header, Place, Table
from common.errors import InputError
from common.files.problems import describe, did_you_mean, listing, quoted
from common.files.text import MB, key, tidy
from common.files.toml_file import parse_toml, read_text

SHIPPED = Path(__file__).parent / "shipped"
_MOST_IN_A_LIST = 64  # each entry may be a request of every poll
_LAST_ADDRESS = 0xFFFF
# Many vendors write the highest signed count for "no value". In 32 bits or more it is never a true reading.
_NONE = {f"{sign}int{bits}": (2 ** (bits - 1) - 1,) for sign in ("", "u") for bits in (32, 64)}
_WRITTEN = (schema.Setpoint, schema.Selector, schema.Enable, schema.Heartbeat, schema.Timer, schema.Copy)
_NAMES = (*TABLES, *LISTS, "watchdog")

Kind = TypeVar("Kind", bound=Table)


@dataclass(frozen=True)
class RegisterMap:
    """`tables` and `registers` are by the table's name, such as `power` or `alarms 2`.

    A register's value is in its table's unit, before the offset. A table's further registers are named like
    `power #2`. `models` has the SunSpec model of each register whose address counts from one.
    """

    name: str
    header: Header
    tables: dict[str, Table]
    registers: dict[str, Register]
    models: dict[str, int]

    def having(self, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in self.registers)

    def parts(self, *names: str) -> tuple[str, ...]:
        """The registers of these tables."""
        places = ((name, self.tables.get(name)) for name in names)
        return tuple(part for name, place in places if isinstance(place, Place) for part in _parts(name, place))

    def exponents(self, *names: str) -> tuple[str, ...]:
        return tuple(filter(None, (self.registers[name].exponent for name in names)))

    def all(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: table for name, table in self.tables.items() if isinstance(table, kind)}


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def shipped_path(name: str) -> Path:
    """Raises InputError."""
    if (word := tidy(name).lower().replace("_", "-").removesuffix(".toml")) not in shipped_names():
        hint = did_you_mean(word, shipped_names()) or " `regfleet maps` lists them."
        raise InputError(f"{quoted(name)} is not a shipped map.{hint}")
    return SHIPPED / f"{word}.toml"


def find_register_map(name: str) -> RegisterMap:
    """By its path, or by a plain word for a shipped one. Raises InputError."""
    if not re.fullmatch(r"[\w-]+", name):
        return load_register_map(Path(name))
    try:
        path = shipped_path(name)
    except InputError as error:
        raise InputError(f"{name}: no such file, and {error}") from None
    return replace(load_register_map(path), name=path.stem)


def load_register_map(path: Path) -> RegisterMap:
    """Raises InputError."""
    name = str(path) if str(path).isprintable() else quoted(str(path))
    document = {tidy(word): value for word, value in parse_toml(read_text(path, name, MB), name).items()}
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version != FORMAT:
        raise InputError(f"{name}: format is {quoted(version)}, but this regfleet reads format {FORMAT}. Upgrade it.")
    problems: list[str] = []
    header = _validated(
        Header, {word: document[word] for word in document if word in Header.model_fields}, "", problems
    )
    tables: dict[str, Table] = {}
    for place, kind, values in _tables(document, problems):
        if table := _validated(kind, values, f"{place}: ", problems):
            tables[place] = table
            if until := getattr(table, "until", None):
                tables[f"{place} until"] = until
    found = header and RegisterMap(name, header, tables, *_registers(header, tables, problems))
    if isinstance(found, RegisterMap) and not problems:
        problems += [*_contradictions(tables), *_overlaps(found), *_unsafe_savings(found)]
    if problems or not isinstance(found, RegisterMap):
        raise InputError(listing([f"{name}: {problem}" for problem in problems]))
    return found


def _parts(name: str, place: Place) -> list[str]:
    return [name, *(f"{name} #{number}" for number in range(2, len(place.address) + 1))]


def _tables(document: dict[str, Any], problems: list[str]) -> Iterator[tuple[str, type[Table], dict[str, Any]]]:
    for word, value in document.items():
        if word in Header.model_fields:
            continue
        items = value if word in LISTS and isinstance(value, list) else [value]
        if word not in _NAMES:
            problems.append(f"unknown key {quoted(word)}.{did_you_mean(word, (*_NAMES, *Header.model_fields))}")
        elif len(items) > _MOST_IN_A_LIST:
            problems.append(f"{word} has {len(items):,} entries, above the limit of {_MOST_IN_A_LIST}.")
        elif not all(isinstance(item, dict) for item in items):
            problems.append(f"{word} is {quoted(value)}, but it must be a table of keys, such as {{ address = 100 }}.")
        elif word in LISTS:
            yield from ((f"{word} {number}", LISTS[word], item) for number, item in enumerate(items, 1))
        elif word in TABLES:
            yield word, TABLES[word], value
        elif kind := WATCHDOGS.get(key(value.get("kind"))):
            yield word, kind, value
        else:
            found = f"is {quoted(value['kind'])}" if "kind" in value else "is missing"
            problems.append(f'watchdog: kind {found}, but it must be "timer", "heartbeat" or "setpoint".')


def _validated(kind: type[Kind], values: dict[str, Any], place: str, problems: list[str]) -> Kind | None:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        for found, sentence in zip(error.errors(), describe(error, kind), strict=True):
            field = str(found["loc"][0]) if found["loc"] else ""
            if found["type"] == "value_error":
                sentence = f"{field}: " * bool(field) + found["msg"].removeprefix("Value error, ") + "."
            elif found["type"] == "extra_forbidden" and place and field in (*Header.model_fields, *_NAMES):
                sentence = f"{field} does not belong here. A key of the whole map goes above the first [table]."
            elif field == "scale" and isinstance(found["input"], int | float) and found["input"] < 0:
                sentence = 'scale is negative. To turn the sign, write positive = "charge".'
            problems.append(place + sentence)
        return None


def _registers(
    header: Header, tables: dict[str, Table], problems: list[str]
) -> tuple[dict[str, Register], dict[str, int]]:
    registers: dict[str, Register] = {}
    models: dict[str, int] = {}
    for name, place in tables.items():
        if not isinstance(place, Place):
            continue
        is_input = isinstance(place, schema.Readable) and (place.table or header.table) == "input"
        first = header.first_address
        first = header.first_input_address if is_input and header.first_input_address is not None else first
        first = 0 if (model := place.model or header.model) else first
        register = Register(0, place.type, table=INPUT if is_input else HOLDING, unit=place.modbus_unit)
        register = register._replace(low_word_first=(place.word_order or header.word_order) == "low-first")
        own = {}
        if isinstance(place, schema.Quantity):
            register = register._replace(none=(*place.none, *_NONE.get(place.type, ())))
        if isinstance(place, schema.Scaled):
            register = register._replace(factor=place.scale, valid=TYPES[place.type].implemented)
            if place.scale_address is not None:
                register = register._replace(exponent=f"{name} scale")
                exponent = Register(place.scale_address - first, "int16", "", 1, register.table, unit=register.unit)
                own[register.exponent] = exponent._replace(valid=(-10, 10))
                problems += _out_of_range(f"{name}: scale_address", exponent, first)
        for part, address in zip(_parts(name, place), place.address, strict=True):
            own[part] = register._replace(address=address - first)
            problems += _out_of_range(f"{name}: address", own[part], first)
        if register.size > header.longest_read:
            problems.append(f"{name}: its {register.size} registers are more than longest_read.")
        registers |= own
        models |= dict.fromkeys(own, model) if model else {}
    return registers, models


def _out_of_range(place: str, register: Register, first: int) -> list[str]:
    if 0 <= register.address <= _LAST_ADDRESS + 1 - register.size:
        return []
    return [
        f"{place} is {register.address + first}, but it must be from {first} to "
        f"{first + _LAST_ADDRESS + 1 - register.size}. first_address is the number that the manual gives register 0."
    ]


def _contradictions(tables: dict[str, Table]) -> Iterator[str]:
    for whole, unsigning in (("power", "charging"), ("setpoint", "direction")):
        halves = [f"{way}_{whole}" for way in ("discharge", "charge")]
        given = [half for half in halves if half in tables]
        signed = tables.get(whole)
        if given and signed:
            yield f"it has both {whole} and {given[0]}. Keep one form."
        elif len(given) == 1:
            yield f"it has {given[0]}, but no {halves[halves[0] in given]}."
        elif isinstance(signed, Place) and unsigning not in tables:
            if signed.type.startswith("uint") and not getattr(signed, "offset", 0):
                yield (
                    f"{whole}: type is {signed.type}, which has no sign. "
                    f"Use {signed.type[1:]}, add [{unsigning}], or give {' and '.join(halves)}."
                )
        elif isinstance(signed, schema.SignedPower | schema.SignedSetpoint) and signed.positive in ("charge", "import"):
            yield f"{whole}: positive has no meaning beside [{unsigning}]. Leave it out."


def _overlaps(found: RegisterMap) -> Iterator[str]:
    """Enable writes may follow each other into one register, and a limit may serve both directions."""
    written = [name for name, table in found.tables.items() if isinstance(table, _WRITTEN)]
    for one, other in itertools.combinations(
        found.parts(*written, "power", "discharge_power", "charge_power", "soc"), 2
    ):
        a, b = found.registers[one], found.registers[other]
        in_turn = one.startswith("enable") and other.startswith("enable")
        together = (a.device, found.models.get(one)) == (b.device, found.models.get(other))
        if together and a.address < b.end and b.address < a.end and not in_turn:
            yield f"{one} and {other} share a register. A 32-bit value takes two."


def _unsafe_savings(found: RegisterMap) -> Iterator[str]:
    """Fewer requests must not change what a setting means."""
    header, watchdog = found.header, found.tables.get("watchdog")
    names = found.parts(*found.all(schema.Setpoint), "direction")
    carriers = sorted((found.registers[name] for name in names), key=lambda register: register.address)
    if header.one_request and any((a.device, a.end) != (b.device, b.address) for a, b in itertools.pairwise(carriers)):
        yield "one_request is true, but the registers of the setpoint are not next to each other."
    around = any(enable.when in ("before", "after") for enable in found.all(schema.Enable).values())
    fed = isinstance(watchdog, schema.SetpointWatchdog | schema.Timer)
    if header.only_changes and (header.one_request or around or fed):
        yield "only_changes is true, but one_request, an enable or the watchdog needs each setpoint written in full."
    if header.least_gap_s and 4 * header.least_gap_s > getattr(watchdog, "timeout_s", math.inf):
        yield "least_gap_s leaves no time to feed the watchdog. Its timeout_s must be at least four times as long."
