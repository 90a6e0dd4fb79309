"""Recorded steps in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from aggregator.records.connection import COLUMNS, ConnectionCourse
from common.markets.clock import Zone, format_instant
from common.markets.signal import Signal
from common.markets.trace import Trace
from common.numerics.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Steps:
    """Every array has a value for each step, and NaN where the file has none. `rows` are the file's row numbers.

    With no `zone`, `instants_s` are the wall clock taken as UTC. Unless `dated`, they count from the first midnight.
    `product_numbers` index `products`. Unless `recorded`, the file is the first release's: it sold regd, and its bids
    were worked out from its targets. `site_kw` and `estimated` have a column for each of `site_names`.
    `connection_kw` has the columns of a grid connection for each of the sites that are `connected`.
    """

    place: str
    step_s: float
    zone: Zone | None
    dated: bool
    recorded: bool
    products: list[str]
    site_names: list[str]
    notes: list[str]
    rows: FloatArray
    instants_s: FloatArray
    signal: FloatArray
    basepoint_kw: FloatArray
    target_kw: FloatArray
    delivered_kw: FloatArray
    bid_kw: FloatArray
    frequency_hz: FloatArray
    stored_kwh: FloatArray
    stored_low_kwh: FloatArray
    stored_high_kwh: FloatArray
    soc: FloatArray
    connected: list[str]
    connection_kw: FloatArray
    product_numbers: NDArray[np.intp]
    site_kw: FloatArray
    estimated: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.instants_s)

    @property
    def asked_kw(self) -> FloatArray:
        return self.target_kw - self.basepoint_kw

    def label(self, instant_s: float) -> str:
        return format_instant(instant_s, self.zone, self.dated)

    def timeline(self) -> Signal:
        signal = Signal(self.signal, self.instants_s, self.step_s, source=self.place, zone=self.zone)
        return signal.at_instants(self.instants_s, self.zone) if self.dated else signal

    def trace(self) -> Trace:
        return Trace(
            step_s=self.step_s,
            time_s=self.instants_s,
            bid_kw=self.bid_kw,
            signal=self.signal,
            asked_kw=self.asked_kw,
            response_kw=self.delivered_kw - self.basepoint_kw,
            basepoint_kw=self.basepoint_kw,
            frequency_hz=self.frequency_hz,
            stored_kwh=self.stored_kwh,
            stored_low_kwh=self.stored_low_kwh,
            stored_high_kwh=self.stored_high_kwh,
        )

    @property
    def connections(self) -> dict[str, ConnectionCourse]:
        courses = self.connection_kw.T.reshape(len(self.connected), len(COLUMNS), len(self))
        return {name: ConnectionCourse(*course) for name, course in zip(self.connected, courses, strict=True)}

    def part(self, chosen: slice | NDArray[Any]) -> "Steps":
        return replace(self, **{name: getattr(self, name)[chosen] for name in self._arrays()})

    def _arrays(self) -> list[str]:
        return [field.name for field in fields(self) if isinstance(getattr(self, field.name), np.ndarray)]


def joined(parts: Sequence[Steps]) -> Steps:
    """One after the other, with the sites and products of all. A site delivers 0 in a part that does not have it."""
    names = list(dict.fromkeys(name for part in parts for name in part.site_names))
    products = list(dict.fromkeys(name for part in parts for name in part.products))
    connected = list(dict.fromkeys(name for part in parts for name in part.connected))
    widened = [_with_connections(_widened(part, names, products), connected) for part in parts]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in widened]) for name in parts[0]._arrays()
    }
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(widened[0], recorded=all(part.recorded for part in parts), notes=notes, **arrays)


def _with_connections(steps: Steps, connected: list[str]) -> Steps:
    if connected == steps.connected:
        return steps
    own, unknown = steps.connections, np.full((len(COLUMNS), len(steps)), np.nan)
    columns = np.vstack([np.array(own.get(name, unknown)) for name in connected])
    return replace(steps, connected=connected, connection_kw=columns.T)


def _widened(steps: Steps, names: list[str], products: list[str]) -> Steps:
    site_kw, estimated = steps.site_kw, steps.estimated
    if names != steps.site_names:
        site_kw, estimated = np.zeros((len(steps), len(names))), np.zeros((len(steps), len(names)), np.bool_)
        columns = [names.index(name) for name in steps.site_names]
        site_kw[:, columns], estimated[:, columns] = steps.site_kw, steps.estimated
    numbers = np.array([products.index(name) for name in steps.products], np.intp)[steps.product_numbers]
    return replace(
        steps, site_names=names, products=products, site_kw=site_kw, estimated=estimated, product_numbers=numbers
    )
