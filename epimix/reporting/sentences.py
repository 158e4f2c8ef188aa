"""A fit's answers in plain sentences. Each function gives an empty text if it has nothing to say of this fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epimix.analysis.after import afters_in
from epimix.analysis.analysis import Analysis
from epimix.analysis.common_sources import IMPORTED
from epimix.analysis.parameters import parameter_of, row_names
from epimix.answers.checks import TIE
from epimix.answers.forecast import forecast_summary
from epimix.answers.statistics import SIZE_TREND
from epimix.data import TimedData
from epimix.data.final_size import may_be_index
from epimix.data.levels import Level
from epimix.posterior.draws import posterior_rows
from epimix.posterior.fit import Fit
from epimix.reporting.wording import (
    MOST_EFFECTS,
    count,
    in_a_list,
    label_of,
    moment,
    percent,
    probability,
    rounded,
    row_of,
    span,
    summary_of,
    term,
)

HORIZON = 14  # of the forecast
EFFECTS = {"susceptibility_ratio": "The rate of catching it", "infectivity_ratio": "The rate of passing it on"}
MOST_ROUTES = 5  # that are named
SMALL_SHARE = 0.1  # of a group or of the households, that one generation may infect if R* is to be believed


def hidden_infections(analysis: Analysis, estimates: pd.DataFrame) -> str:
    """Say how many people were infected, if that may be more than were recorded."""
    if "infections" not in estimates.index:
        return ""
    data = analysis.data
    infections = row_of(estimates, "infections")
    recorded = int(data.case.sum())
    if data.has_only_tests:
        return f"Allowing for the tests' errors and gaps, about {count(infections)} people were infected."
    if infections["upper"] <= recorded:
        return ""
    text = f"About {count(infections)} people were infected"
    if not (analysis.assumptions.misses_cases or analysis.assumptions.delays_reports) and data.unknown_outcome.any():
        text += f": the {recorded:,} cases, and some of the {data.unknown_outcome.sum():,} whose outcome is unknown."
    elif analysis.assumptions.delays_reports:
        text += " in all."
    else:
        text += f", of whom {recorded:,} were recorded."
    if isinstance(data, TimedData) and data.until is not None and analysis.design.closed:
        text += " That includes those who were not yet ill."
    return text


def where(analysis: Analysis, shares: pd.DataFrame) -> str:
    """Say what share of the infections came by each route."""
    if shares.empty:
        return ""
    subject = "Of the infections"
    if analysis.data.index_case.any() or may_be_index(analysis.data).any():
        subject += " (index cases aside)"
    return f"{subject}, {by_route(analysis, shares)}."


def how_many(analysis: Analysis, counts: pd.DataFrame) -> str:
    """Give the number of infections by each of the largest routes, from the ``counts`` by draw and route."""
    if counts.empty:
        return ""
    largest = counts.mean().sort_values(ascending=False).index[:MOST_ROUTES]
    parts = [f"{count(summary_of(counts[route]))} {place(analysis, route)}" for route in largest]
    return f"The number infected is about {in_a_list(parts)}."


def by_route(analysis: Analysis, shares: pd.DataFrame) -> str:
    """Return a clause with the share of each route, the largest first."""
    ranked = shares.sort_values("mean", ascending=False)
    largest, *others = ranked.index
    parts = [f"{percent(row_of(ranked, largest))} happened {place(analysis, largest)}"]
    for route in others[: MOST_ROUTES - 1]:
        parts.append(f"{percent(row_of(ranked, route))} {place(analysis, route)}")
    if len(ranked) > MOST_ROUTES:
        parts.append("the rest elsewhere")
    return in_a_list(parts)


def place(analysis: Analysis, route: str) -> str:
    """Return where infections by this route happen, such as "at home"."""
    population = analysis.population
    if route == "household":
        return "at home"
    if route == "background":
        if analysis.design.closed:
            return "outside the population"
        return "outside the home"
    if route == IMPORTED and analysis.assumptions.imports:
        return "before arrival"
    if route not in population.routes:
        return "through the common source" if route == "source" else f"through {route!r}"
    if route == "community":
        if population.stays is not None and not population.has_households:  # in a hospital it is not the town
            return "from anyone else present"
        if population.group_types and not population.has_households:
            return "in the population at large"
        return "in the wider community"
    if route in population.group_levels and len(population.group_levels[route].units) > 1:
        return f"within the same {route}"
    return f"in {route}"


def at_home(analysis: Analysis, attack_rates: pd.DataFrame, has_shares: bool) -> str:
    """Give the secondary attack rate in a household of the median size, or say that households are not known."""
    population = analysis.snapshot.population
    if attack_rates.empty:
        if has_shares and not population.has_households and analysis.population.stays is None:
            return "Households are not known, so the shares by route include any spread at home."
        return ""
    sizes = population.residents[population.household_sizes > 1]
    size = int(np.quantile(sizes, 0.5, method="lower"))
    return (
        f"When one person brings it into a typical household, of {size}, spread at home infects "
        f"{percent(row_of(attack_rates, size))} of the others: the secondary attack rate."
    )


def effects(analysis: Analysis, estimates: pd.DataFrame, dated: bool) -> list[str]:
    """Give the estimated ratios of the terms with ``after()``, or of the others, on catching it and passing it on."""
    is_dated = np.array([bool(afters_in(label_of(row))) for row in estimates.index])
    estimated = estimates[(estimates["lower"] < estimates["upper"]) & (is_dated == dated)]
    found = []
    for parameter, subject in EFFECTS.items():
        rows = [row for row in estimated.index if parameter_of(row) == parameter]
        if len(rows) > MOST_EFFECTS:
            found.append(f"{subject} has {len(rows)} ratios, which are in the table of estimates.")
        elif rows:
            parts = [f"by {rounded(row_of(estimated, row))} {_whom(analysis, row)}" for row in rows]
            found.append(f"{subject} is multiplied {', and '.join(parts)}.")
            found += [_no_clear_change(row, row_of(estimated, row)) for row in rows]
    return found


def _whom(analysis: Analysis, row: str) -> str:
    """Say whom a ratio is for."""
    covariates = analysis.assumptions.covariates[parameter_of(row).removesuffix("_ratio")]
    values = covariates.matrix[:, list(covariates.terms).index(label_of(row))]
    return term(label_of(row), is_yes_no=bool(np.isin(values, (0, 1)).all()))


def _no_clear_change(row: str, ratio: pd.Series) -> str:
    """Say so if a measure with a date, such as a vaccine, has a ratio that may be 1."""
    afters = afters_in(label_of(row))
    if not afters or not ratio["lower"] < 1 < ratio["upper"]:
        return ""
    return f"The range includes 1, so the data show no clear change after {afters[0].column}."


def by_size(analysis: Analysis, predicted: pd.DataFrame) -> str:
    """Say that the attack rate's rise with household size is assumed, if it is, and whether the data show it."""
    if "size_exponent" in analysis.labels or SIZE_TREND not in predicted.index:
        return ""
    text = (
        "Its rise with size is assumed, and is no finding: each pair of housemates is taken to meet as often in a "
        "large household as in a small one."
    )
    if rises_too_fast(predicted):
        return f"{text} The data show less of a rise, if any."
    return text


def rises_too_fast(predicted: pd.DataFrame) -> bool:
    """Say whether housemates' attack rate rises less with size in the data than in 97.5% of the simulations."""
    if SIZE_TREND not in predicted.index:
        return False
    trend = row_of(predicted, SIZE_TREND)
    return bool(trend["observed"] < trend["lower"] - TIE)


def direct_infections(analysis: Analysis, secondary: pd.DataFrame) -> str:
    """Say how many people one case infects."""
    if secondary.empty:
        return ""
    text = f"If nobody is immune, one case directly infects {rounded(row_of(secondary, 'total'))} people"
    if "lambda_C" not in analysis.labels:
        return f"{text} at home."
    return f"{text}."


def threshold(fit: Fit, estimates: pd.DataFrame) -> str:
    """Give R* and the chance that it is above 1, or say why that cannot be done."""
    analysis = fit.analysis
    if "lambda_C" not in analysis.labels:
        return "These data say nothing of spread between households."
    rows = posterior_rows(fit.result)
    chances = {row: (draws > 1).mean() for row, draws in rows.items() if parameter_of(row) == "R_star"}
    if not chances:
        return ""
    if not r_star_holds(fit, estimates):
        return "The groups or the population are too small for the threshold R* to mean much here."
    if len(chances) > 1:
        above = sum(chance > 0.5 for chance in chances.values())
        return f"Large outbreaks can probably happen (R* is above 1) in {above} of the {len(chances)} populations."
    row, chance = chances.popitem()
    r_star = rounded(row_of(estimates, row))
    if analysis.population.has_households:
        text = f"Early on, each affected household led to {r_star} more (R*)."
    else:
        text = f"Early on, each case led to {r_star} more (R*), if every contact was with someone new."
    return f"{text} Large outbreaks need that to be above 1, which has a probability of {probability(chance)}."


def r_star_is_per_case(fit: Fit, estimates: pd.DataFrame) -> bool:
    """Say whether `threshold` gives one R*, and that counts people and not households."""
    if fit.analysis.population.has_households or "R_star" not in estimates.index:
        return False
    return r_star_holds(fit, estimates)


def r_star_holds(fit: Fit, estimates: pd.DataFrame) -> bool:
    """Say whether most contacts outside the home are with someone new, as R* takes them all to be."""
    analysis = fit.analysis
    population = analysis.snapshot.population
    r_star = max(row_of(estimates, row)["median"] for row in estimates.index if parameter_of(row) == "R_star")
    households_in_outbreak = len(population.household_labels) / max(len(population.outbreak_labels), 1)
    shares_reached = [r_star / households_in_outbreak]
    if analysis.design.closed:
        infectious_period = analysis.period("infectious", fit.median).mean
        rates = dict(zip(analysis.rows, fit.median, strict=True))
        for level in (population.levels[route] for route in analysis.routes[: len(analysis.levels)]):
            if level.rate != "lambda_H" and (level.unit >= 0).any():
                contacts = rates[level.rate] * infectious_period * _mean_mixing_ratio(analysis, level, rates)
                # A pair's weight is 1 over the size of its group.
                shares_reached.append(contacts * level.weight[level.unit >= 0].mean())
    return bool(max(shares_reached) <= SMALL_SHARE)


def _mean_mixing_ratio(analysis: Analysis, level: Level, values: Mapping[str, float]) -> float:
    """Return roughly how a level's rate for a random pair of people compares with that for its reference pair."""
    mixing = analysis.snapshot.mixing
    if mixing is None:
        return 1.0
    for part in mixing.parts:
        if level.name not in part.routes:
            continue
        people = np.bincount(part.types.label_of[level.unit >= 0], minlength=len(part.types.labels))
        pairs = np.triu(np.outer(people, people)) + np.triu(np.outer(people, people), 1)  # mixed ones come both ways
        ratios = [1.0, *(values[row] for row in row_names("mixing_ratio", part.labels))]
        return float(np.dot(ratios, [pairs[pair] for pair in part.meeting]) / pairs.sum())
    return 1.0


def outlook(analysis: Analysis, forecast: pd.DataFrame) -> str:
    """Say how many new cases to expect."""
    if forecast.empty:
        return ""
    data = analysis.data
    assert isinstance(data, TimedData)
    when = f"{span(HORIZON, analysis)} after {moment(float(np.max(data.end)) - data.resolution, analysis)}"
    cases = row_of(forecast_summary(forecast), "baseline")
    expected = f"{cases['median']:,.0f} ({cases['lower']:,.0f} to {cases['upper']:,.0f})"
    what = "new cases"
    if data.has_only_tests:
        what = "more people to become infectious, tested or not,"
    elif analysis.assumptions.delays_reports:
        what = "more cases to fall ill"
    text = f"{forecast_premise(analysis).capitalize()}, expect {expected} {what} in the {when}."
    if analysis.population.stays is None:
        return text
    return f"{text} That is with no arrival or departure but those listed."


def forecast_premise(analysis: Analysis) -> str:
    """Say what a forecast takes for granted."""
    trend = analysis.assumptions.trend
    if trend is None or trend.is_known:
        return "if nothing changes"
    return "if contact rates drift up or down from their latest level"
