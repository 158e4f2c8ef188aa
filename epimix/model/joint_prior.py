"""The joint prior of a model's free parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from numbers import Real

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import Choice, FreeParameters, choices
from epimix.analysis.parameters import (
    MEAN_CONTACTS,
    Parameter,
    from_scale,
    is_probability,
    on_scale,
    parameter_of,
    row_names,
    to_scale,
)
from epimix.data.final_size import group_attack_rates
from epimix.errors import unknown
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import PoissonApproximation
from epimix.model.priors import Prior
from epimix.model.ridge import UNBOUNDED, Ridge, slopes
from epimix.utils.types import Array, Estimable, Priors, Scalar, Tensor


def prior_dict(priors: object) -> dict[str, Estimable]:
    """Priors as a dict; a named set is under the key 'default'."""
    if not isinstance(priors, Mapping | str | None):
        raise TypeError(f"priors= takes a dict from names to priors, or 'wide' or 'paper'; not {priors!r}.")
    given = {"default": priors} if isinstance(priors, str) else dict(priors or {})
    if given.get("default", "paper") not in MEAN_CONTACTS:
        raise unknown("set of priors", given["default"], list(MEAN_CONTACTS))
    return given


class JointPrior:
    """Independent priors for the free parameters of an analysis."""

    def __init__(self, analysis: Analysis, priors: Priors, shared_group_rate: bool = False) -> None:
        given = prior_dict(analysis.data.defaults.get("priors")) | prior_dict(priors)
        self.default, self.shared_group_rate = str(given.pop("default", "paper")), shared_group_rate
        self.analysis, chosen = analysis, choices(analysis, given, "prior name")
        if shared_group_rate:
            own = [chosen.get(row, Choice("", "")) for row in analysis.rows if parameter_of(row) == "lambda_G"]
            if any(scale != own[0].scale or value is not own[0].value for scale, value in own):
                raise ValueError("A shared group rate takes one prior, under 'lambda_G' or 'pi_G'.")
        self.free = FreeParameters.of(analysis, chosen, shared_group_rate)
        self.names = self.free.names
        if not self.names:
            raise ValueError("Every parameter is fixed, so there is nothing to estimate. em.loglik evaluates rates.")
        self.priors = [self._prior(name, *found) for name, found in zip(self.names, self.free.declared, strict=True)]
        self.lower, self.upper = np.array([self._bounds(prior) for prior in self.priors]).T
        self.width = np.minimum(self.upper - self.lower, UNBOUNDED)
        self.groups = len(analysis.assumptions.varied)

    def _prior(self, name: str, parameter: Parameter, label: int) -> Prior:
        rows = row_names(parameter.name, self.analysis.labels[parameter.name])
        scale, given = self.free.chosen.get(rows[label], Choice(parameter.name, "estimate"))
        if not (isinstance(given, str) and given == "estimate"):
            return Prior.of(given, on_scale(name, scale), scale, (label, len(rows)))
        if (default := parameter.prior(self.analysis, label, self.default)) is None:
            raise ValueError(f"{name} needs a prior. Give it in em.Gamma, or in priors=.")
        dist = getattr(pm, default.family).dist(**default.arguments)
        return Prior.of(dist, name, "contacts" if default.contacts else parameter.name)

    def _bounds(self, prior: Prior) -> np.ndarray:
        ends = np.array([prior.lower, prior.upper])
        if not is_probability(prior.scale):
            return ends
        if (prior.lower, prior.upper) == (0, 1):
            return np.array([0, np.inf])
        if "infectious_mean" in self.analysis.labels:
            raise ValueError(f"With an estimated infectious period, a prior on {prior.scale} must span 0 to 1.")
        return np.sort(from_scale(prior.scale, ends, self.analysis.period("infectious")))

    def tensor(self, free: Tensor, b: Backend, scores: Tensor | None = None) -> Tensor:
        """``x`` as a graph. With ``scores``, as `pooled`."""
        fixed, where = b.data("fixed", self.free.fixed), self.analysis.where
        block = where.get("group_ratio", slice(0, 0))
        assert isinstance(block, slice)
        entries = {
            i: free[k] if k >= 0 else fixed[i]
            for i, k in enumerate(self.free.index)
            if not block.start <= i < block.stop
        }
        x = pt.stack(list(entries.values()))
        if not self.groups:
            return x
        ratios = fixed[block] if scores is None else pt.exp(entries[where["group_sd"]] * scores)  # type: ignore[index]
        return pt.concatenate([x[: block.start], ratios, x[block.start :]])

    def pooled(self, free: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """``x``, given also each varying group's score, whose prior is the standard normal."""
        x, where = self.free.vector(free), self.analysis.where
        if self.groups:
            x[..., where["group_ratio"]] = np.exp(x[..., where["group_sd"], None] * scores)
        return x

    def scaled(self, free: Array, b: Backend = NUMPY) -> list[tuple[Array, Scalar]]:
        """Each parameter on the scale of its prior, with the log of that map's slope."""
        x = self.free.vector(free) if b is NUMPY else self.tensor(free, b)
        period = self.analysis.period("infectious", x)
        mean = period.mean if period.estimated else b.data("mean", period.mean)
        return [to_scale(prior.scale, free[..., k], period, b.xp, mean) for k, prior in enumerate(self.priors)]

    def log_densities(self, free: Array, b: Backend = NUMPY) -> list[Array]:
        return [p.logp(value) + slope for p, (value, slope) in zip(self.priors, self.scaled(free, b), strict=True)]

    def log_density(self, free: np.ndarray) -> np.ndarray:
        """The joint log prior density of each row."""
        return np.sum(self.log_densities(free), axis=0)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """The free parameters at these probabilities of their priors, so uniform ones give draws."""
        values = np.stack([p.quantile(probabilities[..., k]) for k, p in enumerate(self.priors)], axis=-1)
        period = self.analysis.period("infectious", self.free.vector(values))
        return np.stack([from_scale(p.scale, values[..., k], period) for k, p in enumerate(self.priors)], axis=-1)

    def spread(self, size: int) -> np.ndarray:
        """A Latin hypercube of draws of ``x`` from the priors, the same every time."""
        levels = np.tile((np.arange(size)[:, None] + 0.5) / size, len(self.names))
        rng = np.random.default_rng(0)
        return self.pooled(self.quantiles(rng.permuted(levels, axis=0)), rng.normal(size=(size, self.groups)))

    def describe(self) -> dict[str, str]:
        """Each prior in words, under the name of the scale that it is on."""
        facts = {}
        for name, prior in zip(self.names, self.priors, strict=True):
            label = f"{name} × mean infectious period" if prior.scale == "contacts" else on_scale(name, prior.scale)
            facts[label] = str(prior)
        if self.groups:
            facts["group_ratio"] = "LogNormal(mu=0, sigma=group_sd)"
        return facts | {name: f"fixed at {value:g}" for name, value in self.fixed().items()}

    def fixed(self) -> dict[str, float]:
        """The numbers that were given, under the names of their scales."""
        chosen = [item for item in self.free.chosen.items() if parameter_of(item[0]) != "group_ratio"]
        return {on_scale(row, scale): float(value) for row, (scale, value) in chosen if isinstance(value, Real)}


class PriorLayout:
    """The joint prior, with `Ridge` coordinates and a starting point that suit the data."""

    def __init__(self, joint: JointPrior, approximation: PoissonApproximation) -> None:
        self.joint, self.shape = joint, (len(joint.names),)
        self.guess, information = approximation.guess(joint.free)
        self.ridge = Ridge(joint.names, joint.lower, joint.width, slopes(joint.names, information))
        self.start, self.covariance = self._start(), np.linalg.inv(information)

    def ridge_in(self, b: Backend) -> Ridge:
        return Ridge(
            self.ridge.names, *(b.data(name, getattr(self.ridge, name)) for name in ("lower", "width", "slope"))
        )

    def _start(self) -> np.ndarray:
        """A rough estimate, moved into the bulk of the priors."""
        p = self.joint
        tails = np.array([[0.001] * len(p.names), [0.999] * len(p.names)])
        tails[:, [name.endswith(("_mean", "_sd")) for name in p.names]] = [[0.3], [0.7]]
        return self.guess.clip(*np.sort(p.quantiles(tails), axis=0))

    @cached_property
    def information(self) -> np.ndarray:
        """Roughly what the data tell of each varying group's log ratio: its cases, times the square of its share."""
        analysis, x = self.joint.analysis, self.joint.free.vector(self.start)
        own = x[analysis.rows.index(f"lambda_G[{analysis.assumptions.varying}]")]
        cases = group_attack_rates(analysis.population, analysis.data.case) * analysis.population.group_sizes
        return cases[analysis.assumptions.varied] * (own / x[: len(analysis.levels)].sum()) ** 2

    def scores(self, x: Array, coordinates: Array, b: Backend = NUMPY) -> tuple[Array, Array]:
        """The groups' scores, and the log Jacobian. A well-known group's coordinate is its log ratio, not its score."""
        sd = x[..., self.joint.analysis.where["group_sd"], None]
        shrinking = (1 + sd**2 * b.data("information", self.information)) ** -0.5
        return coordinates * shrinking, b.xp.log(shrinking).sum(-1)

    def jittered(self, seed: int) -> np.ndarray:
        """Coordinates from which to start a chain."""
        reach = np.where(self.joint.lower < 0, 0.1, 1)  # an exponent's whole range is only a few units here
        return self.ridge.forward(self.start) + reach * np.random.default_rng(seed).uniform(-1, 1, self.shape)
