"""Coordinates in which the ridge between λ_G and λ_C is straight.

People in a group feel λ_G and λ_C almost only through a total T = λ_G + b·λ_C, so the posterior can be a thin ridge
that runs from one boundary to the other. On log scales it bends sharply, and NUTS diverges. Here each group type's
total is a coordinate, and λ_C's place in the range that the totals leave is another. The map is one-to-one onto the
priors' supports and its Jacobian is included, so the priors stay exactly as given.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epimix.analysis.parameters import parameter_of
from epimix.utils.types import Array, Namespace, Scalar

UNBOUNDED = 1e15  # a width at which `squash` is the exponential function; inf would make gradients NaN
UNTIED = 1e-40  # a slope b at which a total is λ_G itself


def squash(u: Array, width: Scalar, xp: Namespace = np) -> tuple[Array, Array, Array]:
    """Map the real line onto an interval: the distances from its two ends, and the log of the slope."""
    bend = xp.logaddexp(0.0, u - xp.log(width))
    return xp.exp(u - bend), width * xp.exp(-bend), u - 2 * bend


def unsquash(above: Array, width: Scalar, xp: Namespace = np) -> Array:
    return xp.log(above) - xp.log1p(-above / width)


def slopes(names: list[str], information: np.ndarray) -> np.ndarray:
    """Each group rate's b. A rate that the data tell apart from λ_C is better left alone."""
    result = np.full(len(names), UNTIED)
    if "lambda_C" in names:
        c = names.index("lambda_C")
        covariance = np.linalg.inv(information)
        for k, name in enumerate(names):
            slope = -covariance[k, c] / covariance[c, c]
            if parameter_of(name) == "lambda_G" and slope > 0 and slope**2 * covariance[c, c] > covariance[k, k] / 3:
                result[k] = slope
    return result


@dataclass(frozen=True)
class Ridge:
    """The map between free parameters and coordinates, on arrays or tensors."""

    names: list[str]
    lower: Array
    width: Array
    slope: Array

    def walk(self, given: Array, forward: bool, xp: Namespace) -> tuple[list[Array], list[Array], Scalar]:
        """The values, the coordinates and the log Jacobian, from the values if ``forward``, else the coordinates."""
        values, coordinates = ([given[..., 0]] * len(self.names) for _ in range(2))
        log_jacobian: Scalar = 0.0

        def place(k: int, low: Array, width: Array, value: Array) -> tuple[Array, Array]:
            nonlocal log_jacobian
            coordinates[k] = unsquash(value - low, width, xp) if forward else given[..., k]
            above, below, log_slope = squash(coordinates[k], width, xp)
            log_jacobian = log_jacobian + log_slope
            return above, below

        c = self.names.index("lambda_C") if "lambda_C" in self.names else None
        groups = [k for k, name in enumerate(self.names) if c is not None and parameter_of(name) == "lambda_G"]
        for k in range(len(self.names)):
            if not groups or k not in (c, *groups):
                values[k] = self.lower[k] + place(k, self.lower[k], self.width[k], given[..., k])[0]
        if groups and c is not None:
            # Each total narrows the range [low, high] that is left for λ_C.
            low, high, caps = self.lower[c], self.lower[c] + self.width[c], {}
            for k in groups:
                b = self.slope[k]
                total = given[..., k] + b * given[..., c]
                above, _ = place(k, self.lower[k] + b * low, self.width[k] + b * (high - low), total)
                caps[k] = low + above / b
                low, high = xp.maximum(low, caps[k] - self.width[k] / b), xp.minimum(high, caps[k])
            above, below = place(c, low, high - low, given[..., c])
            values[c] = low + above
            for k in groups:
                values[k] = self.lower[k] + self.slope[k] * (caps[k] - high + below)
        return values, coordinates, log_jacobian

    def forward(self, values: Array, xp: Namespace = np) -> Array:
        return xp.stack(self.walk(values, True, xp)[1], axis=-1)

    def backward(self, coordinates: Array, xp: Namespace = np) -> Array:
        return xp.stack(self.walk(coordinates, False, xp)[0], axis=-1)

    def log_jacobian(self, coordinates: Array, xp: Namespace = np) -> Scalar:
        return self.walk(coordinates, False, xp)[2]
