"""Are three levels needed?"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from epimix.data import Data
from epimix.data.final_size import require_data
from epimix.errors import expecting, warn
from epimix.inference.layout import block_of
from epimix.inference.model import Built, build_model
from epimix.inference.parameters import Priors, prior_dict
from epimix.inference.record import Fit
from epimix.inference.sampling import sample, split_options
from epimix.results import evidence
from epimix.results.tables import summary_table


def compare(data: Data, *, priors: Priors = None, **options: Any) -> pd.DataFrame:
    """Compare two levels of mixing with three and, given several group types, a shared group rate with separate ones.

    Parameters
    ----------
    data
        Any kind, with groups. Final sizes use the exact likelihood.
    priors
        As for `build_model`. A Bayes factor depends on the prior for λ_G: a wider one favours the simpler model.
    **options
        The assumptions of `build_model`, and the keywords of `sample`.

    Returns
    -------
    pandas.DataFrame
        One row a model: its ``log_bayes_factor`` against two levels and that figure's ``mc_error``, its
        ``probability`` if all were equally likely beforehand, and the posterior mean and interval of p_H and R*.
    """
    require_data(data)
    if not data.population.group_types:
        raise ValueError("These data have no groups, so there is no third level to compare.")
    if options.get("likelihood") == "pseudo":
        raise ValueError(
            "The pseudolikelihood prefers three levels even when there is no spread in groups. Leave out likelihood=."
        )
    options, sampling = split_options(options, "priors")
    given, rng = prior_dict(priors), np.random.default_rng(sampling.get("seed"))
    others = {name: prior for name, prior in given.items() if block_of(name) not in ("lambda_G", "pi_G")}
    models: dict[str, dict[str, Any]] = {"two levels": {"priors": others | {"lambda_G": 0}}}
    if len(data.population.group_types) > 1:
        models["three levels, shared rate"] = {"priors": given, "shared_group_rate": True}
    models["three levels"] = {"priors": given}

    rows = {}
    for name, choice in models.items():
        with expecting() as notes:
            model = build_model(data, **choice, **options)
            result, built = sample(model, **sampling), Built.of(model)
        for note in notes:
            warn(f"With {name}: {note}")
        assert built is not None
        if data.kind != "final_size":
            value, error = evidence.by_importance(built, Fit.of(result).free, rng)
        else:
            value, error = (0.0, 0.0) if name == "two levels" else evidence.against_two_levels(built, rng)
        table = summary_table(result)
        rows[name] = {"log_bayes_factor": value, "mc_error": error, "probability": np.nan} | {
            row + suffix: table.loc[row, column]
            for row in ("p_H", "R_star")
            for column, suffix in (("mean", ""), ("lower", "_lower"), ("upper", "_upper"))
        }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("model")
    base = rows["two levels"]
    table["log_bayes_factor"] -= base["log_bayes_factor"]
    table["mc_error"] = np.hypot(table["mc_error"], base["mc_error"]) * (table.index != "two levels")
    odds = np.exp(table["log_bayes_factor"] - table["log_bayes_factor"].max())
    return table.assign(probability=odds / odds.sum())
