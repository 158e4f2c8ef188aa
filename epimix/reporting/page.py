"""A report for an investigator to send on."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd

from epimix import plots
from epimix.analysis.parameters import QUANTITIES, is_headline, is_probability, parameter_of
from epimix.answers import checks
from epimix.answers.attack_rates import secondary_attack_rate
from epimix.answers.residuals import residual_drift
from epimix.answers.sources import attribution
from epimix.errors import expecting
from epimix.plots.drawing import canvas
from epimix.posterior.diagnostics import posterior_rows
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summary_table
from epimix.utils.files import refuse_existing, writing
from epimix.utils.types import FilePath, Result

MOST_PANELS = 16


def _picture(draw: Callable[..., object], subject: object, count: int = 1, **options: object) -> str:
    figure, axes = canvas(count, None if count > 1 else (4.8, 3), layout="tight")
    draw(subject, ax=axes if count > 1 else axes[0], **options)
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def report(
    idata: Result, path: FilePath, *, title: str = "Outbreak", overwrite: bool = False, var_name: str | None = None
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
    fit, notes = Fit.of(idata, var_name), checks.notes(idata, var_name=var_name)
    table = summary_table(idata := fit.result)
    table = table[table.index.map(is_headline).to_numpy(bool)]
    data = fit.analysis.data
    timed, draws = data.timed, int(np.clip(4e6 / len(data.population), 20, 250))
    pictures: dict[str, str] = {}
    housemates = data.population.household_sizes.max() > 1
    shares = predicted = pd.DataFrame()
    if timed and not np.isnan(data.onset).all():  # type: ignore[attr-defined]
        pictures["curve"] = _picture(plots.epidemic_curve, data)
    if "lambda_G" in fit.analysis.labels:
        pictures["groups"] = _picture(plots.attack_rates, data)
    if fit.has_priors() or "prior_draws" in fit.groups["constant_data"]:
        free = [row for row in table.index if table.loc[row, "sd"] > 1e-12 * abs(table.loc[row, "mean"])]
        rows = [row for row in free if not is_probability(row) and row != "infections"][:MOST_PANELS]
        pictures["priors"] = _picture(plots.prior_posterior, idata, len(rows), rows=rows)
    with expecting():  # their warnings are among the notes
        try:
            if np.count_nonzero(fit.x[:, : len(fit.analysis.routes)].any(0)) > 1:  # or else there is only one answer
                shares = attribution(idata, draws=min(draws, 200))
                pictures["shares"] = _picture(plots.attribution, shares)
            if timed and fit.analysis.has_density:
                pictures["residuals"] = _picture(plots.residuals, idata)
                _, drift, band = residual_drift(idata)
                if abs(drift).max() > 1.2 * band:  # the 99% limit
                    notes.append(
                        "The timing of cases does not fit the model well (see the residuals). People may differ more "
                        "than it allows, or the periods may be wrong, so the intervals may be too narrow."
                    )
        except ValueError as error:
            notes.append(f"Infections were not attributed to routes. {error}")
        try:
            predicted = checks.predictive_check(idata, draws=max(draws, 200))  # fewer could flag nothing
            if housemates:
                pictures["households"] = _picture(plots.household_sizes, idata, draws=min(draws, 100))
            if housemates and not fit.analysis.design.closed:
                pictures["sizes"] = _picture(plots.secondary_attack_rate, idata, draws=min(draws, 100))
            if flagged := list(predicted.index[predicted["flagged"]]):
                notes.append(f"The model does not reproduce these features of the outbreak: {'; '.join(flagged)}.")
                if any("resident" in name for name in flagged) and "size_exponent" not in fit.analysis.labels:
                    notes[-1] += " To let the pair rate depend on household size, give size_exponent='estimate'."
        except ValueError as error:
            notes += [] if data.population.unknown else [str(error)]

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {
        "number": lambda v: f"{v:,.0f}" if 100 <= abs(v) < 1e7 else f"{v:.3g}",
        "percent": "{:.0%}".format,
    }
    attributes = idata.posterior.attrs
    page = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8")).render(
        title=title,
        data=data.describe() | dict(data.source),
        assumptions=fit.analysis.describe(),
        priors=attributes["priors"].splitlines(),
        estimates=table.assign(meaning=[QUANTITIES[parameter_of(row)].meaning for row in table.index]).to_dict("index"),
        above_one={row: (v > 1).mean() for row, v in posterior_rows(idata).items() if parameter_of(row) == "R_star"},
        misses_cases=fit.analysis.assumptions.misses_cases,
        cases=int(data.case.sum()),
        closed=fit.analysis.design.closed,
        story=fit.analysis.design.story,
        has_households=data.population.has_households,
        has_housemates=housemates,
        attack_rates=secondary_attack_rate(idata, draws=200).to_dict("index")
        if housemates and not fit.analysis.design.closed
        else {},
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
