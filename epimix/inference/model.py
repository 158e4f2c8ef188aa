"""Building PyMC models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epimix import compat
from epimix.data import Data
from epimix.data.final_size import cannot_estimate
from epimix.errors import warn
from epimix.inference.layout import Derived
from epimix.inference.parameters import ParameterLaw, Parameters, Priors
from epimix.likelihoods.base import Likelihood, Sketch
from epimix.likelihoods.distribution import derived_assumptions, observe
from epimix.likelihoods.doubts import doubts
from epimix.likelihoods.evaluate import likelihood_of
from epimix.likelihoods.setting import DIMS, Assumptions, Setting
from epimix.likelihoods.tensors import CONSTANTS, Call, LawVariable


@dataclass(frozen=True)
class Built:
    """What `build_model` put into a model."""

    likelihood: Likelihood
    law: ParameterLaw
    variables: tuple[Any, ...]

    @staticmethod
    def of(model: pm.Model) -> Built | None:
        """None for a model that was written by hand, copied or added to."""
        built = getattr(model, "_epimix", None)
        return built if built is not None and built.variables == tuple(model.named_vars) else None


def _add_priors(law: ParameterLaw) -> dict[str, Any]:
    model, parameters = pm.modelcontext(None), law.parameters
    setting, derived = parameters.setting, Derived(parameters.setting)
    model.add_coord("parameter", parameters.names)
    for block, labels in setting.blocks.items():
        if labels is not None:
            model.add_coord(DIMS[block], list(labels))
    prior = compat.call_random(LawVariable(law, "Priors"), np.zeros(1))
    free = model.register_rv(prior, "parameters", dims=("parameter",), default_transform=law)
    slots = parameters.slots(free, CONSTANTS)
    values = {}
    for block, labels in setting.blocks.items():
        value = slots[setting.where[block]]
        values[block] = pm.Deterministic(block, value if labels is None else pt.stack(value), dims=DIMS.get(block))
    x = pt.concatenate([pt.atleast_1d(value) for value in values.values()])
    for name, value in derived.probabilities(x, pt).items():
        pm.Deterministic(name, value, dims=DIMS.get(name))
    pm.Deterministic("R_star", Call(derived.r_star, 1)(x)[0])
    return values


def rate_priors(
    data: Data, priors: Priors = None, *, shared_group_rate: bool = False, **assumptions: Unpack[Assumptions]
) -> dict[str, Any]:
    """Add the rates to a hand-written PyMC model, laid out so that NUTS mixes well.

    It also adds ``p_H``, ``pi_G``, ``pi_C`` and ``R_star``. The arguments are those of `build_model`.

    Returns
    -------
    dict
        Tensors to pass on as ``em.OutbreakLikelihood(..., **rates)``, along with the same assumptions.
    """
    setting = Setting.of(data, assumptions)
    cannot_estimate(data)
    untimed = setting.likelihood == "onsets" and setting.latent is None
    sketch = Sketch.from_final_size(setting) if untimed else likelihood_of(setting).sketch()
    values = _add_priors(ParameterLaw(Parameters(setting, priors, shared_group_rate), sketch))
    values["lambda_H"].tag.derived_for = derived_assumptions(setting)
    return values


def build_model(
    data: Data, *, priors: Priors = None, shared_group_rate: bool = False, **assumptions: Unpack[Assumptions]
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
        ``likelihood``: for final sizes, ``"exact"`` (the default with groups) or ``"pseudo"``.
        ``susceptibility``, ``infectivity``: formulas over the line list's other columns.
        ``closures``: a `Closure`, or several.
    """
    parameters = Parameters(Setting.of(data, assumptions), priors, shared_group_rate)
    model = assemble(parameters)
    for note in doubts(parameters.setting):
        warn(note)
    return model


def assemble(parameters: Parameters) -> pm.Model:
    cannot_estimate(parameters.setting.data)
    likelihood = likelihood_of(parameters.setting)
    likelihood.require_sources(parameters.layout.slots(np.ones(len(parameters.names))))
    law = ParameterLaw(parameters, likelihood.sketch())
    with pm.Model(model=None) as model:
        observe("outbreak", likelihood, _add_priors(law))
    model._epimix = Built(likelihood, law, tuple(model.named_vars))
    return model
