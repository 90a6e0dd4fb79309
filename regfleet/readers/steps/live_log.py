"""Read a live aggregator's folder a day at a time. `aggregator.records.journal` has its layout."""

import contextlib
import csv
import datetime as dt
import functools
import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, FiniteFloat, ValidationError, create_model

from aggregator.records import cycles, day_file, events, steps_file
from aggregator.records.cycles import StoredCycles
from aggregator.records.events import Event
from common.bus.messages import LEARNED_STATE
from common.errors import InputError
from common.files.tables import Table, filled_rows, open_tables
from common.fleet.settings import Settings
from common.markets.clock import DAY_S, HOUR_S, Zone, day_bounds_s, local_day, parse_zone
from common.markets.energy.rule import Trade
from common.markets.signal import MAX_SAMPLES
from common.markets.timeline import parse_day
from regfleet.readers.stamps import parse_stamp
from regfleet.readers.steps.day import LoggedDay
from regfleet.readers.steps.excerpt import LogFile, Unsearchable, logged_instant_s
from regfleet.readers.steps.load import MAX_STEPS_BYTES, StepsReader, first_summaries, folder_zones, steps_sheet
from regfleet.readers.steps.record import Steps, joined

# What Product.judge may look back and ahead.
_BEFORE_S, _AFTER_S = 3 * HOUR_S, HOUR_S / 4
_DAY_FOLDER = "[12][0-9][0-9][0-9]-[01][0-9]-[0-3][0-9]"
_OF_THE_DAY = ("totals", "sites", "cycles")  # the parts of day.json that hold for that day alone

Folder = str | os.PathLike[str]

_LEARNED_FIELDS: dict[str, Any] = dict.fromkeys(LEARNED_STATE.names or (), FiniteFloat) | {"flags": list[str]}
_Learned = create_model("_Learned", **_LEARNED_FIELDS)


class _About(BaseModel):
    """What readers of day.json count on."""

    signal: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    totals: dict[str, FiniteFloat] = {}
    sites: dict[str, dict[str, FiniteFloat]] = {}
    learned: dict[str, dict[str, _Learned]] | None = None
    cycles: StoredCycles = {}


class LiveLog:
    """Several folders, such as an aggregator's and its standby's, are read as one.

    Days are those of `timezone`, or else of the zone that the log names.
    """

    def __init__(self, folders: Folder | Sequence[Folder], timezone: Zone | None = None) -> None:
        self._roots = [Path(folders)] if isinstance(folders, str | os.PathLike) else list(map(Path, folders))
        self._timezone, self._place = timezone, " and ".join(map(str, self._roots))
        for root in self._roots:
            if not root.is_dir():
                raise InputError(f"{root}: it is no folder. Give the one that the aggregator had as --out.")
        self._day_folders = [path for root in self._roots for path in root.glob(_DAY_FOLDER)]
        self._day_folders.sort(key=lambda folder: (folder.name, folder.parent))
        self._zones = {root: folder_zones(root, timezone) for root in self._roots}
        self._zones = {folder: self._zones[folder.parent] for folder in self._day_folders} | self._zones
        self._whole: dict[Path, Steps | None] = {}
        self._loose = _steps_files(self._roots)
        if not self._loose and not self._day_folders:
            raise InputError(f"{self._place}: it holds no steps.csv. Give the folder that the aggregator had as --out.")

    @functools.cached_property
    def zone(self) -> Zone | None:
        if self._timezone:
            return self._timezone
        for folder in reversed(self._day_folders):
            if "zone" in (about := _about(folder)):
                return about["zone"] and parse_zone(about["zone"], f"{folder / day_file.NAME}: zone")
        beginnings = map(self._read, reversed(_steps_files(self._day_folders[-1:]) + self._loose))
        return next((steps.zone for steps in beginnings if steps), None)

    @functools.cached_property
    def days(self) -> list[dt.date]:
        """Those that have rows, in order. Rows with no dates are in none."""
        days: set[dt.date] = set()
        for path in _steps_files(self._day_folders) + self._loose:
            try:
                with self._opened(path) as file:
                    days |= file.days(self.zone, thorough=path in self._loose)
            except Unsearchable:
                if (steps := self._read_whole(path)) and steps.dated:
                    quarters_s = np.unique(steps.instants_s // 900) * 900
                    days |= {local_day(instant_s, self.zone) for instant_s in quarters_s.tolist()}
        return sorted(days)

    def read(self, day: dt.date | str | None = None, sites: bool = True) -> LoggedDay:
        """That day, or the last. A log with no dates is one day. Raises InputError if the day has no rows."""
        if day is None and not self.days:
            return self._undated()
        day = self.days[-1] if day is None else parse_day(day)
        begin_s, end_s = day_bounds_s(day, self.zone)
        near = [(day + dt.timedelta(offset)).isoformat() for offset in (-2, -1, 0, 1)]
        folders = [folder for folder in self._day_folders if folder.name in near]
        first_s, last_s = begin_s - _BEFORE_S, end_s + _AFTER_S
        found = (self._read(path, (first_s, last_s), sites) for path in _steps_files(folders) + self._loose)
        dated = (steps for steps in found if steps and steps.dated)
        parts = list(filter(None, (s.part((s.instants_s >= first_s) & (s.instants_s < last_s)) for s in dated)))
        around = _in_order(parts, self._place, self.zone) if parts else None
        instants_s = around.instants_s if around else np.empty(0)
        within = np.flatnonzero((instants_s >= begin_s) & (instants_s < end_s))
        if around is None or not len(within):
            held = f"It has {len(self.days):,} days, from {self.days[0]} to {self.days[-1]}." if self.days else ""
            raise InputError(f"{self._place}: it has no rows on {day}. {held or 'No row has a date.'}")
        span = slice(int(within[0]), int(within[-1]) + 1)
        return self._day(day, around, span, folders, begin_s, end_s)

    def _undated(self) -> LoggedDay:
        if (steps := next(filter(None, map(self._read_whole, reversed(self._loose))), None)) is None:
            raise InputError(f"{self._place}: it has no rows yet.")
        steps = _with_step(steps, [steps])
        return self._day(None, steps, slice(0, len(steps)), self._roots, -math.inf, math.inf)

    def _day(
        self, day: dt.date | None, around: Steps, span: slice, folders: list[Path], begin_s: float, end_s: float
    ) -> LoggedDay:
        steps = around.part(span)
        if count := int(steps.estimated.any(axis=1).sum()):
            note = f"In {count:,} of the steps a site's power is an estimate, not a measurement."
            steps = replace(steps, notes=[*steps.notes, note])
        about = _merged([_about(root / (day.isoformat() if day else "")) for root in self._roots])
        if day and about.get("zone") and day_bounds_s(day, parse_zone(about["zone"])) != (begin_s, end_s):
            about = {key: value for key, value in about.items() if key not in _OF_THE_DAY}  # of other hours
        about = about or next(filter(None, map(_about, folders)), {}) | dict.fromkeys(_OF_THE_DAY)
        if not steps.recorded and "settings" not in about:
            first = next((summary for root in self._roots for summary in first_summaries(root)), {})
            about = {key: first[key] for key in ("signal", "settings") if key in first}
        about = {key: value for key, value in about.items() if value is not None or key == "zone"}
        happened = [
            Event(time_s, *(cell.removeprefix("'") for cell in cells[:4]))
            for folder in folders
            for time_s, cells in self._listed(folder / events.NAME, steps, begin_s, end_s, 4)
        ]
        trades = {
            start_s: self._trade(root / steps_file.TRADES, steps, start_s, cells)
            for root in self._roots
            for start_s, cells in self._listed(root / steps_file.TRADES, steps, begin_s, end_s, 5)
        }
        happened.sort(key=lambda event: event.time_s)
        return LoggedDay(day, around, span, steps, happened, sorted(trades.values()), about, _settings(about))

    def _read(self, path: Path, span_s: tuple[float, float] | None = None, sites: bool = False) -> Steps | None:
        """At least the rows between two instants, or without those the first rows."""
        try:
            with self._opened(path) as file:
                return self._parsed(path, file.between(*span_s or (0, file.first_s)), sites)
        except Unsearchable:
            return self._read_whole(path)

    def _read_whole(self, path: Path) -> Steps | None:
        if path not in self._whole:
            with open_tables(path, MAX_STEPS_BYTES, max_rows=MAX_SAMPLES) as tables:
                self._whole[path] = self._parsed(path, tables[0], sites=True)
        return self._whole[path]

    def _parsed(self, path: Path, table: Table, sites: bool) -> Steps | None:
        return StepsReader(steps_sheet([table], table.place), sites).read(self._zones[path.parent])

    @contextlib.contextmanager
    def _opened(self, path: Path) -> Iterator[LogFile]:
        try:
            with path.open("rb") as file:
                first_live = file.readline(1 << 20).endswith(b",estimated\n")
                file.seek(0)
                yield LogFile(file, str(path), self._zones[path.parent].first_live if first_live else self._timezone)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        except csv.Error as error:
            raise InputError(f"{path}: it is damaged ({error}).") from None

    def _listed(
        self, path: Path, steps: Steps, begin_s: float, end_s: float, width: int
    ) -> list[tuple[float, list[str]]]:
        """The rows of events.csv or trades.csv. One that is damaged costs no score, so it is only noted."""
        if not path.exists():
            return []
        with contextlib.ExitStack() as stack:
            try:
                table = stack.enter_context(self._opened(path)).between(begin_s, end_s)
            except Unsearchable:
                table = stack.enter_context(open_tables(path, MAX_STEPS_BYTES))[0]
            rows = [list(map(str, row)) for _, row in filled_rows(table)][1:]
        timed = [(_instant_s(row[0], steps), row[1:]) for row in rows if len(row) > width]
        if unread := len(rows) - sum(not math.isnan(time_s) for time_s, _ in timed):
            steps.notes.append(f"{path}: {unread:,} of its rows cannot be read, and were left out.")
        return [(time_s, cells) for time_s, cells in timed if begin_s <= time_s < end_s]

    def _trade(self, path: Path, steps: Steps, start_s: float, cells: list[str]) -> Trade:
        end, power_kw, _, product, booked = cells[:5]
        try:
            kw = float(power_kw.replace(",", "."))
        except ValueError:
            raise InputError(f"{path}: the power of the trade at {steps.label(start_s)} is no number.") from None
        return Trade(start_s, _instant_s(end, steps), kw, _instant_s(booked, steps), product)


def _steps_files(folders: list[Path]) -> list[Path]:
    """Each folder's, in the order in which they were written."""

    def order(path: Path) -> tuple[bool, int, str]:
        return path.name == steps_file.NAME and not path.parent.match(_DAY_FOLDER), len(path.name), path.name

    paths = (path for folder in folders for path in sorted(folder.glob("steps*.csv"), key=order))
    return [path for path in paths if path.is_file() and path.stat().st_size]


def _in_order(parts: list[Steps], place: str, zone: Zone | None) -> Steps:
    """Of two rows for one time, as after a second replay, the one that measured more holds, or else the later."""
    steps = _with_step(replace(joined(parts), place=place, zone=zone), parts)
    if zone is None and len(parts) == 1:  # clocks that go back repeat an hour, which only a zone would tell
        return steps
    times_s = steps.instants_s.round(3)
    order = np.lexsort((-steps.estimated.sum(axis=1), times_s))
    kept = order[np.diff(times_s[order], append=np.inf) > 0]
    if twice := len(steps) - len(kept):
        steps.notes.append(f"{twice:,} times were logged more than once. Each counts once.")
    return steps.part(kept)


def _with_step(steps: Steps, parts: list[Steps]) -> Steps:
    return replace(steps, step_s=max(parts, key=len).step_s or 2.0, notes=list(steps.notes))


def _instant_s(text: str, steps: Steps) -> float:
    if not steps.dated:
        stamp = parse_stamp(text)
        clock_s = math.nan if stamp is None or stamp[1] is None else stamp[1]
        return clock_s + DAY_S * bool(clock_s < steps.instants_s[0] - HOUR_S and steps.instants_s[-1] >= DAY_S)
    return logged_instant_s(text, steps.zone)


def _about(folder: Path) -> dict[str, Any]:
    path = folder / day_file.NAME
    try:
        about = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError):
        about = None
    if isinstance(about, dict) and about.get("format") != day_file.FORMAT:
        raise InputError(f"{path}: its format is not {day_file.FORMAT}. Upgrade regfleet.")
    try:
        _About.model_validate(about, strict=True)
    except ValidationError:
        raise InputError(
            f"{path}: it is damaged. Without it the day is still scored, with the default settings."
        ) from None
    return dict(about)


def _merged(abouts: list[dict[str, Any]]) -> dict[str, Any]:
    """Each aggregator booked the part of the day in which it had the command."""
    merged: dict[str, Any] = {}
    for about in filter(None, abouts):
        sites = dict(merged.get("sites", {}))
        sites |= {name: _summed(sites.get(name, {}), own) for name, own in about.get("sites", {}).items()}
        counted = cycles.added(merged.get("cycles", {}), about.get("cycles", {}))
        merged = about | merged | {"totals": _summed(merged.get("totals", {}), about.get("totals", {})), "sites": sites}
        merged["cycles"] = counted
    return merged


def _summed(one: dict[str, float], other: dict[str, float]) -> dict[str, float]:
    return {key: one.get(key, 0) + other.get(key, 0) for key in one | other}


def _settings(about: dict[str, Any]) -> Settings:
    stated = about.get("settings")
    known = {key: value for key, value in stated.items() if key in Settings.model_fields} if stated else {}
    return Settings().changed(**known)
