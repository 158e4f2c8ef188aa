"""Periods that are estimated, and the factors χ of equation 1: what observed and censored durations say."""

import numpy as np

from epimix.analysis.distributions import Parametric
from epimix.analysis.periods import Period, Shortened
from epimix.data import TimedData
from epimix.errors import DataError, listed
from epimix.likelihoods.backend import Backend
from epimix.likelihoods.base import Rows
from epimix.utils.types import Array


def log_density(period: Period, duration: Array, b: Backend) -> Array:
    if isinstance(period, Shortened):
        return (
            log_density(period.whole, duration + period.by, b)
            - _log_survival(period.whole, np.full(1, period.by), b)[0]
        )
    assert isinstance(period, Parametric)
    return period.log_density(duration, b.xp)


def day_weights(interval: Period, days: int, b: Backend) -> Array:
    """`in_whole_days` for an interval whose parameters may be tensors, with gaps up to ``days``."""
    longer = b.xp.exp(_log_survival(interval, b.data("half_days", np.arange(1, days + 1) + 0.5), b))[:-1]
    return b.xp.concatenate([np.ones(1), longer]) - b.xp.concatenate([longer, np.zeros(1)])


class Durations:
    def __init__(self, data: TimedData, name: str) -> None:
        people, length, ended = data.durations(name)
        if (instant := ended & (length <= 0)).any() and not data.resolution:
            raise DataError(
                f"Person {listed(data.population.ids[people[instant]])} has a {name} period of 0, which a continuous "
                "distribution cannot give. If times are rounded, say so with resolution=; otherwise fix the period."
            )
        self.name, home, running = name, data.population.household[people], ~ended & (length > 0)
        lengths, row = np.unique(length[ended], return_inverse=True)
        self.ended = Rows(f"{name}.ended", home[ended], row)
        self.nodes, self.log_weights = _rounding(lengths, data.resolution)
        self.so_far, row = np.unique(length[running], return_inverse=True)
        self.running = Rows(f"{name}.running", home[running], row)

    def logp(self, period: Period, b: Backend, households: int | None) -> Array:
        density = log_density(period, b.data(f"{self.name}.nodes", self.nodes), b)
        if self.nodes.ndim == 2:
            density = b.logsumexp(density + b.data(f"{self.name}.log_weights", self.log_weights), axis=1)
        total = self.ended.add(density, b, households)
        if self.so_far.size:
            survival = _log_survival(period, b.data(f"{self.name}.so_far", self.so_far), b)
            total = total + self.running.add(survival, b, households)
        return total


def _log_survival(period: Period, so_far: Array, b: Backend) -> Array:
    if isinstance(period, Shortened):
        return (
            _log_survival(period.whole, so_far + period.by, b)
            - _log_survival(period.whole, np.full(1, period.by), b)[0]
        )
    assert isinstance(period, Parametric)
    return period.log_survival(so_far, b.xp)


def _rounding(lengths: np.ndarray, resolution: float) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature over true durations: two rounded times differ from the truth by a triangular error."""
    if not resolution:
        return lengths, np.empty(0)
    points, weights = np.polynomial.legendre.leggauss(12)
    error = np.concatenate([points - 1, points + 1]) / 2
    nodes = lengths[:, None] + error * resolution
    log_weights = np.log(np.tile(weights, 2) / 2 * (1 - abs(error)) * resolution)
    return np.where(nodes > 0, nodes, resolution), np.where(nodes > 0, log_weights, -np.inf)
