"""The chance that an outbreak started by one member of a household reaches another, with one row a draw.

Where members are alike, a recursion on counts is exact at any size. Where they differ, a recursion on subsets is
exact but takes 3ⁿ steps, so above `MAX_UNLIKE` members the chance is simulated with fixed random numbers.
``durations`` and ``weights`` are each draw's quadrature rule for the infectious period.
"""

import math

import numpy as np

from epimix.theory.paths import LOG_ZERO
from epimix.utils.jit import jit

MAX_UNLIKE = 9


@jit
def alike(largest: int, rate: np.ndarray, durations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By draw and household size, the chance of reaching a given other member."""
    top, chance = largest - 1, np.zeros((len(rate), largest + 1))
    further = np.zeros((largest + 1, largest + 1))  # [s + a, s]: mean cases among s, with a infectives waiting
    for d in range(len(rate)):
        turn = np.zeros((largest, largest))  # [s, j]: one infective infects j of s
        for k in range(weights.shape[1]):
            hazard, ways = rate[d] * durations[d, k], 1.0
            log_hit = math.log(-math.expm1(-hazard)) if hazard > 0 else LOG_ZERO
            for j in range(largest):
                turn[top, j] += weights[d, k] * ways * math.exp(j * log_hit - (top - j) * hazard)
                ways *= (top - j) / (j + 1)
        for s in range(top, 0, -1):
            for j in range(s):
                turn[s - 1, j] = (turn[s, j] * (s - j) + turn[s, j + 1] * (j + 1)) / s
        for size in range(2, largest + 1):
            for s in range(1, size):
                total = 0.0
                for j in range(s + 1):
                    total += turn[s, j] * (j + further[size - 1, s - j])
                further[size, s] = total
            chance[d, size] = further[size, size - 1] / (size - 1)
    return chance


@jit
def unlike(rate: np.ndarray, durations: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By draw, first case and other member, given the ``rate`` by draw, source and target."""
    draws, n = rate.shape[:2]
    everyone, reach = (1 << n) - 1, np.zeros((draws, n, n))
    one = np.ones(everyone + 1)
    for d in range(draws):
        miss = np.zeros((everyone + 1, n))  # [set, j]: j infects nobody in the set
        for j in range(n):
            for k in range(weights.shape[1]):
                for i in range(n):
                    factor = math.exp(-rate[d, j, i] * durations[d, k]) if i != j else 1.0
                    for lower in range(1 << i):
                        one[(1 << i) + lower] = one[lower] * factor
                for subset in range(everyone + 1):
                    miss[subset, j] += weights[d, k] * one[subset]
        final = np.zeros((everyone + 1, n))  # [set, i]: i's outbreak is exactly the set (Ball's triangular system)
        for subset in range(1, everyone + 1):
            one[0], part = 1.0, 0
            while part != subset:  # one[part]: the part infects nobody outside the set
                part, j = (part - subset) & subset, 0
                while not part >> j & 1:
                    j += 1
                one[part] = one[part ^ (1 << j)] * miss[everyone ^ subset, j]
            for i in range(n):
                if subset >> i & 1:
                    total, part = one[subset], (subset - 1) & subset
                    while part:
                        total -= final[part, i] * one[subset ^ part]
                        part = (part - 1) & subset
                    final[subset, i] = total
                    for j in range(n):
                        reach[d, i, j] += total * (subset >> j & 1)
    return reach


def simulated(rate: np.ndarray, durations: np.ndarray, weights: np.ndarray, repeats: int, seed: int) -> np.ndarray:
    """As `unlike`, from ``repeats`` random graphs of contacts that all the draws share."""
    rng, n = np.random.default_rng(seed), rate.shape[1]
    luck = rng.random((repeats, n, 1))
    thresholds = rng.exponential(size=(repeats, n, n)) * (1 - np.eye(n))
    reach = np.empty(rate.shape)
    for d in range(len(rate)):
        node = np.searchsorted(weights[d].cumsum()[:-1], luck, side="right")
        linked = (thresholds <= rate[d] * durations[d][node]).astype(np.float32)
        for _ in range(math.ceil(math.log2(n))):
            linked = np.minimum(linked @ linked, 1)
        reach[d] = linked.mean(0, dtype=float)
    return reach
