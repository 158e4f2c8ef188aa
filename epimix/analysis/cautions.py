"""Signs that the data and the assumptions are not what the user meant, though they can be fitted."""

from collections.abc import Iterator
from contextlib import suppress
from numbers import Real

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import share_below
from epimix.data import TimedData
from epimix.data.cautions import data_cautions
from epimix.data.clock import show_time
from epimix.data.final_size import may_be_index
from epimix.errors import DataError
from epimix.utils.rows import distinct

CODES = (9, 99, 999, 9999)  # with either sign, they often stand for "unknown"
PSEUDO_BIAS = (
    "The pseudolikelihood credits community spread to groups, so lambda_G is too high and lambda_C too low. "
    "To split them, fit with likelihood='exact'."
)


def biases(analysis: Analysis) -> list[str]:
    return [PSEUDO_BIAS] if analysis.likelihood == "pseudo" and "lambda_G" in analysis.labels else []


def cautions(analysis: Analysis) -> list[str]:
    """What a user should know before any fit, in plain words."""
    found = [*data_cautions(analysis.data), *biases(analysis)]
    for general in (_coded_covariates, _households):
        found += general(analysis)
    if isinstance(analysis.data, TimedData):
        for check in (_still_running, _other_periods, _cut_short, _idle_closures):
            found += check(analysis, analysis.data)
    return found


def _coded_covariates(analysis: Analysis) -> Iterator[str]:
    columns = {
        term: np.unique(column)
        for covariates in analysis.assumptions.covariates.values()
        for term, column in zip(covariates.terms, covariates.matrix.T, strict=True)
    }
    for term, values in columns.items():
        for code, rest in ((values[0], values[1:]), (values[-1], values[:-1])):
            if abs(code) in CODES and len(rest) > 1 and abs(rest - code).min() > np.ptp(rest):
                yield (
                    f"{term} runs from {rest[0]:g} to {rest[-1]:g}, but is also {code:g}, which is fitted as a number. "
                    f"If that means unknown, fill it in, or make categories with C({term})."
                )


def _households(analysis: Analysis) -> Iterator[str]:
    data, population, assumptions = analysis.data, analysis.population, analysis.assumptions
    if analysis.population.unknown:
        yield f"There is no R*, and no check by simulation, since {population.unknown}"
    sizes = population.residents[population.household[data.case]]
    if not isinstance(assumptions.size_exponent, Real | None) and len(np.unique(sizes[sizes > 1])) == 1:
        yield (
            f"Every household with a case and a housemate has {sizes.max()} people, so size_exponent cannot be "
            "estimated, and neither can lambda_H and p_H at any other size. Leave it out."
        )
    if not analysis.design.closed and (unmarked := may_be_index(data)).any():
        homes = population.household[unmarked]
        kinds = (assumptions.strata.of_person[unmarked], assumptions.infectivity.row[unmarked])
        if len(distinct(homes, *kinds)[0]) > len(distinct(homes)[0]):
            yield (
                "No index case is marked, so every member is taken as equally likely to have brought the infection "
                "home. If some more often did, the rate ratios are biased. Mark the index cases, or use "
                "design='affected' with background_risk=."
            )


def _cut_short(analysis: Analysis, data: TimedData) -> Iterator[str]:
    incubation = analysis.assumptions.periods.get("incubation")
    if incubation and not incubation.estimated and (lost := share_below(incubation, data.infectious_before)) > 0.05:
        yield incubation_lost(lost, data.infectious_before)
    if "infectiousness_profile" in analysis.assumptions.periods and (ended := ~np.isnan(data.stop)).any():
        profile = analysis.assumptions.profile()
        assert profile is not None
        if (lost := 1 - np.interp((data.stop - data.start)[ended], profile.times, profile.share).mean()) > 0.05:
            yield (
                f"The recorded removals cut off {lost:.0%} of infectiousness_profile=. The likelihood allows for that, "
                "but p_H, R* and simulations are for cases who are never removed. To ignore the removals, give "
                "columns={'removal': None}."
            )


def incubation_lost(lost: float, before: float) -> str:
    return (
        f"{lost:.0%} of incubation periods are shorter than infectious_before= ({before:g}). Nobody is "
        "infectious before "
        "being infected, so those are cut off, which makes the rest longer than you gave. Check both."
    )


def _still_running(analysis: Analysis, data: TimedData) -> Iterator[str]:
    """An outbreak that is over has tailed off, unless it ran out of people."""
    if data.until is not None or data.case.mean() > 0.8 or not analysis.design.closed or data.recorded_at == "removal":
        return
    generation = 0.0
    for name in ("latent", "infectious"):
        with suppress(DataError):  # an estimated period may not have been seen
            generation += analysis.period(name).mean
    if (serial := analysis.assumptions.periods.get("serial_interval")) is not None:
        generation = 0.0 if serial.estimated else serial.mean
    age = np.nanmax(data.onset) - data.onset[data.case & ~data.index_case]
    last, last_two = (age < generation).sum(), (age < 2 * generation).sum()
    if last >= 12 and 2 * last > last_two:  # smaller last generations are common by chance
        yield (
            f"The outbreak is taken as over, yet it stops without tailing off: {last:,} onsets come within one "
            "generation of the last. If it was still running, give until=, or the rates and R* will be far too low."
        )


def _other_periods(analysis: Analysis, data: TimedData) -> Iterator[str]:
    for name in ("latent",) if data.fill_removal else ("latent", "infectious"):
        given, (_, lengths, ended) = analysis.assumptions.periods.get(name), data.durations(name)
        if given is None or given.estimated or ended.sum() < 10 or (seen := analysis.observed[name]) is None:
            continue
        nodes, weights = given.nodes()
        error = np.sqrt(max(weights @ (nodes - given.mean) ** 2, lengths[ended].var()) / ended.sum())
        if abs(seen.mean - given.mean) > max(given.mean / 5, 4 * error):
            affected = "the priors, p_H, R* and simulations" if name == "infectious" else "simulations"
            yield (
                f"The recorded {name} periods average {seen.mean:.3g}, but {name}= has mean {given.mean:.3g}, which "
                f"{affected} will use. Leave it out to use the recorded ones."
            )


def _idle_closures(analysis: Analysis, data: TimedData) -> Iterator[str]:
    if not analysis.assumptions.closures or np.isnan(data.start).all():
        return
    first = min(np.nanmin(data.start), np.inf if data.since is None else np.min(data.since))
    last = np.max(data.end)
    if data.until is None:
        profile = None if "serial_interval_mean" in analysis.labels else analysis.assumptions.profile()
        lasts = profile.times[-1] if profile else analysis.period("infectious").mean
        last = np.nanmax(np.fmax(data.stop, data.start + lasts)) + data.resolution
    opening, closing = analysis.assumptions.calendar.spell(np.array([first, last]))
    during = analysis.assumptions.calendar.closed[:, opening : closing + 1].any(axis=(0, 1))
    for closure in np.array(analysis.assumptions.closures)[~during]:
        yield (
            f"Closure {closure.name!r} lies outside the outbreak ({show_time(first, data.origin)} to "
            f"{show_time(last, data.origin)}), so it changes no estimate. Check its times."
        )
