"""The random process of an outbreak, as `simulate` and the replicates of a fit both run it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epimix.analysis.assumptions import Assumptions
from epimix.analysis.closures import Calendar
from epimix.analysis.infectiousness import Profile
from epimix.analysis.periods import Period, fixed
from epimix.data.levels import Level
from epimix.simulation import engine, replay
from epimix.utils.rows import any_by

MAX_CONTACTS, MAX_RUNS = 1e7, 1000
FOR_EVER = 1e9  # infectious periods. A background that is per outbreak is spread over so long that order cannot matter.


class Events(NamedTuple):
    """For each person: when they were infected and were infectious (NaN if never), by whom and how (-1 if unknown)."""

    infection: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    infector: np.ndarray
    route: np.ndarray
    missed: np.ndarray  # whether each would go unrecorded if infected; one value if nobody would


_NO_PAST = Events(*np.zeros((6, 0)))
_NO_REACTIONS = replay.Reactions(
    0.0,
    np.zeros((0, 2)),
    np.zeros((0, 0), bool),
    np.zeros((0, 0), bool),
    np.zeros((0, 5)),
    np.zeros((0, 0), np.intp),
    np.zeros((0, 0), bool),
)


@dataclass(frozen=True)
class Introductions:
    """The cases who are conditioned on, and their times. Where ``start`` or ``stop`` is NaN, the period is drawn.

    Given an ``entry`` for each person, nobody else has become infectious by then.
    """

    people: np.ndarray
    infection: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    entry: np.ndarray | None = None

    @classmethod
    def at_zero(cls, people: np.ndarray) -> Introductions:
        unknown = np.full(len(people), np.nan)
        return cls(people, np.zeros(len(people)), unknown, unknown)


@dataclass(frozen=True)
class Process:
    """Everything about an outbreak except its index cases and its luck. Times may be one for all, or one each."""

    assumptions: Assumptions
    values: Mapping[str, np.ndarray]
    rates: np.ndarray  # by the population's routes
    calendar: Calendar
    factors: np.ndarray  # of the calendar's closures
    latent: Period
    infectious: Period
    profile: Profile | None
    since: float | np.ndarray = 0.0
    until: float | np.ndarray = np.inf
    protected: float | np.ndarray = np.inf  # the time from which people cannot be infected
    shortest: float = 0.0  # the least infectious period
    outside: float | np.ndarray = 1.0  # multiplies each person's background hazard
    needs_a_case: bool = False  # condition on an infection from outside in each household
    untested: np.ndarray | bool = False  # those whose outcome is not observed
    reactions: replay.Reactions | None = None
    past: Events | None = None  # what is known to have happened ...
    past_end: float | np.ndarray = np.inf  # ... by then ...
    past_factors: np.ndarray | None = None  # ... and under which closures, if not these

    @classmethod
    def of(
        cls,
        assumptions: Assumptions,
        values: Mapping[str, np.ndarray],
        levels: Sequence[Level],
        latent: Period,
        infectious: Period,
    ) -> Process:
        """People meet only at these ``levels``."""
        used = [*(level in levels for level in assumptions.population.levels), True]
        if (profile := assumptions.profile(values)) is not None:
            infectious = fixed(profile.times[-1])
        rates, factors = assumptions.by_route(values) * used, values["closure_factor"]
        return cls(assumptions, values, rates, assumptions.calendar, factors, latent, infectious, profile)

    def per_outbreak(self, background: float | np.ndarray) -> Process:
        """The process of final sizes, in which people escape infection from outside with chance exp(-background)."""
        window = FOR_EVER * self.infectious.mean
        return replace(self, rates=np.append(self.rates[:-1], 1 / window), outside=background, since=0.0, until=window)

    def run(self, index: Introductions, rng: np.random.Generator) -> Events:
        assumptions, calendar = self.assumptions, self.calendar
        units, n = assumptions.population.units, len(assumptions.population)
        latent = _periods(self.latent.draw(rng, n), index, index.start - index.infection, n)
        infectious = _periods(
            np.maximum(self.infectious.draw(rng, n), self.shortest), index, index.stop - index.start, n
        )
        if (past := self.past) is not None:
            known = ~np.isnan(past.infection)
            latent = np.where(known, past.start - past.infection, latent)
            infectious = np.where(known, past.stop - past.start, infectious)
        risk = assumptions.strata.multipliers(self.values)
        stratum = assumptions.strata.of_person[: None if assumptions.strata else 1]
        infectivity = assumptions.infectivity.by_person(self.values["infectivity_ratio"])
        missed = np.zeros(1, dtype=bool)
        if self.values["detection"] < 1:
            missed = (rng.random(n) >= self.values["detection"]) & ~np.asarray(self.untested)
            missed[index.people] = False
            missed = missed if past is None else np.where(known, past.missed, missed)
            infectivity = infectivity * np.where(missed, self.values["undetected_infectivity"], 1.0)
        multipliers = calendar.multipliers(self.factors)
        busiest = (self.rates * risk)[:, :-1].max() * infectivity.max() * multipliers.max()
        if not busiest * (1 if self.profile else infectious.max()) < MAX_CONTACTS:
            raise ValueError(
                f"With these rates, one case would make over {MAX_CONTACTS:,.0f} contacts. Check the units."
            )

        key = np.uint64(rng.integers(2**63))
        exposed = np.full(1, -np.inf) if index.entry is None else index.entry - latent
        # Someone whose follow-up ends before the others' takes no further part, as in the likelihood.
        protected = np.minimum(self.protected, self.until if isinstance(self.until, np.ndarray) else [np.inf])
        background = np.empty(0)
        if self.rates[-1] or self.needs_a_case:
            # At 0, a household that needs a case has exactly one from outside.
            hazard = (self.rates[-1] * self.outside * risk[stratum, -1]).clip(1e-100)
            since = np.maximum(self.since, exposed)
            if past is not None:  # the first from outside either infected them, or came too late
                since = np.maximum(since, np.fmin(past.infection, np.minimum(self.past_end, self.until)))
            background = self._background(key, hazard, since, rng)
            if past is not None:
                background = np.where(past.route == len(self.rates) - 1, past.infection, background)
        profile = np.empty((2, 0)) if self.profile is None else np.stack([self.profile.share, self.profile.times])
        infection, infector, route, *_ = space = engine.workspace(n)
        arguments = (
            key,
            engine.Mixing(units.of_person, units.table, units.members, self.rates, stratum, risk, risk.max(0)),
            engine.Illness(latent, infectious, infectivity, profile, assumptions.whole_days),
            engine.Closures(calendar.edges, multipliers, calendar.kind, np.ceil(multipliers.max(1)).astype(int)),
            index.people,
            index.infection,
            background,
            exposed,
            protected,
            float(np.asarray(self.until).max()),
            space,
        )
        if past is None and self.reactions is None:
            engine.run(*arguments)
            infection[np.isinf(infection)] = np.nan
            start = np.floor(infection) if assumptions.whole_days else infection + latent
            return Events(infection, start, start + infectious, infector, route, missed)
        start = replay.run(*arguments, self._past(), self.reactions or _NO_REACTIONS, ~(missed | self.untested))
        infection[np.isinf(infection)] = np.nan
        stop = start + infectious if past is None else np.where(start == past.start, past.stop, start + infectious)
        return Events(infection, start, stop, infector, route, missed)

    def _past(self) -> replay.Past:
        multipliers = self.calendar.multipliers(self.factors if self.past_factors is None else self.past_factors)
        past, end = self.past or _NO_PAST, np.array(self.past_end, dtype=float, ndmin=1)
        infection = np.where(np.isnan(past.infection), np.inf, past.infection)
        return replay.Past(
            infection, past.start, past.infector.astype(np.int32), past.route.astype(np.int32), end, multipliers
        )

    def run_until_noticed(self, index: Introductions, rng: np.random.Generator) -> Events:
        """As `run`. Where each household needs a case, one whose infections all went unrecorded is run again."""
        events, home = self.run(index, rng), self.assumptions.population.household
        for _ in range(MAX_RUNS if self.needs_a_case else 0):
            seen = ~np.isnan(events.infection) & ~(events.missed | self.untested)
            if (done := any_by(home, seen)).all() or not (self.values["detection"] < 1 or np.any(self.untested)):
                break
            events = Events(*(np.where(done, old, new) for old, new in zip(events, self.run(index, rng), strict=True)))
        return events

    def _background(
        self, key: np.uint64, hazard: np.ndarray, since: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """When each person would first be infected from outside."""
        population, incidence = self.assumptions.population, self.assumptions.background_incidence
        resistance, begun = engine.exponentials(key, len(population)), incidence.integral(since)
        if self.needs_a_case:
            total = hazard * (incidence.integral(np.maximum(self.until, since)) - begun)
            resistance = _with_one_each(population.household, resistance, np.broadcast_to(total, len(population)), rng)
        return incidence.time_of(begun + resistance / hazard)


def _with_one_each(home: np.ndarray, resistance: np.ndarray, total: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Exponential resistances, given that someone's in each household is below their ``total`` hazard.

    The members' hazards are laid end to end, and the first infection along that line is drawn from a truncated
    exponential. Those before it escape, and those after it keep their own luck.
    """
    order = np.argsort(home, kind="stable")
    whole = np.bincount(home, total)
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(total / whole[home])[order]
        first = -np.log1p(rng.random(len(whole)) * np.expm1(-whole)) / whole
    before = np.empty(len(home))
    before[order] = share.cumsum() - share - (np.cumsum(whole > 0) - (whole > 0))[home[order]]
    into = (first[home] - before) * whole[home]
    return np.where(into < 0, resistance, np.where(into < total, into, np.inf))


def _periods(drawn: np.ndarray, index: Introductions, given: np.ndarray, n: int) -> np.ndarray:
    known = ~np.isnan(given)
    if known.any():
        drawn = np.broadcast_to(drawn, n).copy()
        drawn[index.people[known]] = given[known]
    return np.asarray(drawn, dtype=float)
