"""Array types shared by the whole project."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
# A structured array and one row of it. The dtype constant named beside each use lists the fields.
Records: TypeAlias = NDArray[Any]
Record: TypeAlias = Any


class _Row(np.void):  # type: ignore[misc]
    """A row whose fields are attributes, as they are in a compiled kernel. So a kernel also runs as plain Python."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except (IndexError, ValueError):
            raise AttributeError(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def record_type(fields: Iterable[Any]) -> np.dtype:
    """The dtype of records that kernels use. No field may have the name of an array's attribute, such as `flags`."""
    return np.dtype((_Row, list(fields)))


def float_fields(*names: str) -> list[tuple[str, str]]:
    """Fields of a structured dtype, all little-endian doubles."""
    return [(name, "<f8") for name in names]


def int_fields(*names: str) -> list[tuple[str, str]]:
    return [(name, "<i8") for name in names]


def paired_fields(*names: str) -> list[tuple[str, str, int]]:
    """Fields that hold a double for each direction: discharge, then charge."""
    return [(name, "<f8", 2) for name in names]
