"""The outcome of an outbreak within one household.

The textbook triangular system subtracts nearly equal numbers, and fails from about ten people on. Here infectives take
turns, each infecting some of those left, and the probability of an outcome is the sum over all such chains.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from epimix.errors import DataError
from epimix.periods import as_period
from epimix.population import MAX_HOUSEHOLD
from epimix.rates import Rates
from epimix.theory.paths import LOG_ZERO, path_sum

MAX_EDGES = 5_000_000
Bag = tuple[tuple[int, int], ...]  # (susceptibility profile, how many people have it)
Edge = tuple[int | None, int, float]  # the node it leads to, its step, the log of its number of ways


def bag(profiles: Iterable[int]) -> Bag:
    return tuple(sorted(Counter(profiles).items()))


class Chains:
    """The graph of chains of infection, shared by any number of households.

    Each edge has a *step*, which indexes its probability. The first ``2 * strata`` steps are escape from, and
    infection by, the outside world for each stratum of people. The rest are one infective's turn.
    """

    def __init__(self, strata: int = 0) -> None:
        self.strata = strata
        self.first, self.edges = [0, 0], list[Edge]()
        self._nodes: dict[tuple[Any, ...], int] = {}
        self._turns: dict[tuple[Bag, Bag, Bag], int] = {}

    def _add(self, key: tuple[Any, ...], edges: list[Edge]) -> int:
        self.edges += (edge for edge in edges if edge[0] is not None)
        if len(self.edges) > MAX_EDGES:
            raise DataError(
                "The households are too large, or their members too unlike, to sum over every chain of infection. "
                "Use covariates with fewer distinct values, or likelihood='exact'."
            )
        self.first.append(len(self.edges))
        return self._nodes.setdefault(key, len(self.first) - 2)

    def within(self, left: Bag, spared: Bag, waiting: int) -> int | None:
        """The node for: ``waiting`` infectives go on to infect all of ``left`` and none of ``spared``."""
        if not waiting:
            return None if left else 0
        key = (left, spared, waiting)
        if key in self._nodes:
            return self._nodes[key]
        edges: list[Edge] = []
        for hit, missed, count, ways in _splits(left):
            turn = self._turns.setdefault((hit, missed, spared), len(self._turns))
            edges.append((self.within(missed, spared, waiting - 1 + count), 2 * self.strata + turn, ways))
        return self._add(key, edges)

    def exposed(self, cases: tuple[tuple[int, int], ...], spared: Bag, left: Bag = (), waiting: int = 0) -> int | None:
        """The node for: ``cases``, as (stratum, profile) pairs, are all infected from outside or by each other."""
        if not cases:
            return self.within(left, spared, waiting)
        key = (cases, spared, left, waiting)
        if key in self._nodes:
            return self._nodes[key]
        stratum, profile = cases[0]
        counts = dict(left)
        escaped = tuple(sorted((counts | {profile: counts.get(profile, 0) + 1}).items()))
        return self._add(
            key,
            [
                (self.exposed(cases[1:], spared, escaped, waiting), stratum, 0.0),
                (self.exposed(cases[1:], spared, left, waiting + 1), self.strata + stratum, 0.0),
            ],
        )

    def arrays(self) -> dict[str, np.ndarray]:
        edges = np.array(self.edges, dtype=float).reshape(-1, 3)
        arrays = {"first": np.array(self.first), "child": edges[:, 0].astype(int), "step": edges[:, 1].astype(int)}
        arrays["ways"] = edges[:, 2].copy()
        for name, bags in (("hit", [t[0] for t in self._turns]), ("missed", [t[1] + t[2] for t in self._turns])):
            width = max([1, *map(len, bags)])
            padded = np.array([[*b, *[(0, 0)] * (width - len(b))] for b in bags], dtype=int).reshape(-1, width, 2)
            arrays[name], arrays[f"{name}_count"] = padded[..., 0].copy(), padded[..., 1].astype(float)
        return arrays


@lru_cache(maxsize=4096)
def _splits(people: Bag) -> list[tuple[Bag, Bag, int, float]]:
    """Every way to divide people into hit and missed, with the number hit and the log of the number of ways."""
    splits = []
    for counts in product(*(range(n + 1) for _, n in people)):
        pairs = list(zip(people, counts, strict=True))
        hit = tuple((profile, k) for (profile, _), k in pairs if k)
        missed = tuple((profile, n - k) for (profile, n), k in pairs if k < n)
        splits.append((hit, missed, sum(counts), math.log(math.prod(math.comb(n, k) for (_, n), k in pairs))))
    return splits


def log_infected(hazard: Any, xp: Any = np) -> Any:
    """log(1 - exp(-hazard)), with `LOG_ZERO` at 0."""
    return xp.where(hazard > 0, xp.log(-xp.expm1(-xp.where(hazard > 0, hazard, 1.0))), LOG_ZERO)


def logsumexp(terms: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's, whose generality costs ten times the arithmetic on arrays this small."""
    top = terms.max(axis, keepdims=True)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)


def log_turns(
    chains: dict[str, Any],
    rate: Any,
    nodes: tuple[np.ndarray, np.ndarray],
    logsumexp: Callable[..., Any],
    xp: Any = np,
) -> Any:
    """The log-probability of each infective's turn, given each profile's ``rate`` and the period's quadrature."""
    durations, weights = nodes
    missed = (rate[chains["missed"]] * chains["missed_count"]).sum(1)
    if len(durations) == 1:
        hit = log_infected(rate * durations[0], xp)[chains["hit"]]
        return (hit * chains["hit_count"]).sum(1) - missed * durations[0]
    hit = log_infected(rate[:, None] * durations, xp)[chains["hit"]]
    terms = (hit * chains["hit_count"][:, :, None]).sum(1) - missed[:, None] * durations
    return logsumexp(terms + np.log(weights), axis=1)


@lru_cache(maxsize=16)
def _outcomes(susceptibles: int, infectives: int) -> tuple[dict[str, np.ndarray], list[int | None]]:
    chains = Chains()
    ends = [chains.within(bag([0] * k), bag([0] * (susceptibles - k)), infectives) for k in range(susceptibles + 1)]
    return chains.arrays(), ends


def household_final_size(
    susceptibles: int, lambda_H: float, *, infectives: int = 1, infectious: Any = 1.0, log: bool = False
) -> np.ndarray:
    """The distribution of the number of further cases in a household with no infection from outside.

    Parameters
    ----------
    susceptibles, infectives
        How many of each there are at first; at most 80 susceptibles.
    lambda_H
        The rate of contact between each pair.
    infectious
        The infectious period.
    log
        Return log-probabilities, which do not underflow.

    Returns
    -------
    numpy.ndarray
        Entry k is the probability that exactly k of the susceptibles are infected.
    """
    for name, count, low, high in (("susceptibles", susceptibles, 0, 80), ("infectives", infectives, 1, MAX_HOUSEHOLD)):
        if not isinstance(count, Integral) or not low <= count <= high:
            raise ValueError(f"{name} must be a whole number from {low} to {high}, not {count!r}.")
    chains, ends = _outcomes(susceptibles, infectives)
    nodes = as_period(infectious, "infectious", known=True).nodes(step=1 / 128, reach=6.0)
    turns = log_turns(chains, np.array([Rates(lambda_H).lambda_H]), nodes, logsumexp)
    labelled = path_sum(turns[chains["step"]] + chains["ways"], chains["first"], chains["child"])[ends]
    result = labelled + [math.log(math.comb(susceptibles, k)) for k in range(susceptibles + 1)]
    return result if log else np.exp(result)
