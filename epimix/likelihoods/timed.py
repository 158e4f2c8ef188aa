"""The likelihood of timed data, as a sum of terms that each person contributes.

Everyone but the index cases escapes infection up to some time, and contributes -H(t). A case whose infection time
is known adds log h(t): that is equation 1 of the paper. Anyone else who is or may be infected adds a `Window`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epimix.clock import show_time
from epimix.data import CompleteData, TimedData
from epimix.data.final_size import household_cases
from epimix.data.pressure import Pressure
from epimix.data.timed import SOURCE_REMEDY
from epimix.errors import DataError, listed, warn
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Likelihood, Rows, Sketch
from epimix.likelihoods.durations import Durations
from epimix.likelihoods.latent import LatentCells
from epimix.likelihoods.setting import Setting
from epimix.periods import Period, fixed, is_fixed

IMPOSSIBLE, IMPROBABLE = 1e-6, 1e-3  # chances that a latent period reaches back to a source


class Readout:
    """The pressures on some people at some times, with one row a person and one column a time."""

    def __init__(self, name: str, model: TimedLikelihood, people: np.ndarray, times: np.ndarray, total: bool) -> None:
        self.name, self.model, self.people, self.times = name, model, people, times
        table = model.pressure.read(np.repeat(people, times.shape[1]), times.ravel(), total)
        self.plain = self._from_first(table.value())
        self.table = table if model.setting.infectivity else None  # without covariates, `plain` is sufficient

    def _from_first(self, pressure: Any) -> Any:
        """Where there are several times, count from the first."""
        if self.times.shape[1] == 1:
            return pressure
        channels = len(self.model.pressure.route)
        pressure = pressure.reshape((-1, self.times.shape[1], channels))
        return (pressure - pressure[:, 0, None, :]).reshape((-1, channels))

    def pressure(self, x: Any, b: Backend) -> Any:
        if self.table is None:
            return b.data(self.name, self.plain)
        return self._from_first(self.table.value(self.model.infectivity(x, b), b.xp, b.data, self.name))

    def hazard(self, x: Any, b: Backend = NUMPY) -> Any:
        """The hazard or its integral: a vector for one time, a matrix for several."""
        hazard = self.pressure(x, b) @ self.model.channel_rates(x, b)
        if several := self.times.shape[1] > 1:
            hazard = hazard.reshape((-1, self.times.shape[1]))
        if not self.model.setting.susceptibility:
            return hazard
        profile = b.data(f"{self.name}.profile", self.model.setting.susceptibility.profile[self.people])
        susceptibility = self.model.susceptibility(x, b)[profile]
        return hazard * (susceptibility[:, None] if several else susceptibility)


@dataclass(frozen=True)
class Window:
    """People whose infection time is integrated out, over cells that reach back from a moment of their own.

    Given no infection before the first cell, an onset has the likelihood Σ weight · P(infected in the cell).
    Someone still ``waiting`` for an onset may also have escaped all the cells.
    """

    people: np.ndarray
    rows: Rows
    readout: Readout
    cells: LatentCells
    waiting: bool

    def infected(self, x: Any, b: Backend = NUMPY) -> tuple[Any, Any]:
        """The chance of infection in each cell, and of none."""
        hazard = self.readout.hazard(x, b)
        by_then = -b.xp.expm1(-hazard)
        return by_then[:, 1:] - by_then[:, :-1], b.xp.exp(-hazard[:, -1])

    def by_cell(self, pressure: np.ndarray) -> np.ndarray:
        """Integrated pressure by row, cell and channel."""
        return np.diff(pressure.reshape((*self.readout.times.shape, -1)), axis=1)

    def weights(self, x: Any, b: Backend = NUMPY) -> Any:
        return self.cells.weights(self.readout.model.latent(x), self.waiting, b)

    def logp(self, x: Any, b: Backend = NUMPY) -> Any:
        infected, escaped = self.infected(x, b)
        chance = infected @ self.weights(x, b)
        return b.xp.log(chance + escaped if self.waiting else chance)


class TimedLikelihood(Likelihood):
    """Complete and onset data. Complete data are onset data whose 'onset' is infection, with no latent period."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        data = setting.data
        assert isinstance(data, TimedData)
        self.data, self.complete = data, isinstance(data, CompleteData)
        if not self.complete and setting.latent is None:
            raise ValueError(
                "Onset data need the latent period, from infection to becoming infectious, in the data's time unit: "
                "for example latent=2 or latent=em.Gamma(mean=2, sd=1) (--latent 'Gamma(mean=2, sd=1)')."
            )
        self.pressure = Pressure(data, setting.infectious, setting.calendar)
        self.event = data.infection if isinstance(data, CompleteData) else data.start
        latent = fixed(0) if self.complete else setting.latent
        assert latent is not None
        self.lag = latent.mean if is_fixed(latent) else None
        first = min(self.pressure.time.min(initial=np.inf), np.inf if data.since is None else data.since)
        last = max(self.pressure.time.max(initial=-np.inf), np.nanmax(self.event, initial=-np.inf))
        self.end = data.end - (0 if self.complete else data.infectious_before) if data.until is not None else last + 1
        self.cells = LatentCells(latent, data.resolution, (last if data.until is None else self.end) - first)

        cases, others = np.flatnonzero(data.case & ~data.index_case), np.flatnonzero(~data.case)
        escaped_to = np.full(len(self.population), np.nan)
        self.cases, self.instants, self.windows = cases, None, list[Window]()
        if self.lag is not None and not data.resolution:
            escaped_to[cases] = self.event[cases] - self.lag
            if cases.size:
                self.instants = Readout("instants", self, cases, escaped_to[cases, None], total=False)
        elif cases.size:
            self.windows.append(self.window("onsets", cases, self.event[cases] + data.resolution, waiting=False))
            escaped_to[cases] = self.event[cases] + data.resolution - self.cells.edges[0]
        if data.until is None or self.lag is not None:
            escaped_to[others] = self.end - (0 if data.until is None else self.lag or 0)
        elif others.size:
            self.windows.append(self.window("waiting", others, np.full(len(others), self.end), waiting=True))
            escaped_to[others] = self.end - self.cells.edges[0]
        at_risk = np.flatnonzero(~data.index_case)
        self.escape = Readout("escape", self, at_risk, escaped_to[at_risk, None], total=True)
        self.exposure = self.escape.plain.sum(0)
        self.durations = [
            Durations(data, name)
            for name in ("latent", "infectious")
            if f"{name}_mean" in setting.blocks and (self.complete or name == "infectious")
        ]

    def window(self, name: str, people: np.ndarray, moments: np.ndarray, waiting: bool) -> Window:
        """A window in which people who feel the same pressure share a row."""
        population, data = self.population, self.data
        home = population.household[people]
        alone = household_cases(population, data.case)[home] == data.case[people]
        keys = [np.where(alone, -1, home), population.group[people], moments, data.start[people], data.stop[people]]
        keys += [self.setting.susceptibility.profile[people], self.setting.infectivity.profile[people]]
        row = pd.Series(people).groupby(keys, dropna=False).ngroup().to_numpy()
        example = np.unique(row, return_index=True)[1]
        readout = Readout(name, self, people[example], moments[example, None] - self.cells.edges, total=True)
        return Window(people, Rows(name, home, row), readout, self.cells, waiting)

    def latent(self, x: Any) -> Period:
        return fixed(0) if self.complete else self.setting.period("latent", x)

    def infectivity(self, x: Any, b: Backend = NUMPY) -> Any:
        design = self.setting.infectivity
        return design.by_profile(x[self.setting.where["infectivity_ratio"]], b.xp)[design.profile]

    def channel_rates(self, x: Any, b: Backend = NUMPY) -> Any:
        rates, factors = x[self.pressure.route], x[self.setting.where["closure_factor"]]
        for k, closed in enumerate(self.pressure.closed.T):
            rates = rates * b.xp.where(closed, factors[k], 1.0)
        return rates

    def logp(self, x: Any, b: Backend = NUMPY, households: int | None = None) -> Any:
        home = self.population.household
        if households is not None or self.setting.susceptibility or self.setting.infectivity:
            total = -Rows("escape", home[self.escape.people]).add(self.escape.hazard(x, b), b, households)
        else:
            total = -(b.data("exposure", self.exposure) * self.channel_rates(x, b)).sum()
        if self.instants is not None:
            rows = Rows("instants", home[self.cases] if households else self.cases[:0])
            total = total + rows.add(b.xp.log(self.instants.hazard(x, b)), b, households)
        for window in self.windows:
            total = total + window.rows.add(window.logp(x, b), b, households)
        for durations in self.durations:
            total = total + durations.logp(self.setting.period(durations.name, x), b, households)
        return total

    def by_route(self, pressure: np.ndarray) -> np.ndarray:
        return pressure @ (self.pressure.route[:, None] == np.arange(len(self.setting.routes)))

    def sketch(self) -> Sketch:
        exposure = self.exposure.copy()
        pressure = self.instants.plain if self.instants else np.zeros((0, len(exposure)))
        for window in self.windows:
            cells = window.by_cell(window.readout.plain)
            exposure += window.rows.count @ np.einsum("rmc,m->rc", cells, 1 - self.cells.typical.cumsum())
            if not window.waiting:
                pressure = np.einsum("rmc,m->rc", cells, self.cells.typical / self.cells.widths)[window.rows.row]
        return Sketch(self.by_route(pressure).clip(0), self.by_route(exposure).clip(0))

    def _case_before(self, people: np.ndarray) -> str:
        """The fault may be in the time of the case before a gap."""
        first = people[np.argmin(self.event[people])]
        earlier = np.flatnonzero(self.event < self.event[first])
        if not earlier.size:
            return ""
        ids, times = self.population.ids, getattr(self.data, self.data.events[0])
        both = (earlier[np.argmax(self.event[earlier])], first)
        shown = (f"{ids[i]} ({self.data.events[0]} {show_time(times[i], self.data.origin)})" for i in both)
        return "Person {} is the last case before person {}. ".format(*shown)

    def require_sources(self, x: np.ndarray) -> None:
        if not self.cases.size:
            return
        active, tiny = self.channel_rates(x) > 0, 1e-7 / len(self.population)
        if self.instants is not None:
            chance = 1.0 * (self.instants.plain @ active > 0)
        else:
            exposed = self.windows[0].by_cell(self.windows[0].readout.plain) @ active > tiny * self.cells.widths.clip(
                self.cells.edges[0] / 100
            )
            chance = (exposed @ self.cells.typical)[self.windows[0].rows.row]
        ids = self.population.ids[self.cases]
        if (chance < IMPOSSIBLE).any():
            why = "" if self.complete else f", given the latent period ({self.setting.latent})"
            why += "" if active.all() else ", with the rates and closure factors that are 0"
            raise DataError(
                f"Person {listed(ids[chance < IMPOSSIBLE])} has no plausible source: nobody who could reach them was "
                f"infectious when they were infected{why}. {self._case_before(self.cases[chance < IMPOSSIBLE])}"
                f"{SOURCE_REMEDY}"
            )
        if (chance < IMPROBABLE).any():
            warn(
                f"Person {listed(ids[chance < IMPROBABLE])} has a source only if their latent period was a one in "
                f"a thousand rarity, which can distort the estimates. {SOURCE_REMEDY}"
            )
