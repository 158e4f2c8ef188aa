"""How an outbreak stands, in plain sentences. Each function gives an empty text if it has nothing to say of a fit."""

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.answers.checks import further_cases
from epimix.answers.counting import lists_onsets
from epimix.answers.present import GroupCount, hit_lately, recent_cases, worst_hit
from epimix.data import TimedData
from epimix.data.stays import StayTable
from epimix.reporting.calendar import WEEK, is_running
from epimix.reporting.sentences import by_route, place
from epimix.reporting.wording import count, in_a_list, moment, span, summary_of

MOST_GROUPS = 3  # that are named
LIKELY = 0.75  # the chance from which an answer is "probably"
SURE = 0.95  # and from which it is plain


def yes_or_no(chance: float) -> str:
    """Answer a question in a word or two, given the chance of yes."""
    if chance >= SURE:
        return "Yes."
    if chance >= LIKELY:
        return "Probably."
    if chance > 1 - LIKELY:
        return "Too close to call."
    if chance > 1 - SURE:
        return "Probably not."
    return "No."


def if_up_to_date(analysis: Analysis, answer: str) -> str:
    """Qualify a reassuring answer, if the fit was not told how late reports come."""
    if "reporting_delay" in analysis.assumptions.periods or analysis.data.has_only_tests:
        return answer
    return f"{answer.removesuffix('.')}, if the list is up to date."


def last_day(analysis: Analysis) -> str:
    """Return the last date or time that was observed."""
    data = analysis.data
    assert isinstance(data, TimedData)
    return moment(float(np.max(data.end)) - data.resolution, analysis)


def listed_cases(analysis: Analysis) -> str:
    """Count the cases in the data."""
    data = analysis.data
    if data.has_only_tests:
        return ""
    cases = int(data.case.sum())
    people = len(analysis.population)
    if not analysis.design.closed:
        households = len(analysis.population.household_sizes)
        return f"The study has {cases:,} cases among {people:,} people, in {households:,} households."
    text = f"The list has {cases:,} cases among {people:,} people ({cases / people:.0%})"
    if not (isinstance(data, TimedData) and lists_onsets(data)) or np.isnan(data.onset).all():
        return f"{text}."
    first = moment(np.nanmin(data.onset), analysis)
    return f"{text}, with onsets from {first} to {moment(np.nanmax(data.onset), analysis)}."


def housemates(analysis: Analysis) -> str:
    """Count the further cases in the households of a study."""
    further = further_cases(analysis, analysis.data.case)
    ill = int(further.ill.sum())
    at_risk = int(further.at_risk.sum())
    if analysis.design.closed or analysis.data.has_only_tests or not at_risk:
        return ""
    return (
        f"Of those cases, {analysis.data.case.sum() - ill:,} count as first in their households. Of their {at_risk:,} "
        f"housemates at risk, {ill:,} ({ill / at_risk:.0%}) became cases, wherever they caught it."
    )


def cases_so_far(analysis: Analysis, nowcast: pd.DataFrame) -> str:
    """Count the cases of a running outbreak, with those who are still to be reported."""
    if analysis.data.has_only_tests:
        return ""
    listed = int(analysis.data.case.sum())
    if nowcast.empty:
        return f"{listed:,} listed."
    lower, median, upper = nowcast.groupby("draw")["cases"].sum().quantile([0.025, 0.5, 0.975]).round().astype(int)
    if upper == listed:
        return f"{listed:,} listed, and probably none still to be reported."
    return (
        f"About {median:,} ({lower:,} to {upper:,}): {listed:,} listed, and {median - listed:,} still to be reported."
    )


def last_two_weeks(analysis: Analysis) -> str:
    """Give the attack rate so far, and count the listed onsets of the last week and of the one before."""
    data = analysis.data
    if not (isinstance(data, TimedData) and lists_onsets(data)):
        return ""
    last = recent_cases(data, WEEK).sum()
    before = recent_cases(data, 2 * WEEK).sum() - last
    onsets = "1 onset" if last == 1 else f"{last:,} onsets"
    text = (
        f"The list has {data.case.mean():.0%} of the {len(data.population):,} people as cases, with {onsets} in "
        f"the last {span(WEEK, analysis)} and {before:,} in the {WEEK} before."
    )
    if "reporting_delay" in analysis.assumptions.periods:
        return text
    return f"{text} Any who are still to be reported are not counted."


def leading_route(analysis: Analysis, recent: pd.DataFrame) -> str:
    """Name the route of most of the ``recent`` infections, which are by draw and route, if one clearly leads."""
    leader = str(recent.mean().idxmax())
    if (recent[leader] > recent.drop(columns=leader).max(axis=1)).mean() < LIKELY:
        return "No setting clearly leads."
    if (recent[leader] > recent.sum(axis=1) / 2).mean() >= LIKELY:
        return f"Mostly {place(analysis, leader)}."
    return f"More {place(analysis, leader)} than anywhere else."


def where_now(analysis: Analysis, recent: pd.DataFrame, shares: pd.DataFrame) -> str:
    """Say how many were infected in the last week and, if there are ``shares`` of those, by which routes."""
    if recent.empty:
        return ""
    what = "fell ill" if analysis.assumptions.whole_days else "were infected"
    infections = count(summary_of(recent.sum(axis=1)))
    text = f"About {infections} people {what} in the last {span(WEEK, analysis)}, listed or not."
    if shares.empty:
        return f"{text} That is too few to say where."
    return f"{text} Of those infections, {by_route(analysis, shares)}."


def worst_hit_groups(analysis: Analysis) -> list[str]:
    """Name the groups with the highest attack rates and, in a running outbreak, those with the most cases lately."""
    data = analysis.data
    population = analysis.population
    if not analysis.design.closed or len(population.group_labels) < 2:
        return []
    if data.case.all():
        return ["Everyone listed was a case, so no group stands out."]
    groups = worst_hit(data)[:MOST_GROUPS]
    if not groups:
        return []
    parts = [
        f"{_name(group)} ({group.affected:,} of {group.people:,}, {group.affected / group.people:.0%})"
        for group in groups
    ]
    what = "By positives among those tested" if data.has_only_tests else "By attack rate"
    anyone_moved = population.stays is not None and _anyone_moved(population.stays)
    if anyone_moved:
        what += ", counting all who ever stayed there, wherever they caught it"
    found = [f"{what}: {in_a_list(parts)}."]
    if isinstance(data, TimedData) and is_running(analysis) and lists_onsets(data):
        lately = [f"{_name(group)} ({group.affected:,})" for group in hit_lately(data, WEEK)[:MOST_GROUPS]]
        if lately:
            found.append(f"By onsets in the last {span(WEEK, analysis)}: {in_a_list(lately)}.")
    return found


def _name(group: GroupCount) -> str:
    """Return a group's label, after its type unless the label has that in it."""
    if group.group_type.casefold() in group.label.casefold():
        return group.label
    return f"{group.group_type} {group.label}"


def _anyone_moved(stays: StayTable) -> bool:
    first_groups = stays.group[stays.first]
    return bool((stays.group != first_groups[stays.person]).any())
