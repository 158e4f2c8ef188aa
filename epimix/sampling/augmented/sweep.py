"""The sweep that joins all the moves, and the move of everyone's infection times at once."""

import numpy as np

from epimix.sampling.augmented.contacts import escapes
from epimix.sampling.augmented.exposure import NO_CANDIDATES, Exposure, draw_infectors, expose, hazard_of
from epimix.sampling.augmented.factors import Observed
from epimix.sampling.augmented.illness import Illness, draw
from epimix.sampling.augmented.mixing import Mixing, list_sources
from epimix.sampling.augmented.parameters import EVERYTHING, apply, update
from epimix.sampling.augmented.people import move_all, renew
from epimix.sampling.augmented.records import record_odds
from epimix.sampling.augmented.selection import Ascertainment, IndexCases, swap_index
from epimix.sampling.augmented.state import INFECTION, set_times
from epimix.sampling.tables import KernelTables
from epimix.sampling.target import Target
from epimix.utils.jit import inner, jit

REINFECT = 0.25  # the share of sweeps that redraw infection times with the infectors summed out
MOST_SWAPS = 4  # of index cases, in a sweep
RENEWALS = 2  # of each person, in a sweep


@inner
def _reinfect(
    rng: np.random.Generator,
    mixing: Mixing,
    illness: Illness,
    observed: Observed,
    people: np.ndarray,
    records: np.ndarray,
    exposure: Exposure,
) -> None:
    """Propose a new latent period for everyone, and bring the rows of ``exposure`` (not its totals) up to date.

    A move that keeps the infector could never cross a spell in which nobody was infectious.
    """
    trial = people.copy()
    row_of = np.full(len(people), -1)
    odds = np.zeros(len(people))
    for row, i in enumerate(exposure.person):
        person = trial[i]
        if records[i].moves & (1 << INFECTION):
            infection = person.start - draw(rng, illness.latent)
            odds[i] = record_odds(observed, records[i], person, infection, person.start, person.stop)
            if odds[i] > 0:
                set_times(person, records[i].entry, infection, person.start, person.stop)
                row_of[i] = row
    proposed = expose(rng, mixing, trial, NO_CANDIDATES)
    for new in range(len(proposed.person)):
        i = np.intp(proposed.person[new])
        old = row_of[i]
        if old < 0:
            continue
        before = hazard_of(mixing.rates, exposure, old)
        after = hazard_of(mixing.rates, proposed, new) * odds[i]
        person = trial[i]
        if rng.random() * before >= after:
            continue
        if escapes(rng, mixing, people, i, person.at_risk, person.infection):
            set_times(people[i], records[i].entry, person.infection, person.start, person.stop)
            for column in range(exposure.causes.shape[1]):
                exposure.causes[old, column] = proposed.causes[new, column]


@jit
def sweep(
    rng: np.random.Generator,
    ratios: np.ndarray,
    target: Target,
    moves: np.ndarray,
    tables: KernelTables,
    mixing: Mixing,
    illness: Illness,
    observed: Observed,
    listed: Ascertainment,
    index: IndexCases,
    people: np.ndarray,
    records: np.ndarray,
    sweeps: int,
    tune: bool,
    hold: bool,
) -> float:
    """Advance the chain; with ``hold``, not the parameters. Return the share of their steps that were accepted."""
    accepted = 0.0
    apply(ratios, np.intp(EVERYTHING), tables, mixing, illness, observed)
    for _ in range(sweeps):
        exposure = expose(rng, mixing, people, NO_CANDIDATES)
        for _ in range(min(len(index.chosen), MOST_SWAPS)):
            exposure = swap_index(rng, mixing, illness, observed, index, people, records, exposure)
        if len(target.place) and not hold:
            exposure, share = update(
                rng, ratios, target, moves, tune, tables, mixing, illness, observed, listed, people, records, exposure
            )
            accepted += share / sweeps
        list_sources(mixing, people)
        if illness.latent.numbers.average > 0 and rng.random() < REINFECT:
            _reinfect(rng, mixing, illness, observed, people, records, exposure)
        draw_infectors(rng, mixing, people, exposure)
        move_all(rng, mixing, illness, observed, people, records)
        for _ in range(RENEWALS):
            renew(rng, mixing, illness, observed, people, records)
    return accepted
