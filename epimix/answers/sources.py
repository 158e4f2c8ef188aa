"""Where people caught it, and who was infected."""

from __future__ import annotations

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.cautions import biases
from epimix.analysis.duration import Period
from epimix.analysis.periods import PeriodLike, as_period
from epimix.data import TimedData
from epimix.errors import DataError, warn
from epimix.histories.draw import histories, require_infections
from epimix.histories.history import History
from epimix.histories.timed import route_chances
from epimix.likelihoods.timed import TimedLikelihood
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summarise
from epimix.simulation.setting import Events
from epimix.utils.progress import announced
from epimix.utils.types import Result, Seed

LATENT_DRAWS = 200  # over which the chance of being still latent is averaged
AT_HOME = 0  # the household's place among the routes of a household study


def with_times(idata: Result, var_name: str | None) -> Fit:
    """Read a result, and refuse it if its data have no times."""
    fit = Fit.of(idata, var_name)
    if not fit.analysis.data.timed:
        raise ValueError(
            "Final sizes do not say who was infected when: that takes onset times. em.attribution and "
            "em.secondary_cases give the overall shares and numbers."
        )
    return fit


def infectors_in_data(analysis: Analysis, drawn: History | Events) -> np.ndarray:
    """Return the infectors, with -1 for whoever was infected by nobody in the data.

    In final sizes, a sample's own cases stand for the town's, so their links in the community are not real.
    """
    infector = np.asarray(drawn.infector)
    if analysis.design.closed:
        return infector
    return np.where(drawn.route == AT_HOME, infector, -1)


@announced("Attributing infections")
def attribution(
    idata: Result,
    *,
    latent: PeriodLike | None = None,
    draws: int = 400,
    prob: float = 0.95,
    seed: Seed = 0,
    var_name: str | None = None,
    share: bool = True,
) -> pd.DataFrame:
    """Return the posterior share of this outbreak's infections that came by each route. Index cases are left out.

    Missed infections count, where the fit allows for them. In a household study the routes are ``household`` and
    ``background``, which is everything outside the home. Each common source is a route of its own name, and those who
    arrived infected are ``imported``. Where people move, a group's route counts infections where they happened.

    Parameters
    ----------
    idata
        A result from `fit`.
    latent
        For final sizes only, which do not say whose contact came first. By default it is the one given to the fit, or
        else fixed and as long as the mean infectious period. ``table.attrs["assumptions"]`` states the periods.
    draws, prob, seed
        The number of posterior draws used, the probability of the interval, and the seed.
    var_name
        Which outbreak, if the model has several.
    share
        False gives the number of infections by each route, in place of its share.

    Returns
    -------
    pandas.DataFrame
        One row a route, with the ``mean``, ``sd``, ``median``, ``lower`` and ``upper`` of its share. The mean shares
        sum to 1.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("hagelloch"), seed=1)
    >>> shares = em.attribution(idata, draws=100)
    >>> list(shares.index)
    ['household', '1st class', '2nd class', 'community']
    """
    fit = Fit.of(idata, var_name)
    analysis = fit.analysis
    if analysis.data.timed and latent is not None:
        raise ValueError("latent= is for final sizes. With timed data, the fit's own periods are used.")
    latent_period = None
    if latent is not None:
        latent_period = as_period(latent, "latent", known=True)
    elif not analysis.data.timed:
        latent_period = analysis.period("latent")

    return by_route(analysis, infections_by_route(fit, draws, seed, latent_period), prob, latent_period, share)


def by_route(analysis: Analysis, counts: np.ndarray, prob: float, latent: Period | None, share: bool) -> pd.DataFrame:
    """Return the table of `attribution`, from the ``counts`` by draw and route."""
    if not counts.any():
        raise DataError("In every draw the positive results were false, so there is nothing to attribute.")
    values = counts
    if share:
        counts = counts[counts.any(axis=1)]  # in the other draws, every positive result was false
        values = counts / counts.sum(axis=1, keepdims=True)
    table = summarise(dict(zip(analysis.route_names, values.T, strict=True)), prob).rename_axis("route")

    periods = []
    if latent is not None:
        periods.append(f"latent period: {latent}")
    for heading, text in analysis.describe().items():
        if heading.endswith(("period", "interval", "profile", "incubation")):
            periods.append(f"{heading}: {text}")
    table.attrs = {"assumptions": "; ".join(periods), "design": analysis.design.name, "share": share}
    for finding in biases(analysis):
        warn(finding)
    return table


def infections_by_route(fit: Fit, draws: int, seed: Seed, latent: Period | None = None) -> np.ndarray:
    """Count the infections, by draw and by route in use."""
    drawn = histories(fit, draws, np.random.default_rng(seed), latent=latent)
    return np.array([np.bincount(history.route, minlength=len(fit.analysis.routes)) for history in drawn])


@announced("Attributing infections")
def case_sources(idata: Result, *, draws: int = 400, var_name: str | None = None) -> pd.DataFrame:
    """Return, for timed data, the posterior probability that each case was infected by each route.

    Parameters
    ----------
    idata
        A fit to timed data.
    draws
        The number of posterior draws used.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    pandas.DataFrame
        One row for each case but the index cases, by id, and one column a route. Rows sum to 1 but, if the index case
        is unknown, what a row lacks of 1 is the chance of having been it. Anyone else who tested positive has a row
        too, which lacks the chance that they were not infected.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("hagelloch"), seed=1)
    >>> sources = em.case_sources(idata, draws=50)
    >>> list(sources.columns)
    ['household', '1st class', '2nd class', 'community']
    """
    fit = with_times(idata, var_name)
    analysis = fit.analysis
    require_infections(analysis)
    cases = np.flatnonzero(analysis.data.seems_infected & ~analysis.data.conditioned_on)
    if analysis.likelihood == "augmented":
        chance = _routes_as_drawn(fit, cases, draws)
    else:
        chance = _routes_from_hazards(fit, draws)
    ids = pd.Index(analysis.population.ids[cases], name="id")
    return pd.DataFrame(chance, index=ids, columns=analysis.route_names)


def _routes_as_drawn(fit: Fit, cases: np.ndarray, draws: int) -> np.ndarray:
    """Return, by case and route, the share of the stored histories in which the case was infected that way."""
    drawn = np.array([kept.hidden["route"][cases] for kept in fit.kept(draws)])
    shares = [(drawn == route).mean(axis=0) for route in range(len(fit.analysis.routes))]
    return np.column_stack(shares)


def _routes_from_hazards(fit: Fit, draws: int) -> np.ndarray:
    """Return, by case and route, the chance of having been infected that way, averaged over the draws."""
    model = TimedLikelihood(fit.analysis)
    total = np.zeros((len(model.cases), len(fit.analysis.routes)))
    for x in fit.thinned(draws):
        total += route_chances(model, x)
    return total / draws


@announced("Working out who was infected")
def infection_probability(idata: Result, *, var_name: str | None = None) -> pd.Series:
    """Return each person's posterior probability of having been infected.

    It is 1 for a case. For others it allows for their test results, for ``detection=``, for an unknown outcome and, in
    a running outbreak, for being still latent or not yet reported. With hidden infections it is the share of the stored
    histories, so is good to about 0.03.

    Parameters
    ----------
    idata
        A result from `fit`, `sample` or `from_pymc`.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    pandas.Series
        One probability a person, by id.

    Examples
    --------
    >>> town = em.Population.villages(villages=4, households=50)
    >>> rates = em.Rates(lambda_H=0.5, lambda_G=1.2, lambda_C=0.3)
    >>> so_far = em.simulate(town, rates, until=10, min_cases=40, seed=1)
    >>> idata = em.fit(so_far.onsets(), latent=1, seed=1)
    >>> infected_by_now = em.infection_probability(idata).sum()
    """
    fit = Fit.of(idata, var_name)
    analysis = fit.analysis
    data = analysis.data
    chance = data.case.astype(float)
    is_running = isinstance(data, TimedData) and data.until is not None
    if analysis.hides_infections or analysis.likelihood == "augmented":
        chance = np.mean([kept.hidden["infected"] for kept in fit.kept(len(fit.x))], axis=0)
    elif analysis.likelihood == "onsets" and is_running:
        well = np.flatnonzero(~data.case)
        parameters = fit.thinned(min(LATENT_DRAWS, len(fit.x)))
        chance[well] = TimedLikelihood(analysis).still_latent(well, parameters)
    return pd.Series(chance, index=pd.Index(analysis.population.ids, name="id"), name="infection_probability")


@announced("Finding who infected whom")
def infectors(
    idata: Result, *, top: int | None = 3, draws: int = 1000, seed: Seed = 0, var_name: str | None = None
) -> pd.DataFrame:
    """Return, for timed data, each recorded case's likeliest infectors, who may themselves have been missed.

    Parameters
    ----------
    idata
        A fit to timed data.
    top
        How many to list for each case; None lists all that were drawn.
    draws, seed
        One infector is drawn for each of this many posterior draws, so probabilities are good to about 1/√draws.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    pandas.DataFrame
        One row for each case and possible infector, likeliest first: the case's ``id``, the ``infector`` (an id, or
        empty for the background, a common source or importation) and its ``probability``. Index cases have none.
        Anyone who tested positive counts as a case. `case_sources` tells the routes from outside apart.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("hagelloch"), seed=1)
    >>> likeliest = em.infectors(idata, top=1, draws=100)
    >>> list(likeliest.columns)
    ['id', 'infector', 'probability']
    """
    fit = with_times(idata, var_name)
    ids = fit.analysis.population.ids
    links, draw_count = _drawn_links(fit, draws, seed)
    table = links[["target", "source"]].value_counts().reset_index()
    table = table.sort_values(["target", "count", "source"], ascending=[True, False, True])
    if top is not None:
        table = table.groupby("target").head(top)
    source = table["source"].to_numpy()
    infector = ids[source].astype(object)
    infector[source < 0] = None
    probability = table["count"].to_numpy() / draw_count
    return pd.DataFrame({"id": ids[table["target"]], "infector": infector, "probability": probability})


def _drawn_links(fit: Fit, draws: int, seed: Seed) -> tuple[pd.DataFrame, int]:
    """Draw who infected each recorded case. Return all the links, and the number of draws that there were.

    The columns ``source``, ``target`` and ``route`` hold positions. The source is -1 for any route from outside.
    """
    blocks = []
    for history in histories(fit, draws, np.random.default_rng(seed), infectors=True):
        links = np.column_stack([np.asarray(history.infector), history.person, history.route])
        blocks.append(links[fit.analysis.data.seems_infected[history.person]])
    return pd.DataFrame(np.concatenate(blocks), columns=["source", "target", "route"]), len(blocks)


@announced("Finding who infected whom")
def transmission_tree(idata: Result, *, draws: int = 1000, seed: Seed = 0, var_name: str | None = None) -> pd.DataFrame:
    """Return, for timed data, one tree that joins each recorded case to their likeliest infector.

    Most links in it may be unlikely: read ``probability``. Where the likeliest infectors would form a loop, the
    least sure of them gives way. Index cases, and those likeliest to have been infected from outside, have no link.

    Parameters
    ----------
    idata
        A fit to timed data.
    draws, seed, var_name
        The number of draws, the seed, and which outbreak if the model has several.

    Returns
    -------
    pandas.DataFrame
        An edge list: ``source`` and ``target`` (ids), the link's ``probability``, and its likeliest ``route``. Use
        ``networkx.from_pandas_edgelist(tree, edge_attr=True, create_using=networkx.DiGraph)``.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("hagelloch"), seed=1)
    >>> tree = em.transmission_tree(idata, draws=100)
    >>> likely_links = tree[tree["probability"] > 0.5]
    """
    fit = with_times(idata, var_name)
    links, draw_count = _drawn_links(fit, draws, seed)
    by_route = links.value_counts().reset_index()  # the commonest first, so each pair's likeliest route leads
    pairs = by_route.groupby(["source", "target"]).agg(count=("count", "sum"), route=("route", "first"))
    pairs = pairs.sort_values("count", ascending=False, kind="stable").reset_index()
    tree = pairs.iloc[_links_without_loops(pairs["source"].tolist(), pairs["target"].tolist())]
    tree = tree[tree["source"] >= 0].sort_values("target")
    ids = fit.analysis.population.ids
    return pd.DataFrame(
        {
            "source": ids[tree["source"]],
            "target": ids[tree["target"]],
            "probability": tree["count"].to_numpy() / draw_count,
            "route": np.array(fit.analysis.route_names)[tree["route"]],
        }
    )


def _links_without_loops(sources: list[int], targets: list[int]) -> list[int]:
    """Return the positions of the links that form a tree, taking each target's first link that closes no loop."""
    infector_of: dict[int, int] = {}
    chosen = []
    for position, (source, target) in enumerate(zip(sources, targets, strict=True)):
        if target in infector_of:
            continue
        root = source
        while root in infector_of:
            root = infector_of[root]
        if root != target:
            infector_of[target] = source
            chosen.append(position)
    return chosen
