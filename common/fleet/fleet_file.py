"""Read a fleet from TOML and its module tables, and report everything that is wrong with it at once."""

import logging
import os
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pydantic import ConfigDict, Field, field_validator

from common.battery.module import Positive
from common.errors import InputError
from common.files.problems import did_you_mean, listing, quoted
from common.files.text import MB
from common.files.toml_file import parse_toml, read_text
from common.fleet.fleet import Fleet
from common.fleet.module_table import MAX_MODULES
from common.fleet.settings import Settings
from common.fleet.site_reader import RESERVED_NAMES, SITE_NAME, Defaults, SiteReader, name_in, too_many

__all__ = ["BUILT_IN", "FORMAT", "RESERVED_NAMES", "SITE_NAME", "load_fleet", "parse_fleet"]

FORMAT = 1
BUILT_IN = ("five-sites", "m5bat")
MAX_FLEET_BYTES = 100 * MB
MAX_SITES = 10_000
_FOLDER = Path(__file__).parent / "builtin"
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")

_log = logging.getLogger(__name__)


class _FleetEntry(Settings):
    model_config = ConfigDict(strict=True)

    format: int = FORMAT
    bid_kw: Positive | None = None
    defaults: dict[str, Any] = Field(default_factory=dict)
    sites: list[Any] = Field(min_length=1)

    @field_validator("strategy", "split", "solver", "model", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        return unicodedata.normalize("NFKC", value).lower() if isinstance(value, str) else value


def load_fleet(
    fleet: str | os.PathLike[str] = "five-sites", *, only_sites: Collection[str] | None = None, strict: bool = False
) -> Fleet:
    """Load a built-in fleet by name, or a TOML file. Raises InputError with every problem that it finds.

    With `only_sites`, the other sites get no modules, and their tables need not exist. A value that no battery has
    is logged as a warning, or if `strict` counts as a problem.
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
        raise too_many(name)
    return parse_fleet(parse_toml(text, name), name, only_sites=only_sites, folder=path.parent, strict=strict)


def parse_fleet(
    document: dict[str, Any],
    name: str,
    *,
    only_sites: Collection[str] | None = None,
    folder: Path = Path(),
    strict: bool = False,
) -> Fleet:
    """Build a fleet from parsed TOML. `name` starts every message, and module tables are relative to `folder`."""
    version = document.get("format", FORMAT)
    if isinstance(version, int) and version != FORMAT:
        raise InputError(f"{name}: format is {quoted(version)}, but this regfleet reads format {FORMAT}. Upgrade it.")
    reader = SiteReader(name, folder)
    entry = reader.validated(_FleetEntry, document, "")
    defaults = reader.defaults(document, "", Defaults({}, set()))
    tables = list(reader.inline(document.get("sites"), "", "site"))
    if len(tables) > MAX_SITES:
        raise InputError(f"{name}: it has {len(tables):,} sites, above the limit of {MAX_SITES:,}.")
    wanted = None if only_sites is None else {only_sites} if isinstance(only_sites, str) else set(only_sites)
    sites = [
        reader.site(table, place, defaults, wanted is None or name_in(table) in wanted)
        for place, table, _ in reader.distinct(tables, "site")
    ]
    if (problems := reader.problems + reader.doubts * strict) or entry is None:
        raise InputError(listing([f"{name}: {problem}" for problem in problems]))
    if reader.doubts:
        _log.warning("%s", listing([f"{name}: {doubt}" for doubt in reader.doubts], 5))
    for note, places in reader.notes.items():
        _log.warning("%s: %s%s: %s", name, places[0], f" and {len(places) - 1:,} more" * (len(places) > 1), note)
    if reader.guessed:
        _log.warning("%s: a file is not UTF-8, so names such as %s were read as Windows-1252.", name, reader.guessed)
    settings = Settings(**entry.model_dump(include=set(Settings.model_fields)))
    return Fleet(name, entry.bid_kw, tuple(site for site in sites if site), settings)
