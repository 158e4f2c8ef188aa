"""Numba compilation with the package's settings."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from epimix.utils import compat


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


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `lean`, for a kernel that is called so often that passing its arguments would take most of its time."""
    return jit(function, forceinline=True, **compat.NO_REFERENCE_COUNTS)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """In a kernel: start loading ``array[index]`` into the cache, without waiting for it. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(hint, [builder.bitcast(builder.gep(data, [arguments[1]]), byte), flag(0), flag(3), flag(1)])

    return numba.void(array, index), generate
