"""Compile kernels with numba, and cache the machine code on disk. With NUMBA_DISABLE_JIT=1 they run as plain Python."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
# Files with no kernel of their own, whose values are compiled into kernels.
_COMPILED_IN = ("reasons.py", "jit.py", "device.py")


@functools.cache
def cache_folder() -> str:
    """A folder named after the source of all kernels.

    numba watches only a function's own file. After an update it would run a kernel with an old callee compiled in.
    """
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for package in ("aggregator", "bess_agent", "common"):
        for path in sorted((root / package).rglob("*.py")):
            if b"\n@kernel" in (source := path.read_bytes()) or path.name in _COMPILED_IN:
                digest.update(source)
    base = Path(numba.config.CACHE_DIR or root / "common" / "__pycache__")
    return str(base / f"kernels-{digest.hexdigest()[:16]}")


def forgo_blas() -> None:
    """For a process that runs our code alone. numba loads scipy's BLAS if it can, which costs 18 MB and is not used."""
    sys.modules.setdefault("scipy.linalg.cython_blas", None)  # type: ignore[arg-type]


def kernel(function: Function) -> Function:
    """Decorate a function that is compiled on first use. Division by zero gives infinity, as in numpy."""
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, cache_folder()
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # no folder can be written, so every start compiles
        return cast(Function, numba.njit(function, error_model="numpy"))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel_inline(function: Function) -> Function:
    """The same for a small function of an inner loop, which is cached as part of its callers."""
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy"))
