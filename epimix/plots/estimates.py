"""Plots of what was estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from epimix.analysis.parameters import PROBABILITIES, QUANTITIES, parameter_of
from epimix.errors import unknown
from epimix.likelihoods.evaluate import likelihood_of
from epimix.plots.drawing import COLOURS, MARKERS, AxesLike, densities, label, literal, panels, whiskers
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
        return {
            name: v
            for name, v in every.items()
            if np.ptp(v) and parameter_of(name) not in (*PROBABILITIES.values(), "infections")
        }
    for name in rows:
        if name not in every:
            raise unknown("row", name, list(every))
    return {name: every[name] for name in rows}


def prior_posterior(idata: Result, *, rows: Sequence[str] | None = None, ax: AxesLike = None) -> np.ndarray:
    """Prior against posterior, with one panel for each of these ``rows`` of `summary`; by default the rates and R*."""
    fit, posterior = Fit.of(idata), _rows(idata, rows)
    if "infections" in posterior:
        raise ValueError("infections is not a parameter, and has no prior to draw. em.plots.fits shows its interval.")
    joint, axes = fit.joint_prior(), panels(ax, len(posterior))
    prior = Derived(fit.analysis).rows(joint.free.vector(joint.spread(2000)))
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

        names = list(fit.record["priors"])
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
