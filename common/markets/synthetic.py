"""A seeded stand-in for RegD, for trying things without PJM's files."""

import numpy as np

from common.errors import InputError
from common.markets.signal import DEFAULT_STEP_S, HOUR_S, MAX_SAMPLES, Signal, count_steps, even_times
from common.numerics.arrays import FloatArray

_HOUR = round(HOUR_S / DEFAULT_STEP_S)
_FFT = 4096
_CANDIDATES = 8
# Fitted so that the clipped output has RegD's autocorrelation from 30 s to 15 min.
_RETURN_S, _SWING_S, _SMOOTH_S, _SPREAD = 800.0, 290.0, 8.0, 0.79


def synthetic_signal(hours: float = 1.0, seed: int = 0) -> Signal:
    """Band-passed noise, clipped to [−1, 1], in which every clock hour has the statistics of real RegD.

    A longer signal of the same seed begins with the shorter one.
    """
    steps = count_steps(hours, DEFAULT_STEP_S)
    if steps > MAX_SAMPLES:
        raise InputError(f"hours is {hours:g}, but a synthetic signal has at most {MAX_SAMPLES // _HOUR:,}.")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed is {seed!r}, but it must be a whole number from 0 up.")
    random = np.random.default_rng(seed)
    response = _impulse_response()
    first_hour = np.fft.rfft(response[:_HOUR], _FFT)
    whole = np.fft.rfft(response, 2 * _FFT)
    values = np.empty(steps)
    # What the noise of past hours still adds to the coming ones, so that the hours join without a jump.
    carried = np.zeros(2 * _FFT)
    for begin in range(0, steps, _HOUR):
        typical = np.zeros(0, dtype=np.intp)
        while not len(typical):
            noise = random.standard_normal((_CANDIDATES, _HOUR))
            filtered = np.fft.irfft(np.fft.rfft(noise, _FFT) * first_hour)[:, :_HOUR]
            candidates = np.clip(carried[:_HOUR] + filtered, -1, 1).round(6)
            typical = _like_regd(candidates)
        values[begin : begin + _HOUR] = candidates[typical[0], : steps - begin]
        carried += np.fft.irfft(np.fft.rfft(noise[typical[0]], 2 * _FFT) * whole)
        carried = np.concatenate([carried[_HOUR:], np.zeros(_HOUR)])
    return Signal(values, even_times(steps, DEFAULT_STEP_S), source=f"synthetic (seed {seed})", synthetic=True)


def _impulse_response() -> FloatArray:
    """Of s·T_return / ((1 + s·T_return)(1 + s·T_swing)(1 + s·T_smooth)²), scaled for unit white noise."""
    s = 2j * np.pi * np.fft.rfftfreq(_FFT, DEFAULT_STEP_S)
    response = np.fft.irfft(s * _RETURN_S / ((1 + s * _RETURN_S) * (1 + s * _SWING_S) * (1 + s * _SMOOTH_S) ** 2))
    return response * (_SPREAD / float(np.linalg.norm(response)))


def _like_regd(hours: FloatArray) -> np.ndarray:
    """The rows whose statistics lie within those of six RegD recordings from 2017 to 2020."""
    ranges = [
        (hours.mean(axis=1), -0.1, 0.1),
        (hours.std(axis=1), 0.60, 0.69),
        ((np.abs(hours) > 0.99).mean(axis=1), 0.16, 0.27),
        (np.abs(np.diff(hours)).sum(axis=1), 24.0, 35.0),
        (np.diff(hours > 0).sum(axis=1), 17, 24),
    ]
    return np.flatnonzero(np.all([(low <= figure) & (figure <= high) for figure, low, high in ranges], axis=0))
