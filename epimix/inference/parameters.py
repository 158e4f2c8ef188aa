"""The joint prior of a model's free parameters."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from epimix.errors import unknown
from epimix.inference.layout import PROBABILITY, Layout, assign, block_of, from_scale, on_scale, to_scale
from epimix.inference.priors import Prior
from epimix.inference.ridge import UNBOUNDED, Ridge, slopes
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Sketch
from epimix.likelihoods.setting import Setting, row_names
from epimix.likelihoods.tensors import CONSTANTS

MEAN_CONTACTS = {"paper": 1.0, "wide": 100.0}  # the mean of the exponential prior on λμ
Priors = Mapping[str, Any] | str | None


def prior_dict(priors: Priors) -> dict[str, Any]:
    """Priors as a dict; a named set is under the key 'default'."""
    if not isinstance(priors, Mapping | str | None):
        raise TypeError(f"priors= takes a dict from names to priors, or 'wide' or 'paper'; not {priors!r}.")
    given = {"default": priors} if isinstance(priors, str) else dict(priors or {})
    if given.get("default", "paper") not in MEAN_CONTACTS:
        raise unknown("set of priors", given["default"], list(MEAN_CONTACTS))
    return given


class Parameters:
    """Independent priors for the free parameters of a setting."""

    def __init__(self, setting: Setting, priors: Priors, shared_group_rate: bool = False) -> None:
        given = prior_dict(setting.data.defaults.get("priors")) | prior_dict(priors)
        self.default, self.shared_group_rate = given.pop("default", "paper"), shared_group_rate
        self.setting, self.assigned = setting, assign(setting, given, "prior name")
        if shared_group_rate:
            choices = [self.assigned.get(slot, ("", None)) for slot in setting.slots if block_of(slot) == "lambda_G"]
            if any(scale != choices[0][0] or value is not choices[0][1] for scale, value in choices):
                raise ValueError("A shared group rate takes one prior, under 'lambda_G' or 'pi_G'.")
        self.layout = Layout.of(setting, self.assigned, shared_group_rate)
        self.names = self.layout.names
        if not self.names:
            raise ValueError("Every parameter is fixed, so there is nothing to estimate. em.loglik evaluates rates.")
        self.priors = [self._prior(name, slot) for name, slot in zip(self.names, self.layout.first_slot, strict=True)]
        self.lower, self.upper = np.array([self._bounds(prior) for prior in self.priors]).T
        self.width = np.minimum(self.upper - self.lower, UNBOUNDED)

    def _prior(self, name: str, index: int) -> Prior:
        slot = self.setting.slots[index]
        block = block_of(slot)
        slots = row_names(block, self.setting.blocks[block])
        if slot in self.assigned:
            scale, given = self.assigned[slot]
            return Prior.of(given, on_scale(name, scale), scale, (slots.index(slot), len(slots)))
        if block in PROBABILITY:
            return Prior.of(pm.Exponential.dist(scale=MEAN_CONTACTS[self.default]), name, "contacts")
        if block.endswith("_ratio"):
            spread = getattr(self.setting, block.removesuffix("_ratio")).spread[slots.index(slot)]
            return Prior.of(pm.LogNormal.dist(0.0, 1 / spread), name, block)
        if block in ("background", "closure_factor"):
            return Prior.of(pm.Exponential.dist(scale=self.layout.units[index]), name, block)
        raise ValueError(f"{slot} needs a prior. Give it in em.Gamma, or in priors=.")

    def _bounds(self, prior: Prior) -> np.ndarray:
        if prior.scale not in PROBABILITY.values() or (prior.lower, prior.upper) == (0, 1):
            return np.array([0, np.inf] if prior.scale in PROBABILITY.values() else [prior.lower, prior.upper])
        if "infectious_mean" in self.setting.blocks:
            raise ValueError(f"With an estimated infectious period, a prior on {prior.scale} must span 0 to 1.")
        ends = np.array([prior.lower, prior.upper])
        return np.sort(from_scale(prior.scale, ends, self.setting.period("infectious")))

    def slots(self, free: Any, b: Backend) -> list[Any]:
        """Each slot as a scalar."""
        fixed = b.data("fixed", self.layout.fixed)
        return [free[..., k] if k >= 0 else fixed[i] for i, k in enumerate(self.layout.index)]

    def scaled(self, free: Any, b: Backend = NUMPY) -> list[tuple[Any, Any]]:
        """Each parameter on the scale of its prior, with the log of that map's slope."""
        x = self.layout.slots(free) if b is NUMPY else pt.stack(self.slots(free, b))
        period = self.setting.period("infectious", x)
        mean = period.mean if period.estimated else b.data("mean", period.mean)
        return [to_scale(prior.scale, free[..., k], period, b.xp, mean) for k, prior in enumerate(self.priors)]

    def log_densities(self, free: Any, b: Backend = NUMPY) -> list[Any]:
        return [p.logp(value) + slope for p, (value, slope) in zip(self.priors, self.scaled(free, b), strict=True)]

    def log_density(self, free: np.ndarray) -> np.ndarray:
        """The joint log prior density of each row."""
        return np.sum(self.log_densities(free), axis=0)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """The free parameters at these probabilities of their priors, so uniform ones give draws."""
        values = np.stack([p.quantile(probabilities[..., k]) for k, p in enumerate(self.priors)], axis=-1)
        period = self.setting.period("infectious", self.layout.slots(values))
        return np.stack([from_scale(p.scale, values[..., k], period) for k, p in enumerate(self.priors)], axis=-1)

    def spread(self, size: int) -> np.ndarray:
        """A Latin hypercube of draws from the priors, the same every time."""
        levels = np.tile((np.arange(size)[:, None] + 0.5) / size, len(self.names))
        return self.quantiles(np.random.default_rng(0).permuted(levels, axis=0))

    def describe(self) -> dict[str, str]:
        """Each prior in words, under the name of the scale that it is on."""
        facts = {}
        for name, prior in zip(self.names, self.priors, strict=True):
            label = f"{name} × mean infectious period" if prior.scale == "contacts" else on_scale(name, prior.scale)
            facts[label] = str(prior)
        fixed = ((on_scale(slot, scale), value) for slot, (scale, value) in self.assigned.items())
        return facts | {name: f"fixed at {value:g}" for name, value in fixed if isinstance(value, Real)}


class ParameterLaw(Transform):
    """The joint prior as one PyMC variable, which is also its own transform to `Ridge` coordinates."""

    name, ndim_supp = "ridge", 1

    def __init__(self, parameters: Parameters, sketch: Sketch) -> None:
        self.parameters, self.shape = parameters, (len(parameters.names),)
        self.guess, information = parameters.layout.guess(sketch)
        self.ridge = Ridge(parameters.names, parameters.lower, parameters.width, slopes(parameters.names, information))
        self.start = self._start()

    def ridge_in(self, b: Backend) -> Ridge:
        return Ridge(
            self.ridge.names, *(b.data(name, getattr(self.ridge, name)) for name in ("lower", "width", "slope"))
        )

    def _start(self) -> np.ndarray:
        """A rough estimate, moved into the bulk of the priors."""
        p = self.parameters
        tails = np.array([[0.001] * len(p.names), [0.999] * len(p.names)])
        tails[:, [name.endswith(("_mean", "_sd")) for name in p.names]] = [[0.3], [0.7]]
        return self.guess.clip(*np.sort(p.quantiles(tails), axis=0))

    def jittered(self, seed: int) -> np.ndarray:
        """Coordinates from which to start a chain."""
        return self.ridge.forward(self.start) + np.random.default_rng(seed).uniform(-1, 1, self.shape)

    def logp(self, value: Any, x: Any) -> Any:
        return sum(self.parameters.log_densities(value, CONSTANTS))

    def draw(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return self.parameters.quantiles(rng.random(self.shape))

    def support_point(self) -> Any:
        return pt.as_tensor(self.start)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.ridge_in(CONSTANTS).forward(value, pt)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.ridge_in(CONSTANTS).backward(value, pt)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.ridge_in(CONSTANTS).log_jacobian(value, pt)
