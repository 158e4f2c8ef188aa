"""Numba compilation with the package's settings."""

from collections.abc import Callable
from typing import Any

import numba

from epimix import compat


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a kernel, and cache it on disk if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jit`, for a kernel that makes no arrays. Counting references would take most of its time."""
    return jit(function, **compat.NO_REFERENCE_COUNTS)
