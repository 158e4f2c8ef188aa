"""NUTS through nutpie, compiling each shape of model only once.

nutpie's own PyMC front end wraps every model in code that cannot be cached, which takes far longer than sampling
these small models. Here it calls PyTensor's compiled function, which is cached on disk and reused in the process.
"""

from __future__ import annotations

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeAlias

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort
from threadpoolctl import threadpool_limits

from epimix.model.build import ModelParts
from epimix.model.tensors import SharedTensors
from epimix.utils import compat
from epimix.utils.threads import shared
from epimix.utils.types import Tensor

Kernel: TypeAlias = Callable[..., tuple[float, np.ndarray]]
HEAVY = 100_000  # numbers read in one evaluation, from which chains gain by running side by side
MAX_COMPILED = 16
_compiled: OrderedDict[tuple[object, ...], tuple[list[str], Kernel, Kernel]] = OrderedDict()
_compiling = threading.Lock()


def _shape_of(graph: Tensor) -> tuple[tuple[object, ...], list[Tensor]]:
    """A key that is equal for graphs that differ only in the values of their shared variables, and the inputs."""
    inputs = [variable for variable in ancestors([graph]) if variable.owner is None]
    number = {variable: i for i, variable in enumerate(inputs)}
    key: list[object] = [(v.type, np.asarray(v.data).tobytes() if isinstance(v, Constant) else v.name) for v in inputs]
    for node in toposort([graph]):
        key.append((node.op, *(number[v] for v in node.inputs)))
        number |= {variable: len(number) + i for i, variable in enumerate(node.outputs)}
    return tuple(key), inputs


def log_posterior(parts: ModelParts, coordinates: Tensor) -> Tensor:
    """The model's own log-density, with every number that depends on the data or the priors left open."""
    b, joint = SharedTensors("outbreak"), parts.prior.joint
    ridge = parts.prior.ridge_in(b)
    values, _, log_jacobian = ridge.walk(coordinates, False, pt)
    free, scores = pt.stack(values), None
    prior = sum(joint.log_densities(free, b)) + log_jacobian
    if joint.groups:
        scores, log_jacobian = parts.prior.scores(joint.tensor(free, b), coordinates[len(joint.names) :], b)
        prior = prior + log_jacobian - (scores**2).sum() / 2
    return prior + parts.likelihood.logp(joint.tensor(free, b, scores), b)


def _start(parts: ModelParts, seed: int) -> np.ndarray:
    """Coordinates: the `Ridge`'s, and then one for each varying group."""
    return np.append(
        parts.prior.jittered(seed), np.random.default_rng([seed, 1]).normal(0, 0.3, parts.prior.joint.groups)
    )


one_thread = shared(lambda: threadpool_limits(1))


@shared
@contextmanager
def without_advice() -> Iterator[None]:
    """Silence the compilers' advice on speed, which graphs this small do not need."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS|Loop fusion failed")
        yield


@contextmanager
def compiler() -> Iterator[None]:
    """Compile one at a time, and without fast math.

    With it, fresh code and the same code from the disk cache round differently, so a seed's draws would vary.
    """
    with _compiling, pytensor.config.change_flags(numba__fastmath=False), without_advice():
        yield


def _without_gil(kernel: Kernel) -> Kernel:
    return numba.njit(nogil=True)(lambda *arguments: kernel(*arguments))


def compiled(parts: ModelParts) -> tuple[Callable[[np.ndarray], tuple[float, np.ndarray]], bool]:
    """A function from coordinates to the log posterior and its gradient, and whether it frees the GIL."""
    coordinates = pt.tensor("coordinates", shape=_start(parts, 0).shape, dtype="float64")
    density = log_posterior(parts, coordinates)
    key, inputs = _shape_of(density)
    values = {v.name: v.get_value(borrow=True) for v in inputs if isinstance(v, SharedVariable)}
    with compiler():
        if key not in _compiled:
            density = rewrite_pregrad(density)
            function = pm.compile([coordinates], [density, pt.grad(density, coordinates)], mode="NUMBA")
            kernel = compat.kernel_of(function)
            _compiled[key] = [variable.name for variable in function.get_shared()], kernel, _without_gil(kernel)
            if len(_compiled) > MAX_COMPILED:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        names, *kernels = _compiled[key]
    arguments = [values[name] for name in names]
    heavy = sum(np.size(getattr(v, "data", 0)) for v in inputs) + sum(a.size for a in arguments) > HEAVY
    kernel = kernels[heavy]

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = kernel(point, *arguments)
        return float(value), gradient

    with compiler():
        evaluate(_start(parts, 0))  # Numba compiles on the first call
    return evaluate, heavy


def sample_nuts(parts: ModelParts, seed: int, cores: int, **options: float) -> tuple[np.ndarray, xr.Dataset]:
    """``x`` by chain and draw, and the sampler's statistics."""
    (evaluate, heavy), (size,) = compiled(parts), _start(parts, 0).shape
    program = from_pyfunc(
        size,
        lambda: evaluate,
        lambda *_: lambda point: {"coordinates": point},
        [np.dtype(float)],
        [(size,)],
        ["coordinates"],
        make_initial_point_fn=partial(_start, parts),
    )
    with one_thread():  # the chains are the threads
        result = nutpie.sample(program, seed=seed, cores=cores if heavy else 1, save_warmup=False, **options)
    groups = compat.groups_of(result)
    statistics = groups["sample_stats"].rename(logp="lp", depth="tree_depth", mean_tree_accept="acceptance_rate")
    kept = ["diverging", "energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate"]
    own, scores = np.split(groups["posterior"]["coordinates"].to_numpy(), parts.prior.shape, axis=-1)
    joint, free = parts.prior.joint, parts.prior.ridge.backward(own)
    scores = parts.prior.scores(joint.free.vector(free), scores)[0] if joint.groups else scores
    return joint.pooled(free, scores), statistics[kept].drop_attrs()
