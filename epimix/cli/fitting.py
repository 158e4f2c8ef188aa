"""``epimix fit`` and ``epimix check``."""

from __future__ import annotations

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from epimix.cli import options
from epimix.cli.options import Options, Overwrite, Prior, Seed, grouped
from epimix.cli.terminal import as_flags, say, show_facts, show_shares, show_table, show_warning

if TYPE_CHECKING:
    from epimix.data import Data

Source = Annotated[str, Argument(help="A file (CSV, Excel, Stata and more), or a bundled dataset such as hagelloch.")]


def _load(source: str, reading: Options, assumptions: Options) -> Data:
    """The data as they will be analysed."""
    data = _read(source, reading)
    if "serial_interval" in assumptions and data.timed:
        from epimix.analysis.analysis import whole_day_onsets

        return whole_day_onsets(data)
    return data


def _read(source: str, reading: Options) -> Data:
    from epimix import datasets
    from epimix.reading.line_list import read

    if Path(source).is_file():
        return read(source, **reading)
    if source not in datasets.names():
        raise FileNotFoundError(f"There is no file or dataset {source!r}. The datasets: {', '.join(datasets.names())}.")
    data = datasets.load(source)
    if reading == {"kind": "final_size"}:
        return data.final_size()
    if reading and reading != {"design": data.design}:
        raise ValueError(f"{source} is a bundled dataset, already read, so {', '.join(reading)} cannot be changed.")
    return data


@grouped(table=options.table_options, outbreak=options.outbreak_options, assumptions=options.assumption_options)
def check(source: Source, table: Options, outbreak: Options, assumptions: Options) -> None:
    """Show what was understood of a file, and what is wrong with it. Given a fit's assumptions, check those too."""
    from epimix.data.cautions import data_cautions
    from epimix.errors import expecting

    with expecting() as hints:
        data = _load(source, table | outbreak, assumptions)
    show_facts(data.describe() | dict(data.source) | {f"default {k}": str(v) for k, v in data.defaults.items()})
    needed = {"latent": data.kind == "onsets", "infectious": getattr(data, "fill_removal", False)}
    needed["infectious"] |= getattr(data, "recorded_at", "") == "removal"
    stand_ins = {"latent": "incubation", "infectious": "infectiousness_profile"}
    given = {*data.defaults, *assumptions}
    needs = [f"--{name}" for name in needed if needed[name] and not {name, stand_ins[name], "serial_interval"} & given]
    for hint in hints:
        show_warning(hint)
    for note in _check_assumptions(data, assumptions) if assumptions and not needs else data_cautions(data):
        show_warning(note)
    if needs:
        say(
            f"\nNo errors found so far. A fit needs {' and '.join(needs)} (or --serial-interval); add that here to "
            "check the times too."
        )
    else:
        say("\nNo errors found.")


def _check_assumptions(data: Data, assumptions: Options) -> list[str]:
    import numpy as np

    from epimix.analysis.analysis import Analysis
    from epimix.analysis.cautions import cautions
    from epimix.likelihoods.evaluate import likelihood_of

    notes = cautions(analysis := Analysis.of(data, assumptions))
    if data.timed:
        likelihood_of(analysis).require_sources(np.ones(len(analysis.rows)))
    return notes


@grouped(table=options.table_options, outbreak=options.outbreak_options, assumptions=options.assumption_options)
def fit(
    source: Source,
    *,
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
    sampler: Annotated[str | None, Option(help="nuts, or metropolis for the paper's algorithm.")] = None,
    target_accept: Annotated[float, Option(help="NUTS takes smaller steps as this nears 1.")] = 0.85,
    seed: Seed = None,
) -> None:
    """Fit an outbreak, and write summary.csv, posterior.nc and report.html."""
    from epimix.utils.files import refuse_existing, require_folder, write_csv, writing_together

    name = Path(source).stem if Path(source).is_file() else source
    folder = out or Path(f"{name}-results")
    files = ("summary.csv", "posterior.nc", "report.html")
    require_folder(folder)
    if not overwrite:
        refuse_existing(*(folder / file for file in files))
    data = _load(source, table | outbreak, assumptions)
    show_facts(data.describe() | dict(data.source))
    say("Fitting the model.", stderr=True)

    from epimix.cli.precompiling import precompile

    if cores != 1:
        precompile()
    import pandas as pd

    import epimix as em
    from epimix.reporting.findings import Findings
    from epimix.reporting.page import write_page
    from epimix.reporting.wording import cells
    from epimix.utils.progress import doing

    priors = options.priors_from(prior)
    model = em.build_model(
        data, priors=priors, shared_group_rate=shared_group_rate, likelihood=likelihood, **assumptions
    )
    sampling: Options = {"draws": draws, "tune": tune, "chains": chains, "cores": cores, "sampler": sampler}
    idata = em.sample(model, **sampling, target_accept=target_accept, seed=seed)
    summary, attributes = em.summary(idata), idata.posterior.attrs
    say("Working out the answers, and checking them against the data.", stderr=True)
    found = Findings.of(idata)
    say(
        "\n"
        + "\n".join(
            textwrap.fill(sentence, 100, initial_indent="* ", subsequent_indent="  ") for sentence in found.sentences()
        )
    )
    show_shares(found.shares)
    rows = {name: dict(row) | cells(str(name), row) for name, row in found.estimates.iterrows()}
    columns = ["mean", "sd", "lower", "upper", "ess_bulk", "r_hat", "meaning"]
    show_table(pd.DataFrame.from_dict(rows, "index")[columns], "Posterior, with 95% intervals")
    if not data.study_design.closed and len(found.attack_rates):
        show_table(found.attack_rates[["mean", "sd", "lower", "upper"]], "Secondary attack rate")
    say(f"\n{attributes['assumptions']}\nseed: {attributes['seed']}\n\nPriors\n{attributes['priors']}")
    with doing("Writing the report"), writing_together(folder, files, overwrite) as new:
        em.save(idata, new / "posterior.nc")
        write_csv(summary.rename_axis("parameter").reset_index(), new / "summary.csv")
        write_page(found, new / "report.html", name, spelt=as_flags)
    for note in found.notes:
        show_warning(note)
    say(f"\nWrote summary.csv, posterior.nc and report.html in {folder}")
