"""Read a site's load: the other power behind its grid connection, over time. The rows need not be evenly spaced."""

import os
import re
from dataclasses import dataclass

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.files.tables import Table, open_tables
from common.markets.clock import Zone, format_instant
from common.markets.timeline import MAX_SAMPLES
from common.numerics.arrays import FloatArray
from regfleet.readers.recorded import gather, in_order, spread
from regfleet.readers.samples.layout import Layout, NoSamplesError, find_layout
from regfleet.readers.samples.options import ReadOptions, Subject
from regfleet.readers.samples.pieces import MAX_BYTES
from regfleet.readers.sheet import Block, other_sheets, read_numbers
from regfleet.readers.stamps import SERIAL_RANGE
from regfleet.readers.times import UNITS_S, TimeColumn, Times, is_ending, typical_step

_UNITS_KW = {"kw": 1.0, "mw": 1000.0, "w": 0.001}
_CONSUMPTION = ("load", "last", "consumption", "verbrauch", "demand", "bezug", "import")
_GENERATION = "solar pv generation export erzeugung einspeisung"
_LOAD = Subject("load", (*_CONSUMPTION, "power", "kw", "mw"), 1.0, lambda _: False, _UNITS_KW)
_OPTIONS = ReadOptions(_LOAD, None, None, None, None, None, None, None, "refuse", None)
_DATE_MEND = "Write the dates as 2026-01-31."
_FORM = "A load file has a column of times, and one headed load_kw or load_mw."
# A fleet file names the load, so the advice that the shared readers give about options does not apply.
_OPTION_ADVICE = re.compile(r"(?<=[.?]) (?:[^.]|\.\S)*--[a-z](?:[^.]|\.\S)*\.")
_MOST_KW = 1e9


@dataclass(frozen=True, eq=False)
class LoadProfile:
    """Each value holds from its time until the next. Consumption is positive.

    If `dated`, the times are instants, or with no `zone` the wall clock taken as UTC. Otherwise they count from the
    run's start if `elapsed`, and else from midnight.
    """

    source: str
    time_s: FloatArray
    load_kw: FloatArray
    dated: bool
    elapsed: bool
    zone: Zone | None
    notes: tuple[str, ...]

    @property
    def end_s(self) -> float:
        """The last row is taken to last as long as the one before it."""
        return self.time_s.item(-1) + float(np.diff(self.time_s[-2:]).sum())

    def label(self, time_s: float) -> str:
        return f"{time_s:,.10g} s" if self.elapsed else format_instant(time_s, self.zone, self.dated)

    def coverage(self) -> str:
        return f"from {self.label(self.time_s.item(0))} to {self.label(self.time_s.item(-1))}"


def read_load(path: str | os.PathLike[str], zone: Zone | None = None) -> LoadProfile:
    """`zone` is that of times which name none."""
    try:
        with open_tables(path, MAX_BYTES, max_rows=MAX_SAMPLES) as tables:
            layout, others = _chosen(os.fspath(path), tables)
            times = _read(layout, zone)
    except InputError as error:
        text = _OPTION_ADVICE.sub("", str(error))
        raise InputError(text if text == str(error) else f"{text} {_FORM}") from None
    notes = tuple(_OPTION_ADVICE.sub("", note) for note in [*layout.sheet.account(), *others])
    elapsed = layout.is_counted and not times.dated and _may_count_seconds(layout)
    return LoadProfile(os.fspath(path), times.time_s, times.values[0], times.dated, elapsed, times.zone, notes)


def _chosen(name: str, tables: list[Table]) -> tuple[Layout, list[str]]:
    """The one sheet that has times and values, and a note on the others."""
    found: list[Layout] = []
    for table in tables:
        try:
            found.append(find_layout(table, _OPTIONS))
        except NoSamplesError:
            if len(tables) == 1:
                raise
    timed = [layout for layout in found if layout.time is not None or layout.date is not None]
    if len(timed) != 1 or timed[0].days:
        several = " and ".join(quoted(layout.sheet.table.name) for layout in timed[:5])
        problem = f"it has several tables, {several}" if timed[1:] else "its columns are days" if timed else ""
        raise InputError(f"{name}: {problem or 'it has no column of times'}. {_FORM}")
    return timed[0], other_sheets(table for table in tables if table.place != timed[0].sheet.table.place)


def _read(layout: Layout, zone: Zone | None) -> Times:
    sheet, values = layout.sheet, layout.values[0]
    own_kw = _unit_kw(layout)
    units = {"": 1.0} | {unit: factor / own_kw for unit, factor in _UNITS_KW.items()}
    time, date = (layout.date, None) if layout.time is None else (layout.time, layout.date)
    assert time is not None
    column = TimeColumn(sheet, time, date, zone, elapsed=_may_count_seconds(layout))

    def read(block: Block) -> list[FloatArray]:
        block.refuse_spilled(after=values)
        load_kw = block.numbers(values, units) * own_kw
        for index in np.flatnonzero(np.isfinite(load_kw) & (np.abs(load_kw) > _MOST_KW))[:100].tolist():
            block.fault(index, values, "but a load is at most 1e9 kW")
        return [load_kw]

    if (found := gather(sheet, column, [values], read)) is None or np.isnan(found[1]).all():
        raise InputError(f"{sheet.table.place}: there are no load values in it. {_FORM}")
    # Uneven rows cannot lend a spoiled time to each other, as those of a signal can.
    sheet.refuse_unread()
    times = in_order(column, *found, None, _DATE_MEND)
    spread(times, 60)
    spread(times, 1)
    times.make_exact()
    _require_rising(times)
    if is_ending(column.heading):
        times.time_s = np.r_[times.time_s[0] - typical_step(np.diff(times.time_s)), times.time_s[:-1]]
        sheet.notes.append(f"Column {sheet.label(time)} gives ends, so each value holds from the row before.")
    if (empty := np.isnan(times.values[0])).any():
        first = times.row(int(empty.argmax()))
        sheet.notes.append(f"Rows with no load were left out, so the one before holds: {empty.sum():,}, first {first}.")
        times.keep(~empty)
    _require_consumption(layout, times.values[0])
    return times


def _may_count_seconds(layout: Layout) -> bool:
    """Bare numbers do, unless they are a spreadsheet's dates or its times of day, with their format lost."""
    if layout.time is None:
        return False
    numbers = read_numbers(layout.sheet.sample(layout.time), {"": 1}, layout.sheet.mark)
    numbers = numbers[np.isfinite(numbers)]
    if not (layout.is_counted and len(numbers)) or layout.sheet.headings[layout.time].unit(UNITS_S):
        return True
    return not (SERIAL_RANGE[0] <= numbers.min() < SERIAL_RANGE[1] or (numbers.max() <= 1 and (numbers % 1).any()))


def _unit_kw(layout: Layout) -> float:
    sheet, label = layout.sheet, layout.sheet.label(layout.values[0])
    if not layout.unit and layout.heading.has("kwh mwh wh kva mva kvar mvar"):
        raise InputError(f"{sheet.table.place}: column {label} is not in kW or MW. Give the mean real power instead.")
    if not layout.unit:
        sheet.notes.append(f"Column {label} names no unit, so it was read as kW.")
    return _UNITS_KW[layout.unit or "kw"]


def _require_rising(times: Times) -> None:
    """A row that only repeats the one above is left out."""
    steps_s, values = np.diff(times.time_s), times.values[0]
    copies = (steps_s == 0) & (values[1:] == values[:-1])
    if (wrong := (steps_s <= 0) & ~copies).any():
        at = int(wrong.argmax()) + 1
        problem = f"the time goes back from {times.label(at - 1)} to {times.label(at)}. Sort the rows by time"
        if not steps_s[at - 1]:
            problem = f"the time {times.label(at)} repeats with another load. Keep one of the two rows"
        zoned = ", or if the clocks changed then, name their zone, as in Time (Europe/Berlin)" * (not times.zone)
        raise InputError(f"{times.place(at)}: {problem}{zoned * times.dated}.")
    if copies.any():
        first = times.row(int(copies.argmax()) + 1)
        times.sheet.notes.append(f"Rows that repeat the one above were left out: {copies.sum():,}, first {first}.")
        times.keep(np.r_[True, ~copies])


def _require_consumption(layout: Layout, load_kw: FloatArray) -> None:
    heading = layout.heading
    if heading.has(_GENERATION) and not any(name in heading.key for name in _CONSUMPTION) and load_kw.max() > 0:
        raise InputError(
            f"{layout.sheet.table.place}: column {layout.sheet.label(layout.values[0])} looks like generation, but in "
            "a load file consumption is positive. Write generation as negative, under the heading load_kw."
        )
