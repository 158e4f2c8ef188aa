"""Spells in which a rate is multiplied by a factor."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from epimix.clock import Moment, as_moment, to_time
from epimix.errors import listed, unknown
from epimix.population import Population, positions
from epimix.rates import Rates


@dataclass(frozen=True, eq=False)
class Closure:
    """A calendar of intervals in which a rate is multiplied by a factor.

    Where closures overlap, their factors multiply.

    Parameters
    ----------
    intervals
        A ``(start, end)`` pair, or several. Dates name the first and the last day, both included.
        Numbers are instants, with ``start <= t < end``. An end of None means for good.
    group_type, groups
        One or several group types, or group labels. Only what is named is affected or, if no group, type or rate
        is, every group.
    household, community
        Whether the factor applies to λ_H, and to λ_C.
    factor
        A number (0 is a full closure), or ``"estimate"`` or a prior to estimate it.
    name
        Its label in results, as in ``closure_factor[name]``.
    """

    intervals: Any
    _: KW_ONLY
    group_type: str | Sequence[str] = ()
    groups: Any = ()
    household: bool = False
    community: bool = False
    factor: Any = 0.0
    name: str = "closure"

    def __post_init__(self) -> None:
        pairs = list(self.intervals)
        if pairs and not isinstance(pairs[0], tuple | list | np.ndarray):
            pairs = [pairs]
        if not pairs or any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"A closure takes (start, end) pairs, not {self.intervals!r}.")
        spells = tuple(
            (as_moment(a, "A closure's start"), np.inf if b is None else as_moment(b, "A closure's end"))
            for a, b in pairs
        )
        object.__setattr__(self, "intervals", spells)
        for name in ("group_type", "groups"):
            value = getattr(self, name)
            labels = [value] if isinstance(value, str | Real) else value
            object.__setattr__(self, name, tuple(str(label) for label in labels))
        if isinstance(self.factor, str) and self.factor != "estimate":
            raise ValueError(f"A closure's factor is a number, a prior or 'estimate', not {self.factor!r}.")
        if isinstance(self.factor, Real) and not 0 <= float(self.factor) < np.inf:
            raise ValueError(f"A closure's factor must be finite and at least 0, not {self.factor}.")

    @classmethod
    def weekends(cls, start: Moment, end: Moment, **options: Any) -> Closure:
        """Every Saturday and Sunday from ``start`` to ``end``.

        With numbers, the unit is a day and ``start`` is the beginning of a Saturday.
        ``options`` are those of `Closure`.
        """
        first, last = as_moment(start, "start"), as_moment(end, "end")
        if isinstance(first, float):
            spells = [(t, min(t + 2, last)) for t in np.arange(first, to_time(last, None, "end"), 7)]
        else:
            days = pd.date_range(first, periods=int(to_time(last, first, "end")) + 1)
            spells = [(day, day) for day in days if day.day_of_week >= 5]
        return cls(spells, **{"name": "weekends", **options})

    def record(self) -> dict[str, Any]:
        """Plain values from which ``Closure(**record)`` makes it again."""
        return vars(self) | {
            "intervals": [[str(a), str(b)] for a, b in self.intervals],
            "factor": float(self.factor) if isinstance(self.factor, Real) else "estimate",
        }

    def __str__(self) -> str:
        levels = [name for name in ("household", "community") if getattr(self, name)]
        where = listed([*self.group_type, *self.groups, *levels]) or "all groups"
        when = listed((f"{a} to {b}".replace(" 00:00:00", "") for a, b in self.intervals), 3)
        return f"{self.name}: {where}, {when}, factor {self.record()['factor']}"


def as_closures(closures: Closure | Iterable[Closure]) -> tuple[Closure, ...]:
    found = (closures,) if isinstance(closures, Closure) else tuple(closures)
    if not all(isinstance(closure, Closure) for closure in found):
        raise TypeError(f"closures= takes an em.Closure or a list of them, not {closures!r}.")
    return found


def closure_factors(closures: Sequence[Closure], rates: Rates) -> np.ndarray:
    """Each closure's factor: its own number, or else the one in ``rates``."""
    open_names = [c.name for c in closures if not isinstance(c.factor, Real)]
    given = dict(zip(open_names, rates.vector("closure_factor", open_names), strict=True))
    return np.array([c.factor if isinstance(c.factor, Real) else given[c.name] for c in closures], dtype=float)


class Calendar:
    """Closures laid over a population and its clock.

    Time is cut at ``edges`` into spells. Units that the closures treat alike form a *kind*: households are kind 0,
    the community is kind 1, and groups are of ``group_kind``. ``closed[kind, spell]`` marks the closures in force.
    """

    def __init__(self, closures: Sequence[Closure], population: Population, origin: pd.Timestamp | None) -> None:
        if not closures:
            self.edges, self.closed = np.empty(0), np.zeros((3, 1, 0), dtype=bool)
            self.group_kind = np.full(len(population.group_labels), 2)
            return
        spells = [_times(closure, origin) for closure in closures]
        edges = np.unique(np.concatenate(spells))
        self.edges = edges[np.isfinite(edges)]
        starts = np.append(-np.inf, self.edges)[:, None]
        active = np.column_stack([((s[:, 0] <= starts) & (starts < s[:, 1])).any(1) for s in spells])
        affected = np.column_stack([_groups(closure, population) for closure in closures])
        kinds, kind = np.unique(affected, axis=0, return_inverse=True)
        self.group_kind = kind.ravel() + 2
        applies = np.vstack([[c.household for c in closures], [c.community for c in closures], kinds])
        self.closed = applies[:, None, :].astype(bool) & active

    def spell(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, times, side="right")

    def multipliers(self, factors: np.ndarray) -> np.ndarray:
        """The product of the factors in force, by kind and spell."""
        return np.where(self.closed, factors, 1.0).prod(-1)


def _times(closure: Closure, origin: pd.Timestamp | None) -> np.ndarray:
    what = f"A limit of closure {closure.name!r}"
    times = np.array([[to_time(moment, origin, what) for moment in pair] for pair in closure.intervals])
    times[:, 1] += [isinstance(end, pd.Timestamp) and end == end.normalize() for _, end in closure.intervals]
    if (times[:, 1] <= times[:, 0]).any():
        raise ValueError(f"Closure {closure.name!r} has an interval that does not end after it starts.")
    return times


def _groups(closure: Closure, population: Population) -> np.ndarray:
    if not (closure.group_type or closure.groups or closure.household or closure.community):
        if not population.group_types:
            raise ValueError(f"Closure {closure.name!r} closes every group, but the population has none.")
        return np.ones(len(population.group_labels), dtype=bool)
    for name in closure.group_type:
        if name not in population.group_types:
            raise unknown("group type", name, population.group_types)
    chosen = np.isin(population.type_of_group, [population.group_types.index(t) for t in closure.group_type])
    chosen[positions(population.group_labels, closure.groups, "group")] = True
    return chosen
