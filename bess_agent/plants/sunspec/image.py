"""The registers of a simulated device: a chain of SunSpec models, with points that are worked out as they are read."""

import math
import struct
from collections.abc import Callable, Iterable, Mapping

from bess_agent.drivers.modbus.registers import Register
from bess_agent.drivers.sunspec import models
from bess_agent.drivers.sunspec.models import BATTERY, COMMON, CONTROLS, MEASUREMENTS, METER, RATINGS, STORAGE

_BASE = models.BASE_ADDRESSES[0]
_SIZES = {COMMON: 68, METER: 126, MEASUREMENTS: 155, RATINGS: 52, CONTROLS: 67, STORAGE: 9, BATTERY: 64}
# A point that is not implemented reads 0xFFFF, except where a signed point (0x8000) or a float (NaN) starts, and in
# their low words and in strings (0).
_SIGNED: dict[int, Iterable[int]] = {
    COMMON: [67],
    MEASUREMENTS: [*range(10, 15), *range(35, 46), *range(64, 69), *range(87, 92), *range(113, 123)],
    RATINGS: range(45, 52),
    CONTROLS: [38, 40, 42, 43, *range(53, 59)],
    BATTERY: [49, *range(52, 64)],
}
_FLOAT: dict[int, Iterable[int]] = {METER: range(2, 124, 2)}
_ZERO: dict[int, Iterable[int]] = {
    COMMON: range(2, 66),
    METER: range(3, 124, 2),
    MEASUREMENTS: range(123, 155),
    CONTROLS: [39, 41],
}
# Points that the driver has no use for, but that are mandatory or that another client would look for.
_FURTHER = {
    MEASUREMENTS: {"ACType": Register(2)},
    BATTERY: {
        "AHRtg": Register(2, exponent="AHRtg_SF"),
        **{name: Register(at) for name, at in (("AlmRst", 20), ("Typ", 21), ("SetOp", 50), ("SetInvState", 51))},
        **{name: Register(at, "uint32") for name, at in (("Evt2", 28), ("EvtVnd1", 30), ("EvtVnd2", 32))},
        **{name: Register(at, "int16") for name, at in (("AHRtg_SF", 52), ("CellV_SF", 60))},
    },
}
POINTS = {model: models.POINTS[model] | _FURTHER.get(model, {}) for model in _SIZES if model != COMMON}


class Image:
    """`fixed` holds each model's scale factors and the points that never change. The caller keeps threads apart."""

    def __init__(self, kind: str, serial_number: str, fixed: Mapping[int, Mapping[str, float]]) -> None:
        self._fixed = fixed
        self._starts: dict[int, int] = {}
        self._words = list(models.MARKER)
        for model in (COMMON, *fixed):
            self._starts[model] = len(self._words)
            self._words += _blank(model)
        self._words += [models.END_OF_MODELS, 0]
        for name, text in (("Mn", "regfleet"), ("Md", kind), ("SN", serial_number)):
            offset, size = models.TEXTS[name]
            start = self._starts[COMMON] + offset
            raw = text.encode()[: 2 * size].decode(errors="ignore").encode().ljust(2 * size, b"\0")
            self._words[start : start + size] = struct.unpack(f">{size}H", raw)
        self._moving: list[tuple[int, int, int, str]] = []
        for model, values in fixed.items():
            for name, point in POINTS[model].items():
                self._set(model, name, values.get(name, math.nan))
                if name not in values:
                    start = self._starts[model] + point.address
                    self._moving.append((start, start + point.size, model, name))

    def read(self, address: int, count: int, value_of: Callable[[int, str], float]) -> list[int] | None:
        """None if the range is not wholly inside the map."""
        first = address - _BASE
        if first < 0 or first + count > len(self._words):
            return None
        for start, end, model, name in self._moving:
            if first < end and start < first + count:
                self._set(model, name, value_of(model, name))
        return self._words[first : first + count]

    def offset_in(self, model: int, address: int) -> int:
        return address - _BASE - self._starts[model]

    def _set(self, model: int, name: str, value: float) -> None:
        point = POINTS[model][name]
        start = self._starts[model] + point.address
        self._words[start : start + point.size] = point.words(value, self._fixed[model])


def scale_factor(largest: float, most_raw: float = 32_000, least: int = -3) -> int:
    """The finest power of ten at which a value still fits its register."""
    return max(math.ceil(math.log10(max(largest, 1e-9) / most_raw)), least)


def _blank(model: int) -> list[int]:
    """A model in which no point is implemented."""
    words = [model, _SIZES[model] - 2] + [0xFFFF] * (_SIZES[model] - 2)
    for offsets, value in ((_SIGNED, 0x8000), (_FLOAT, 0x7FC0), (_ZERO, 0)):
        for offset in offsets.get(model, ()):
            words[offset] = value
    return words
