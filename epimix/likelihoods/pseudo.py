"""The final-size pseudolikelihood, of which sections 4.2 and 5.2 are special cases.

Households are taken to be independent. Person i escapes infection from outside with probability
exp(-s_i μ (λ_G Z̄_j + λ_C Z̄)), where Z̄_j and Z̄ are the attack rates of their group and of everyone.
"""

from typing import Any

import numpy as np

from epimix.data.final_size import group_attack_rates, outside_pressure
from epimix.errors import DataError, listed
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Likelihood, Rows
from epimix.likelihoods.setting import Setting
from epimix.theory.household import Chains, bag, log_infected, log_turns
from epimix.theory.threshold import household_patterns


class PseudoLikelihood(Likelihood):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        data, population, period = setting.data, self.population, setting.period("infectious")
        profile = setting.susceptibility.profile

        # A stratum is the people with the same pressure from outside and the same susceptibility.
        groups = np.column_stack([population.type_of_group, group_attack_rates(population, data.case)])
        alike = np.append(np.unique(groups, axis=0, return_inverse=True)[1].ravel() + 1, 0)[population.group]
        key = alike * (profile.max() + 1) + profile
        _, example, stratum = np.unique(key, return_index=True, return_inverse=True)
        self.outside, self.profile = outside_pressure(data)[example] * period.mean, profile[example]

        # Within a household, all that matters about a non-case is their susceptibility.
        patterns, which = household_patterns(population, np.where(data.case, stratum, -1 - profile))
        chains = Chains(len(example))
        self.ends = np.array(
            [
                chains.exposed(
                    tuple((code, int(self.profile[code])) for code in codes if code >= 0),
                    bag(-1 - code for code in codes if code < 0),
                )
                for codes in patterns
            ]
        )
        self.chains = chains.arrays()
        self.households = Rows("households", np.arange(len(which)), which)
        self.spared = Rows("spared", population.household[~data.case], stratum[~data.case], len(example))
        self.nodes = period.nodes(step=1 / 16 if population.household_sizes.max() <= 8 else 1 / 48, reach=4.5)

    def logp(self, x: Any, b: Backend = NUMPY, households: int | None = None) -> Any:
        hazard = b.data("outside", self.outside) @ x[1 : 1 + self.outside.shape[1]]
        rate = x[:1]
        if self.setting.susceptibility:
            susceptibility = self.susceptibility(x, b)
            hazard, rate = hazard * susceptibility[b.data("profile", self.profile)], x[0] * susceptibility
        chains = {name: b.data(name, array) for name, array in self.chains.items()}
        turns = log_turns(chains, rate, self.nodes, b.logsumexp, b.xp)
        steps = b.xp.concatenate([-hazard, log_infected(hazard, b.xp), turns])
        outcomes = b.path_sum(steps[chains["step"]] + chains["ways"], chains["first"], chains["child"])
        return self.households.add(outcomes[b.data("ends", self.ends)], b, households) - self.spared.add(
            hazard, b, households
        )

    def require_sources(self, x: np.ndarray) -> None:
        impossible = np.isinf(self.logp(x, households=len(self.population.household_labels)))
        if impossible.any():
            people = self.population.ids[self.setting.data.case & impossible[self.population.household]]
            raise DataError(f"With the rates fixed at 0, nobody could have infected person {listed(people)}.")
