"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1, and all use of private API.

Importing this module imports nothing heavy: each function imports what it needs.
"""

from __future__ import annotations

import io
import logging
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import copy
from functools import cache, partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr

    from epimix.utils.types import Result

PYMC_6 = int(version("pymc").partition(".")[0]) >= 6
NO_REFERENCE_COUNTS = {"_nrt": False}  # an option of numba.njit

# ArviZ 0.23 says this on import, once a day, and there is nothing that users need do about it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)


def _needs_no_compiler(record: logging.LogRecord) -> bool:
    """Drop PyTensor's warning, on import, of a missing C++ compiler. Models are compiled with Numba."""
    if "g++ not detected" not in record.getMessage():
        return True
    logging.getLogger(record.name).removeFilter(_needs_no_compiler)
    return False


if "pytensor" not in sys.modules and not shutil.which("g++"):
    logging.getLogger("pytensor.configdefaults").addFilter(_needs_no_compiler)


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    """Return the groups as what pm.sample returns: a DataTree, or an InferenceData with PyMC 5."""
    if PYMC_6:
        from epimix.utils.trees import DataTree

        return DataTree.from_dict(dict(groups))
    from epimix.utils.inference_data import InferenceData
    from epimix.utils.trees import Dataset

    return InferenceData(**{name: Dataset.of(group) for name, group in groups.items()})


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return a result's groups, as datasets."""
    if getattr(result, "children", None):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if hasattr(result, "data_vars"):
        raise TypeError(
            "This is one group of a result, as az.thin and az.extract return, and the whole result is needed. "
            "To thin it, use idata.sel(draw=slice(None, None, 2))."
        )
    if hasattr(result, "groups") and hasattr(result, "posterior"):
        return {name: getattr(result, name) for name in result.groups()}
    raise TypeError(f"Expected a result from em.fit, em.sample or pm.sample, not {type(result).__name__}.")


def labeller(names: Mapping[str, str]) -> Any:
    """Return the ArviZ labeller that shows variables under these other names."""
    if PYMC_6:
        from arviz_base.labels import MapLabeller
    else:
        from arviz.labels import MapLabeller  # type: ignore[no-redef]
    return MapLabeller(var_name_map=dict[Any, Any](names))


def differentiable(op_type: Any) -> Any:
    """Give an Op's ``pullback`` the name ``L_op`` too, by which PyTensor 2 knows it. This is a class decorator."""
    if not PYMC_6:
        op_type.L_op = op_type.pullback
    return op_type


def call_random(op: Any, *parameters: Any) -> Any:
    """Apply a RandomVariable, with a generator of its own."""
    import numpy as np
    import pytensor

    generator = pytensor.shared(np.random.default_rng())
    _, variable = op.make_node(generator, None, *parameters).outputs
    return variable


def forget_rewritten_ops() -> None:
    """Empty the caches in which PyMC's own rewriters keep every Op that ``model.logp`` has shown them.

    An outbreak's Op holds its data and its likelihood, so each fit would otherwise stay in memory for good.
    """
    from pymc.logprob.rewriting import logprob_rewrites_db

    waiting = [rewriter for named in logprob_rewrites_db.__db__.values() for rewriter in named]
    while waiting:
        rewriter = waiting.pop()
        if hasattr(rewriter, "node_tracker"):
            rewriter.node_tracker.get_trackers.cache_clear()
        waiting += getattr(rewriter, "data", [])  # the parts of a sequence of rewriters


def register_numba(op_type: type, make: Callable[..., Any], cache_version: int | None = None) -> None:
    """Give an Op a Numba implementation. Graphs that use it are cached on disk only if it has a ``cache_version``."""
    from pytensor.link.numba.dispatch import basic

    if cache_version is None:
        basic.numba_funcify.register(op_type)(lambda op, node=None, **_: make(op))
    else:
        basic.register_funcify_default_op_cache_key(op_type)(lambda op, node=None, **_: (make(op), cache_version))


def register_distribution(op_type: type) -> None:
    """Have PyMC ask a RandomVariable's ``distribution`` for its log-density, support point and draws."""
    import numba
    from pymc.distributions.distribution import _support_point
    from pymc.logprob.abstract import _logprob
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify

    _logprob.register(op_type)(lambda op, values, rng, size, x, **_: op.distribution.logp(values[0], x))
    _support_point.register(op_type)(lambda op, *_: op.distribution.support_point())

    @numba_core_rv_funcify.register(op_type)
    def _(op: Any, node: Any) -> Any:
        draw = op.seeded_draw
        returned = numba.float64
        if op.ndim_supp:
            returned = numba.types.Array(numba.float64, op.ndim_supp, "C")

        @numba.njit
        def core(rng: Any, x: Any) -> Any:
            seed = rng.integers(0, 2**62)
            parameters = x.copy()
            with numba.objmode(value=returned):
                value = draw(seed, parameters)
            return value  # noqa: RET504 - Numba cannot return from within that block

        return core, None


def refuse_conditioning(variable: Any, message: str) -> None:
    """Make pm.do and pm.observe raise. They offer no hook, but do ask the variable's type to check the new value."""
    variable.type = copy(variable.type)
    variable.type.filter_variable = partial(_filter_variable, copy(variable.type), message)


def _filter_variable(plain: Any, message: str, *arguments: Any, **options: Any) -> Any:
    """Raise if the caller is pm.do or pm.observe. For any other, do as the ``plain`` type does."""
    if sys._getframe(1).f_globals.get("__name__") == "pymc.model.transform.conditioning":
        raise ValueError(message)
    return plain.filter_variable(*arguments, **options)


def default_transform(dist: Any) -> Any:
    """Return the transform that PyMC would give a variable of this distribution, which may be None."""
    from pymc.distributions.transforms import _default_transform

    return _default_transform(dist.owner.op, dist)


def with_variables_of(model: Any, other: Any) -> Any:
    """Return a copy of a model, in which the free variables of another take the place of those of the same name."""
    from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
    from pymc.pytensorf import toposort_replace

    graph, in_graph = fgraph_from_model(model)
    _, in_other_graph = fgraph_from_model(other)
    replacements = [(in_graph[model[variable.name]], in_other_graph[variable].owner) for variable in other.free_RVs]
    # A node belongs to one graph, so each is made again.
    toposort_replace(graph, [(old, node.op(*node.inputs)) for old, node in replacements])
    return model_from_fgraph(graph, mutate_fgraph=True)


def default_step(model: Any, point: Any, target_accept: float) -> Any:
    """Return the step methods that pm.sample would choose, as one step."""
    from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
    from pymc.step_methods import NUTS, STEP_METHODS, CompoundStep

    _, chosen = assign_step_methods(model, methods=STEP_METHODS)
    options = {}
    if NUTS in chosen:
        options["nuts"] = {"target_accept": target_accept}
    steps = instantiate_steppers(
        model, [], chosen, step_kwargs=options, initial_point=point, compile_kwargs={"mode": "NUMBA"}
    )
    if not isinstance(steps, list):
        steps = [steps]
    return CompoundStep(steps)


def begin_chain(step: Any, rng: Any, tune: int, draws: int) -> None:
    """Make one of PyMC's steps ready for a new chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.reset_tuning()


def kernel_of(function: Any) -> Callable[..., Any]:
    """Return the Numba function inside a compiled PyTensor one. It takes the inputs and then the shared variables.

    Unlike its wrapper it keeps no state, so chains can share it.
    """
    return function.vm.jit_fn


@cache
def linking_compiler() -> type:
    """Return a Numba pipeline for a kernel that only other kernels call.

    Numba optimises each function along with all that it calls, and turns that into machine code. So code that is five
    calls deep goes through both five times, though only the last result ever runs. This pipeline leaves both to the
    kernel that Python calls.
    """
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class NoEngine:
        def set_env(self, *_: object) -> None:
            """Do nothing, since there is no machine code to hold a pointer to the environment."""

    class Library(JITCodeLibrary):
        codegen = NoEngine()

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalize_dynamic_globals()
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Linking(Compiler):
        def compile_extra(self, function: Any) -> Any:
            self.state.library = Library(self.state.targetctx.codegen(), function.__qualname__)
            return super().compile_extra(function)

    return Linking


def cache_on_disk(kernel: Any) -> None:
    """Have Numba keep a kernel in `KernelFiles`. This raises RuntimeError if no cache folder is writable."""
    import numba
    from numba.core.caching import FunctionCache
    from numba.core.serialize import dumps

    from epimix.utils.kernel_cache import KernelFiles

    class Cache(FunctionCache):
        def save_overload(self, signature: Any, compiled: Any) -> None:
            with suppress(OSError):  # Numba first tests the folder, which fails if the disk has filled up
                super().save_overload(signature, compiled)

    if numba.config.DISABLE_JIT:
        return
    on_disk = Cache(kernel.py_func)
    name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
    on_disk._cache_file = KernelFiles(on_disk.cache_path, name, numba.__version__, dumps)
    kernel._cache = on_disk


@contextmanager
def forgiving_cache() -> Iterator[None]:
    """Have Numba compile again what it cannot read from its disk cache, and go on if it cannot write there.

    PyTensor keeps its compiled graphs in that cache, where one truncated file would break every later run.
    """
    from numba.core.caching import IndexDataCacheFile

    def forgiving(method: Callable[..., Any], failure: type[Exception], instead: object) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with suppress(failure):
                return method(*arguments)
            return copy(instead)

        return call

    files = IndexDataCacheFile
    originals = {name: getattr(files, name) for name in ("_load_index", "_load_data", "save")}
    files._load_index = forgiving(files._load_index, Exception, instead={})  # unpickling can raise nearly anything
    files._load_data = forgiving(files._load_data, Exception, instead=None)
    files.save = forgiving(files.save, OSError, instead=None)
    try:
        yield
    finally:
        for name, method in originals.items():
            setattr(files, name, method)


def awaits_compiling(kernel: Any) -> bool:
    """Say whether a kernel has a disk cache, which is still empty."""
    files = getattr(getattr(kernel, "_cache", None), "_cache_file", None)
    return files is not None and not files.exist()


def sheet_xml(page: Any) -> bytes:
    """Return the source of one of openpyxl's read-only worksheets."""
    with page._get_source() as source:
        return source.read()


def sheet_rows(page: Any, xml: bytes) -> Iterator[tuple[int, bool, list[tuple[int, object, bool, bool]]]]:
    """Yield each stored row's number, whether it is hidden, and its cells.

    A cell is its column, its value, whether it is a formula, and whether that gave text. openpyxl's own rows are padded
    with empty cells, and show either a formula or its value.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            is_formula = element.find(FORMULA_TAG) is not None
            is_text = element.get("t") == "str" and element.find(VALUE_TAG) is not None
            return cell["column"] - 1, cell["value"], is_formula, is_text

        def parse_extensions(self, element: Any) -> None:
            """Skip the extensions, which would only draw warnings."""

    book = page.parent
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    parser = Parser(io.BytesIO(xml), page._shared_strings, data_only=True, epoch=book.epoch, **formats)
    for number, cells in parser.parse():
        dimensions = parser.row_dimensions.pop(str(number), {})
        is_hidden = dimensions.get("hidden") in ("1", "true")
        yield number, is_hidden, cells


def stata_formats_and_label_sets(reader: Any) -> tuple[list[str], list[str]]:
    """Return each variable's display format and the name of its set of value labels, from pandas' Stata reader."""
    return reader._fmtlist, reader._lbllist
