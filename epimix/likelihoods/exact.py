"""The exact final-size likelihood: the probability that contacts among the cases reach them all, and nobody else.

It can be summed only for a few cases. For more, `epimix.sampling.exact` samples the contacts instead.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from epimix.errors import DataError, listed
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Likelihood
from epimix.utils.jit import jit
from epimix.utils.rows import any_by, least_by
from epimix.utils.types import Array

MAX_CASES = 12
NO_DENSITY = (
    "The exact final-size likelihood has no density for pm.sample or pm.find_MAP to use. Sample the model with "
    "em.sample(model), which also samples the hidden contacts."
)


class ExactLikelihood(Likelihood):
    def logp(self, x: Array, b: Backend = NUMPY, households: int | None = None) -> Array:
        if b is not NUMPY or households is not None:
            raise ValueError(NO_DENSITY)
        case, outbreak = self.analysis.data.case, self.population.community
        if not 0 < (most := np.bincount(outbreak, case).max()) <= MAX_CASES:
            raise ValueError(
                f"The exact likelihood can be summed for 1 to {MAX_CASES} cases, and there are {most:,.0f}. "
                "em.fit samples its posterior at any size."
            )
        return np.sum([self._outbreak(x, np.flatnonzero(case & (outbreak == k))) for k in np.unique(outbreak[case])])

    def _outbreak(self, x: np.ndarray, cases: np.ndarray) -> float:
        data, levels = self.analysis.data, self.analysis.levels
        risk = self.multipliers(x, NUMPY)[self.strata.of_person] if self.strata else np.ones((1, len(levels)))
        rates = np.sum(
            [
                x[k] * risk[:, k] * level.weight * (level.unit[cases, None] == level.unit)
                for k, level in enumerate(levels)
            ],
            0,
        )
        durations, weights = self.analysis.period("infectious").nodes(step=1 / 16, reach=4.5)
        log_weights = np.log(weights) - rates[:, ~data.case].sum(1)[:, None] * durations  # and every non-case escapes
        shift = log_weights.max(1, keepdims=True)
        bits = 1 << np.arange(len(cases))
        starts = np.array([bits @ data.index_case[cases]]) if data.index_case[cases].any() else bits
        chance = _reach_all(np.ascontiguousarray(rates[:, cases]), durations, np.exp(log_weights - shift), starts)
        return np.log(chance) + shift.sum()

    def require_sources(self, x: np.ndarray) -> None:
        if x[self.analysis.where["lambda_C"]] > 0:
            return
        data, population = self.analysis.data, self.population
        n, table = len(population), population.units
        person, column = np.nonzero(data.case[:, None] & np.append(x[table.level] > 0, False)[table.of_person])
        units, size = n + table.of_person[person, column], n + len(table.size)
        links = coo_array((np.ones(len(units)), (person, units)), shape=(size, size))
        part = connected_components(links, directed=False)[1][:n]
        is_first = least_by(population.community, np.where(data.case, np.arange(n), np.nan)) == np.arange(n)
        seeded = part[data.index_case | (is_first & ~any_by(population.community, data.index_case))]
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
