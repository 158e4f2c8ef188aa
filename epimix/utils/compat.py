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
from copy import copy
from functools import partial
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
    """PyTensor says this once, on import, but models are compiled with Numba, which needs no C++ compiler."""
    if "g++ not detected" not in record.getMessage():
        return True
    logging.getLogger(record.name).removeFilter(_needs_no_compiler)
    return False


if "pytensor" not in sys.modules and not shutil.which("g++"):
    logging.getLogger("pytensor.configdefaults").addFilter(_needs_no_compiler)


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    if PYMC_6:
        import xarray as xr

        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """A result's groups, as datasets."""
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
    if PYMC_6:
        from arviz_base.labels import MapLabeller
    else:
        from arviz.labels import MapLabeller  # type: ignore[no-redef]
    return MapLabeller(var_name_map=dict[Any, Any](names))


def differentiable(op_type: Any) -> Any:
    """Class decorator: PyTensor 2 calls an Op's ``pullback`` ``L_op``."""
    if not PYMC_6:
        op_type.L_op = op_type.pullback
    return op_type


def call_random(op: Any, *parameters: Any) -> Any:
    """Apply a RandomVariable, with a generator of its own."""
    import numpy as np
    import pytensor

    return op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters).outputs[1]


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
        returned = numba.types.Array(numba.float64, op.ndim_supp, "C") if op.ndim_supp else numba.float64

        @numba.njit
        def core(rng: Any, x: Any) -> Any:
            seed, own = rng.integers(0, 2**62), x.copy()
            with numba.objmode(value=returned):
                value = draw(seed, own)
            return value

        return core, None


def refuse_conditioning(variable: Any, message: str) -> None:
    """Make pm.do and pm.observe raise. They offer no hook, but do ask the variable's type to check the new value."""
    variable.type = copy(variable.type)
    variable.type.filter_variable = partial(_filter_variable, copy(variable.type), message)


def _filter_variable(plain: Any, message: str, *arguments: Any, **options: Any) -> Any:
    if sys._getframe(1).f_globals.get("__name__") == "pymc.model.transform.conditioning":
        raise ValueError(message)
    return plain.filter_variable(*arguments, **options)


def default_step(model: Any, point: Any, target_accept: float) -> Any:
    """The step methods that pm.sample would choose."""
    from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
    from pymc.step_methods import NUTS, STEP_METHODS, CompoundStep

    _, chosen = assign_step_methods(model, methods=STEP_METHODS)
    options = {"nuts": {"target_accept": target_accept}} if NUTS in chosen else {}
    steps = instantiate_steppers(
        model, [], chosen, step_kwargs=options, initial_point=point, compile_kwargs={"mode": "NUMBA"}
    )
    return CompoundStep(steps if isinstance(steps, list) else [steps])


def begin_chain(step: Any, rng: Any, tune: int, draws: int) -> None:
    step.setup_chain(rng, tune, draws) if hasattr(step, "setup_chain") else step.set_rng(rng)
    step.reset_tuning()


def kernel_of(function: Any) -> Callable[..., Any]:
    """The Numba function inside a compiled PyTensor one. It takes the inputs and then the shared variables.

    Unlike its wrapper it keeps no state, so chains can share it.
    """
    return function.vm.jit_fn


def sheet_xml(page: Any) -> bytes:
    """The source of one of openpyxl's read-only worksheets."""
    with page._get_source() as source:
        return source.read()


def sheet_rows(page: Any, xml: bytes) -> Iterator[tuple[int, bool, list[tuple[int, object, bool, bool]]]]:
    """Each stored row's number, whether it is hidden, and its cells: column, value, whether a formula, whether text.

    openpyxl's own rows are padded with empty cells, and show either a formula or its value.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell, text = super().parse_cell(element), element.get("t") == "str" and element.find(VALUE_TAG) is not None
            return cell["column"] - 1, cell["value"], element.find(FORMULA_TAG) is not None, text

        def parse_extensions(self, element: Any) -> None:
            """They would only draw warnings."""

    book = page.parent
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    parser = Parser(io.BytesIO(xml), page._shared_strings, data_only=True, epoch=book.epoch, **formats)
    for number, cells in parser.parse():
        yield number, parser.row_dimensions.pop(str(number), {}).get("hidden") in ("1", "true"), cells
