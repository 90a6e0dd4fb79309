"""Read a steps.csv back, as a run wrote it or as a spreadsheet saved it again."""

import json
import os
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aggregator.records import connection
from common.errors import InputError
from common.files.numbers import decimal_mark
from common.files.tables import Row, Table, is_blank, open_tables
from common.files.text import MB, key, tidy
from common.markets.clock import UTC, Zone, to_instants_s
from common.markets.product_settings import product_name
from common.markets.signal import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.recorded import gather, in_order, spread
from regfleet.readers.sheet import Block, Sheet, headed_sheets, read_head
from regfleet.readers.steps.bids import inferred_bids_kw
from regfleet.readers.steps.record import Steps
from regfleet.readers.times import Stamps, TimeColumn, Times

MAX_STEPS_BYTES = 4000 * MB
_NEEDED = ("signal", "basepoint_kw", "target_kw", "delivered_kw")
_OPTIONAL = ("frequency_hz", "stored_kwh", "stored_low_kwh", "stored_high_kwh", "soc")
_UNITS = dict.fromkeys(("", "kw", "kwh", "hz"), 1.0)
_DATE_MEND = "Format the times as YYYY-MM-DD HH:MM:SS."
# A line that was torn as it was written, and what a full disk or a power cut left after it.
_MOST_TORN_ROWS = 3


class Zones(NamedTuple):
    """`given` is for times that name no zone. `first_live` is for those in a live log of the first release."""

    given: Zone | None
    first_live: Zone | None


def read_steps(path: str | os.PathLike[str], timezone: Zone | None = None, sites: bool = False) -> Steps:
    """`timezone` is that of times which name none. Each site's power is read only if `sites` asks for it."""
    with open_tables(path, MAX_STEPS_BYTES, max_rows=MAX_SAMPLES) as tables:
        reader = StepsReader(steps_sheet(tables, os.fspath(path)), sites)
        steps = reader.read(folder_zones(Path(path).parent, timezone))
    if steps is None or len(steps) < 2:
        raise reader.sheet.error("it has fewer than two steps, so there is nothing to score.")
    return replace(steps, notes=[*steps.notes, *reader.estimate_notes, *_jump_notes(steps)])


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


def steps_sheet(tables: list[Table], place: str) -> Sheet:
    for table in tables:
        for sheet in headed_sheets(table, *read_head(table)):
            if {"time", "signal"} <= set(map(key, sheet.heading_rows[0][1])):
                return sheet
    raise InputError(
        f"{place}: this is not a steps.csv, whose header names time, {', '.join(_NEEDED)}. "
        "simulate and aggregator write one into their --out folder."
    )


def _jump_notes(steps: Steps) -> list[str]:
    intervals_s = np.diff(steps.instants_s)
    if not len(gaps := np.flatnonzero((intervals_s > 1.5 * steps.step_s) | (intervals_s < 0))):
        return []
    after = steps.label(steps.instants_s[gaps[0]])
    return [f"Jumps in time: {len(gaps):,}, the first after {after}. No score reaches across one of 10 s or more."]


class StepsReader:
    def __init__(self, sheet: Sheet, sites: bool) -> None:
        header = sheet.heading_rows[0][1]
        keys = [key(cell) for cell in header]
        if missing := " or ".join(name for name in _NEEDED if key(name) not in keys):
            raise sheet.error(f"it has no column {missing}, so it is not a whole steps.csv.")
        self.sheet, self._time = sheet, keys.index("time")
        self._needed, self._optional, self._texts = (
            {name: keys.index(key(name)) for name in names if key(name) in keys}
            for names in (_NEEDED, _OPTIONAL, ("product", "estimated"))
        )
        # A site may be called bid. The fleet's own column comes after the sites', and the first release has none.
        bids = [i for i, name in enumerate(keys) if name in ("bidkw", "bidkw1")]
        if bids and ("product" in self._texts or self._optional):
            self._needed["bid_kw"] = bids[-1]
            if "product" not in self._texts:
                sheet.notes.append("It has no column product, so regd is assumed. --product names another.")
        self._powers = [i for i, name in enumerate(keys) if name.endswith("kw") and "/" not in str(header[i])]
        self._sites = [i for i in self._powers if i not in (*self._needed.values(), *self._optional.values())] * sites
        self._site_names = [tidy(header[i]).lstrip("'")[:-3] for i in self._sites]
        places = {tidy(cell).lstrip("'"): i for i, cell in enumerate(header)}
        headings = {name: [connection.heading(name, each) for each in connection.COLUMNS] for name in self._site_names}
        self._connected = [name for name, own in headings.items() if places.keys() >= set(own)]
        self._connections = [places[each] for name in self._connected for each in headings[name]]
        sheet.used |= {i for text, i in places.items() if text.partition("/")[2] in connection.COLUMNS and not sites}
        self._products: dict[str, int] = {}
        self._estimates: dict[object, int] = {"": 0}
        self.estimate_notes: list[str] = []
        sheet.used |= {*self._powers, *self._optional.values(), *self._texts.values()}

    def read(self, zones: Zones) -> Steps | None:
        """None if it has no rows."""
        sheet, recorded = self.sheet, "bid_kw" in self._needed
        sheet.mark = decimal_mark((x for c in self._needed.values() for x in sheet.sample(c)), sheet.table.separator)
        zone = zones.first_live if "estimated" in self._texts and not recorded else zones.given
        column = TimeColumn(sheet, self._time, None, zone)
        last = deque([row for _, row in sheet.head], 2)
        sheet.rest = (last.append(row) or row if any(row) else row for row in sheet.rest)  # type: ignore[func-returns-value]
        if not (found := gather(sheet, column, [self._needed["signal"]], self._values)):
            return None
        times = in_order(column, *self._whole(*found, list(last)), None, _DATE_MEND)
        spread(times, 60)
        if times.dated and not times.exact:
            times.time_s, times.exact = to_instants_s(times.time_s, times.zone), True
        products, estimates, *values = times.values
        columns = dict.fromkeys(("bid_kw", *_OPTIONAL), np.broadcast_to(np.nan, len(products)))
        columns |= zip([*self._needed, *self._optional], values, strict=False)
        named = [set(tidy(cell).lstrip("'").split()) for cell in self._estimates]
        if count := int(np.array(list(map(bool, named)))[estimates.astype(np.intp)].sum()):
            self.estimate_notes = [f"In {count:,} of the steps a site's power is an estimate, not a measurement."]
        is_estimated = np.array([[name in names for name in self._site_names] for names in named], np.bool_)
        steps = Steps(
            place=sheet.table.place,
            step_s=_step_s(times),
            zone=times.zone if times.dated else zones.given,
            dated=times.dated,
            recorded=recorded,
            products=list(self._products) or ["regd"],
            site_names=self._site_names,
            notes=sheet.account(),
            rows=times.rows.astype(float),
            instants_s=times.time_s,
            product_numbers=products.astype(np.intp),
            site_kw=times.values[len(times.values) - len(self._sites) :].T,
            connected=self._connected,
            connection_kw=times.values[2 + len(self._needed) + len(self._optional) :][: len(self._connections)].T,
            estimated=is_estimated[estimates.astype(np.intp)],
            **columns,
        )
        return steps if recorded else replace(steps, bid_kw=inferred_bids_kw(steps))

    def _values(self, block: Block) -> list[FloatArray]:
        """The numbers of a row's product and estimated sites, and then its values. A bad one is infinite."""
        block.refuse_spilled()
        needed = {name: block.numbers(column, _UNITS) for name, column in self._needed.items()}
        for name, values in needed.items():
            rules = {"but it must be a number": np.isnan(values)}
            rules |= {"but a signal lies in [-1, 1]": np.abs(values) > 1.001} if name == "signal" else {}
            rules |= {"but a bid is never negative": values < 0} if name == "bid_kw" else {}
            for rule, wrong in rules.items():
                block.fault(wrong & ~np.isinf(values), self._needed[name], rule)
                values[wrong] = np.inf
        products, estimates = np.zeros((2, len(block.rows)))
        if (column := self._texts.get("product")) is not None:
            for cell in dict.fromkeys(block.cells[column]):
                rows = [index for index, each in enumerate(block.cells[column]) if each == cell]
                try:
                    products[rows] = self._products.setdefault(product_name(tidy(cell)), len(self._products))
                except ValueError as error:
                    products[rows] = np.inf
                    block.fault(rows[0], column, f"but {error}")
        if (column := self._texts.get("estimated")) is not None:
            estimates[:] = [self._estimates.setdefault(cell, len(self._estimates)) for cell in block.cells[column]]
        optional = [block.numbers(column, _UNITS) for column in (*self._optional.values(), *self._connections)]
        sites = [np.nan_to_num(block.numbers(column, _UNITS), posinf=np.inf) for column in self._sites]
        return [products, estimates, *needed.values(), *optional, *sites]

    def _whole(self, stamps: Stamps, values: FloatArray, last: list[Row]) -> tuple[Stamps, FloatArray]:
        """Without a torn end. Raises InputError for a bad value anywhere else. `last` are the file's last two rows."""
        sheet, bad = self.sheet, np.isinf(values).sum(axis=0) > 0
        width, ends = len(sheet.heading_rows[0][1]), [row[self._powers[-1] :][:1] or [""] for row in last]
        if len(last) == 2 and stamps.rows[-1] > max(sheet.remarks, default=0):
            bad[-1] |= len(last[1]) < len(last[0]) == width or (is_blank(ends[1][0]) and not is_blank(ends[0][0]))
        if not bad.any():
            return stamps, values
        count = int(bad.argmax())
        if not count or len(bad) - count > _MOST_TORN_ROWS or not bad[count:].all():
            raise InputError(f"{sheet.problem(*min(at for at in sheet.unread if at[0] >= stamps.rows[count]))}.")
        sheet.notes.append(f"The end of the file, from row {stamps.rows[count]}, is no whole step and was left out.")
        return Stamps._make(part[:count] for part in stamps), values[:, :count]


def _step_s(times: Times) -> float:
    """The usual interval, or 0 for a single row."""
    intervals_s = np.diff(times.time_s)
    # Restarts and the autumn's clock change set the time back now and then, but not all the time.
    if len(back := np.flatnonzero(intervals_s < 0)) > 3 + len(times.rows) / 1000:
        raise InputError(
            f"{times.place(back[0] + 1)}: the time goes back from {times.label(back[0])} to "
            f"{times.label(back[0] + 1)}, and {len(back) - 1:,} more times. Sort the rows by time."
        )
    if not len(intervals_s):
        return 0.0
    if (step_s := round(float(np.quantile(intervals_s, 0.5, method="lower")), 3)) <= 0:
        raise times.sheet.error("most rows repeat the time of the row above, so it has no steps.")
    return step_s
