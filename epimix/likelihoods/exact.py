"""The exact final-size likelihood: the probability that contacts among the cases reach them all, and nobody else.

It can be summed only for a few cases. For more, `epimix.inference.contacts` samples the contacts instead.
"""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from epimix.errors import DataError, listed
from epimix.jit import jit
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Likelihood

MAX_CASES = 12
NO_DENSITY = (
    "The exact final-size likelihood has no density that pm.sample or a hand-written model could use. "
    "Sample the model from em.build_model, unchanged, with em.sample(model); or use likelihood='pseudo'."
)


class ExactLikelihood(Likelihood):
    def logp(self, x: Any, b: Backend = NUMPY, households: int | None = None) -> Any:
        if b is not NUMPY or households is not None:
            raise ValueError(NO_DENSITY)
        data, population = self.setting.data, self.population
        cases = np.flatnonzero(data.case)
        if not 0 < len(cases) <= MAX_CASES:
            raise ValueError(
                f"The exact likelihood can be summed for 1 to {MAX_CASES} cases, and there are {len(cases):,}. "
                "em.fit samples its posterior at any size."
            )
        per_member = np.append(x[1 + population.type_of_group] / population.group_sizes, 0)[population.group]
        rates = (
            x[0] * (population.household[cases, None] == population.household)
            + per_member * (population.group[cases, None] == population.group)
            + x[self.setting.where["lambda_C"]] / len(population)
        ) * self.setting.susceptibility.by_person(x[self.setting.where["susceptibility_ratio"]])
        durations, weights = self.setting.period("infectious").nodes(step=1 / 16, reach=4.5)
        log_weights = np.log(weights) - rates[:, ~data.case].sum(1)[:, None] * durations  # and every non-case escapes
        shift = log_weights.max(1, keepdims=True)
        bits = 1 << np.arange(len(cases))
        starts = np.array([bits @ data.index_case[cases]]) if data.index_case.any() else bits
        chance = _reach_all(np.ascontiguousarray(rates[:, cases]), durations, np.exp(log_weights - shift), starts)
        return np.log(chance) + shift.sum()

    def require_sources(self, x: np.ndarray) -> None:
        if x[self.setting.where["lambda_C"]] > 0:
            return
        data, population = self.setting.data, self.population
        n, homes = len(population), len(population.household_labels)
        at_home = np.flatnonzero(data.case & (x[0] > 0))
        in_group = np.flatnonzero(data.case & (population.group >= 0) & (x[1 + population.group_type] > 0))
        units = np.append(n + population.household[at_home], n + homes + population.group[in_group])
        size = n + homes + len(population.group_labels)
        links = coo_array((np.ones(len(units)), (np.append(at_home, in_group), units)), shape=(size, size))
        part = connected_components(links, directed=False)[1][:n]
        seeded = part[data.index_case] if data.index_case.any() else part[data.case][:1]
        if (cut_off := data.case & ~np.isin(part, seeded)).any():
            raise DataError(
                f"With lambda_C fixed at 0, no chain of cases leads to person {listed(population.ids[cut_off])}. "
                "Estimate lambda_C, or mark more index cases."
            )


@jit
def _reach_all(rates: np.ndarray, durations: np.ndarray, weights: np.ndarray, starts: np.ndarray) -> float:
    """Cases take turns, lowest first. The state is who has had a turn and who is infected, as bits."""
    n = len(rates)
    everyone = (1 << n) - 1
    chance = np.zeros((everyone + 1, everyone + 1))
    for start in starts:
        chance[0, start] = 1 / len(starts)
    sets, terms = np.zeros(everyone + 1, np.int64), np.zeros(everyone + 1)
    for done in range(everyone):
        for infected in np.flatnonzero(chance[done]):
            if infected == done:
                continue
            source = 0
            while not (infected & ~done) >> source & 1:
                source += 1
            for k, duration in enumerate(durations):
                count, sets[0], terms[0] = 1, infected, chance[done, infected] * weights[source, k]
                for target in range(n):
                    if not infected >> target & 1:
                        hazard = rates[source, target] * duration
                        hit, missed = -np.expm1(-hazard), np.exp(-hazard)
                        for i in range(count):
                            sets[count + i], terms[count + i] = sets[i] | 1 << target, terms[i] * hit
                            terms[i] *= missed
                        count *= 2
                for i in range(count):
                    chance[done | 1 << source, sets[i]] += terms[i]
    return chance[everyone, everyone]
