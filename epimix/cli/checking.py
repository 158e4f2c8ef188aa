"""``epimix check``."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epimix.cli import fitting, options
from epimix.cli.analysis_file.merging import Invocation, takes_analysis_file
from epimix.cli.loading import SourceOrAnalysis, facts_of, load_data
from epimix.cli.notation import priors_from
from epimix.cli.options import Options, grouped
from epimix.cli.terminal import say, show_facts, show_warning

if TYPE_CHECKING:
    from epimix.data import Data
    from epimix.errors import Finding


@takes_analysis_file(keys_from=fitting.fit)
@grouped(table=options.table_options, outbreak=options.outbreak_options, assumptions=options.assumption_options)
def check(
    source: SourceOrAnalysis, invocation: Invocation, table: Options, outbreak: Options, assumptions: Options
) -> None:
    """Show what was understood of a file, and what is wrong with it. Given a fit's assumptions, check those too."""
    from epimix.data.cautions import data_cautions
    from epimix.errors import expecting

    priors_from(invocation.recipe.texts("prior"))  # to refuse any in an analysis file that cannot be read
    with expecting() as hints:
        data = load_data(source, table | outbreak, assumptions)
    defaults = {f"default {name}": str(value) for name, value in data.defaults.items()}
    show_facts(facts_of(data, assumptions) | defaults)
    for hint in hints:
        show_warning(hint)

    needed = _missing_periods(data, assumptions)
    if data.tests is not None and "assays" not in assumptions:
        needed.append("--assays")
    if assumptions and not needed:
        cautions = _check_assumptions(data, assumptions)
    else:
        cautions = data_cautions(data)
    for caution in cautions:
        show_warning(caution)

    verdict = _verdict(data, file_in_doubt=bool(hints), complete=not needed)
    if needed:
        verdict += f" A fit needs {' and '.join(needed)}"
        if data.tests is None:
            verdict += " (or --serial-interval); add that here to check the times too."
        else:
            verdict += "; add that here to check it too."
    say(f"\n{verdict}")


def _missing_periods(data: Data, assumptions: Options) -> list[str]:
    """Return the flags of the periods that a fit of these data needs, and that were not given."""
    from epimix.data.timed import TimedData

    given = {*data.defaults, *assumptions}
    if not isinstance(data, TimedData) or "serial_interval" in given:
        return []
    flags = []
    if data.kind == "onsets" and given.isdisjoint({"latent", "incubation"}):
        flags.append("--latent")
    periods_unrecorded = data.fill_removal or data.recorded_at == "removal"
    if periods_unrecorded and given.isdisjoint({"infectious", "infectiousness_profile"}):
        flags.append("--infectious")
    return flags


def _check_assumptions(data: Data, assumptions: Options) -> list[Finding]:
    """Return the cautions of a fit under these assumptions, and refuse a case whom nobody could have infected."""
    import numpy as np

    from epimix.analysis.analysis import Analysis
    from epimix.analysis.cautions import cautions
    from epimix.likelihoods.evaluate import likelihood_of

    analysis = Analysis.of(data, assumptions)
    findings = cautions(analysis)
    if data.timed:
        likelihood_of(analysis).require_sources(np.ones(len(analysis.rows)))
    return findings


def _verdict(data: Data, file_in_doubt: bool, complete: bool) -> str:
    """Return the last words of a check. They are never a plain pass while the file may have been misunderstood."""
    from epimix.reading.unused import DATES, MAY_MATTER, TESTS

    unused = [f"  {heading}: {columns}" for heading, columns in data.source.items() if heading.endswith(MAY_MATTER)]
    sentences = []
    if file_in_doubt:
        sentences.append("The file can be read, but may have been misunderstood: see the warnings.")
    if unused:
        sentences.append("These columns look as if they matter, and a fit ignores them unless a formula names them:")
        sentences += unused
        sentences.append("If one says who was a case, or when, name it with --column ROLE=COLUMN.")
    if any(heading.endswith(TESTS) for heading in data.source):
        sentences.append("To use the results of tests that may be wrong, give --test-columns COLUMN and --assays.")
    if data.timed and any(heading.endswith(DATES) for heading in data.source):
        sentences.append(
            "For the date of a measure, write after(COLUMN) in --susceptibility or --infectivity. For people who come "
            "and go, give --column arrival=COLUMN and --column departure=COLUMN, or --stays."
        )
    if sentences:
        return "\n".join(sentences)
    if complete:
        return "No errors found."
    return "No errors found so far."
