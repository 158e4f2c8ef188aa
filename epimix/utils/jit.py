"""Numba compilation with the package's settings."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from epimix.utils import compat

Kernel: TypeAlias = Callable[..., Any]
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: Kernel, **options: bool) -> Kernel:
    """Compile a kernel that Python calls, and cache it on disk if any cache folder is writable."""
    kernel = numba.njit(**OPTIONS, **options)(function)
    with suppress(RuntimeError):
        compat.cache_on_disk(kernel)
    return kernel


def lean_jit(function: Kernel) -> Kernel:
    """Compile as `jit` does, for a kernel that makes no arrays. Counting references would take most of its time."""
    return jit(function, **compat.NO_REFERENCE_COUNTS)


def inner(function: Kernel, **options: bool) -> Kernel:
    """Mark a kernel that only other kernels call. It gets no machine code of its own, so it compiles sooner."""
    return register_jitable(**OPTIONS, **options, pipeline_class=compat.linking_compiler())(function)


def lean(function: Kernel) -> Kernel:
    """Mark an `inner` kernel that makes no arrays."""
    return inner(function, **compat.NO_REFERENCE_COUNTS)


def inlined(function: Kernel) -> Kernel:
    """Mark a `lean` kernel that is called so often that passing its arguments would take most of its time."""
    return inner(function, forceinline=True, **compat.NO_REFERENCE_COUNTS)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Make a kernel start loading ``array[index]`` into the cache, without waiting for it. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = ir.IntType(8).as_pointer()
        flag = ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_reading = flag(0)
        keep_close = flag(3)
        is_data = flag(1)
        builder.call(hint, [address, for_reading, keep_close, is_data])

    return numba.void(array, index), generate
