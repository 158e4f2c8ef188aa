"""Exposures that many people shared at one time, such as a meal or a party."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from epimix.analysis.covariates import Covariates, evaluate
from epimix.analysis.timeframe import Timeframe
from epimix.data.clock import Moment, as_moment, show_time, to_time
from epimix.data.columns import flags_in
from epimix.data.population import Population
from epimix.errors import DataError, listed
from epimix.utils.types import Json

INSTANT = 1e-6  # how long a moment is taken to last, so that its hazard is finite
IMPORTED = "imported"  # the route of those who arrive infected


@dataclass(frozen=True, eq=False)
class CommonSource:
    """An exposure that many people shared, such as a meal. It is a route of infection of its own.

    Each exposed person meets a total hazard of ``source_dose[name]``, spread evenly over the time and multiplied by
    their susceptibility. So the chance that it infects them is 1 - exp(-dose). The dose's default prior is
    Exponential(1). With a common source, nobody is taken to be an index case unless they are marked as one.

    Parameters
    ----------
    time
        A moment, or a ``(start, end)`` pair as for `Closure`. A date, or a number where times are rounded, is that
        whole day.
    exposed
        A column of yes and no. By default everyone who was present was exposed.
    risk
        A formula, such as ``"ice_cream + ham"``. Its terms' ratios multiply this hazard alone, and are named like
        ``source_ratio[name: term]``.
    name
        Its name as a route, and its label in results.

    Examples
    --------
    >>> party = em.CommonSource("2025-01-11", exposed="at_party", name="party")
    >>> supper = em.CommonSource(("1940-04-18 18:00", "1940-04-18 23:00"), risk="ice_cream", name="supper")
    """

    time: Moment | tuple[Moment, Moment]
    exposed: str | None = None
    risk: str | None = None
    _: KW_ONLY
    name: str = "source"

    def __post_init__(self) -> None:
        what = "A common source's time"
        if not isinstance(self.time, tuple | list | np.ndarray):
            object.__setattr__(self, "time", as_moment(self.time, what))
        elif len(self.time) == 2:
            object.__setattr__(self, "time", tuple(as_moment(moment, what) for moment in self.time))
        else:
            raise ValueError(f"{what} is one moment or a (start, end) pair, not {self.time!r}.")
        for keyword in ("exposed", "risk"):
            if not isinstance(getattr(self, keyword), str | None):
                raise TypeError(f"A common source's {keyword}= is text that names columns of the line list.")
        if not (isinstance(self.name, str) and self.name):
            raise TypeError(f"A common source's name is text, not {self.name!r}.")

    def record(self) -> dict[str, Json]:
        """Return plain values from which ``CommonSource(**record)`` makes it again."""
        time: Json = list(map(str, self.time)) if isinstance(self.time, tuple) else str(self.time)
        return {"time": time, "exposed": self.exposed, "risk": self.risk, "name": self.name}


@dataclass(frozen=True, eq=False)
class PlacedSource:
    """A common source in one population and on its clock.

    Attributes
    ----------
    start, end
        It acts while ``start <= t < end``.
    exposed
        For each person, whether they were exposed. Without a column for that, it is True for all, and they are exposed
        only while they are present.
    risk
        The terms of its formula.
    """

    source: CommonSource
    origin: pd.Timestamp | None
    start: float
    end: float
    exposed: np.ndarray
    risk: Covariates

    @classmethod
    def of(cls, source: CommonSource | PlacedSource, population: Population, timeframe: Timeframe) -> PlacedSource:
        """Place a source, or say why it does not fit this population or its clock."""
        if isinstance(source, PlacedSource):
            return source
        start, end = _limits(source, timeframe)
        exposed = np.ones(len(population), dtype=bool)
        if source.exposed is not None:
            exposed = flags_in(population, source.exposed, f"exposed= of the common source {source.name!r}")
        if not exposed.any():
            raise DataError(f"Nobody was exposed to {source.name!r}: the column {source.exposed!r} has no yes.")
        risk = evaluate(source.risk, population, exposed, timeframe.origin)
        return cls(source, timeframe.origin, start, end, exposed, risk)

    @property
    def name(self) -> str:
        """Its name as a route."""
        return self.source.name

    @property
    def is_instant(self) -> bool:
        """Whether it is one moment, which lasts for INSTANT only so that its hazard is finite."""
        return self.end == self.start + INSTANT

    @property
    def labels(self) -> tuple[str, ...]:
        """Its labels in ``source_ratio``."""
        return tuple(f"{self.name}: {term}" for term in self.risk.terms)

    def __str__(self) -> str:
        when = f"at {show_time(self.start, self.origin)}"
        if not self.is_instant:
            when = f"from {show_time(self.start, self.origin)} up to {show_time(self.end, self.origin)}"
        who = "everyone present"
        if self.source.exposed is not None:
            who = f"{self.exposed.sum():,} people ({self.source.exposed})"
        text = f"{self.name}: {who}, {when}"
        if self.risk:
            text += f", with risk by {replace(self.risk, borrowed=0)}"  # the unexposed need no values
        return text


def place_sources(given: object, population: Population, timeframe: Timeframe) -> tuple[PlacedSource, ...]:
    """Read the keyword ``common_sources``, which takes one source or several. Any that is placed already stays so."""
    sources = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(source, CommonSource | PlacedSource) for source in sources):
        raise TypeError(f"common_sources= takes an em.CommonSource or a list of them, not {given!r}.")
    names = [source.name for source in sources]
    if len(set(names)) < len(names):
        raise ValueError(f"Common sources need different names, but these are {listed(names)}. Give each a name=.")
    taken = set(names) & {*population.routes, "household", "index", "total", "all", IMPORTED}
    if taken:
        raise ValueError(f"{listed(sorted(taken))} already names a route or a row. Give the source another name=.")
    return tuple(PlacedSource.of(source, population, timeframe) for source in sources)


def _limits(source: CommonSource, timeframe: Timeframe) -> tuple[float, float]:
    """Return the times at which a source starts and ends."""
    what = f"The time of the common source {source.name!r}"
    is_interval = isinstance(source.time, tuple)
    first, last = source.time if isinstance(source.time, tuple) else (source.time, source.time)
    start = to_time(first, timeframe.origin, what)
    end = to_time(last, timeframe.origin, what)
    if isinstance(last, pd.Timestamp) and last == last.normalize():
        end += 1  # a date includes its whole day
    elif not is_interval and isinstance(last, float) and timeframe.resolution:
        end += timeframe.resolution
    elif not is_interval:
        end += INSTANT
    if not -np.inf < start < end < np.inf:
        raise ValueError(f"The common source {source.name!r} needs a start, and a later end.")
    return start, end
