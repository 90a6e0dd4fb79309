"""How a number is held in Modbus registers. In memory it is a float, and NaN where the device has no value."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

# The functions that read each table.
HOLDING, INPUT = 3, 4
WRITE_ONE, WRITE_MANY = 6, 16


class Values(dict[str, float]):
    """Readings by the register's name. One that was never read is NaN."""

    def __missing__(self, name: str) -> float:
        return math.nan


class _Type(NamedTuple):
    code: str  # for struct
    size: int  # in registers
    least: float
    most: float
    missing: float  # what SunSpec, and many a vendor, writes for "not implemented"

    @property
    def implemented(self) -> tuple[float, float]:
        return self.least + (self.missing == self.least), self.most - (self.missing == self.most)


def _integer(code: str, size: int) -> _Type:
    top = 1 << 16 * size
    if code.islower():
        return _Type(code, size, -top // 2, top // 2 - 1, -top // 2)
    return _Type(code, size, 0, top - 1, top - 1)


TYPES = {
    "int16": _integer("h", 1),
    "uint16": _integer("H", 1),
    "int32": _integer("i", 2),
    "uint32": _integer("I", 2),
    "int64": _integer("q", 4),
    "uint64": _integer("Q", 4),
    "float32": _Type("f", 2, -3e38, 3e38, math.nan),
    "float64": _Type("d", 4, -1e308, 1e308, math.nan),
}


class Register(NamedTuple):
    """value = raw · factor · 10^exponent, where `exponent` names the register that holds the power of ten."""

    address: int
    type: str = "uint16"
    exponent: str = ""
    factor: float = 1.0
    table: int = HOLDING
    low_word_first: bool = False
    # Raw values outside this range mean that there is no value.
    valid: tuple[float, float] = (-math.inf, math.inf)
    none: tuple[float, ...] = ()  # and so do these
    unit: int | None = None  # the unit id, where it is not the device's own

    @property
    def device(self) -> tuple[int, int]:
        """Equal for registers that one request can reach."""
        return -1 if self.unit is None else self.unit, self.table

    @property
    def size(self) -> int:
        return TYPES[self.type].size

    @property
    def end(self) -> int:
        return self.address + self.size

    def raw(self, words: Sequence[int]) -> float:
        ordered = words[::-1] if self.low_word_first else words
        (raw,) = struct.unpack(f">{TYPES[self.type].code}", struct.pack(f">{len(words)}H", *ordered))
        valid = self.valid[0] <= raw <= self.valid[1] and math.isfinite(raw) and raw not in self.none
        return float(raw) if valid else math.nan

    def step(self, values: Mapping[str, float]) -> float:
        """What one count is worth, at the powers of ten among `values`."""
        return self.factor * (10.0 ** values.get(self.exponent, math.nan) if self.exponent else 1.0)

    def toward_zero(self, value: float, values: Mapping[str, float]) -> float:
        """The value that the register can hold. Rounding to the nearest could cross a limit."""
        if value == 0:
            return 0.0
        step = self.step(values)
        raw = self._saturated(value / step)
        if not self.type.startswith("float") and not math.isnan(raw):
            raw = math.trunc(round(raw, 6))
        return raw * step

    def words(self, value: float, values: Mapping[str, float]) -> list[int]:
        """A value beyond the range saturates, so it can neither wrap nor read as missing."""
        kind = TYPES[self.type]
        if value == 0:  # the same in every type, and at any scale, even one that cannot be read
            return [0] * kind.size
        raw = value / self.step(values)
        raw = kind.missing if math.isnan(raw) else self._saturated(raw)
        packed = struct.pack(f">{kind.code}", raw if self.type.startswith("float") else round(raw))
        words = list(struct.unpack(f">{kind.size}H", packed))
        return words[::-1] if self.low_word_first else words

    def _saturated(self, raw: float) -> float:
        kind = TYPES[self.type]
        return min(max(raw, kind.least, self.valid[0]), kind.most, self.valid[1])
