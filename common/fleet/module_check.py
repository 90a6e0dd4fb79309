"""Validate a module so that one bad value does not hide the others."""

from collections.abc import Collection
from typing import Any

from pydantic import ValidationError

from common.battery.module import Module, ModuleEntry, derive
from common.errors import InputError
from common.files.problems import describe
from common.files.text import has_stray_bytes, looks_western, tidy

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
_NOT_IN_THE_CIRCUIT = {"name", "chemistry", "energy_kwh", "cycle_life", "soc", "soc_min", "soc_max"}
_NOT_IN_THE_CIRCUIT |= {"serial_port", "serial_baud", "serial_format", "allow_no_watchdog", "hybrid"}
_NOT_IN_THE_CIRCUIT |= {"standby_kw", "state_of_health", "dead_time_s", "lag_s", "wake_s", "register_map"}
_NOT_IN_THE_CIRCUIT |= {"aging_exponent", "replacement_usd_per_kwh", "modbus_host", "modbus_port", "modbus_unit"}
_CHEMISTRY_NAMES = {"lifepo4": "lfp", "pb": "lead-acid", "leadacid": "lead-acid", "ncm": "nmc"}


def check_module(values: dict[str, Any], excused: Collection[str] = ()) -> tuple[Module | None, list[str]]:
    """The module, or a sentence for each of its faults. The `excused` fields are bad, but were reported already."""
    values, sentences = _tidied(values)
    bad = set(excused)
    try:
        entry = _with_stand_ins(values, bad)
    except ValidationError as error:
        sentences += describe(error, ModuleEntry)
        bad |= _fields(error)
        entry = _with_stand_ins(values, bad)
    try:
        module = derive(entry)
    except InputError as error:
        bad &= set(ModuleEntry.model_fields)
        for line in str(error).splitlines():
            about_soc = line.startswith("soc_min")
            if not (bad & {"soc_min", "soc_max"} if about_soc else bad - _NOT_IN_THE_CIRCUIT):
                sentences.append(line)
        return None, sentences
    except ArithmeticError:
        return None, [*sentences, "power_kw and current_a are too small to describe a module."]
    return None if bad or sentences else module, sentences


def check_defaults(values: dict[str, Any]) -> tuple[set[str], list[str]]:
    """The bad keys among values that many modules share, and a sentence for each."""
    try:
        ModuleEntry.model_validate(_STAND_INS | _tidied(values)[0])
    except ValidationError as error:
        return _fields(error), describe(error, ModuleEntry)
    return set(), []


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
        values["chemistry"] = _CHEMISTRY_NAMES.get(chemistry.lower(), chemistry)
    return values, sentences
