"""Compile kernels with numba, and cache the machine code on disk."""

import functools
import hashlib
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from common.numerics.arrays import Records

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_compiled: dict[Any, Any] = {}


@functools.cache
def cache_folder() -> str:
    """A folder named after the source of all kernels.

    numba watches only a function's own file. After an update it would run a kernel with an old callee compiled in.
    """
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for package in ("aggregator", "bess_agent", "common"):
        for path in sorted((root / package).rglob("*.py")):
            if b"\n@kernel" in (source := path.read_bytes()) or path.name in ("reasons.py", "jit.py"):
                digest.update(source)
    base = Path(numba.config.CACHE_DIR or root / "common" / "__pycache__")
    return str(base / f"kernels-{digest.hexdigest()[:16]}")


def forgo_blas() -> None:
    """For a process that is ours alone. numba loads scipy's BLAS if it can, which costs 18 MB and no kernel uses."""
    name = "scipy.linalg.cython_blas"
    if name not in sys.modules:
        sys.modules[name] = None  # type: ignore[assignment]
        try:
            importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[name]


def kernel(function: Function) -> Function:
    """Decorate a function that is compiled on first use. Division by zero gives infinity, as in numpy."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, cache_folder()
    try:
        return cast(Function, numba.njit(function, cache=True, **_OPTIONS))
    except RuntimeError:  # no folder can be written, so every start compiles
        return cast(Function, numba.njit(function, **_OPTIONS))
    finally:
        numba.config.CACHE_DIR = users_folder


def kernel_inline(function: Function) -> Function:
    """The same for a small function of an inner loop, which is cached as part of its callers."""
    return cast(Function, numba.njit(function, forceinline=True, **_OPTIONS))


def compiled_for(function: Function, *arguments: Any) -> Function:
    """A kernel's machine code for arguments like these, for a caller whose arrays are always contiguous and alike.

    Calling it spares numba's search for the types, which takes as long as a site's arithmetic.
    """
    key = (function, *((each.dtype, each.ndim) if isinstance(each, np.ndarray) else type(each) for each in arguments))
    if key not in _compiled:
        _compiled[key] = cast(Any, function).compile(tuple(map(numba.typeof, arguments)))
    return cast(Function, _compiled[key])


def _borrowed(_: Any, array: Any) -> Any:
    def without_owner(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return array(array), without_owner


# In a kernel that Python calls, a view of an argument whose references are not counted. numba counts them at each call
# of another kernel, atomically, which takes a tenth of a step. The view must not be returned.
borrowed = cast(Callable[[Records], Records], intrinsic(_borrowed))
