"""Choosing a setting's likelihood, and evaluating it."""

from typing import Unpack

import numpy as np

from epimix.data import Data
from epimix.errors import warn
from epimix.likelihoods.base import Likelihood
from epimix.likelihoods.exact import MAX_CASES, ExactLikelihood
from epimix.likelihoods.pseudo import PseudoLikelihood
from epimix.likelihoods.setting import Assumptions, Setting
from epimix.likelihoods.timed import TimedLikelihood
from epimix.rates import Rates

PSEUDO_BIAS = (
    "The pseudolikelihood credits community spread to groups, so lambda_G is too high and lambda_C too low. "
    "To split them, fit with likelihood='exact'."
)


def likelihood_of(setting: Setting) -> Likelihood:
    return {"exact": ExactLikelihood, "pseudo": PseudoLikelihood}.get(setting.likelihood, TimedLikelihood)(setting)


def biases(setting: Setting) -> list[str]:
    return [PSEUDO_BIAS] if setting.likelihood == "pseudo" and setting.data.population.group_types else []


def loglik(data: Data, rates: Rates, **assumptions: Unpack[Assumptions]) -> float:
    """The log-likelihood of the rates, for labelled people and for transmission only.

    It leaves out combinatorial constants and the densities of observed periods.

    Parameters
    ----------
    data, rates
        Any kind of data, and the rates at which to evaluate them.
    **assumptions
        As for `build_model`. For final sizes with groups, ``likelihood`` must be named;
        ``"exact"`` is summed for up to 12 cases.
    """
    setting = Setting.of(data, assumptions, f"Give likelihood='pseudo', or 'exact' for up to {MAX_CASES} cases.")
    x, likelihood = setting.vector(rates), likelihood_of(setting)
    if isinstance(likelihood, TimedLikelihood):
        likelihood.require_sources(np.ones(len(x)))
    for note in biases(setting):
        warn(note)
    with np.errstate(divide="ignore", invalid="ignore"):
        value = float(likelihood.logp(x))
    return -np.inf if np.isnan(value) else value  # a chance of 0 can be rounded to just below
