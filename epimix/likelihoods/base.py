"""What the log-densities share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import FreeParameters
from epimix.data.final_size import attack_rate
from epimix.data.population import Population
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.theory.transmission import household_patterns
from epimix.utils.types import Array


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

    def add(self, values: Array, b: Backend, households: int | None) -> Array:
        """The sum of the terms: in all, or within each of ``households`` households."""
        if households is None:
            return (values if self.row is None else values * b.data(f"{self.name}.count", self.count)).sum()
        if self.row is not None:
            values = values[b.data(f"{self.name}.row", self.row)]
        return b.add_up(values, b.data(f"{self.name}.household", self.household), households)


class Ascertainment:
    """The chance that each household has a case, by which a design that lists only those divides."""

    def __init__(self, population: Population, row: np.ndarray) -> None:
        patterns, which = household_patterns(population, row)
        self.member, self.patterns = np.concatenate(patterns), len(patterns)
        self.pattern = np.repeat(np.arange(len(patterns)), list(map(len, patterns)))
        self.rows = Rows("ascertained", np.arange(len(which)), which)

    def logp(self, log_escape: Array, b: Backend, households: int | None) -> Array:
        """``log_escape`` is, for each row of people, the log of the chance of no case from outside."""
        members, pattern = log_escape[b.data("ascertained.member", self.member)], b.data("ascertained.of", self.pattern)
        none = b.add_up(members, pattern, b.data("ascertained.patterns", self.patterns))
        return self.rows.add(b.xp.log(-b.xp.expm1(none)), b, households)


def attack_rates(analysis: Analysis) -> np.ndarray:
    """For each person and route, the attack rate of their unit times the mean infectious period; 1 for the background.

    It is 0 at home, where chains of infection are summed and not averaged.
    """
    data, mean = analysis.data, analysis.period("infectious").mean
    columns = [attack_rate(data, level) * mean * (level.rate != "lambda_H") for level in analysis.levels]
    return np.column_stack([*columns, *[np.ones(len(data.case))] * analysis.has_background])


@dataclass(frozen=True)
class PoissonApproximation:
    """A rough model of the data, good enough for starting values and for laying out coordinates.

    ``pressure`` has one row a case and one column a route; ``exposure`` is the whole population's, by route.
    """

    pressure: np.ndarray
    exposure: np.ndarray

    @classmethod
    def from_final_size(cls, analysis: Analysis) -> PoissonApproximation:
        data, pressure = analysis.data, attack_rates(analysis)
        if analysis.population.has_households:
            pressure[:, 0] = (analysis.levels[0].count(data.case) - data.case) / 2 * analysis.period("infectious").mean
        at_risk = ~data.conditioned_on | analysis.design.closed
        exposure = (at_risk * (1 - data.case / 2)) @ pressure
        if analysis.has_background:
            exposure[-1] *= analysis.time_at_risk
        return cls(pressure[data.case & at_risk], exposure)

    def guess(self, free: FreeParameters) -> tuple[np.ndarray, np.ndarray]:
        """Rough values of the free parameters, and their information matrix."""
        values, information = free.typical.copy(), np.diag(free.typical**-2.0)
        live = np.flatnonzero(((free.index >= 0) | (free.fixed > 0))[: len(self.exposure)])
        values[live], information[np.ix_(live, live)] = self._fit(live, free.typical[live])
        spread = 1.0 * (free.index[:, None] == np.arange(len(free.names)))
        return values @ spread / spread.sum(0), spread.T @ information @ spread

    def _fit(self, routes: np.ndarray, typical: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rates by EM and their information matrix, under exponential priors of mean ``typical``."""
        step = len(self.pressure) // 20_000 + 1
        pressure = self.pressure[::step, routes]
        pressure, rates = pressure[pressure.sum(1) > 0], typical
        for _ in range(50):
            rates = (1 + step * rates * (pressure.T @ (1 / (pressure @ rates)))) / (self.exposure[routes] + 1 / typical)
        score = pressure / (pressure @ rates)[:, None]
        return rates, step * score.T @ score + np.diag(rates**-2.0)


class Likelihood:
    """A log-density over the parameters ``x`` of an analysis."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.population, self.strata = analysis, analysis.population, analysis.assumptions.strata
        self._terms: dict[int | None, np.ndarray | coo_array] = {}

    def logp(self, x: Array, b: Backend = NUMPY, households: int | None = None) -> Array:
        """The log-likelihood; given the number of ``households``, one term for each."""
        raise NotImplementedError

    def approximation(self) -> PoissonApproximation:
        return PoissonApproximation.from_final_size(self.analysis)

    def require_sources(self, x: np.ndarray) -> None:
        """Name the cases that nobody could have infected, when the entries that are 0 in ``x`` stay so."""
        raise NotImplementedError

    def route_rates(self, x: Array, b: Backend) -> Array:
        rates = x[: len(self.analysis.routes)]
        if not self.analysis.design.needs_a_case:
            return rates
        # Given a case in each household, the likelihood has a limit at a background of 0, but no value there.
        floor = np.append(np.zeros(len(self.analysis.levels)), 1e-9 / self.analysis.time_at_risk)
        return b.xp.maximum(rates, b.data("floor", floor))

    def multipliers(self, x: Array, b: Backend, route: int | None = None) -> Array:
        """What multiplies the rates: by stratum and route, or by stratum for one route."""
        if route not in self._terms:
            terms = self.strata.terms[:, self.analysis.routes if route is None else self.analysis.routes[route]]
            terms = terms.reshape(-1, terms.shape[-1])
            self._terms[route] = coo_array(terms) if self.analysis.assumptions.varying else terms
        terms, log_ratios = self._terms[route], self.strata.log_ratios(self.analysis.values(x), b.xp)
        if isinstance(terms, np.ndarray):
            flat = b.xp.exp(b.data(f"terms.{route}", terms) @ log_ratios)
        else:  # there is a term for each group, and each stratum has only one of them
            parts = {
                "row": terms.row.astype(int),
                "term": terms.col.astype(int),
                "value": terms.data,
                "size": terms.shape[0],
            }
            row, term, value, size = (b.data(f"terms.{route}.{name}", part) for name, part in parts.items())
            flat = b.xp.exp(b.add_up(value * log_ratios[term], row, size))
        return flat.reshape((-1, len(self.analysis.routes))) if route is None else flat

    def infectivity(self, x: Array, b: Backend = NUMPY) -> Array:
        """The multiplier for each row of the infectivity covariates."""
        if not (covariates := self.analysis.assumptions.infectivity):
            return np.ones(1)
        return b.xp.exp(
            b.data("infectivity", covariates.matrix) @ b.xp.log(x[self.analysis.where["infectivity_ratio"]])
        )
