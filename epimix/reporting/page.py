"""A report for an investigator to send on."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Callable
from html import escape
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np
from markupsafe import Markup

from epimix import plots
from epimix.analysis.parameters import is_probability
from epimix.data import TimedData
from epimix.errors import expecting
from epimix.plots.drawing import canvas
from epimix.reporting import wording
from epimix.reporting.findings import Findings
from epimix.utils.files import refuse_existing, writing
from epimix.utils.progress import announced
from epimix.utils.types import FilePath, Result

MOST_PANELS = 16


def _picture(
    draw: Callable[..., object], *subjects: object, count: int = 1, height: float = 3, **options: object
) -> str:
    figure, axes = canvas(count, None if count > 1 else (4.8, height))
    draw(*subjects, ax=axes if count > 1 else axes[0], **options)
    figure.tight_layout()
    figure.set_layout_engine(None)  # with one, saving would draw everything twice
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


@announced("Writing the report")
def report(
    idata: Result, path: FilePath, *, title: str = "Outbreak", overwrite: bool = False, var_name: str | None = None
) -> list[str]:
    """Write one self-contained HTML page: the findings in plain words, then estimates, data, assumptions and checks.

    It names the index cases' ids and the groups, and repeats the warnings from reading the file. A running outbreak
    gets a forecast.

    Parameters
    ----------
    idata, path
        A result from `fit`, `sample` or `from_pymc`, and the file to write.
    title, overwrite, var_name
        The page's heading, whether to replace an existing file, and which outbreak if the model has several.

    Returns
    -------
    list of str
        The warnings that the page shows.

    Examples
    --------
    >>> idata = em.fit(em.datasets.load("common-cold"), seed=1)
    >>> cautions = em.report(idata, "colds.html", title="Colds in London families")
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"The report is a web page, so name it .html, not {path}. A browser can print it to PDF.")
    if not overwrite:
        refuse_existing(path)
    found = Findings.of(idata, var_name)
    write_page(found, path, title, overwrite)
    return found.notes


def _pictures(found: Findings) -> dict[str, str]:
    fit, table, pictures = found.fit, found.estimates, dict[str, str]()
    analysis, data, idata, draws = fit.analysis, fit.analysis.data, fit.result, min(found.draws, 100)
    if len(found.shares):
        pictures["shares"] = _picture(plots.attribution, found.shares, height=0.9 + 0.4 * len(found.shares))
    if len(found.secondary) > 2:
        pictures["secondary"] = _picture(
            plots.secondary_cases, found.secondary, height=0.9 + 0.4 * len(found.secondary)
        )
    if len(found.forecast):
        pictures["forecast"] = _picture(plots.forecast, found.forecast, data)
    if isinstance(data, TimedData) and not np.isnan(data.onset).all():
        pictures["curve"] = _picture(plots.epidemic_curve, data)
    if "lambda_G" in analysis.labels and (data.timed or not data.case.all()):
        pictures["groups"] = _picture(plots.attack_rates, data)
    if analysis.assumptions.varying:
        pictures["varying"] = _picture(
            plots.group_rates, idata, height=1.5 + 0.17 * min(len(analysis.assumptions.varied), 30)
        )
    free = [row for row in table.index if table.loc[row, "sd"] > 1e-12 * abs(table.loc[row, "mean"])]
    rows = [row for row in free if not is_probability(row) and row != "infections"][:MOST_PANELS]
    if rows and (fit.has_priors() or "prior_draws" in fit.groups["constant_data"]):
        pictures["priors"] = _picture(plots.prior_posterior, idata, count=len(rows), rows=rows)
    if data.timed and analysis.has_density and (data.case & ~data.conditioned_on).any():
        pictures["residuals"] = _picture(plots.residuals, idata)
    if len(found.predicted) and len(found.attack_rates):
        pictures["households"] = _picture(plots.household_sizes, idata, draws=draws)
        if not analysis.design.closed:
            pictures["sizes"] = _picture(plots.secondary_attack_rate, idata, draws=draws)
    return pictures


def _emphasised(sentence: str) -> Markup:
    return Markup(
        re.sub(r"([\d.,]+%?) (\([\d.,]+ to [\d.,]+%?\))", r"<strong>\1</strong> <span>\2</span>", escape(sentence))
    )


def write_page(
    found: Findings, path: FilePath, title: str, overwrite: bool = False, spelt: Callable[[str], str] = str
) -> None:
    """``spelt`` rewrites the keywords in a text, for readers who use the command line."""
    analysis, attributes = found.fit.analysis, found.fit.groups["posterior"].attrs
    with expecting():
        pictures = _pictures(found)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda v: f"{v:,.0f}" if 100 <= abs(v) < 1e7 else f"{v:.3g}"
    environment.filters["spelt"] = spelt
    page = environment.from_string((files(__package__) / "report.html").read_text(encoding="utf-8")).render(
        title=title,
        sentences=[_emphasised(sentence) for sentence in found.sentences()],
        data=analysis.data.describe() | dict(analysis.data.source),
        assumptions=analysis.describe(),
        priors=attributes["priors"].splitlines(),
        estimates={name: dict(row) | wording.cells(str(name), row) for name, row in found.estimates.iterrows()},
        r_star_fails=analysis.has_r_star and not found.r_star_holds,
        misses_cases=analysis.assumptions.misses_cases,
        closed=analysis.design.closed,
        story=analysis.design.story,
        attack_rates={size: wording.percent(row) for size, row in found.attack_rates.iterrows()},
        share_periods=found.shares.attrs.get("assumptions"),
        predicted=found.predicted.to_dict("index"),
        notes=found.notes,
        pictures=pictures,
        sampling=found.fit.record["sampling"],
        versions=attributes["versions"],
    )
    with writing(path, overwrite) as partial:
        partial.write_text(page, encoding="utf-8")
