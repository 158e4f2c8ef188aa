"""What an intervention would have done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.assumptions import Assumptions
from epimix.analysis.cautions import biases
from epimix.analysis.closures import Calendar, Closure
from epimix.answers.checks import TRIES, attempts, took_off
from epimix.data import TimedData
from epimix.data.clock import Moment, to_time
from epimix.data.population import Population
from epimix.errors import listed, require_prob, warn
from epimix.posterior.fit import Fit
from epimix.simulation.process import Process
from epimix.simulation.replicate import cases_in, introductions, process, recorded, spliced
from epimix.theory.derived import Derived
from epimix.theory.threshold import vaccination_strategies, vaccination_target
from epimix.utils.types import Result, Seed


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
        eligible = [*population.group_levels.values(), population.levels[-1]][target].unit >= 0
        return (offered < self.coverage) & (takes < self.efficacy) & eligible


Intervention = Closure | Vaccination


class _Scenario:
    def __init__(self, assumptions: Assumptions, interventions: Sequence[Intervention]) -> None:
        for one in interventions:
            if not (isinstance(one, Vaccination) or (isinstance(one, Closure) and isinstance(one.factor, Real))):
                raise TypeError(
                    f"A scenario takes em.Vaccination, and em.Closure with a number as factor; not {one!r}."
                )
        closures, self.assumptions = [one for one in interventions if isinstance(one, Closure)], assumptions
        self.calendar = Calendar([*self.assumptions.closures, *closures], assumptions.population, assumptions.origin)
        self.factors = np.array([closure.factor for closure in closures], dtype=float)
        self.vaccinations = [one for one in interventions if isinstance(one, Vaccination)]

    def applied(self, base: Process, luck: np.random.SeedSequence) -> Process:
        protected, rng = base.protected, np.random.default_rng(luck)
        for one in self.vaccinations:
            start = -np.inf if one.start is None else to_time(one.start, self.assumptions.origin, "start")
            protected = np.where(
                one._protects(self.assumptions.population, rng), np.minimum(protected, start), protected
            )
        return replace(base, calendar=self.calendar, factors=np.append(base.factors, self.factors), protected=protected)


def _horizon(analysis: Analysis, until: Moment | None) -> float | np.ndarray:
    """The instant up to which cases are counted. With a background hazard, an outbreak never ends."""
    if not isinstance(data := analysis.data, TimedData):
        if until is not None:
            raise ValueError("until= needs a fit to timed data. Final sizes are counted at the end of the outbreak.")
        return np.inf
    end = np.inf if until is None else to_time(until, data.origin, "until") + data.resolution
    return data.end if np.isinf(end) and analysis.has_background else end


def _counts(
    analysis: Analysis, base: Process, scenarios: list[_Scenario], end: float | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each outbreak: whether its baseline took off, and then its cases in each scenario, on the same luck."""
    outbreak, index = analysis.population.community, introductions(analysis, rng)
    spread, vaccine = np.random.SeedSequence(int(rng.integers(2**63))).spawn(2)
    counts = np.zeros((outbreak.max() + 1, 1 + len(scenarios)))
    for k, scenario in enumerate(scenarios, 1):
        events = scenario.applied(base, vaccine).run(index, np.random.default_rng(spread))
        if k == 1:
            counts[:, 0] = took_off(analysis, recorded(analysis, events))
            if not counts.any():
                break
        counts[:, k] = np.bincount(outbreak, cases_in(analysis, recorded(analysis, events, end)))
    return counts


def what_if(
    idata: Result,
    scenarios: Mapping[str, Intervention | Sequence[Intervention]] | Intervention,
    *,
    until: Moment | None = None,
    draws: int = 400,
    prob: float = 0.95,
    seed: Seed = 0,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Simulate the outbreak again under interventions, beside a baseline on the same random numbers.

    Each replicate starts from the observed index cases with rates from the posterior, and is kept if its baseline
    takes off, as in `predictive_check`. A scenario is identical to its baseline until an intervention starts.
    The baseline keeps the fit's closures. It is not tied to the cases seen so far, so it is not a forecast.
    Several outbreaks are added up.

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
    fit, rng = Fit.of(idata, var_name), np.random.default_rng(seed)
    analysis = fit.analysis
    if analysis.design.needs_a_case:
        raise ValueError(
            "what_if is not supported for design='affected', since the households without a case were not listed. "
            "Use em.simulate with design='sample' and the estimated rates."
        )
    if "lambda_C" in analysis.labels and not analysis.design.closed:
        raise ValueError(
            "These data may be a sample of households, whose infections from outside cannot be run again. "
            "If they are a whole outbreak, read them with design='population'."
        )
    named = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if "baseline" in named:
        raise ValueError("The name 'baseline' is taken. Call the scenario something else.")
    plans = {name: list(plan) if isinstance(plan, Sequence) else [plan] for name, plan in named.items()}
    every, counts, end = (
        [_Scenario(analysis.assumptions, plan) for plan in [[], *plans.values()]],
        [],
        _horizon(analysis, until),
    )
    xs, runs = attempts(fit, draws, rng)
    for x in xs:
        base = process(analysis, x)
        if isinstance(analysis.data, TimedData):
            base = replace(base, until=np.maximum(base.until, end + analysis.data.infectious_after))
        once, outbreaks = (
            partial(_counts, analysis, base, every, end, rng),
            np.arange(analysis.population.community.max() + 1),
        )
        found, whole = spliced(once, outbreaks, lambda counts: counts[:, 0] > 0, runs)
        if whole:
            counts.append(found[:, 1:].sum(0).astype(int))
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
        limit = "" if np.isinf(end).all() else ", and until=, where counting stops"
        warn(f"Scenario {listed(idle)} changed no outbreak at all. Check its times{limit}.")
    for note in biases(analysis):
        warn(note)
    return pd.DataFrame(columns).rename_axis("scenario")


def critical_coverage(
    idata: Result,
    *,
    efficacy: float = 1.0,
    strategy: str | Sequence[str] | None = None,
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.DataFrame:
    """The vaccination coverage that brings R* down to 1, solved in each posterior draw.

    With several outbreaks, it is the coverage that does so in all of them.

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
    fit = Fit.of(idata, var_name)
    if "lambda_C" not in fit.analysis.labels:
        raise ValueError(
            f"With design={fit.analysis.design.name!r} the data say nothing of spread between households, or of R*."
        )
    derived, rows, everyone = Derived(fit.analysis), {}, vaccination_strategies(fit.analysis.population)
    for name in everyone if strategy is None else [strategy] if isinstance(strategy, str) else strategy:
        needed = derived.threshold.critical_coverage(derived.transmission(fit.x), efficacy, name)
        levels = np.quantile(needed, np.round([0.5, (1 - prob) / 2, (1 + prob) / 2], 12), method="inverted_cdf")
        median, lower, upper = (f"{v:.0%}" if np.isfinite(v) else "cannot be reached" for v in levels)
        answer = median if np.isinf(levels[1]) else f"{median} ({lower} to {upper})"
        rows[name] = (*levels, np.isfinite(needed).mean(), answer)
    for note in biases(fit.analysis):
        warn(note)
    columns = ["median", "lower", "upper", "reachable", "answer"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("strategy")
