"""Signs that the data and the assumptions are not what the user meant, though they can be fitted."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from epimix.clock import show_time
from epimix.data import TimedData
from epimix.data.final_size import cannot_estimate
from epimix.errors import DataError
from epimix.likelihoods.evaluate import biases
from epimix.likelihoods.setting import Setting

CODES = (9, 99, 999, 9999)  # with either sign, they often stand for "unknown"


def doubts(setting: Setting) -> list[str]:
    """What a user should know before any fit, in plain words."""
    found = [*cannot_estimate(setting.data), *biases(setting), *_coded_covariates(setting)]
    if isinstance(setting.data, TimedData):
        for check in (_still_running, _other_periods, _idle_closures):
            found += check(setting, setting.data)
    return found


def _coded_covariates(setting: Setting) -> Iterator[str]:
    columns = {
        term: np.unique(column)
        for design in (setting.susceptibility, setting.infectivity)
        for term, column in zip(design.terms, design.matrix.T, strict=True)
    }
    for term, values in columns.items():
        for code, rest in ((values[0], values[1:]), (values[-1], values[:-1])):
            if abs(code) in CODES and len(rest) > 1 and abs(rest - code).min() > np.ptp(rest):
                yield (
                    f"{term} runs from {rest[0]:g} to {rest[-1]:g}, but is also {code:g}, which is fitted as a number. "
                    f"If that means unknown, fill it in, or make categories with C({term})."
                )


def _still_running(setting: Setting, data: TimedData) -> Iterator[str]:
    """An outbreak that is over has tailed off, unless it ran out of people."""
    if data.until is not None or data.case.mean() > 0.8:
        return
    generation = 0.0
    for name in ("latent", "infectious"):
        with suppress(DataError):  # an estimated period may not have been seen
            generation += setting.period(name).mean
    age = np.nanmax(data.onset) - data.onset[data.case & ~data.index_case]
    last, last_two = (age < generation).sum(), (age < 2 * generation).sum()
    if last >= 12 and 2 * last > last_two:  # smaller last generations are common by chance
        yield (
            f"The outbreak is taken as over, yet it stops without tailing off: {last:,} onsets come within one "
            "generation of the last. If it was still running, give until=, or the rates and R* will be far too low."
        )


def _other_periods(setting: Setting, data: TimedData) -> Iterator[str]:
    for name in ("latent",) if data.fill_removal else ("latent", "infectious"):
        given, (_, lengths, ended) = getattr(setting, name), data.durations(name)
        if given is None or given.estimated or ended.sum() < 10 or (seen := setting.observed[name]) is None:
            continue
        nodes, weights = given.nodes()
        error = np.sqrt(max(weights @ (nodes - given.mean) ** 2, lengths[ended].var()) / ended.sum())
        if abs(seen.mean - given.mean) > max(given.mean / 5, 4 * error):
            affected = "the priors, p_H, R* and simulations" if name == "infectious" else "simulations"
            yield (
                f"The recorded {name} periods average {seen.mean:.3g}, but {name}= has mean {given.mean:.3g}, which "
                f"{affected} will use. Leave it out to use the recorded ones."
            )


def _idle_closures(setting: Setting, data: TimedData) -> Iterator[str]:
    if not setting.closures or np.isnan(data.start).all():
        return
    first = min(np.nanmin(data.start), np.inf if data.since is None else data.since)
    last = data.end
    if data.until is None:
        last = np.nanmax(np.fmax(data.stop, data.start + setting.period("infectious").mean)) + data.resolution
    opening, closing = setting.calendar.spell(np.array([first, last]))
    during = setting.calendar.closed[:, opening : closing + 1].any(axis=(0, 1))
    for closure in np.array(setting.closures)[~during]:
        yield (
            f"Closure {closure.name!r} lies outside the outbreak ({show_time(first, data.origin)} to "
            f"{show_time(last, data.origin)}), so it changes no estimate. Check its times."
        )
