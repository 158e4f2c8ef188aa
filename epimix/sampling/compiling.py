"""From a log-density's graph to a fast function: by a tape if one can hold the graph, and otherwise by PyTensor."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad

from epimix.model.tensors import ONE_AT_A_TIME, ValueAndGradient
from epimix.sampling.tracing import Untraceable, trace
from epimix.utils import compat
from epimix.utils.progress import doing
from epimix.utils.threads import shared
from epimix.utils.types import Tensor

HEAVY = 4000  # the work in a tape, in edges, from which chains gain by running side by side


class Evaluator(NamedTuple):
    """A log-density that is ready to run. Each thread needs a `new_function`, which also gives the gradient."""

    new_function: Callable[[], ValueAndGradient]
    gains_from_threads: bool


@shared
@contextmanager
def without_advice() -> Iterator[None]:
    """Silence the compilers' advice on speed, which graphs this small do not need, and forgive a damaged cache."""
    with warnings.catch_warnings(), compat.forgiving_cache():
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Loop fusion failed|Numba will use object")
        yield


@contextmanager
def compiler() -> Iterator[None]:
    """Compile one at a time, and without fast math.

    With it, fresh code and the same code from the disk cache round differently, so a seed's draws would vary.
    """
    with ONE_AT_A_TIME, pytensor.config.change_flags(numba__fastmath=False), without_advice(), doing("Compiling"):
        yield


def evaluator(point: Tensor, density: Tensor) -> Evaluator:
    """Make a scalar graph of the vector ``point`` ready to run."""
    try:
        tape = trace(point, density)
    except Untraceable:  # a user's prior may hold any Op
        function = _compiled_by_pytensor(point, density)
        return Evaluator(new_function=lambda: function, gains_from_threads=False)
    return Evaluator(new_function=tape.function, gains_from_threads=tape.work > HEAVY)


def _compiled_by_pytensor(point: Tensor, density: Tensor) -> ValueAndGradient:
    """Return a function that keeps no state, so that threads can share it."""

    def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = kernel(values, *shared_values)
        return float(value), gradient

    with compiler():
        stable = rewrite_pregrad(density)
        function = pm.compile([point], [stable, pt.grad(stable, point)], mode="NUMBA")
        kernel = compat.kernel_of(function)
        shared_values = [variable.get_value(borrow=True) for variable in function.get_shared()]
        evaluate(np.ones(point.type.shape))  # Numba compiles on the first call
    return evaluate
