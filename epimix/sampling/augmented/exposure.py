"""The likelihood of everyone's times, with the infectors summed out, from one pass through the events in order."""

from typing import NamedTuple

import numpy as np

from epimix.sampling.augmented.state import BACKGROUND, Mixing, area, height
from epimix.utils.jit import inlined, inner, jit, lean

ENTERS, LEAVES = -2, -1  # a person's time at risk; other events are the steps of the profile, from 0 up
DIGIT = 11


class Exposure(NamedTuple):
    """One row for each infection that is explained. A rate times a pressure is a hazard."""

    person: np.ndarray
    stratum: np.ndarray
    pressure: np.ndarray  # by row and route
    source: np.ndarray  # by row and route: a draw of the infector, were that the route
    total: np.ndarray  # by route and stratum: the integral of the pressure on everyone at risk


@inner
def _in_order(times: np.ndarray) -> np.ndarray:
    """A stable argsort in linear time: by two digits of the times, and then by insertion."""
    order, spare = np.arange(len(times)), np.empty(len(times), np.intp)
    if len(times) > 100:
        low = times.min()
        key = ((times - low) * ((4.0**DIGIT - 1) / max(times.max() - low, 1e-300))).astype(np.int32)
        for shift in (0, DIGIT):
            place = np.zeros(2**DIGIT + 1, np.int32)
            for k in key:
                place[(k >> shift & 2**DIGIT - 1) + 1] += 1
            for digit in range(2**DIGIT):
                place[digit + 1] += place[digit]
            for event in order:
                digit = key[event] >> shift & 2**DIGIT - 1
                spare[place[digit]] = event
                place[digit] += 1
            order, spare = spare, order
    for k in range(1, len(order)):
        event, hole = order[k], k
        while hole > 0 and times[order[hole - 1]] > times[event]:
            order[hole], hole = order[hole - 1], hole - 1
        order[hole] = event
    return order


@inner
def _events(m: Mixing, people: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times, and rows of (person, event). Where times tie, people leave the risk before anyone starts or stops."""
    steps, last, count = m.profile.shape[1], 0.0, 0
    for person in people:
        count += 2
        if person.infection < np.inf:
            last, count = max(last, person.stop), count + steps + 1
    times, what, count = np.empty(count), np.empty((count, 2), np.int32), 0
    for i, person in enumerate(people):
        leaves = min(person.infection, person.end, last)
        for event, time in ((ENTERS, person.at_risk), (LEAVES, leaves)):
            if person.at_risk < leaves and time > -np.inf:
                times[count], what[count, 0], what[count, 1], count = time, i, event, count + 1
    for i, person in enumerate(people):
        for step in range(steps + 1 if person.infection < np.inf and person.infectivity > 0 else 0):
            time = person.start + m.profile[0, step] if step < steps else person.stop
            if time < person.stop or step == steps:
                times[count], what[count, 0], what[count, 1], count = time, i, step, count + 1
    return times[:count], what


@inlined
def _pick(rng: np.random.Generator, active: np.ndarray, first: int, count: int, level: np.ndarray, top: float) -> int:
    """One of a unit's infectious members, in proportion to how infectious each is now."""
    for _ in range(count // 2):
        u = rng.random() * count
        if (u - int(u)) * top < level[active[first + int(u)]]:
            return active[first + int(u)]
    chosen, seen = active[first], level[active[first]]
    for place in range(first + 1, first + count):
        seen += level[active[place]]
        chosen = active[place] if rng.random() * seen < level[active[place]] else chosen
    return chosen


@jit
def expose(rng: np.random.Generator, m: Mixing, people: np.ndarray, records: np.ndarray) -> Exposure:
    times, what = _events(m, people)
    (n, columns), routes = m.of_person.shape, len(m.rates)
    who, strata = np.empty(n, np.int32), np.empty(n, np.int32)
    pressure, source, total = np.zeros((n, routes)), np.full((n, routes), BACKGROUND, np.int32), np.zeros(m.rates.shape)
    # For each unit: its members' infectiousness, the integral of that, and its clock, which closures slow down.
    sums, busy = np.zeros((len(m.table), 3)), np.zeros(len(m.table), np.int32)
    active, slot, level = np.empty(len(m.members), np.int32), np.empty((n, columns), np.int32), np.zeros(n)
    banked, spell, rows, top = np.zeros(len(m.multipliers)), 0, 0, 0.0
    anchor = m.edges[0] if len(m.edges) else 0.0
    for index in _in_order(times):
        time, i, event = times[index], what[index, 0], what[index, 1]
        while spell < len(m.edges) and m.edges[spell] <= time:
            for kind in range(len(banked)):
                banked[kind] += m.multipliers[kind, spell] * (m.edges[spell] - anchor)
            anchor, spell = m.edges[spell], spell + 1
        person, was = people[i], level[i]
        infected = event == LEAVES and time == person.infection
        if event >= 0:
            level[i] = person.infectivity * m.profile[2, event] if event < m.profile.shape[1] else 0.0
            top = max(top, level[i])
        for column in range(columns):
            unit = m.of_person[i, column]
            if unit < 0:
                continue
            first, route, multiplier = m.table[unit, 0], m.table[unit, 3], m.multipliers[m.kind[unit], spell]
            clock = banked[m.kind[unit]] + multiplier * (time - anchor)
            sums[unit, 1] += sums[unit, 0] * (clock - sums[unit, 2])
            sums[unit, 2] = clock
            if event < 0:
                total[route, person.stratum] += (1 if event == LEAVES else -1) * sums[unit, 1] / m.table[unit, 2]
                if infected and busy[unit]:
                    pressure[rows, route] = max(sums[unit, 0], 1e-300) * multiplier / m.table[unit, 2]
                    source[rows, route] = _pick(rng, active, first, busy[unit], level, top)
                continue
            if was == 0 < level[i]:
                active[first + busy[unit]], slot[i, column] = i, first + busy[unit]
                busy[unit] += 1
            elif level[i] == 0 < was:
                busy[unit] -= 1
                moved = active[slot[i, column]] = active[first + busy[unit]]
                for other in range(columns):
                    slot[moved, other] = slot[i, column] if m.of_person[moved, other] == unit else slot[moved, other]
            sums[unit, 0] = sums[unit, 0] + level[i] - was if busy[unit] else 0.0
        if infected:
            who[rows], strata[rows] = i, person.stratum
            if m.background >= 0 and time >= records[i].since:
                pressure[rows, m.background] = height(m.incidence, time)
            rows += 1
    for i in range(n if m.background >= 0 else 0):
        begins, ends = max(people[i].at_risk, records[i].since), min(people[i].infection, people[i].end)
        if begins < ends:
            total[m.background, people[i].stratum] += area(m.incidence, ends) - area(m.incidence, begins)
    return Exposure(who[:rows], strata[:rows], pressure[:rows], source[:rows], total)


@lean
def log_likelihood(rates: np.ndarray, exposure: Exposure) -> float:
    total, product = 0.0, 1.0
    for route in range(len(rates)):
        for stratum in range(rates.shape[1]):
            total -= rates[route, stratum] * exposure.total[route, stratum]
    for row, stratum in enumerate(exposure.stratum):
        hazard = 0.0
        for route in range(len(rates)):
            hazard += rates[route, stratum] * exposure.pressure[row, route]
        product *= hazard
        if not 1e-100 < product < 1e100:  # one logarithm serves many rows
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@lean
def draw_infectors(rng: np.random.Generator, m: Mixing, people: np.ndarray, exposure: Exposure) -> None:
    for i in range(len(people)):
        people[i].infector, people[i].infectees = BACKGROUND, 0
    for row, i in enumerate(exposure.person):
        chosen, seen = 0, 0.0
        for route in range(len(m.rates)):
            hazard = m.rates[route, exposure.stratum[row]] * exposure.pressure[row, route]
            seen += hazard
            if hazard > 0 and (hazard == seen or rng.random() * seen < hazard):
                chosen = route
        people[i].infector, people[i].unit = exposure.source[row, chosen], BACKGROUND
        for column in range(m.of_person.shape[1]):
            if m.of_person[i, column] >= 0 and m.table[m.of_person[i, column], 3] == chosen:
                people[i].unit = m.of_person[i, column]
                people[people[i].infector].infectees += 1
