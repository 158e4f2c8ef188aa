"""Study designs: who is listed, what is conditioned on, and so how data like these are simulated."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from epimix.errors import listed, unknown
from epimix.utils.rows import any_by, least_by

if TYPE_CHECKING:
    from epimix.data.final_size import Data
    from epimix.data.levels import Level
    from epimix.data.population import Population
    from epimix.data.timed import TimedData


class Design:
    """Separate households, infected from outside by a background hazard. Each design says how it differs from that."""

    name: ClassVar[str]
    meaning: ClassVar[str]
    story: ClassVar[str]  # for readers of a report
    has_index_cases: ClassVar[bool] = False  # each cluster starts from cases that are conditioned on
    enrols: ClassVar[bool] = False  # each household is followed from its index case's onset
    needs_a_case: ClassVar[bool] = False  # a cluster is listed only if it had a case
    closed: ClassVar[bool] = False  # the data hold a whole outbreak, which was noticed because it took off

    def clusters(self, population: Population) -> np.ndarray:
        """For each person, the number of the cluster outside which they infect nobody in the data."""
        return population.household

    def levels(self, population: Population, timed: bool) -> tuple[Level, ...]:
        """The levels at which the people in the data infect each other."""
        return population.levels[:1]

    def has_background(self, data: Data) -> bool:
        return True

    def entry(self, data: TimedData) -> np.ndarray | None:
        """For each person, the last onset time that is conditioned on and not explained; None if there is none."""
        return None

    def problems(self, data: Data) -> list[str]:
        """Why these data cannot have come from this design."""
        if not data.population.has_households:
            return [f"design={self.name!r} is for households, and there is no household column. Name it in columns=."]
        if data.index_case.any() and not self.has_index_cases:
            return [f"design={self.name!r} conditions on no index case. Unmark them, or use design='index'."]
        if data.timed and not self.has_index_cases and getattr(data, "since", None) is None:
            return [
                f"With times, design={self.name!r} needs since= and until=: the period in which a case would have been "
                "recorded. If households were followed from their first case, use design='index'."
            ]
        return []

    def _households(self, data: Data, people: np.ndarray, complaint: str) -> list[str]:
        labels = data.population.household_labels[np.unique(data.population.household[people])]
        return [f"Household {listed(labels)} {complaint}"] if len(labels) else []


class WholePopulation(Design):
    name, meaning = "population", "everyone in a closed population"
    story = "People meet at each level that has a rate below, and can be infected once."
    has_index_cases = closed = True

    def clusters(self, population: Population) -> np.ndarray:
        return population.community

    def levels(self, population: Population, timed: bool) -> tuple[Level, ...]:
        return population.levels

    def has_background(self, data: Data) -> bool:
        return getattr(data, "since", None) is not None

    def problems(self, data: Data) -> list[str]:
        return []


class Sample(Design):
    name, meaning = "sample", "households chosen whatever their infections"
    story = "Households were chosen whatever their infections. People are infected at home or from outside, once."

    def levels(self, population: Population, timed: bool) -> tuple[Level, ...]:
        # Without times, the sample's attack rate stands for the town's, which gives λ_C a meaning.
        return population.levels[:1] if timed else (population.levels[0], population.levels[-1])

    def has_background(self, data: Data) -> bool:
        return data.timed


class IndexCase(Design):
    name, meaning = "index", "households enrolled through a case"
    story = (
        "Each household was found through its index case, whose own infection is not explained. "
        "The others are infected at home or, if there is a background hazard, from outside."
    )
    has_index_cases = enrols = True

    def has_background(self, data: Data) -> bool:
        return not data.timed or getattr(data, "until", None) is not None

    def entry(self, data: TimedData) -> np.ndarray:
        return index_onset(data.population, data.index_case, data.onset) + data.coprimary

    def problems(self, data: Data) -> list[str]:
        if problems := super().problems(data):
            return problems
        if problems := self._households(
            data,
            data.index_case & np.isnan(getattr(data, "onset", 0.0)),
            "has an index case with no onset, and design='index' counts time from that. Fill it in, if need be with "
            "the day of the test, or use kind='final_size'.",
        ):
            return problems
        starts = data.index_case if data.index_case.any() or data.timed else data.case
        return self._households(
            data,
            ~any_by(data.population.household, starts),
            "has no index case, but design='index' means that each was enrolled through one. Mark it in the "
            "index_case column, or take the household out. If households were chosen whatever their infections, "
            "use design='sample'.",
        )


class Affected(Design):
    name, meaning = "affected", "only the households that had a case"
    story = (
        "Only households with a case were listed, which is allowed for. People are infected at home or from outside."
    )
    needs_a_case = True

    def problems(self, data: Data) -> list[str]:
        return super().problems(data) or self._households(
            data,
            ~any_by(data.population.household, data.case),
            "has no case, but design='affected' lists only households that had one. Take it out or, if households "
            "were chosen whatever their infections, use design='sample'.",
        )


DESIGNS = {design.name: design for design in (WholePopulation(), Sample(), IndexCase(), Affected())}


def design_named(name: str) -> Design:
    if name not in DESIGNS:
        raise unknown("design", name, list(DESIGNS))
    return DESIGNS[name]


def index_onset(population: Population, index_case: np.ndarray, onset: np.ndarray) -> np.ndarray:
    """For each person, t₀: the earliest onset among their household's index cases."""
    return least_by(population.household, np.where(index_case, onset, np.nan))
