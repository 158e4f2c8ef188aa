"""The observed PyMC distribution."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from epimix import compat
from epimix.data import Data
from epimix.errors import warn
from epimix.likelihoods.base import Likelihood
from epimix.likelihoods.doubts import doubts
from epimix.likelihoods.evaluate import likelihood_of
from epimix.likelihoods.exact import NO_DENSITY
from epimix.likelihoods.replicate import as_value, replicate
from epimix.likelihoods.setting import Assumptions, Setting, row_names
from epimix.likelihoods.tensors import LawVariable, Swappable, Terms


class OutbreakLaw:
    def __init__(self, likelihood: Likelihood, name: str) -> None:
        self.likelihood, self.backend = likelihood, Swappable(name)
        self.value = as_value(likelihood.setting.data)
        self.shape = self.value.shape

    def logp(self, value: Any, x: Any) -> Any:
        if x.ndim != 1 or not (isinstance(value, Constant) and np.array_equal(value.data, self.value)):
            raise ValueError(
                "An OutbreakLikelihood evaluates only the outbreak that it was built on, at one set of rates. "
                "For other data, build another, or use em.loglik."
            )
        households = len(self.likelihood.population.household_labels)
        valid = pt.all(x >= 0)
        terms, total = (
            pt.switch(valid, self.likelihood.logp(x, self.backend, size), -np.inf) for size in (households, None)
        )
        return Terms()(terms, total)

    def draw(self, rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
        return replicate(self.likelihood.setting, x, rng)

    def support_point(self) -> Any:
        return pt.as_tensor(self.value)


def observe(name: str, likelihood: Likelihood, values: dict[str, Any]) -> Any:
    """Add the outbreak to the model in context, given a tensor for each of the setting's parameters."""
    x = pt.concatenate([pt.atleast_1d(values[block]) for block in likelihood.setting.blocks]).astype("float64")
    law = OutbreakLaw(likelihood, name)
    variable = compat.call_random(LawVariable(law, "Outbreak"), x)
    return pm.modelcontext(None).register_rv(variable, name, observed=law.value)


def OutbreakLikelihood(name: str, *, observed: Data, lambda_H: Any, lambda_C: Any, **more: Any) -> Any:
    """An outbreak as an observed variable of a PyMC model, with one log-likelihood term a household.

    Predictive draws come from the simulator, with the observed index cases. A draw has one row a person: whether they
    were a case or, for timed data, their times (inf for none).

    Parameters
    ----------
    name
        The variable's name.
    observed
        Complete, onset or final-size data. Final sizes with groups need ``likelihood="pseudo"``.
    lambda_H, lambda_C
        Any tensors or numbers.
    **more
        ``lambda_G`` (one value, or one for each group type, sorted by name) and, where the model has them,
        ``background``, ``susceptibility_ratio``, ``infectivity_ratio``, ``closure_factor``, ``latent_mean``,
        ``latent_sd``, ``infectious_mean`` and ``infectious_sd``. Also the assumptions of `build_model`.
        `Gamma` and `Closure` may hold the model's own variables.
    """
    assumptions = {key: more.pop(key) for key in Assumptions.__annotations__ if key in more}
    setting = Setting.of(observed, assumptions, "Only likelihood='pseudo' works in a hand-written model.")
    if setting.likelihood == "exact":
        raise ValueError(NO_DENSITY)
    given = {"lambda_H": lambda_H, "lambda_C": lambda_C, **more}
    for key, value in given.items():
        if key not in setting.blocks and not (isinstance(value, Real) and value == 0):
            raise TypeError(
                f"{key} is not a parameter of this model, which has {', '.join(setting.blocks)}. Check its spelling "
                "and the assumptions; a background hazard needs data read with since= and until=."
            )
        derived_for = getattr(getattr(value, "tag", None), "derived_for", None)
        if derived_for not in (None, derived_assumptions(setting)):
            raise ValueError(
                "rate_priors and OutbreakLikelihood were given different infectious= or covariates, so p_H and R_star "
                "would be wrong. Give both the same."
            )
    values = {block: _tensor(setting, block, given.get(block)) for block in setting.blocks}
    notes, likelihood = doubts(setting), likelihood_of(setting)
    # Only a number is known to be 0.
    known = setting.stated | {
        slot: given[slot.partition("[")[0]] for slot in setting.slots if slot.partition("[")[0] in given
    }
    likelihood.require_sources(
        np.array([not (isinstance(known[s], Real) and known[s] == 0) for s in setting.slots], float)
    )
    for note in notes:
        warn(note)
    return observe(name, likelihood, values)


def derived_assumptions(setting: Setting) -> tuple[str | None, ...]:
    """The assumptions on which p_H and R* depend."""
    return setting.describe()["infectious period"], setting.susceptibility.formula, setting.infectivity.formula


def _tensor(setting: Setting, block: str, value: Any) -> Any:
    labels = setting.blocks[block]
    if value is None:
        slots = row_names(block, labels)
        if not all(slot in setting.stated for slot in slots):
            raise TypeError(f"OutbreakLikelihood needs {block}=, for {', '.join(slots)}. A number fixes it.")
        value = [_in_model(slot, setting.stated[slot]) for slot in slots]
    elif isinstance(value, dict) and labels is not None and set(value) == set(labels):
        value = [value[label] for label in labels]
    value, size = pt.as_tensor(value), 1 if labels is None else len(labels)
    if value.ndim > 1 or (value.ndim == 1 and value.type.shape[0] not in (None, size)):
        raise ValueError(f"{block} needs one value{f', or one for each of {labels}' if labels else ''}.")
    return pt.specify_shape(value, size) if value.ndim else pt.full(size, value)


def _in_model(name: str, value: Any) -> Any:
    """Make a variable of an unnamed prior; left alone it would be drawn anew at every evaluation."""
    if isinstance(value, Variable) and value.owner and value.name is None and hasattr(value.owner.op, "ndim_supp"):
        return pm.modelcontext(None).register_rv(value, name)
    if hasattr(value, "to_pymc"):
        return value.to_pymc(name)
    return value.create_variable(name) if hasattr(value, "create_variable") else value
