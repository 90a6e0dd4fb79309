"""Read a steps.csv back, as a run wrote it or as a spreadsheet saved it again."""

import itertools
import json
import math
import os
from array import array
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.files.numbers import decimal_mark, parse_quantity
from common.files.problems import quoted
from common.files.tables import Row, Table, filled_rows, is_blank, open_tables
from common.files.text import MB, key, tidy
from common.markets.clock import UTC, Zone
from common.markets.product_settings import product_name
from common.markets.signal import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.steps.bids import inferred_bids_kw
from regfleet.readers.steps.record import Steps
from regfleet.readers.steps.times import TimeColumn

MAX_STEPS_BYTES = 4000 * MB
_NEEDED = ("signal", "basepoint_kw", "target_kw", "delivered_kw")
_OPTIONAL = ("frequency_hz", "stored_kwh", "stored_low_kwh", "stored_high_kwh", "soc")
_HEADER_WITHIN_ROWS = 50
_SNIFFED_ROWS = 200
# A torn line, or a total that a spreadsheet's user added.
_MOST_TRAILING_ROWS = 3
# What a parsed row begins with: its number, the three parts of its stamp, and the numbers of its two texts.
_LEADING = 6

Rows = Iterator[tuple[int, Row]]


class Zones(NamedTuple):
    """`given` is for times that name no zone. `first_live` is for those in a live log of the first release."""

    given: Zone | None
    first_live: Zone | None


def read_steps(path: str | os.PathLike[str], timezone: Zone | None = None, sites: bool = False) -> Steps:
    """`timezone` is that of times which name none. Each site's power is read only if `sites` asks for it."""
    with open_tables(path, MAX_STEPS_BYTES, max_rows=MAX_SAMPLES) as tables:
        for table in tables:
            if reader := steps_reader(table, filled_rows(table), sites):
                steps = reader.read(folder_zones(Path(path).parent, timezone))
                if steps is None or len(steps) < 2:
                    raise InputError(f"{table.place}: it has fewer than two steps, so there is nothing to score.")
                return replace(steps, notes=[*steps.notes, *reader.estimate_notes, *_jump_notes(steps)])
    raise not_steps(os.fspath(path))


def not_steps(place: str) -> InputError:
    return InputError(
        f"{place}: this is not a steps.csv, whose header names time, {', '.join(_NEEDED)}. "
        "simulate and aggregator write one into their --out folder."
    )


def folder_zones(folder: Path, timezone: Zone | None) -> Zones:
    """The first release logged the signal topic in UTC, but a replay on its file's clock. Its summaries tell which."""
    signals = [summary.get("signal") for summary in first_summaries(folder)]
    replayed = signals and not any(isinstance(s, dict) and s.get("source") == "the signal topic" for s in signals)
    return Zones(timezone, timezone if replayed else UTC)


def first_summaries(folder: Path) -> list[dict[str, Any]]:
    """Those that the first release wrote, which name no product. It wrote them before any of today's."""
    summaries = []
    for name in ("summary.json", "summary.earlier-1.json"):
        try:
            summaries.append(json.loads((folder / name).read_bytes()))
        except (OSError, ValueError):
            continue
    return [summary for summary in summaries if isinstance(summary, dict) and "product" not in summary]


def steps_reader(table: Table, rows: Rows, sites: bool) -> "StepsReader | None":
    for _, row in itertools.islice(rows, _HEADER_WITHIN_ROWS):
        if {"time", "signal"} <= set(map(key, row)):
            return StepsReader(table, row, rows, sites)
    return None


def _jump_notes(steps: Steps) -> list[str]:
    intervals_s = np.diff(steps.instants_s)
    if not len(gaps := np.flatnonzero((intervals_s > 1.5 * steps.step_s) | (intervals_s < 0))):
        return []
    after = steps.label(steps.instants_s[gaps[0]])
    return [f"Jumps in time: {len(gaps):,}, the first after {after}. No score reaches across one of 10 s or more."]


class StepsReader:
    def __init__(self, table: Table, header: Row, rows: Rows, sites: bool) -> None:
        keys = [key(cell) for cell in header]
        if missing := [name for name in _NEEDED if key(name) not in keys]:
            raise InputError(f"{table.place}: it has no column {' or '.join(missing)}, so it is not a whole steps.csv.")
        self._table, self._rows, self._width = table, rows, len(keys)
        self._time, self._estimated, self._product = (
            keys.index(name) if name in keys else None for name in ("time", "estimated", "product")
        )
        self._needed = {name: keys.index(key(name)) for name in _NEEDED}
        self._optional = {name: keys.index(key(name)) for name in _OPTIONAL if key(name) in keys}
        self._notes: list[str] = []
        # A site may be called bid. The fleet's own column comes after the sites', and the first release has none.
        bids = [i for i, name in enumerate(keys) if name in ("bidkw", "bidkw1")]
        if bids and (self._product is not None or self._optional):
            self._needed["bid_kw"] = bids[-1]
            if self._product is None:
                self._notes.append("It has no column product, so regd is assumed. --product names another.")
        powers = [i for i, name in enumerate(keys) if name.endswith("kw")]
        self._last_power = powers[-1]
        self._sites = [i for i in powers if i not in self._needed.values()] * sites
        self._site_names = [tidy(str(header[i])).lstrip("'")[:-3] for i in self._sites]
        self._mark: str | None = "."
        self._times = TimeColumn(table.place, self._notes)
        self._products: dict[object, int] = {}
        self._product_names: list[str] = []
        self._estimates: dict[object, int] = {"": 0}
        self.estimate_notes: list[str] = []

    def read(self, zones: Zones) -> Steps | None:
        """None if it has no rows."""
        head = list(itertools.islice(self._rows, _SNIFFED_ROWS))
        cells = (row[column] for _, row in head for column in self._needed.values() if column < len(row))
        self._mark = decimal_mark(cells, self._table.separator)
        if not len(table := self._parse_rows(itertools.chain(head, self._rows))):
            return None
        recorded = "bid_kw" in self._needed
        zone = zones.first_live if self._estimated is not None and not recorded else zones.given
        times = self._times.instants(table, zone, zones.given)
        table = table[::-1] if times.backwards else table
        unknown = np.broadcast_to(np.nan, len(table))
        columns = dict.fromkeys(("bid_kw", *_OPTIONAL), unknown)
        columns |= zip([*self._needed, *self._optional], table.T[_LEADING:], strict=False)
        self._check(table[:, 0], columns, "signal", np.abs(columns["signal"]) > 1.001, "a signal lies in [-1, 1]")
        self._check(table[:, 0], columns, "bid_kw", columns["bid_kw"] < 0, "a bid is never negative")
        products = list(dict.fromkeys(self._product_names)) or ["regd"]
        numbers = np.array([products.index(name) for name in self._product_names or products], np.intp)
        steps = Steps(
            place=self._table.place,
            step_s=self._times.step_s(times, table[:, 0]),
            zone=times.zone if times.dated else zones.given,
            dated=times.dated,
            recorded=recorded,
            products=products,
            site_names=self._site_names,
            notes=self._notes,
            rows=table[:, 0],
            instants_s=times.instants_s,
            product_numbers=numbers[table[:, 4].astype(np.intp)],
            site_kw=table[:, table.shape[1] - len(self._sites) :],
            estimated=self._estimated_sites(table[:, 5].astype(np.intp)),
            **columns,
        )
        return steps if recorded else replace(steps, bid_kw=inferred_bids_kw(steps))

    def _check(
        self, rows: FloatArray, columns: dict[str, FloatArray], name: str, wrong: NDArray[np.bool_], rule: str
    ) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            raise InputError(
                f"{self._table.cell(int(rows[at]), self._needed[name])} is {columns[name][at]:g}, but {rule}."
            )

    def _estimated_sites(self, numbers: NDArray[np.intp]) -> NDArray[np.bool_]:
        named = [set(tidy(str(cell)).lstrip("'").split()) for cell in self._estimates]
        if count := int(np.array([bool(names) for names in named])[numbers].sum()):
            self.estimate_notes = [f"In {count:,} of the steps a site's power is an estimate, not a measurement."]
        return np.array([[name in names for name in self._site_names] for names in named], np.bool_)[numbers]

    def _parse_rows(self, rows: Rows) -> FloatArray:
        values, last_is_whole, ends_filled, cells_before = array("d"), True, False, 0
        unread: list[tuple[int, InputError]] = []
        for count, (number, row) in enumerate(rows):
            if count >= MAX_SAMPLES:
                raise InputError(f"{self._table.place}: it has more than {MAX_SAMPLES:,} rows, the limit. Split it.")
            cells, row = len(row), row + [""] * (self._width - len(row))
            try:
                parsed = self._parse(number, row)
            except InputError as error:
                is_units = count == 0 and not any(letter.isdecimal() for cell in row for letter in str(cell))
                # Files that were joined repeat their header.
                if not is_units and "time" not in map(key, row):
                    unread.append((number, error))
                if len(unread) > _MOST_TRAILING_ROWS:
                    raise unread[0][1] from None
                continue
            if unread:
                raise unread[0][1]
            if cells > self._width and not all(map(is_blank, row[self._width :])):
                raise InputError(f"{self._table.place}: row {number} has more cells than the header has names.")
            values.extend(parsed)
            filled = row[self._last_power] != ""
            last_is_whole = (filled or not ends_filled) and not cells < cells_before == self._width
            ends_filled, cells_before = filled, cells
        if unread and not values:
            raise unread[0][1]
        table = np.frombuffer(values).reshape(-1, _LEADING + len(self._needed) + len(self._optional) + len(self._sites))
        if not last_is_whole or unread:
            first = unread[0][0] if last_is_whole else int(table[-1, 0])
            self._notes.append(f"The end of the file, from row {first}, is no whole step and was left out.")
        return table if last_is_whole else table[:-1]

    def _parse(self, number: int, row: Row) -> list[float]:
        assert self._time is not None
        if (stamp := self._times.stamp(number, row[self._time], self._mark)) is None:
            raise self._bad(number, row, self._time, "but it must be a time, such as 18:00:02")
        parsed = [number, *stamp, 0, 0]
        parsed += [self._number(number, row, column) for column in self._needed.values()]
        for columns, blank in ((self._optional.values(), math.nan), (self._sites, 0.0)):
            parsed += [blank if row[c] == "" else self._number(number, row, c, blank) for c in columns]
        if self._product is not None:
            parsed[4] = self._product_number(number, row, self._product)
        if self._estimated is not None:
            parsed[5] = self._estimates.setdefault(row[self._estimated], len(self._estimates))
        return parsed

    def _product_number(self, number: int, row: Row, column: int) -> int:
        if row[column] not in self._products:
            try:
                self._product_names.append(product_name(tidy(str(row[column]))))
            except ValueError as error:
                raise self._bad(number, row, column, f"but {error}") from None
        return self._products.setdefault(row[column], len(self._products))

    def _number(self, number: int, row: Row, column: int, blank: float | None = None) -> float:
        cell = row[column]
        try:
            if self._mark == "." and isinstance(cell, str) and math.isfinite(value := float(cell)):
                return value
        except ValueError:
            pass
        if blank is not None and is_blank(cell):
            return blank
        try:
            quantity = parse_quantity(cell, self._mark)
        except ValueError as error:
            raise self._bad(number, row, column, str(error)) from None
        if quantity is None or quantity.unit.lower() not in ("", "kw", "kwh", "hz"):
            raise self._bad(number, row, column, "but it must be a number")
        return quantity.value

    def _bad(self, number: int, row: Row, column: int, problem: str) -> InputError:
        found = "empty" if is_blank(row[column]) else quoted(tidy(str(row[column])))
        return InputError(f"{self._table.cell(number, column)} is {found}, {problem}.")
