"""Where people caught it, and from whom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from epimix.compat import Result
from epimix.errors import DataError, warn
from epimix.inference.exact import Chain
from epimix.inference.record import Fit
from epimix.likelihoods.backend import NUMPY
from epimix.likelihoods.evaluate import biases
from epimix.likelihoods.timed import TimedLikelihood
from epimix.periods import Period, as_period
from epimix.results.tables import summarise
from epimix.results.tracing import pick_sources
from epimix.simulation.outbreak import Seed


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One column for each row, in proportion to the weights."""
    running = weights.cumsum(1)
    return (running < running[:, -1:] * (1 - rng.random((len(weights), 1)))).sum(1)


def _origins(model: TimedLikelihood, x: np.ndarray) -> np.ndarray:
    """The chance of each cell and channel of infection, for each case."""
    rates = model.channel_rates(x)
    if model.instants is not None:
        chance = (model.instants.pressure(x, NUMPY).clip(0) * rates)[:, None]
    else:
        window = model.windows[0]
        hazard = window.by_cell(window.readout.pressure(x, NUMPY)).clip(0) * rates
        cells = window.infected(x)[0].clip(0) * window.weights(x) / np.maximum(hazard.sum(2), 1e-300)
        chance = (hazard * cells[..., None])[window.rows.row]
    return chance / chance.sum((1, 2), keepdims=True)


def _timed_model(fit: Fit) -> TimedLikelihood:
    if fit.setting.data.kind == "final_size":
        raise ValueError("Final sizes do not say who was infected first. em.attribution gives the overall shares.")
    _require_infections(fit)
    return TimedLikelihood(fit.setting)


def _require_infections(fit: Fit) -> int:
    data = fit.setting.data
    if (count := data.case.sum() - max(data.index_case.sum(), data.kind == "final_size")) < 1:
        raise DataError("Only index cases were infected, so there is nothing to attribute.")
    return count


def _first_contacts(fit: Fit, draws: int, latent: Period, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """For each draw, the route of the earliest contact with each case, once the sampled contacts are given times."""
    chain = Chain(fit.setting, fit.x[0], rng)
    chain.hold_at(fit.x[0], 50)
    n = len(chain.state.number)
    for x in fit.thinned(draws):
        chain.hold_at(x, 6)
        target, place = np.nonzero(np.arange(chain.contacts.shape[1]) < chain.state.number[:, None])
        source, level = np.divmod(chain.contacts[target, place], 4)
        delay = np.broadcast_to(latent.draw(rng, n), n)[source] + rng.random(len(source)) * chain.state.duration[source]
        order = np.argsort(source, kind="stable")
        starts = np.append(0, np.bincount(source, minlength=n).cumsum())
        graph = csr_array((delay[order], target[order].astype(np.int32), starts.astype(np.int32)), shape=(n, n))
        infected = dijkstra(graph, indices=np.flatnonzero(chain.state.root), min_only=True)
        first = np.lexsort((infected[source] + delay, target))[np.flatnonzero(place == 0)]
        first = first[~chain.state.root[target[first]]]
        yield chain.structure.route[chain.structure.unit[target[first], level[first]]]


def attribution(
    idata: Result, *, latent: Any = None, draws: int = 400, prob: float = 0.95, seed: Seed = 0
) -> pd.DataFrame:
    """The posterior share of this outbreak's infections that came by each route. Index cases are left out.

    Parameters
    ----------
    idata
        A result from `fit`.
    latent
        For final sizes only, which do not say whose contact came first. By default it is the one given to the fit, or
        else fixed and as long as the mean infectious period. ``table.attrs["assumptions"]`` states the periods.
    draws, prob, seed
        The number of posterior draws used, the probability of the interval, and the seed.

    Returns
    -------
    pandas.DataFrame
        One row a route, with ``mean``, ``sd``, ``median``, ``lower`` and ``upper``. The means sum to 1.
    """
    fit, rng = Fit.of(idata), np.random.default_rng(seed)
    setting, count = fit.setting, _require_infections(fit)
    periods = {name: text for name, text in setting.describe().items() if name.endswith("period")}
    if setting.data.kind == "final_size":
        period = setting.period("latent") if latent is None else as_period(latent, "latent", known=True)
        routes, periods = _first_contacts(fit, draws, period, rng), {"latent period": str(period)} | periods
    elif latent is not None:
        raise ValueError("latent= is for final sizes. With timed data, the fit's own periods are used.")
    else:
        model = _timed_model(fit)
        routes = (model.pressure.route[_choose(_origins(model, x).sum(1), rng)] for x in fit.thinned(draws))
    shares = np.array([np.bincount(drawn, minlength=len(setting.routes)) for drawn in routes]) / count
    table = summarise(dict(zip(setting.routes, shares.T, strict=True)), prob).rename_axis("route")
    table.attrs["assumptions"] = "; ".join(f"{name}: {text}" for name, text in periods.items())
    for note in biases(setting):
        warn(note)
    return table


def case_sources(idata: Result, *, draws: int = 400) -> pd.DataFrame:
    """For timed data, the posterior probability of each route (columns) for each case (rows, by id)."""
    fit = Fit.of(idata)
    model = _timed_model(fit)
    chance = sum(model.by_route(_origins(model, x).sum(1)) for x in fit.thinned(draws)) / draws
    return pd.DataFrame(chance, pd.Index(model.population.ids[model.cases], name="id"), list(fit.setting.routes))


def infectors(idata: Result, *, top: int | None = 3, draws: int = 1000, seed: Seed = 0) -> pd.DataFrame:
    """For timed data, each case's likeliest infectors.

    Parameters
    ----------
    idata
        A result from `fit`.
    top
        How many to list for each case; None lists all that were drawn.
    draws, seed
        One infector is drawn for each of this many posterior draws, so probabilities are good to about 1/√draws.

    Returns
    -------
    pandas.DataFrame
        With ``id``, ``infector`` (empty for the background hazard) and ``probability``.
    """
    fit, rng = Fit.of(idata), np.random.default_rng(seed)
    model = _timed_model(fit)
    population, cases, steps = model.population, model.cases, model.pressure.profiles
    order = np.argsort(steps.time[:, 0], kind="stable")
    person, time, jump = steps.person[order], steps.time[order], steps.jump[order]
    units = np.stack([population.household, population.group, np.zeros(len(population), int)])
    level = np.array([0, *[1] * len(population.group_types), 2, -1])[model.pressure.route]
    drawn = []
    for x in fit.thinned(draws):
        chance = _origins(model, x)
        cell, channel = np.divmod(_choose(chance.reshape(len(cases), -1), rng), chance.shape[2])
        if model.instants is not None:
            early = late = model.instants.times[:, 0].copy()
        else:
            times, row = model.windows[0].readout.times, model.windows[0].rows.row
            early, late = times[row, cell], times[row, cell + 1]
        infectivity = model.infectivity(x)[person]
        drawn.append(pick_sources(rng, cases, level[channel], early, late, units, person, time, jump, infectivity))
    pairs = pd.DataFrame({"id": np.tile(cases, draws), "infector": np.concatenate(drawn)})
    table = (pairs.value_counts() / draws).rename("probability").reset_index()
    table = table.sort_values(["id", "probability", "infector"], ascending=[True, False, True])
    table = table if top is None else table.groupby("id").head(top)
    labels = np.append(population.ids.astype(object), [None])  # type: ignore[arg-type]
    return table.assign(id=population.ids[table["id"]], infector=labels[table["infector"]]).reset_index(drop=True)
