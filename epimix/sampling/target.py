"""The free parameters and their priors, in the form that compiled kernels take. Any prior becomes a fine table."""

from __future__ import annotations

from collections.abc import Collection
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.free import FreeParameters
from epimix.analysis.parameters import PARAMETERS, parameter_of, to_scale
from epimix.analysis.periods import fixed
from epimix.model.ridge import squash
from epimix.utils.jit import inner, lean_jit

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior

GRID, MOST = 12_000, 0.85


class Target(NamedTuple):
    """The free parameters. Log priors are tabulated on an even grid of `ridge.unsquash` coordinates."""

    parameter: np.ndarray  # for each entry of x, or -1
    place: np.ndarray  # each parameter's first entry of x
    lower: np.ndarray
    width: np.ndarray
    grid: np.ndarray  # [parameter, (start, step)]
    table: np.ndarray
    ridges: np.ndarray  # one row for each direction in which x can slide


HELD = Target(*np.zeros((2, 0), int), *np.zeros((2, 0)), *np.zeros((3, 0, 0)))  # no parameter is free


@lean_jit
def log_prior(target: Target, k: int, value: float) -> float:
    above, table = value - target.lower[k], target.table[k]
    if not 0 < above < target.width[k]:
        return -np.inf
    place = (np.log(above) - np.log1p(-above / target.width[k]) - target.grid[k, 0]) / target.grid[k, 1]
    if not 1 <= place <= len(table) - 2:
        return -np.inf
    i = round(place)
    before, at, after, t = table[i - 1], table[i], table[i + 1], place - i
    if not np.isfinite(before + at + after):
        return -np.inf
    return at + t * (after - before) / 2 + t * t * (after - 2 * at + before) / 2


@inner
def pair_rates(covariates: np.ndarray, applies: np.ndarray, x: np.ndarray) -> np.ndarray:
    """By route and the stratum of the person contacted."""
    terms, routes = applies.shape
    rates = np.empty((routes, len(covariates)))
    for stratum in range(len(covariates)):
        for route in range(routes):
            rates[route, stratum] = x[route]
        for term in range(terms):
            if covariates[stratum, term] == 0:
                continue
            factor = x[routes + term] ** covariates[stratum, term]
            for route in range(routes):
                rates[route, stratum] *= factor if applies[term, route] else 1.0
    return rates


def strata_terms(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The covariates by stratum and term, and the routes that each term applies to."""
    terms = analysis.assumptions.strata.terms[:, analysis.routes]
    applies = terms.any(0).T
    return np.array(terms[:, applies.argmax(1), np.arange(len(applies))], order="C"), np.array(applies, order="C")


def is_exponent(names: Collection[str]) -> np.ndarray:
    """The kernels hold an exponent α as the ratio exp(α)."""
    return np.array([PARAMETERS[parameter_of(name)].domain == "real" for name in names])


def tabulate(joint: JointPrior) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ends of each parameter's range, grid coordinates, the values there, and their log prior densities."""
    exponent = is_exponent(joint.names)
    ends = np.stack([joint.lower, joint.lower + joint.width])
    ends[:, exponent] = np.exp(ends[:, exponent])
    lower, width = ends[0, :, None], np.where(exponent, ends[1] - ends[0], joint.width)[:, None]
    grid = np.log(np.minimum(joint.free.typical[joint.free.place, None], width)) + np.linspace(-60, 30, GRID)
    values = lower + squash(grid, width)[0]
    alpha = np.log(values, where=exponent[:, None], out=np.zeros_like(values))
    # Beside an estimated infectious period, a rate's prior is tabulated for a period of 1, and the kernels rescale.
    period = fixed(1) if "infectious_mean" in joint.analysis.labels else joint.analysis.period("infectious")
    scaled = (
        to_scale(prior.scale, row, period)
        for prior, row in zip(joint.priors, np.where(exponent[:, None], alpha, values), strict=True)
    )
    densities = [prior.logp(value) + slope for prior, (value, slope) in zip(joint.priors, scaled, strict=True)]
    return np.hstack([lower, width]).T.copy(), grid, values, np.array(densities) - alpha


def target_of(joint: JointPrior, tilt: float = 0.0, tilted: Collection[str] = ()) -> Target:
    """The priors, times exp(-``tilt`` · λ) for each of the ``tilted`` rates."""
    (lower, width), grid, values, table = tabulate(joint)
    table -= tilt * values * np.array([[name in tilted] for name in joint.names])
    steps = np.column_stack([grid[:, 0], grid[:, 1] - grid[:, 0]])
    return Target(joint.free.index, joint.free.place, lower, width, steps, table, _ridges(joint.free))


def _ridges(free: FreeParameters) -> np.ndarray:
    """Directions that trade one rate for others, and keep the mean pressure on those who feel both."""
    analysis, pressure = free.analysis, dict[int, np.ndarray]()
    if "lambda_C" not in analysis.labels:
        return np.zeros((0, len(free.index)))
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
    case, home = analysis.data.case, int(free.index[0]) if analysis.population.has_households else -1
    if home >= 0 and not analysis.data.timed and case.mean() > MOST:
        # The few who escaped tell only the total pressure on them, and hardly how much of it was at home.
        housemates = analysis.levels[0].count(case) - case
        pressure[home] = np.full(len(case), (housemates[~case].sum() + housemates.mean()) / ((~case).sum() + 1))
        ridges += [trade(home, others) for others in ([community] * (community in pressure), groups) if others]
    return np.reshape(ridges, (-1, len(free.index)))
