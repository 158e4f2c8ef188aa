"""Levels of mixing. Households, each group type and the community are all levels, and are treated alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from epimix.utils.rows import distinct


@dataclass(frozen=True, eq=False)
class Level:
    """Who belongs to which unit, and the weight of a pair in it.

    Attributes
    ----------
    name
        The route of infection, as results name it.
    rate
        The row of a summary that holds its rate, such as ``lambda_G[school]``.
    units
        Its units' numbers in `Units`.
    """

    name: str
    rate: str
    units: np.ndarray
    table: Units

    @cached_property
    def unit(self) -> np.ndarray:
        """Each person's unit; -1 for none."""
        own = np.zeros(len(self.table.size) + 1, dtype=bool)
        own[self.units] = True
        return np.where(own[self.table.of_person], self.table.of_person, -1).max(1).astype(np.intp)

    @cached_property
    def weight(self) -> np.ndarray:
        """For each person, what multiplies the rate in each of their pairs: 1, 1 / n_j or 1 / N; 0 outside any unit."""
        return np.append(1 / self.table.divisor, 0)[self.unit]

    def count(self, people: np.ndarray) -> np.ndarray:
        """For each person, the sum of ``people`` over their unit."""
        return np.append(np.bincount(self.unit + 1, people, len(self.table.size) + 1)[1:], 0)[self.unit]


@dataclass(frozen=True, eq=False)
class Units:
    """Every household, group and community under one numbering, in the form that compiled kernels take.

    Attributes
    ----------
    of_person
        One row a person, with their units; -1 for none. Levels that nobody combines may share a column.
    level
        Each unit's position in ``population.levels``.
    size, divisor
        Each unit's number of people, and what its rate is divided by for each pair.
    """

    of_person: np.ndarray
    level: np.ndarray
    size: np.ndarray
    divisor: np.ndarray

    @cached_property
    def members(self) -> np.ndarray:
        """People in the order of their units, and so once for each unit that they are in."""
        flat = self.of_person.T.ravel()
        order = np.argsort(flat, kind="stable")[np.count_nonzero(flat < 0) :]
        return (order % len(self.of_person)).astype(np.int32)

    @cached_property
    def table(self) -> np.ndarray:
        """For each unit, side by side in memory: its first place in `members`, its size, divisor and level."""
        return np.column_stack([self.size.cumsum() - self.size, self.size, self.divisor, self.level]).astype(np.int32)

    def within(self, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """Which of the units ``inner`` lie wholly inside one of the units ``outer``."""
        is_outer = np.isin(self.of_person, outer)
        is_inner = np.isin(self.of_person, inner)
        pairs = [
            small[both].astype(np.int64) * len(self.size) + large[both]
            for small, in_small in zip(self.of_person.T, is_inner.T, strict=True)
            for large, in_large in zip(self.of_person.T, is_outer.T, strict=True)
            for both in [in_small & in_large]
        ]
        keys, shared = np.unique(np.concatenate(pairs), return_counts=True)
        small = keys // len(self.size)
        return np.isin(inner, small[shared == self.size[small]])


def coinciding(levels: Sequence[Level], case: np.ndarray) -> list[tuple[Level, Level]]:
    """The pairs of levels that no outbreak with these cases could tell apart, since they join the same people."""
    by_shape: dict[bytes, list[Level]] = {}
    for level in levels:
        inside = (level.count(case) > 0) & (level.table.size[level.unit] > 1)
        if inside.any():
            first, which = distinct(np.where(inside, level.unit, -1))
            by_shape.setdefault(np.where(inside, first[which], -1).tobytes(), []).append(level)
    return [pair for alike in by_shape.values() for pair in combinations(alike, 2)]
