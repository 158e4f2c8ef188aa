"""How many people one case would infect directly, summed over all pairs without listing them.

A pair's chance depends on the whole set of levels that it shares. By inclusion and exclusion, the sum needs only the
number of pairs that share *at least* each set, which comes from counting the people in each of its cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.utils.rows import distinct

MOST_PAIRS = 50_000  # kinds of pair for one set of levels. Beyond that, each person is paired with a sample.


def direct_infections(analysis: Analysis, x: np.ndarray) -> np.ndarray:
    """By level and draw: the mean over people, were everyone else susceptible and nobody else infectious."""
    assumptions, values, levels = analysis.assumptions, analysis.all_values(x), analysis.levels
    strata, infectivity, period = assumptions.strata, assumptions.infectivity, analysis.period("infectious", x)
    kind, total = distinct(strata.of_person, infectivity.row)[1], np.zeros((len(levels), len(x)))
    strength, detection = infectivity.by_row(values["infectivity_ratio"]).T, values["detection"]
    risk = (
        strata.multipliers(values).T[analysis.routes[: len(levels)]] * x.T[: len(levels), None]
    )  # level, stratum, draw

    def chance(rate: np.ndarray) -> np.ndarray:
        recorded = -np.expm1(period.log_laplace(rate))
        if (values["undetected_infectivity"] == 1).all():
            return recorded
        return detection * recorded - (1 - detection) * np.expm1(
            period.log_laplace(rate * values["undetected_infectivity"])
        )

    for shared, people, cell in _shared_cells(analysis, (), np.arange(len(kind)), np.zeros(len(kind), dtype=np.intp)):
        source, target, count = _pairs(people, cell, kind)
        first, same = distinct(
            infectivity.row[source], strata.of_person[target], *(levels[k].weight[source] for k in shared)
        )
        source, target, count = source[first], target[first], np.bincount(same, count)
        for part in np.array_split(np.arange(len(count)), len(count) * len(x) // 100_000 + 1):
            i, j = source[part], target[part]
            rates = {
                k: levels[k].weight[i, None] * strength[infectivity.row[i]] * risk[k, strata.of_person[j]]
                for k in shared
            }
            for size in range(1, len(shared) + 1):
                for some in combinations(shared, size):
                    rate = np.sum([rates[k] for k in some], axis=0)
                    each = (-1) ** (len(shared) - size) * chance(rate) / np.maximum(rate, 1e-300)
                    for k in some:
                        total[k] += count[part] @ (each * rates[k])
    return total.clip(0) / len(kind)


def _shared_cells(
    analysis: Analysis, shared: tuple[int, ...], people: np.ndarray, cell: np.ndarray
) -> Iterator[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
    """Each set of levels that some pair shares, the people in such pairs, and which cell each is in."""
    for k in range(shared[-1] + 1 if shared else 0, len(analysis.levels)):
        unit = analysis.levels[k].unit[people]
        finer = distinct(cell, unit)[1]
        if (kept := (unit >= 0) & (np.bincount(finer)[finer] > 1)).any():
            yield (*shared, k), people[kept], finer[kept]
            yield from _shared_cells(analysis, (*shared, k), people[kept], finer[kept])


def _pairs(people: np.ndarray, cell: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sources and targets that stand for all the ordered pairs within cells, and how many each stands for."""
    first, same = distinct(cell, kind[people])
    if (np.bincount(cell[first]) ** 2).sum() <= max(MOST_PAIRS, 16 * len(people)):
        table = pd.DataFrame({"cell": cell[first], "person": people[first], "count": np.bincount(same)})
        both = table.merge(table, on="cell")
        count = both["count_x"] * (both["count_y"] - (both["person_x"] == both["person_y"]))
        return both["person_x"].to_numpy(), both["person_y"].to_numpy(), count.to_numpy(float)
    # In a shuffled ring, everyone is a source and a target equally often.
    order = np.lexsort((np.random.default_rng(0).random(len(cell)), cell))
    people, cell, sizes = people[order], cell[order], np.bincount(cell)
    start, size = (sizes.cumsum() - sizes)[cell], sizes[cell]
    steps = np.minimum(size - 1, max(MOST_PAIRS // len(people), 1))
    source, step = np.nonzero(np.arange(steps.max()) < steps[:, None])
    target = start[source] + (source - start[source] + step + 1) % size[source]
    return people[source], people[target], ((size - 1) / steps)[source]
