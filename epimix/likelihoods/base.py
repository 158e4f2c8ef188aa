"""What the log-densities share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from epimix.data.final_size import household_cases, outside_pressure
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.setting import Setting


@dataclass(frozen=True)
class Rows:
    """Terms of a log-density. Household ``household[k]`` has one term, equal to that in row ``row[k]``."""

    name: str
    household: np.ndarray
    row: np.ndarray | None = None  # None: no two are alike
    rows: int = 0  # how many there are, if the last ones may be unused

    @cached_property
    def count(self) -> np.ndarray:
        assert self.row is not None
        return np.bincount(self.row, minlength=self.rows).astype(float)

    def add(self, values: Any, b: Backend, households: int | None) -> Any:
        """The sum of the terms: in all, or within each of ``households`` households."""
        if households is None:
            return (values if self.row is None else values * b.data(f"{self.name}.count", self.count)).sum()
        if self.row is not None:
            values = values[b.data(f"{self.name}.row", self.row)]
        return b.add_up(values, b.data(f"{self.name}.household", self.household), households)


@dataclass(frozen=True)
class Sketch:
    """A rough Poisson model of the data, good enough for starting values and for laying out coordinates.

    ``pressure`` has one row a case and one column a route; ``exposure`` is the whole population's, by route.
    """

    pressure: np.ndarray
    exposure: np.ndarray

    @classmethod
    def from_final_size(cls, setting: Setting) -> Sketch:
        data, population = setting.data, setting.data.population
        housemates = household_cases(population, data.case)[population.household] - data.case
        pressure = np.column_stack([housemates / 2, outside_pressure(data)]) * setting.period("infectious").mean
        pressure = np.pad(pressure, ((0, 0), (0, len(setting.routes) - pressure.shape[1])))
        return cls(pressure[data.case], (1 - data.case / 2) @ pressure)

    def fit(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rates by EM and their information matrix, under exponential priors of mean ``unit``."""
        step = len(self.pressure) // 20_000 + 1
        pressure = self.pressure[::step][self.pressure[::step].sum(1) > 0]
        rates = unit
        for _ in range(50):
            rates = (1 + step * rates * (pressure.T @ (1 / (pressure @ rates)))) / (self.exposure + 1 / unit)
        score = pressure / (pressure @ rates)[:, None]
        return rates, step * score.T @ score + np.diag(rates**-2.0)


class Likelihood:
    """A log-density over the slots of a setting."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.population = setting, setting.data.population

    def logp(self, x: Any, b: Backend = NUMPY, households: int | None = None) -> Any:
        """The log-likelihood at slots ``x``; given the number of ``households``, one term for each."""
        raise NotImplementedError

    def sketch(self) -> Sketch:
        return Sketch.from_final_size(self.setting)

    def require_sources(self, x: np.ndarray) -> None:
        """Name the cases that nobody could have infected, when the slots that are 0 in ``x`` stay so."""
        raise NotImplementedError

    def susceptibility(self, x: Any, b: Backend) -> Any:
        """Each susceptibility profile's multiplier."""
        return self.setting.susceptibility.by_profile(x[self.setting.where["susceptibility_ratio"]], b.xp)
