"""A seeded stand-in for a grid's frequency, for trying things without an operator's files."""

from typing import NamedTuple

import numpy as np

from common.errors import InputError
from common.files.problems import quoted
from common.markets.clock import HOUR_S
from common.markets.frequency import NOMINALS_HZ, Frequency
from common.markets.timeline import MAX_SAMPLES, count_steps, even_times
from common.numerics.arrays import FloatArray

# Long enough for an hour of noise and the tail of the slowest drift.
_FFT = 1 << 15
_QUARTER_S = 900
_TRADE_PEAK_S = 130.0


class _Grid(NamedTuple):
    """`drifts` are first-order noises, as (time constant in s, standard deviation in mHz).

    Generation follows trades in steps while demand ramps, which swings the frequency around each change of period.
    `trades_mhz` is that swing's peak on the steepest ramp, at :00, :15, :30 and :45.
    """

    drifts: tuple[tuple[float, float], ...]
    trades_mhz: tuple[float, float, float, float]


# Fitted to the spread and autocorrelation of German frequency in January 2026, and of British on 2019-08-09.
GRIDS = {
    "continental": _Grid(((5.0, 5.0), (110.0, 13.0), (5000.0, 8.0)), (42.0, 17.0, 20.0, 17.0)),
    "gb": _Grid(((390.0, 68.0),), (30.0, 0.0, 30.0, 0.0)),
}


def synthetic_frequency(
    hours: float = 1.0, seed: int = 0, *, grid: str = "continental", nominal_hz: float = 50.0
) -> Frequency:
    """An ordinary stretch of frequency at 1 s, to the mHz, with the statistics of `grid`: continental or gb.

    A longer recording of the same seed begins with the shorter one.
    """
    steps = count_steps(hours, 1.0)
    if steps > MAX_SAMPLES:
        raise InputError(f"hours is {hours:g}, but synthetic frequency has at most {MAX_SAMPLES // HOUR_S:,}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}, but it must be a whole number from 0 up.")
    if grid not in GRIDS:
        raise InputError(f"grid is {quoted(grid)}, but it must be {' or '.join(GRIDS)}.")
    if nominal_hz not in NOMINALS_HZ:
        raise InputError(f"nominal_hz is {quoted(nominal_hz)}, but it must be 50 or 60.")
    random = np.random.default_rng(seed)
    drifts, trades_mhz = GRIDS[grid]
    lags_s = np.arange(_FFT - HOUR_S)
    responses = np.fft.rfft([mhz * np.sqrt(1 - np.exp(-2 / s)) * np.exp(-lags_s / s) for s, mhz in drifts], _FFT)
    # What the past still adds to the coming hours. The drifts begin anywhere in their range, not at nominal.
    carried_mhz = np.sum([random.normal(0, mhz) * np.exp(-np.arange(_FFT) / s) for s, mhz in drifts], axis=0)
    hz = np.empty(steps)
    for begin in range(0, steps, HOUR_S):
        noise = np.fft.rfft(random.standard_normal((len(drifts), HOUR_S)), _FFT)
        carried_mhz += np.fft.irfft((noise * responses).sum(axis=0))
        mhz = carried_mhz[:HOUR_S] + _trade_swings_mhz(begin, trades_mhz)
        hz[begin : begin + HOUR_S] = (nominal_hz + mhz[: steps - begin] / 1000).round(3)
        carried_mhz = np.concatenate([carried_mhz[HOUR_S:], np.zeros(HOUR_S)])
    source = f"synthetic frequency (seed {seed})"
    return Frequency(hz, even_times(steps, 1.0), source=source, synthetic=True, nominal_hz=float(nominal_hz))


def _trade_swings_mhz(begin_s: int, peaks_mhz: tuple[float, ...]) -> FloatArray:
    """An hour of them. Demand ramps up in the morning and the afternoon, and down at noon and at night."""
    quarters = np.arange(-1, 6)
    ramps = np.cos(2 * np.pi * ((begin_s + quarters * _QUARTER_S) / HOUR_S - 6) / 12)
    since = (np.arange(HOUR_S) - _QUARTER_S * quarters[:, None]) / _TRADE_PEAK_S
    return np.asarray((ramps * np.take(peaks_mhz, quarters % 4)) @ (since * np.exp(1 - np.abs(since))))
