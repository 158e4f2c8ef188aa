"""How the background hazard varies over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from epimix.data.clock import Moment, show_time, to_time
from epimix.errors import DataError, listed

IncidenceLike: TypeAlias = "pd.Series | Mapping[Moment, float] | Sequence[float] | np.ndarray"


class Incidence:
    """A multiplier of the background hazard. This one is always 1."""

    def __bool__(self) -> bool:
        return False

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.ones(np.shape(times))

    def integral(self, times: np.ndarray) -> np.ndarray:
        return times

    def time_of(self, integral: np.ndarray) -> np.ndarray:
        """The inverse of `integral`."""
        return integral

    def require_covers(self, first: float, last: float, origin: pd.Timestamp | None) -> None:
        """Refuse a period of observation about which nothing is known."""


@dataclass(frozen=True, eq=False)
class Series(Incidence):
    """Each value holds from one edge to the next. The first and the last go on beyond the ends."""

    edges: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        shaped = self.values.ndim == 1 and self.edges.shape == (len(self.values) + 1,)
        if not (shaped and (np.diff(self.edges) > 0).all() and ((self.values >= 0) & (self.values < np.inf)).all()):
            raise DataError("background_incidence= needs rising times, and one number of at least 0 for each.")

    def __bool__(self) -> bool:
        return True

    @cached_property
    def _so_far(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.values * np.diff(self.edges)))

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.edges[1:-1], times, side="right")]

    def integral(self, times: np.ndarray) -> np.ndarray:
        step = np.searchsorted(self.edges[1:-1], times, side="right")
        return self._so_far[step] + self.values[step] * (times - self.edges[step])

    def time_of(self, integral: np.ndarray) -> np.ndarray:
        step = np.searchsorted(self._so_far[1:-1], integral, side="right")
        with np.errstate(divide="ignore", invalid="ignore"):
            times = self.edges[step] + (integral - self._so_far[step]) / self.values[step]
        return np.where(np.isnan(times), np.inf, times)

    def require_covers(self, first: float, last: float, origin: pd.Timestamp | None) -> None:
        if first < self.edges[0] or last > self.edges[-1]:
            ends = (show_time(t, origin) for t in (self.edges[0], self.edges[-1], first, last))
            raise DataError(
                "background_incidence= runs from {} to {}, but people are at risk from {} to {}. "
                "Give a series that covers all of it.".format(*ends)
            )


def as_incidence(given: IncidenceLike | None, origin: pd.Timestamp | None) -> Incidence:
    """A series indexed by time. A plain list has one value for each unit of time from 0."""
    if given is None:
        return Incidence()
    if isinstance(given, str | pd.DataFrame) or np.ndim(given if not isinstance(given, Mapping) else [0]) != 1:
        raise TypeError("background_incidence= takes a pandas Series or a dict, from times or dates to numbers.")
    series = pd.Series(given)
    times = np.array([to_time(time, origin, "A time in background_incidence=") for time in series.index])
    values, order = pd.to_numeric(series, errors="coerce").to_numpy(float), np.argsort(times)
    if (bad := ~((values >= 0) & (values < np.inf)) | pd.Index(times).duplicated()).any():
        raise DataError(
            "background_incidence= needs one number of at least 0 for each time. Correct it at "
            f"{listed(series.index[bad])}."
        )
    if len(values) < 2 or not values.any():
        raise DataError("background_incidence= needs at least two values, and one above 0.")
    times, values = times[order], values[order]
    edges = np.append(times, 2 * times[-1] - times[-2])
    return Series(edges, values / np.average(values, weights=np.diff(edges)))
