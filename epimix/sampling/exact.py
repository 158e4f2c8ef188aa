"""A Markov chain on the exact final-size posterior: setting up the kernels in `contacts` and `sweep`."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import FreeParameters
from epimix.analysis.parameters import PARAMETERS, parameter_of
from epimix.analysis.periods import Gamma, is_fixed
from epimix.model.ridge import squash
from epimix.sampling import contacts
from epimix.sampling.sweep import Target, sweep
from epimix.utils.rows import any_by, distinct

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior

GRID = 12_000


def chain_starts(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """For each person: the cluster that their chain of cases started in, and whether they may be its unknown start."""
    data, population = analysis.data, analysis.population
    cluster = population.community if "lambda_C" in analysis.labels else population.household
    return cluster, data.case & ~any_by(cluster, data.index_case) & (not analysis.design.needs_a_case)


def structure(analysis: Analysis) -> contacts.Structure:
    data, table, period = analysis.data, analysis.population.units, analysis.period("infectious")
    if not (is_fixed(period) or isinstance(period, Gamma)):
        raise ValueError(
            f"Chains of contacts need a fixed or gamma infectious period, not {period}. Use em.Gamma(mean=, sd=)."
        )
    route = np.full(len(analysis.population.routes), -1)
    route[analysis.routes] = np.arange(len(analysis.routes))
    felt = np.zeros(len(table.size) + 1, dtype=bool)
    felt[table.of_person[data.case]] = True
    used = np.flatnonzero(felt[:-1] & (route[table.level] >= 0))
    number = np.full(len(felt), -1)
    number[used] = np.arange(len(used))
    units, strata = number[table.of_person], analysis.assumptions.strata
    units = units[:, (units >= 0).any(0)]
    unit, stratum, unknown = units[data.case], strata.of_person[data.case], chain_starts(analysis)[1][data.case]
    member, routes, share = unit, route[table.level[used]], 1 / table.divisor[used]
    mean = np.full(len(unit), float(period.mean))
    if analysis.has_background:
        unit, member = (np.pad(unit, (0, 1), constant_values=-1) for _ in range(2))
        unit[:, -1] = member[-1, -1] = len(used)
        routes, share, mean = np.append(routes, route[-1]), np.append(share, 1), np.append(mean, 1)
        stratum, unknown = np.append(stratum, 0), np.append(unknown, False)
    order = np.argsort(member.ravel(), kind="stable")[np.count_nonzero(member < 0) :]
    place = np.full(member.size, -1)
    place[order] = np.arange(len(order))

    inside, terms = units >= 0, strata.terms[:, analysis.routes]
    keys, row = np.unique((units * len(terms) + strata.of_person[:, None])[inside], return_inverse=True)
    spared = np.bincount(row[np.broadcast_to(~data.case[:, None], units.shape)[inside]], minlength=len(keys))
    applies = terms.any(0).T
    return contacts.Structure(
        np.ascontiguousarray(unit),
        place.reshape(member.shape),
        np.append(0, np.bincount(member[member >= 0]).cumsum()),
        order // member.shape[1],
        routes,
        share,
        stratum,
        np.array(terms[:, applies.argmax(1), np.arange(len(applies))], order="C"),
        np.array(applies, order="C"),
        np.column_stack([*np.divmod(keys, len(terms)), np.bincount(row), spared]),
        mean,
        float(getattr(period, "shape", 0)),
        is_fixed(period) and not analysis.assumptions.infectivity,
        unknown,
        int(data.case.sum()),
    )


def _is_exponent(names: Collection[str]) -> np.ndarray:
    """The kernels hold an exponent α as the ratio exp(α)."""
    return np.array([PARAMETERS[parameter_of(name)].domain == "real" for name in names])


def tabulate(joint: JointPrior) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each parameter's range, grid coordinates, the values there, and their log prior densities."""
    exponent = _is_exponent(joint.names)
    ends = np.stack([joint.lower, joint.lower + joint.width])
    ends[:, exponent] = np.exp(ends[:, exponent])
    lower, width = ends[0, :, None], np.where(exponent, ends[1] - ends[0], joint.width)[:, None]
    grid = np.log(np.minimum(joint.free.typical[joint.free.place, None], width)) + np.linspace(-60, 30, GRID)
    values = lower + squash(grid, width)[0]
    alpha = np.log(values) * exponent[:, None]
    densities = np.array(joint.log_densities(np.where(exponent[:, None], alpha, values).T)) - alpha
    return np.hstack([lower, width]).T.copy(), grid, values, densities


def target(joint: JointPrior, tilt: float = 0.0, tilted: Collection[str] = ()) -> Target:
    """The priors, times exp(-``tilt`` · λ) for each of the ``tilted`` rates."""
    (lower, width), grid, values, table = tabulate(joint)
    table -= tilt * values * np.array([[name in tilted] for name in joint.names])
    steps = np.column_stack([grid[:, 0], grid[:, 1] - grid[:, 0]])
    return Target(joint.free.index, joint.free.place, lower, width, steps, table, _ridges(joint.free))


def _ridges(free: FreeParameters) -> np.ndarray:
    """Directions that trade one rate outside the home for others, and keep the mean pressure on those who feel both."""
    analysis, pressure = free.analysis, dict[int, np.ndarray]()
    for level, k in zip(analysis.levels, free.index, strict=False):
        if k >= 0 and level.rate != "lambda_H":
            pressure[k] = pressure.get(k, 0) + (level.unit >= 0) * analysis.data.case[level.unit >= 0].mean()
    pressure = {k: column for k, column in pressure.items() if column.any()}

    def trade(gaining: int, losing: list[int]) -> np.ndarray:
        ridge, shared = 1.0 * (free.index == gaining), np.sum([pressure[k] > 0 for k in losing], 0).clip(1)
        for k in losing:
            both = (pressure[k] > 0) & (pressure[gaining] > 0)
            ridge[free.index == k] = -(pressure[gaining] / shared)[both].mean() / pressure[k][both].mean()
        return ridge

    community = int(free.index[analysis.rows.index("lambda_C")])
    groups = [k for k in pressure if k != community]
    ridges = [trade(community, groups)] if groups and community in pressure else []
    if analysis.population.group.ndim > 1 and len(groups) > 1:
        ridges += [trade(a, [b]) for a, b in combinations(pressure, 2) if (pressure[a] * pressure[b]).any()]
    return np.reshape(ridges, (-1, len(free.index)))


class Chain:
    """The parameters, and the contacts among cases."""

    def __init__(self, analysis: Analysis, x: np.ndarray, rng: np.random.Generator) -> None:
        self.analysis, self.structure, self.rng = analysis, structure(analysis), rng
        self._exponent, case = _is_exponent(analysis.rows), analysis.data.case
        root = np.append(analysis.data.index_case[case], np.ones(int(analysis.has_background), dtype=bool))
        if (candidates := rng.permutation(np.flatnonzero(self.structure.unknown))).size:
            root[candidates[distinct(chain_starts(analysis)[0][case][candidates])[0]]] = True
        number, parent, rank = np.zeros((3, len(root)), np.int32)
        held, mean = self._held(x), self.structure.mean
        stride = np.append(np.full(len(held), 0.1), np.full(len(analysis.levels) ** 2, 0.1 / mean[0]))
        self.state = contacts.State(held, mean.copy(), root, number, parent, rank, stride)
        self.contacts = contacts.seed_contacts(self.structure, self.state)

    def _held(self, x: np.ndarray) -> np.ndarray:
        strata, rates = self.analysis.assumptions.strata, x[: len(self.analysis.routes)].copy()
        rates[-1] = max(rates[-1], 1e-9 * self.analysis.design.needs_a_case)
        return np.append(rates, np.exp(strata.log_ratios(self.analysis.values(x)))) if strata else rates

    @property
    def x(self) -> np.ndarray:
        return np.log(self.state.x, out=self.state.x.copy(), where=self._exponent)

    def advance(self, target: Target, sweeps: int, tune: bool = False, hold: bool = False) -> float:
        """Returns the share of slides along the ridges that were accepted."""
        self.contacts, accepted = sweep(self.rng, self.structure, target, self.state, self.contacts, sweeps, tune, hold)
        return accepted

    def hold_at(self, x: np.ndarray, sweeps: int) -> None:
        """Set the parameters, and let the contacts settle."""
        self.state.x[:] = self._held(x)
        if infectivity := self.analysis.assumptions.infectivity:
            each = infectivity.by_person(self.analysis.values(x)["infectivity_ratio"])[self.analysis.data.case]
            mean, cases = each * self.analysis.period("infectious").mean, self.structure.cases
            self.state.duration[:cases] *= mean / self.structure.mean[:cases]
            self.structure.mean[:cases] = mean
        whole, real, table = np.zeros(0, int), np.zeros(0), np.zeros((0, 0))
        self.advance(Target(whole, whole, real, real, table, table, table), sweeps, hold=True)
