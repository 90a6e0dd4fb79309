"""Read the sites of a fleet file, with their modules and meters, and collect everything that is wrong with them."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from common.battery.module import Module, NotNegative, Positive
from common.errors import InputError
from common.files.problems import describe, quoted
from common.files.text import has_stray_bytes, tidy
from common.fleet.datasheet import derivable
from common.fleet.fleet import Site
from common.fleet.meter import ConnectionMeter, Meter
from common.fleet.module_check import REQUIRED, check_defaults, check_module
from common.fleet.module_table import MAX_MODULES, ModuleRow, ModuleTable, read_module_tables, site_key
from common.fleet.plausibility import doubts

# A site's name is a topic level, a certificate's name and the start of a column in steps.csv.
SITE_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
RESERVED_NAMES = {"aggregator", "gateway", "viewer", "basepoint", "target", "delivered"}
MAX_METERS = 16
_OR = {
    "energy_kwh": " capacity_ah and voltage_v will do too.",
    "current_a": " voltage_v will do too.",
    "efficiency": " round_trip_efficiency will do too.",
}

Model = TypeVar("Model", bound=BaseModel)
_log = logging.getLogger(__name__)


class _SiteEntry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    name: str
    max_power_kw: Positive | None = None
    max_import_kw: NotNegative | None = None
    max_export_kw: NotNegative | None = None
    connection_meter: dict[str, Any] | None = None
    load: str | None = Field(None, min_length=1, max_length=4096)
    defaults: dict[str, Any] = Field(default_factory=dict)
    modules: Any = None
    meters: list[Any] = Field(default_factory=list, max_length=MAX_METERS)

    @field_validator("name")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not SITE_NAME.fullmatch(name):
            raise ValueError("it must be 1 to 64 letters, digits, _ or -, because it becomes part of a topic")
        if name in RESERVED_NAMES:
            raise ValueError("that word names a role or a column of the results. Choose another")
        return name


def too_many(name: str) -> InputError:
    return InputError(f"{name}: it has more than {MAX_MODULES:,} modules, the limit.")


def name_in(values: dict[str, Any]) -> str:
    name = values.get("name")
    return tidy(name) if isinstance(name, str) else ""


def _path(folder: Path, name: str) -> Path:
    return folder / tidy(name).replace("\\", "/")


def _located(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With the path of each register map counted from the folder of the file that names it.

    A plain word that names no file there is left as it is, since it stands for a shipped map.
    """
    if isinstance(battery := values.get("battery"), dict):
        tidied = {tidy(k): tidy(v) if isinstance(v, str) else v for k, v in battery.items()}
        values = values | {"battery": _located(tidied, folder)}
    if not isinstance(name := values.get("register_map"), str) or not tidy(name):
        return values
    if SITE_NAME.fullmatch(tidy(name)) and not os.path.isfile(_path(folder, name)):  # noqa: PTH113
        return values
    return values | {"register_map": str(_path(folder, name).absolute())}


class Defaults(NamedTuple):
    """The module values that a fleet or a site shares. A bad one is reported once, not for every module."""

    values: dict[str, Any]
    bad: set[str]


class _Item(NamedTuple):
    """A site or module: the words that locate it, its values, and its bad fields that were reported already."""

    place: str
    values: dict[str, Any]
    excused: frozenset[str] = frozenset()


class _TableFile(NamedTuple):
    tables: list[ModuleTable]
    rows_by_site: dict[str, list[tuple[ModuleTable, ModuleRow]]]


@dataclass
class SiteReader:
    """`doubts` are values that no battery has. `notes` has the places of the modules that each note is about."""

    name: str
    folder: Path
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: dict[str, list[str]] = field(default_factory=dict)
    # A thousand sites may share one file.
    files: dict[str, _TableFile | None] = field(default_factory=dict)
    module_count: int = 0
    guessed: str = ""

    def validated(self, model: type[Model], values: dict[str, Any], place: str) -> Model | None:
        try:
            return model.model_validate({tidy(k): tidy(v) if isinstance(v, str) else v for k, v in values.items()})
        except ValidationError as error:
            self.problems.extend(place + sentence for sentence in describe(error, model))
            return None

    def defaults(self, table: dict[str, Any], place: str, inherited: Defaults) -> Defaults:
        values = table.get("defaults")
        if not isinstance(values, dict):
            return inherited
        bad, sentences = check_defaults(values)
        self.problems.extend(f"{place}defaults: {sentence}" for sentence in sentences)
        return Defaults(inherited.values | _located(values, self.folder), (inherited.bad - set(values)) | bad)

    def site(self, table: dict[str, Any], place: str, inherited: Defaults, with_modules: bool) -> Site | None:
        entry = self.validated(_SiteEntry, table, f"{place}: ")
        defaults = self.defaults(table, f"{place}: ", inherited)
        source = table.get("modules", []) if with_modules else []
        if isinstance(source, str):
            items = list(self._from_table(tidy(source), name_in(table), place, defaults))
        else:
            items = list(self.inline(source, f"{place}, ", "module"))
            if not isinstance(source, list):
                self.problems.append(f"{place}: modules is {quoted(source)}, but it must be a list or a file's name.")
        self.module_count += len(items)
        if self.module_count > MAX_MODULES:
            raise too_many(self.name)
        modules = [self._module(item, defaults) for item in self.distinct(items, "module")]
        listed = self.distinct(list(self.inline(table.get("meters"), f"{place}, ", "meter")), "meter")
        meters = [self.validated(Meter, item.values, f"{item.place}: ") for item in listed]
        connection_meter = None
        if isinstance(keys := table.get("connection_meter"), dict):
            connection_meter = self.validated(
                ConnectionMeter, _located(keys, self.folder), f"{place}, connection_meter: "
            )
        if entry is None:
            return None
        return Site(
            entry.name,
            tuple(filter(None, modules)),
            entry.max_power_kw,
            tuple(filter(None, meters)),
            entry.max_import_kw,
            entry.max_export_kw,
            connection_meter,
            entry.load and str(_path(self.folder, entry.load).absolute()),
        )

    def inline(self, items: Any, within: str, kind: str) -> Iterator[_Item]:
        for number, item in enumerate(items if isinstance(items, list) else [], 1):
            if isinstance(item, dict):
                yield _Item(
                    f"{within}{kind} {quoted(name) if (name := name_in(item)) else number}", _located(item, self.folder)
                )
            else:
                self.problems.append(f"{within}{kind} {number}: it is {quoted(item)}, but it must be a table of keys.")

    def distinct(self, items: list[_Item], kind: str) -> Iterator[_Item]:
        """The same items, reporting each name that was used before."""
        names = set()
        for item in items:
            if (name := name_in(item.values)) and name in names:
                self.problems.append(f"{item.place}: name is a duplicate. Give each {kind} its own.")
            names.add(name)
            yield item

    def _module(self, item: _Item, defaults: Defaults) -> Module | None:
        module, faults, notes = check_module(
            defaults.values | item.values, item.excused | (defaults.bad - set(item.values))
        )
        self.problems.extend(f"{item.place}: {fault}" for fault in faults)
        self.doubts.extend(f"{item.place}: {doubt}" for doubt in (doubts(module) if module else ()))
        for note in notes:
            self.notes.setdefault(note, []).append(item.place)
        if module and has_stray_bytes(item.values.get("name", "")):
            self.guessed = quoted(module.name)
        return module

    def _from_table(self, file_name: str, site: str, place: str, defaults: Defaults) -> Iterator[_Item]:
        lacking: dict[str, frozenset[str]] = {}
        folder = _path(self.folder, file_name).parent
        for table, row in self._rows_of(file_name, site, place):
            if table.place not in lacking:
                given = {*table.fields, *defaults.values}
                given |= {rule.field for rule in derivable(given)}
                absent = [name for name in REQUIRED if name not in given]
                lacking[table.place] = frozenset(absent)
                for name in absent:
                    mend = "Add one" if name == "name" else "Add one, or give it under defaults"
                    self.problems.append(f"{place}: {table.place} has no column for {name}. {mend}.{_OR.get(name, '')}")
            name = name_in(row.values)
            where = f"{place}, module {quoted(name)} ({row.place})" if name else f"{place}, {row.place}"
            self.problems.extend(f"{where}: {sentence}" for sentence in row.unread.values())
            yield _Item(where, _located(row.values, folder), lacking[table.place].union(row.unread))

    def _rows_of(self, file_name: str, site: str, place: str) -> list[tuple[ModuleTable, ModuleRow]]:
        """The rows that a site column gives to this site, or its sheet, or the file's only table."""
        if file_name not in self.files:
            self.files[file_name] = self._read_file(file_name, place)
        if (file := self.files[file_name]) is None:
            return []
        if rows := file.rows_by_site.get(site_key(site)):
            return rows
        if len(file.tables) == 1 and "site" not in file.tables[0].fields:
            return [(file.tables[0], row) for row in file.tables[0].rows]
        sites = ", ".join(quoted(row.site or table.sheet) for (table, row), *_ in list(file.rows_by_site.values())[:10])
        self.problems.append(f"{place}: {file_name} has no sheet or rows for this site, only for {sites}.")
        return []

    def _read_file(self, file_name: str, place: str) -> _TableFile | None:
        path = _path(self.folder, file_name)
        shown = file_name if file_name.isprintable() and file_name else quoted(file_name)
        try:
            tables = read_module_tables(path, shown)
        except InputError as error:
            hint = "" if os.path.lexists(path) else " Its path counts from the fleet file's folder."
            self.problems.append(f"{place}: {error}{hint}")
            return None
        rows_by_site = defaultdict(list)
        for table in tables:
            self.problems.extend(f"{place}: {problem}" for problem in table.problems)
            for warning in table.warnings:
                _log.warning("%s", warning)
            for row in table.rows:
                if "site" in table.fields and not row.site:
                    self.problems.append(f"{row.place}: site is empty. Give every row its site.")
                else:
                    rows_by_site[site_key(row.site or table.sheet)].append((table, row))
        if not any(table.rows or table.problems for table in tables):
            self.problems.append(f"{place}: {shown} has headings, but no modules below them.")
        return _TableFile(tables, rows_by_site) if rows_by_site else None
