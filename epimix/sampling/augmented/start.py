"""A first history that the records allow: every case has a source, if need be through people who were missed."""

import numpy as np

from epimix.sampling.augmented.state import (
    CASE,
    NON_CASE,
    Duration,
    Illness,
    Mixing,
    Record,
    area,
    draw,
    fits,
    height,
    infectiousness,
    noticeable,
    openness,
    set_times,
    time_of,
)
from epimix.utils.jit import inner, jit, lean

ATTEMPTS, RESTARTS = 400, 40  # for one case, and for one cluster


@lean
def _length(rng: np.random.Generator, duration: Duration, spread: float) -> float:
    """A period, drawn ever further into its tails as the search grows desperate."""
    length = draw(rng, duration)
    wider = length * np.exp(spread * rng.standard_normal())
    return wider if not duration.discrete and duration.numbers[3] < wider < duration.numbers[4] else length


@lean
def _within(rng: np.random.Generator, low: float, high: float, otherwise: float) -> float:
    return low + (high - low) * rng.random() if high - low < np.inf else max(otherwise, low)


@lean
def _dated(rng: np.random.Generator, illness: Illness, r: Record, spread: float) -> tuple[float, float, float]:
    """Times for someone with a recorded one. Periods come from their distributions where the records allow that."""
    latent, length = _length(rng, illness.latent, spread), _length(rng, illness.infectious, spread)
    low = max(r.start_from, r.infection_from + latent, r.stop_from - length)
    high = min(r.start_to, r.infection_to + latent, r.stop_to - length)
    if low < high:
        start = _within(rng, low, high, low)
        return start - latent, start, start + length
    infection, stop = _within(rng, r.infection_from, r.infection_to, -np.inf), _within(rng, r.stop_from, r.stop_to, 0.0)
    start = _within(rng, r.start_from, r.start_to, infection + latent if infection > -np.inf else stop - length)
    stop = stop if r.stop_to - r.stop_from < np.inf else max(start + length, r.stop_from)
    return infection if infection > -np.inf else start - latent, start, stop


@lean
def _linked(m: Mixing, i: int, j: int, time: float) -> bool:
    for unit in m.of_person[i]:
        for other in m.of_person[j]:
            if unit == other >= 0 and m.most[m.table[unit, 3]] * openness(m, unit, time) > 0:
                return True
    return False


@lean
def _from_outside(m: Mixing, r: Record, time: float) -> bool:
    return m.background >= 0 and time >= r.since and m.most[m.background] * height(m.incidence, time) > 0


@lean
def _infect(
    rng: np.random.Generator, m: Mixing, illness: Illness, people: np.ndarray, r: Record, i: int, source: int
) -> bool:
    """Try to give an undated person an infection from this source, or from the background if that is -1."""
    if source >= 0:
        other = people[source]
        time = other.start + time_of(m.profile, rng.random() * area(m.profile, other.stop - other.start))
        possible = other.infectivity > 0 and time > other.start and _linked(m, i, source, time)
    else:
        time = _within(rng, max(r.since, r.entry), r.end, 0.0)
        possible = _from_outside(m, r, time)
    start = np.floor(time) if illness.whole_days else time + draw(rng, illness.latent)
    stop = start + draw(rng, illness.infectious)
    hidden = noticeable(illness, r, time, start, stop)
    if not (possible and max(start, time) > r.entry and fits(r, time, start, stop)) or (
        hidden and illness.detection[0] == 1
    ):
        return False
    set_times(people[i], r, time, start, stop)
    people[i].missed = r.outcome == NON_CASE and illness.detection[0] < 1
    people[i].infectivity = illness.infectivity[r.row] * (illness.detection[1] if people[i].missed else 1.0)
    return True


@lean
def _find_source(
    m: Mixing,
    illness: Illness,
    people: np.ndarray,
    records: np.ndarray,
    placed: np.ndarray,
    i: int,
    time: float,
    longest: float,
) -> bool:
    """Whether someone placed can infect person i then, if need be by staying infectious for up to ``longest``."""
    for k in range(len(placed) - 1, -1, -1):
        source, r = people[placed[k]], records[placed[k]]
        if source.start < time and source.infectivity > 0:
            stop = max(source.stop, min(time + 1e-6 * longest, source.start + longest, r.stop_to))
            if infectiousness(m.profile, source.start, stop, time) > 0 and _linked(m, i, placed[k], time):
                source.stop = stop
                return True
    return False


@inner
def _place_cluster(
    rng: np.random.Generator,
    m: Mixing,
    illness: Illness,
    people: np.ndarray,
    records: np.ndarray,
    order: np.ndarray,
    first: float,
) -> int:
    placed, count, spare = np.empty(len(order), np.intp), 0, len(order)
    infectious, generation = illness.infectious, abs(illness.latent.numbers[2]) + illness.infectious.numbers[2]
    for k, i in enumerate(order):
        set_times(people[i], records[i], np.inf, np.inf, np.inf)
        people[i].missed = False
        spare = min(spare, k) if records[i].renewable and not people[i].root else spare
    for i in order[:spare]:
        person, r = people[i], records[i]
        for attempt in range(ATTEMPTS + 1):
            if attempt == ATTEMPTS:
                return i
            spread = max(attempt - 20, 0) / 100
            infection, start, stop = _dated(rng, illness, r, spread)
            if r.renewable:  # an index case with no date
                start = max(first - 2 * generation * rng.random() ** 2, r.start_from) if first < np.inf else 0.0
                start = np.floor(start) if illness.whole_days else start
                infection, stop = start - draw(rng, illness.latent), start + draw(rng, infectious)
            if not (fits(r, infection, start, stop) and start <= stop and (infection <= start or illness.whole_days)):
                continue
            longest = min(infectious.numbers[2] * np.exp(2 * spread), infectious.numbers[4]) * (
                spread > 0 and not infectious.discrete
            )
            if person.root or (
                max(start, infection) > r.entry
                and (
                    _from_outside(m, r, infection)
                    or _find_source(m, illness, people, records, placed[:count], i, infection, longest)
                )
            ):
                set_times(person, r, infection, start, stop)
                placed[count], count = i, count + 1
                break
            if attempt > 20 and attempt % 4 == 0 and spare < len(order):  # bridge the gap by one more generation
                latest, bridge = -1, order[spare + int(rng.random() ** 2 * (len(order) - spare))]
                for j in placed[:count]:
                    if (
                        people[j].stop < infection
                        and (latest < 0 or people[j].stop > people[latest].stop)
                        and _linked(m, j, bridge, people[j].stop)
                    ):
                        latest = j
                if people[bridge].infection == np.inf and _infect(
                    rng, m, illness, people, records[bridge], bridge, latest
                ):
                    placed[count], count = bridge, count + 1
    # The undated cases come last. If they have no source among the cases, others are infected to reach them.
    for attempt in range(ATTEMPTS):
        left = -1
        for i in order[spare:]:
            if people[i].infection == np.inf and (records[i].outcome == CASE or attempt > ATTEMPTS // 2):
                source = int(rng.random() * (count + 1))
                if _infect(rng, m, illness, people, records[i], i, placed[source] if source < count else -1):
                    placed[count], count = i, count + 1
                elif records[i].outcome == CASE:
                    left = i
        if left < 0:
            break
    return left


@jit
def place(
    rng: np.random.Generator,
    m: Mixing,
    illness: Illness,
    people: np.ndarray,
    records: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    first: np.ndarray,
) -> int:
    """Give times to all who need them. Returns a case who cannot have a source, or -1.

    Cluster k is ``order[bounds[k]:bounds[k + 1]]``: those conditioned on, the dated cases in order, the undated ones,
    and then others who may have been infected. Its earliest recorded time is ``first[k]``.
    """
    for cluster in range(len(first)):
        for restart in range(RESTARTS):
            members = order[bounds[cluster] : bounds[cluster + 1]]
            stuck = _place_cluster(rng, m, illness, people, records, members, first[cluster])
            if stuck < 0:
                break
            if restart == RESTARTS - 1:
                return stuck
    return -1
