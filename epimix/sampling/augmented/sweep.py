"""The moves that sum the infectors out, and the sweep that joins all the moves."""

import math
from typing import NamedTuple

import numpy as np

from epimix.sampling.augmented.exposure import Exposure, draw_infectors, expose, log_likelihood
from epimix.sampling.augmented.people import escapes, move_all, renew, weigh
from epimix.sampling.augmented.state import (
    INFECTION,
    UNKNOWN,
    Illness,
    Mixing,
    Person,
    Record,
    draw,
    fits,
    noticeable,
    set_times,
)
from epimix.sampling.target import Target, log_prior, pair_rates
from epimix.utils.jit import inner, jit, lean, lean_jit

# What has to be worked out again when a parameter changes, and how many steps it takes in a sweep.
RATES, EXPOSURE, SUMMARIES = range(3)
STEPS = (2, 1, 4)
REINFECT = 0.25  # the share of sweeps that redraw infection times with the infectors summed out
OWN_SCALE, CONTACTS, ESCAPE = range(3)  # a prior may be on λμ, or on -log(1 - p_H), which an estimated period moves
# The last entries of x. Before them come the routes' rates, and the ratios of the strata, infectivity and closures.
LAST = ("latent_mean", "latent_sd", "infectious_mean", "infectious_sd", "detection", "undetected_infectivity")


class Effects(NamedTuple):
    """How the entries of x act."""

    covariates: np.ndarray  # [stratum, term]
    applies: np.ndarray  # [term, route]
    infectivity: np.ndarray  # [row, term]
    closed: np.ndarray  # [kind, spell, closure]
    changes: np.ndarray  # for each free parameter: RATES, EXPOSURE or SUMMARIES
    scale: np.ndarray  # of each free parameter's prior


class Selection(NamedTuple):
    """What is conditioned on: a case in each household, or an index case who is unknown."""

    exposed: np.ndarray  # [row of people, latent period]: how much background would have given them an onset
    weights: np.ndarray  # of those latent periods
    stratum: np.ndarray  # of each row
    members: np.ndarray  # rows of (pattern of household, row of people)
    households: np.ndarray  # how many there are of each pattern
    candidates: np.ndarray  # rows of (person who may be the index case, their outbreak)
    chances: np.ndarray  # cumulative, of proposing each
    chosen: np.ndarray  # each outbreak's index case at present, as a row of the candidates


@jit
def apply(
    x: np.ndarray, change: int, m: Mixing, illness: Illness, e: Effects, people: np.ndarray, records: np.ndarray
) -> None:
    """Bring what depends on the parameters up to date."""
    if change == RATES:
        rates = pair_rates(e.covariates, e.applies, x)
        for route in range(len(rates)):
            m.most[route] = 0
            for stratum in range(rates.shape[1]):
                m.rates[route, stratum] = rates[route, stratum]
                m.most[route] = max(m.most[route], rates[route, stratum])
    elif change == SUMMARIES:
        illness.detection[0] = x[-2]
        for numbers, mean, sd in ((illness.latent.numbers, x[-6], x[-5]), (illness.infectious.numbers, x[-4], x[-3])):
            if mean > 0:  # an sd of 0 stands for a fixed shape
                numbers[0] = (mean / sd) ** 2 if sd > 0 else numbers[0]
                numbers[1], numbers[2] = mean / numbers[0], mean
    else:
        first, illness.detection[1] = e.applies.shape[0] + e.applies.shape[1], x[-1]
        for row in range(len(e.infectivity)):
            illness.infectivity[row] = 1
            for term in range(e.infectivity.shape[1]):
                illness.infectivity[row] *= x[first + term] ** e.infectivity[row, term]
        for i, person in enumerate(people):
            person.infectivity = illness.infectivity[records[i].row] * (x[-1] if person.missed else 1.0)
        for kind in range(len(e.closed)):
            m.most_open[kind] = 0
            for spell in range(e.closed.shape[1]):
                m.multipliers[kind, spell] = 1
                for k in range(e.closed.shape[2]):
                    m.multipliers[kind, spell] *= (
                        x[first + e.infectivity.shape[1] + k] if e.closed[kind, spell, k] else 1
                    )
                m.most_open[kind] = max(m.most_open[kind], m.multipliers[kind, spell])


@lean
def _log_priors(x: np.ndarray, target: Target, e: Effects, illness: Illness) -> float:
    total, shape, scale = 0.0, illness.infectious.numbers[0], illness.infectious.numbers[1]
    for k, entry in enumerate(target.place):
        value, slope = x[entry], 1.0
        if e.scale[k] != OWN_SCALE:
            value, slope = x[entry] * shape * scale, shape * scale
        if e.scale[k] == ESCAPE:
            value, slope = shape * np.log1p(x[entry] * scale), slope / (1 + x[entry] * scale)
        total += log_prior(target, k, value) + (np.log(slope) if slope != 1 else 0.0)
    return total


@jit
def summaries(x: np.ndarray, people: np.ndarray, records: np.ndarray) -> np.ndarray:
    """For each estimated period, its count, sum and sum of logs; then the numbers detected and missed."""
    found = np.zeros((3, 3))
    for i, person in enumerate(people):
        infected = person.infection < np.inf
        for k, length in enumerate((person.latent, person.stop - person.start)):
            if x[2 * k - 6] > 0 and (infected or (k == 0 and records[i].entry > -np.inf and records[i].renewable)):
                found[k, 0] += 1
                found[k, 1] += length
                found[k, 2] += np.log(max(length, 1e-300))
        if infected and records[i].outcome != UNKNOWN and not person.root:
            found[2, int(person.missed)] += 1
    return found


@lean_jit
def log_summaries(illness: Illness, found: np.ndarray) -> float:
    detection = illness.detection[0]
    total = found[2, 0] * np.log(detection) + (found[2, 1] * np.log1p(-detection) if found[2, 1] else 0.0)
    for k, numbers in enumerate((illness.latent.numbers, illness.infectious.numbers)):
        if found[k, 0]:
            shape, scale = numbers[0], numbers[1]
            total += (shape - 1) * found[k, 2] - found[k, 1] / scale
            total -= found[k, 0] * (math.lgamma(shape) + shape * np.log(scale))
    return total


@jit
def log_transmission(m: Mixing, s: Selection, exposure: Exposure) -> float:
    total = log_likelihood(m.rates, exposure)
    if len(s.households):
        ill, none = np.zeros(len(s.stratum)), np.zeros(len(s.households))
        for row, stratum in enumerate(s.stratum):
            for k, weight in enumerate(s.weights):
                ill[row] -= weight * np.expm1(-m.rates[m.background, stratum] * s.exposed[row, k])
        for k in range(len(s.members)):
            none[s.members[k, 0]] += np.log1p(-ill[s.members[k, 1]])
        for pattern, count in enumerate(s.households):
            total -= count * np.log(-np.expm1(none[pattern]))
    return total


@jit
def by_log_rates(rates: np.ndarray, exposure: Exposure, e: Effects, gradient: np.ndarray) -> None:
    """Add the gradient of `log_likelihood` in the log of each route's rate, and then of each term's ratio."""
    routes, excess = len(rates), -rates * exposure.total  # infections less those expected, by route and stratum
    for row, stratum in enumerate(exposure.stratum):
        hazard = 0.0
        for route in range(routes):
            hazard += rates[route, stratum] * exposure.pressure[row, route]
        for route in range(routes):
            excess[route, stratum] += rates[route, stratum] * exposure.pressure[row, route] / hazard
    for stratum in range(rates.shape[1]):
        for route in range(routes):
            gradient[route] += excess[route, stratum]
        for term in range(len(e.applies)):
            for route in range(routes if e.covariates[stratum, term] else 0):
                gradient[routes + term] += excess[route, stratum] * e.covariates[stratum, term] * e.applies[term, route]


@inner
def _update(
    rng: np.random.Generator,
    x: np.ndarray,
    stride: np.ndarray,
    tune: bool,
    target: Target,
    m: Mixing,
    illness: Illness,
    e: Effects,
    s: Selection,
    people: np.ndarray,
    records: np.ndarray,
    exposure: Exposure,
) -> tuple[Exposure, float]:
    """Metropolis steps that scale each parameter, and then slide along each ridge. Returns the share accepted."""
    found, free, proposal, taken, tried = summaries(x, people, records), len(target.place), x.copy(), 0, 0
    prior, logp = _log_priors(x, target, e, illness), log_transmission(m, s, exposure)
    for repeat in range(max(STEPS)):
        for k in range(free + len(target.ridges)):
            change = e.changes[k] if k < free else RATES
            if repeat >= STEPS[change]:
                continue
            step, new_exposure, new_logp = stride[k] * rng.standard_normal(), exposure, logp
            for entry in range(len(x)):
                proposal[entry] = x[entry] * (np.exp(step) if target.parameter[entry] == k else 1.0)
                proposal[entry] += step * target.ridges[k - free, entry] if k >= free else 0.0
            ratio = step * (k < free) - (log_summaries(illness, found) if change == SUMMARIES else 0.0)
            apply(proposal, change, m, illness, e, people, records)
            new_prior = _log_priors(proposal, target, e, illness)
            if change == SUMMARIES:
                ratio += log_summaries(illness, found)
            elif new_prior > -np.inf:
                new_exposure = expose(rng, m, people, records) if change == EXPOSURE else exposure
                new_logp = log_transmission(m, s, new_exposure)
            accepted = ratio + new_prior - prior + new_logp - logp > -rng.standard_exponential()
            if accepted:
                prior, logp, exposure = new_prior, new_logp, new_exposure
                for entry, value in enumerate(proposal):
                    x[entry] = value
            else:
                apply(x, change, m, illness, e, people, records)
            stride[k] *= np.exp(tune * 0.05 * (accepted - 0.4))
            taken, tried = taken + accepted, tried + 1
    return exposure, taken / max(tried, 1)


@lean
def _redraw(rng: np.random.Generator, illness: Illness, person: Person, record: Record) -> bool:
    """Keep what was recorded of someone, and draw the rest of their periods again. Do they fit the records?"""
    start, stop, length = person.start, person.stop, draw(rng, illness.infectious)
    has_start, has_stop = record.start_to - record.start_from < np.inf, record.stop_to - record.stop_from < np.inf
    if not (has_start or has_stop):
        start += rng.standard_normal() * (illness.latent.numbers[2] + illness.infectious.numbers[2])
    start, stop = (
        (start, stop) if has_start and has_stop else (stop - length, stop) if has_stop else (start, start + length)
    )
    recorded = record.infection_to - record.infection_from < np.inf
    set_times(person, record, person.infection if recorded else start - draw(rng, illness.latent), start, stop)
    return fits(record, person.infection, start, stop)


@inner
def _swap_index(
    rng: np.random.Generator,
    m: Mixing,
    illness: Illness,
    s: Selection,
    people: np.ndarray,
    records: np.ndarray,
    exposure: Exposure,
) -> Exposure:
    """Propose another index case for one outbreak, with new periods for both."""
    new, point = 0, rng.random()
    while s.chances[new + 1] < point:
        new += 1
    old = s.chosen[s.candidates[new, 1]]
    if new == old:
        return exposure
    trial, fit = people.copy(), True
    for row in (old, new):
        person, record = trial[s.candidates[row, 0]], records[s.candidates[row, 0]]
        person.root, person.end = row == new, -np.inf if row == new else record.end
        fit = _redraw(rng, illness, person, record) and fit
    proposed = expose(rng, m, trial, records) if fit else exposure
    odds = (s.chances[old + 1] - s.chances[old]) / (s.chances[new + 1] - s.chances[new])
    ratio = log_likelihood(m.rates, proposed) - log_likelihood(m.rates, exposure) + np.log(odds)
    if not (fit and ratio > -rng.standard_exponential()):
        return exposure
    for row in (old, new):
        people[s.candidates[row, 0]] = trial[s.candidates[row, 0]]
    s.chosen[s.candidates[new, 1]] = new
    return proposed


@inner
def _reinfect(
    rng: np.random.Generator, m: Mixing, illness: Illness, people: np.ndarray, records: np.ndarray, exposure: Exposure
) -> None:
    """Propose a new latent period for everyone, and bring the rows of ``exposure`` (not its totals) up to date.

    A move that keeps the infector could never cross a spell in which nobody was infectious.
    """
    trial, row_of = people.copy(), np.full(len(people), -1)
    for row, i in enumerate(exposure.person):
        person, record = trial[i], records[i]
        if record.moves >> INFECTION & 1:
            time, start, stop = person.start - draw(rng, illness.latent), person.start, person.stop
            if fits(record, time, start, stop) and (
                person.missed or not noticeable(illness, record, time, start, stop)
            ):
                set_times(person, record, time, start, stop)
                row_of[i] = row
    proposed = expose(rng, m, trial, records)
    for new, i in enumerate(proposed.person):
        old = row_of[i]
        if old < 0:
            continue
        person, before, after = trial[i], 0.0, 0.0
        for route in range(len(m.rates)):
            before += m.rates[route, person.stratum] * exposure.pressure[old, route]
            after += m.rates[route, person.stratum] * proposed.pressure[new, route]
        if rng.random() * before < after and escapes(rng, m, people, records[i], i, person.at_risk, person.infection):
            set_times(people[i], records[i], person.infection, person.start, person.stop)
            for route in range(len(m.rates)):
                exposure.pressure[old, route] = proposed.pressure[new, route]
                exposure.source[old, route] = proposed.source[new, route]


@jit
def sweep(
    rng: np.random.Generator,
    x: np.ndarray,
    stride: np.ndarray,
    target: Target | None,
    m: Mixing,
    illness: Illness,
    e: Effects,
    s: Selection,
    people: np.ndarray,
    records: np.ndarray,
    sweeps: int,
    renewals: int,
    tune: bool,
    hold: bool,
) -> float:
    """Advance the chain; with ``hold``, not the parameters. Returns the share of their steps that were accepted.

    Without a ``target``, Numba does not compile those steps.
    """
    accepted = 0.0
    for change in (RATES, EXPOSURE, SUMMARIES):
        apply(x, change, m, illness, e, people, records)
    for _ in range(sweeps):
        exposure = expose(rng, m, people, records)
        for _ in range(min(len(s.chosen), 4)):
            exposure = _swap_index(rng, m, illness, s, people, records, exposure)
        if target is not None and not hold:
            exposure, share = _update(rng, x, stride, tune, target, m, illness, e, s, people, records, exposure)
            accepted += share / sweeps
        weigh(m, people)
        if illness.latent.numbers[2] > 0 and rng.random() < REINFECT:
            _reinfect(rng, m, illness, people, records, exposure)
        draw_infectors(rng, m, people, exposure)
        move_all(rng, m, illness, people, records)
        for _ in range(renewals):
            renew(rng, m, illness, people, records)
    return accepted
