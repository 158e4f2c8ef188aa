"""Plots of what was estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epimix.analysis.parameters import PROBABILITIES, QUANTITIES, is_headline, parameter_of
from epimix.errors import unknown
from epimix.likelihoods.evaluate import likelihood_of
from epimix.plots.drawing import (
    COLOURS,
    GREY,
    MARKERS,
    AxesLike,
    bars,
    densities,
    label,
    literal,
    panels,
    require_table,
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


def arviz_options(idata: Result) -> dict[str, object]:
    """Keywords that give ArviZ's plots readable labels, as in ``az.plot_trace(idata, **arviz_options(idata))``."""
    posterior = compat.groups_of(idata)["posterior"]
    names = [str(name) for name, v in posterior.items() if "parameter" not in v.dims and np.ptp(v.to_numpy())]
    names = [name for name in names if name not in PROBABILITIES.values() and not name.endswith("__")]
    return {
        "var_names": names,
        "labeller": compat.labeller({q.name: q.symbol for q in QUANTITIES.values() if q.symbol}),
    }


def _rows(idata: Result, rows: Sequence[str] | None) -> dict[str, np.ndarray]:
    every = posterior_rows(idata)
    if rows is None:
        own = not any(map(is_headline, every))  # a sampler's plain result, of the user's own variables
        return {
            name: v
            for name, v in every.items()
            if np.ptp(v)
            and (own or is_headline(name))
            and parameter_of(name) not in (*PROBABILITIES.values(), "infections")
        }
    for name in rows:
        if name not in every:
            raise unknown("row", name, list(every))
    return {name: every[name] for name in rows}


def prior_posterior(
    idata: Result, *, rows: Sequence[str] | None = None, ax: AxesLike = None, var_name: str | None = None
) -> np.ndarray:
    """Prior against posterior, with one panel for each of these ``rows`` of `summary`; by default the rates and R*."""
    fit = Fit.of(idata, var_name)
    posterior = _rows(fit.result, rows)
    if others := [name for name in posterior if name == "infections" or parameter_of(name) not in QUANTITIES]:
        raise ValueError(f"{others[0]} is not a parameter, and has no prior to draw. em.plots.fits shows its interval.")
    prior, axes = Derived(fit.analysis).rows(fit.prior_draws(2000)), panels(ax, len(posterior))
    for one, (name, draws) in zip(axes, posterior.items(), strict=False):
        densities(one, name, prior[name], draws.ravel())
    axes[0].legend(frameon=False, fontsize="small")
    return axes


def fits(results: Mapping[str, Result], *, rows: Sequence[str] | None = None, ax: AxesLike = None) -> np.ndarray:
    """Named fits side by side: the median and 95% interval of each of these ``rows`` of `summary`."""
    if rows is None:
        rows = list(dict.fromkeys(name for result in results.values() for name in _rows(result, None)))
        rows.sort(key=lambda name: parameter_of(name) == "R_star")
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
    require_table(shares, "attribution")
    ax = bars(shares, ax)
    ax.set(xlabel="share of infections")
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def group_rates(idata: Result, *, most: int = 30, ax: Axes | None = None, var_name: str | None = None) -> Axes:
    """For a fit with ``varying=``: each group's own rate with its 95% interval, highest first, beside the typical one.

    Hot spots, whose whole interval is above the typical rate, are marked. Of over ``most`` groups, the highest and
    the lowest are shown.
    """
    fit = Fit.of(idata, var_name)
    if not (varying := fit.analysis.assumptions.varying):
        raise ValueError("The groups have no rates of their own. Fit with varying= and the name of a group type.")
    typical, labels = (
        fit.x[:, fit.analysis.rows.index(f"lambda_G[{varying}]")],
        fit.analysis.labels["group_ratio"] or (),
    )
    ratios = fit.x[:, fit.analysis.where["group_ratio"]].T
    table = summarise(dict(zip(labels, ratios * typical, strict=True)), 0.95).assign(hot=(ratios > 1).mean(1) > 0.975)
    table, title = table.sort_values("median", ascending=False), f"Rate of contact in each {literal(varying)}"
    if len(table) > most:
        title += f"\n(the {most - most // 3} highest and {most // 3} lowest of {len(table)})"
        table = table.iloc[[*range(most - most // 3), *range(-(most // 3), 0)]]
    ax = panels(ax, height=1.5 + 0.2 * len(table))[0]
    ax.axvline(np.median(typical), color=GREY, linestyle="--", label="typical")
    for hot, colour, marker, name in ((True, COLOURS[5], "s", "hot spot"), (False, COLOURS[0], "o", "")):
        if len(own := np.flatnonzero(table["hot"] == hot)):
            whiskers(ax, table.iloc[own], own, color=colour, fmt=marker, markersize=4, label=name)
    ax.set_yticks(range(len(table)), [literal(name) for name in table.index], fontsize="small")
    unit = "per unit of time" if fit.analysis.data.timed else "per infectious period"
    ax.set(title=title, xlabel=f"contacts that a case makes there {unit}", xlim=(0, None), ylim=(len(table), -1))
    ax.legend(frameon=False, loc="lower right")
    return ax


def likelihood_surface(
    idata: Result, *, group_type: str | None = None, ax: Axes | None = None, var_name: str | None = None
) -> Axes:
    """The log-likelihood over λ_G and λ_C, with the other parameters at their posterior medians, under the draws.

    The exact final-size likelihood cannot be evaluated, so it is estimated as the posterior density over the prior's.
    """
    fit = Fit.of(idata, var_name)
    analysis, types = fit.analysis, fit.analysis.labels.get("lambda_G") or ()
    if (group_type := group_type or next(iter(types), "")) not in types:
        raise unknown("group type", group_type, types)
    entries = [analysis.rows.index(name) for name in (f"lambda_G[{group_type}]", "lambda_C")]
    draws = fit.x[:, entries]
    if not np.ptp(draws, axis=0).all():
        raise ValueError("The surface needs both lambda_G and lambda_C to have been estimated.")
    low, high = draws.min(0), draws.max(0)
    grid = np.stack(
        np.meshgrid(*np.linspace((low - (high - low) / 6).clip(low / 2), high + (high - low) / 6, 60).T), -1
    )
    points = np.tile(np.median(fit.x, axis=0), (grid[..., 0].size, 1))
    points[:, entries] = grid.reshape(-1, 2)
    if not analysis.has_density:
        from scipy.stats import gaussian_kde

        names = fit.joint_prior().names
        own = [names.index(name if name in names else "lambda_G") for name in (analysis.rows[s] for s in entries)]
        log_prior = fit.draws("parameters", "parameter", names, "log_prior")[..., own].sum(-1).ravel()
        height = gaussian_kde(draws.T, weights=np.exp(log_prior.min() - log_prior)).logpdf(points[:, entries].T)
    else:
        likelihood = likelihood_of(analysis)
        height = np.array([likelihood.logp(x) for x in points])
    ax, below = panels(ax)[0], (height - height.max()).reshape(grid.shape[:2])
    filled = ax.contourf(grid[..., 0], grid[..., 1], below, [-12, -8, -5, -3, -1.5, -0.5, 0], cmap="cividis_r")
    ax.plot(*draws[:: len(draws) // 300 + 1].T, "o", markersize=2.5, markerfacecolor="white", color="black", mew=0.4)
    ax.figure.colorbar(filled, ax=ax, label="log-likelihood below the highest")
    ax.set(xlabel=label(analysis.rows[entries[0]]), ylabel=label("lambda_C"))
    return ax
