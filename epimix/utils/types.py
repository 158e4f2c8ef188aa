"""Names for the kinds of value that pass between stages. Nothing heavy is imported at run time."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

if TYPE_CHECKING:
    import arviz as az
    import xarray as xr
    from pytensor.tensor import TensorVariable

Tensor: TypeAlias = "TensorVariable"
Array: TypeAlias = "np.ndarray | Tensor"  # formulas are written once, for both
Scalar: TypeAlias = "float | Array"
Namespace: TypeAlias = ModuleType  # numpy or pytensor.tensor
Result: TypeAlias = "xr.DataTree | az.InferenceData"  # what pm.sample returns, from PyMC 6 and before it
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"
FilePath: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = "Mapping[str, Json] | Sequence[Json] | str | float | bool | None"


class PreliZDistribution(Protocol):
    def to_pymc(self, name: str) -> Tensor: ...


class ExtrasPrior(Protocol):
    def create_variable(self, name: str) -> Tensor: ...


PriorLike: TypeAlias = "Tensor | PreliZDistribution | ExtrasPrior"
Estimable: TypeAlias = "float | str | PriorLike"  # a number fixes it; "estimate" takes the default prior
Priors: TypeAlias = "Mapping[str, Estimable | Mapping[str, Estimable]] | str | None"


class ScipyDistribution(Protocol):
    """A frozen distribution from scipy.stats."""

    args: tuple[float, ...]
    kwds: dict[str, float]

    def mean(self) -> float: ...
    def std(self) -> float: ...
    def support(self) -> tuple[float, float]: ...
    def cdf(self, x: np.ndarray) -> np.ndarray: ...
    def sf(self, x: np.ndarray) -> np.ndarray: ...
    def ppf(self, q: np.ndarray) -> np.ndarray: ...
    def isf(self, q: np.ndarray | float) -> np.ndarray: ...
    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray: ...
