"""How far infection spreads within households, for many draws of the parameters at once."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from epimix.analysis.assumptions import Assumptions
from epimix.analysis.distributions import Parametric, Period
from epimix.data.population import Population
from epimix.theory import reach
from epimix.utils.rows import distinct


def household_patterns(population: Population, code: np.ndarray) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The distinct households, as sorted tuples of their members' codes, and which one each household is."""
    sizes, patterns = population.household_sizes, list[tuple[int, ...]]()
    order, first = np.argsort(population.household, kind="stable"), sizes.cumsum() - sizes
    which = np.empty(len(sizes), dtype=np.intp)
    for size in np.unique(sizes):
        households = np.flatnonzero(sizes == size)
        rows = np.sort(code[order[first[households, None] + np.arange(size)]], axis=1)
        _, example, inverse = np.unique(rows.view(f"V{rows.itemsize * size}"), return_index=True, return_inverse=True)
        which[households] = inverse.ravel() + len(patterns)
        patterns += map(tuple, rows[example].tolist())
    return patterns, which


def kinds_of_people(assumptions: Assumptions) -> tuple[np.ndarray, np.ndarray]:
    """One example of each kind of person, and each person's kind. Those of a kind catch and pass on infection alike."""
    rows = (effect.covariates.row for effect in assumptions.strata.effects if effect.parameter != "group_ratio")
    return distinct(*rows, assumptions.infectivity.row)


class Transmission:
    """The parameters' ``values``, with one row a draw, as they act on each kind of person.

    An estimated period may hold one mean and sd for each draw.
    """

    def __init__(
        self, assumptions: Assumptions, example: np.ndarray, values: Mapping[str, np.ndarray], infectious: Period
    ) -> None:
        multipliers = assumptions.strata.multipliers(values, assumptions.strata.of_person[example])
        covariates, self.infectious = assumptions.infectivity, infectious
        self.infectivity = covariates.by_row(values["infectivity_ratio"])[:, covariates.row[example]]
        self.susceptibility = multipliers[..., assumptions.population.routes.index("community")]
        self.at_home = values["lambda_H"][:, None] * multipliers[..., 0]
        rates = assumptions.by_route(values)[:, int(assumptions.population.has_households) : -1]
        if assumptions.varying:  # its groups are pooled, like those of any type
            mean = np.average(values["group_ratio"], 1, assumptions.population.group_sizes[assumptions.varied])
            rates[:, assumptions.population.group_types.index(assumptions.varying)] *= mean
        self.detection, self.undetected = (values[name][:, None] for name in ("detection", "undetected_infectivity"))
        typical = self.detection + (1 - self.detection) * self.undetected
        self.contacts = rates * np.reshape(infectious.mean, (-1, 1)) * typical  # that a case makes outside the home

    def __len__(self) -> int:
        return len(self.at_home)

    @cached_property
    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Infectious periods and their weights, by draw. A missed case's count in proportion to their infectivity."""
        period = self.infectious
        if isinstance(period, Parametric) and period.estimated:
            means, sds = np.asarray(period.mean), np.asarray(period.sd)
            rules = [period.at(m, s).nodes() for m, s in zip(means, sds, strict=True)]
            nodes, weights = np.array([rule[0] for rule in rules]), np.tile(rules[0][1], (len(self), 1))
        else:
            nodes, weights = (np.tile(part, (len(self), 1)) for part in period.nodes())
        if (self.undetected == 1).all():
            return nodes, weights
        return np.hstack([nodes, nodes * self.undetected]), np.hstack(
            [weights * self.detection, weights * (1 - self.detection)]
        )

    def pair_rates(self, members: np.ndarray) -> np.ndarray:
        """By draw, source and target, for housemates of these kinds."""
        return np.ascontiguousarray(self.infectivity[:, members, None] * self.at_home[:, None, members])


class Reach:
    """The chance that one member's household outbreak reaches another. Households are sorted arrays of kinds."""

    def __init__(self, transmission: Transmission, households: Iterable[np.ndarray], rough: bool = False) -> None:
        """If ``rough``, the members of a household that would have to be simulated are taken to be alike."""
        self.rough = rough
        self.transmission, self.large, self.seeds = transmission, 0, iter(range(2**62))
        largest: dict[int, int] = {}
        for members in households:
            if members[0] == members[-1]:
                largest[members[0]] = max(largest.get(members[0], 0), len(members))
            else:
                self.large += len(members) > reach.MAX_UNLIKE
        self.alike = {
            kind: reach.alike(size, transmission.pair_rates(np.array([kind]))[:, 0, 0].copy(), *transmission.quadrature)
            for kind, size in largest.items()
        }

    def total(self, members: np.ndarray, first: np.ndarray, reached: np.ndarray) -> np.ndarray:
        """Σ first[i] · P(i reaches j) · reached[j] over members, for weights by member and column (and by draw)."""
        seed, first = next(self.seeds), first.swapaxes(-1, -2)
        if members[0] == members[-1]:
            chance = self.alike[members[0]][:, len(members), None, None]
            return chance * first.sum(-1, keepdims=True) * reached.sum(-2, keepdims=True) + (1 - chance) * (
                first @ reached
            )
        rate, quadrature = self.transmission.pair_rates(members), self.transmission.quadrature
        if len(members) <= reach.MAX_UNLIKE:
            return first @ reach.unlike(rate, *quadrature) @ reached
        if self.rough:
            chance = reach.alike(len(members), rate.mean((1, 2)), *quadrature)[:, -1, None, None]
            return first @ (chance + (1 - chance) * np.eye(len(members))) @ reached
        repeats = math.ceil(min(max(1000, 100_000 / len(rate)) / self.large, 1e7 / len(members) ** 2))
        return first @ reach.simulated(rate, *quadrature, repeats, seed) @ reached
