"""Whether a posterior can be trusted: convergence, and conflict between priors and data."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import ndtri

from epimix.analysis.parameters import PROBABILITIES, parameter_of, row_names
from epimix.errors import listed
from epimix.utils import compat
from epimix.utils.types import Result

if TYPE_CHECKING:
    from epimix.model.joint_prior import JointPrior

MAX_R_HAT, MIN_ESS = 1.01, 400
DETECTION_FROM_PRIOR = (
    "The posterior of detection is mostly its prior: these data cannot tell how many cases were missed. The other "
    "estimates rest on that prior, so take it from outside evidence, such as a serosurvey, and try other values."
)


def by_chain_and_draw(variable: xr.DataArray) -> xr.DataArray:
    """With those dimensions first, even if one chain or draw was selected."""
    return variable.expand_dims([d for d in ("chain", "draw") if d not in variable.dims]).transpose(
        "chain", "draw", ...
    )


def posterior_rows(idata: Result) -> dict[str, np.ndarray]:
    """Each scalar of the posterior by chain and draw, under names such as ``lambda_G[school]``."""
    return dataset_rows(compat.groups_of(idata)["posterior"])


def dataset_rows(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    rows = dict[str, np.ndarray]()
    last = [name for name in (*PROBABILITIES.values(), "R_star") if name in posterior.data_vars]
    first = [name for name in PROBABILITIES if name in posterior]
    for name in [*first, *(str(n) for n in posterior.data_vars if n not in first + last), *last]:
        variable = by_chain_and_draw(posterior[name])
        if name.endswith("__") or name in ("parameters", "group_score"):
            continue
        labels = [", ".join(map(str, index)) for index in product(*(variable[d].to_numpy() for d in variable.dims[2:]))]
        values = np.moveaxis(variable.to_numpy().reshape(*variable.shape[:2], -1), -1, 0)
        rows |= dict(zip(row_names(name, labels if variable.ndim > 2 else None), values, strict=True))
    return rows


def convergence(draws: np.ndarray) -> dict[str, float]:
    """ArviZ's diagnostics for draws by chain. A fixed parameter has none."""
    if np.ptp(draws) == 0 or draws.shape[1] < 4:
        return dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.nan)
    halves = draws if len(draws) > 1 else draws[:, : draws.size // 2 * 2].reshape(2, -1)
    return {
        "ess_bulk": float(array_stats.ess(draws, method="bulk")),
        "ess_tail": float(array_stats.ess(draws, method="tail", prob=(0.05, 0.95))),
        "r_hat": float(array_stats.rhat(halves)),
    }


def convergence_notes(idata: Result, rows: dict[str, dict[str, float]] | None = None) -> list[str]:
    """Poor convergence, in plain words."""
    rows = rows or {name: convergence(draws) for name, draws in posterior_rows(idata).items()}
    rows = {
        name: row for name, row in rows.items() if parameter_of(name) not in (*PROBABILITIES.values(), "group_ratio")
    }
    notes, statistics = [], compat.groups_of(idata).get("sample_stats", xr.Dataset())
    if all(np.isnan(row["r_hat"]) for row in rows.values()):
        notes.append("The chains are too short, or did not move, so do not rely on these numbers. Raise draws=.")
    if apart := [f"{name} ({row['r_hat']:.3f})" for name, row in rows.items() if row["r_hat"] > MAX_R_HAT]:
        notes.append(
            f"The chains have not converged: R-hat is above {MAX_R_HAT} for {listed(apart)}. "
            "Do not rely on these numbers; raise draws= and tune=."
        )
    if few := [f"{name} ({row['ess_bulk']:.0f})" for name, row in rows.items() if row["ess_bulk"] < MIN_ESS]:
        notes.append(
            f"There are under {MIN_ESS} effective draws of {listed(few)}, so intervals are rough. Raise draws=."
        )
    if "diverging" in statistics and (count := int(statistics["diverging"].sum())):
        notes.append(
            f"{count} of the sampler's steps diverged, so it may have missed part of the posterior. "
            "Raise target_accept= towards 1."
        )
    return notes


def prior_scores(joint: JointPrior, free: np.ndarray) -> np.ndarray:
    """Draws as normal scores of their priors, rising with the rate: under the prior alone, each column is N(0, 1)."""
    columns = []
    for prior, (value, _) in zip(joint.priors, joint.scaled(free), strict=True):
        scores = ndtri(prior.cdf(value).clip(1e-12, 1 - 1e-12))
        columns.append(-scores if prior.scale.startswith("pi_") else scores)
    return np.column_stack(columns)


def mostly_prior(joint: JointPrior, free: np.ndarray) -> list[str]:
    """The parameters about which the data say little."""
    scores = prior_scores(joint, free.reshape(-1, free.shape[-1]))
    return [name for name, z in zip(joint.names, scores.T, strict=True) if z.std() > 0.8 and abs(z.mean()) < 0.5]


def conflict_notes(joint: JointPrior, free: np.ndarray) -> list[str]:
    """Priors that the data contradict, and a prior for detection on which everything else then rests.

    For a normal likelihood, the posterior's mean score over √(1 - its variance) is the prior predictive z-score.
    """
    free = free.reshape(-1, free.shape[-1])
    scores, conflicts = prior_scores(joint, free), []
    z = scores.mean(0) / np.sqrt(np.maximum(1 - scores.var(0), 0.02))
    middle = joint.quantiles(np.full(len(z), 0.5))
    found, typical = np.array(joint.log_densities(np.stack([np.median(free, axis=0), middle]))).T
    for k, name in enumerate(joint.names):
        flat_at_zero = z[k] < 0 and joint.lower[k] == 0 and found[k] > typical[k] - 0.5
        if abs(z[k]) > 3 and not flat_at_zero and len(free) >= 100:
            conflicts.append(f"{name} (the data favour {'higher' if z[k] > 0 else 'lower'} values)")
    notes = [DETECTION_FROM_PRIOR] if "detection" in joint.names and "detection" in mostly_prior(joint, free) else []
    if conflicts:
        notes.append(
            f"The prior conflicts with the data for {listed(conflicts)}, and pulls the estimate its way. "
            "Compare with priors='wide', or with em.mle."
        )
    return notes
