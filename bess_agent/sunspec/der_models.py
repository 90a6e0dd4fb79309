"""The SunSpec points that we use, and how they are held in Modbus registers.

Offsets count from a model's ID register, as in the SunSpec Alliance's model definitions. In memory a point is a float
in its own unit (W, Wh, A, V, %, s), and NaN where the device does not implement it.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

MARKER = [0x5375, 0x6E53]  # "SunS"
BASE_ADDRESSES = (40000, 0, 50000)
END_OF_MODELS = 0xFFFF
COMMON, MEASUREMENTS, RATINGS, CONTROLS, STORAGE, BATTERY = 1, 701, 702, 704, 713, 802
# Values of WSetMod.
PERCENT, WATTS = 0, 1

Values = dict[str, float]


class Point(NamedTuple):
    offset: int
    scale: str = ""  # the point that holds its power of ten
    signed: bool = False
    size: int = 1

    @property
    def not_implemented(self) -> int:
        return 1 << (16 * self.size - 1) if self.signed else (1 << 16 * self.size) - 1


def _scale_factors(**offsets: int) -> dict[str, Point]:
    return {name: Point(offset, signed=True) for name, offset in offsets.items()}


POINTS: dict[int, dict[str, Point]] = {
    MEASUREMENTS: {
        "ACType": Point(2),
        "St": Point(3),
        "InvSt": Point(4),
        "ConnSt": Point(5),
        "Alrm": Point(6, size=2),
        "W": Point(10, "W_SF", signed=True),
        **_scale_factors(W_SF=116),
    },
    RATINGS: {
        "WMaxRtg": Point(2, "W_SF"),
        "WChaRteMaxRtg": Point(10, "W_SF"),
        "WDisChaRteMaxRtg": Point(11, "W_SF"),
        "WMax": Point(26, "W_SF"),
        "WChaRteMax": Point(34, "W_SF"),
        "WDisChaRteMax": Point(35, "W_SF"),
        **_scale_factors(W_SF=45),
    },
    CONTROLS: {
        "WSetEna": Point(22),
        "WSetMod": Point(23),
        "WSet": Point(24, "WSet_SF", signed=True, size=2),
        "WSetRvrt": Point(26, "WSet_SF", signed=True, size=2),
        "WSetPct": Point(28, "WSetPct_SF", signed=True),
        "WSetPctRvrt": Point(29, "WSetPct_SF", signed=True),
        "WSetEnaRvrt": Point(30),
        "WSetRvrtTms": Point(31, size=2),
        "WSetRvrtRem": Point(33, size=2),
        **_scale_factors(WSet_SF=55, WSetPct_SF=56),
    },
    STORAGE: {
        "WHRtg": Point(2, "WH_SF"),
        "WHAvail": Point(3, "WH_SF"),
        "SoC": Point(4, "Pct_SF"),
        "SoH": Point(5, "Pct_SF"),
        "Sta": Point(6),
        **_scale_factors(WH_SF=7, Pct_SF=8),
    },
    BATTERY: {
        "AHRtg": Point(2, "AHRtg_SF"),
        "WHRtg": Point(3, "WHRtg_SF"),
        "WChaRteMax": Point(4, "WChaDisChaMax_SF"),
        "WDisChaRteMax": Point(5, "WChaDisChaMax_SF"),
        "SoC": Point(11, "SoC_SF"),
        "LocRemCtl": Point(17),
        "AlmRst": Point(20),
        "Typ": Point(21),
        "State": Point(22),
        "Evt1": Point(26, size=2),
        "Evt2": Point(28, size=2),
        "EvtVnd1": Point(30, size=2),
        "EvtVnd2": Point(32, size=2),
        "V": Point(34, "V_SF"),
        "A": Point(44, "A_SF", signed=True),
        "AChaMax": Point(45, "AMax_SF"),
        "ADisChaMax": Point(46, "AMax_SF"),
        "W": Point(47, "W_SF", signed=True),
        "SetOp": Point(50),
        "SetInvState": Point(51),
        **_scale_factors(AHRtg_SF=52, WHRtg_SF=53, WChaDisChaMax_SF=54, SoC_SF=56),
        **_scale_factors(V_SF=59, CellV_SF=60, A_SF=61, AMax_SF=62, W_SF=63),
    },
}


def decode(model: int, registers: Sequence[int], first: int = 0) -> Values:
    """Value = raw · 10^SF for each point, from registers that start at offset `first`. NaN for a point outside them."""
    values: Values = {}
    # Scale factors come last in every model, so going backwards meets them first.
    for name, point in reversed(POINTS[model].items()):
        values[name] = math.nan
        start = point.offset - first
        if start < 0 or start + point.size > len(registers):
            continue
        raw = registers[start] if point.size == 1 else registers[start] << 16 | registers[start + 1]
        if raw == point.not_implemented:
            continue
        if point.signed and raw > point.not_implemented:
            raw -= 1 << 16 * point.size
        if not name.endswith("_SF") or abs(raw) <= 10:
            values[name] = raw * 10.0 ** values[point.scale] if point.scale else float(raw)
    return values


def encode(point: Point, value: float, scale_factors: Mapping[str, float]) -> list[int]:
    """The registers of a point. A value beyond its range saturates, so it can neither wrap nor read as missing."""
    if point.scale:
        value /= 10.0 ** scale_factors[point.scale]
    most = point.not_implemented - 1
    raw = point.not_implemented if math.isnan(value) else round(min(max(value, -most if point.signed else 0), most))
    return [raw >> 16 * word & 0xFFFF for word in reversed(range(point.size))]
