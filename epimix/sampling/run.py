"""Sampling a model."""

from __future__ import annotations

import os
import secrets
import sys
from collections.abc import Mapping
from numbers import Integral
from typing import TypedDict, Unpack

import numpy as np
import pymc as pm

from epimix.analysis.assumptions import KEYWORDS, AssumptionKeywords
from epimix.data import Data
from epimix.errors import unknown, warn
from epimix.likelihoods.households import HouseholdLikelihood
from epimix.likelihoods.rescaling import missed_case_notes
from epimix.likelihoods.timed import TimedLikelihood
from epimix.model.build import ModelParts, build_model
from epimix.posterior.diagnostics import conflict_notes, convergence_notes
from epimix.posterior.fit import make_result, provenance
from epimix.posterior.hidden import HiddenDraws, spacing
from epimix.sampling.nuts import sample_nuts, without_advice
from epimix.sampling.steps import AugmentedStep, ExactStep, sample_metropolis
from epimix.sampling.sweeps import sample_sweeps
from epimix.utils.types import Priors, Result


class SamplingKeywords(TypedDict, total=False):
    draws: int
    tune: int
    chains: int
    cores: int | None
    sampler: str | None
    target_accept: float
    progressbar: bool | None
    seed: int | None


class AnalysisKeywords(AssumptionKeywords, SamplingKeywords, total=False):
    pass


class FitKeywords(AnalysisKeywords, total=False):
    priors: Priors
    shared_group_rate: bool


SAMPLING = tuple(SamplingKeywords.__annotations__)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def sample(
    model: pm.Model,
    *,
    draws: int = 1000,
    tune: int = 400,
    chains: int = 4,
    cores: int | None = None,
    sampler: str | None = None,
    target_accept: float = 0.85,
    progressbar: bool | None = None,
    seed: int | None = None,
) -> Result:
    """Sample a model's posterior, and warn of poor convergence, priors that conflict with the data, or missed cases.

    Parameters
    ----------
    model
        From `build_model`. Any other model is sampled by NUTS, and its result does not carry the data.
    draws, tune, chains
        Draws to keep and to discard in each chain, and the number of chains.
    cores
        How many chains run at once; all cores by default. It does not affect the draws.
    sampler
        ``"nuts"``, or ``"metropolis"`` for the paper's algorithm. The exact and augmented likelihoods have their own,
        of those names, which take more sweeps for each draw until the chains converge.
    target_accept
        NUTS takes smaller steps as this nears 1.
    progressbar
        By default it is shown on a terminal, and not in a notebook.
    seed
        The same seed gives the same draws. Without one, a seed is drawn and stored in the result.

    Returns
    -------
    What ``pm.sample`` returns: an ``xarray.DataTree``, or an ``arviz.InferenceData`` before PyMC 6.
    """
    if not isinstance(model, pm.Model):
        raise TypeError("em.sample takes a PyMC model. To go straight from data, use em.fit.")
    options = {"draws": draws, "tune": tune, "chains": chains}
    options["cores"] = min(chains, available_cores()) if cores is None else cores
    for name, count in options.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}.")
    if not (seed is None or (isinstance(seed, Integral) and 0 <= seed < 2**64)):
        raise ValueError(f"seed must be a whole number of at least 0, so that it can be stored; not {seed!r}.")
    seed = secrets.randbits(32) if seed is None else int(seed)
    progressbar = sys.stderr.isatty() if progressbar is None else progressbar
    parts = ModelParts.of(model)
    valid = ["nuts"] if parts is None else ["nuts", "metropolis"]
    if parts is not None and not parts.likelihood.analysis.has_density:
        valid = [parts.likelihood.analysis.likelihood]
    if (sampler := sampler or valid[0]) not in valid:
        hint = " The others need likelihood='pseudo'." if valid == ["exact"] else ""
        raise ValueError(f"{unknown('sampler for this model:', sampler, valid)}{hint}")

    if parts is None:
        nutpie = {"nuts_sampler": "nutpie", "target_accept": target_accept, "compute_convergence_checks": False}
        with without_advice():
            result = pm.sample(model=model, random_seed=seed, progressbar=progressbar, **nutpie, **options)
        result.posterior.attrs.update(provenance(seed, sampler))
        notes = convergence_notes(result)
    else:
        hidden = None
        if sampler == "nuts":
            free, statistics = sample_nuts(
                parts, seed, target_accept=target_accept, progress_bar=progressbar, **options
            )
        elif sampler == "metropolis":
            free, statistics = sample_metropolis(model, parts.prior, seed, progressbar=progressbar, **options)
        else:
            step = ExactStep if sampler == "exact" else AugmentedStep
            free, statistics, hidden = sample_sweeps(step, parts.prior, seed, progressbar, **options)
        if free.shape[:2] != (chains, draws) or np.isnan(free).any():
            raise KeyboardInterrupt  # the samplers swallow it and return what they have
        settings = {"draws": int(draws), "tune": int(tune), "chains": int(chains), "target_accept": target_accept}
        hidden = hidden or _summed_out(parts, free, seed)
        result = make_result(parts.prior.joint, free, statistics, settings | {"sampler": sampler, "seed": seed}, hidden)
        notes = convergence_notes(result) + conflict_notes(parts.prior.joint, free)
        if isinstance(parts.likelihood, TimedLikelihood):
            notes += missed_case_notes(parts.likelihood, parts.prior.joint.free.vector(np.median(free, axis=(0, 1))))
    for note in notes:
        warn(note)
    return result


def _summed_out(parts: ModelParts, free: np.ndarray, seed: int) -> HiddenDraws | None:
    """Who was infected, drawn afterwards where the likelihood has summed that out."""
    likelihood, analysis, rng = parts.likelihood, parts.likelihood.analysis, np.random.default_rng([seed, 1])
    if not (analysis.hides_infections and isinstance(likelihood, HouseholdLikelihood)):
        whole = "detection" in analysis.labels and getattr(analysis.data, "until", None) is None
        return HiddenDraws(np.full(free.shape[:2], analysis.data.case.sum()), {}) if whole else None
    found, every = (
        HiddenDraws(np.zeros(free.shape[:2], dtype=int), {}),
        spacing(free.shape[:2], len(analysis.population)),
    )
    for (chain, draw), x in zip(
        np.ndindex(free.shape[:2]), parts.prior.joint.free.vector(free).reshape(-1, len(analysis.rows)), strict=True
    ):
        options = likelihood.draw_options(x, rng)
        found.infections[chain, draw] = likelihood.infections(options)
        if draw % every == 0:
            found.histories[chain, draw] = {"infected": likelihood.infected(options, rng)}
    return found


def fit(data: Data, **options: Unpack[FitKeywords]) -> Result:
    """Build the model and sample it: short for ``em.sample(em.build_model(data, ...), ...)``.

    Parameters
    ----------
    data
        Complete, onset or final-size data.
    **options
        Any keywords of `build_model` and of `sample`.
    """
    building, sampling = split_options(options, "priors", "shared_group_rate")
    return sample(build_model(data, **building), **sampling)


def split_options(options: Mapping[str, object], *own: str) -> tuple[AssumptionKeywords, SamplingKeywords]:
    """The keywords for `build_model` (the assumptions, and the caller's ``own``), and those for `sample`."""
    valid = [*own, *KEYWORDS, *SAMPLING]
    if wrong := [name for name in options if name not in valid]:
        raise TypeError(str(unknown("keyword", wrong[0], valid)))
    building = {name: value for name, value in options.items() if name not in SAMPLING}
    return building, {name: value for name, value in options.items() if name in SAMPLING}  # type: ignore[return-value]
