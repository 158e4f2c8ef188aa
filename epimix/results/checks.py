"""Does the model fit, and what can its estimates bear?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from epimix.compat import Result
from epimix.data import TimedData
from epimix.data.final_size import group_attack_rates, household_cases
from epimix.errors import require_prob
from epimix.inference.diagnostics import conflict_notes, convergence_notes, prior_scores
from epimix.inference.layout import PROBABILITY, block_of
from epimix.inference.record import Fit
from epimix.likelihoods.doubts import doubts
from epimix.likelihoods.replicate import as_value, cases_in, replicate
from epimix.likelihoods.setting import Setting
from epimix.likelihoods.timed import Readout, TimedLikelihood
from epimix.simulation.outbreak import Seed

FLAG_BELOW = 0.01
TRIES = 100  # simulations for each replicate that is asked for, at most


def took_off(setting: Setting, cases: int) -> bool:
    """Whether a replicate grew as the real outbreak did: to a quarter of its infections."""
    index = setting.data.index_case.sum()
    return cases - index >= (setting.data.case.sum() - index) / 4


def replicates(fit: Fit, draws: int, seed: Seed) -> list[np.ndarray]:
    """Posterior predictive outbreaks that took off. There are fewer than ``draws`` if few do."""
    rng, found = np.random.default_rng(seed), list[np.ndarray]()
    for x in fit.thinned(draws * TRIES)[rng.permutation(draws * TRIES)]:
        value = replicate(fit.setting, x, rng)
        if took_off(fit.setting, cases_in(fit.setting, value).sum()):
            found.append(value)
            if len(found) == draws:
                break
    if len(found) < min(draws, 20):
        raise ValueError(
            f"Only {len(found)} of {draws * TRIES:,} simulated outbreaks took off as the real one did. "
            "That is itself a sign that the model does not fit."
        )
    return found


def _statistics(setting: Setting, value: np.ndarray) -> dict[str, float]:
    population, case = setting.data.population, cases_in(setting, value)
    in_home, sizes = household_cases(population, case), population.household_sizes
    found = {"attack rate": case.mean(), "share of households with a case": (in_home > 0).mean()}
    if sizes.max() > 1:
        found["attack rate among housemates of cases"] = in_home @ (in_home - 1) / max(in_home @ (sizes - 1), 1)
    rates = group_attack_rates(population, case)
    for i, name in enumerate(population.group_types):
        if (population.group_type != i).any():
            found[f"attack rate, {name}"] = case[population.group_type == i].mean()
        if (own := population.type_of_group == i).sum() > 1:
            variance = np.cov(rates[own], aweights=population.group_sizes[own], ddof=0)
            found[f"sd of attack rates between groups, {name}"] = np.sqrt(variance)
    if isinstance(setting.data, TimedData) and case.any():
        found["time from first to third quartile of cases"] = np.ptp(np.quantile(value[case, 0], [0.25, 0.75]))
    return found


def predictive_check(idata: Result, *, draws: int = 400, prob: float = 0.95, seed: Seed = 0) -> pd.DataFrame:
    """Compare the outbreak with replicates from the posterior that took off, reaching a quarter of its infections.

    Returns
    -------
    pandas.DataFrame
        One row a statistic: the ``observed`` value, the replicates' ``median`` and interval ``lower`` to ``upper``,
        a two-sided ``p_value``, and whether it is ``flagged`` (below 0.01, which takes at least 200 draws).
    """
    require_prob(prob)
    fit = Fit.of(idata)
    observed = pd.Series(_statistics(fit.setting, as_value(fit.setting.data)), dtype=float)
    simulated = pd.DataFrame([_statistics(fit.setting, value) for value in replicates(fit, draws, seed)], dtype=float)
    tail = np.minimum((simulated >= observed - 1e-12).sum(), (simulated <= observed + 1e-12).sum())
    levels = {"median": 0.5, "lower": (1 - prob) / 2, "upper": (1 + prob) / 2}
    table = pd.DataFrame({"observed": observed, **{name: simulated.quantile(q) for name, q in levels.items()}})
    table["p_value"] = (2 * (tail + 1) / (len(simulated) + 1)).clip(upper=1)
    return table.assign(flagged=table["p_value"] < FLAG_BELOW).rename_axis("statistic")


def residuals(idata: Result, *, seed: Seed = 0) -> pd.DataFrame:
    """Time-rescaling residuals for timed data, at the posterior median.

    Each person's clock is rescaled by their own hazard of infection (or of onset), up to that event or the end of
    observation. If the model is right, these are censored draws from Exponential(1). Rounded times are placed at
    random within their day.

    Returns
    -------
    pandas.DataFrame
        One row for each person but the index cases, by id: ``rescaled_time`` and ``case``. For cases, ``residual``
        is the rescaled time that everyone spent at risk since the case before: independent Exponential(1) values.
    """
    fit = Fit.of(idata)
    data, x = fit.setting.data, np.median(fit.x, axis=0)
    if not isinstance(data, TimedData):
        raise ValueError("Residuals need times. For final sizes use em.predictive_check.")
    model, people = TimedLikelihood(fit.setting), np.flatnonzero(~data.index_case)
    case, within_day = data.case[people], np.random.default_rng(seed).random(len(people)) * data.resolution
    moments = np.where(case, model.event[people] + within_day, model.end)
    if data.until is None:
        moments[~case] += model.cells.edges[0]
    reach = model.cells.edges[0] if model.lag is None else model.lag
    rescaled = Readout("escape", model, people, moments[:, None] - reach, total=True).hazard(x)
    if model.lag is None:
        window = model.window("waiting", people, moments, waiting=True)
        rescaled = rescaled - window.logp(x)[window.rows.row]
    table = pd.DataFrame({"rescaled_time": rescaled, "case": case}, pd.Index(data.population.ids[people], name="id"))
    order = np.argsort(rescaled, kind="stable")
    at_risk = np.cumsum(np.diff(rescaled[order], prepend=0) * np.arange(len(order), 0, -1))
    gaps = np.full(len(order), np.nan)
    gaps[order[case[order]]] = np.diff(at_risk[case[order]], prepend=0)
    return table.assign(residual=gaps)


def residual_drift(idata: Result) -> tuple[np.ndarray, np.ndarray, float]:
    """The share of cases so far, how far the residuals' running share strays from it, and Kolmogorov's 95% limit."""
    gaps = residuals(idata).dropna().sort_values("rescaled_time")["residual"].to_numpy()
    share = np.arange(1, len(gaps) + 1) / len(gaps)
    return share, gaps.cumsum() / gaps.sum() - share, 1.36 / np.sqrt(max(len(gaps), 1))


def notes(idata: Result) -> list[str]:
    """What a reader of the estimates should know, in plain words.

    It covers poor convergence, what the data cannot estimate or tell apart, posteriors that are mostly their prior,
    priors or assumptions that conflict with the data, and the pseudolikelihood's bias. Whether the model fits is left
    to `predictive_check` and `residuals`; `report` has them all.
    """
    fit = Fit.of(idata)
    setting, free = fit.setting, fit.free.reshape(-1, fit.free.shape[-1])
    names = [str(name) for name in fit.groups["posterior"]["parameter"].to_numpy()]
    found = convergence_notes(idata) + doubts(setting)
    if setting.data.kind != "final_size" and setting.data.case.all():
        found.append("Everyone in the data is a case. If people who stayed well are missing, the rates are too high.")
    correlation = pd.DataFrame(free).corr().to_numpy()
    for i, j in zip(*np.nonzero(np.triu(correlation < -0.8)), strict=True):
        if {block_of(names[i]), block_of(names[j])} <= {*PROBABILITY, "background"}:
            found.append(
                f"The data cannot separate {names[i]} from {names[j]} well (correlation {correlation[i, j]:.2f}): "
                "more of one and less of the other fits about as well. Their combined effect, and R*, are better known."
            )
    if "latent_sd" in setting.blocks and setting.likelihood == "onsets":
        period = setting.period("latent", fit.x)
        if np.median(period.sd / period.mean) < 0.1:  # type: ignore[attr-defined]
            found.append("The latent period's sd is under a tenth of its mean, too small to estimate. Fix the period.")
    if not fit.has_priors():
        return found
    parameters = fit.parameters()
    scores = prior_scores(parameters, free)
    for name, mean, sd in zip(names, scores.mean(0), scores.std(0), strict=True):
        if sd > 0.8 and abs(mean) < 0.5:
            found.append(f"The posterior of {name} is mostly its prior: the data say little about it.")
    return found + conflict_notes(parameters, free)
