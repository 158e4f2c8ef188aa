"""A Markov chain on the exact final-size posterior: setting up the kernels in `contacts` and `sweep`."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Gamma, is_fixed
from epimix.sampling.exact import contacts
from epimix.sampling.exact.sweep import sweep
from epimix.sampling.target import HELD, Target, strata_terms
from epimix.simulation.process import FOR_EVER
from epimix.utils.rows import any_by, distinct


def chain_starts(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """For each person: the cluster that their chain of cases started in, and whether they may be its unknown start."""
    data, population = analysis.data, analysis.population
    cluster = population.community if "lambda_C" in analysis.labels else population.household
    return cluster, data.case & ~any_by(cluster, data.index_case) & (not analysis.design.needs_a_case)


def structure(analysis: Analysis, infected: np.ndarray) -> contacts.Structure:
    table, period = analysis.population.units, analysis.period("infectious")
    if not (is_fixed(period) or isinstance(period, Gamma)):
        raise ValueError(
            f"Chains of contacts need a fixed or gamma infectious period, not {period}. Use em.Gamma(mean=, sd=)."
        )
    route = np.full(len(analysis.population.routes), -1)
    route[analysis.routes] = np.arange(len(analysis.routes))
    felt = np.zeros(len(table.size) + 1, dtype=bool)
    felt[table.of_person[infected]] = True
    used = np.flatnonzero(felt[:-1] & (route[table.level] >= 0))
    number = np.full(len(felt), -1)
    number[used] = np.arange(len(used))
    units, strata = number[table.of_person], analysis.assumptions.strata
    units = units[:, (units >= 0).any(0)]
    unit, stratum, unknown = units[infected], strata.of_person[infected], chain_starts(analysis)[1][infected]
    member, routes, share = unit, route[table.level[used]], 1 / table.divisor[used]
    if analysis.has_background:
        unit, member = (np.pad(unit, (0, 1), constant_values=-1) for _ in range(2))
        unit[:, -1] = member[-1, -1] = len(used)
        routes, share = np.append(routes, route[-1]), np.append(share, 1)
        stratum, unknown = np.append(stratum, 0), np.append(unknown, False)
    order = np.argsort(member.ravel(), kind="stable")[np.count_nonzero(member < 0) :]
    place = np.full(member.size, -1)
    place[order] = np.arange(len(order))

    inside, terms = units >= 0, strata.terms[:, analysis.routes]
    keys, row = np.unique((units * len(terms) + strata.of_person[:, None])[inside], return_inverse=True)
    spared = np.bincount(row[np.broadcast_to(~infected[:, None], units.shape)[inside]], minlength=len(keys))
    return contacts.Structure(
        np.ascontiguousarray(unit),
        place.reshape(member.shape),
        np.append(0, np.bincount(member[member >= 0]).cumsum()),
        order // member.shape[1],
        routes,
        share,
        stratum,
        *strata_terms(analysis),
        np.column_stack([*np.divmod(keys, len(terms)), np.bincount(row), spared]),
        np.ones(len(unit)),
        float(period.mean),
        float(getattr(period, "shape", 0)),
        is_fixed(period) and not {"infectivity_ratio", "undetected_infectivity"} & set(analysis.labels),
        unknown,
        int(infected.sum()),
    )


class Chain:
    """The parameters, and the contacts among the ``infected``: by default the cases, with their ``root``s."""

    def __init__(
        self,
        analysis: Analysis,
        x: np.ndarray,
        rng: np.random.Generator,
        infected: np.ndarray | None = None,
        root: np.ndarray | None = None,
    ) -> None:
        self.infected = infected = analysis.data.case if infected is None else infected
        self.analysis, self.structure, self.rng, self._x = analysis, structure(analysis, infected), rng, x
        if root is None:
            root = analysis.data.index_case[infected]
            if (candidates := rng.permutation(np.flatnonzero(self.structure.unknown))).size:
                root[candidates[distinct(chain_starts(analysis)[0][infected][candidates])[0]]] = True
        root = np.append(root, np.ones(int(analysis.has_background), dtype=bool))
        (number, parent, rank), size = np.zeros((3, len(root)), np.int32), sum(self.structure.applies.shape)
        stride = np.append(np.full(2 * size, 0.1), np.full(len(analysis.levels) ** 2 + 2, 0.1 / self.structure.mean))
        duration = np.where(np.arange(len(root)) < self.structure.cases, self.structure.mean, 1.0)
        self.state = contacts.State(np.empty(size), duration, root, number, parent, rank, stride)
        self._set(x)
        self.contacts = contacts.seed_contacts(self.structure, self.state)

    def _set(self, x: np.ndarray) -> None:
        analysis, values, cases = self.analysis, self.analysis.all_values(x), slice(self.structure.cases)
        strata, rates = analysis.assumptions.strata, x[: len(analysis.routes)].copy()
        rates[-1] = max(rates[-1], 1e-9 * analysis.design.needs_a_case)
        self.state.x[:] = np.append(rates, np.exp(strata.log_ratios(values))) if strata else rates
        missed = ~(analysis.data.case | analysis.data.unknown_outcome)
        infectivity = analysis.assumptions.infectivity.by_person(values["infectivity_ratio"])
        infectivity = (infectivity * np.where(missed, values["undetected_infectivity"], 1))[self.infected].clip(1e-9)
        self.state.duration[cases] *= infectivity / self.structure.infectivity[cases]
        self.structure.infectivity[cases] = infectivity

    @property
    def x(self) -> np.ndarray:
        x, exponent = self._x.copy(), self.analysis.where.get("size_exponent")
        x[: len(self.state.x)] = self.state.x
        if exponent is not None:
            x[exponent] = np.log(x[exponent])
        return x

    def advance(self, target: Target, sweeps: int, tune: bool = False, hold: bool = False) -> float:
        """Returns the share of slides along the ridges that were accepted."""
        self.contacts, accepted = sweep(self.rng, self.structure, target, self.state, self.contacts, sweeps, tune, hold)
        return accepted

    def hold_at(self, x: np.ndarray, sweeps: int) -> None:
        """Set the parameters, and let the contacts settle."""
        self._set(x)
        self.advance(HELD, sweeps, hold=True)

    def follow(self, infection: np.ndarray, lasts: np.ndarray, infector: np.ndarray, route: np.ndarray) -> None:
        """Take contacts that agree with this history of the cases, who have no latent period."""
        self.state.duration[:] = lasts * self.structure.infectivity
        self.contacts = contacts.complete(self.rng, self.structure, self.state, infection.copy(), infector, route)

    def timeline(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the contacts times; the earliest with each case infects them.

        Returns each case's time of infection and infectious period and then, but for the roots, infector and route.
        """
        state, structure, n = self.state, self.structure, len(self.state.number)
        target, place = np.nonzero(np.arange(self.contacts.shape[1]) < state.number[:, None])
        source, column = np.divmod(self.contacts[target, place], 1 << contacts.BITS)
        lasts = state.duration / structure.infectivity
        lasts[structure.cases :] = FOR_EVER * structure.mean
        delay = latent[source] + self.rng.random(len(source)) * lasts[source]
        order = np.argsort(source, kind="stable")
        starts = np.append(0, np.bincount(source, minlength=n).cumsum())
        graph = csr_array((delay[order], target[order].astype(np.int32), starts.astype(np.int32)), shape=(n, n))
        infection = dijkstra(graph, indices=np.flatnonzero(state.root), min_only=True)
        first = np.lexsort((infection[source] + delay, target))[np.flatnonzero(place == 0)]
        first = first[~state.root[target[first]]]
        return infection, lasts, source[first], structure.route[structure.unit[target[first], column[first]]]
