"""Infectious pressure: the sufficient statistics of timed data.

A person's hazard is a sum over *channels* of a rate times a pressure. A channel is a route under one combination of
closures. Its pressure is the number of infectious people in the unit, over n_j in a group and over N in the
community. Each level is sorted once, so any number of readings costs O(log N) each.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from epimix.closures import Calendar
from epimix.data.timed import TimedData
from epimix.periods import Period, is_fixed

Lift = Callable[[str, np.ndarray], Any]
QUARTERS = (np.arange(4) + 0.5) / 4
# Powers of two add up exactly, so pressure returns to exactly zero.
_SHARES = np.concatenate([np.full(15, 1 / 16), 0.5 ** np.arange(5, 15), [0.5**14]])


@dataclass(frozen=True)
class Profiles:
    """Each case's expected infectiousness, as steps: at ``time[i, k]``, case ``person[i]`` changes by ``jump[i, k]``.

    A rounded onset is spread over its day. An unrecorded removal is spread over the infectious period's distribution.
    """

    person: np.ndarray
    time: np.ndarray
    jump: np.ndarray


def profiles(data: TimedData, infectious: Period | None) -> Profiles:
    person = np.flatnonzero(~np.isnan(data.start))
    start, stop = data.start[person, None], data.stop[person, None]
    offsets = QUARTERS * data.resolution if data.resolution else np.zeros(1)
    shares = np.full(len(offsets), 1 / len(offsets))
    unseen = np.isnan(stop)
    steps = [(start + offsets, shares + 0 * start)]
    if data.fill_removal and unseen.any():
        assert infectious is not None
        lags, weights = (offsets + infectious.mean, shares) if is_fixed(infectious) else _lags(infectious, offsets)
        steps.append((start + lags, -weights * unseen))
        if not unseen.all():
            steps.append((np.where(unseen, start, stop) + offsets, -shares * ~unseen))
    else:
        steps.append((np.where(unseen, data.end + 1, stop) + offsets, -shares + 0 * start))
    return Profiles(person, *(np.hstack(part) for part in zip(*steps, strict=True)))


def _lags(infectious: Period, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few times from recorded onset to removal that stand for all, each the mean of a band of probability."""
    below = (np.arange(2**14) + 0.5) / 2**14
    lags = np.sort((infectious.quantile(below, 1 - below)[:, None] + offsets).ravel())
    bounds = (np.append(0, _SHARES.cumsum()) * len(lags)).astype(int)
    means = np.add.reduceat(lags, bounds[:-1]) / np.diff(bounds)
    return np.maximum(means, offsets[(bounds[1:] - 1) * len(offsets) // len(lags)]), _SHARES


@dataclass(frozen=True)
class Readings:
    """Pressures in one level and closure state. They are linear in the cases' infectivities."""

    source: np.ndarray  # whose step each is
    jump: np.ndarray
    busy: np.ndarray  # whether anyone is infectious after the step; clears rounding error
    gap: np.ndarray  # time on the state's clock since the step before
    last: np.ndarray  # for each reading, the unit's last step before it ...
    first: np.ndarray  # ... the step from which to integrate ...
    since: np.ndarray  # ... and the time on the state's clock since the last step

    def value(self, infectivity: Any, xp: Any, lift: Lift, name: str) -> Any:
        r = Readings(**{key: lift(f"{name}.{key}", array) for key, array in vars(self).items()})
        level = xp.cumsum(r.jump if infectivity is None else infectivity[r.source] * r.jump) * r.busy
        area = xp.concatenate([np.zeros(1), xp.cumsum(level[:-1] * r.gap)])
        return area[r.last] - area[r.first] + level[r.last] * r.since


class _Level:
    """The steps of all cases, sorted by unit and then by time. Step 0 stands for 'none yet'."""

    def __init__(self, unit: np.ndarray, kind: np.ndarray, steps: Pressure) -> None:
        self.unit, self.kind, self.width = unit, kind, len(steps.time) + 1
        inside = np.flatnonzero(unit[steps.source] >= 0)
        order = inside[np.argsort(unit[steps.source[inside]], kind="stable")]
        self.key = np.append(-1, unit[steps.source[order]] * self.width + order)
        self.source, self.jump, self.time = (np.append(0, a[order]) for a in (steps.source, steps.jump, steps.time))
        self.busy = self.jump.cumsum() > 0
        self.first = np.searchsorted(self.key, np.arange(unit.max() + 1) * self.width)

    def read(self, people: np.ndarray, times: np.ndarray, rank: np.ndarray, clock: _Clock, total: bool) -> Readings:
        unit = self.unit[people]
        last = np.searchsorted(self.key, unit * self.width + rank) - 1
        first = self.first[unit]
        none = (unit < 0) | (last < first)
        last[none] = first[none] = 0
        elapsed = clock.elapsed(self.kind[self.source], self.time)
        if total:
            since = clock.elapsed(self.kind[people], times) - elapsed[last]
        else:
            first, since = last, clock.running(self.kind[people], times)
        return Readings(self.source, self.jump, self.busy, np.diff(elapsed), last, first, since)


class _Clock:
    """A clock that runs only while exactly the closures in ``state`` are in force."""

    def __init__(self, calendar: Calendar, state: np.ndarray) -> None:
        self.calendar, self.on = calendar, (calendar.closed == state).all(-1).astype(float)
        edges = calendar.edges
        self.anchor = np.append(edges[:1], edges) if edges.size else np.zeros(1)
        self.banked = np.cumsum(np.pad(self.on[:, :-1] * np.diff(self.anchor), ((0, 0), (1, 0))), axis=1)

    def running(self, kind: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.on[kind, self.calendar.spell(times)]

    def elapsed(self, kind: np.ndarray, times: np.ndarray) -> np.ndarray:
        spell = self.calendar.spell(times)
        return self.banked[kind, spell] + self.on[kind, spell] * (times - self.anchor[spell])


@dataclass(frozen=True)
class Table:
    """Pressures by reading and channel, as ``(others' and own readings, weight of each channel)`` parts."""

    parts: list[tuple[Readings, Readings | None, np.ndarray]]
    background: np.ndarray

    def value(self, infectivity: Any = None, xp: Any = np, lift: Lift = lambda _, a: a, name: str = "") -> Any:
        """For tensors, ``lift`` makes one from a name and an array."""
        columns = []
        for k, (everyone, own, weights) in enumerate(self.parts):
            pressure = everyone.value(infectivity, xp, lift, f"{name}.{k}")
            if own is not None:
                pressure = pressure - own.value(infectivity, xp, lift, f"{name}.{k}.own")
            columns.append(pressure[:, None] * lift(f"{name}.{k}.weights", weights))
        return xp.concatenate([*columns, lift(f"{name}.background", self.background)], axis=1)


class Pressure:
    """Reads the pressure on anyone at any time.

    Attributes
    ----------
    route, closed
        For each channel, its position in ``population.routes`` and which closures are in force.
    """

    def __init__(self, data: TimedData, infectious: Period | None, calendar: Calendar) -> None:
        population = data.population
        self.data, self.profiles = data, profiles(data, infectious)
        real = self.profiles.jump != 0
        order = np.argsort(self.profiles.time[real], kind="stable")
        source = np.broadcast_to(self.profiles.person[:, None], real.shape)
        self.source, self.time, self.jump = (a[real][order] for a in (source, self.profiles.time, self.profiles.jump))

        n, types = len(population), len(population.group_types)
        zeros = np.zeros(n, dtype=np.intp)
        group_kind = np.append(calendar.group_kind, 0)[population.group]
        levels = [(population.household, zeros, [0], [0]), (zeros, zeros + 1, [1], [types + 1])]
        if types:
            levels.insert(
                1, (population.group, group_kind, list(np.unique(calendar.group_kind)), [*range(1, types + 1)])
            )
        self._parts, route, closed = [], [], []
        for unit, kind, kinds, routes in levels:
            everyone = _Level(unit, kind, self)
            # A day of infection can overlap the person's own day of onset, and nobody infects themselves.
            own = _Level(np.where(unit >= 0, np.arange(n), -1), kind, self) if data.resolution else None
            for state in {row.tobytes(): row for spells in calendar.closed[kinds] for row in spells}.values():
                self._parts.append((everyone, own, _Clock(calendar, state), np.array(routes)))
                route += routes
                closed += [state] * len(routes)
        if data.since is not None:
            route.append(types + 2)
            closed.append(np.zeros_like(closed[0]))
        self.route, self.closed = np.array(route), np.array(closed)

    def read(self, people: np.ndarray, times: np.ndarray, total: bool) -> Table:
        """The pressure on ``people`` at ``times`` or, if ``total``, its integral up to then."""
        population, since = self.data.population, self.data.since
        rank = np.searchsorted(self.time, times)  # steps strictly before: onset < t <= removal
        parts = []
        for everyone, own, clock, routes in self._parts:
            if routes[0] == 0:
                weights = np.array(1.0)
            elif routes[0] > len(population.group_types):
                weights = np.array(1 / len(population))
            else:
                size = population.group_sizes[population.group[people]]
                weights = (population.group_type[people, None] == routes - 1) / size[:, None]
            readings = everyone.read(people, times, rank, clock, total)
            parts.append((readings, own.read(people, times, rank, clock, total) if own else None, weights))
        if since is None:
            return Table(parts, np.empty((len(people), 0)))
        return Table(parts, (np.maximum(times - since, 0) if total else 1.0 * (times >= since))[:, None])
