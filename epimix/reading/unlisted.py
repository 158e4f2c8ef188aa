"""People who stayed well, and whom a list of cases only counts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from epimix.data.labels import MAX_HOUSEHOLD, keyed, label_text
from epimix.errors import DataError, listed, unknown, warn
from epimix.reading.cells import MAX_ROWS
from epimix.reading.outcomes import LineList

Label: TypeAlias = str | int | tuple[str | int, ...]
GroupSizes: TypeAlias = Mapping[str, Mapping[Label, int]]
PopulationSize: TypeAlias = int | Mapping[str, int]
HouseholdSizes: TypeAlias = Mapping[int, int] | Mapping[str, Mapping[int, int]]
OTHER_HOUSEHOLDS = (
    "the sizes of the households that were not listed are unknown. Give household_sizes={size: count} for the whole "
    "population."
)


@dataclass(frozen=True)
class Sizes:
    groups: GroupSizes | None = None
    population: PopulationSize | None = None
    households: HouseholdSizes | None = None

    def __bool__(self) -> bool:
        return any(given is not None for given in vars(self).values())


def add_unlisted(lines: LineList, sizes: Sizes, household_size: pd.Series | None, closed: bool, stated: bool) -> None:
    if not sizes and household_size is None:
        return
    roll, well = Roll(lines.people, lines.groups, lines.by_outbreak), lines.outcomes["case"] != 1
    if "unknown" in lines.outcomes:
        well &= lines.outcomes["unknown"] != 1
    if "immune" in lines.people:
        well &= ~lines.people["immune"].astype(bool)
    roll.complete(sizes, household_size, not well.any(), closed)
    if not stated and len(roll.frame) > roll.listed and 0 < well.mean() <= 0.5:
        raise DataError(
            f"Row {listed(well.index[well])} has no time, in what looks like a list of cases. Add a column that says "
            "who was a case: with yes, such people are cases whose times are unknown."
        )
    lines.people, lines.outcomes, lines.unknown = roll.frame, lines.outcomes.reindex(roll.frame.index), roll.unknown
    if added := len(roll.frame) - roll.listed:
        lines.notes["not listed"] = f"{added:,} people, who are known from the sizes and stayed well"


class Roll:
    """A table of people, to which the unlisted are added. ``outbreak`` holds its column of outbreaks, if it has one."""

    def __init__(self, frame: pd.DataFrame, groups: Mapping[str, list[str]], by_outbreak: bool) -> None:
        self.frame, self.groups, self.outbreak = frame, groups, ["outbreak"] * by_outbreak
        self.listed, self.unknown = len(frame), ""

    def complete(self, sizes: Sizes, household_size: pd.Series | None, only_cases: bool, closed: bool) -> None:
        homes, grouped = "household" in self.frame, closed and (bool(self.groups) or "group" in self.frame)
        if sizes and not closed:
            raise DataError("group_sizes=, population_size= and household_sizes= are only for design='population'.")
        if homes and household_size is not None:
            self._fill_households(household_size, only_cases)
        elif homes and sizes and only_cases:
            raise DataError(
                "The file lists only cases, so it is not known how many of their housemates stayed well. Add a "
                "household_size column or a census=; or do without households: columns={'household': None}."
            )
        if sizes.groups is not None:
            self._fill_groups(sizes.groups)
        elif grouped and sizes and only_cases and not homes:
            raise DataError("The file lists only cases, so the groups' sizes are unknown. Give group_sizes=.")
        if sizes.households is not None and not homes:
            raise DataError("household_sizes= needs to know the cases' households, and there is no household column.")
        for outbreak, people in self.frame.groupby(self._outbreaks(), sort=False):
            self._fill_population(str(outbreak), people, sizes)
        if homes and grouped and len(self.frame) > self.listed:
            raise DataError(
                "With both households and groups, their sizes are not enough: it is not known which groups the "
                "cases' housemates are in. List everyone, or give a census=. Or do without one level: "
                "columns={'household': None}, or no groups."
            )

    def _outbreaks(self) -> pd.Series:
        return self.frame["outbreak"].map(label_text) if self.outbreak else pd.Series("", self.frame.index)

    def _add(self, examples: pd.DataFrame, counts: np.ndarray) -> None:
        if len(self.frame) + counts.sum() > MAX_ROWS:
            raise DataError(
                f"The sizes add up to {len(self.frame) + counts.sum():,} people, and the limit is {MAX_ROWS:,}."
            )
        if counts.any():
            first, more = len(self.frame) - self.listed + 1, examples.iloc[np.repeat(np.arange(len(counts)), counts)]
            more = more.set_axis(self.frame.index.max() + 1 + np.arange(len(more)))
            self.frame = pd.concat([self.frame, more.assign(id=[f"unlisted {first + k}" for k in range(len(more))])])

    def _fill_households(self, size: pd.Series, only_cases: bool) -> None:
        keys = [*self.outbreak, "household"]
        homes = self.frame.assign(size=size).groupby(keys, sort=False)
        short, labels = homes["size"].max() - homes.size(), homes["household"].first()
        if not only_cases:
            if (wrong := short.fillna(0) != 0).any():
                warn(
                    f"Household {listed(labels[wrong])} does not list as many people as its household_size says. Only "
                    "those listed are counted. Add the others, or ignore the column: columns={'household_size': None}."
                )
        elif (wrong := ~(short >= 0)).any():
            raise DataError(
                f"Household {listed(labels[wrong])} has more cases than its household_size, or has none. Correct it."
            )
        else:
            follow_up = {name: how for name, how in ((" since", "min"), (" until", "max")) if name in self.frame}
            self._add(homes.agg({"size": "max", **follow_up}).reset_index().drop(columns="size"), short.to_numpy(int))

    def _fill_groups(self, sizes: GroupSizes) -> None:
        """Smaller groups come first, and their unlisted members count towards the groups that hold them."""
        keys = dict(sorted(self.groups.items(), key=lambda item: -len(item[1])))
        chain = all(set(outer) < set(inner) for inner, outer in pairwise(keys.values()))
        if not chain or (keys and "group" in self.frame):
            raise DataError(
                "group_sizes= does not say how many people are in both a group of one type and a group of another. "
                "If the types nest, key the smaller by both: "
                "groups={'class': ['school', 'class'], 'school': 'school'}. "
                "If they cross, list everyone, or give a census=."
            )
        if not keys and "group" in self.frame:
            types = self.frame["group_type"].dropna().unique() if "group_type" in self.frame else ["group"]
            keys = {name: ["group"] for name in [*types, *(sizes if "group_type" in self.frame else ())]}
        for name in sizes:
            if name not in keys:
                raise DataError(str(unknown("group type in group_sizes=:", name, list(keys))))
        for name, columns in keys.items():
            inner = next(iter(keys.values()))
            if name not in sizes and inner != columns and self._same_members(inner, columns):
                continue  # its groups are made of smaller ones, which are complete
            columns, typed = [*self.outbreak, *columns], columns == ["group"] and "group_type" in self.frame
            given = pd.Series(
                {_label(label): _count(n, "group_sizes=") for label, n in sizes.get(name, {}).items()}, dtype=int
            )
            members = self.frame[self.frame["group_type"] == name] if typed else self.frame
            seen = keyed([members[column] for column in columns]).dropna().map(label_text).value_counts()
            if absent := [label for label in seen.index if label not in given]:
                raise DataError(f"group_sizes= has no size for {name} {listed(absent)}. Add it, under that label.")
            short = given - seen.reindex(given.index, fill_value=0)
            if (short < 0).any():
                raise DataError(
                    f"The {name} {listed(short.index[short < 0])} holds more people than group_sizes= says."
                )
            parts = [str(label).split(" / ", len(columns) - 1) for label in given.index]
            if wrong := [" / ".join(label) for label in parts if len(label) != len(columns)]:
                raise DataError(
                    f"In group_sizes=, label {name} {listed(wrong)} by {' / '.join(c.strip() for c in columns)}."
                )
            examples = pd.DataFrame(parts, columns=columns).assign(**({"group_type": name} if typed else {}))
            self._add(examples, short.to_numpy())

    def _same_members(self, *keys: list[str]) -> bool:
        first, second = (self.frame[columns].notna().all(axis=1) for columns in keys)
        return first.equals(second)

    def _fill_population(self, outbreak: str, people: pd.DataFrame, sizes: Sizes) -> None:
        size, households = (self._own(outbreak, name, getattr(sizes, name)) for name in ("population", "households"))
        where = f" in outbreak {outbreak}" * bool(self.outbreak)
        others = np.ones(0 if size is None else max(_count(size, "population_size=") - len(people), 0), dtype=int)
        if isinstance(households, Mapping):
            counts = pd.Series(
                {_count(n, "household_sizes="): _count(k, "household_sizes=") for n, k in households.items()}
            )
            left = counts.sub(people.groupby("household").size().value_counts(), fill_value=0).astype(int)
            if (left < 0).any() or not 0 < left.index.min() <= left.index.max() <= MAX_HOUSEHOLD:
                raise DataError(
                    f"household_sizes= must count every household{where}, of 1 to {MAX_HOUSEHOLD} people, those of "
                    f"the cases included. Check size {listed(left.index[left < 0]) or listed(left.index)}."
                )
            others = np.repeat(left.index.to_numpy(), left.to_numpy().clip(max=MAX_ROWS))
        elif households is not None:
            raise DataError("household_sizes= takes a dict from each size to the number of such households.")
        elif len(others) and "household" in people:
            self.unknown = OTHER_HOUSEHOLDS
        if size is not None and size != len(people) + others.sum():
            raise DataError(
                f"population_size= is {size:,}{where}, but the other sizes and the rows make "
                f"{len(people) + others.sum():,}."
            )
        examples = people[self.outbreak].iloc[np.zeros(len(others), dtype=int)]
        if "household" in people:
            examples = examples.assign(household=[f"unlisted {k + 1}{where}" for k in range(len(others))])
        self._add(examples, others)

    def _own(self, outbreak: str, name: str, given: object) -> object:
        if given is None or not self.outbreak:
            return given
        keyword = "population_size=" if name == "population" else "household_sizes="
        by_label = {label_text(label): value for label, value in given.items()} if isinstance(given, Mapping) else {}
        if set(by_label) != set(every := self._outbreaks().unique()):
            raise DataError(
                f"There are several outbreaks, so {keyword} takes a dict with an entry for each: {listed(every)}."
            )
        return by_label[outbreak]


def _label(label: Label) -> str:
    return " / ".join(map(label_text, label)) if isinstance(label, tuple) else label_text(label)


def _count(value: object, keyword: str) -> int:
    if not (isinstance(value, Real) and 0 <= float(value) <= MAX_ROWS and float(value).is_integer()):
        raise DataError(f"{keyword} takes whole numbers from 0 to {MAX_ROWS:,}, not {value!r}.")
    return int(float(value))
