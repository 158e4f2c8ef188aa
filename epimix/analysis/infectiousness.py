"""Infectiousness that varies over the illness: a profile, or a serial interval in whole days."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epimix.analysis.periods import Discrete, Period

TAIL = 1e-9  # the share of a distribution that is put at its last time


@dataclass(frozen=True)
class Profile:
    """The ``share`` of a case's infectiousness that has passed by each of these ``times``; it is even between them."""

    times: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, period: Period, pieces: int = 128) -> Profile:
        """A discrete period gives the weight of the day that starts at each value."""
        if isinstance(period, Discrete):
            values, weights = period.values[period.weights > 0], period.weights[period.weights > 0]
            times = np.union1d(values, values + 1)
            share = (times[:, None] - values).clip(0, 1) @ weights
            return cls(times, share / share[-1])
        from scipy.special import ndtr

        scores = normal_scores(pieces)
        share = np.concatenate([[0], ndtr(scores[1:-1]), [1]])
        return cls(period.quantile(ndtr(scores), ndtr(-scores)), share)

    @property
    def jumps(self) -> np.ndarray:
        """The change in infectiousness at each time."""
        return np.diff(np.diff(self.share) / np.maximum(np.diff(self.times), 1e-300), prepend=0, append=0)

    def time_of(self, share: np.ndarray) -> np.ndarray:
        return np.interp(share, self.share, self.times)


def normal_scores(cells: int) -> np.ndarray:
    """Normal scores of cell edges, out to one chance in 10⁹. Cells widen in the tails, where little depends on them."""
    from scipy.special import ndtr, ndtri

    limit = ndtr(6 / 2.5)
    return 2.5 * ndtri(np.linspace(1 - limit, limit, cells + 1))


def in_whole_days(interval: Period, most: float = 10_000) -> Discrete:
    """Gap k has F(k + ½) - F(k - ½). Day 1 takes all that is shorter, and the last day all that is longer."""
    longest = interval.quantile(np.array([1 - TAIL]), np.array([TAIL]))[0]
    gaps = np.arange(1, np.clip(np.ceil(longest), 1, most) + 1)
    longer = np.concatenate([[1], interval.tails(gaps[:-1] + 0.5)[1], [0]])
    return Discrete(gaps, -np.diff(longer))
