"""The threshold R* of section 2.2, and the vaccination that brings it down to 1."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from epimix.covariates import Design, design
from epimix.errors import unknown
from epimix.periods import Gamma, Period, as_period
from epimix.population import Population
from epimix.rates import Rates
from epimix.theory import reach

MAX_PARTS = 200_000
Households = dict[tuple[tuple[int, ...], int], float]  # (members' codes, slot) -> how many


def household_patterns(population: Population, code: np.ndarray) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The distinct households, as sorted tuples of their members' codes, and which one each household is."""
    order, first = population._members
    sizes, patterns = population.household_sizes, list[tuple[int, ...]]()
    which = np.empty(len(sizes), dtype=np.intp)
    for size in np.unique(sizes):
        households = np.flatnonzero(sizes == size)
        rows = np.sort(code[order[first[households, None] + np.arange(size)]], axis=1)
        _, example, inverse = np.unique(rows.view(f"V{rows.itemsize * size}"), return_index=True, return_inverse=True)
        which[households] = inverse.ravel() + len(patterns)
        patterns += map(tuple, rows[example].tolist())
    return patterns, which


@dataclass(frozen=True)
class Draws:
    """Parameter values, with one row a draw. A gamma period may hold one mean and sd for each draw."""

    lambda_H: np.ndarray
    lambda_G: np.ndarray
    lambda_C: np.ndarray
    susceptibility_ratio: np.ndarray
    infectivity_ratio: np.ndarray
    infectious: Period


class Threshold:
    """The next-generation matrix of household outbreaks, with one type for each way of meeting outside the home."""

    def __init__(self, population: Population, susceptibility: Design, infectivity: Design) -> None:
        self.population, self.susceptibility, self.infectivity = population, susceptibility, infectivity
        self.types = len(population.group_types) + 1  # the last is "no group"
        pair = susceptibility.profile * len(infectivity.matrix) + infectivity.profile
        _, self.example, profile = np.unique(pair, return_index=True, return_inverse=True)
        kind = population.group_type % self.types
        patterns, which = household_patterns(population, profile * self.types + kind)
        self.households = dict(zip(patterns, np.bincount(which).astype(float), strict=True))
        # Who can be met by each route: a group type's members, and (the last row) everyone.
        self.meets = np.eye(self.types)
        self.meets[-1] = 1
        self.sizes = self.meets @ np.bincount(kind, minlength=self.types)

    def _matrices(self, draws: Draws, households: Households) -> np.ndarray:
        """The mean offspring matrix, by draw and slot."""
        period, n = draws.infectious, len(draws.lambda_H)
        if isinstance(period, Gamma) and period.estimated:
            rules = [Gamma(mean=m, sd=s).nodes() for m, s in zip(period.mean, period.sd, strict=True)]
            durations, weights = np.array([rule[0] for rule in rules]), rules[0][1]
        else:
            nodes, weights = period.nodes()
            durations = np.tile(nodes, (n, 1))
        s = self.susceptibility.by_profile(draws.susceptibility_ratio)[:, self.susceptibility.profile[self.example]]
        w = self.infectivity.by_profile(draws.infectivity_ratio)[:, self.infectivity.profile[self.example]]
        profiles = {codes: np.array(codes) // self.types for codes, _ in households}
        largest: dict[int, int] = {}
        for members in profiles.values():
            if members[0] == members[-1]:
                largest[members[0]] = max(largest.get(members[0], 0), len(members))
        alike = {
            p: reach.alike(size, draws.lambda_H * s[:, p] * w[:, p], durations, weights) for p, size in largest.items()
        }
        large = sum(len(members) > reach.MAX_UNLIKE and members[0] != members[-1] for members in profiles.values())

        # Σ s_i · P(i reaches j) · w_j over housemates i and j, by their group types.
        chains = np.zeros((n, 1 + max(slot for _, slot in households), self.types, self.types))
        for seed, ((codes, slot), number) in enumerate(households.items()):
            members, kinds = profiles[codes], np.eye(self.types)[np.array(codes) % self.types]
            if (p := members[0]) == members[-1]:
                selves = np.diag(counts := kinds.sum(0))
                pairs = selves + alike[p][:, len(members), None, None] * (np.outer(counts, counts) - selves)
                chains[:, slot] += number * (s[:, p] * w[:, p])[:, None, None] * pairs
                continue
            rate = np.ascontiguousarray(draws.lambda_H[:, None, None] * w[:, members, None] * s[:, None, members])
            if len(members) <= reach.MAX_UNLIKE:
                chance = reach.unlike(rate, durations, weights)
            else:
                repeats = math.ceil(min(max(1000, 100_000 / n) / large, 1e7 / len(members) ** 2))
                chance = reach.simulated(rate, durations, weights, repeats, seed)
            chains[:, slot] += number * kinds.T @ (s[:, members, None] * chance * w[:, None, members]) @ kinds
        contacts = np.column_stack([draws.lambda_G, draws.lambda_C]) * np.reshape(period.mean, (-1, 1))
        return self.meets @ chains @ self.meets.T / self.sizes[:, None] * contacts[:, None, None, :]

    def r_star(self, draws: Draws) -> np.ndarray:
        return _radius(self._matrices(draws, {(codes, 0): n for codes, n in self.households.items()})[:, 0])

    def critical_coverage(self, draws: Draws, efficacy: float, strategy: str) -> np.ndarray:
        """The least coverage at which R* <= 1, for each draw; inf where there is none."""
        if not 0 < efficacy <= 1:
            raise ValueError(f"efficacy must be above 0 and at most 1, not {efficacy}.")
        parts, slots = self._parts(vaccination_target(self.population, strategy))
        matrices = self._matrices(draws, parts)
        exposed, immune = np.array(slots).T

        def matrix(share_immune: np.ndarray) -> np.ndarray:
            chance = share_immune[:, None] ** immune * (1 - share_immune[:, None]) ** exposed
            return np.einsum("ds,dsij->dij", chance, matrices)

        def r_star(coverage: np.ndarray) -> np.ndarray:
            if strategy != "households":
                return _radius(matrix(coverage * efficacy))
            share = coverage[:, None, None]
            return _radius((1 - share) * matrix(0 * coverage) + share * matrix(0 * coverage + efficacy))

        low, high = np.zeros(len(matrices)), np.ones(len(matrices))
        needless, hopeless = r_star(low) <= 1, r_star(high) > 1
        for _ in range(36):
            middle = (low + high) / 2
            enough = r_star(middle) <= 1
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.select([needless, hopeless], [0, np.inf], high)

    def _parts(self, target: int) -> tuple[Households, list[tuple[int, int]]]:
        """What vaccination can leave of each household, in slots by how many eligible people stay and go."""
        parts: Households = {}
        slots: dict[tuple[int, int], int] = {}
        for codes, number in self.households.items():
            eligible = Counter(code for code in codes if target < 0 or code % self.types == target)
            others = [code for code in codes if code not in eligible]
            if len(parts) + math.prod(n + 1 for n in eligible.values()) > MAX_PARTS:
                raise ValueError(
                    "Housemates differ in too many ways to sum over who is vaccinated. "
                    "Use covariates with fewer distinct values."
                )
            for kept in product(*(range(n + 1) for n in eligible.values())):
                members = others + [code for code, k in zip(eligible, kept, strict=True) for _ in range(k)]
                if members:
                    slot = slots.setdefault((sum(kept), eligible.total() - sum(kept)), len(slots))
                    ways = math.prod(map(math.comb, eligible.values(), kept))
                    key = (tuple(sorted(members)), slot)
                    parts[key] = parts.get(key, 0.0) + number * ways
        return parts, list(slots)


def vaccination_target(population: Population, strategy: str) -> int:
    """The group type that a strategy vaccinates; negative if anyone may be."""
    strategies = ["random", "households", *population.group_types]
    if strategy not in strategies:
        raise unknown("strategy", strategy, strategies)
    return strategies.index(strategy) - 2


def _radius(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(matrices).real.max(-1)


def r_star(
    population: Population,
    rates: Rates,
    *,
    infectious: Any = 1.0,
    susceptibility: str | None = None,
    infectivity: str | None = None,
) -> float:
    """The household reproduction number R*. Large outbreaks are possible only above 1.

    It is the largest eigenvalue of the mean offspring matrix of household outbreaks (section 2.2 of the paper),
    and assumes large groups.

    Parameters
    ----------
    population, rates
        Any population, and its rates.
    infectious
        The infectious period.
    susceptibility, infectivity
        Formulas over the population's covariates. Their rate ratios are in ``rates``.
    """
    s, w = design(susceptibility, population), design(infectivity, population)
    draws = Draws(
        np.array([rates.lambda_H]),
        rates.vector("lambda_G", population.group_types)[None],
        np.array([rates.lambda_C]),
        rates.vector("susceptibility_ratio", s.terms)[None],
        rates.vector("infectivity_ratio", w.terms)[None],
        as_period(infectious, "infectious", known=True),
    )
    return float(Threshold(population, s, w).r_star(draws)[0])
