"""Hourly regulation prices."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Prices:
    """`hours` is each hour's beginning on the wall clock, so the autumn's repeated hour is there twice."""

    source: str
    hours: NDArray[np.datetime64]
    capability_usd_per_mw: FloatArray
    performance_usd_per_mw: FloatArray
    notes: tuple[str, ...] = ()
