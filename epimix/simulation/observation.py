"""Simulating data as a study design collects them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd

from epimix.analysis.analysis import warn_of_unused
from epimix.analysis.assumptions import Assumptions
from epimix.analysis.cautions import incubation_lost
from epimix.analysis.periods import fixed, share_below
from epimix.analysis.rates import Rates
from epimix.data import CompleteData, FinalSizeData, OnsetData
from epimix.data.clock import Moment, to_time
from epimix.data.designs import Design, design_named
from epimix.data.levels import Level
from epimix.errors import warn
from epimix.simulation.process import Events, Introductions, Process
from epimix.utils.rows import any_by


@dataclass(frozen=True)
class Simulation:
    """A process, how it starts, and how it is watched.

    ``end`` is an instant, and ``day`` is 1 if only whole days are recorded and else 0. The index cases are ``named``,
    or else ``count`` are drawn in each outbreak or enrolled household.
    """

    process: Process
    design: Design
    end: float
    follow_up: float | None
    coprimary: float
    infectious_before: float
    day: float
    timed: bool
    named: np.ndarray | None = None
    count: int = 0
    undated: float = 0.0  # the chance that a case has no times ...
    untested: float = 0.0  # ... and that someone's outcome is unknown

    @classmethod
    def of(
        cls,
        assumptions: Assumptions,
        rates: Rates,
        name: str,
        until: Moment | None,
        follow_up: float | None,
        coprimary: float = 0.0,
        before: float = 0.0,
    ) -> Simulation:
        design, day, population = design_named(name), float(assumptions.whole_days), assumptions.population
        population.require_known("A simulation")
        end = np.inf if until is None else to_time(until, assumptions.origin, "until") + day
        if end <= 0:
            raise ValueError(f"until must be after the start, not {until}.")
        if not (design.closed or population.has_households):
            raise ValueError(f"design={name!r} is for households, and the population has none.")
        if (follow_up is not None or coprimary) and not design.enrols:
            raise ValueError("follow_up= and coprimary= count from a household's index case, and need design='index'.")
        if follow_up is not None and (until is not None or not 0 < follow_up < np.inf):
            raise ValueError("follow_up= takes a positive length of time, in place of until=.")
        if day and (before or any(time % 1 for time in (end if until else 0, follow_up or 0, coprimary))):
            raise ValueError(
                "serial_interval= is for whole days, from onset to onset, and takes no infectious_before=."
            )
        endless = np.isinf(end) and follow_up is None
        timed = not endless or (design.has_index_cases and not rates.background)
        levels = design.levels(population, timed)
        if rates.background and endless and population.levels[-1] in levels:
            raise ValueError("A background hazard infects everyone in the end. Give until=.")
        if not timed and (assumptions.closures or assumptions.background_incidence):
            raise ValueError("closures= and background_incidence= need times. Give until= or follow_up=.")
        process = _process(assumptions, rates, design, levels, before)
        if not timed and len(levels) == 1:
            process = process.per_outbreak(rates.background)
            end = float(process.until)
        return cls(process, design, end, follow_up, float(coprimary), float(before), day, timed)

    def seeded(self, count: int | None, ids: Iterable[object] | None = None) -> Simulation:
        design, population = self.design, self.process.assumptions.population
        if count is not None and ids is not None:
            raise ValueError("Give index_cases (a count) or index_ids (who they are), not both.")
        if not design.has_index_cases and len(design.levels(population, self.timed)) == 1:
            if count or ids is not None:
                raise ValueError(
                    f"With design={design.name!r} all infection is from outside, so there is no index case."
                )
            return replace(self, named=np.empty(0, dtype=np.intp))
        named = None if ids is None else np.unique(population.locate(ids))
        count = len(named) if named is not None else 1 if count is None else count
        most = (
            len(population)
            if named is not None or population.outbreak is None
            else np.bincount(population.outbreak).min()
        )
        if (
            not isinstance(count, Integral)
            or not (0 if self.process.rates[-1] and design.closed else 1) <= count <= most
        ):
            raise ValueError(
                f"index_cases must be a count from 1 to {most:,}, not {count!r}. To name them, use index_ids."
            )
        if (
            design.enrols
            and named is not None
            and len(set(population.household[named])) < len(population.household_labels)
        ):
            raise ValueError("With design='index', index_ids= must name someone in every household.")
        return replace(self, named=named, count=int(count))

    def hiding(self, undated: float, untested: float) -> Simulation:
        for name, share in (("undated", undated), ("untested", untested)):
            if not 0 <= share < 1:
                raise ValueError(f"{name}= is a share, from 0 to under 1; not {share!r}.")
        return replace(self, undated=undated, untested=untested) if undated or untested else self

    def run(self, rng: np.random.Generator) -> CompleteData | OnsetData | FinalSizeData:
        process, population = self.process, self.process.assumptions.population
        clusters = population.household if self.design.enrols else population.community
        people = _some_of_each(clusters, self.count, rng) if self.named is None else self.named
        index = Introductions.at_zero(people)
        end: float | np.ndarray = self.end
        if self.design.enrols:
            infection = np.zeros(len(people)) if self.day else rng.random(len(people))
            start = infection + process.latent.draw(rng, len(people))
            onset = np.full(len(population.household_labels), np.inf)
            np.minimum.at(onset, population.household[people], start + self.infectious_before)
            first = onset[population.household] + self.day
            index = Introductions(people, infection, start, index.stop, first + self.coprimary - self.infectious_before)
            end = end if self.follow_up is None else first + self.follow_up
        index_case, untested = np.zeros((2, len(population)), dtype=bool)
        index_case[people] = self.design.has_index_cases
        if self.untested:
            untested = (rng.random(len(population)) < self.untested) & ~index_case
            if self.design.needs_a_case:  # someone in each household must be able to be its case
                untested[_some_of_each(population.household, 1, rng)] = False
            process = replace(process, untested=untested)
        events = replace(process, until=end).run_until_noticed(index, rng)
        infected = ~np.isnan(events.infection)
        seen = infected & ~(events.missed | untested)
        common = {"population": population, "index_case": index_case, "design": self.design.name}
        common |= {"unknown_outcome": untested, "infected": infected}
        if not self.timed:
            return FinalSizeData(**common, case=seen)  # type: ignore[arg-type]
        if np.count_nonzero(infected != seen):
            events = Events(*(np.where(seen, v, np.nan if v.dtype == float else -1) for v in events))
        data = self._recorded(process, events, common, end)
        if not self.undated:
            return data
        lost = (rng.random(len(data.case)) < self.undated) & ~data.conditioned_on
        return replace(data, **{name: np.where(lost, np.nan, getattr(data, name)) for name in data.events})  # type: ignore[arg-type]

    def _recorded(
        self, process: Process, events: Events, common: Mapping[str, object], end: float | np.ndarray
    ) -> CompleteData | OnsetData:
        population, ends = process.assumptions.population, self.follow_up is not None or self.end < np.inf
        onset, removal = events.start + self.infectious_before, events.stop
        onset[onset + self.day > end] = removal[(removal > end) | bool(self.day)] = np.nan
        has_since = not self.design.enrols and (process.rates[-1] > 0 or not self.design.closed)
        fields = {
            **common,
            "onset": onset,
            "removal": np.maximum(removal, onset),
            "infector": events.infector,
            "route": events.route,
            "until": end - self.day if ends else None,
            "since": 0.0 if has_since else None,
            "origin": process.assumptions.origin,
            "coprimary": self.coprimary,
            "infectious_before": self.infectious_before,
        }
        if not (self.day or (self.infectious_before and ends)):
            return CompleteData(**fields, case=~np.isnan(events.infection), infection=events.infection)  # type: ignore[arg-type]
        # Someone may be infectious and not yet ill at the end, which complete data could not record.
        case = ~np.isnan(onset)
        fields |= {
            "case": case,
            "index_case": case & common["index_case"],
            "resolution": self.day,
            "fill_removal": bool(self.day),
        }
        fields |= {name: np.where(case, getattr(events, name), -1) for name in ("infector", "route")}
        if self.design.needs_a_case and not (seen := any_by(population.household, case)).all():
            fields = {name: value[seen] if isinstance(value, np.ndarray) else value for name, value in fields.items()}
            fields |= {"population": population.of_households(seen), "infector": None, "route": None}
        return OnsetData(**fields)  # type: ignore[arg-type]


def _process(
    assumptions: Assumptions, rates: Rates, design: Design, levels: tuple[Level, ...], before: float
) -> Process:
    values = assumptions.values(rates)
    if not design.closed:
        warn_of_unused(design, levels, assumptions, values)
    latent, infectious = (assumptions.period(name, before=before) or fixed(1) for name in ("latent", "infectious"))
    process = Process.of(assumptions, values, levels, latent, infectious)
    if "incubation" in assumptions.periods and (lost := share_below(assumptions.periods["incubation"], before)) > 0.05:
        warn(incubation_lost(lost, before))
    if (short := share_below(process.infectious, before) if before else 0) > 0.05:
        warn(
            f"{short:.0%} of infectious periods are shorter than infectious_before=, and are made to last until onset."
        )
    return replace(process, shortest=before, needs_a_case=design.needs_a_case, since=-np.inf if design.enrols else 0.0)


def _some_of_each(cluster: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    if not cluster.any():
        return rng.choice(len(cluster), min(count, len(cluster)), replace=False)
    shuffled = rng.permutation(len(cluster))
    return shuffled[pd.Series(shuffled).groupby(cluster[shuffled]).cumcount().to_numpy() < count]
