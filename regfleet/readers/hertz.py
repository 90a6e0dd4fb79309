"""Turn a meter's numbers into Hz, and find those that no grid can have had."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.errors import InputError
from common.markets.frequency import NOMINALS_HZ
from common.numerics.arrays import FloatArray
from regfleet.readers.samples.options import FREQUENCY, REGA, REGD

UNITS = {"hz": 1.0, "mhz": 1000.0}
_SNIFFED_VALUES = 100_000
# Grid codes expect no faster change, even in a system split.
_FASTEST_HZ_PER_S = 1.0
_SMALLEST_SPIKE_HZ = 0.05
_DEVIATION_WORDS = {"df", "δf", "delta", "deviation", "dev", "abweichung"}


class Unit(NamedTuple):
    """A number stands for `zero_hz + number / per_hz`."""

    per_hz: float
    zero_hz: float
    nominal_hz: float


def find_unit(
    values: FloatArray, heading: list[str], place: str, unit: str | None, nominal_hz: float | None
) -> tuple[Unit, list[str]]:
    """From the user's `unit`, the words of the `heading` and the size of the values. With notes on what was assumed."""
    numbers = values[:: len(values) // _SNIFFED_VALUES + 1]
    numbers = numbers[np.isfinite(numbers)]
    # A meter that has no reading writes 0.
    read = numbers[numbers != 0]
    stated = unit or next((name for name in ("mhz", "hz") if name in heading), None)
    for per_hz in [UNITS[unit]] if unit else [1000.0] if stated == "mhz" else [1.0, 1000.0, 100.0]:
        for grid_hz in NOMINALS_HZ:
            if len(read) and np.mean(np.abs(read / per_hz - grid_hz) < 2.5) > 0.5:
                if nominal_hz not in (None, grid_hz):
                    raise InputError(f"{place} is from a {grid_hz:g} Hz grid, but {nominal_hz:g} Hz is wanted.")
                notes = [f"The values were read as 1/{per_hz:g} Hz."] * (per_hz != UNITS.get(stated or "hz"))
                return Unit(per_hz, 0.0, grid_hz), notes
    if not len(read) and not (unit or stated == "mhz" or _DEVIATION_WORDS.intersection(heading)):
        raise InputError(f"{place} has no reading: none of its cells is a number other than 0.")
    usual, peak = np.quantile(np.abs(read), [0.5, 0.99]) if len(read) else (0.0, 0.0)
    is_named = any(word.startswith(FREQUENCY.names) or word in _DEVIATION_WORDS for word in heading)
    is_signal = (
        any(name in "".join(heading) for name in (*REGD.names, *REGA.names, "signal", "%", "mw", "kw")) and not is_named
    )
    guessed = "mhz" if peak > 2.5 else "hz" if is_named and usual < 0.3 else None
    name = stated or (None if is_signal else guessed)
    if name is None:
        raise InputError(
            f"{place} has values of up to {peak:g} in size, which are not near 50 or 60 Hz. If this is a regulation "
            "signal, give it as --signal. If they are deviations from nominal, give --unit hz or --unit mhz."
        )
    if (usual / UNITS[name] > 0.5 and not unit) or usual / UNITS[name] > 2.5:
        raise InputError(
            f"{place} has values of about {usual:g} in size, which is neither a grid's frequency nor its deviation "
            "from nominal. Choose the column with --column, or give --unit hz or --unit mhz."
        )
    grid_hz = nominal_hz or NOMINALS_HZ[0]
    note = f"The values were read as {name.replace('h', 'H')} from {grid_hz:g} Hz. --unit and --nominal-hz change that."
    return Unit(UNITS[name], grid_hz, grid_hz), [note] * (not (stated and nominal_hz))


def find_spikes(hz: FloatArray, step_s: float) -> NDArray[np.intp]:
    """One or two samples that leave their neighbours and return, faster than a grid can."""
    limit_hz = max(_FASTEST_HZ_PER_S * step_s, _SMALLEST_SPIKE_HZ)
    with np.errstate(invalid="ignore"):
        moves_hz = np.diff(hz)
        jumps = np.flatnonzero((moves_hz > limit_hz) | (moves_hz < -limit_hz))
        spikes = []
        for width in (1, 2):
            before = jumps[jumps + width + 1 < len(hz)]
            before = before[np.isin(before + width, jumps) & np.isfinite(moves_hz[before])]
            before = before[np.abs(hz[before + width + 1] - hz[before]) < limit_hz / 2]
            spikes += [before + 1 + offset for offset in range(width)]
    found = np.unique(np.concatenate(spikes))
    # The good samples between two spikes look like one themselves. Of the two kinds, they are nearer to the usual.
    around = hz[np.clip(found[:, None] + np.arange(-5, 6), 0, len(hz) - 1)]
    usual_hz = np.median(np.where(np.isfinite(around), around, hz[found, None]), axis=1)
    return np.asarray(found[np.abs(hz[found] - usual_hz) > limit_hz / 2])
