"""Who was a case: what every kind of data knows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from epimix.errors import DataError, listed
from epimix.population import Described, Population


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Data(Described):
    """What the three kinds of data share.

    Attributes
    ----------
    population
        Everyone at risk, cases or not.
    case, index_case
        For each person: whether they were a case, and whether they were infected from outside and are conditioned on.
    source
        How the data were read: the columns chosen, a dataset's credit.
    defaults
        Assumptions and priors that come with a bundled dataset, used where a call does not give its own.
    """

    kind: ClassVar[str]
    population: Population
    case: np.ndarray
    index_case: np.ndarray
    source: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.shape != (len(self.population),):
                raise DataError(f"{name} has shape {value.shape}, but there are {len(self.population):,} people.")
        if self.case.dtype != bool or self.index_case.dtype != bool:
            raise DataError("case and index_case must be arrays of True and False.")
        if problems := self._problems():
            raise DataError(*problems)

    def _problems(self) -> list[str]:
        return self._about(self.index_case & ~self.case, "is marked as an index case but is not a case. Correct one.")

    def _about(self, people: np.ndarray, complaint: str) -> list[str]:
        return [f"Person {listed(self.population.ids[people])} {complaint}"] if people.any() else []

    def final_size(self) -> FinalSizeData:
        """The same outbreak, keeping only who was a case."""
        return FinalSizeData(population=self.population, case=self.case, index_case=self.index_case)

    def to_frame(self) -> pd.DataFrame:
        """The line list, with one row a person."""
        return self.population.to_frame().assign(case=self.case, index_case=self.index_case)

    def describe(self) -> dict[str, str]:
        """What the data hold, as headings and short texts."""
        index = self.population.ids[self.index_case]
        return {
            "kind of data": self.kind.replace("_", " "),
            **self.population.describe(),
            "cases": f"{self.case.sum():,} ({self.case.mean():.1%})",
            "index cases": f"{len(index):,} (id {listed(index, 5)})" if len(index) else "none marked",
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FinalSizeData(Data):
    """Who had been infected by the end of an outbreak, without times.

    It has a ``population`` and, for each person, ``case`` and ``index_case``.
    If nobody is marked as an index case there was one, and it is unknown.
    """

    kind = "final_size"


def require_data(data: object) -> None:
    if not isinstance(data, Data):
        given = "a fit" if hasattr(data, "posterior") else type(data).__name__
        raise TypeError(f"Expected data from em.read, em.simulate or em.datasets.load, not {given}.")


def household_cases(population: Population, case: np.ndarray) -> np.ndarray:
    return np.bincount(population.household[case], minlength=len(population.household_labels))


def group_attack_rates(population: Population, case: np.ndarray) -> np.ndarray:
    groups = population.group[case]
    return np.bincount(groups[groups >= 0], minlength=len(population.group_labels)) / population.group_sizes


def outside_pressure(data: Data) -> np.ndarray:
    """For each person, the attack rate of their group (in its type's column) and of the community (the last)."""
    population = data.population
    own_group = np.append(group_attack_rates(population, data.case), 0)[population.group]
    by_type = own_group[:, None] * (population.group_type[:, None] == np.arange(len(population.group_types)))
    return np.column_stack([by_type, np.full(len(population), data.case.mean())])


def cannot_estimate(data: Data) -> list[str]:
    """What these data cannot tell, whatever the method. Data with no case are refused."""
    population, notes = data.population, []
    if not data.case.any():
        raise DataError("There are no cases, so no rate can be estimated. Check which column marks the cases.")
    if not (data.case & ~data.index_case).any():
        notes.append("Only index cases were infected, so no rate can be estimated; the data give upper limits only.")
    hit, seeded = (np.count_nonzero(household_cases(population, who)) for who in (data.case, data.index_case))
    if seeded >= max(10, 0.8 * hit):
        notes.append(
            f"{seeded:,} of the {hit:,} households with a case have an index case. Here that means infected from "
            "outside the whole population, so spread between households cannot be estimated, and R* will be too low. "
            "If the column marks each household's first case, ignore it: columns={'index_case': None}."
        )
    if data.kind == "final_size" and data.case.all():
        notes.append(
            "Everyone is a case, so the rates cannot be estimated: any high enough explain that, and the result "
            "reflects the priors. Add the non-cases, or times."
        )
    if population.household_sizes[population.household[data.case]].max() == 1:
        notes.append("No case has a housemate, so lambda_H cannot be estimated.")
    for i, name in enumerate(population.group_types):
        if not data.case[population.group_type == i].any():
            notes.append(f"No group of type {name!r} has a case, so lambda_G[{name}] cannot be estimated.")
    if population.group_sizes.max(initial=0) == len(population):
        notes.append("One group holds everyone, so lambda_G and lambda_C cannot be estimated apart, only their sum.")
    return notes
