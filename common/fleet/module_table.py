"""Modules from a table in a CSV file or a workbook: a row for each module, a column for each field."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from common.errors import InputError
from common.files.headings import read_heading, stated_units
from common.files.numbers import decimal_mark, is_total, parse_quantity
from common.files.problems import FRACTIONS, quoted, some
from common.files.tables import Row, Table, column_letters, filled_rows, is_blank, left_out, open_tables, row_text
from common.files.text import MB, key, tidy, words
from common.fleet.datasheet import derivable
from common.fleet.module_columns import (
    INCIDENTAL,
    OTHER_MONEY,
    Column,
    find_columns,
    fits,
    misspelt_field,
    read_cell,
    thousands_mark,
    units,
)

MAX_MODULES = 250_000
MAX_TABLE_BYTES = 500 * MB
_HEADING_ROWS = 50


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


def read_module_tables(path: Path, name: str) -> list[ModuleTable]:
    """Every sheet of the file that has a module table's headings. `name` is the file as messages call it."""
    with open_tables(path, MAX_TABLE_BYTES, name) as tables:
        read = [(table, _read(table)) for table in tables]
        others = [quoted(table.name) for table, modules in read if not modules and any(filled_rows(table))]
    found = [modules for _, modules in read if modules]
    if not found:
        raise InputError(
            f"{name}: no row has the headings of a module table: name, and fields such as chemistry and power_kw."
        )
    found[0].warnings += [f"{name}: these sheets are no module tables, and are ignored: {some(others)}."] * bool(others)
    return found


@functools.lru_cache(maxsize=1024)
def site_key(name: str) -> str:
    """What a site's name in a table has in common with its name in a fleet file: Süd Yard is sud-yard."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", key(name)) if letter.isascii())


def _read(table: Table) -> ModuleTable | None:
    rows = filled_rows(table)
    top = list(itertools.islice(rows, _HEADING_ROWS))
    counts = [len({column.field for column in find_columns(row)}) for _, row in top]
    if max(counts, default=0) < 2:
        return None
    number, heading = top[counts.index(max(counts))]
    columns = find_columns(heading)
    remarks = {above: row_text(row) for above, row in top if above < number}
    body, totals = _body(table, itertools.chain(top[len(remarks) + 1 :], rows), heading, columns, remarks)
    unit_row = []
    if body and (with_units := _with_units(columns, body[0][1])):
        columns, unit_row = with_units, body.pop(0)[1]
    columns = [_with_stated_unit(column, remarks) for column in columns]
    mark = _decimal_mark(table, columns, body)
    columns = [_settle_percent(column, body) for column in columns]
    place = f"{table.place}: row {number}"
    columns, warnings = _without_misfits(place, heading, columns, body, mark)
    result = ModuleTable(table.place, table.name, {column.field for column in columns}, [], warnings)
    _check_headings(place, heading, columns, result)
    result.warnings += [f"{table.place}: {note}" for note in left_out(remarks)]
    result.warnings += _money_warnings(place, [heading, unit_row, *(row for _, row in body)], columns)
    filled = {c for _, row in body for c, cell in enumerate(row) if cell != "" and not is_blank(cell)}
    if unheaded := [column_letters(c) for c in sorted(filled) if c >= len(heading) or is_blank(heading[c])]:
        result.warnings.append(f"{place}: these columns have no heading, and are ignored: {some(unheaded)}.")
    if totals:
        result.warnings.append(f"{table.place}: these rows are labelled as totals, and are left out: {some(totals)}.")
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
    table: Table, rows: Iterator[tuple[int, Row]], heading: Row, columns: list[Column], remarks: dict[int, str]
) -> tuple[list[tuple[int, Row]], list[str]]:
    """The rows below the headings, at full width, and the numbers of the totals. Adds to `remarks`."""
    places = {column.field: column.number for column in columns}
    body, totals = [], []
    for number, row in rows:
        row = row + [""] * (len(heading) - len(row))
        filled = [cell for column in columns if not is_blank(cell := row[column.number])]
        remark = len(filled) == 1 and re.match(r"#(?!\d)", str(filled[0]))
        if not filled or remark or row[: len(heading)] == heading:
            remarks[number] = row_text(row)
        elif _is_total(row, places):
            totals.append(str(number))
        else:
            body.append((number, row))
        if max(len(body), len(remarks)) > MAX_MODULES:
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


def _with_units(columns: list[Column], row: Row) -> list[Column] | None:
    """The columns with the units that this row gives them, if it is a row of units and not a module."""
    cells = {column: row[column.number] for column in columns if column.is_numeric}
    factors = {column: units(column.field).get(read_heading(cell).key) for column, cell in cells.items()}
    has_chemistry = any(column.field == "chemistry" and key(row[column.number]) for column in columns)
    is_text = any(key(cell) for cell in cells.values()) and not any(map(parse_quantity, cells.values()))
    if not is_text or (has_chemistry and not any(factors.values())):
        return None
    return [column._replace(factor=factors.get(column) or column.factor) for column in columns]


def _with_stated_unit(column: Column, remarks: dict[int, str]) -> Column:
    """A title such as `Power in MW, energy in MWh` holds for those two columns, if they name no unit."""
    if column.factor is not None or column.field not in ("power_kw", "energy_kwh"):
        return column
    stated = stated_units(remarks.values(), units(column.field).keys() - {"w", "wh"})
    return column._replace(factor=units(column.field)[stated.pop()]) if len(stated) == 1 else column


def _money_warnings(place: str, rows: list[Row], columns: list[Column]) -> list[str]:
    costs = [column for column in columns if "_usd" in column.field]
    cells = {row[column.number] for column in costs for row in rows if row}
    return [
        f"{place}: its costs are in {money}, but regfleet counts and labels a fleet's costs in dollars. They are taken "
        f"one for one, so give the other costs in {money} too, and no --exchange-rate."
        for code, money in OTHER_MONEY.items()
        if any(read_heading(cell).has(code) for cell in cells)
    ]


def _decimal_mark(table: Table, columns: list[Column], body: list[tuple[int, Row]]) -> str | None:
    """None if the table shows none, or also parts thousands with it."""
    cells = [(row[column.number], column) for _, row in body for column in columns if column.is_numeric]
    mark = decimal_mark((cell for cell, _ in cells), table.separator)
    return None if mark and any(thousands_mark(cell, column) == mark for cell, column in cells) else mark


def _without_misfits(
    place: str, heading: Row, columns: list[Column], body: list[tuple[int, Row]], mark: str | None
) -> tuple[list[Column], list[str]]:
    """Without the incidental columns that hold something else than their heading suggests, and a warning for each."""
    kept, warnings = [], []
    fields = [column.field for column in columns]
    needed = {source for rule in derivable(fields) for source in rule.sources}
    for column in columns:
        cause, label = None, tidy(heading[column.number])
        if column.field in INCIDENTAL and label != column.field:
            cells = {row[column.number]: number for number, row in reversed(body) if not is_blank(row[column.number])}
            misfits = [(number, cell) for cell, number in cells.items() if not fits(cell, column, mark)]
            if fields.count(column.field) > 1:
                cause = "another column could give it too"
            elif misfits and not (column.field in needed and len(misfits) < len(cells)):
                cause = f"row {min(misfits)[0]} has {quoted(tidy(min(misfits)[1]))}"
        if cause:
            warnings.append(f"{place}: column {quoted(label)} is not read as {column.field}, since {cause}.")
        else:
            kept.append(column)
    return kept, warnings


def _check_headings(place: str, heading: Row, columns: list[Column], table: ModuleTable) -> None:
    """Adds to the table's problems and warnings."""
    first: dict[str, int] = {}
    for name, c, _ in columns:
        if first.setdefault(name, c) != c:
            letters = f"{column_letters(first[name])} and {column_letters(c)}"
            table.problems.append(f"{place}: columns {letters} both give {name}.")
    known, ignored = {column.number for column in find_columns(heading)}, []
    for c, cell in enumerate(heading):
        if is_blank(cell) or c in known:
            continue
        # A misspelt soc_min must not fall back to its default unnoticed.
        label, meant = quoted(tidy(cell)), misspelt_field(cell, table.fields)
        if meant and meant not in INCIDENTAL:
            table.problems.append(f"{place}: unknown column {label}. Did you mean {meant}?")
        else:
            ignored.append(label + f" (did you mean {meant}?)" * bool(meant))
    if ignored:
        table.warnings.append(f"{place}: these columns are not a module's fields, and are ignored: {some(ignored)}.")


def _settle_percent(column: Column, body: list[tuple[int, Row]]) -> Column:
    """A cell that a spreadsheet shows as 55% holds 0.55, whatever its heading says. A datasheet's 88 is percent."""
    is_bare = column.factor is None and column.field in INCIDENTAL & FRACTIONS
    if column.factor != 0.01 and not is_bare:
        return column
    quantities = (parse_quantity(row[column.number], "") for _, row in body)
    most = 1.2 if column.field == "state_of_health" else 1
    return column._replace(factor=0.01 if any(q and not q.unit and q.value > most for q in quantities) else 1)


def _module_row(place: str, row: Row, columns: list[Column], mark: str | None) -> ModuleRow:
    values: dict[str, Any] = {}
    unread = {}
    for column in columns:
        if is_blank(cell := row[column.number]):
            continue
        try:
            values[column.field] = read_cell(cell, column, mark)
        except ValueError as error:
            unread[column.field] = f"{column.field} is {quoted(tidy(cell))}, {error}."
    return ModuleRow(place, tidy(values.pop("site", "")), values, unread)
