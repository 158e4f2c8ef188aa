"""Building PyMC models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epimix.analysis.analysis import Analysis
from epimix.analysis.assumptions import AssumptionKeywords
from epimix.analysis.cautions import cautions
from epimix.analysis.parameters import QUANTITIES
from epimix.data import Data
from epimix.data.cautions import require_estimable
from epimix.errors import warn
from epimix.likelihoods.base import Likelihood, PoissonApproximation
from epimix.likelihoods.evaluate import likelihood_of
from epimix.model.distribution import derived_assumptions, observe
from epimix.model.joint_prior import JointPrior, PriorDistribution
from epimix.model.tensors import CONSTANTS, Call, DistributionVariable
from epimix.theory.derived import Derived
from epimix.utils import compat
from epimix.utils.types import Priors, Tensor


@dataclass(frozen=True)
class ModelParts:
    """What `build_model` put into a model."""

    likelihood: Likelihood
    prior: PriorDistribution
    variables: tuple[str, ...]

    @staticmethod
    def of(model: pm.Model) -> ModelParts | None:
        """None for a model that was written by hand, copied or added to."""
        parts = getattr(model, "_epimix", None)
        return parts if parts is not None and parts.variables == tuple(model.named_vars) else None


def _add_priors(prior: PriorDistribution) -> dict[str, Tensor]:
    model, analysis = pm.modelcontext(None), prior.joint.analysis
    derived = Derived(analysis)
    dims = {name: labels and QUANTITIES[name].dim for name, labels in derived.labels.items()}
    model.add_coord("parameter", prior.joint.names)
    for name, labels in derived.labels.items():
        if labels is not None:
            model.add_coord(dims[name], list(labels))
    variable = compat.call_random(DistributionVariable(prior, "Priors"), np.zeros(1))
    free = model.register_rv(variable, "parameters", dims=("parameter",), default_transform=prior)
    entries = prior.joint.entries(free, CONSTANTS)
    values = {
        name: pm.Deterministic(name, pt.stack(entries[place]) if dims[name] else entries[place], dims=dims[name])
        for name, place in analysis.where.items()
    }
    x = pt.concatenate([pt.atleast_1d(value) for value in values.values()])
    for name, value in derived.probabilities(x, pt).items():
        pm.Deterministic(name, value, dims=dims[name])
    if analysis.has_r_star:
        r_star = Call(derived.r_star_at, len(analysis.population.outbreak_labels) or 1)(x)
        pm.Deterministic("R_star", r_star if dims["R_star"] else r_star[0], dims=dims["R_star"])
    return values


def rate_priors(
    data: Data, priors: Priors = None, *, shared_group_rate: bool = False, **assumptions: Unpack[AssumptionKeywords]
) -> dict[str, Tensor]:
    """Add the rates to a hand-written PyMC model, laid out so that NUTS mixes well.

    It also adds ``p_H``, ``pi_G``, ``pi_C`` and ``R_star``. The arguments are those of `build_model`.

    Returns
    -------
    dict
        Tensors to pass on as ``em.OutbreakLikelihood(..., **rates)``, along with the same assumptions.
    """
    analysis = Analysis.of(data, assumptions)
    require_estimable(data)
    untimed = analysis.likelihood == "onsets" and analysis.assumptions.period("latent") is None
    rough = PoissonApproximation.from_final_size(analysis) if untimed else likelihood_of(analysis).approximation()
    values = _add_priors(PriorDistribution(JointPrior(analysis, priors, shared_group_rate), rough))
    next(iter(values.values())).tag.derived_for = derived_assumptions(analysis)
    return values


def build_model(
    data: Data, *, priors: Priors = None, shared_group_rate: bool = False, **assumptions: Unpack[AssumptionKeywords]
) -> pm.Model:
    """Build the PyMC model of an outbreak, without sampling it.

    Parameters
    ----------
    data
        Complete, onset or final-size data.
    priors
        ``"paper"`` (the default), ``"wide"``, or a dict that overrides some of them. Its keys are names on either
        scale, such as ``"p_H"``, ``"lambda_G"`` or ``"pi_G[school]"``, and ``"default"`` for the named set. Its values
        are unnamed PyMC distributions, PreliZ or pymc-extras priors, or numbers, which fix the parameter.
    shared_group_rate
        Estimate one λ_G for all group types.
    **assumptions
        ``latent``, ``infectious``: a number, a frozen ``scipy.stats`` distribution or a `Gamma`.
        ``likelihood``: for final sizes, ``"exact"`` (the default with groups) or ``"pseudo"``. ``"augmented"`` samples
        the whole history, and is chosen when cases are missed or undated, or outcomes are unknown.
        ``susceptibility``, ``infectivity``: formulas over the line list's other columns.
        ``closures``: a `Closure`, or several.
        ``size_exponent``: α in the household pair rate λ_H / (n - 1)^α; a number, ``"estimate"`` or a prior.
        ``serial_interval``: in place of both periods, for whole days; weights for gaps of 1, 2, 3... days, a
        distribution, or ``"estimate"``. ``infectiousness_profile``: in place of ``infectious``; weights for each day,
        or a distribution. With either, rates are per case. ``incubation``: in place of ``latent``; it ends at onset.
        ``background_incidence``: a Series or dict over time that multiplies the background.
        ``background_risk``: a formula whose ratios multiply the background alone.
        ``detection``: the chance that an infection is recorded as a case. ``undetected_infectivity``: how infectious a
        missed case is, beside a recorded one. Each is a number, ``"estimate"`` or a prior.
    """
    joint = JointPrior(Analysis.of(data, assumptions), priors, shared_group_rate)
    model = assemble(joint)
    for note in cautions(joint.analysis):
        warn(note)
    return model


def assemble(joint: JointPrior) -> pm.Model:
    require_estimable(joint.analysis.data)
    likelihood = likelihood_of(joint.analysis)
    likelihood.require_sources(joint.free.vector(np.ones(len(joint.names))))
    prior = PriorDistribution(joint, likelihood.approximation())
    with pm.Model(model=None) as model:
        observe("outbreak", likelihood, _add_priors(prior))
    model._epimix = ModelParts(likelihood, prior, tuple(model.named_vars))
    return model
