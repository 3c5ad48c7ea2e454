"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, and so vectorised; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS = {"fastmath": _FAST_MATH, "error_model": "numpy"}


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile on first use, keep the code on disk, and release the interpreter's lock to run it."""
    try:
        return numba.njit(function, nogil=True, cache=True, **_OPTIONS)
    except RuntimeError:  # a read-only installation, and no home folder to keep the code in
        return numba.njit(function, nogil=True, **_OPTIONS)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it."""
    return numba.njit(function, forceinline=True, **_OPTIONS)
