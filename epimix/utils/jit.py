"""Numba compilation with the package's settings."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from epimix.utils import compat

Kernel: TypeAlias = Callable[..., Any]
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: Kernel, **options: bool) -> Kernel:
    """Compile a kernel that Python calls, and cache it on disk if any cache folder is writable."""
    try:
        return numba.njit(cache=True, **OPTIONS, **options)(function)
    except RuntimeError:
        return numba.njit(**OPTIONS, **options)(function)


def lean_jit(function: Kernel) -> Kernel:
    """As `jit`, for a kernel that makes no arrays. Counting references would take most of its time."""
    return jit(function, **compat.NO_REFERENCE_COUNTS)


def inner(function: Kernel, **options: bool) -> Kernel:
    """A kernel that only other kernels call. It compiles sooner, with no code to take Python's arguments."""
    return register_jitable(**OPTIONS, **options)(function)


def lean(function: Kernel) -> Kernel:
    """As `inner`, for a kernel that makes no arrays."""
    return inner(function, **compat.NO_REFERENCE_COUNTS)


def inlined(function: Kernel) -> Kernel:
    """As `lean`, for a kernel that is called so often that passing its arguments would take most of its time."""
    return inner(function, forceinline=True, **compat.NO_REFERENCE_COUNTS)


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
