"""The choice of a product, and those of its rules that differ by country or are unconfirmed."""

import itertools
import math
import re

from pydantic import BaseModel, ConfigDict, Field, field_validator

from common.files.problems import did_you_mean
from common.markets.curve import Curve
from common.markets.frequency import MOST_DEVIATION_HZ, nearest_nominal_hz

SINGLE_PRODUCTS = ("regd", "pjm", "fcr", "custom")
STACKING_PRODUCTS = tuple(service + side for service in ("dc", "dm", "dr") for side in ("", "-low", "-high"))
MAX_CURVE_POINTS = 16
_LONGEST_NAME = 64  # what a message can carry
_CURVE_EXAMPLE = "such as 49.9:1, 50.1:-1"


class ProductSettings(BaseModel):
    """The part of the settings that products read."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    product: str = Field("regd", description="What is sold: regd, pjm, fcr, dc, dm, dr, dc-low+dr-high, ... or custom.")
    basepoint: bool = Field(False, description="regd, pjm: move a basepoint to keep the fleet near its target SoC.")
    target_soc: float | None = Field(
        None, gt=0, lt=1, description="basepoint: the SoC to return to. By default as low as is safe; 0.5 with paper."
    )
    dead_band_soc: float = Field(0.12, ge=0, lt=1, description="basepoint: drift from the target that is left alone.")
    recovery_s: float = Field(1800.0, gt=0, description="basepoint: time over which the excess is returned.")
    interval_s: float = Field(300.0, ge=10, le=86_400, description="basepoint: the market interval.")
    curve: str = Field("", description=f"custom: points of Hz:share of the bid, {_CURVE_EXAMPLE}.")
    reserve_s: float = Field(900.0, ge=60, le=14_400, description="fcr, custom: time at full power held in reserve.")
    power_ratio: float = Field(1.25, ge=1, le=3, description="fcr, custom: the least rated power over the bid.")
    trade_lead_s: float = Field(900.0, ge=0, le=7200, description="fcr, custom: how long ahead a trade is fixed.")
    trade_margin_s: float = Field(
        720.0,
        ge=0,
        le=14_400,
        description="Frequency products: time at full power that trades keep beyond the reserve.",
    )
    freedoms: bool = Field(False, description="fcr: steer the charge by 120% delivery and within the dead band.")
    reserve_mode: bool = Field(True, description="fcr: answer only fast changes when nearly empty or full in an alert.")
    dc_lag_s: float = Field(0.55, ge=0, le=30, description="dc, dm: the lag that the performance bounds allow.")
    dc_ramp_per_s: float = Field(2.0, ge=0.01, le=100, description="dc, dm: the least ramp, in contracts a second.")
    dc_window_s: float = Field(0.2, ge=0, le=30, description="dc, dm: how long an error must last to count.")
    dc_paid_error: float = Field(0.03, ge=0, le=1, description="dc, dm: the largest error that is paid in full.")
    dc_unpaid_error: float = Field(0.07, gt=0, le=2, description="dc, dm: the error from which nothing is paid.")
    dr_lag_s: float = Field(2.0, ge=0, le=30, description="dr: the lag that the performance bounds allow.")
    dr_ramp_per_s: float = Field(0.125, ge=0.01, le=100, description="dr: the least ramp, in contracts a second.")
    dr_window_s: float = Field(2.0, ge=0, le=30, description="dr: how long an error must last to count.")
    dr_paid_error: float = Field(0.05, ge=0, le=1, description="dr: the largest error that is paid in full.")
    dr_unpaid_error: float = Field(0.25, gt=0, le=2, description="dr: the error from which nothing is paid.")

    @field_validator("product")
    @classmethod
    def _known_product(cls, text: str) -> str:
        return product_name(text)

    @field_validator("curve", mode="before")
    @classmethod
    def _sound_curve(cls, value: object) -> object:
        """A fleet file may give the points as pairs. They are kept as text, which every output can hold."""
        if isinstance(value, list | tuple):
            if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
                raise ValueError("it must be pairs of Hz and share, such as [[49.9, 1], [50.1, -1]]")
            value = ", ".join(f"{hz}:{share}" for hz, share in value)
        if isinstance(value, str) and value:
            parse_curve(value)
        return value


# Those that change how a finished run is judged.
JUDGING = (
    "curve",
    "freedoms",
    "reserve_mode",
    *(name for name in ProductSettings.model_fields if name[:3] in ("dc_", "dr_")),
)


def product_name(text: str) -> str:
    """The name as outputs write it. Raises ValueError with the end of a sentence that says what is wrong."""
    name = "".join(text.lower().split()).replace("_", "-")
    if name in SINGLE_PRODUCTS:
        return name
    name = "+".join(part if share == 1 else f"{part}:{share:g}" for part, share in parse_stack(name))
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"it must have at most {_LONGEST_NAME} characters")
    return name


def parse_stack(name: str) -> list[tuple[str, float]]:
    """The parts of a name such as dc-low+dr:0.5, each with its share of the bid."""
    parts = []
    for term in name.split("+"):
        part, colon, share = term.partition(":")
        # NESO's own names: DCL, DCH and so on.
        part = re.sub(r"^(d[cmr])([lh])$", lambda short: f"{short[1]}-{'low' if short[2] == 'l' else 'high'}", part)
        if part in SINGLE_PRODUCTS:
            raise ValueError("only dc, dm and dr can be stacked or given a share")
        if part not in STACKING_PRODUCTS:
            hint = did_you_mean(part, SINGLE_PRODUCTS + STACKING_PRODUCTS)
            raise ValueError(
                "it must be regd, pjm, fcr, dc, dm, dr or custom. The British ones may end in -low or -high"
                + (f" ({hint.strip().replace('Did', 'did')})" if hint else "")
            )
        if colon and not 0 < _number(share) <= 1:
            raise ValueError("a share of the bid must be above 0 and at most 1, as in dc:0.6+dr:0.4")
        parts.append((part, _number(share) if colon else 1.0))
    sides = [part[:2] + side for part, _ in parts for side in ([part[2:]] if part[2:] else ["-low", "-high"])]
    if twice := [side for side in sides if sides.count(side) > 1]:
        raise ValueError(f"it has {twice[0]} twice")
    return parts


def parse_curve(text: str) -> Curve:
    """Raises ValueError with the end of a sentence that says what is wrong."""
    pairs = [pair.split(":") for pair in re.split(r"[,;\s]+", re.sub(r"\s*:\s*", ":", text.strip(" ,;")))]
    if not 2 <= len(pairs) <= MAX_CURVE_POINTS or any(
        len(pair) != 2 or math.isnan(sum(map(_number, pair))) for pair in pairs
    ):
        raise ValueError(f"it must be 2 to {MAX_CURVE_POINTS} points of Hz:share with decimal points, {_CURVE_EXAMPLE}")
    hz, shares = zip(*sorted((_number(at), _number(share)) for at, share in pairs), strict=True)
    nominal_hz = nearest_nominal_hz(hz[0])
    if max(abs(each - nominal_hz) for each in hz) > MOST_DEVIATION_HZ:
        raise ValueError(f"its frequencies must be in Hz, all within {MOST_DEVIATION_HZ:g} Hz of 50 or of 60")
    if len(set(hz)) < len(hz):
        raise ValueError("it has a frequency twice. For a jump, give two that are 0.0001 Hz apart")
    if not 0 < max(map(abs, shares)) <= 1:
        raise ValueError("its shares are fractions of the bid, from -1 to 1, and not all 0")
    if any(later > earlier for earlier, later in itertools.pairwise(shares)):
        raise ValueError("its power must not rise with the frequency. Positive is discharge")
    curve = Curve(hz, shares, nominal_hz)
    if abs(curve.at(nominal_hz)) > 1e-6:
        raise ValueError(f"it must ask for no power at {nominal_hz:g} Hz")
    return curve


def _number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan
