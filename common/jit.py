"""Compile kernels with numba, and cache the machine code on disk."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _cache_folder() -> str:
    """A folder named after the source of all kernels.

    numba watches only a function's own file. After an update it would run a kernel with an old callee compiled in.
    """
    root = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for package in ("aggregator", "bess_agent", "common"):
        for path in sorted((root / package).rglob("*.py")):
            if b"@kernel" in (source := path.read_bytes()) or path.name == "reasons.py":
                digest.update(source)
    base = Path(numba.config.CACHE_DIR or root / "common" / "__pycache__")
    return str(base / f"kernels-{digest.hexdigest()[:16]}")


def _compile(function: Function, **options: Any) -> Function:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:  # no folder can be written, so every start compiles
        return cast(Function, numba.njit(function, error_model="numpy", **options))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel(function: Function) -> Function:
    """Decorate a function that is compiled on first use. Division by zero gives infinity, as in numpy."""
    return _compile(function)


def kernel_inline(function: Function) -> Function:
    """The same for a small function of an inner loop, where a call would cost more than the work."""
    return _compile(function, forceinline=True)
