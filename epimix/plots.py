"""Plots that ArviZ lacks. Each draws on the axes that it is given, or on new ones, and returns them.

Series differ in shape or pattern as well as in colour, and the colours are Okabe and Ito's.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, PercentFormatter

from epimix import compat
from epimix.clock import from_time
from epimix.compat import Result
from epimix.data import Data, TimedData
from epimix.data.final_size import group_attack_rates, household_cases, require_data
from epimix.errors import unknown
from epimix.inference.diagnostics import posterior_rows
from epimix.inference.layout import PROBABILITY, Derived, block_of
from epimix.inference.record import Fit
from epimix.likelihoods.evaluate import likelihood_of
from epimix.likelihoods.replicate import cases_in
from epimix.results import checks
from epimix.results.drawing import BLUE, COLOURS, GREY, MARKERS, SYMBOLS, densities, label, literal, panels, whiskers
from epimix.results.tables import summarise

if TYPE_CHECKING:
    import pandas as pd


__all__ = [
    "arviz_options",
    "attack_rates",
    "attribution",
    "epidemic_curve",
    "fits",
    "household_sizes",
    "likelihood_surface",
    "prior_posterior",
    "residuals",
]


def arviz_options(idata: Result) -> dict[str, Any]:
    """Keywords that give ArviZ's plots readable labels, as in ``az.plot_trace(idata, **arviz_options(idata))``."""
    posterior = compat.groups_of(idata)["posterior"]
    names = [str(name) for name, v in posterior.items() if "parameter" not in v.dims and np.ptp(v.to_numpy())]
    names = [name for name in names if name not in PROBABILITY.values() and not name.endswith("__")]
    return {"var_names": names, "labeller": compat.labeller(SYMBOLS)}


def epidemic_curve(data: Data, *, width: float | None = None, ax: Axes | None = None) -> Axes:
    """Onsets over time, stacked by group type, in bins of ``width``."""
    require_data(data)
    if not isinstance(data, TimedData) or np.isnan(data.onset).all():
        raise ValueError("An epidemic curve needs onset times.")
    ax, (first, last) = panels(ax)[0], (np.nanmin(data.onset), np.nanmax(data.onset))
    if width is None:
        width = (last - first) / 40 or 1.0
        width = np.ceil(width / 4 / data.resolution) * data.resolution if data.resolution else width
    edges = first + width * np.arange((last - first) // width + 2)
    bottom, styles = np.zeros(len(edges) - 1), zip(cycle(COLOURS), cycle(["", "////", "....", "\\\\\\\\"]))
    for i, name in [*enumerate(data.population.group_types), (-1, "no group")]:
        counts = np.histogram(data.onset[data.case & (data.population.group_type == i)], edges)[0]
        if counts.any():
            colour, hatch = next(styles)
            style = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0.3}
            ax.bar(
                from_time(edges[:-1], data.origin), counts, width, bottom, align="edge", label=literal(name), **style
            )
            bottom = bottom + counts
    if data.origin is not None:
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set(xlabel="onset", ylabel="cases", ylim=(0, 1.05 * bottom.max()))
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def attack_rates(data: Data, *, ax: Axes | None = None) -> Axes:
    """The attack rate of each group, by type, against that of the whole population."""
    require_data(data)
    population, ax = data.population, panels(ax)[0]
    rates = group_attack_rates(population, data.case)
    order = np.lexsort((rates, population.type_of_group))
    for (i, name), colour, marker in zip(enumerate(population.group_types), cycle(COLOURS), cycle(MARKERS)):
        own = np.flatnonzero(population.type_of_group[order] == i)
        ax.plot(own, rates[order][own], marker, color=colour, label=literal(name), clip_on=False)
    ax.axhline(data.case.mean(), color=GREY, linestyle="--", label="everyone")
    names = [literal(name) for name in population.group_labels[order]] if len(order) <= 12 else []
    ax.set_xticks(range(len(names)), names, rotation=30 * (len(names) > 5))
    ax.set(xlabel="group", ylabel="attack rate", ylim=(0, 1.02), xlim=(-0.7, max(len(order), 1) - 0.3))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False)
    return ax


def household_sizes(idata: Result, *, draws: int = 200, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Households by their number of cases: observed, against replicates that took off."""
    fit, ax = Fit.of(idata), panels(ax)[0]
    population = fit.setting.data.population
    outcomes = [fit.setting.data.case, *(cases_in(fit.setting, v) for v in checks.replicates(fit, draws, seed))]
    most = population.household_sizes.max() + 1
    counts = np.array([np.bincount(household_cases(population, case), minlength=most) for case in outcomes])
    lower, median, upper = np.quantile(counts[1:], [0.025, 0.5, 0.975], axis=0)
    ax.bar(range(most), counts[0], color="#c9d3da", label="observed")
    ax.errorbar(range(most), median, (median - lower, upper - median), fmt="o", color=BLUE, label="predicted, 95%")
    ax.set(xlabel="cases in the household", ylabel="households", ylim=(0, 1.25 * max(upper.max(), counts[0].max())))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def _rows(idata: Result, rows: Sequence[str] | None) -> dict[str, np.ndarray]:
    every = posterior_rows(idata)
    if rows is None:
        return {name: v for name, v in every.items() if np.ptp(v) and block_of(name) not in PROBABILITY.values()}
    for name in rows:
        if name not in every:
            raise unknown("row", name, list(every))
    return {name: every[name] for name in rows}


def prior_posterior(idata: Result, *, rows: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Prior against posterior, with one panel for each of these ``rows`` of `summary`; by default the rates and R*."""
    fit, posterior = Fit.of(idata), _rows(idata, rows)
    parameters, axes = fit.parameters(), panels(ax, len(posterior))
    prior = Derived(fit.setting).rows(parameters.layout.slots(parameters.spread(2000)))
    for one, (name, draws) in zip(axes, posterior.items(), strict=False):
        densities(one, name, prior[name], draws.ravel())
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def fits(results: Mapping[str, Result], *, rows: Sequence[str] | None = None, ax: Any = None) -> np.ndarray:
    """Named fits side by side: the median and 95% interval of each of these ``rows`` of `summary`."""
    if rows is None:
        rows = list(dict.fromkeys(name for result in results.values() for name in _rows(result, None)))
        rows.sort(key=lambda name: name == "R_star")
    tables = [summarise(posterior_rows(result), 0.95) for result in results.values()]
    axes = panels(ax, len(rows), height=1 + 0.35 * len(results))
    for one, name in zip(axes, rows, strict=False):
        if not any(name in table.index for table in tables):
            raise unknown("row", name, list(tables[0].index))
        for y, (table, colour, marker) in enumerate(zip(tables, cycle(COLOURS), cycle(MARKERS))):
            whiskers(one, table.reindex([name]), [y], color=colour, fmt=marker)
        spec = one.get_subplotspec()
        names = [literal(n) if spec is None or spec.is_first_col() else "" for n in results]
        one.set_yticks(range(len(results)), names)
        one.set(title=label(name), ylim=(len(results) - 0.5, -0.5))
    return axes


def attribution(shares: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The table from `epimix.attribution`."""
    if hasattr(shares, "posterior"):
        raise TypeError("This plots a table of shares: em.plots.attribution(em.attribution(idata)).")
    ax = panels(ax, height=1.2 + 0.4 * len(shares))[0]
    ax.barh(range(len(shares)), shares["mean"], color="#a9d3ee")
    whiskers(ax, shares, range(len(shares)), color="black", fmt="none", capsize=3)
    ax.set_yticks(range(len(shares)), [literal(name) for name in shares.index])
    ax.set(xlabel="share of infections", xlim=(0, None), ylim=(len(shares) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def likelihood_surface(idata: Result, *, group_type: str | None = None, ax: Axes | None = None) -> Axes:
    """The log-likelihood over λ_G and λ_C, with the other parameters at their posterior medians, under the draws.

    The exact final-size likelihood cannot be evaluated, so it is estimated as the posterior density over the prior's.
    """
    fit = Fit.of(idata)
    setting, types = fit.setting, fit.setting.data.population.group_types
    if (group_type := group_type or next(iter(types), "")) not in types:
        raise unknown("group type", group_type, types)
    slots = [setting.slots.index(name) for name in (f"lambda_G[{group_type}]", "lambda_C")]
    draws = fit.x[:, slots]
    if not np.ptp(draws, axis=0).all():
        raise ValueError("The surface needs both lambda_G and lambda_C to have been estimated.")
    low, high = draws.min(0), draws.max(0)
    grid = np.stack(
        np.meshgrid(*np.linspace((low - (high - low) / 6).clip(low / 2), high + (high - low) / 6, 60).T), -1
    )
    points = np.tile(np.median(fit.x, axis=0), (grid[..., 0].size, 1))
    points[:, slots] = grid.reshape(-1, 2)
    if setting.likelihood == "exact":
        from scipy.stats import gaussian_kde

        names = list(fit.groups["posterior"]["parameter"].to_numpy())
        own = [names.index(name if name in names else "lambda_G") for name in (setting.slots[s] for s in slots)]
        log_prior = fit.groups["log_prior"]["parameters"].to_numpy()[..., own].sum(-1).ravel()
        height = gaussian_kde(draws.T, weights=np.exp(log_prior.min() - log_prior)).logpdf(points[:, slots].T)
    else:
        likelihood = likelihood_of(setting)
        height = np.array([likelihood.logp(x) for x in points])
    ax, below = panels(ax)[0], (height - height.max()).reshape(grid.shape[:2])
    filled = ax.contourf(grid[..., 0], grid[..., 1], below, [-12, -8, -5, -3, -1.5, -0.5, 0], cmap="cividis_r")
    ax.plot(*draws[:: len(draws) // 300 + 1].T, "o", markersize=2.5, markerfacecolor="white", color="black", mew=0.4)
    ax.figure.colorbar(filled, ax=ax, label="log-likelihood below the highest")
    ax.set(xlabel=label(setting.slots[slots[0]]), ylabel=label("lambda_C"))
    return ax


def residuals(idata: Result, *, ax: Axes | None = None) -> Axes:
    """`epimix.residuals`, added up. If the model is right, the line stays in the band 95% of the time."""
    ax, (share, drift, band) = panels(ax)[0], checks.residual_drift(idata)
    ax.axhspan(-band, band, color="#dde3e8", label="95% band")
    ax.plot(share, drift, color=BLUE, label="observed")
    reach = 1.4 * max(band, *np.abs(ax.get_ylim()))
    ax.set(xlabel="share of cases, in rescaled time", ylabel="expected share minus observed", ylim=(-reach, reach))
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax
