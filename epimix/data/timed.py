"""Data with times: onsets alone, or every event."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from epimix.clock import from_time, show_time
from epimix.data.final_size import Data, FinalSizeData
from epimix.errors import DataError, listed, warn

SOURCE_REMEDY = (
    "Check the times. If they are right, mark such a person as an index case (the index_case column, or index_ids=), "
    "or add a background hazard by giving since= and until=."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimedData(Data):
    """What onset and complete data share. The options are those of `read`.

    Attributes
    ----------
    onset, removal
        Times as recorded, NaN where there is none. Dates are held as days since `origin`.
    """

    events: ClassVar[tuple[str, ...]]
    onset: np.ndarray
    removal: np.ndarray
    until: float | None = None
    since: float | None = None
    resolution: float = 0.0
    infectious_before: float = 0.0
    infectious_after: float = 0.0
    fill_removal: bool = False
    origin: pd.Timestamp | None = None

    @property
    def end(self) -> float:
        """The instant at which observation stopped. With rounded times, the day ``until`` was observed whole."""
        return np.inf if self.until is None else self.until + self.resolution

    @cached_property
    def start(self) -> np.ndarray:
        """When each person became infectious."""
        return self.onset - self.infectious_before

    @cached_property
    def stop(self) -> np.ndarray:
        """When each person stopped being infectious; NaN where that was not recorded."""
        stop = self.removal + self.infectious_after
        # Two instants within one day are a third of a day apart on average.
        return np.where(stop == self.start, stop + self.resolution / 3, stop)

    def durations(self, period: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those seen in the latent or infectious period, how long it was seen to last, and whether it ended."""
        if period == "infectious":
            began, ended, end = self.start, self.removal + self.infectious_after, self.end + self.infectious_after
        else:
            began, ended, end = getattr(self, "infection", self.start * np.nan), self.start, self.end
        done = ~np.isnan(ended)
        people = np.flatnonzero(~np.isnan(began) & (done | (period == "latent" or not self.fill_removal)))
        return people, (np.where(done, ended, end - self.resolution / 2) - began)[people], done[people]

    def _problems(self) -> list[str]:
        problems = super()._problems()
        for name in ("resolution", "infectious_before", "infectious_after"):
            if not 0 <= getattr(self, name) < np.inf:
                raise DataError(f"{name} must be a finite number of at least 0, not {getattr(self, name)}.")
        if self.since is not None and not self.since < self.end < np.inf:
            problems.append("A background hazard needs both since= and a later until=.")
        onset, removed = ~np.isnan(self.onset), ~np.isnan(self.removal)
        if self.infectious_after and self.fill_removal and not removed.any():
            problems.append("infectious_after= needs removal times. Without them, infectious= is the whole period.")
        problems += self._order("removal", self.removal, "onset", self.onset)
        problems += self._about(removed & ~onset, "has a removal time but no onset. Fill in the onset.")
        if self.until is None and not self.fill_removal:
            problems += self._about(
                onset & ~removed,
                "has an onset but no removal. Give until= if the outbreak was still running, or fill_removal=True "
                "to take it from the infectious period.",
            )
        for name in self.events:
            times = getattr(self, name)
            problems += self._about(np.isinf(times), f"has an infinite {name}. Leave it empty if it did not happen.")
            problems += self._about(~np.isnan(times) & ~self.case, f"has a time of {name} but is not a case.")
            if self.until is not None:
                problems += self._order("until", np.full(len(times), self.until), name, times)
        return problems

    def _order(self, late_name: str, late: np.ndarray, early_name: str, early: np.ndarray) -> list[str]:
        wrong = np.flatnonzero(late < early)
        if not wrong.size:
            return []
        shown = [
            f"{self.population.ids[i]} ({early_name} {show_time(early[i], self.origin)}, "
            f"{late_name} {show_time(late[i], self.origin)})"
            for i in wrong[:10]
        ]
        return [f"Person {listed([*shown, *wrong[10:]])} has {late_name} before {early_name}. Correct the times."]

    def final_size(self) -> FinalSizeData:
        """The same outbreak, keeping only who was a case. It must be over."""
        if self.until is not None and not self.fill_removal and (self.case & np.isnan(self.removal)).any():
            raise DataError(
                "The outbreak was still running at until=, so its final size is not known. Fit the timed data."
            )
        if self.since is not None:
            warn("Final-size models have no background hazard, so they credit its infections to the community.")
        return super().final_size()

    def to_frame(self) -> pd.DataFrame:
        """The line list, with one row a person. Times are dates if they were read as dates."""
        times = {name: from_time(getattr(self, name), self.origin) for name in self.events}
        if self.fill_removal and np.isnan(self.removal).all():
            del times["removal"]
        return super().to_frame().assign(**times)

    def describe(self) -> dict[str, str]:
        """What the data hold, as headings and short texts."""
        facts, onsets = super().describe(), self.onset[~np.isnan(self.onset)]
        if onsets.size:
            facts["onsets"] = f"{show_time(onsets.min(), self.origin)} to {show_time(onsets.max(), self.origin)}"
        facts["times"] = f"rounded down to {self.resolution:g}" if self.resolution else "exact"
        if self.origin is not None:
            facts["times"] += " (in days)"
        for name, label in (("since", "background since"), ("until", "observed until")):
            if getattr(self, name) is not None:
                facts[label] = show_time(getattr(self, name), self.origin)
        facts.setdefault("observed until", "the outbreak's end; if it was still running, give until=")
        if self.infectious_before or self.infectious_after:
            facts["infectious"] = (
                f"from {self.infectious_before:g} before onset to {self.infectious_after:g} after removal"
            )
        return facts


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OnsetData(TimedData):
    """When each case fell ill, and perhaps when they recovered, but not when they were infected.

    It has a ``population`` and, for each person, ``case``, ``index_case``, ``onset`` and ``removal``.
    """

    kind = "onsets"
    events = ("onset", "removal")

    def _problems(self) -> list[str]:
        return super()._problems() + self._about(
            self.case & np.isnan(self.onset),
            "is a case with no onset, which is not the same as a non-case. Fill it in, or use who was a case "
            "without the times: kind='final_size'.",
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompleteData(TimedData):
    """Every infection, onset and removal.

    Attributes
    ----------
    infection
        When each person was infected. An index case's may be NaN.
    infector, route
        In simulated outbreaks, the infector's position in the population and the route's position in
        ``population.routes``; -1 where there is none.
    """

    kind = "complete"
    events = ("infection", "onset", "removal")
    infection: np.ndarray
    infector: np.ndarray | None = None
    route: np.ndarray | None = None

    def _problems(self) -> list[str]:
        problems = super()._problems() + self._order("onset", self.start, "infection", self.infection)
        problems += self._about(
            self.case & np.isnan(self.infection) & ~(self.index_case & ~np.isnan(self.onset)),
            "is a case with no infection time. Fill it in, or do without that column: kind='onsets'.",
        )
        if self.until is None or self.infectious_before:
            problems += self._about(
                self.case & np.isnan(self.onset),
                "was infected but has no onset, so nobody knows when they were infectious. Fill it in, "
                "give until= (without infectious_before=) if it had not come yet, or use kind='final_size'.",
            )
        if not (problems or self.route is not None or self.resolution or self.fill_removal):
            problems += self._about(self._sourceless(), f"was infected when nobody was infectious. {SOURCE_REMEDY}")
        return problems

    def _sourceless(self) -> np.ndarray:
        began, stopped = (np.sort(t[~np.isnan(t)]) for t in (self.start, self.stop))
        infectious = np.searchsorted(began, self.infection) - np.searchsorted(stopped, self.infection)
        background = self.infection >= (np.inf if self.since is None else self.since)
        return self.case & ~self.index_case & (infectious == 0) & ~background

    def onsets(self, resolution: float | None = None) -> OnsetData:
        """The same outbreak without its infection times.

        Parameters
        ----------
        resolution
            Round times down to this, as dates do. A day that was observed only in part is left out.
        """
        kept: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(TimedData)}
        if resolution:
            last = np.inf if self.until is None else (np.floor(self.end / resolution) - 1) * resolution
            for name in ("onset", "removal"):
                rounded = np.floor(kept[name] / resolution) * resolution
                kept[name] = np.where(rounded <= last, rounded, np.nan)
            kept |= {"resolution": resolution, "until": None if self.until is None else last}
        case = ~np.isnan(kept["onset"])
        return OnsetData(**kept | {"case": case, "index_case": self.index_case & case})

    def to_frame(self) -> pd.DataFrame:
        """The line list, with each case's ``infector`` and ``route`` if the outbreak was simulated."""
        frame = super().to_frame()
        if self.infector is not None and self.route is not None:
            frame["infector"] = np.where(self.infector >= 0, self.population.ids.astype(object)[self.infector], None)  # type: ignore[call-overload]
            routes = np.array([*self.population.routes, None], dtype=object)[self.route]
            frame["route"] = np.where(self.index_case, "index", routes)
        return frame
