"""Choose the tables of a file that hold its samples, and read them as pieces in order of time."""

import itertools
import os
from collections.abc import Callable
from pathlib import PurePosixPath

from common.errors import InputError
from common.files.problems import quoted
from common.files.tables import Table, open_tables
from common.files.text import MB, key
from common.markets.clock import Zone
from common.markets.timeline import MAX_SAMPLES
from regfleet.readers.samples.columns import Columns, Head, read_columns, read_head
from regfleet.readers.samples.layout import NoSamplesError
from regfleet.readers.samples.pieces import Piece, lay_out
from regfleet.readers.samples.subject import Reading

MAX_BYTES = 2000 * MB


def read_pieces(
    path: str | os.PathLike[str], reading: Reading, inspect: Callable[[Head], Zone | None]
) -> tuple[list[Piece], list[str]]:
    """The pieces, and notes on what was inferred.

    `inspect` sees each table before most of it is read. It may refuse it, and gives its publisher's zone if known.
    """
    name, noun = os.fspath(path), reading.subject.noun
    read: list[tuple[Columns, Zone | None]] = []
    with open_tables(path, MAX_BYTES, max_rows=MAX_SAMPLES) as tables:
        chosen = _choose(name, tables, reading)
        for table in chosen:
            try:
                head = read_head(table, reading)
            except NoSamplesError:
                if len(chosen) == 1:
                    raise
                continue
            # A sheet of notes may have a number or two.
            is_data = len(chosen) == 1 or head.layout.time is not None or len(head.layout.numbers) > 10
            published = inspect(head) if is_data else None
            read.append((read_columns(head), published))
            if sum(columns.values.size for columns, _ in read) > MAX_SAMPLES:
                raise InputError(f"{name}: it has more than {MAX_SAMPLES:,} samples, the limit. Split it.")
    read = [each for each in read if each[0].layout.time is not None or len(each[0].rows) > 10] or read
    if not read:
        raise InputError(f"{name}: there are no rows of {noun} values in it.")
    pieces = [piece for columns, published in read for piece in lay_out(columns, reading, published)]
    notes = [note for columns, _ in read for note in columns.notes]
    if reading.sheet is None and len(read) < len(tables):
        notes.insert(0, f"The {noun} is from {_names([c.table for c, _ in read])}. --sheet chooses another.")
    if not pieces:
        raise InputError(f"{name}: the {noun}'s column has no values.")
    return _in_order(name, pieces), notes


def _choose(name: str, tables: list[Table], reading: Reading) -> list[Table]:
    """The sheet asked for, or else those named after the subject, or else all. A zip may hold several workbooks."""
    sheet, subject = reading.sheet, reading.subject
    named = [table for table in tables if any(word in key(table.name) for word in subject.names)]
    if sheet is None:
        return named or tables
    chosen = [table for table in tables if key(sheet) in (key(table.name), key(PurePosixPath(table.name).stem))]
    if not chosen and key(sheet) in subject.names:
        # A sheet saved on its own loses its name.
        chosen = named or (tables if len(tables) == 1 and key(tables[0].name) not in subject.rivals else [])
    if not chosen:
        raise InputError(f"{name}: there is no sheet {quoted(sheet)}. It holds {_names(tables)}.")
    return chosen


def _names(tables: list[Table]) -> str:
    names = list(dict.fromkeys(quoted(table.name) for table in tables))
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)


def _in_order(name: str, pieces: list[Piece]) -> list[Piece]:
    unzoned = [piece.source.table for piece in pieces if piece.zone is None]
    if 0 < len(unzoned) < len(pieces):
        raise InputError(f"{name}: the times of {_names(unzoned)} name no zone, but others do. Give --timezone.")
    pieces = sorted(pieces, key=lambda piece: piece.time_s[0])
    for a, b in itertools.pairwise(pieces):
        if not (a.dated and b.dated and a.time_s[-1] < b.time_s[0] and a.step_s == b.step_s):
            if a.source is not b.source:
                tables = _names([piece.source.table for piece in pieces])
                raise InputError(f"{name}: it holds several signals: {tables}. Choose one with --sheet.")
            labels = " and ".join(a.source.layout.label(piece.column) for piece in (a, b))
            raise InputError(f"{b.cell(0)}: the days {labels} overlap. Mend the date above one of them.")
    return pieces
