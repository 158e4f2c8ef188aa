"""Marginal likelihoods, with Monte Carlo errors."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

from epimix.inference import exact
from epimix.inference.layout import block_of
from epimix.inference.model import Built
from epimix.inference.sampling import available_cores

PROPOSALS = 4000
RUNG = 0.7  # the step in the log of the tilt


def by_importance(built: Built, free: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The log marginal likelihood, from a t distribution fitted to the posterior in the sampler's coordinates."""
    ridge, parameters = built.law.ridge, built.law.parameters
    coordinates = ridge.forward(free.reshape(-1, free.shape[-1]))
    proposal = stats.multivariate_t(coordinates.mean(0), np.atleast_2d(np.cov(coordinates.T)), df=4)
    points = proposal.rvs(PROPOSALS, random_state=rng).reshape(PROPOSALS, -1)
    with np.errstate(all="ignore"):
        values = ridge.backward(points)
        log_weights = np.array([built.likelihood.logp(x) for x in parameters.layout.slots(values)])
        log_weights += parameters.log_density(values) + ridge.log_jacobian(points) - proposal.logpdf(points)
    log_weights[~np.isfinite(log_weights)] = -np.inf
    weights = np.exp(log_weights - log_weights.max())
    return log_weights.max() + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(PROPOSALS)


def against_two_levels(built: Built, rng: np.random.Generator, sweeps: int = 1500) -> tuple[float, float]:
    """The log Bayes factor of an exact final-size model against λ_G = 0, by thermodynamic integration.

    Tilting the priors by exp(-κ S), where S is the sum of the group rates, turns the model into the two-level one as
    κ grows. So the log Bayes factor is ∫ (E_κ[S | data] - E_κ[S]) dκ, which is smooth in log κ.
    """
    parameters = built.law.parameters
    setting, layout = parameters.setting, parameters.layout
    groups = np.flatnonzero([block_of(name) == "lambda_G" for name in parameters.names])
    if parameters.lower[groups].any() or layout.fixed[setting.where["lambda_G"]].any():
        raise ValueError("To compare with two levels, each group rate must be free, with a prior that reaches 0.")
    _, values, log_prior = (part[groups] for part in exact.tabulate(parameters))
    with np.errstate(divide="ignore"):
        log_mass = log_prior + np.log(np.gradient(values, axis=1))
    tilts = np.exp(
        np.arange(
            np.log(0.05 / np.median(built.law.start[groups]).clip(1 / setting.period("infectious").mean)),
            np.log(200 * setting.data.case.sum() * setting.period("infectious").mean),
            RUNG,
        )
    )

    def ladder(stream: np.random.Generator) -> np.ndarray:
        chain, sums = exact.Chain(setting, layout.slots(built.law.start), stream), np.empty((len(tilts), sweeps // 6))
        for rung, target in enumerate(targets):
            chain.advance(target, sweeps // (1 if rung == 0 else 6), tune=True)
            for k in range(sums.shape[1]):
                chain.advance(target, 3)
                sums[rung, k] = chain.state.x[layout.first_slot[groups]].sum()
        return sums

    targets = [exact.target(parameters, tilt) for tilt in tilts]
    with ThreadPoolExecutor(available_cores()) as pool:
        sums = np.stack(list(pool.map(ladder, rng.spawn(2))), axis=1)
    heights, errors = np.empty(len(tilts)), np.empty(len(tilts))
    for rung, tilt in enumerate(tilts):
        tilted = log_mass - tilt * values
        mass = np.exp(tilted - tilted.max(1, keepdims=True))
        heights[rung] = tilt * (sums[rung].mean() - ((mass * values).sum(1) / mass.sum(1)).sum())
        errors[rung] = tilt * array_stats.mcse(sums[rung], method="mean")
    # Beyond either end of the ladder the integrand falls geometrically.
    weights = np.full(len(tilts), RUNG)
    weights[[0, -1]] = RUNG / -np.expm1(-RUNG)
    return weights @ heights, float(np.linalg.norm(weights * errors))
