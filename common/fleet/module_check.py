"""Validate a module so that one bad value does not hide the others."""

from collections.abc import Collection
from typing import Any, NamedTuple

from pydantic import ValidationError

from common.battery.module import Module, ModuleEntry, derive
from common.errors import InputError
from common.files.problems import describe
from common.files.text import has_stray_bytes, looks_western, tidy
from common.fleet.datasheet import Datasheet, chemistry_named, derivable, is_number

# Stand-ins for bad or missing values, so that what depends only on the good ones can still be checked.
_STAND_INS = {
    "name": "module",
    "chemistry": "lfp",
    "power_kw": 100.0,
    "energy_kwh": 100.0,
    "current_a": 125.0,
    "efficiency": 0.9,
    "cycle_life": 1000.0,
}
REQUIRED = tuple(_STAND_INS)
_CIRCUIT = {
    *("power_kw", "current_a", "efficiency", "min_power_kw", "max_power_kw", "ocv_slope", "k0_v", "k1_v"),
    *("dc_bus_v", "drain_source_v", "gate_source_v", "switching_hz", "rise_s", "fall_s", "no_load_kw"),
    *("battery_ohm", "switch_ohm", "inductor_ohm", "recovery_charge_c", "output_capacitance_f", "gate_charge_c"),
}


class AnyKey(Datasheet, ModuleEntry):
    """Every key that a module may have."""


class Checked(NamedTuple):
    """The module, or else a sentence for each of its `faults`. `notes` say what was derived from a datasheet."""

    module: Module | None
    faults: list[str]
    notes: list[str]


def check_module(values: dict[str, Any], excused: Collection[str] = ()) -> Checked:
    """The `excused` fields are bad, but were reported already."""
    values, faults = _tidied(values)
    bad = set(excused)
    notes = (
        _from_datasheet(values, bad, faults) if not Datasheet.model_fields.keys().isdisjoint({*values, *bad}) else []
    )
    try:
        entry = _with_stand_ins(values, bad)
    except ValidationError as error:
        faults += describe(error, AnyKey)
        bad |= _fields(error)
        entry = _with_stand_ins(values, bad)
    try:
        module = derive(entry)
    except InputError as error:
        for line in str(error).splitlines():
            if not bad & ({"soc_min", "soc_max"} if line.startswith("soc_min") else _CIRCUIT):
                faults.append(line)
        return Checked(None, faults, notes)
    except ArithmeticError:
        return Checked(None, [*faults, "power_kw and current_a are too small to describe a module."], notes)
    return Checked(None if bad or faults else module, faults, notes)


def check_defaults(values: dict[str, Any]) -> tuple[set[str], list[str]]:
    """The bad keys among values that many modules share, and a sentence for each."""
    try:
        AnyKey.model_validate(_STAND_INS | _tidied(values)[0])
    except ValidationError as error:
        return _fields(error), describe(error, AnyKey)
    return set(), []


def _from_datasheet(values: dict[str, Any], bad: set[str], faults: list[str]) -> list[str]:
    """Replace a datasheet's quantities by the fields that follow from them. Adds to `bad` and `faults`."""
    stated = {name: values[name] for name in Datasheet.model_fields if name in values and name not in bad}
    try:
        Datasheet.model_validate(stated)
    except ValidationError as error:
        faults += describe(error, Datasheet)
        bad |= _fields(error)
    notes = []
    if "round_trip_efficiency" in stated and "efficiency" in values:
        notes.append("round_trip_efficiency is not used, since efficiency is given.")
    for rule in derivable({*values, *bad}):
        if bad.isdisjoint(rule.sources) and all(is_number(values[name]) for name in rule.sources):
            values[rule.field] = float(f"{rule.compute(*(values[name] for name in rule.sources)):.12g}")
            notes.append(f"{rule.field} is {rule.formula}.")
        else:
            bad.add(rule.field)
    for name in Datasheet.model_fields:
        values.pop(name, None)
    return notes


def _fields(error: ValidationError) -> set[str]:
    return {str(problem["loc"][0]) for problem in error.errors() if problem["loc"]}


def _with_stand_ins(values: dict[str, Any], bad: set[str]) -> ModuleEntry:
    if bad:
        values = {name: value for name, value in values.items() if name not in bad}
        values |= {name: value for name, value in _STAND_INS.items() if name in bad}
    return ModuleEntry.model_validate(values)


def _tidied(values: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    sentences = []
    name = values.get("name")
    if isinstance(name, str) and has_stray_bytes(name) and not looks_western(name):
        sentences.append("name is in an encoding that is neither UTF-8 nor Western European. Save the file as UTF-8.")
        values = values | {"name": _STAND_INS["name"]}
    values = {tidy(field): tidy(value) if isinstance(value, str) else value for field, value in values.items()}
    if isinstance(chemistry := values.get("chemistry"), str):
        values["chemistry"] = chemistry_named(chemistry)
    return values, sentences
