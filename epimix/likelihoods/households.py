"""Final sizes of households that are independent, given the hazard from outside.

In a household study that hazard is the background, and the likelihood is exact. In a population it gives the paper's
pseudolikelihood, of which sections 4.2 and 5.2 are special cases: person i escapes infection from outside with
probability exp(-s_i μ (Σ λ_G Z̄_j + λ_C Z̄)), where Z̄_j and Z̄ are the attack rates of their groups and of everyone.

Whoever may have been infected without being recorded is summed out, household by household.
"""

import math
from itertools import product

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln

from epimix.analysis.analysis import Analysis
from epimix.analysis.hidden import infectious_share
from epimix.data.final_size import may_be_index
from epimix.errors import DataError, listed
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Ascertainment, Likelihood, Rows, attack_rates
from epimix.theory.household import Chains, Member, bag, log_infected, log_turns
from epimix.theory.paths import LOG_ZERO
from epimix.theory.transmission import household_patterns
from epimix.utils.rows import distinct
from epimix.utils.types import Array

SPARED, INFECTED, INDEX, PERHAPS_INDEX, PERHAPS_MISSED, UNKNOWN = range(6)
MAX_OPTIONS = 200_000


class HouseholdLikelihood(Likelihood):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        data, population, infectivity = analysis.data, self.population, analysis.assumptions.infectivity
        stratum, pressure = self.strata.of_person, attack_rates(analysis)
        self.town = bool(infectivity) and "lambda_C" in analysis.labels  # its cases' infectivity scales the pressure

        # People of one row have the same hazard from outside.
        example, row = distinct(stratum, *pressure.T, *[population.community] * self.town)
        self.pressure, self.stratum, self.outbreak = pressure[example], stratum[example], population.community[example]
        if self.town:
            counts = np.zeros((self.outbreak.max() + 1, len(infectivity.matrix)))
            np.add.at(counts, (population.community[data.case], infectivity.row[data.case]), 1)
            self.case_mix = counts / counts.sum(1, keepdims=True).clip(1)

        role = np.where(data.case, INFECTED, PERHAPS_MISSED if analysis.assumptions.misses_cases else SPARED)
        role[data.unknown_outcome] = UNKNOWN
        if analysis.design.enrols:
            role[data.index_case], role[may_be_index(data)] = INDEX, PERHAPS_INDEX
        chains = Chains(len(example))
        self.outcomes = _Outcomes("households", analysis, chains, role, row)
        self.spared = Rows("spared", population.household[role == SPARED], row[role == SPARED], len(example))
        self.ascertainment = self.unnoticed = None
        if analysis.design.needs_a_case and analysis.hides_infections:
            no_case = np.where(role == UNKNOWN, UNKNOWN, PERHAPS_MISSED)
            self.unnoticed = _Outcomes("unnoticed", analysis, chains, no_case, row)
        elif analysis.design.needs_a_case:
            self.ascertainment = Ascertainment(population, row)
        detected = np.bincount(population.household, data.case & ~data.index_case)
        self.detected = detected - (np.bincount(population.household, role == PERHAPS_INDEX) > 0)
        self.chains = chains.arrays()
        step = 1 / 16 if population.household_sizes.max() <= 8 else 1 / 48
        self.nodes = analysis.period("infectious").nodes(step=step, reach=4.5)

    def _chains(self, x: Array, b: Backend) -> tuple[Array, Array, Array]:
        """The log-probability of each node of the chains, each row's hazard from outside, and log(1 - detection)."""
        chains, values = {name: b.data(name, array) for name, array in self.chains.items()}, self.analysis.values(x)
        rates, pressure, infectivity = self.route_rates(x, b), b.data("pressure", self.pressure), self.infectivity(x, b)
        if "lambda_C" in values and "detection" in values:
            mean = b.data("mean", self.analysis.period("infectious").mean)
            pressure = infectious_share(pressure / mean, values, b.xp) * mean
        at_home = rates[:1] if self.population.has_households else 0 * rates[:1]
        if self.strata:
            multipliers = self.multipliers(x, b)
            pressure = pressure * multipliers[b.data("stratum", self.stratum)]
            at_home = at_home[0] * multipliers[:, 0][chains["pair_stratum"]]
        hazard = pressure @ rates
        if self.town:
            hazard = hazard * (b.data("case_mix", self.case_mix) @ infectivity)[b.data("outbreak", self.outbreak)]
        if "undetected_infectivity" in values:
            infectivity = b.xp.concatenate([infectivity, infectivity * values["undetected_infectivity"]])
        if self.analysis.assumptions.infectivity or "undetected_infectivity" in values:
            at_home = (at_home if self.strata else at_home[0]) * infectivity[chains["pair_infectivity"]]
        turns = log_turns(chains, at_home, self.nodes, b.logsumexp, b.xp)
        steps = b.xp.concatenate([-hazard, log_infected(hazard, b.xp), turns])
        nodes = b.path_sum(steps[chains["step"]] + chains["ways"], chains["first"], chains["child"])
        return nodes, hazard, log_infected(-b.xp.log(values["detection"]), b.xp) if "detection" in values else LOG_ZERO

    def logp(self, x: Array, b: Backend = NUMPY, households: int | None = None) -> Array:
        nodes, hazard, log_missed = self._chains(x, b)
        total = self.outcomes.rows.add(self.outcomes.logp(nodes, hazard, log_missed, b), b, households)
        if self.ascertainment:
            total = total - self.ascertainment.logp(-hazard, b, households)
        if self.unnoticed:
            noticed = b.xp.log(-b.xp.expm1(self.unnoticed.logp(nodes, hazard, log_missed, b)))
            total = total - self.unnoticed.rows.add(noticed, b, households)
        if "detection" in self.analysis.labels:
            detected = b.data("detected", self.detected) if households else b.data("all_detected", self.detected.sum())
            total = total + detected * b.xp.log(x[self.analysis.where["detection"]])
        return total - self.spared.add(hazard, b, households)

    def draw_options(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each household, one of its options for who was infected, from their posterior at ``x``."""
        own = self.outcomes
        with np.errstate(divide="ignore", invalid="ignore"):
            log_weights = own.options(*self._chains(x, NUMPY), NUMPY)
        weights = np.exp(
            log_weights - np.repeat(np.maximum.reduceat(log_weights, own.first[1:-1]), np.diff(own.first[1:]))
        )
        running = np.append(0, weights.cumsum())
        low, high = own.first[1:-1][own.rows.row], own.first[2:][own.rows.row]
        points = running[low] + rng.random(len(low)) * (running[high] - running[low])
        return (np.searchsorted(running, points, side="right") - 1).clip(low, high - 1)

    def infections(self, options: np.ndarray) -> int:
        return int(self.analysis.data.case.sum() + self.outcomes.hidden[options].sum())

    def infected(self, options: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An option says how many of each sort of housemate were infected. Which of them is a matter of chance."""
        own, home = self.outcomes, self.population.household
        order = np.lexsort((rng.random(len(home)), own.code, home))
        starts = np.flatnonzero(np.diff(home[order], prepend=-1) | np.diff(own.code[order], prepend=-1))
        rank = np.empty(len(home), dtype=int)
        rank[order] = np.arange(len(home)) - np.repeat(starts, np.diff(starts, append=len(home)))
        return self.analysis.data.case | (rank < own.counts[options[home], own.code])

    def require_sources(self, x: np.ndarray) -> None:
        x = np.where([row == "detection" for row in self.analysis.rows], 0.5, x)
        with np.errstate(divide="ignore"):
            impossible = np.isinf(self.logp(x, households=len(self.population.household_labels)))
        if impossible.any():
            data = self.analysis.data
            people = self.population.ids[data.case & ~data.conditioned_on & impossible[self.population.household]]
            raise DataError(f"With the rates fixed at 0, nobody could have infected person {listed(people)}.")


class _Outcomes:
    """The distinct households. Each has one *option* for each way to infect some of those who are in doubt."""

    def __init__(self, name: str, analysis: Analysis, chains: Chains, role: np.ndarray, row: np.ndarray) -> None:
        assumptions, source = analysis.assumptions, role != SPARED
        # The missed cases' rows of infectivity come after the others'.
        shift = len(assumptions.infectivity.matrix) * ("undetected_infectivity" in analysis.labels)
        infectivity = assumptions.infectivity.row + shift * (role == PERHAPS_MISSED)
        # Within a household, all that matters about someone who was spared is their stratum.
        facts = np.column_stack([role, row * source, assumptions.strata.of_person, infectivity * source])
        first, self.code = distinct(*facts.T)
        patterns, which = household_patterns(analysis.population, self.code)
        self.name, self.rows, sorts = name, Rows(name, np.arange(len(which)), which), facts[first].tolist()
        ends, bounds, entries = list[int | None](), [0, 0], list[tuple[int, int, int, int]]()
        for codes in patterns:
            certain = [sorts[code] for code in codes if sorts[code][0] < PERHAPS_MISSED]
            doubtful = bag(code for code in codes if sorts[code][0] >= PERHAPS_MISSED)
            if len(ends) + math.prod(n + 1 for _, n in doubtful) > MAX_OPTIONS and doubtful:
                raise DataError(
                    "Housemates differ in too many ways to sum over which of them were infected unrecorded. Use "
                    "covariates with fewer distinct values."
                )
            for counts in product(*(range(n + 1) for _, n in doubtful)):
                people = list(certain)
                for (code, n), k in zip(doubtful, counts, strict=True):
                    people += [[INFECTED, *sorts[code][1:]]] * k + [[SPARED, *sorts[code][1:]]] * (n - k)
                    entries.append((len(ends), code, k, n - k))
                ends.append(_outcome(chains, people))
            bounds.append(len(ends))
        self.ends, self.first, self.in_doubt = np.array(ends), np.array(bounds), bool(entries)
        if self.in_doubt:
            self.option, code, infected, self.spared = np.array(entries).T.copy()
            self.row, self.counts = (
                facts[first][code, 1],
                csr_array((infected, (self.option, code)), (len(ends), len(sorts))),
            )
            ways = gammaln(infected + self.spared + 1) - gammaln(infected + 1) - gammaln(self.spared + 1)
            self.ways, self.hidden, self.missed = (
                np.bincount(self.option, each, len(ends))
                for each in (ways, infected, infected * (facts[first][code, 0] == PERHAPS_MISSED))
            )

    def options(self, nodes: Array, hazard: Array, log_missed: Array, b: Backend) -> Array:
        own = {
            key: b.data(f"{self.name}.{key}", getattr(self, key))
            for key in ("ends", "ways", "missed", "option", "row", "spared")
        }
        escapes = b.add_up(hazard[own["row"]] * own["spared"], own["option"], own["ends"].shape[0])
        return nodes[own["ends"]] + own["ways"] + own["missed"] * log_missed - escapes

    def logp(self, nodes: Array, hazard: Array, log_missed: Array, b: Backend) -> Array:
        if not self.in_doubt:
            return nodes[b.data(f"{self.name}.ends", self.ends)]
        first, last = b.data(f"{self.name}.first", self.first), b.data(f"{self.name}.last", 0 * self.ends)
        return b.path_sum(self.options(nodes, hazard, log_missed, b), first, last)[1:]


def _outcome(chains: Chains, people: list[list[int]]) -> int | None:
    """The node for one household. Each person is a role, a row outside, a stratum and a row of infectivity."""
    spared = bag(stratum for role, _, stratum, _ in people if role == SPARED)

    def given(index: set[int]) -> int | None:
        cases = [
            (row, Member(*rest)) for i, (role, row, *rest) in enumerate(people) if role != SPARED and i not in index
        ]
        return chains.exposed(tuple(sorted(cases)), spared, bag(people[i][3] for i in index))

    if candidates := [i for i, person in enumerate(people) if person[0] == PERHAPS_INDEX]:
        return chains.any_of([given({i}) for i in candidates])
    return given({i for i, person in enumerate(people) if person[0] == INDEX})
