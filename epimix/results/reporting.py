"""A report for an investigator to send on."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epimix import plots
from epimix.compat import Result
from epimix.errors import expecting
from epimix.files import refuse_existing, writing
from epimix.inference.layout import PROBABILITY, block_of
from epimix.inference.record import Fit
from epimix.results import checks
from epimix.results.drawing import grid
from epimix.results.sources import attribution
from epimix.results.tables import summary_table

MEANINGS = {
    "lambda_H": "rate of contact with each housemate",
    "lambda_G": "rate of contact with one's group",
    "lambda_C": "rate of contact with the community",
    "background": "hazard of infection from outside",
    "susceptibility_ratio": "rate ratio for being infected",
    "infectivity_ratio": "rate ratio for infecting others",
    "closure_factor": "multiplies the rate during the closure",
    "p_H": "chance that a case directly infects a given housemate",
    "pi_G": "chance of escaping infection in a group if all its members were cases",
    "pi_C": "chance of escaping infection in the community if everyone were a case",
    "R_star": "households infected by one household's outbreak, early on",
}


def _picture(draw: Callable[..., Any], subject: Any, count: int = 1, **options: Any) -> str:
    layout = grid(count)
    figure = Figure(layout.pop("figsize") if count > 1 else (4.8, 3), layout="tight")
    axes = figure.subplots(layout["nrows"], layout["ncols"], squeeze=False).ravel()
    draw(subject, ax=axes if count > 1 else axes[0], **options)
    for spare in axes[count:]:
        spare.remove()
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def report(
    idata: Result, path: str | os.PathLike[str], *, title: str = "Outbreak", overwrite: bool = False
) -> list[str]:
    """Write one self-contained HTML page: data, assumptions, estimates, attribution, checks and warnings.

    It names the index cases' ids and the groups, and no other people. An existing file is kept unless ``overwrite``.

    Returns
    -------
    list of str
        The warnings that the page shows.
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page, so name it .html, not {path}. A browser can print it to PDF.")
    if not overwrite:
        refuse_existing(path)
    fit, table, notes = Fit.of(idata), summary_table(idata), checks.notes(idata)
    data = fit.setting.data
    timed, draws = data.kind != "final_size", int(np.clip(4e6 / len(data.population), 20, 250))
    pictures: dict[str, str] = {}
    shares = predicted = pd.DataFrame()
    if timed and not np.isnan(data.onset).all():  # type: ignore[attr-defined]
        pictures["curve"] = _picture(plots.epidemic_curve, data)
    if data.population.group_types:
        pictures["groups"] = _picture(plots.attack_rates, data)
    if fit.has_priors():
        free = [row for row in table.index if table.loc[row, "sd"] > 1e-12 * table.loc[row, "mean"]]
        rows = [row for row in free if block_of(row) not in PROBABILITY.values()]
        pictures["priors"] = _picture(plots.prior_posterior, idata, len(rows), rows=rows)
    with expecting():  # their warnings are among the notes
        try:
            shares = attribution(idata, draws=min(draws, 200))
            pictures["shares"] = _picture(plots.attribution, shares)
            if timed:
                pictures["residuals"] = _picture(plots.residuals, idata)
                _, drift, band = checks.residual_drift(idata)
                if abs(drift).max() > 1.2 * band:  # the 99% limit
                    notes.append(
                        "The timing of cases does not fit the model well (see the residuals). People may differ more "
                        "than it allows, or the periods may be wrong, so the intervals may be too narrow."
                    )
        except ValueError as error:
            notes.append(f"Infections were not attributed to routes. {error}")
        try:
            predicted = checks.predictive_check(idata, draws=draws)
            pictures["households"] = _picture(plots.household_sizes, idata, draws=min(draws, 100))
            if flagged := list(predicted.index[predicted["flagged"]]):
                notes.append(f"The model does not reproduce these features of the outbreak: {'; '.join(flagged)}.")
        except ValueError as error:
            notes.append(str(error))

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"number": "{:.3g}".format, "percent": "{:.0%}".format}
    attributes = idata.posterior.attrs
    page = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8")).render(
        title=title,
        data=data.describe() | dict(data.source),
        assumptions=fit.setting.describe(),
        priors=attributes["priors"].splitlines(),
        estimates=table.assign(meaning=[MEANINGS.get(block_of(row), "") for row in table.index]).to_dict("index"),
        above_one=(fit.groups["posterior"]["R_star"] > 1).mean().item(),
        has_housemates=data.population.household_sizes.max() > 1,
        shares=shares.to_dict("index"),
        share_periods=shares.attrs.get("assumptions"),
        predicted=predicted.to_dict("index"),
        notes=notes,
        pictures=pictures,
        sampling=fit.record["sampling"],
        versions=attributes["versions"],
    )
    with writing(path, overwrite) as partial:
        partial.write_text(page, encoding="utf-8")
    return notes
