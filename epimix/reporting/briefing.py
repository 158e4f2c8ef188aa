"""The questions with which the report and the terminal open, each with its answer, and the findings that follow."""

from collections.abc import Iterable
from typing import NamedTuple

from epimix.errors import Finding, Severity
from epimix.posterior.cautions import DISPERSION_FROM_PRIOR
from epimix.reporting import calendar, differences, measures, observed, robust, sentences, situation, trust
from epimix.reporting.findings import Findings
from epimix.reporting.wording import in_a_list, probability, span

MOST_WARNINGS = 2  # that the briefing quotes, so that it stays on one page
# The kinds of finding that leave R_t in the last week meaningless, each with what the fit lacks.
_HIDE_GROWTH = {
    "assumption_trend": "the change in contacts",
    "assumption_reporting_delay": "late reports",
    "unused_reports": "late reports",
}


class Point(NamedTuple):
    """One question or topic of a briefing."""

    heading: str
    text: str  # with a line for each paragraph
    answer: str = ""  # in a few words, where the heading is a question
    warnings: tuple[Finding, ...] = ()


def subject(found: Findings) -> str:
    """Say in a few words what the briefing is about."""
    analysis = found.fit.analysis
    if calendar.is_running(analysis):
        return f"where it stands, as of {situation.last_day(analysis)}"
    if not analysis.design.closed:
        return "spread in households"
    if found.shows_little_spread:
        return "where people were infected"
    return "where it spread"


def points(found: Findings) -> list[Point]:
    """Return the points that apply to this kind of fit. `how_far_to_trust` goes with them."""
    analysis = found.fit.analysis
    changes = _in_paragraphs("Since last time", found.changes)
    causes = [_common_sources(found), _measures(found), _who(found)]
    if calendar.is_running(analysis):
        now = [_growth(found), _where_now(found), _worst_hit(found)]
        chosen = [_cases_so_far(found), changes, *now, *causes, _outlook(found), _ending(found)]
    elif analysis.design.closed:
        chosen = [_cases(found), changes, _where(found), _worst_hit(found), *causes, _spread(found)]
    else:
        chosen = [_cases(found), changes, _spread(found), _where(found), *causes]
    return [point for point in chosen if point.text or point.answer]


def how_far_to_trust(found: Findings) -> Point:
    """Return the verdict, what was checked, what the refits showed, and the gravest warnings."""
    was_simulated = not found.predicted.empty
    checked = _joined(trust.what_was_checked(found.findings, found.diagnosis, was_simulated, found.fit.analysis))
    parts = [_joined([checked, trust.what_ranges_are(found.fit.analysis)]), *robust.sentences(found.robustness)[:1]]
    if found.findings and gravest(found) < Severity.MISFIT:  # or else the verdict has said as much
        parts.append("But take note:")
    verdict = trust.verdict(found.findings, was_checked=was_simulated or bool(found.diagnosis.checks))
    return Point("How far to trust this", "\n".join(parts), verdict, tuple(found.findings[:MOST_WARNINGS]))


def gravest(found: Findings) -> Severity:
    """Return the severity of the gravest finding."""
    return max((finding.severity for finding in found.findings), default=Severity.NOTE)


def further_points(found: Findings) -> list[Point]:
    """Return the findings for which the briefing has no room."""
    analysis = found.fit.analysis
    estimates = found.estimates
    chosen = []
    if calendar.is_running(analysis):
        if not found.recent_shares.empty:  # or else the briefing has it
            whole = [sentences.where(analysis, found.shares), sentences.how_many(analysis, found.counts)]
            chosen.append(_point("The whole outbreak", whole))
        chosen.append(_spread(found))
    if found.recent_shares.empty:
        chosen.append(_point("Infections by route", [sentences.how_many(analysis, found.counts)]))
    if not analysis.data.has_only_tests:
        chosen.append(_point("Tests", observed.tests(analysis, estimates)))
    recording = [observed.late_reports(analysis, estimates), observed.detection_by(analysis, estimates)]
    chosen.append(_point("Recording", recording))
    if not found.shows_little_spread:
        pairs = [*differences.mixing(analysis, estimates), *map(differences.commonest_pair, found.by_type)]
        unequal = [
            differences.superspreading(analysis, found.superspreading),
            differences.dispersion(analysis, estimates, DISPERSION_FROM_PRIOR in found.findings),
        ]
        chosen += [_point("Who infected whom", pairs), _point("Superspreading", unequal)]
    return [point for point in chosen if point.text]


def _joined(parts: Iterable[str]) -> str:
    return " ".join(filter(None, parts))


def _point(heading: str, parts: Iterable[str], answer: str = "") -> Point:
    return Point(heading, _joined(parts), answer)


def _in_paragraphs(heading: str, paragraphs: Iterable[str]) -> Point:
    return Point(heading, "\n".join(filter(None, paragraphs)))


def _cases(found: Findings) -> Point:
    analysis = found.fit.analysis
    return _point("Cases", [situation.listed_cases(analysis), situation.housemates(analysis), *_unlisted(found)])


def _cases_so_far(found: Findings) -> Point:
    analysis = found.fit.analysis
    parts = [situation.last_two_weeks(analysis), *_unlisted(found)]
    return _point("Cases so far", parts, situation.cases_so_far(analysis, found.nowcast))


def _unlisted(found: Findings) -> list[str]:
    """Say how many were infected in all and, if only tests tell, what those found."""
    analysis = found.fit.analysis
    infections = sentences.hidden_infections(analysis, found.estimates)
    if analysis.data.has_only_tests:
        return [*observed.tests(analysis, found.estimates), infections]
    return [infections]


def _growth(found: Findings) -> Point:
    heading = "Is it growing?"
    analysis = found.fit.analysis
    if found.weekly.empty:
        return _point(heading, calendar.change_in_contacts(found.fit))
    latest = calendar.last_week(analysis, found.weekly)
    if latest is None:
        return _point(heading, [f"Probably nobody was infectious in the last {span(calendar.WEEK, analysis)}."], "No.")
    answer = situation.yes_or_no(latest["above_1"])
    if latest["above_1"] < situation.LIKELY:
        answer = situation.if_up_to_date(analysis, answer)
    lacks = {_HIDE_GROWTH[finding.kind] for finding in found.findings if finding.kind in _HIDE_GROWTH}
    if lacks:
        answer = f"Not known until the fit allows for {in_a_list(sorted(lacks))}."
    return _point(heading, [calendar.growth(analysis, latest), *calendar.change_in_contacts(found.fit)], answer)


def _where(found: Findings) -> Point:
    analysis = found.fit.analysis
    parts = [sentences.where(analysis, found.shares), calendar.importation(analysis, found.estimates, found.counts)]
    return _point("Where people were infected", parts)


def _where_now(found: Findings) -> Point:
    heading = "Where is it spreading now?"
    analysis = found.fit.analysis
    parts = [situation.where_now(analysis, found.recent, found.recent_shares)]
    answer = ""
    if not found.recent_shares.empty:
        answer = situation.leading_route(analysis, found.recent)
    elif not found.shares.empty:
        parts.append(f"Over the whole outbreak: {sentences.by_route(analysis, found.shares)}.")
    imported = calendar.importation(analysis, found.estimates, found.counts)
    return _in_paragraphs(heading, [_joined(parts), imported])._replace(answer=answer)


def _worst_hit(found: Findings) -> Point:
    return _in_paragraphs("Worst-hit groups", situation.worst_hit_groups(found.fit.analysis))


def _common_sources(found: Findings) -> Point:
    paragraphs = []
    for source in found.fit.analysis.assumptions.common_sources:
        paragraphs.append(_joined(calendar.common_source(found.fit, source, found.estimates, found.counts)))
    return _in_paragraphs("Common sources", paragraphs)


def _measures(found: Findings) -> Point:
    analysis = found.fit.analysis
    paragraphs = measures.closures(analysis, found.estimates, found.lifted)
    if "after" in analysis.assumptions.on_calendar:
        paragraphs.append(_joined(sentences.effects(analysis, found.estimates, dated=True)))
    if not paragraphs and calendar.is_running(analysis):
        paragraphs = ["The fit was told of no closure, and of no measure with a date."]
    return _in_paragraphs("What the measures did", paragraphs)


def _who(found: Findings) -> Point:
    analysis = found.fit.analysis
    return _point("Who catches and spreads it", sentences.effects(analysis, found.estimates, dated=False))


def _spread(found: Findings) -> Point:
    heading = "How readily it spreads"
    analysis = found.fit.analysis
    if found.shows_little_spread:
        return _point(heading, [calendar.little_spread(analysis, found.counts)])
    parts = [sentences.at_home(analysis, found.attack_rates, has_shares=not found.shares.empty)]
    if sentences.rises_too_fast(found.predicted):
        parts.append("It rises more with household size in the model than in the data.")
    if not sentences.r_star_is_per_case(found.fit, found.estimates):  # or else the two would say the same
        parts.append(sentences.direct_infections(analysis, found.secondary))
    parts += [sentences.threshold(found.fit, found.estimates), calendar.which_moment(analysis)]
    if not calendar.is_running(analysis):  # or else it goes with the growth
        parts += calendar.change_in_contacts(found.fit)
    return _point(heading, parts)


def _outlook(found: Findings) -> Point:
    analysis = found.fit.analysis
    return _point(f"The next {span(sentences.HORIZON, analysis)}", [sentences.outlook(analysis, found.forecast)])


def _ending(found: Findings) -> Point:
    heading = "Is it over?"
    analysis = found.fit.analysis
    if not found.ending.empty:
        chance = found.ending["chance"].iloc[0]
        answer = situation.yes_or_no(chance)
        if chance >= situation.LIKELY:
            answer = situation.if_up_to_date(analysis, answer)
        return _point(heading, [observed.ending(analysis, found.ending)], answer)
    if found.forecast.empty:
        return _point(heading, [])
    # To be over it must at least be quiet, so that chance is a bound.
    quiet = found.chance_of_no_case
    text = f"The chance of even {span(sentences.HORIZON, analysis)} with no new case is {probability(quiet)}."
    return _point(heading, [text], situation.yes_or_no(quiet))
