"""The sites' loads in a simulation: their files, lined up with the signal."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bess_agent.plants.connection import Load
from common.errors import InputError
from common.fleet.bid_check import LoadRange
from common.fleet.fleet import Fleet, Site
from common.markets.clock import DAY_S, EPOCH, Zone, to_wall_s
from common.markets.timeline import Timeline, even_times
from common.numerics.arrays import FloatArray

if TYPE_CHECKING:
    from regfleet.readers.load import LoadProfile


class SiteLoads(NamedTuple):
    """`by_site` has every site whose connection is shown. One with no file has a load of 0."""

    by_site: dict[str, Load]
    notes: list[str]

    @property
    def ranges(self) -> dict[str, LoadRange]:
        return {name: LoadRange.of(load.load_kw) for name, load in self.by_site.items()}


def site_loads(fleet: Fleet, signal: Timeline) -> SiteLoads:
    loads = SiteLoads({}, [])
    for site in fleet.sites:
        if site.load:
            profile = load_of(site, signal.zone)
            with _naming(site):
                loads.by_site[site.name], notes = _lined_up(profile, signal)
            loads.notes.extend(f"The load of {site.name}: {note}" for note in (*profile.notes, *notes))
        elif site.has_connection:
            loads.by_site[site.name] = Load(np.zeros(1), np.zeros(1))
            loads.notes.append(
                f"Site {site.name} has no load file, so its batteries have the connection to themselves."
            )
    return loads


def load_of(site: Site, zone: Zone | None) -> "LoadProfile":
    assert site.load is not None
    version = None
    with contextlib.suppress(OSError, ValueError):
        version = (found := Path(site.load).stat()).st_mtime_ns, found.st_size
    with _naming(site):
        return _read_once(site.load, zone, version)


def sample_means_kw(load: Load, samples: int, sample_s: float) -> FloatArray:
    """The mean load during each sample of a run."""
    times_s = np.append(load.times_s, max(samples * sample_s, load.times_s[-1]) + 1)
    energy = np.r_[0.0, np.cumsum(load.load_kw * np.diff(times_s))]
    means_kw: FloatArray = np.diff(np.interp(np.arange(samples + 1) * sample_s, times_s, energy)) / sample_s
    return means_kw


@contextlib.contextmanager
def _naming(site: Site) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The load of site {site.name}: {error}") from None


@functools.lru_cache(maxsize=64)
def _read_once(path: str, zone: Zone | None, version: object) -> "LoadProfile":
    """A comparison or a sizing makes many runs of one file."""
    from regfleet.readers.load import read_load

    return read_load(path, zone)


def _lined_up(profile: "LoadProfile", signal: Timeline) -> tuple[Load, list[str]]:
    """A run counts only the time that its signal has, so a gap in the signal skips that part of the load too."""
    rows_s, samples_s, notes = _on_one_clock(profile, signal)
    load_kw, step_s = profile.load_kw, signal.step_s
    first_s, last_s, end_s = samples_s[0], samples_s[-1], rows_s[-1] + profile.end_s - profile.time_s[-1]
    if not (profile.dated or profile.elapsed) and rows_s[0] == 0 and rows_s[-1] < DAY_S <= last_s:
        days = np.arange(last_s // DAY_S + 1)
        rows_s, load_kw, end_s = np.add.outer(days * DAY_S, rows_s).ravel(), np.tile(load_kw, len(days)), np.inf
        notes.append("It has no dates, so it repeats every day.")
    if first_s < rows_s[0] - 1e-3 or (profile.dated and first_s >= end_s > rows_s[0]):
        begins = "0 s" if profile.elapsed else signal.label(signal.instants_s.item(0))
        raise InputError(
            f"{profile.source}: the load runs {profile.coverage()}, but the run begins at {begins}. Choose a window "
            "that it covers, or give its times as seconds from the run's start."
        )
    if last_s >= end_s > rows_s[0]:
        held = f"{load_kw[-1]:,.10g} kW from {profile.label(profile.time_s.item(-1))}"
        notes.append(f"It ends before the run does, so its last value holds to the end: {held}.")
    sample = np.maximum(np.searchsorted(samples_s, rows_s, "right") - 1, 0)
    times_s = sample * step_s + np.clip(rows_s - samples_s[sample], 0, step_s)
    kept = np.r_[np.diff(times_s) > 0, True] & (times_s < len(signal) * step_s)
    return Load(times_s[kept], load_kw[kept]), notes


def _on_one_clock(profile: "LoadProfile", signal: Timeline) -> tuple[FloatArray, FloatArray, list[str]]:
    """The times of the file's rows and of the signal's samples, and a note if that took an assumption."""
    if profile.elapsed:
        return profile.time_s, even_times(len(signal), signal.step_s), []
    if profile.dated and profile.zone and signal.anchored:
        return profile.time_s, signal.instants_s, []
    rows_s, notes = profile.time_s, []
    if profile.dated:
        rows_s = np.maximum.accumulate(to_wall_s(rows_s, profile.zone))
        rows_s = rows_s - ((signal.day - EPOCH).days if signal.day else rows_s[0] // DAY_S) * DAY_S
        if not signal.day:
            notes.append(f"The {signal.noun} has no dates, so the run is taken to begin on the load's first day.")
    if profile.zone and profile.zone != signal.zone:
        notes.append(f"Its times, which are those of {profile.zone}, were matched with the {signal.noun}'s as written.")
    return rows_s, np.maximum.accumulate(signal.time_s), notes
