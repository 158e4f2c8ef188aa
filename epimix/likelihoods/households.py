"""Final sizes of households that are independent, given the hazard from outside.

In a household study that hazard is the background, and the likelihood is exact. In a population it gives the paper's
pseudolikelihood, of which sections 4.2 and 5.2 are special cases: person i escapes infection from outside with
probability exp(-s_i μ (Σ λ_G Z̄_j + λ_C Z̄)), where Z̄_j and Z̄ are the attack rates of their groups and of everyone.
"""

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.data.final_size import may_be_index
from epimix.errors import DataError, listed
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Ascertainment, Likelihood, Rows, attack_rates
from epimix.theory.household import Chains, Member, bag, log_infected, log_turns
from epimix.theory.transmission import household_patterns
from epimix.utils.rows import distinct
from epimix.utils.types import Array

SPARED, INFECTED, INDEX, PERHAPS_INDEX = range(4)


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

        role = np.where(data.case, INFECTED, SPARED)
        if analysis.design.enrols:
            role[data.index_case], role[may_be_index(data)] = INDEX, PERHAPS_INDEX
        # Within a household, all that matters about a non-case is their stratum.
        facts = np.column_stack([role, row * data.case, stratum, infectivity.row * data.case])
        first, code = distinct(*facts.T)
        patterns, which = household_patterns(population, code)
        chains, people = Chains(len(example)), facts[first].tolist()
        self.ends = np.array([_outcome(chains, [people[code] for code in codes]) for codes in patterns])
        self.chains = chains.arrays()
        self.households = Rows("households", np.arange(len(which)), which)
        self.spared = Rows("spared", population.household[~data.case], row[~data.case], len(example))
        self.ascertainment = Ascertainment(population, row) if analysis.design.needs_a_case else None
        step = 1 / 16 if population.household_sizes.max() <= 8 else 1 / 48
        self.nodes = analysis.period("infectious").nodes(step=step, reach=4.5)

    def logp(self, x: Array, b: Backend = NUMPY, households: int | None = None) -> Array:
        chains = {name: b.data(name, array) for name, array in self.chains.items()}
        rates, pressure, infectivity = self.route_rates(x, b), b.data("pressure", self.pressure), self.infectivity(x, b)
        at_home = rates[:1] if self.population.has_households else 0 * rates[:1]
        if self.strata:
            multipliers = self.multipliers(x, b)
            pressure = pressure * multipliers[b.data("stratum", self.stratum)]
            at_home = at_home[0] * multipliers[:, 0][chains["pair_stratum"]]
        if self.analysis.assumptions.infectivity:
            at_home = (at_home if self.strata else at_home[0]) * infectivity[chains["pair_infectivity"]]
        hazard = pressure @ rates
        if self.town:
            hazard = hazard * (b.data("case_mix", self.case_mix) @ infectivity)[b.data("outbreak", self.outbreak)]
        turns = log_turns(chains, at_home, self.nodes, b.logsumexp, b.xp)
        steps = b.xp.concatenate([-hazard, log_infected(hazard, b.xp), turns])
        outcomes = b.path_sum(steps[chains["step"]] + chains["ways"], chains["first"], chains["child"])
        total = self.households.add(outcomes[b.data("ends", self.ends)], b, households)
        if self.ascertainment:
            total = total - self.ascertainment.logp(-hazard, b, households)
        return total - self.spared.add(hazard, b, households)

    def require_sources(self, x: np.ndarray) -> None:
        with np.errstate(divide="ignore"):
            impossible = np.isinf(self.logp(x, households=len(self.population.household_labels)))
        if impossible.any():
            data = self.analysis.data
            people = self.population.ids[data.case & ~data.conditioned_on & impossible[self.population.household]]
            raise DataError(f"With the rates fixed at 0, nobody could have infected person {listed(people)}.")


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
