"""NUTS through nutpie, compiling each shape of model only once in a process."""

from __future__ import annotations

import threading
from collections import OrderedDict
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors, toposort
from threadpoolctl import threadpool_limits

from epimix import compat
from epimix.inference.model import Built
from epimix.likelihoods.tensors import Swappable

MAX_COMPILED = 16
_compiled: OrderedDict[tuple[Any, ...], Any] = OrderedDict()
_compiling = threading.Lock()


def _shape_of(graph: Any, argument: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """A key that is equal for graphs that differ only in the values of their shared variables, and those variables."""
    inputs = [argument, *(v for v in ancestors([graph], blockers=[argument]) if v.owner is None)]
    number = {variable: i for i, variable in enumerate(inputs)}
    key: list[Any] = [(v.type, np.asarray(v.data).tobytes() if isinstance(v, Constant) else v.name) for v in inputs]
    for node in toposort([graph], blockers=inputs):
        key.append((node.op, *(number[v] for v in node.inputs)))
        number |= {variable: len(number) + i for i, variable in enumerate(node.outputs)}
    return tuple(key), [v for v in inputs if isinstance(v, SharedVariable)]


def log_posterior(built: Built, coordinates: Any) -> Any:
    """The model's own log-density, with every number that depends on the data or the priors left open."""
    b, parameters = Swappable("outbreak"), built.law.parameters
    ridge = built.law.ridge_in(b)
    values, _, log_jacobian = ridge.walk(coordinates, False, pt)
    free = pt.stack(values)
    prior = sum(parameters.log_densities(free, b)) + log_jacobian
    return prior + built.likelihood.logp(pt.stack(parameters.slots(free, b)), b)


def compiled(built: Built) -> Any:
    with pm.Model(model=None) as model:
        density = log_posterior(built, coordinates := pm.Flat("coordinates", shape=built.law.shape))
        pm.Potential("posterior", density)
    key, shared = _shape_of(density, coordinates)
    with _compiling:
        if key not in _compiled:
            _compiled[key] = nutpie.compile_pymc_model(model, var_names=[])
            if len(_compiled) > MAX_COMPILED:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        program = _compiled[key]
    used = {variable.name for variable in program.shared_var_keys}
    return program.with_data(**{v.name: v.get_value(borrow=True) for v in shared if v.name in used})


def sample_nuts(built: Built, seed: int, **options: Any) -> tuple[np.ndarray, Any]:
    """The free parameters by chain and draw, and the sampler's statistics."""
    program = compat.with_starts(compiled(built), built.law.jittered)
    with threadpool_limits(1):  # the chains are the threads
        groups = compat.groups_of(nutpie.sample(program, seed=seed, save_warmup=False, **options))
    statistics = groups["sample_stats"].rename(logp="lp", depth="tree_depth", mean_tree_accept="acceptance_rate")
    kept = ["diverging", "energy", "lp", "tree_depth", "n_steps", "step_size", "acceptance_rate"]
    return built.law.ridge.backward(groups["posterior"]["coordinates"].to_numpy()), statistics[kept].drop_attrs()
