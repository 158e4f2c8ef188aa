"""What happened on the calendar, in plain sentences. Each function gives no text if it has nothing to say of a fit."""

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.common_sources import IMPORTED, PlacedSource
from epimix.analysis.trend import Walk
from epimix.data import TimedData
from epimix.data.clock import from_time
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summarise
from epimix.reporting.wording import (
    MOST_EFFECTS,
    count,
    moment,
    percent,
    probability,
    ratio,
    rounded,
    row_of,
    span,
    summary_of,
    term,
)

WEEK = 7  # over which the latest R_t is given. That of one day turns on who happened to be present.
LITTLE_SPREAD = 0.02  # if the share of infections from other cases may be less than this, there is little sign of any


def _spread(analysis: Analysis, counts: pd.DataFrame) -> pd.Series:
    """Summarise the share of infections that came from other cases, given the ``counts`` by draw and route."""
    return summary_of(counts.iloc[:, : len(analysis.levels)].sum(axis=1) / counts.sum(axis=1))


def shows_little_spread(analysis: Analysis, counts: pd.DataFrame) -> bool:
    """Say whether common sources and importation leave next to nothing that other cases must have caused."""
    if counts.empty or not (analysis.assumptions.common_sources or analysis.assumptions.imports):
        return False
    return bool(_spread(analysis, counts)["lower"] < LITTLE_SPREAD)


def little_spread(analysis: Analysis, counts: pd.DataFrame) -> str:
    """Say that there is little sign of spread, in place of the numbers that would describe it."""
    spread = _spread(analysis, counts)
    return (
        f"There is little sign of spread from person to person: it explains {percent(spread)} of the infections. "
        "So the contact rates and R* show only how much spread the data cannot rule out."
    )


def common_source(fit: Fit, source: PlacedSource, estimates: pd.DataFrame, counts: pd.DataFrame) -> list[str]:
    """Say how many people a common source infected, its dose as an attack rate, and what raised the risk."""
    analysis = fit.analysis
    subject = "The common source"
    if source.name != "source":
        subject += f" {source.name!r}"
    when = moment(source.start, analysis)
    found = [f"{subject} dates from {when}."]
    if not counts.empty:
        found = [f"{subject} ({when}) infected about {count(summary_of(counts[source.name]))} people."]

    if source.risk:
        found.append(_source_ratios(source, estimates))

    dose = fit.x[:, analysis.rows.index(f"source_dose[{source.name}]")]
    who = "those exposed to it: its attack rate"
    if source.risk or analysis.assumptions.covariates["susceptibility"]:
        who = "those exposed to it who had none of the factors that change the risk"
    found.append(f"On its own it would infect {percent(summary_of(-np.expm1(-dose)))} of {who}.")
    return found


def _source_ratios(source: PlacedSource, estimates: pd.DataFrame) -> str:
    """Give the ratios of a source's risk, the largest first. Of many, give only those that clearly differ from 1."""
    ratios = estimates.loc[[f"source_ratio[{label}]" for label in source.labels]]
    ratios = ratios.assign(label=source.risk.terms, is_yes_no=np.isin(source.risk.matrix, (0, 1)).all(axis=0))
    shown = ratios.sort_values("median", ascending=False)
    if len(ratios) > MOST_EFFECTS:
        shown = shown[(shown["lower"] > 1) | (shown["upper"] < 1)].head(MOST_EFFECTS)
    if shown.empty:
        return f"None of its {len(ratios)} factors clearly changes the risk."
    parts = [f"by {ratio(row, 'mean')} {term(row['label'], row['is_yes_no'])}" for _, row in shown.iterrows()]
    text = f"The rate of catching it there is multiplied {', and '.join(parts)}."
    if len(shown) < len(ratios):
        text += " The other factors are in the table."
    return text


def importation(analysis: Analysis, estimates: pd.DataFrame, counts: pd.DataFrame) -> str:
    """Say how many people arrived infected."""
    if not analysis.assumptions.imports or counts.empty:
        return ""
    imported = count(summary_of(counts[IMPORTED]))
    arrivals = analysis.may_be_imported.sum()
    text = f"Of the {arrivals:,} who arrived since the start, about {imported} were already infected."
    chance = row_of(estimates, "importation")
    if chance["lower"] < chance["upper"]:
        text += f" The chance of that is {percent(chance)} for each new arrival."
    return text


def change_in_contacts(fit: Fit) -> list[str]:
    """Say how the contact rates changed, in each walk of a trend that was estimated."""
    analysis = fit.analysis
    trend = analysis.assumptions.trend
    if trend is None or trend.is_known:
        return []
    if len(trend.walks) > MOST_EFFECTS:
        return [f"Contact rates were free to change over time, in {len(trend.walks)} separate trends."]
    factors = analysis.values(fit.x)["trend_factor"]
    walks = zip(trend.walks, trend.places, strict=True)
    return [_change_in_walk(analysis, walk, factors[:, place][:, 1:]) for walk, place in walks]


def _change_in_walk(analysis: Analysis, walk: Walk, factors: np.ndarray) -> str:
    """Give the step that differs most clearly from the first, if any does, and the last of a running outbreak.

    ``factors`` are by draw, and by step from the second on. Late in a finished outbreak they are mostly their prior.
    """
    subject = f"Contact rates ({walk.name or ', '.join(walk.routes)})"
    if not walk.edges.size:
        return f"{subject} could not change, since the data span only one step of the trend."
    steps = summarise(dict(enumerate(factors.T)), 0.95)

    def in_step(step: int) -> str:
        factor = ratio(steps.iloc[step], "median")  # the mean of an uncertain step is far above most of its draws
        return f"from {moment(walk.edges[step], analysis)} they were {factor} times those at the start"

    last = len(steps) - 1
    # How far the nearer end of each interval lies from 1, as a ratio. It is above 1 only if the interval leaves 1 out.
    clearness = np.maximum(steps["lower"], 1 / steps["upper"]).to_numpy()
    clearest = int(clearness.argmax())
    if clearness[clearest] <= 1:
        return f"{subject} may or may not have changed: {in_step(last)}."
    change = "rose" if steps["lower"].iloc[clearest] > 1 else "fell"
    text = f"{subject} {change}: in the step {in_step(clearest)}."
    if clearest != last and is_running(analysis):
        text += f" Most recently, {in_step(last)}."
    return text


def is_running(analysis: Analysis) -> bool:
    """Say whether a whole population was observed up to one moment, after which the outbreak may have gone on."""
    data = analysis.data
    if not isinstance(data, TimedData) or not analysis.design.closed:
        return False
    return data.until is not None and np.ndim(data.until) == 0 and bool(np.isfinite(data.until))


def last_week(analysis: Analysis, weekly: pd.DataFrame) -> pd.Series | None:
    """Return the row of R_t for the last week of observation, if anyone was infectious then."""
    data = analysis.data
    assert isinstance(data, TimedData)
    total = weekly.xs("total", level="route")
    if total.index[-1] < from_time(np.max(data.end) - 1.5 * WEEK, data.origin):
        return None
    return total.iloc[-1]


def growth(analysis: Analysis, latest: pd.Series) -> str:
    """Give R_t in the last week of observation, and what it takes for granted."""
    assumptions = analysis.assumptions
    text = (
        f"In the last {span(WEEK, analysis)} observed, each case was infecting {rounded(latest)} others (R_t). The "
        f"outbreak grows while that is above 1, which has a probability of {probability(latest['above_1'])}."
    )
    if not ("reporting_delay" in assumptions.periods or analysis.data.has_only_tests):
        text += " If recent cases are still to be reported, both figures are too low."
    if assumptions.trend:
        return text
    if assumptions.closures:
        return f"{text} Closures aside, contact rates are taken not to have changed."
    return f"{text} Contact rates are taken not to have changed."


def which_moment(analysis: Analysis) -> str:
    """Say which moment the numbers that describe spread are for, if they change over time."""
    if not analysis.moment_in_words:
        return ""
    text = f"Attack rates, infections per case and R* are worked out {analysis.moment_in_words}"
    if analysis.population.stays is not None:
        text += ", as if nobody then came or went"
    return f"{text}."
