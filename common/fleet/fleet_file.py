"""Read a fleet from TOML and its module tables, and report everything that is wrong with it at once."""

import logging
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from common.battery.module import Module, Positive
from common.errors import InputError
from common.files.problems import describe, did_you_mean, listing, quoted
from common.files.text import MB, has_stray_bytes, tidy
from common.files.toml_file import parse_toml, read_text
from common.fleet.fleet import Fleet, Site
from common.fleet.module_check import REQUIRED, check_defaults, check_module
from common.fleet.module_table import MAX_MODULES, ModuleRow, ModuleTable, read_module_tables, site_key
from common.fleet.settings import Settings

FORMAT = 1
BUILT_IN = ("five-sites", "m5bat")
MAX_FLEET_BYTES = 100 * MB
MAX_SITES = 10_000
# A site's name is a topic level, a certificate's name and the start of a column in steps.csv.
SITE_NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")
RESERVED_NAMES = {"aggregator", "gateway", "viewer", "basepoint", "target", "delivered"}
_FOLDER = Path(__file__).parent / "builtin"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")

Model = TypeVar("Model", bound=BaseModel)
_log = logging.getLogger(__name__)


class _SiteEntry(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    name: str
    max_power_kw: Positive | None = None
    defaults: dict[str, Any] = Field(default_factory=dict)
    modules: Any = None

    @field_validator("name")
    @classmethod
    def _fits_a_topic(cls, name: str) -> str:
        if not SITE_NAME.fullmatch(name):
            raise ValueError("it must be 1 to 64 letters, digits, _ or -, because it becomes part of a topic")
        if name in RESERVED_NAMES:
            raise ValueError("that word names a role or a column of the results. Choose another")
        return name


class _FleetEntry(Settings):
    model_config = ConfigDict(strict=True)

    format: int = FORMAT
    bid_kw: Positive | None = None
    defaults: dict[str, Any] = Field(default_factory=dict)
    sites: list[Any] = Field(min_length=1)

    @field_validator("strategy", "split", "solver", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return unicodedata.normalize("NFKC", value).lower() if isinstance(value, str) else value


def load_fleet(fleet: str | os.PathLike[str] = "five-sites", *, only_sites: Collection[str] | None = None) -> Fleet:
    """Load a built-in fleet by name, or a TOML file. Raises InputError with every problem that it finds.

    With `only_sites`, the other sites get no modules, and their tables need not exist.
    """
    name = os.fspath(fleet)
    path = _FOLDER / f"{name}.toml" if name in BUILT_IN else Path(name)
    if not os.path.lexists(path):
        hint = did_you_mean(name, BUILT_IN) or f" Those are {' and '.join(BUILT_IN)}."
        raise InputError(f"{name}: no such file, and no built-in fleet.{hint}")
    if path.suffix.lower() in _TABLE_SUFFIXES:
        raise InputError(f"{name}: a fleet is a TOML file. To start one from this table: regfleet init --modules FILE")
    text = read_text(path, name, MAX_FLEET_BYTES)
    # Parsing that many would take most of a minute.
    site_count = len(re.findall(r"\[\[ *sites *]]", text)) or MAX_SITES
    if len(re.findall(r"\bname *=", text)) - site_count > MAX_MODULES:
        raise _too_many(name)
    return parse_fleet(parse_toml(text, name), name, only_sites=only_sites, folder=path.parent)


def parse_fleet(
    document: dict[str, Any], name: str, *, only_sites: Collection[str] | None = None, folder: Path = Path()
) -> Fleet:
    """Build a fleet from parsed TOML. `name` starts every message, and module tables are relative to `folder`."""
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version != FORMAT:
        raise InputError(f"{name}: format is {quoted(version)}, but this regfleet reads format {FORMAT}. Upgrade it.")
    reader = _Reader(name, folder)
    entry = reader.validated(_FleetEntry, document, "")
    defaults = reader.defaults(document, "", _Defaults({}, set()))
    tables = list(reader.inline(document.get("sites"), "", "site"))
    if len(tables) > MAX_SITES:
        raise InputError(f"{name}: it has {len(tables):,} sites, above the limit of {MAX_SITES:,}.")
    wanted = None if only_sites is None else {only_sites} if isinstance(only_sites, str) else set(only_sites)
    sites = [
        reader.site(table, place, defaults, wanted is None or _name(table) in wanted)
        for place, table, _ in reader.distinct(tables, "site")
    ]
    if reader.problems or entry is None:
        raise InputError(listing([f"{name}: {problem}" for problem in reader.problems]))
    if reader.guessed:
        _log.warning("%s: a file is not UTF-8, so names such as %s were read as Windows-1252.", name, reader.guessed)
    settings = Settings(**entry.model_dump(include=set(Settings.model_fields)))
    return Fleet(name, entry.bid_kw, tuple(site for site in sites if site), settings)


def _too_many(name: str) -> InputError:
    return InputError(f"{name}: it has more than {MAX_MODULES:,} modules, the limit.")


def _name(values: dict[str, Any]) -> str:
    name = values.get("name")
    return tidy(name) if isinstance(name, str) else ""


class _Defaults(NamedTuple):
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
class _Reader:
    name: str
    folder: Path
    problems: list[str] = field(default_factory=list)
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

    def defaults(self, table: dict[str, Any], place: str, inherited: _Defaults) -> _Defaults:
        values = table.get("defaults")
        if not isinstance(values, dict):
            return inherited
        bad, sentences = check_defaults(values)
        self.problems.extend(f"{place}defaults: {sentence}" for sentence in sentences)
        return _Defaults(inherited.values | values, (inherited.bad - set(values)) | bad)

    def site(self, table: dict[str, Any], place: str, inherited: _Defaults, with_modules: bool) -> Site | None:
        entry = self.validated(_SiteEntry, table, f"{place}: ")
        defaults = self.defaults(table, f"{place}: ", inherited)
        source = table.get("modules", []) if with_modules else []
        if isinstance(source, str):
            items = list(self._from_table(tidy(source), _name(table), place, defaults))
        else:
            items = list(self.inline(source, f"{place}, ", "module"))
            if not isinstance(source, list):
                self.problems.append(f"{place}: modules is {quoted(source)}, but it must be a list or a file's name.")
        self.module_count += len(items)
        if self.module_count > MAX_MODULES:
            raise _too_many(self.name)
        modules = [self._module(item, defaults) for item in self.distinct(items, "module")]
        if entry is None:
            return None
        return Site(entry.name, tuple(module for module in modules if module), entry.max_power_kw)

    def inline(self, items: Any, within: str, kind: str) -> Iterator[_Item]:
        for number, item in enumerate(items if isinstance(items, list) else [], 1):
            if isinstance(item, dict):
                yield _Item(f"{within}{kind} {quoted(name) if (name := _name(item)) else number}", item)
            else:
                self.problems.append(f"{within}{kind} {number}: it is {quoted(item)}, but it must be a table of keys.")

    def distinct(self, items: list[_Item], kind: str) -> Iterator[_Item]:
        """The same items, reporting each name that was used before."""
        names = set()
        for item in items:
            if (name := _name(item.values)) and name in names:
                self.problems.append(f"{item.place}: name is a duplicate. Give each {kind} its own.")
            names.add(name)
            yield item

    def _module(self, item: _Item, defaults: _Defaults) -> Module | None:
        module, sentences = check_module(
            defaults.values | item.values, item.excused | (defaults.bad - set(item.values))
        )
        self.problems.extend(f"{item.place}: {sentence}" for sentence in sentences)
        if module and has_stray_bytes(item.values.get("name", "")):
            self.guessed = quoted(module.name)
        return module

    def _from_table(self, file_name: str, site: str, place: str, defaults: _Defaults) -> Iterator[_Item]:
        lacking: dict[str, frozenset[str]] = {}
        for table, row in self._rows_of(file_name, site, place):
            if table.place not in lacking:
                absent = [name for name in REQUIRED if name not in table.fields and name not in defaults.values]
                lacking[table.place] = frozenset(absent)
                for name in absent:
                    mend = "Add one" if name == "name" else "Add one, or give it under defaults"
                    self.problems.append(f"{place}: {table.place} has no column for {name}. {mend}.")
            name = _name(row.values)
            where = f"{place}, module {quoted(name)} ({row.place})" if name else f"{place}, {row.place}"
            self.problems.extend(f"{where}: {sentence}" for sentence in row.unread.values())
            yield _Item(where, row.values, lacking[table.place].union(row.unread))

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
        path = self.folder / Path(file_name.replace("\\", "/"))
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
