"""A Markov chain on the exact final-size posterior: setting up the kernels in `contacts` and `sweep`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epimix.inference import contacts
from epimix.inference.layout import Layout, block_of
from epimix.inference.ridge import squash
from epimix.inference.sweep import Target, sweep
from epimix.likelihoods.setting import Setting
from epimix.periods import Gamma, is_fixed

if TYPE_CHECKING:
    from epimix.inference.parameters import Parameters

GRID = 12_000


def structure(setting: Setting) -> contacts.Structure:
    data, population, period = setting.data, setting.data.population, setting.period("infectious")
    if not (is_fixed(period) or isinstance(period, Gamma)):
        raise ValueError(
            f"Chains of contacts need a fixed or gamma infectious period, not {period}. Use em.Gamma(mean=, sd=)."
        )
    homes, groups = len(population.household_labels), len(population.group_labels)
    group = np.where(population.group >= 0, homes + population.group, -1)
    units = np.column_stack([population.household, group, np.full(len(population), homes + groups)])
    used = np.unique(units[data.case][units[data.case] >= 0])
    number = np.full(homes + groups + 2, -1)
    number[used] = np.arange(len(used))
    units, profile = number[units], setting.susceptibility.profile
    unit = units[data.case]
    order = np.argsort(unit.ravel(), kind="stable")[np.count_nonzero(unit < 0) :]
    profiles = profile.max() + 1
    keys, row = np.unique((units * profiles + profile[:, None])[units >= 0], return_inverse=True)
    spared = np.broadcast_to(~data.case[:, None], units.shape)[units >= 0]
    return contacts.Structure(
        unit,
        np.append(0, np.bincount(unit[unit >= 0]).cumsum()),
        order // 3,
        np.concatenate([np.zeros(homes, int), population.type_of_group + 1, [len(setting.routes) - 1]])[used],
        1 / np.concatenate([np.ones(homes), population.group_sizes, [len(population)]])[used],
        profile[data.case],
        np.ascontiguousarray(setting.susceptibility.matrix),
        np.column_stack([*np.divmod(keys, profiles), np.bincount(row), np.bincount(row[spared], minlength=len(keys))]),
        float(period.mean),
        float(getattr(period, "shape", 0)),
        not data.index_case.any(),
    )


def tabulate(parameters: Parameters) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grid coordinates, the values there, and the log prior densities; each with one row a parameter."""
    layout = parameters.layout
    centre = np.log(np.minimum(layout.units[layout.first_slot], parameters.width))
    grid = centre[:, None] + np.linspace(-60, 30, GRID)
    values = parameters.lower[:, None] + squash(grid, parameters.width[:, None])[0]
    return grid, values, np.array(parameters.log_densities(values.T))


def target(parameters: Parameters, tilt: float = 0.0) -> Target:
    """The priors, times exp(-``tilt`` · λ_G) for each free group rate."""
    grid, values, table = tabulate(parameters)
    table -= tilt * values * np.array([[block_of(name) == "lambda_G"] for name in parameters.names])
    steps = np.column_stack([grid[:, 0], grid[:, 1] - grid[:, 0]])
    layout, lower, width = parameters.layout, parameters.lower.copy(), parameters.width.copy()
    return Target(layout.index, layout.first_slot, lower, width, steps, table, _ridge(layout))


def _ridge(layout: Layout) -> np.ndarray:
    """The direction that trades λ_C for λ_G and keeps each group type's mean pressure."""
    data, ridge = layout.setting.data, np.zeros(len(layout.index))
    if "lambda_C" not in layout.names:
        return ridge
    parameter = np.append(layout.index[layout.setting.where["lambda_G"]], -1)[data.population.group_type]
    for k in np.unique(parameter[data.case & (parameter >= 0)]):
        ridge[layout.index == k] = -data.case.mean() / data.case[parameter == k].mean()
    ridge[layout.setting.where["lambda_C"]] = ridge.any()
    return ridge


class Chain:
    """The slots ``x`` and the contacts among cases."""

    def __init__(self, setting: Setting, x: np.ndarray, rng: np.random.Generator) -> None:
        self.structure, self.rng = structure(setting), rng
        root = setting.data.index_case[setting.data.case]
        n, mean = len(root), self.structure.mean
        if not root.any():
            root[rng.integers(n)] = True
        number, parent, rank = np.zeros((3, n), np.int32)
        self.state = contacts.State(
            np.array(x), np.full(n, mean), root, number, parent, rank, np.append(np.full(len(x), 0.1), 0.1 / mean)
        )
        self.contacts = contacts.seed_contacts(self.structure, self.state)

    def advance(self, target: Target, sweeps: int, tune: bool = False, hold: bool = False) -> float:
        """Returns the share of slides along the ridge that were accepted."""
        self.contacts, accepted = sweep(self.rng, self.structure, target, self.state, self.contacts, sweeps, tune, hold)
        return accepted

    def hold_at(self, x: np.ndarray, sweeps: int) -> None:
        """Set the slots, and let the contacts settle."""
        self.state.x[:] = x
        whole, real, table = np.zeros(0, int), np.zeros(0), np.zeros((0, 0))
        nothing = Target(whole, whole, real, real, table, table, real)
        self.advance(nothing, sweeps, hold=True)
