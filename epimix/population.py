"""Who lives with whom, and who shares a school or workplace."""

from __future__ import annotations

import html
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from epimix.errors import DataError, listed

MAX_HOUSEHOLD = 200
STRUCTURE_COLUMNS = ("id", "household", "group", "group_type", "immune")
OUTCOME_COLUMNS = ("case", "index_case", "infection", "onset", "removal", "infector", "route")


class Described:
    """A short repr, as text and in notebooks, from `describe`."""

    def describe(self) -> dict[str, str]:
        """What the object holds, as headings and short texts."""
        raise NotImplementedError

    def __repr__(self) -> str:
        facts = "; ".join(f"{name}: {text}" for name, text in self.describe().items())
        return f"<{type(self).__name__} {facts}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{html.escape(name)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in self.describe().items()
        )
        return f"<b>{type(self).__name__}</b><table>{rows}</table>"


@dataclass(frozen=True, eq=False, repr=False)
class Population(Described):
    """People, each in one household and at most one group.

    Make one with `from_frame`, `villages` or `schools_and_workplaces`.

    Attributes
    ----------
    ids
        Each person's label.
    household, group
        Each person's position in `household_labels` and `group_labels`; -1 is no group.
    type_of_group
        Each group's position in `group_types`, which is sorted by name.
    covariates
        The line list's other columns.
    immune
        How many people were left out because they were immune beforehand.
    """

    ids: np.ndarray
    household: np.ndarray
    household_labels: np.ndarray
    group: np.ndarray
    group_labels: np.ndarray
    type_of_group: np.ndarray
    group_types: tuple[str, ...]
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    immune: int = 0

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Population:
        """Build a population from a clean table with one row a person.

        Parameters
        ----------
        frame
            Has ``household`` and, optionally, ``id``, ``group``, ``group_type`` and ``immune``.
            Other columns become covariates. For files and messy tables use `read_population`.
        """
        if "household" not in frame:
            raise DataError(f"A population needs a 'household' column; this table has {listed(frame.columns)}.")
        frame = frame.reset_index(drop=True)
        if "id" not in frame:
            frame = frame.assign(id=np.arange(1, len(frame) + 1))
        problems = _label_problems(frame)
        immune = 0
        if "immune" in frame:
            if not frame["immune"].isin([0, 1, False, True]).all():
                raise DataError("'immune' must hold True or False for everyone; em.read also takes yes and no.")
            immune = int(frame["immune"].astype(bool).sum())
            frame = frame[~frame["immune"].astype(bool)].reset_index(drop=True)
        if frame.empty:
            raise DataError("The table holds nobody who could be infected. It needs one row a person.")

        household, household_labels = pd.factorize(frame["household"])
        group, group_labels, type_of_group, types = _groups(frame, problems)
        sizes = np.bincount(household[household >= 0], minlength=1)
        if sizes.max() > MAX_HOUSEHOLD:
            problems.append(
                f"Household {household_labels[sizes.argmax()]} has {sizes.max():,} people, and the limit is "
                f"{MAX_HOUSEHOLD}. If that label means 'unknown', give each such person a household of their own; "
                "if it is an institution, make it a group."
            )
        if problems:
            raise DataError(*problems)
        return cls(
            frame["id"].to_numpy(copy=True),
            household,
            np.asarray(household_labels),
            group,
            group_labels,
            type_of_group,
            types,
            frame.drop(columns=[*STRUCTURE_COLUMNS, *OUTCOME_COLUMNS], errors="ignore").copy(),
            immune,
        )

    @classmethod
    def villages(cls, villages: int = 4, households: int = 500, household_size: int = 2) -> Population:
        """The paper's Example 1: equal villages, each of ``households`` equal households."""
        _require_counts(villages=villages, households=households, household_size=household_size)
        household = np.arange(villages * households * household_size) // household_size
        return cls._numbered(household, household // households, {"village": villages})

    @classmethod
    def schools_and_workplaces(
        cls, households: int = 500, schools: int = 10, workplaces: int = 40, children: int = 2, adults: int = 2
    ) -> Population:
        """The paper's Example 2: siblings share a school, and adults in a household work apart.

        Neighbouring households share schools and workplaces, whose sizes are as equal as they can be.
        """
        _require_counts(households=households, schools=schools, workplaces=workplaces, children=children, adults=adults)
        if schools > households or workplaces > households * adults:
            raise ValueError("Some groups would be empty. Use more households, or fewer schools and workplaces.")
        household, member = np.divmod(np.arange(households * (children + adults)), children + adults)
        school = household * schools // households
        workplace = ((member - children) * households + household) * workplaces // (households * adults)
        group = np.where(member < children, school, schools + workplace)
        return cls._numbered(household, group, {"school": schools, "workplace": workplaces})

    @classmethod
    def _numbered(cls, household: np.ndarray, group: np.ndarray, counts: dict[str, int]) -> Population:
        labels = [f"{name} {i + 1}" for name, count in counts.items() for i in range(count)]
        return cls(
            np.arange(1, len(household) + 1),
            household,
            np.arange(1, household[-1] + 2),
            group,
            np.array(labels, dtype=object),
            np.repeat(np.arange(len(counts)), list(counts.values())),
            tuple(counts),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def household_sizes(self) -> np.ndarray:
        """The number of people in each household."""
        return np.bincount(self.household)

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """The number of people in each group."""
        return np.bincount(self.group[self.group >= 0], minlength=len(self.group_labels))

    @cached_property
    def group_type(self) -> np.ndarray:
        """Each person's position in `group_types`; -1 is no group."""
        return np.append(self.type_of_group, -1)[self.group]

    @cached_property
    def routes(self) -> tuple[str, ...]:
        """The ways to be infected: household, each group type, community, background."""
        others = ("household", "community", "background", "index", "no group")
        types = (f"{name} (group)" if name in others else name for name in self.group_types)
        return ("household", *types, "community", "background")

    @cached_property
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """People ordered by household, then again by group, and where each of those units starts."""
        by_group = np.argsort(self.group, kind="stable")[np.count_nonzero(self.group < 0) :]
        order = np.concatenate([np.argsort(self.household, kind="stable"), by_group])
        return order, np.concatenate([[0], self.household_sizes, self.group_sizes]).cumsum()

    def locate(self, ids: Iterable[object]) -> np.ndarray:
        """The positions of the people with these ids."""
        return positions(self.ids, ids, "person with the id")

    def to_frame(self) -> pd.DataFrame:
        """One row a person: id, household, group, group type and covariates."""
        columns = {"id": self.ids, "household": self.household_labels[self.household]}
        if self.group_types:
            columns["group"] = np.append(self.group_labels.astype(object), [None])[self.group]  # type: ignore[arg-type]
            columns["group_type"] = np.array([*self.group_types, None], dtype=object)[self.group_type]
        return pd.DataFrame(columns).join(self.covariates)

    def describe(self) -> dict[str, str]:
        """What the population holds, as headings and short texts."""
        facts = {"people": f"{len(self):,}", "households": _count_and_sizes(self.household_sizes)}
        for i, name in enumerate(self.group_types):
            facts[f"groups ({name})"] = _count_and_sizes(self.group_sizes[self.type_of_group == i])
        if ungrouped := np.count_nonzero(self.group < 0):
            facts["without a group"] = f"{ungrouped:,}"
        if self.immune:
            facts["immune, left out"] = f"{self.immune:,}"
        return facts


def positions(labels: np.ndarray, wanted: Iterable[object], what: str) -> np.ndarray:
    """Find labels by their text, so that 7 finds the "7" of a file."""
    names = [str(name) for name in ([wanted] if isinstance(wanted, str | Integral) else wanted)]
    found = pd.Index(labels).astype(str).get_indexer(names)
    if (found < 0).any():
        absent = listed(name for name, i in zip(names, found, strict=True) if i < 0)
        raise DataError(f"There is no {what} {absent}. The first ones are {listed(labels[:5])}.")
    return found


def _blank(column: pd.Series) -> pd.Series:
    return column.isna() | (column == "")


def _label_problems(frame: pd.DataFrame) -> list[str]:
    problems, ids = [], frame["id"]
    if (blank := _blank(ids)).any():
        problems.append(f"People at positions {listed(np.flatnonzero(blank) + 1)} have no id. Give each one.")
    if (repeated := ids.duplicated() & ~blank).any():
        problems.append(f"The id {listed(ids[repeated].unique())} is repeated. Keep one row a person.")
    if (blank := _blank(frame["household"])).any():
        problems.append(f"Person {listed(ids[blank])} has no household. Someone who lives alone needs a label too.")
    return problems


def _groups(frame: pd.DataFrame, problems: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    if "group" not in frame and "group_type" in frame:
        problems.append(
            "There is a 'group_type' column but no 'group' column. If each type is a single group, "
            "use the column for both: columns={'group': 'group_type', 'group_type': 'group_type'}."
        )
    names = frame.get("group", pd.Series(None, index=frame.index, dtype=object))
    group, labels = pd.factorize(names.mask(_blank(names)))
    grouped = group >= 0
    given = frame.get("group_type", pd.Series("group", index=frame.index))[grouped]
    if (blank := _blank(given)).any():
        problems.append(f"Person {listed(frame['id'][grouped][blank])} has a group but no group_type. Fill it in.")
    code, types = pd.factorize(given.mask(blank, "").astype(str), sort=True)
    type_of_group = np.zeros(len(labels), dtype=np.intp)
    type_of_group[group[grouped]] = code
    if not blank.any() and (mixed := group[grouped][type_of_group[group[grouped]] != code]).size:
        problems.append(
            f"Group {listed(labels[np.unique(mixed)])} has more than one group_type. Correct the type or, if labels "
            "repeat across types, key groups by both: columns={'group': ['group_type', 'group']}."
        )
    return group, np.asarray(labels), type_of_group, tuple(types)


def _require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}.")


def _count_and_sizes(sizes: np.ndarray) -> str:
    low, high = sizes.min(), sizes.max()
    return f"{len(sizes):,} of size {low:,}" + (f" to {high:,}" if high > low else "")
