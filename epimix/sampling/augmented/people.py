"""Moves of one person at a time, each in constant time.

A change may put more pressure on others, or leave its person at risk for longer. That costs a factor exp(-exposure),
which is the chance that a Poisson process makes no contact there. So the process is simulated, and the change is kept
if it makes none. Exposure that is lost needs no factor, since the reverse move pays it.
"""

import numpy as np

from epimix.sampling.augmented.state import (
    BACKGROUND,
    CASE,
    INFECTION,
    NON_CASE,
    START,
    STOP,
    Illness,
    Mixing,
    Person,
    Record,
    area,
    draw,
    fits,
    height,
    infectiousness,
    log_density,
    noticeable,
    openness,
    set_times,
    time_of,
)
from epimix.utils.jit import inlined, inner, lean

OTHER_MOVES = (INFECTION | START | STOP, INFECTION | START, START | STOP, START)


@lean
def weigh(m: Mixing, people: np.ndarray) -> None:
    """Tighten the bound on anyone's total infectiousness, which the moves only ever raise."""
    m.heaviest[0] = 1e-300
    for i in range(len(people)):
        if people[i].infection < np.inf:
            m.heaviest[0] = max(
                m.heaviest[0], people[i].infectivity * area(m.profile, people[i].stop - people[i].start)
            )


@inlined
def _first_contact(
    rng: np.random.Generator, m: Mixing, people: np.ndarray, i: int, since: float, after: float, before: float
) -> tuple[float, int, int]:
    """Simulate the contacts that person i receives between two times: the first one's time, source and unit."""
    first, source, where, stratum, heaviest = before, BACKGROUND, BACKGROUND, people[i].stratum, m.heaviest[0]
    if m.background >= 0 and m.rates[m.background, stratum] > 0:
        begun = area(m.incidence, max(since, after))
        time = time_of(m.incidence, begun + rng.standard_exponential() / m.rates[m.background, stratum])
        first = time if time < first else first
    for column in range(m.of_person.shape[1]):
        unit = m.of_person[i, column]
        if unit < 0:
            continue
        top = m.most_open[m.kind[unit]]
        gap = m.table[unit, 2] / (m.rates[m.table[unit, 3], stratum] * top * heaviest)
        # Each member has a stretch of length 1, of which their own infectiousness fills the first part.
        place = gap * rng.standard_exponential()
        while place < m.table[unit, 1]:
            j = m.members[m.table[unit, 0] + int(place)]
            other = people[j]
            if other.start < first and other.stop > after and j != i:
                time = other.start + time_of(m.profile, (place - int(place)) * heaviest / other.infectivity)
                within = after < time < first and time <= other.stop
                if within and (len(m.edges) == 0 or rng.random() * top < openness(m, unit, time)):
                    first, source, where = time, j, unit
            place += gap * rng.standard_exponential()
    return first if first < before else np.inf, source, where


@inlined
def escapes(
    rng: np.random.Generator, m: Mixing, people: np.ndarray, record: Record, i: int, at_risk: float, infection: float
) -> bool:
    """Simulate the contacts in the time at risk that person i would gain with these times. Are there none?"""
    person = people[i]
    for after, before in ((at_risk, min(person.at_risk, infection)), (max(person.infection, at_risk), infection)):
        if after < before and _first_contact(rng, m, people, i, record.since, after, before)[0] < np.inf:
            return False
    return True


@inlined
def _harmless(
    rng: np.random.Generator, m: Mixing, people: np.ndarray, i: int, start: float, stop: float, infectivity: float
) -> bool:
    """Simulate the contacts that person i would add with these times. Do they all miss the susceptible?"""
    person, total = people[i], area(m.profile, stop - start)
    same = start == person.start and infectivity <= person.infectivity
    begun = area(m.profile, person.stop - start) if same else 0.0
    for column in range(m.of_person.shape[1] if begun < total else 0):
        unit = m.of_person[i, column]
        if unit < 0:
            continue
        size, route = m.table[unit, 1], m.table[unit, 3]
        top = m.most[route] * m.most_open[m.kind[unit]]
        gap = m.table[unit, 2] / (top * size * infectivity)
        spent = begun + gap * rng.standard_exponential()
        while spent < total:
            time = start + time_of(m.profile, spent)
            spent += gap * rng.standard_exponential()
            j = m.members[m.table[unit, 0] + int(rng.random() * size)]
            other = people[j]
            if j != i and other.at_risk < time < min(other.infection, other.end):
                was = person.infectivity * infectiousness(m.profile, person.start, person.stop, time)
                added = 1 - was / (infectivity * height(m.profile, time - start))
                if rng.random() * top < added * m.rates[route, other.stratum] * openness(m, unit, time):
                    return False
    return True


@inlined
def _hazard(m: Mixing, people: np.ndarray, person: Person, record: Record, time: float) -> float:
    """How the hazard from someone's infector varies with time."""
    if person.infector == BACKGROUND:
        return height(m.incidence, time) if time >= record.since else 0.0
    source: Person = people[person.infector]
    return infectiousness(m.profile, source.start, source.stop, time) * openness(m, person.unit, time)


@inlined
def _step(
    rng: np.random.Generator, illness: Illness, person: Person, record: Record, events: int
) -> tuple[float, float]:
    """How far to move these events, and the log of the ratio of the periods' densities that the proposal leaves."""
    on_latent = (events & START > 0) - (events & INFECTION > 0)
    on_length = (events & STOP > 0) - (events & START > 0)
    width = min(
        record.infection_to - record.infection_from if events & INFECTION else np.inf,
        record.start_to - record.start_from if events & START else np.inf,
        record.stop_to - record.stop_from if events & STOP else np.inf,
    )
    period, sign = (illness.latent, on_latent) if on_latent else (illness.infectious, on_length)
    length, reach = person.stop - person.start, abs(period.numbers[2])
    if (on_latent == 0) != (on_length == 0) and (period.discrete or (width > reach and rng.random() < 0.8)):
        return sign * (draw(rng, period) - (person.latent if on_latent else length)), 0.0
    reach += abs(illness.latent.numbers[2]) * (sign == 0)
    step, ratio = min(width, reach) * (rng.random() - 0.5) * 2 * rng.random(), 0.0
    if on_latent:
        ratio += log_density(illness.latent, person.latent + on_latent * step) - log_density(
            illness.latent, person.latent
        )
    if on_length:
        ratio += log_density(illness.infectious, length + on_length * step) - log_density(illness.infectious, length)
    return np.rint(step) if illness.whole_days and sign == 0 else step, ratio


@inlined
def move(
    rng: np.random.Generator,
    m: Mixing,
    illness: Illness,
    people: np.ndarray,
    record: Record,
    family: np.ndarray,
    i: int,
    events: int,
) -> None:
    """Move some of person i's events together, keeping their infector and those whom they infected."""
    person = people[i]
    step, log_ratio = _step(rng, illness, person, record, events)
    infection = person.infection + step if events & INFECTION else person.infection
    start = person.start + step if events & START else person.start
    stop = person.stop + step if events & STOP else person.stop
    if not fits(record, infection, start, stop) or (
        not person.missed and noticeable(illness, record, infection, start, stop)
    ):
        return
    ratio, at_risk = np.exp(log_ratio) if log_ratio else 1.0, record.entry - max(start - infection, 0.0)
    if not person.root:
        ratio *= (infection > at_risk) * _hazard(m, people, person, record, infection)
        ratio /= _hazard(m, people, person, record, person.infection)
    j = family[i, 0] if events != INFECTION else -1
    while j >= 0:
        ratio *= infectiousness(m.profile, start, stop, people[j].infection)
        ratio /= infectiousness(m.profile, person.start, person.stop, people[j].infection)
        j = family[j, 1]
    if not (ratio >= 1 or rng.random() < ratio):
        return
    if not (person.root or escapes(rng, m, people, record, i, at_risk, infection)):
        return
    if events == INFECTION or _harmless(rng, m, people, i, start, stop, person.infectivity):
        set_times(person, record, infection, start, stop)
        m.heaviest[0] = max(m.heaviest[0], person.infectivity * area(m.profile, stop - start))


@inner
def move_all(rng: np.random.Generator, m: Mixing, illness: Illness, people: np.ndarray, records: np.ndarray) -> None:
    family = np.full((len(people), 2), -1, np.int32)  # the first whom each infected, and the next of the same infector
    for j in range(len(people)):
        if people[j].infector >= 0:
            family[j, 1], family[people[j].infector, 0] = family[people[j].infector, 0], j
    for i in range(len(people)):
        moves = records[i].moves
        if people[i].infection == np.inf or not moves:
            continue
        other = int(rng.random() * len(OTHER_MOVES))
        for _ in OTHER_MOVES:
            other = other if moves >> OTHER_MOVES[other] & 1 else (other + 1) % len(OTHER_MOVES)
        for events in (INFECTION, STOP, OTHER_MOVES[other]):
            if moves >> events & 1:
                move(rng, m, illness, people, records[i], family, i, events)


@lean
def renew(rng: np.random.Generator, m: Mixing, illness: Illness, people: np.ndarray, records: np.ndarray) -> None:
    """Simulate afresh each person who has no date and infected nobody, and keep that if no record contradicts it."""
    detection, factor = illness.detection[0], illness.detection[1]
    for i in range(len(people)):
        person, record = people[i], records[i]
        if not record.renewable or person.infectees or person.root:
            continue
        enrolled = record.entry > -np.inf
        latent = draw(rng, illness.latent) if enrolled else 0.0
        at_risk = record.entry - max(latent, 0.0)
        infection, infector, unit = _first_contact(rng, m, people, i, record.since, at_risk, record.end)
        start, stop, missed, infectivity = np.inf, np.inf, False, illness.infectivity[record.row]
        if infection < np.inf:
            latent = latent if enrolled else draw(rng, illness.latent)
            start = np.floor(infection) if illness.whole_days else infection + latent
            stop = start + draw(rng, illness.infectious)
            if noticeable(illness, record, infection, start, stop):
                missed = True
                if (
                    not noticeable(illness, record, person.infection, person.start, person.stop)
                    and rng.random() < detection
                ):
                    continue
            elif record.outcome == NON_CASE:
                missed = rng.random() >= detection
            infectivity *= factor if missed else 1.0
            if not (fits(record, infection, start, stop) and _harmless(rng, m, people, i, start, stop, infectivity)):
                continue
            m.heaviest[0] = max(m.heaviest[0], infectivity * area(m.profile, stop - start))
        elif record.outcome == CASE:
            continue
        if person.infector >= 0:
            people[person.infector].infectees -= 1
        if infector >= 0:
            people[infector].infectees += 1
        person.infector, person.unit, person.latent = infector, unit, latent
        person.missed, person.infectivity = missed, infectivity
        set_times(person, record, infection, start, stop)
