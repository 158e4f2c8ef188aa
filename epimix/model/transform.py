"""A transform for each PyMC variable, under which any sampler finds the ridge between λ_G and λ_C straight.

PyMC transforms each variable alone, so `Ridge`, which mixes them, cannot be used. But the ridge is straight in the
rates themselves, and only logs bend it. So this map is linear over the ridge's length, and turns logarithmic only
within the ridge's thickness of 0, and far beyond its end.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from epimix.model.joint_prior import PriorLayout
from epimix.model.ridge import UNTIED
from epimix.utils.types import Tensor

OFF_RIDGE = 5.0


def spans(layout: PriorLayout) -> np.ndarray:
    """For each free parameter: the ridge's thickness, and how many of those are linear. Off it, the map is log-like."""
    joint, slope, covariance = layout.joint, layout.ridge.slope, layout.covariance
    found = np.stack([10 * abs(layout.start - joint.lower), np.full(len(slope), OFF_RIDGE)])
    if (tied := np.flatnonzero(slope > UNTIED)).size:
        c, b = joint.names.index("lambda_C"), slope[tied]
        thickness = np.sqrt(np.diag(covariance)[tied] - b**2 * covariance[c, c])
        found[:, tied] = thickness, OFF_RIDGE + 10 * (layout.guess[tied] + b * layout.guess[c]) / thickness
        found[:, c] = (thickness / b).min(), found[1, tied].max()
    return found


@dataclass(frozen=True, eq=False)
class Straightening(Transform):
    """The first four arrays have an entry for each free parameter of the variable.

    Entry i of the variable is ``fixed[i]`` if ``index[i]`` is -1. With a ``decay``, it is exp(-decay · rate).
    """

    name = "ridge"
    pace: np.ndarray
    reach: np.ndarray
    lower: np.ndarray
    width: np.ndarray
    index: np.ndarray
    fixed: np.ndarray
    decay: float = 0.0
    ndim_supp: int = 0  # 1 if the variable's density is for the whole vector

    def _map(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The free parameters, and the logs of their slopes."""
        inner = self.reach * pt.sinh(u / self.reach)
        above = self.pace * pt.softplus(inner)
        log_slope = pt.log(self.pace * pt.cosh(u / self.reach)) - pt.softplus(-inner) - 2 * pt.log1p(above / self.width)
        value = self.lower + above / (1 + above / self.width)
        if self.decay:
            return pt.exp(-self.decay * value), log_slope + np.log(self.decay) - self.decay * value
        return value, log_slope

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = value[[np.argmax(self.index == k) for k in range(len(self.pace))]] if self.ndim_supp else value
        above = (-pt.log(free) / self.decay if self.decay else free) - self.lower
        soft = above / (1 - above / self.width) / self.pace
        u = self.reach * pt.arcsinh((soft + pt.log(-pt.expm1(-soft))) / self.reach)
        return u if value.ndim else u[0]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        free = self._map(value)[0]
        if not value.ndim:
            return free[0]
        return pt.where(self.index >= 0, free[self.index], self.fixed) if self.ndim_supp else free

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        log_slope = self._map(value)[1]
        return log_slope.sum() if self.ndim_supp or not value.ndim else log_slope
