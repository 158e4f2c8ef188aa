"""What an intervention would have done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from epimix.clock import Moment, to_time
from epimix.closures import Closure
from epimix.compat import Result
from epimix.data import Data, TimedData
from epimix.errors import listed, require_prob, warn
from epimix.inference.layout import Derived
from epimix.inference.record import Fit
from epimix.likelihoods.evaluate import biases
from epimix.likelihoods.replicate import cases_in, introductions, is_household_sample, process, recorded
from epimix.population import Population
from epimix.results.checks import TRIES, took_off
from epimix.simulation.outbreak import Process, Seed
from epimix.theory.threshold import vaccination_target


@dataclass(frozen=True)
class Vaccination:
    """An all-or-nothing vaccine, for `what_if`.

    Parameters
    ----------
    coverage
        The chance that each eligible person, or each household, is vaccinated.
    efficacy
        The chance that a vaccinated person is wholly protected.
    strategy
        ``"random"`` people, whole ``"households"``, or the name of a group type.
    start
        When protection begins; by default before the outbreak. Index cases are never protected.
    """

    coverage: float
    _: KW_ONLY
    efficacy: float = 1.0
    strategy: str = "random"
    start: Moment | None = None

    def __post_init__(self) -> None:
        if not (0 <= self.coverage <= 1 and 0 <= self.efficacy <= 1):
            raise ValueError(f"coverage and efficacy are shares from 0 to 1, not {self.coverage} and {self.efficacy}.")

    def _protects(self, population: Population, rng: np.random.Generator) -> np.ndarray:
        offered, takes = rng.random((2, len(population)))
        target = vaccination_target(population, self.strategy)
        if self.strategy == "households":
            offered = offered[population.household]
        return (offered < self.coverage) & (takes < self.efficacy) & ((target < 0) | (population.group_type == target))


Intervention = Closure | Vaccination


def _under(base: Process, interventions: Sequence[Intervention], luck: np.random.SeedSequence) -> Process:
    closures, protected, rng = list(base.closures), np.full(len(base.population), np.inf), np.random.default_rng(luck)
    for intervention in interventions:
        if isinstance(intervention, Vaccination):
            start = -np.inf if intervention.start is None else to_time(intervention.start, base.origin, "start")
            protected = np.where(intervention._protects(base.population, rng), protected.clip(max=start), protected)
        elif isinstance(intervention, Closure) and isinstance(intervention.factor, Real):
            closures.append(intervention)
        else:
            raise TypeError(
                f"A scenario takes em.Vaccination, and em.Closure with a number as factor; not {intervention!r}."
            )
    return replace(base, closures=closures, protected=protected)


def _horizon(data: Data, until: Moment | None) -> float:
    """The instant up to which cases are counted. With a background hazard, an outbreak never ends."""
    if not isinstance(data, TimedData):
        if until is not None:
            raise ValueError("until= needs a fit to timed data. Final sizes are counted at the end of the outbreak.")
        return np.inf
    end = np.inf if until is None else to_time(until, data.origin, "until") + data.resolution
    return data.end if np.isinf(end) and data.since is not None else end


def what_if(
    idata: Result,
    scenarios: Mapping[str, Intervention | Sequence[Intervention]] | Intervention,
    *,
    until: Moment | None = None,
    draws: int = 400,
    prob: float = 0.95,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Simulate the outbreak again under interventions, beside a baseline on the same random numbers.

    Each replicate starts from the observed index cases with rates from the posterior, and is kept if its baseline
    takes off, as in `predictive_check`. A scenario is identical to its baseline until an intervention starts.
    The baseline keeps the fit's closures. It is not tied to the cases seen so far, so it is not a forecast.

    Parameters
    ----------
    idata
        A result from `fit`.
    scenarios
        By name, a `Closure` (which can scale any rate), a `Vaccination`, or a list of them. For final sizes, time 0
        is the infection of the index case.
    until
        Count cases up to then. By default outbreaks run to their end, even if the data stop earlier; with a
        background hazard there is no end, and the default is the data's ``until``.
    draws, prob, seed
        The number of replicates, the probability of the intervals, and the seed.

    Returns
    -------
    pandas.DataFrame
        A row for the baseline and for each scenario: mean ``cases`` and ``averted``, each with an interval.
    """
    require_prob(prob)
    fit, rng = Fit.of(idata), np.random.default_rng(seed)
    setting = fit.setting
    if is_household_sample(setting):
        raise ValueError(
            "These data may be a sample of households, whose infections from outside cannot be run again. "
            "If they are a whole outbreak, fit with likelihood='exact'."
        )
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if "baseline" in named:
        raise ValueError("The name 'baseline' is taken. Call the scenario something else.")
    plans = {name: list(plan) if isinstance(plan, list | tuple) else [plan] for name, plan in named.items()}
    counts, end = [], _horizon(setting.data, until)
    for x in fit.thinned(draws * TRIES)[rng.permutation(draws * TRIES)]:
        base, index = process(setting, x), introductions(setting, rng)
        base = replace(base, until=max(base.until, end + getattr(setting.data, "infectious_after", 0)))
        spread, vaccine = np.random.SeedSequence(int(rng.integers(2**63))).spawn(2)
        row = list[int]()
        for plan in [[], *plans.values()]:
            outbreak = _under(base, plan, vaccine).run(index, np.random.default_rng(spread))  # type: ignore[arg-type]
            if not row and not took_off(setting, cases_in(setting, recorded(setting, outbreak)).sum()):
                break
            row.append(cases_in(setting, recorded(setting, outbreak, end)).sum())
        else:
            counts.append(row)
            if len(counts) == draws:
                break
    else:
        raise ValueError(f"Under 1 in {TRIES} simulated outbreaks take off as the real one did. Check the model's fit.")
    cases = pd.DataFrame(counts, columns=["baseline", *plans])
    columns = {}
    for name, values in (("cases", cases), ("averted", cases.rsub(cases["baseline"], axis=0))):
        columns[name] = values.mean()
        columns |= {f"{name}_lower": values.quantile((1 - prob) / 2), f"{name}_upper": values.quantile((1 + prob) / 2)}
    if idle := [repr(name) for name in plans if cases[name].equals(cases["baseline"])]:
        limit = "" if np.isinf(end) else ", and until=, where counting stops"
        warn(f"Scenario {listed(idle)} changed no outbreak at all. Check its times{limit}.")
    for note in biases(setting):
        warn(note)
    return pd.DataFrame(columns).rename_axis("scenario")


def critical_coverage(
    idata: Result, *, efficacy: float = 1.0, strategy: str | Sequence[str] | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """The vaccination coverage that brings R* down to 1, solved in each posterior draw.

    Parameters
    ----------
    idata
        A result from `fit`.
    efficacy
        The chance that the all-or-nothing vaccine protects. Vaccinated people stay in n_j and N.
    strategy
        ``"random"`` people, whole ``"households"``, a group type's name, or several; by default all of them.
        Coverage is the share of those eligible, on top of any vaccination that was fitted as a covariate.
    prob
        The probability of the interval.

    Returns
    -------
    pandas.DataFrame
        One row a strategy: ``median``, ``lower`` and ``upper``, where inf means that it cannot be reached, the
        probability that it is ``reachable``, and the ``answer`` in words.
    """
    require_prob(prob)
    fit = Fit.of(idata)
    derived, rows = Derived(fit.setting), {}
    everyone = ["random", "households", *fit.setting.data.population.group_types]
    for name in everyone if strategy is None else [strategy] if isinstance(strategy, str) else strategy:
        needed = derived.threshold.critical_coverage(derived.draws(fit.x), efficacy, name)
        levels = np.quantile(needed, np.round([0.5, (1 - prob) / 2, (1 + prob) / 2], 12), method="inverted_cdf")
        median, lower, upper = (f"{v:.0%}" if np.isfinite(v) else "cannot be reached" for v in levels)
        answer = median if np.isinf(levels[1]) else f"{median} ({lower} to {upper})"
        rows[name] = (*levels, np.isfinite(needed).mean(), answer)
    for note in biases(fit.setting):
        warn(note)
    columns = ["median", "lower", "upper", "reachable", "answer"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("strategy")
