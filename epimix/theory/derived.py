"""The quantities that follow from an analysis's parameters: the probability scales, and R*."""

from functools import cached_property

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.parameters import PROBABILITIES, Labels, row_names, to_scale
from epimix.theory.threshold import Threshold
from epimix.theory.transmission import Transmission
from epimix.utils.types import Array, Namespace


class Derived:
    """Unless a method says otherwise, ``x`` has one row a draw."""

    def __init__(self, analysis: Analysis, rough: bool = False) -> None:
        self.analysis, self.rough = analysis, rough

    @cached_property
    def labels(self) -> dict[str, Labels]:
        """Every variable of the posterior, with its labels or None."""
        own = self.analysis.labels
        labels = own | {scale: own[name] for name, scale in PROBABILITIES.items() if name in own}
        labels |= {"group_rate": own["group_ratio"]} if "group_ratio" in own else {}
        return labels | (
            {"R_star": self.analysis.population.outbreak_labels or None} if self.analysis.has_r_star else {}
        )

    @cached_property
    def threshold(self) -> Threshold:
        return Threshold(self.analysis.assumptions, self.rough)

    def transmission(self, x: np.ndarray) -> Transmission:
        return self.threshold.transmission(self.analysis.all_values(x), self.analysis.period("infectious", x))

    def r_star(self, x: np.ndarray) -> np.ndarray:
        """By draw and outbreak."""
        return self.threshold.r_star(self.transmission(x))

    def r_star_at(self, x: np.ndarray) -> np.ndarray:
        """By outbreak, at one ``x``."""
        return self.r_star(x[None])[0]

    def probabilities(self, x: Array, xp: Namespace = np, values: dict[str, Array] | None = None) -> dict[str, Array]:
        """p_H, π_G and π_C, for ``x`` in the last dimension. ``values`` may give its parts."""
        period, values = self.analysis.period("infectious", x), values or self.analysis.values(x)
        return {s: to_scale(s, values[name].T, period, xp)[0].T for name, s in PROBABILITIES.items() if name in values}

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        named = self.analysis.values(x) | self.probabilities(x)
        if varying := self.analysis.assumptions.varying:
            named["group_rate"] = x[:, [self.analysis.rows.index(f"lambda_G[{varying}]")]] * named["group_ratio"]
        if "R_star" in self.labels:
            named["R_star"] = self.r_star(x)[:, slice(None) if self.labels["R_star"] else 0]
        return named

    def rows(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """`variables`, split into the rows of a summary."""
        rows: dict[str, np.ndarray] = {}
        for name, values in self.variables(x).items():
            rows |= dict(zip(row_names(name, self.labels[name]), values.reshape(len(x), -1).T, strict=True))
        return rows
