"""Fit ARIMA(5,1,0) with statsmodels, in this process or in one of its own.

Run as a script, this file is that other process, so it imports nothing from the project.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence

import numpy as np

ORDER = 5  # the published strategy's (docs/strategies.md)
# Autoregressive coefficients of the signal's differences, the latest difference first.
Coefficients = tuple[float, ...]
HOLD: Coefficients = (0.0,) * ORDER


def fit(history: Sequence[float]) -> Coefficients:
    """Burg's estimate, or HOLD where there is none, as for a signal pinned at ±1.

    On an hour of RegD it equals the maximum-likelihood estimate to three decimals, needs no iteration, and is always
    stable.
    """
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        from statsmodels.regression.linear_model import burg

        try:
            coefficients, _ = burg(np.diff(history), ORDER, demean=False)
        except (ValueError, ArithmeticError):
            return HOLD
    return tuple(coefficients.tolist()) if np.isfinite(coefficients).all() else HOLD


class BackgroundFitter:
    """Fits in a child process, and calls `on_fit` from a thread with each result.

    A thread alone would not do: importing statsmodels holds the interpreter's lock in bursts for seconds, and cannot
    be stopped at exit. The child ends with its input, so it never outlives this process.
    """

    def __init__(self, on_fit: Callable[[Coefficients], None]) -> None:
        self._on_fit = on_fit
        self._child: subprocess.Popen[str] | None = None
        self._waiter: threading.Thread | None = None

    def request(self, history: Sequence[float]) -> bool:
        """Start a fit and return at once. False if the last one is still running."""
        if self._waiter and self._waiter.is_alive():
            return False
        if self._child is None or self._child.poll() is not None:
            self.close()
            try:
                # -P keeps this folder off the path, where signal.py would hide the standard module.
                self._child = subprocess.Popen(
                    [sys.executable, "-P", __file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    text=True,
                    env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                )
            except OSError:
                self._on_fit(HOLD)
                return True
        self._waiter = threading.Thread(target=self._ask, args=(self._child, list(history)), name="arima", daemon=True)
        self._waiter.start()
        return True

    def close(self) -> None:
        child, self._child = self._child, None
        if child is None:
            return
        child.kill()
        if self._waiter:
            self._waiter.join()
        # Leaving the block closes the pipes and reaps the child. Input that it never read cannot be flushed.
        with contextlib.suppress(OSError), child:
            pass

    def _ask(self, child: "subprocess.Popen[str]", history: list[float]) -> None:
        assert child.stdin and child.stdout
        try:
            print(json.dumps(history), file=child.stdin, flush=True)
            coefficients = tuple(json.loads(child.stdout.readline()))
        except (OSError, ValueError):
            coefficients = HOLD
        self._on_fit(coefficients)


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(fit(json.loads(line))), flush=True)
