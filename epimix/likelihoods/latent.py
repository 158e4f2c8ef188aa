"""The quadrature that integrates out an infection time: ∫ f_E(onset - t) h(t) exp(-H(t)) dt.

The time before an onset is cut into cells. The chance of infection in a cell is exact, however the hazard jumps within
it. Only the latent density is averaged over the cell.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from epimix.analysis.infectiousness import normal_scores
from epimix.analysis.periods import Discrete, Period
from epimix.likelihoods.backend import Backend
from epimix.likelihoods.durations import log_density
from epimix.utils.types import Array

EXACT_CELLS, ROUNDED_CELLS = 160, 24
GROWTH = 0.06  # with estimated parameters, each cell is this much wider than the last


class LatentCells:
    """Cells between ``edges``, which are lags back from a moment, longest first.

    Attributes
    ----------
    typical
        The share of latent periods in each cell; a rough guess if the period is estimated.
    """

    def __init__(self, latent: Period, resolution: float, span: float, name: str = "latent", parts: int = 4) -> None:
        self.estimated, self.name = latent.estimated, name
        if isinstance(latent, Discrete):
            self.lags, self.masses = latent.nodes()
            # An exact time needs the hazard at one instant, which a very thin cell gives.
            reach = (
                resolution * np.arange(parts + 1) / parts
                if resolution
                else np.array([0, 1e-7 * max(latent.mean, 1e-9)])
            )
            edges = np.unique(np.append(0, self.lags[:, None] + reach) if len(self.lags) > 1 else self.lags + reach)
        elif latent.estimated:
            span = max(span, 4 * resolution, 1e-9)
            edges = _snap(np.append(0, span * np.exp(-GROWTH * np.arange(115))), resolution, parts=2)
            self.lags = span * np.exp(GROWTH * (np.arange(-1200, 400) + 0.5) / 4)
            self.masses = self.lags * np.exp(-self.lags / (span / 5))
        else:
            scores = normal_scores(ROUNDED_CELLS if resolution else EXACT_CELLS)
            fine = normal_scores(8 * EXACT_CELLS)
            edges = np.append(0, latent.quantile(ndtr(scores), ndtr(-scores)))
            edges = _snap(np.append(edges, edges[[1, len(edges) // 2, -1]] + resolution), resolution, parts=4)
            bounds = np.union1d(edges, latent.quantile(ndtr(fine), ndtr(-fine)))
            below, above = latent.tails(bounds)
            self.lags = (bounds[1:] + bounds[:-1]) / 2
            self.masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))

        self.edges = edges[::-1].copy()
        high, low = self.edges[:-1, None], self.edges[1:, None]
        self.widths = (high - low).ravel()
        # For each cell and lag, averaged over infection times in the cell: that the onset is still to come ...
        self._waiting = ((self.lags - low) / (high - low)).clip(0, 1)
        if resolution:  # ... or that it falls in the recorded day
            self._onset = ((self.lags + resolution - low) / (high - low)).clip(0, 1) - self._waiting
        else:
            self._onset = ((low <= self.lags) & (self.lags < high)) / (high - low)
        self._known = {waiting: self._kernel(waiting) @ self.masses for waiting in (False, True)}
        self.typical = self._known[False] * self.widths / (self._known[False] @ self.widths)

    def _kernel(self, waiting: bool) -> np.ndarray:
        return self._waiting if waiting else self._onset

    def weights(self, latent: Period | None, waiting: bool, b: Backend) -> Array:
        """Given infection in each cell, the likelihood of the onset or, if ``waiting``, of none yet.

        ``latent`` is needed only if it is estimated.
        """
        name = f"{self.name}.{'waiting' if waiting else 'onset'}"
        if latent is None:
            return b.data(f"{name}_weights", self._known[waiting])
        lags = b.data(f"{self.name}.lags", self.lags)
        log_masses = log_density(latent, lags, b) + b.xp.log(lags)
        return b.data(f"{name}_kernel", self._kernel(waiting)) @ b.xp.exp(log_masses - b.logsumexp(log_masses))


def _snap(edges: np.ndarray, resolution: float, parts: int) -> np.ndarray:
    """Rounded times gain nothing from cells much finer than a day."""
    return np.unique(np.ceil(edges / resolution * parts) * resolution / parts if resolution else edges)
