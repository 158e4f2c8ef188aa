"""Simulating one outbreak."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from epimix.clock import Moment, as_moment, to_time
from epimix.closures import Calendar, Closure, as_closures, closure_factors
from epimix.covariates import Design, design
from epimix.data import CompleteData
from epimix.periods import Period, as_period
from epimix.population import Population
from epimix.rates import Rates
from epimix.simulation import engine

MAX_ATTEMPTS = 10_000
MAX_CONTACTS = 1e7
Seed = int | np.random.Generator | np.random.SeedSequence | None


@dataclass(frozen=True)
class Introductions:
    """The index cases and their times. Where ``onset`` or ``removal`` is NaN, the period is drawn."""

    people: np.ndarray
    infection: np.ndarray
    onset: np.ndarray
    removal: np.ndarray

    @classmethod
    def at_zero(cls, people: np.ndarray) -> Introductions:
        unknown = np.full(len(people), np.nan)
        return cls(people, np.zeros(len(people)), unknown, unknown)


@dataclass(frozen=True)
class Process:
    """Everything about an outbreak except its index cases and its luck."""

    population: Population
    rates: Rates
    latent: Period
    infectious: Period
    susceptibility: Design
    infectivity: Design
    closures: Sequence[Closure] = ()
    since: float = 0.0
    until: float = np.inf
    origin: pd.Timestamp | None = None
    protected: np.ndarray | None = None  # the time from which each person cannot be infected

    def run(self, index: Introductions, rng: np.random.Generator) -> CompleteData:
        population, rates, n = self.population, self.rates, len(self.population)
        latent = _periods(self.latent.draw(rng, n), index, index.onset - index.infection, n)
        infectious = _periods(self.infectious.draw(rng, n), index, index.removal - index.onset, n)
        susceptibility = self.susceptibility.by_person(rates.vector("susceptibility_ratio", self.susceptibility.terms))
        infectivity = self.infectivity.by_person(rates.vector("infectivity_ratio", self.infectivity.terms))
        lambda_G = rates.vector("lambda_G", population.group_types)
        by_route = np.array([rates.lambda_H, *lambda_G, rates.lambda_C, rates.background])
        calendar = Calendar(self.closures, population, self.origin)
        multipliers = calendar.multipliers(closure_factors(self.closures, rates))
        busiest = by_route[:-1].max() * susceptibility.max() * infectivity.max() * multipliers.max()
        if not busiest * infectious.max() < MAX_CONTACTS:
            raise ValueError(f"With {rates}, one case would make over {MAX_CONTACTS:,.0f} contacts. Check the units.")

        infection, infector, route, *_ = space = engine.workspace(n)
        engine.run(
            np.uint64(rng.integers(2**63)),
            population.household,
            population.group,
            *population._members,
            population.type_of_group + 1,
            by_route,
            latent,
            infectious,
            susceptibility,
            infectivity,
            np.full(1, np.inf) if self.protected is None else self.protected,
            index.people,
            index.infection,
            float(self.since),
            float(self.until),
            calendar.edges,
            multipliers,
            calendar.group_kind,
            np.ceil(multipliers.max(1)).astype(int),
            susceptibility.max(),
            space,
        )
        case = np.isfinite(infection)
        infection[~case] = np.nan
        onset = infection + latent
        removal = onset + infectious
        onset[onset > self.until] = removal[removal > self.until] = np.nan
        index_case = np.zeros(n, dtype=bool)
        index_case[index.people] = True
        return CompleteData(
            population=population,
            case=case,
            index_case=index_case,
            infection=infection,
            onset=onset,
            removal=removal,
            infector=infector,
            route=route,
            until=self.until if np.isfinite(self.until) else None,
            since=self.since if rates.background else None,
            origin=self.origin,
        )


def _periods(drawn: np.ndarray, index: Introductions, given: np.ndarray, n: int) -> np.ndarray:
    known = ~np.isnan(given)
    if known.any():
        drawn = np.broadcast_to(drawn, n).copy()
        drawn[index.people[known]] = given[known]
    return np.asarray(drawn, dtype=float)


def simulate(
    population: Population,
    rates: Rates,
    *,
    latent: Any = 1.0,
    infectious: Any = 1.0,
    index_cases: int | None = None,
    index_ids: Iterable[object] | None = None,
    until: Moment | None = None,
    min_cases: int = 0,
    susceptibility: str | None = None,
    infectivity: str | None = None,
    closures: Closure | Iterable[Closure] = (),
    start: Moment | None = None,
    seed: Seed = None,
) -> CompleteData:
    """Simulate an outbreak exactly, event by event.

    Parameters
    ----------
    population, rates
        Where it spreads, and how fast.
    latent, infectious
        A number, a frozen ``scipy.stats`` distribution or a `Gamma`. The latent period may be 0.
    index_cases, index_ids
        How many people, chosen at random, are infected at time 0 (one by default), or who they are.
    until
        Stop observing then. A background hazard needs it, and acts from time 0.
    min_cases
        Repeat, up to 10,000 times, until an outbreak has at least this many cases, index cases included.
    susceptibility, infectivity
        Formulas over the population's covariates. Their rate ratios are in ``rates``.
    closures
        A `Closure`, or several.
    start
        The date of time 0. Times are then in days, and are given and shown as dates.
    seed
        The same seed gives the same outbreak.

    Returns
    -------
    CompleteData
        With each case's infector and route.
    """
    origin = None if start is None else as_moment(start, "start")
    if isinstance(origin, float):
        raise ValueError(f"start= is the date of time 0, like '2024-03-31', not {start!r}.")
    end = np.inf if until is None else to_time(until, origin, "until")
    if end <= 0:
        raise ValueError(f"until must be after the start, not {until}.")
    if rates.background and np.isinf(end):
        raise ValueError("A background hazard infects everyone in the end. Give until=.")
    if index_cases is not None and index_ids is not None:
        raise ValueError("Give index_cases (a count) or index_ids (who they are), not both.")
    named = None if index_ids is None else np.unique(population.locate(index_ids))
    count = len(named) if named is not None else 1 if index_cases is None else index_cases
    if not isinstance(count, Integral) or not (0 if rates.background else 1) <= count <= len(population):
        raise ValueError(
            f"index_cases must be a count from 1 to {len(population):,}, not {count!r}. To name them, use index_ids."
        )
    if min_cases > len(population):
        raise ValueError(f"min_cases is {min_cases:,}, but there are only {len(population):,} people.")

    process = Process(
        population,
        rates,
        as_period(latent, "latent", known=True),
        as_period(infectious, "infectious", known=True),
        design(susceptibility, population),
        design(infectivity, population),
        as_closures(closures),
        until=end,
        origin=origin,
    )
    rng, largest = np.random.default_rng(seed), 0
    for _ in range(MAX_ATTEMPTS):
        people = rng.choice(len(population), count, replace=False) if named is None else named
        outbreak = process.run(Introductions.at_zero(people), rng)
        largest = max(largest, int(outbreak.case.sum()))
        if largest >= min_cases:
            return outbreak
    raise ValueError(
        f"None of {MAX_ATTEMPTS:,} outbreaks reached min_cases={min_cases:,}; the largest had {largest:,} cases. "
        "Outbreaks rarely take off unless em.r_star is above 1. Raise the rates or the index cases, or lower min_cases."
    )
