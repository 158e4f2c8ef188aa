"""The latent state of exact final-size inference, and the moves that keep the rates as they are.

The state is each case's incoming Poisson contacts from cases, labelled by level, such that every case can be
reached from an index case. Given contacts, the rates' likelihood is Π λ^count · exp(-λ · exposure).
A contact is stored as ``4 * source + level``. Cases are numbered 0 to n - 1, and row n of the contacts is spare.
"""

from typing import NamedTuple

import numpy as np

from epimix.jit import jit, lean


class Structure(NamedTuple):
    """What does not change. Units are the households and groups that have cases, and then the community."""

    unit: np.ndarray  # [case, level], -1 for no group
    first: np.ndarray  # unit u holds members[first[u]:first[u + 1]]
    members: np.ndarray
    route: np.ndarray  # each unit's slot
    share: np.ndarray  # each unit's 1, 1 / n_j or 1 / N
    profile: np.ndarray  # each case's susceptibility profile
    covariates: np.ndarray  # [profile, term]
    people: np.ndarray  # rows of (unit, profile, number of people, number of non-cases)
    mean: float
    shape: float  # of the gamma infectious period; 0 for a fixed one
    find_index: bool


class State(NamedTuple):
    x: np.ndarray  # slots
    duration: np.ndarray
    root: np.ndarray  # whether each case is an index case
    number: np.ndarray  # of contacts that each case has
    parent: np.ndarray  # a spanning tree of the contacts; -1 at the roots
    rank: np.ndarray  # the order in which the breadth-first search met the cases
    stride: np.ndarray  # the typical length of each parameter's stretch and, last, of a slide


@jit
def pressures(s: Structure, duration: np.ndarray, routes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Running totals of the periods, the pressure on cases by level, and that on non-cases by route and profile."""
    totals = np.zeros(len(s.members) + 1)
    for k, member in enumerate(s.members):
        totals[k + 1] = totals[k] + duration[member]
    of_unit = np.empty(len(s.share))
    for u in range(len(of_unit)):
        of_unit[u] = (totals[s.first[u + 1]] - totals[s.first[u]]) * s.share[u]
    pressure, exposure = np.zeros((len(duration), 3)), np.zeros((routes, len(s.covariates)))
    for row in s.people:
        exposure[s.route[row[0]], row[1]] += row[3] * of_unit[row[0]]
    for i in range(len(duration)):
        for k in range(s.first[s.unit[i, 0]], s.first[s.unit[i, 0] + 1]):
            pressure[i, 0] += duration[s.members[k]] * (s.members[k] != i)
        for level in (1, 2):
            pressure[i, level] = of_unit[s.unit[i, level]] if s.unit[i, level] >= 0 else 0.0
    return totals, pressure, exposure


@jit
def susceptibilities(s: Structure, x: np.ndarray) -> np.ndarray:
    profiles, terms = s.covariates.shape
    susceptibility = np.ones(profiles)
    for profile in range(profiles):
        for term in range(terms):
            susceptibility[profile] *= x[len(x) - terms + term] ** s.covariates[profile, term]
    return susceptibility


@lean
def draw_source(
    rng: np.random.Generator, members: np.ndarray, low: int, high: int, totals: np.ndarray, even: bool, never: int
) -> int:
    """A member of a unit other than ``never``, in proportion to their infectious period."""
    if even:
        place = low + int(rng.random() * (high - low - (never >= 0)))
        return members[high - 1] if members[place] == never else members[place]
    if never >= 0:
        chosen, seen = -1, 0.0
        for k in range(low, high):
            if members[k] != never:
                weight = totals[k + 1] - totals[k]
                seen += weight
                if chosen < 0 or rng.random() * seen < weight:
                    chosen = members[k]
        return chosen
    point = totals[low] + rng.random() * (totals[high] - totals[low])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if totals[middle] < point else (low, middle)
    return members[low]


@jit
def span(contacts: np.ndarray, count: np.ndarray, root: np.ndarray, parent: np.ndarray, rank: np.ndarray) -> bool:
    """Grow a tree breadth first from the roots. If it reaches every case, keep it."""
    n = len(count)
    head, following = np.full(n, -1, np.int32), np.empty((count.sum(), 2), np.int32)
    edge = 0
    for i in range(n):
        for k in range(count[i]):
            source = contacts[i, k] >> 2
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
def _below(parent: np.ndarray, case: int, ancestor: int) -> bool:
    while case >= 0 and case != ancestor:
        case = parent[case]
    return case == ancestor


@lean
def _reconnect(contacts: np.ndarray, count: np.ndarray, parent: np.ndarray, i: int, work: np.ndarray) -> bool:
    """Search back from case i for a case that does not hang from it in the tree, and hang i from that one."""
    via, queue, size, found = work[0], work[1], 1, -1
    via[i] = queue[0] = i
    for position in range(len(count)):
        if position == size or found >= 0:
            break
        case = queue[position]
        for k in range(count[case]):
            source = contacts[case, k] >> 2
            if via[source] < 0:
                via[source], queue[size], size = case, source, size + 1
                if not _below(parent, source, i):
                    found = source
                    break
    case = found
    while case >= 0 and case != i:
        parent[via[case]], case = case, via[case]
    for position in range(size):
        via[queue[position]] = -1
    return found >= 0


@jit
def draw_numbers(rng: np.random.Generator, root: np.ndarray, means: np.ndarray) -> np.ndarray:
    """How many contacts each case gets: Poisson, and at least one unless it is an index case."""
    numbers = np.empty(len(root), np.int32)
    for i in range(len(root)):
        total = means[i, 0] + means[i, 1] + means[i, 2]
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
        home, near = means[i, 0], means[i, 0] + means[i, 1]
        before, best = count[i], -1
        for k in range(before):
            contacts[spare, k] = contacts[i, k]
        count[i] = numbers[i]
        for k in range(count[i]):
            u = rng.random() * (near + means[i, 2])
            level = (u >= home) + (u >= near)
            low, high = s.first[s.unit[i, level]], s.first[s.unit[i, level] + 1]
            source = draw_source(rng, s.members, low, high, totals, s.shape == 0, -1 if level else i)
            contacts[i, k] = 4 * source + level
            if best < 0 or rank[source] < rank[best]:
                best = source
        if state.root[i]:
            continue
        if not _below(parent, best, i):
            parent[i] = best
        elif not _reconnect(contacts, count, parent, i, work):
            count[i] = before
            for k in range(before):
                contacts[i, k] = contacts[spare, k]


@lean
def copy_contacts(source: np.ndarray, destination: np.ndarray, count: np.ndarray) -> None:
    for i in range(len(count)):
        for k in range(count[i]):
            destination[i, k] = source[i, k]


@jit
def move_root(rng: np.random.Generator, state: State, contacts: np.ndarray) -> None:
    """Given the contacts, the index case is equally likely to be anyone from whom the present one can be reached."""
    queue, seen, size = np.empty(len(state.root), np.int32), state.root.copy(), 1
    queue[0] = state.root.argmax()
    for position in range(len(queue)):
        if position == size:
            break
        for k in range(state.number[queue[position]]):
            source = contacts[queue[position], k] >> 2
            if not seen[source]:
                seen[source], queue[size], size = True, source, size + 1
    state.root[queue[0]] = False
    state.root[queue[int(rng.random() * size)]] = True


@jit
def redraw_durations(rng: np.random.Generator, s: Structure, state: State, contacts: np.ndarray) -> None:
    susceptibility, made = susceptibilities(s, state.x), np.zeros(len(state.number))
    rate = np.zeros(len(s.route))
    for row in s.people:
        rate[row[0]] += row[2] * susceptibility[row[1]] * s.share[row[0]] * state.x[s.route[row[0]]]
    for i in range(len(made)):
        for k in range(state.number[i]):
            made[contacts[i, k] >> 2] += 1
    for i in range(len(made)):
        total = -state.x[0] * susceptibility[s.profile[i]]
        for level in range(3):
            total += rate[s.unit[i, level]] if s.unit[i, level] >= 0 else 0.0
        state.duration[i] = max(rng.gamma(s.shape + made[i], 1 / (s.shape / s.mean + total)), 1e-9 * s.mean)


@jit
def mean_contacts(s: Structure, x: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    means, susceptibility, route, unit = np.empty_like(pressure), susceptibilities(s, x), s.route, s.unit
    for i in range(len(means)):
        for level in range(3):
            means[i, level] = x[route[unit[i, level]]] * pressure[i, level] * susceptibility[s.profile[i]]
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
            level = contacts[i, k] & 3
            safe = new[i, level] >= old[i, level] or rank[contacts[i, k] >> 2] <= held
            if safe or rng.random() * old[i, level] < new[i, level]:
                contacts[i, kept], kept = contacts[i, k], kept + 1
        count[i] = kept
        for level in range(3):
            extra, old[i, level] = max(new[i, level] - old[i, level], 0.0), new[i, level]
            while wait < extra:
                extra, wait = extra - wait, rng.exponential()
                low, high = s.first[s.unit[i, level]], s.first[s.unit[i, level] + 1]
                source = draw_source(rng, s.members, low, high, totals, s.shape == 0, -1 if level else i)
                if rank[source] > held:
                    contacts[i, count[i]], count[i] = 4 * source + level, count[i] + 1
                    if count[i] == contacts.shape[1]:
                        old[i, level] -= extra
                        for later in range(level + 1, 3):  # these have been thinned already
                            old[i, later] = min(old[i, later], new[i, later])
                        return i
            wait -= extra
    return -1


@jit
def widened(contacts: np.ndarray, count: np.ndarray, needed: int) -> np.ndarray:
    """The contacts, with room for more than ``needed`` in a row."""
    if needed < contacts.shape[1]:
        return contacts
    wider = np.empty((len(contacts), needed + 4 + needed // 4), np.int32)
    copy_contacts(contacts, wider, count)
    return wider


@jit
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
            contacts = widened(contacts, state.number, contacts.shape[1])
    return contacts


@jit
def seed_contacts(s: Structure, state: State) -> np.ndarray:
    """Give every case one contact, by a route whose rate is not 0, such that all can be reached."""
    contacts, opened = np.zeros((len(state.number) + 1, 8), np.int32), np.zeros(len(s.route), np.bool_)
    queue = [case for case in range(len(state.root)) if state.root[case]]
    for case in queue:
        for level in range(3):
            unit = s.unit[case, level]
            if unit >= 0 and not opened[unit] and state.x[s.route[unit]] > 0:
                opened[unit] = True
                for i in s.members[s.first[unit] : s.first[unit + 1]]:
                    if not state.root[i] and not state.number[i]:
                        contacts[i, 0], state.number[i] = 4 * case + level, 1
                        queue.append(i)
    span(contacts, state.number, state.root, state.parent, state.rank)
    return contacts
