"""Late reports, tests and the outbreak's end, in plain sentences. A function with nothing to say gives no text."""

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.assays import EVERY_ASSAY, Assay
from epimix.analysis.assays import row_of as accuracy_row
from epimix.analysis.parameters import row_names
from epimix.data import TimedData
from epimix.data.clock import to_time
from epimix.data.lab_results import INCONCLUSIVE, POSITIVE
from epimix.reporting.wording import MOST_EFFECTS, moment, percent, probability, rounded, row_of, unit_of_time


def late_reports(analysis: Analysis, estimates: pd.DataFrame) -> str:
    """Say how long reports take."""
    if not analysis.assumptions.delays_reports:
        return ""
    delay = analysis.assumptions.periods["reporting_delay"]
    if not delay.estimated:
        return f"Reports are taken to come {delay.mean:.3g} {unit_of_time(analysis)} after onset, on average."
    mean = rounded(row_of(estimates, "reporting_delay_mean"))
    return f"Reports come {mean} {unit_of_time(analysis)} after onset, on average."


def still_to_come(analysis: Analysis, nowcast: pd.DataFrame) -> str:
    """Say how many people are ill and not yet listed."""
    if nowcast.empty:
        return ""
    data = analysis.data
    assert isinstance(data, TimedData)
    listed = int(data.case.sum())
    totals = nowcast.groupby("draw")["cases"].sum()
    lower, median, upper = totals.quantile([0.025, 0.5, 0.975])
    when = moment(float(np.max(data.end)) - data.resolution, analysis)
    if round(upper) == listed:
        return f"Probably nobody who fell ill by {when} is still to be reported."
    return (
        f"Beside the {listed:,} cases listed, about {median - listed:,.0f} ({lower - listed:,.0f} to "
        f"{upper - listed:,.0f}) more fell ill by {when} and are still to be reported, which makes {median:,.0f} "
        f"({lower:,.0f} to {upper:,.0f}) so far."
    )


def ending(analysis: Analysis, table: pd.DataFrame) -> str:
    """Say how likely the outbreak is to be over, and when it could be declared so."""
    if table.empty:
        return ""
    now = _moment_of(table.index[0], analysis)
    text = f"The chance that the outbreak was over by {now} is {probability(table['chance'].iloc[0])}."
    over_on = table.attrs["over_on"]
    if over_on is not None and over_on != table.index[0]:
        then = _moment_of(over_on, analysis)
        threshold = f"{table.attrs['threshold']:.0%}"
        if analysis.data.has_only_tests:
            text += f" It passes {threshold} by {then}."
        else:
            quiet = probability(table["no_report"][over_on])
            text += f" It passes {threshold} if no case is reported up to {then}, and the chance of none is {quiet}."
    text += " That leaves out any new introduction."
    if "reporting_delay" in analysis.assumptions.periods or analysis.data.has_only_tests:
        return text
    return f"{text} If recent cases are still to be reported, the chance is too high."


def _moment_of(label: float | pd.Timestamp, analysis: Analysis) -> str:
    return moment(to_time(label, analysis.assumptions.origin, "time"), analysis)


def tests(analysis: Analysis, estimates: pd.DataFrame) -> list[str]:
    """Say what the tests found, and how accurate each assay is."""
    results = analysis.data.tests
    if results is None:
        return []
    positive = results.ever_positive(len(analysis.population)).sum()
    text = (
        f"Of {len(results):,} tests of {len(np.unique(results.person)):,} people, "
        f"{np.count_nonzero(results.result == POSITIVE):,} were positive, in {positive:,} people"
    )
    inconclusive = np.count_nonzero(results.result == INCONCLUSIVE)
    if inconclusive:
        text += f", and {inconclusive:,} were inconclusive"
    assays = analysis.assumptions.assays
    if len(assays) > MOST_EFFECTS:
        return [f"{text}.", "The assays' accuracies are in the table."]
    return [f"{text}.", *(_accuracy(name, assay, estimates) for name, assay in assays.items())]


def _accuracy(name: str, assay: Assay, estimates: pd.DataFrame) -> str:
    """Give one assay's sensitivity and specificity."""
    subject = "A test" if name == EVERY_ASSAY else f"The assay {name!r}"
    if assay.by_day:
        best = int(np.argmax(assay.by_day))
        sensitivity = f"up to {_exactly(assay.by_day[best])} of the infected (assumed, on day {best} after infection)"
    else:
        sensitivity = _share_of(row_of(estimates, accuracy_row("sensitivity", name)), "the infected")
    specificity = _share_of(row_of(estimates, accuracy_row("specificity", name)), "the others")
    return f"{subject} is positive in {sensitivity}, and negative in {specificity}."


def _share_of(row: pd.Series, whom: str) -> str:
    """Return a share of some people with its interval, or say that it was assumed. Near 100%, a decimal matters."""
    if row["lower"] == row["upper"]:
        return f"{_exactly(row['median'])} of {whom} (assumed)"
    if row["lower"] > 0.9:
        return f"{row['mean']:.1%} ({100 * row['lower']:.1f} to {row['upper']:.1%}) of {whom}"
    return f"{percent(row)} of {whom}"


def _exactly(share: float) -> str:
    return f"{100 * share:.4g}%"


def detection_by(analysis: Analysis, estimates: pd.DataFrame) -> str:
    """Give the share of infections that are recorded, in each kind of person."""
    by = analysis.assumptions.detection_by
    if by is None:
        return ""
    if len(by.labels) > MOST_EFFECTS:
        return f"The share of infections that are recorded depends on {by.column}, as the table shows."
    rows = zip(row_names("detection", by.labels), by.labels, strict=True)
    parts = [_share_of(row_of(estimates, row), f"infections where {by.column} is {label}") for row, label in rows]
    return f"The list records {', and '.join(parts)}."


def who_is_recorded(analysis: Analysis) -> str:
    """Say what is assumed of how an infection comes to be known."""
    assumptions = analysis.assumptions
    if analysis.data.has_only_tests:
        parts = ["Only the tests say who was infected."]
    elif assumptions.detection_by is not None:
        column = assumptions.detection_by.column
        parts = [f"Each infection is recorded as a case with a chance, the detection, that depends only on {column}."]
    elif assumptions.misses_cases:
        parts = ["Each infection is recorded as a case with the same chance, the detection."]
    else:
        among = " among those whose outcome is known" if analysis.data.unknown_outcome.any() else ""
        parts = [
            f"It is assumed that no case was missed{among}. If some were, more spread happened among close contacts "
            "than is shown."
        ]
    if assumptions.misses_cases and "undetected_infectivity" not in assumptions.estimable:
        parts.append("Those who are not recorded are taken to be as infectious as the cases.")
    if assumptions.delays_reports:
        parts.append("A case is listed after a delay that is alike for everyone and on every day.")
    if analysis.data.tests is not None:
        parts.append("Tests err independently, and who was tested says nothing in itself of who was infected.")
    return " ".join(parts)


def of_last_days(analysis: Analysis) -> str:
    """Say what a forecast takes the last days of the data to be."""
    if analysis.data.has_only_tests:
        return "It counts everyone who becomes infectious, tested or not."
    if analysis.assumptions.delays_reports:
        return "Cases count on the day of their onset, however late they are reported."
    return "It assumes that the last days are fully reported."
