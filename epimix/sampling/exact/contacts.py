"""The latent state of exact final-size inference, and the moves that keep the rates as they are.

The state is each case's incoming Poisson contacts from cases, labelled by unit, such that every case can be
reached from an index case. Given contacts, the rates' likelihood is Π λ^count · exp(-λ · exposure).
A contact is stored as ``(source << BITS) + column``, where the column holds that unit in `Structure.unit`.
Cases are numbered 0 to n - 1, and row n of the contacts is spare.
"""

from typing import NamedTuple

import numpy as np

from epimix.sampling.target import pair_rates
from epimix.utils.jit import inner, jit, lean

BITS = 6
COLUMN = (1 << BITS) - 1


class Structure(NamedTuple):
    """What does not change. Units are those that have cases.

    A background hazard is one more index case, the last, who is alone in a unit that everyone feels.
    """

    unit: np.ndarray  # [case, column], -1 for none
    place: np.ndarray  # [case, column]: the case's own place in members, -1 if they are not one
    first: np.ndarray  # unit u holds members[first[u]:first[u + 1]]
    members: np.ndarray
    route: np.ndarray  # each unit's rate, as an entry of x
    share: np.ndarray  # each unit's weight for a pair
    stratum: np.ndarray  # each case's
    covariates: np.ndarray  # [stratum, term]
    applies: np.ndarray  # [term, route]
    people: np.ndarray  # rows of (unit, stratum, number of people, number of non-cases)
    infectivity: np.ndarray  # each case's
    mean: float  # of the infectious period
    shape: float  # of the gamma infectious period; 0 for a fixed one
    even: bool  # whether all cases are equally infectious
    unknown: np.ndarray  # whether each case is among those of whom one is the index case
    cases: int  # not counting the background


class State(NamedTuple):
    x: np.ndarray  # each route's rate, and then each term's ratio
    duration: np.ndarray  # each case's infectious period, times their infectivity
    root: np.ndarray  # whether each case is an index case
    number: np.ndarray  # of contacts that each case has
    parent: np.ndarray  # a spanning tree of the contacts; -1 at the roots
    rank: np.ndarray  # the order in which the breadth-first search met the cases
    stride: np.ndarray  # the typical length of each parameter's stretch, alone and then paired, and of each slide


@inner
def pressures(s: Structure, duration: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Running totals of the periods, the pressure on cases by column, and that on non-cases by route and stratum."""
    totals = np.zeros(len(s.members) + 1)
    for k, member in enumerate(s.members):
        totals[k + 1] = totals[k] + duration[member]
    pressure, exposure = np.zeros(s.unit.shape), np.zeros((s.applies.shape[1], len(s.covariates)))
    for unit, stratum, _, spared in s.people:
        exposure[s.route[unit], stratum] += spared * (totals[s.first[unit + 1]] - totals[s.first[unit]]) * s.share[unit]
    for i in range(len(duration)):
        for column in range(s.unit.shape[1]):
            unit, place = s.unit[i, column], s.place[i, column]
            if unit >= 0:
                own = totals[place + 1] - totals[place] if place >= 0 else 0.0
                pressure[i, column] = max(totals[s.first[unit + 1]] - totals[s.first[unit]] - own, 0.0) * s.share[unit]
    return totals, pressure, exposure


@lean
def draw_contact(rng: np.random.Generator, s: Structure, totals: np.ndarray, i: int, column: int) -> int:
    """A contact with case i from another member of their unit, in proportion to how infectious each was."""
    low, high, own = s.first[s.unit[i, column]], s.first[s.unit[i, column] + 1], s.place[i, column]
    if s.even or high - low - (own >= 0) == 1:
        place = low + int(rng.random() * (high - low - (own >= 0)))
        return (s.members[high - 1 if place == own else place] << BITS) + column
    skipped = totals[own + 1] - totals[own] if own >= 0 else 0.0
    point = totals[low] + rng.random() * (totals[high] - totals[low] - skipped)
    if own >= 0 and own + 1 < high and (point >= totals[own] or own == low):
        low, point = own + 1, point + skipped
    elif own >= 0:
        high = own
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if totals[middle] < point else (low, middle)
    return (s.members[low] << BITS) + column


@inner
def span(contacts: np.ndarray, count: np.ndarray, root: np.ndarray, parent: np.ndarray, rank: np.ndarray) -> bool:
    """Grow a tree breadth first from the roots. If it reaches every case, keep it."""
    n = len(count)
    head, following = np.full(n, -1, np.int32), np.empty((count.sum(), 2), np.int32)
    edge = 0
    for i in range(n):
        for k in range(count[i]):
            source = contacts[i, k] >> BITS
            following[edge, 0], following[edge, 1], head[source] = i, head[source], edge
            edge += 1
    queue, new_parent, size = np.empty(n, np.int32), np.full(n, -2, np.int32), 0
    for i in range(n):
        if root[i]:
            queue[size], new_parent[i], size = i, -1, size + 1
    for position in range(n):
        if position == size:
            return False
        edge = head[queue[position]]
        while edge >= 0:
            i = following[edge, 0]
            if new_parent[i] == -2:
                queue[size], new_parent[i] = i, queue[position]
                size += 1
            edge = following[edge, 1]
    for i in range(n):
        parent[i], rank[queue[i]] = new_parent[i], i
    return True


@lean
def below(parent: np.ndarray, case: int, ancestor: int) -> bool:
    while case >= 0 and case != ancestor:
        case = parent[case]
    return case == ancestor


@lean
def reconnect(contacts: np.ndarray, count: np.ndarray, parent: np.ndarray, i: int, work: np.ndarray) -> bool:
    """Search back from case i for a case that does not hang from it in the tree, and hang i from that one."""
    via, queue, size, found = work[0], work[1], 1, -1
    via[i] = queue[0] = i
    for position in range(len(count)):
        if position == size or found >= 0:
            break
        case = queue[position]
        for k in range(count[case]):
            source = contacts[case, k] >> BITS
            if via[source] < 0:
                via[source], queue[size], size = case, source, size + 1
                if not below(parent, source, i):
                    found = source
                    break
    case = found
    while case >= 0 and case != i:
        parent[via[case]], case = case, via[case]
    for position in range(size):
        via[queue[position]] = -1
    return found >= 0


@inner
def draw_numbers(rng: np.random.Generator, root: np.ndarray, means: np.ndarray) -> np.ndarray:
    """How many contacts each case gets: Poisson, and at least one unless it is an index case."""
    numbers = np.empty(len(root), np.int32)
    for i in range(len(root)):
        total = 0.0
        for column in range(means.shape[1]):
            total += means[i, column]
        if root[i] or total > 40:
            numbers[i] = max(rng.poisson(total), 0 if root[i] else 1)
        else:
            number, term, left = 1, total, rng.random() * (np.expm1(total) if total < 0.1 else np.exp(total) - 1)
            while left > term > 0:
                left, number = left - term, number + 1
                term *= total / number
            numbers[i] = number
    return numbers


@lean
def redraw(
    rng: np.random.Generator,
    s: Structure,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    means: np.ndarray,
    numbers: np.ndarray,
    work: np.ndarray,
) -> None:
    """Give each case that many new contacts, and keep them if the case stays reachable."""
    count, parent, rank, spare = state.number, state.parent, state.rank, len(numbers)
    for i in range(len(count)):
        before, best, total, last = count[i], -1, 0.0, 0
        for column in range(means.shape[1]):
            total, last = total + means[i, column], column if means[i, column] > 0 else last
        for k in range(before):
            contacts[spare, k] = contacts[i, k]
        count[i] = numbers[i]
        for k in range(count[i]):
            column, u = 0, rng.random() * total - means[i, 0]
            while u >= 0 and column < last:
                column += 1
                u -= means[i, column]
            contacts[i, k] = draw_contact(rng, s, totals, i, column)
            source = contacts[i, k] >> BITS
            if best < 0 or rank[source] < rank[best]:
                best = source
        if state.root[i]:
            continue
        if not below(parent, best, i):
            parent[i] = best
        elif not reconnect(contacts, count, parent, i, work):
            count[i] = before
            for k in range(before):
                contacts[i, k] = contacts[spare, k]


@lean
def copy_contacts(source: np.ndarray, destination: np.ndarray, count: np.ndarray) -> None:
    for i in range(len(count)):
        for k in range(count[i]):
            destination[i, k] = source[i, k]


@lean
def _ancestors(s: Structure, state: State, contacts: np.ndarray, case: int, work: np.ndarray) -> int:
    """Put the cases from whom this one can be reached in ``work[1]``, and count them."""
    seen, queue, size = work[0], work[1], 1
    seen[case] = queue[0] = case
    for position in range(s.cases):
        if position == size:
            break
        for k in range(state.number[queue[position]]):
            source = contacts[queue[position], k] >> BITS
            if seen[source] < 0 and source < s.cases:
                seen[source], queue[size], size = case, source, size + 1
    for position in range(size):
        seen[queue[position]] = -1
    return size


@inner
def move_roots(rng: np.random.Generator, s: Structure, state: State, contacts: np.ndarray, work: np.ndarray) -> None:
    """Given the contacts, the index case may equally be anyone who reaches the present one and is reached by it."""
    for root in np.flatnonzero(state.root & s.unknown):
        size = _ancestors(s, state, contacts, root, work)
        other = work[1, int(rng.random() * size)]
        # Without a background, the present one reaches everybody.
        if s.unknown[other] and (s.cases == len(state.root) or _ancestors(s, state, contacts, other, work) == size):
            state.root[root] = False
            state.root[other] = True


@inner
def redraw_durations(rng: np.random.Generator, s: Structure, state: State, contacts: np.ndarray) -> None:
    rates, made, rate = (
        pair_rates(s.covariates, s.applies, state.x),
        np.zeros(len(state.number)),
        np.zeros(len(s.route)),
    )
    for unit, stratum, people, _ in s.people:
        rate[unit] += people * rates[s.route[unit], stratum] * s.share[unit]
    for i in range(len(made)):
        for k in range(state.number[i]):
            made[contacts[i, k] >> BITS] += 1
    for i in range(s.cases):
        total = s.shape / (s.mean * s.infectivity[i])
        for column in range(s.unit.shape[1]):
            if s.place[i, column] >= 0:
                unit = s.unit[i, column]
                total += rate[unit] - rates[s.route[unit], s.stratum[i]] * s.share[unit]
        state.duration[i] = max(rng.gamma(s.shape + made[i], 1 / total), 1e-7 * s.mean * s.infectivity[i])


@inner
def mean_contacts(s: Structure, x: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    means, rates, route, unit = np.empty_like(pressure), pair_rates(s.covariates, s.applies, x), s.route, s.unit
    for i in range(len(means)):
        for column in range(means.shape[1]):
            means[i, column] = rates[route[unit[i, column]], s.stratum[i]] * pressure[i, column]
    return means


@lean
def _follow(
    rng: np.random.Generator,
    s: Structure,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    keep_tree: bool,
    start: int,
) -> int:
    """Thin the contacts, or add to them, so that their means go from ``old`` to ``new``.

    With ``keep_tree``, only those from cases ranked after the parent. Returns the case to start again from, once
    the array has been widened, or -1 when done.
    """
    count, rank, wait = state.number, state.rank, rng.exponential()
    for i in range(start, len(count)):
        held, kept = rank[state.parent[i]] if keep_tree and not state.root[i] else -1, 0
        for k in range(count[i]):
            column = contacts[i, k] & COLUMN
            safe = new[i, column] >= old[i, column] or rank[contacts[i, k] >> BITS] <= held
            if safe or rng.random() * old[i, column] < new[i, column]:
                contacts[i, kept], kept = contacts[i, k], kept + 1
        count[i] = kept
        for column in range(s.unit.shape[1]):
            extra, old[i, column] = max(new[i, column] - old[i, column], 0.0), new[i, column]
            while wait < extra:
                extra, wait = extra - wait, rng.exponential()
                contact = draw_contact(rng, s, totals, i, column)
                if rank[contact >> BITS] > held:
                    contacts[i, count[i]], count[i] = contact, count[i] + 1
                    if count[i] == contacts.shape[1]:
                        old[i, column] -= extra
                        for later in range(column + 1, s.unit.shape[1]):  # these have been thinned already
                            old[i, later] = min(old[i, later], new[i, later])
                        return i
            wait -= extra
    return -1


@inner
def resized(contacts: np.ndarray, count: np.ndarray, needed: int) -> np.ndarray:
    """The contacts, with room for more than ``needed`` in a row, and not far more, since the moves copy them all.

    The array can shrink, so ``needed`` must be at least the largest ``count`` unless the array has to grow.
    """
    if needed < contacts.shape[1] < 4 * needed + 64:
        return contacts
    new = np.empty((len(contacts), needed + 4 + needed // 4), np.int32)
    copy_contacts(contacts, new, count)
    return new


@inner
def adjusted(
    rng: np.random.Generator,
    s: Structure,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    keep_tree: bool,
) -> np.ndarray:
    start = np.intp(0)
    while start >= 0:
        start = _follow(rng, s, state, contacts, totals, old, new, keep_tree, start)
        if start >= 0:
            contacts = resized(contacts, state.number, contacts.shape[1])
    return contacts


@jit
def complete(
    rng: np.random.Generator, s: Structure, state: State, infection: np.ndarray, infector: np.ndarray, route: np.ndarray
) -> np.ndarray:
    """The contacts of a history with no latent period: those that infected, and others that came too late."""
    totals, pressure, _ = pressures(s, state.duration)
    means, count = mean_contacts(s, state.x, pressure), state.number
    contacts = np.zeros((len(count) + 1, 8), np.int32)
    count[:] = 0
    for i in range(len(count)):
        for column in range(s.unit.shape[1]):
            extra = rng.poisson(means[i, column])
            if count[i] + extra + 1 >= contacts.shape[1]:  # only grow: other rows may be longer
                contacts = resized(contacts, count, count[i] + extra + 1)
            if not state.root[i] and s.unit[i, column] >= 0 and s.route[s.unit[i, column]] == route[i]:
                contacts[i, count[i]], count[i] = (infector[i] << BITS) + column, count[i] + 1
            for _ in range(extra):
                contact = draw_contact(rng, s, totals, i, column)
                source = contact >> BITS
                time = infection[source] + rng.random() * state.duration[source] / s.infectivity[source]
                if state.root[i] or time > infection[i]:
                    contacts[i, count[i]], count[i] = contact, count[i] + 1
    span(contacts, count, state.root, state.parent, state.rank)
    return contacts


@jit
def seed_contacts(s: Structure, state: State) -> np.ndarray:
    """Give every case one contact, by a route whose rate is not 0, such that all can be reached."""
    contacts, opened = np.zeros((len(state.number) + 1, 8), np.int32), np.zeros(len(s.route), np.bool_)
    queue = [case for case in range(len(state.root)) if state.root[case]]
    for case in queue:
        for unit in s.unit[case]:
            if unit >= 0 and not opened[unit] and state.x[s.route[unit]] > 0:
                opened[unit] = True
                for i in s.members[s.first[unit] : s.first[unit + 1]] if case < s.cases else np.arange(s.cases):
                    if not state.root[i] and not state.number[i]:
                        contacts[i, 0], state.number[i] = (case << BITS) + np.argmax(s.unit[i] == unit), 1
                        queue.append(int(i))
    span(contacts, state.number, state.root, state.parent, state.rank)
    return contacts
