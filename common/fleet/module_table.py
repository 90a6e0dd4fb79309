"""Modules from a table in a CSV file or a workbook: a row for each module, a column for each field."""

import datetime as dt
import difflib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from common.battery.module import ModuleEntry
from common.errors import InputError
from common.files.numbers import decimal_mark, is_total, parse_quantity, percent
from common.files.problems import FRACTIONS, quoted
from common.files.tables import Row, Table, column_letters, filled_rows, is_blank, open_tables
from common.files.text import MB, key, tidy, words

MAX_MODULES = 250_000
MAX_TABLE_BYTES = 500 * MB
_HEADING_ROWS = 50
_TEXT_FIELDS = ("name", "chemistry", "modbus_host", "site")
_ALIASES = {
    "name": "module modulename id moduleid unit pack",
    "chemistry": "chem technology cellchemistry celltype",
    "energy_kwh": "capacity energycapacity",
    "current_a": "maxcurrent currentlimit",
    "efficiency": "eff onewayefficiency dischargeefficiency",
    "cycle_life": "cycles lifecycles",
    "soc": "stateofcharge initialsoc startsoc startingsoc",
    "soc_min": "minsoc",
    "soc_max": "maxsoc",
    "aging_exponent": "ageingexponent",
    "replacement_usd_per_kwh": "replacementcost replacementprice",
    "site": "sitename",
}
_FILLER_WORDS = {"rated", "nominal", "in"}
_SHORT_WORDS = {"minimum": "min", "maximum": "max"}
# By the unit that ends a field's name: the units that a heading or a cell may give, with their factors.
_UNITS: dict[str, dict[str, float]] = {
    "usd_per_kwh": {"usdperkwh": 1, "usdkwh": 1, "perkwh": 1, "kwh": 1, "usd": 1},
    "kw": {"kw": 1, "mw": 1e3, "w": 1e-3},
    "kwh": {"kwh": 1, "mwh": 1e3, "wh": 1e-3},
    "a": {"a": 1, "amp": 1, "amps": 1, "ka": 1e3},
    "v": {"v": 1, "kv": 1e3},
    "ohm": {"ohm": 1, "ohms": 1, "ω": 1, "mohm": 1e-3, "mω": 1e-3},
    "hz": {"hz": 1, "khz": 1e3},
    "s": {"s": 1, "ns": 1e-9},
}
_FRACTION_UNITS = {"%": 0.01, "percent": 0.01, "pct": 0.01, "fraction": 1, "pu": 1, "01": 1}


class ModuleRow(NamedTuple):
    """`unread` has a sentence for each field whose cell is not a number. `site` is "" without such a column."""

    place: str
    site: str
    values: dict[str, Any]
    unread: dict[str, str]


@dataclass
class ModuleTable:
    place: str
    sheet: str
    fields: set[str]
    problems: list[str]
    warnings: list[str] = field(default_factory=list)
    rows: list[ModuleRow] = field(default_factory=list)


class _Column(NamedTuple):
    field: str
    number: int
    factor: float | None


def read_module_tables(path: Path, name: str) -> list[ModuleTable]:
    """Every sheet of the file that has a module table's headings. `name` is the file as messages call it."""
    with open_tables(path, MAX_TABLE_BYTES, name) as tables:
        found = [module_table for table in tables if (module_table := _read(table))]
    if not found:
        raise InputError(
            f"{name}: no row has the headings of a module table: name, and fields such as chemistry and power_kw."
        )
    return found


@functools.lru_cache(maxsize=1024)
def site_key(name: str) -> str:
    """What a site's name in a table has in common with its name in a fleet file: Süd Yard is sud-yard."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", key(name)) if letter.isascii())


@functools.cache
def _units(field: str) -> tuple[str, dict[str, float]]:
    """A field's name without its unit, and the units that it takes."""
    for suffix, units in _UNITS.items():
        if field.endswith(f"_{suffix}"):
            return field.removesuffix(f"_{suffix}"), units
    return field, _FRACTION_UNITS if field in FRACTIONS else {"cycles": 1} if field == "cycle_life" else {}


@functools.cache
def _headings() -> dict[str, tuple[str, float | None]]:
    """Every heading that is understood, as a key, with its field and the factor of the unit that it names."""
    headings: dict[str, tuple[str, float | None]] = {}
    for name in [*ModuleEntry.model_fields, "site"]:
        stem, units = _units(name)
        for start in [key(stem), *_ALIASES.get(name, "").split()]:
            headings |= {start: (name, None)} | {start + unit: (name, factor) for unit, factor in units.items()}
    return headings | {"kw": ("power_kw", 1), "kwh": ("energy_kwh", 1)}


def _heading_key(cell: object) -> str:
    return "".join(_SHORT_WORDS.get(word, word) for word in words(cell) if word not in _FILLER_WORDS)


def _columns(row: Row) -> list[_Column]:
    """Headings that spell a field's own name come first, and push out its looser aliases: Name beats ID."""
    known = [(c, *_headings()[text]) for c, cell in enumerate(row) if (text := _heading_key(cell)) in _headings()]
    own = {c for c, name, _ in known if _heading_key(row[c]).startswith(key(_units(name)[0]))}
    spelled = {name for c, name, _ in known if c in own}
    return [_Column(name, c, factor) for c, name, factor in known if c in own or name not in spelled]


def _read(table: Table) -> ModuleTable | None:
    rows = filled_rows(table)
    top = list(itertools.islice(rows, _HEADING_ROWS))
    counts = [len({column.field for column in _columns(row)}) for _, row in top]
    if max(counts, default=0) < 2:
        return None
    number, heading = top[counts.index(max(counts))]
    columns = _columns(heading)
    body, totals = _body(table, itertools.chain(top[counts.index(max(counts)) + 1 :], rows), heading, columns)
    if body and (with_units := _with_units(columns, body[0][1])):
        columns, body = with_units, body[1:]
    result = ModuleTable(table.place, table.name, {column.field for column in columns}, [])
    result.warnings = _check_headings(f"{table.place}: row {number}", heading, columns, result.problems)
    if totals:
        numbers = ", ".join(map(str, totals[:20]))
        result.warnings.append(f"{table.place}: these rows are labelled as totals, and are left out: {numbers}.")
    numeric = [column for column in columns if column.field not in _TEXT_FIELDS]
    mark = decimal_mark((row[column.number] for _, row in body for column in numeric), table.separator)
    columns = [_settle_percent(column, body) for column in columns]
    for number, row in body:
        if table.separator == "," and not all(map(is_blank, row[len(heading) :])):
            result.problems.append(
                f"{table.place}: row {number} has more cells than there are headings. "
                "Is there a comma in a number or a name that is not in quotation marks?"
            )
        else:
            result.rows.append(_module_row(f"{table.place}, row {number}", row, columns, mark))
    return result


def _body(
    table: Table, rows: Iterator[tuple[int, Row]], heading: Row, columns: list[_Column]
) -> tuple[list[tuple[int, Row]], list[int]]:
    """The rows below the headings, at full width, without totals and remarks. Then the numbers of the totals."""
    places = {column.field: column.number for column in columns}
    body, totals = [], []
    for number, row in rows:
        row = row + [""] * (len(heading) - len(row))
        filled = [cell for column in columns if not is_blank(cell := row[column.number])]
        remark = len(filled) == 1 and re.match(r"#(?!\d)", str(filled[0]))
        if not filled or remark or row[: len(heading)] == heading:
            continue
        if _is_total(row, places):
            totals.append(number)
        else:
            body.append((number, row))
        if len(body) > MAX_MODULES:
            raise InputError(f"{table.place}: it has more than {MAX_MODULES:,} modules, the limit.")
    return body, totals


def _is_total(row: Row, places: dict[str, int]) -> bool:
    """A label stands in or before the name's column. Further on, "average" may describe a module."""
    chemistry = row[places["chemistry"]] if "chemistry" in places else ""
    if not (is_blank(chemistry) or is_total([chemistry])):
        return False
    labels = row[: places["name"] + 1] if "name" in places and not is_blank(row[places["name"]]) else row
    return any(
        len(words(cell)) <= 2 and is_total([cell]) and not any(map(str.isdigit, cell))
        for cell in [*labels, chemistry]
        if isinstance(cell, str)
    )


def _with_units(columns: list[_Column], row: Row) -> list[_Column] | None:
    """The columns with the units that this row gives them, if it is a row of units and not a module."""
    cells = {column: row[column.number] for column in columns if column.field not in _TEXT_FIELDS}
    factors = {column: _units(column.field)[1].get(key(cell)) for column, cell in cells.items()}
    has_chemistry = any(column.field == "chemistry" and key(row[column.number]) for column in columns)
    is_text = any(key(cell) for cell in cells.values()) and not any(map(parse_quantity, cells.values()))
    if not is_text or (has_chemistry and not any(factors.values())):
        return None
    return [column._replace(factor=factors.get(column) or column.factor) for column in columns]


def _check_headings(place: str, heading: Row, columns: list[_Column], problems: list[str]) -> list[str]:
    """Adds to `problems`, and returns any warning."""
    first: dict[str, int] = {}
    for name, c, _ in columns:
        if first.setdefault(name, c) != c:
            problems.append(f"{place}: columns {column_letters(first[name])} and {column_letters(c)} both give {name}.")
    absent = {text: name for text, (name, _) in _headings().items() if name not in first}
    ignored = []
    for c, cell in enumerate(heading):
        if is_blank(cell) or c in {column.number for column in columns}:
            continue
        # A misspelt soc_min must not fall back to its default unnoticed.
        if close := difflib.get_close_matches(_heading_key(cell)[:60], absent, n=1, cutoff=0.82):
            problems.append(f"{place}: unknown column {quoted(tidy(str(cell)))}. Did you mean {absent[close[0]]}?")
        else:
            ignored.append(quoted(tidy(str(cell))))
    return [f"{place}: these columns are not a module's fields, and are ignored: {', '.join(ignored[:20])}."] * bool(
        ignored
    )


def _settle_percent(column: _Column, body: list[tuple[int, Row]]) -> _Column:
    """A cell that a spreadsheet shows as 55% holds 0.55, whatever its heading says."""
    if column.factor != 0.01:
        return column
    cells = (row[column.number] for _, row in body)
    quantities = (parse_quantity(cell, "," if "," in str(cell) else ".") for cell in cells)
    return column if any(q and not q.unit and q.value > 1 for q in quantities) else column._replace(factor=1)


def _module_row(place: str, row: Row, columns: list[_Column], mark: str | None) -> ModuleRow:
    values: dict[str, Any] = {}
    unread = {}
    for column in columns:
        cell = row[column.number]
        if is_blank(cell):
            continue
        try:
            values[column.field] = _text(cell) if column.field in _TEXT_FIELDS else _number(cell, column, mark)
        except ValueError as error:
            unread[column.field] = f"{column.field} is {quoted(tidy(str(cell)))}, {error}."
    return ModuleRow(place, tidy(values.pop("site", "")), values, unread)


def _text(cell: object) -> str:
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        raise ValueError("but it must be text. The spreadsheet took it for a date: format the column as text")
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _number(cell: object, column: _Column, mark: str | None) -> float:
    """Raises ValueError with the rest of a sentence about the cell."""
    if (quantity := parse_quantity(cell, mark)) is None:
        raise ValueError("but it must be a number")
    units = _units(column.field)[1]
    if (unit := key(quantity.unit)) and unit not in units:
        raise ValueError(f"but {quoted(quantity.unit)} is not a unit of this field")
    factor = units[unit] if unit else column.factor or 1
    value = percent(quantity.value) if factor == 0.01 else quantity.value
    if factor not in (1, 0.01):
        value = float(f"{value * factor:.15g}")
    # Whole numbers stay whole, for the Modbus fields and for messages.
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
