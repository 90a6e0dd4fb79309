"""Read a fleet from TOML, and report everything that is wrong with it at once."""

import os
import re
import tomllib
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from common.errors import InputError
from common.fleet import Fleet, Site
from common.module import Module, ModuleEntry, Positive, derive
from common.problems import describe, did_you_mean, quoted
from common.settings import Settings

FORMAT = 1
BUILT_IN = ("five-sites", "m5bat")
_FOLDER = Path(__file__).parent / "fleets"
_MOST_PROBLEMS_SHOWN = 100
# A site's name is a topic level, a certificate's name and the start of a column in steps.csv.
_SITE_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
_RESERVED_NAMES = {"aggregator", "gateway", "viewer", "basepoint", "target", "delivered"}

Model = TypeVar("Model", bound=BaseModel)


class _SiteEntry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    name: str
    max_power_kw: Positive | None = None
    defaults: dict[str, Any] = {}
    modules: list[Any] = []

    @field_validator("name")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not _SITE_NAME.fullmatch(name):
            raise ValueError("it must be 1 to 64 letters, digits, _ or -, because it becomes part of a topic")
        if name in _RESERVED_NAMES:
            raise ValueError("that word names a role or a column of the results. Choose another")
        return name


class _FleetEntry(Settings):
    model_config = ConfigDict(strict=True)

    format: int = FORMAT
    bid_kw: Positive | None = None
    defaults: dict[str, Any] = {}
    sites: list[Any] = Field(min_length=1)


def load_fleet(fleet: str | os.PathLike[str] = "five-sites", *, only_sites: Collection[str] | None = None) -> Fleet:
    """Load a built-in fleet by name, or a TOML file. Raises InputError with every problem that it finds."""
    name = os.fspath(fleet)
    path = _FOLDER / f"{name}.toml" if name in BUILT_IN else Path(name)
    if not path.exists():
        raise InputError(f"{name}: no such file, and no built-in fleet. Those are {' and '.join(BUILT_IN)}.")
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None
    return parse_fleet(document, name, only_sites=only_sites)


def parse_fleet(document: dict[str, Any], name: str, *, only_sites: Collection[str] | None = None) -> Fleet:
    """Build a fleet from parsed TOML. `name` starts every message."""
    version = document.get("format", FORMAT)
    if version != FORMAT:
        raise InputError(f"{name}: format is {quoted(version)}, but this regfleet reads format {FORMAT}. Upgrade it.")
    problems: list[str] = []
    entry = _validated(_FleetEntry, document, "", problems)
    defaults = _defaults(document, "", problems)
    entries = _tables(document.get("sites"), "", "site", problems)
    if only_sites is not None:
        entries = [(at, t if t.get("name") in list(only_sites) else t | {"modules": []}) for at, t in entries]
    sites = [_site(table, place, defaults, problems) for place, table in entries]
    if problems or entry is None:
        lines = [f"{name}: {problem}" for problem in problems[:_MOST_PROBLEMS_SHOWN]]
        if len(problems) > len(lines):
            lines.append(f"{name}: and {len(problems) - len(lines)} more problems.")
        raise InputError("\n".join(lines))
    settings = Settings(**entry.model_dump(include=set(Settings.model_fields)))
    return Fleet(name, entry.bid_kw, tuple(site for site in sites if site), settings)


def _site(table: dict[str, Any], place: str, fleet_defaults: dict[str, Any], problems: list[str]) -> Site | None:
    entry = _validated(_SiteEntry, table, f"{place}: ", problems)
    defaults = fleet_defaults | _defaults(table, f"{place}: ", problems)
    entries = _tables(table.get("modules"), f"{place}, ", "module", problems)
    modules = [_module(defaults | values, where, problems) for where, values in entries]
    return entry and Site(entry.name, tuple(module for module in modules if module), entry.max_power_kw)


def _module(values: dict[str, Any], place: str, problems: list[str]) -> Module | None:
    entry = _validated(ModuleEntry, values, f"{place}: ", problems)
    try:
        return entry and derive(entry)
    except InputError as error:
        problems.extend(f"{place}: {line}" for line in str(error).splitlines())
        return None


def _defaults(table: dict[str, Any], place: str, problems: list[str]) -> dict[str, Any]:
    """The module values that a fleet or a site shares. An unknown key is reported once, not for every module."""
    defaults = table.get("defaults")
    if not isinstance(defaults, dict):
        return {}
    known = ModuleEntry.model_fields
    for key in defaults:
        if key not in known:
            problems.append(f"{place}defaults: unknown key {quoted(key)}.{did_you_mean(key, known)}")
    return {key: value for key, value in defaults.items() if key in known}


def _tables(items: Any, within: str, kind: str, problems: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """The tables of a list, each with the words that locate it. Reports other items and repeated names."""
    tables = []
    names: Counter[str] = Counter()
    for number, item in enumerate(items if isinstance(items, list) else [], 1):
        if not isinstance(item, dict):
            problems.append(f"{within}{kind} {number}: it is {quoted(item)}, but it must be a table of keys.")
            continue
        name = item.get("name")
        named = isinstance(name, str) and name.strip()
        place = f"{within}{kind} {quoted(name) if named else number}"
        if named:
            names[named] += 1
            if names[named] == 2:
                problems.append(f"{place}: name is a duplicate. Give each {kind} its own.")
        tables.append((place, item))
    return tables


def _validated(model: type[Model], values: dict[str, Any], place: str, problems: list[str]) -> Model | None:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems.extend(place + sentence for sentence in describe(error, model))
        return None
