"""Array types shared by the whole project."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
# A structured array and one row of it. The dtype constant named beside each use lists the fields.
Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any


def float_fields(*names: str) -> list[tuple[str, str]]:
    """Fields of a structured dtype, all little-endian doubles."""
    return [(name, "<f8") for name in names]
