"""Plots of what was estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epimix.analysis.parameters import PROBABILITIES, QUANTITIES, is_headline, parameter_of
from epimix.errors import unknown
from epimix.likelihoods.evaluate import likelihood_of
from epimix.plots.drawing import (
    BLUE,
    GREY,
    ON_LOG_AXIS,
    VERMILION,
    AxesLike,
    bars,
    densities,
    label,
    literal,
    panel,
    panels,
    require_table,
    styles,
    whiskers,
)
from epimix.posterior.diagnostics import posterior_rows
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summarise
from epimix.theory.derived import Derived
from epimix.utils import compat
from epimix.utils.types import Result

if TYPE_CHECKING:
    import pandas as pd

MOST_MIXING_RATIOS = 9  # that get a panel each unasked, which is all of them for four types


class _RatePairs(NamedTuple):
    """Values of one group type's λ_G, each with a value of λ_C."""

    group: np.ndarray
    community: np.ndarray


def arviz_options(idata: Result) -> dict[str, object]:
    """Return keywords that give ArviZ's plots readable labels: ``az.plot_trace(idata, **arviz_options(idata))``.

    Parameters
    ----------
    idata
        A result from `epimix.fit`, `epimix.sample` or `epimix.from_pymc`.

    Returns
    -------
    dict
        The ``var_names``, which leave out what is fixed and the probability scale, and a ``labeller``.
        ``infectiousness_cv`` stands for ``dispersion``.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("common-cold"), seed=1)
    >>> sorted(em.plots.arviz_options(idata))
    ['labeller', 'var_names']
    """
    names = []
    for name, draws in compat.groups_of(idata)["posterior"].items():
        is_internal = "parameter" in draws.dims or str(name).endswith("__")
        varies = np.ptp(draws.to_numpy()) != 0
        if varies and not is_internal and name not in PROBABILITIES.values():
            names.append(str(name))
    if "infectiousness_cv" in names and "dispersion" in names:  # whose long tail would hide the rest of it
        names.remove("dispersion")
    symbols = {name: quantity.symbol for name, quantity in QUANTITIES.items() if quantity.symbol}
    return {"var_names": names, "labeller": compat.labeller(symbols)}


def _main_rows(idata: Result) -> list[str]:
    """Return the rows of a summary that are drawn by default: the main ones that vary, on the scale of rates."""
    draws = posterior_rows(idata)
    # A sampler's plain result has only the user's own variables, and then all are drawn.
    rows = list(filter(is_headline, draws)) or list(draws)
    left_out = (*PROBABILITIES.values(), "infections")
    return without_surplus([row for row in rows if np.ptp(draws[row]) and parameter_of(row) not in left_out])


def without_surplus(rows: Sequence[str]) -> list[str]:
    """Leave out the row that only restates the dispersion, and the mixing ratios if they would crowd out the rest."""
    left_out = {"infectiousness_cv"}
    if sum(parameter_of(row) == "mixing_ratio" for row in rows) > MOST_MIXING_RATIOS:
        left_out.add("mixing_ratio")
    return [row for row in rows if parameter_of(row) not in left_out]


def prior_posterior(
    idata: Result, *, rows: Sequence[str] | None = None, ax: AxesLike = None, var_name: str | None = None
) -> np.ndarray:
    """Draw prior against posterior, with one panel a parameter.

    Parameters
    ----------
    idata
        A result from `epimix.fit`, `epimix.sample` or `epimix.from_pymc`.
    rows
        Which rows of `epimix.summary` to draw; by default the main parameters and R*. Mixing ratios are among them
        only if there are at most nine.
    ax
        The axes to draw on, one for each row; by default those of a new figure.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    numpy.ndarray
        The axes, one for each row.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("common-cold"), seed=1)
    >>> axes = em.plots.prior_posterior(idata, rows=["p_H"])
    """
    fit = Fit.of(idata, var_name)
    posterior = posterior_rows(fit.result)
    if rows is None:
        rows = _main_rows(fit.result)
    for row in rows:
        if row not in posterior:
            raise unknown("row", row, list(posterior))
        if row == "infections" or parameter_of(row) not in QUANTITIES:
            raise ValueError(f"{row} is not a parameter, and has no prior to draw. em.plots.fits shows its interval.")
    prior = Derived(fit.analysis).rows(fit.prior_draws(2000))
    axes = panels(ax, len(rows))
    for row_ax, row in zip(axes, rows, strict=True):
        densities(row_ax, row, prior[row], posterior[row].ravel())
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def fits(results: Mapping[str, Result], *, rows: Sequence[str] | None = None, ax: AxesLike = None) -> np.ndarray:
    """Draw named fits side by side: the median and 95% interval of each parameter.

    Parameters
    ----------
    results
        Results from `epimix.fit`, by the names to show.
    rows
        Which rows of `epimix.summary` to draw; by default the main parameters and R*. Mixing ratios are among them
        only if there are at most nine.
    ax
        The axes to draw on, one for each row; by default those of a new figure.

    Returns
    -------
    numpy.ndarray
        The axes, one for each row.

    Examples
    --------
    >>> data = em.datasets.load("hagelloch")
    >>> results = {f"latent {days} days": em.fit(data, latent=em.Gamma(mean=days, sd=2), seed=1) for days in (9, 10)}
    >>> axes = em.plots.fits(results, rows=["p_H", "R_star"])
    """
    if rows is None:
        in_any_fit = dict.fromkeys(row for result in results.values() for row in _main_rows(result))
        rows = sorted(in_any_fit, key=lambda row: parameter_of(row) == "R_star")  # which goes last
    summaries = [summarise(posterior_rows(result), 0.95) for result in results.values()]
    axes = panels(ax, len(rows), height=1 + 0.35 * len(results))
    for row_ax, row in zip(axes, rows, strict=True):
        if not any(row in summary.index for summary in summaries):
            raise unknown("row", row, list(summaries[0].index))
        for place, (summary, style) in enumerate(zip(summaries, styles(), strict=False)):
            whiskers(row_ax, summary.reindex([row]), [place], color=style.colour, fmt=style.marker)
        names = [literal(name) for name in results]
        cell = row_ax.get_subplotspec()
        if cell is not None and not cell.is_first_col():
            names = [""] * len(results)
        row_ax.set_yticks(range(len(results)), names)
        if row in ON_LOG_AXIS:
            row_ax.set_xscale("log")
        row_ax.set(title=label(row), ylim=(len(results) - 0.5, -0.5))
    return axes


def attribution(shares: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the share or the number of infections by each route, as bars with intervals.

    Parameters
    ----------
    shares
        The table from `epimix.attribution`.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("hagelloch"), seed=1)
    >>> ax = em.plots.attribution(em.attribution(idata, draws=100))
    """
    require_table(shares, "attribution")
    ax = bars(shares, ax)
    if not shares.attrs.get("share", True):
        ax.set(xlabel="people infected")
        return ax
    ax.set(xlabel="share of infections")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def group_rates(idata: Result, *, most: int = 30, ax: Axes | None = None, var_name: str | None = None) -> Axes:
    """Draw each group's own rate with its 95% interval, highest first, beside the typical one.

    Hot spots are marked: those whose rate is above the typical one with a probability of over 97.5%.

    Parameters
    ----------
    idata
        A fit with ``varying=``.
    most
        How many groups to show. If there are more, the highest and the lowest are shown.
    ax
        The axes to draw on; by default those of a new figure.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> town = em.Population.villages(villages=6, households=30)
    >>> rates = em.Rates(lambda_H=0.5, lambda_G=1.5, lambda_C=0.3, group_sd=0.5)
    >>> outbreak = em.simulate(town, rates, varying="village", min_cases=100, seed=1)
    >>> ax = em.plots.group_rates(em.fit(outbreak, varying="village", seed=1))
    """
    fit = Fit.of(idata, var_name)
    analysis = fit.analysis
    group_type = analysis.assumptions.varying
    if not group_type:
        raise ValueError("The groups have no rates of their own. Fit with varying= and the name of a group type.")
    values = analysis.values(fit.x)
    typical = values["lambda_G"][:, _group_types(fit).index(group_type)]
    ratios = values["group_ratio"].T  # by group and draw
    rates = dict(zip(analysis.assumptions.varied_labels, ratios * typical, strict=True))
    table = summarise(rates, 0.95).assign(is_hot_spot=(ratios > 1).mean(axis=1) > 0.975)
    table = table.sort_values("median", ascending=False)

    title = f"Rate of contact in each {literal(group_type)}"
    if len(table) > most:
        lowest = most // 3
        highest = most - lowest
        title += f"\n(the {highest} highest and {lowest} lowest of {len(table)})"
        table = table.iloc[[*range(highest), *range(-lowest, 0)]]

    ax = panel(ax, height=1.5 + 0.2 * len(table))
    ax.axvline(np.median(typical), color=GREY, linestyle="--", label="typical")
    hot_spots = np.flatnonzero(table["is_hot_spot"])
    if len(hot_spots):
        whiskers(ax, table.iloc[hot_spots], hot_spots, color=VERMILION, fmt="s", markersize=4, label="hot spot")
    others = np.flatnonzero(~table["is_hot_spot"])
    if len(others):
        whiskers(ax, table.iloc[others], others, color=BLUE, fmt="o", markersize=4)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index], fontsize="small")
    unit = "per unit of time" if analysis.data.timed else "per infectious period"
    ax.set(title=title, xlabel=f"contacts that a case makes there {unit}", xlim=(0, None), ylim=(len(table), -1))
    ax.legend(frameon=False, loc="lower right")
    return ax


def _group_types(fit: Fit) -> tuple[str, ...]:
    """Return the group types that have a rate in a fit, in the order of ``lambda_G``."""
    return fit.analysis.labels.get("lambda_G") or ()


def likelihood_surface(
    idata: Result, *, group_type: str | None = None, ax: Axes | None = None, var_name: str | None = None
) -> Axes:
    """Draw the log-likelihood over λ_G and λ_C under the draws, with the other parameters at their medians.

    The exact final-size likelihood cannot be evaluated, so it is estimated as the posterior density over the prior's.

    Parameters
    ----------
    idata
        A fit in which both λ_G and λ_C were estimated.
    group_type
        The type whose λ_G is drawn; by default the first by name.
    ax
        The axes to draw on; by default those of a new figure.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> town = em.Population.villages(villages=4, households=50)
    >>> rates = em.Rates(lambda_H=0.5, lambda_G=1.2, lambda_C=0.3)
    >>> idata = em.fit(em.simulate(town, rates, min_cases=50, seed=1), seed=1)
    >>> ax = em.plots.likelihood_surface(idata)
    """
    fit = Fit.of(idata, var_name)
    group_types = _group_types(fit)
    group_type = group_type or next(iter(group_types), "")
    if group_type not in group_types:
        raise unknown("group type", group_type, group_types)
    values = fit.analysis.values(fit.x)
    draws = None
    if "lambda_C" in values:
        draws = _RatePairs(group=values["lambda_G"][:, group_types.index(group_type)], community=values["lambda_C"])
    if draws is None or not (np.ptp(draws.group) and np.ptp(draws.community)):
        raise ValueError("The surface needs both lambda_G and lambda_C to have been estimated.")

    grid = _RatePairs(*np.meshgrid(_around(draws.group), _around(draws.community)))
    if fit.analysis.has_density:
        loglik = _loglik_on_grid(fit, group_type, grid)
    else:
        loglik = _loglik_from_draws(fit, group_type, draws, grid)

    ax = panel(ax)
    levels = [-12, -8, -5, -3, -1.5, -0.5, 0]
    contours = ax.contourf(grid.group, grid.community, loglik - loglik.max(), levels, cmap="cividis_r")
    shown = slice(None, None, len(draws.group) // 300 + 1)
    ax.plot(
        draws.group[shown], draws.community[shown], "o", markersize=2.5, markerfacecolor="white", color="black", mew=0.4
    )
    ax.figure.colorbar(contours, ax=ax, label="log-likelihood below the highest")
    ax.set(xlabel=label(f"lambda_G[{group_type}]"), ylabel=label("lambda_C"))
    return ax


def _around(draws: np.ndarray) -> np.ndarray:
    """Return 60 values over the range of a rate's draws and a little beyond, but never as low as 0."""
    margin = np.ptp(draws) / 6
    return np.linspace(max(draws.min() - margin, draws.min() / 2), draws.max() + margin, 60)


def _loglik_on_grid(fit: Fit, group_type: str, grid: _RatePairs) -> np.ndarray:
    """Return the log-likelihood at each point of a grid, with the other parameters at their medians."""
    points = np.tile(fit.median, (grid.group.size, 1))
    values = fit.analysis.values(points)  # these are views, so writing to them moves the points
    values["lambda_G"][:, _group_types(fit).index(group_type)] = grid.group.ravel()
    values["lambda_C"][:] = grid.community.ravel()
    likelihood = likelihood_of(fit.analysis)
    return np.array([likelihood.logp(point) for point in points]).reshape(grid.group.shape)


def _loglik_from_draws(fit: Fit, group_type: str, draws: _RatePairs, grid: _RatePairs) -> np.ndarray:
    """Return the log-likelihood up to a constant, as the density of the draws with the prior weighted out."""
    from scipy.stats import gaussian_kde

    names = fit.joint_prior().names
    group_rate = f"lambda_G[{group_type}]"
    if group_rate not in names:  # all types share one rate
        group_rate = "lambda_G"
    log_priors = fit.draws("parameters", "parameter", names, "log_prior")
    log_prior = np.ravel(log_priors[..., names.index(group_rate)] + log_priors[..., names.index("lambda_C")])
    density = gaussian_kde([draws.group, draws.community], weights=np.exp(log_prior.min() - log_prior))
    return density.logpdf([grid.group.ravel(), grid.community.ravel()]).reshape(grid.group.shape)
