"""``epimix fit``."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from epimix.cli import options
from epimix.cli.analysis_file.merging import Invocation, takes_analysis_file
from epimix.cli.analysis_file.recipe import Recipe
from epimix.cli.analysis_file.text import ATTRIBUTE, NAME, as_toml
from epimix.cli.flags import as_flags
from epimix.cli.loading import SourceOrAnalysis, facts_of, load_data
from epimix.cli.notation import priors_from
from epimix.cli.options import Options, Overwrite, Prior, Seed, grouped, name_of, output_folder
from epimix.cli.showing import show_findings
from epimix.cli.terminal import say, show_facts, show_warning
from epimix.errors import Finding

if TYPE_CHECKING:
    import pandas as pd

    from epimix.data import Data
    from epimix.reporting.findings import Findings
    from epimix.utils.types import Result

FILES = (
    "summary.csv",
    "posterior.nc",
    "report.html",
    NAME,
    "attribution.csv",
    "assumptions.csv",
    "forecast.csv",
    "nowcast.csv",
    "superspreading.csv",
    "who_infected_whom.csv",
    "robustness.csv",
    # Other commands make these from a result, so they must not outlive it.
    "forecast.png",
    "robustness.png",
    "robustness.html",
)


@takes_analysis_file()
@grouped(table=options.table_options, outbreak=options.outbreak_options, assumptions=options.assumption_options)
def fit(
    source: SourceOrAnalysis,
    *,
    invocation: Invocation,
    out: Annotated[Path | None, Option(help="The folder for the results; by default NAME-results.")] = None,
    overwrite: Overwrite = False,
    assumptions: Options,
    likelihood: Annotated[str | None, Option(help="For final sizes: exact or pseudo. Or augmented.")] = None,
    prior: Prior = None,
    shared_group_rate: Annotated[bool, Option("--shared-group-rate", help="One rate for all group types.")] = False,
    table: Options,
    outbreak: Options,
    draws: Annotated[int, Option(help="Draws to keep in each chain.")] = 1000,
    tune: Annotated[int, Option(help="Draws to discard first.")] = 400,
    chains: int = 4,
    cores: Annotated[int | None, Option(help="The most chains at once; by default one a core.")] = None,
    sampler: Annotated[str | None, Option(help="nuts, pymc for pm.sample, or the paper's metropolis.")] = None,
    target_accept: Annotated[float, Option(help="NUTS takes smaller steps as this nears 1.")] = 0.85,
    seed: Seed = None,
    robustness: Annotated[
        bool, Option("--robustness", help="Refit with each flagged assumption relaxed, and write robustness.csv.")
    ] = False,
) -> None:
    """Fit an outbreak, and write summary.csv, posterior.nc, report.html and analysis.toml.

    Where they apply, it adds attribution.csv, assumptions.csv, forecast.csv, nowcast.csv, superspreading.csv and
    who_infected_whom.csv. Given an analysis.toml, it makes that fit again. Flags override the file, and the report says
    what changed.
    """
    folder = output_folder(out or Path(f"{name_of(source)}-results"), FILES, overwrite)
    recipe = invocation.recipe.as_it_stands().seen_from(folder)
    _refuse_to_replace_inputs(recipe)
    data = load_data(source, table | outbreak, assumptions)
    show_facts(facts_of(data, assumptions))
    say("Fitting the model.", stderr=True)

    # The slow imports come only now, so that a mistake in the file is reported at once.
    from epimix.cli.precompiling import Precompiling

    kernels = Precompiling()
    if cores != 1:
        kernels.start(data, {**assumptions, "likelihood": likelihood})
    # ArviZ inspects the whole stack as it loads. Deep inside other imports, that takes seconds.
    import arviz_stats  # noqa: F401

    import epimix as em
    from epimix.cli.analysis_file.changes import Earlier, changes
    from epimix.reporting.findings import Findings

    model = em.build_model(
        data, priors=priors_from(prior), shared_group_rate=shared_group_rate, likelihood=likelihood, **assumptions
    )
    kernels.before_sampling()
    idata = em.sample(
        model,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        sampler=sampler,
        target_accept=target_accept,
        seed=seed,
    )
    say("Working out the answers, and checking them against the data.", stderr=True)
    kernels.finish()
    findings = Findings.of(idata, data=data)
    if robustness:
        _add_robustness(findings, idata, data, cores)
    attributes = idata.posterior.attrs
    recipe = replace(recipe, values={**recipe.values, "seed": int(attributes["seed"])})  # which may have been drawn
    if invocation.written is not None:
        findings.changes = changes(Earlier.beside(invocation.written), recipe, findings)
    show_findings(findings, with_attack_rates=not data.study_design.closed)
    say(f"\n{attributes['assumptions']}\nseed: {attributes['seed']}\n\nPriors\n{attributes['priors']}")
    _write(idata, findings, recipe, name_of(source), overwrite)
    for note in findings.notes:
        show_warning(note)
    *others, last = [file for file in FILES if (folder / file).exists()]
    say(f"\nWrote {', '.join(others)} and {last} in {folder}")


def _add_robustness(findings: Findings, idata: Result, data: Data, cores: int | None) -> None:
    """Add the table of `robustness`. If it cannot be made, that is a finding, and the fit is still written."""
    import epimix as em

    say("Refitting with each flagged assumption relaxed.", stderr=True)
    try:
        findings.robustness = em.robustness(idata, data=data, cores=cores)
    except ValueError as error:
        findings.findings.append(Finding("no_robustness", f"No refits were compared. {error}"))


def _refuse_to_replace_inputs(recipe: Recipe) -> None:
    """Refuse a folder in which a file that is read has the name of one that is written."""
    for path in recipe.all_files():
        if path.casefold() in FILES:
            raise FileExistsError(f"The results would replace the input {recipe.folder / path}. Give another --out.")


def _write(idata: Result, findings: Findings, recipe: Recipe, title: str, overwrite: bool) -> None:
    """Write all the `FILES` that this fit has in the recipe's folder, or none."""
    import epimix as em
    from epimix.reporting.page import write_page
    from epimix.utils.files import write_csv, writing_together
    from epimix.utils.progress import doing

    attributes = idata.posterior.attrs
    attributes[ATTRIBUTE] = as_toml(recipe)
    remarks = (
        "For the record, what was fitted, with the defaults filled in. These lines are not read.\n"
        f"{attributes['assumptions']}\nsampler: {attributes['sampler']}\nversions: {attributes['versions']}\n\n"
        f"Priors\n{attributes['priors']}"
    )
    with doing("Writing the report"), writing_together(recipe.folder, FILES, overwrite) as scratch:
        em.save(idata, scratch / "posterior.nc")
        (scratch / NAME).write_text(as_toml(recipe, remarks), encoding="utf-8")
        for name, table in _tables(idata, findings).items():
            if not table.empty:
                write_csv(table, scratch / name)
        write_page(findings, scratch / "report.html", title, spelt=as_flags)


def _tables(idata: Result, findings: Findings) -> dict[str, pd.DataFrame]:
    """Return the table for each CSV file. One that this fit does not have is empty."""
    import pandas as pd

    import epimix as em

    checks = findings.diagnosis.table().reset_index()
    checks[["finding", "remedy"]] = checks[["finding", "remedy"]].map(as_flags)
    tables = {
        "summary.csv": em.summary(idata).rename_axis("parameter").reset_index(),
        "attribution.csv": findings.shares.reset_index(),
        "assumptions.csv": checks,
        "forecast.csv": findings.forecast,
        "nowcast.csv": findings.nowcast,
        "superspreading.csv": findings.superspreading.reset_index(),
    }
    if not findings.robustness.empty:
        refits = findings.robustness.reset_index()
        tables["robustness.csv"] = refits.assign(note=refits["note"].map(as_flags))
    if findings.by_type:
        by_column = pd.concat({table.attrs["by"]: table for table in findings.by_type}, names=["by"])
        tables["who_infected_whom.csv"] = by_column.reset_index()
    return tables
