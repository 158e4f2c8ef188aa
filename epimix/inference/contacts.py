"""The Numba kernel of exact final-size inference.

The latent state is each case's incoming Poisson contacts from cases, labelled by level, such that every case can be
reached from an index case. Given the contacts, the rates' likelihood is Π λ^count · exp(-λ · exposure).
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
    people: np.ndarray  # rows of (unit, profile, number of people, cases or not)
    mean: float
    shape: float  # of the gamma infectious period; 0 for a fixed one
    find_index: bool


class Target(NamedTuple):
    """The free parameters. Log priors are tabulated on an even grid of `ridge.unsquash` coordinates."""

    index: np.ndarray  # each slot's parameter, or -1
    first_slot: np.ndarray  # each parameter's
    lower: np.ndarray
    width: np.ndarray
    grid: np.ndarray  # [parameter, (start, step)]
    table: np.ndarray
    ridge: np.ndarray  # the direction of a slide, by slot; zeros if there is none


class State(NamedTuple):
    x: np.ndarray  # slots
    duration: np.ndarray
    root: np.ndarray  # whether each case is an index case
    count: np.ndarray
    parent: np.ndarray  # a spanning tree of the contacts; -1 at the roots
    depth: np.ndarray
    stride: np.ndarray  # one number: the typical length of a slide


@lean
def log_prior(target: Target, k: int, value: float) -> float:
    above, table = value - target.lower[k], target.table[k]
    if not 0 < above < target.width[k]:
        return -np.inf
    place = (np.log(above) - np.log1p(-above / target.width[k]) - target.grid[k, 0]) / target.grid[k, 1]
    if not 1 <= place <= len(table) - 2:
        return -np.inf
    i = round(place)
    before, at, after, t = table[i - 1], table[i], table[i + 1], place - i
    if not np.isfinite(before + at + after):
        return -np.inf
    return at + t * (after - before) / 2 + t * t * (after - 2 * at + before) / 2


@jit
def _pressures(s: Structure, duration: np.ndarray, routes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Running totals of the members' periods, the pressure on each case by level, and exposure by route and profile."""
    totals = np.zeros(len(s.members) + 1)
    for k, member in enumerate(s.members):
        totals[k + 1] = totals[k] + duration[member]
    of_unit = np.empty(len(s.share))
    for u in range(len(of_unit)):
        of_unit[u] = (totals[s.first[u + 1]] - totals[s.first[u]]) * s.share[u]
    pressure, exposure = np.zeros((len(duration), 3)), np.zeros((routes, len(s.covariates)))
    for row in s.people:
        exposure[s.route[row[0]], row[1]] += row[2] * of_unit[row[0]]
    for i in range(len(duration)):
        exposure[0, s.profile[i]] = max(exposure[0, s.profile[i]] - duration[i], 0.0)
        for k in range(s.first[s.unit[i, 0]], s.first[s.unit[i, 0] + 1]):
            pressure[i, 0] += duration[s.members[k]] * (s.members[k] != i)
        for level in (1, 2):
            pressure[i, level] = of_unit[s.unit[i, level]] if s.unit[i, level] >= 0 else 0.0
    return totals, pressure, exposure


@jit
def _susceptibility(s: Structure, x: np.ndarray) -> np.ndarray:
    profiles, terms = s.covariates.shape
    susceptibility = np.ones(profiles)
    for profile in range(profiles):
        for term in range(terms):
            susceptibility[profile] *= x[len(x) - terms + term] ** s.covariates[profile, term]
    return susceptibility


@lean
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean
def _source(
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
def span(contacts: np.ndarray, count: np.ndarray, root: np.ndarray, parent: np.ndarray, depth: np.ndarray) -> bool:
    """Grow a tree breadth first from the roots. If it reaches every case, keep it."""
    n = len(count)
    head, following = np.full(n, -1, np.int32), np.empty((count.sum(), 2), np.int32)
    edge = 0
    for i in range(n):
        for k in range(count[i]):
            source = contacts[i, k] >> 2
            following[edge, 0], following[edge, 1], head[source] = i, head[source], edge
            edge += 1
    queue, new_parent, new_depth, size = np.empty(n, np.int32), np.full(n, -2, np.int32), np.zeros(n, np.int32), 0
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
                queue[size], new_parent[i], new_depth[i] = i, queue[position], new_depth[queue[position]] + 1
                size += 1
            edge = following[edge, 1]
    for i in range(n):
        parent[i], depth[i] = new_parent[i], new_depth[i]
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
def _numbers(rng: np.random.Generator, root: np.ndarray, means: np.ndarray) -> np.ndarray:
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
def _redraw(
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
    count, parent, depth, spare = state.count, state.parent, state.depth, len(numbers)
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
            source = _source(rng, s.members, low, high, totals, s.shape == 0, -1 if level else i)
            contacts[i, k] = 4 * source + level
            if best < 0 or depth[source] < depth[best]:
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
def _copy(source: np.ndarray, destination: np.ndarray, count: np.ndarray) -> None:
    for i in range(len(count)):
        for k in range(count[i]):
            destination[i, k] = source[i, k]


@jit
def _move_root(rng: np.random.Generator, state: State, contacts: np.ndarray) -> None:
    """Given the contacts, the index case is equally likely to be anyone from whom the present one can be reached."""
    queue, seen, size = np.empty(len(state.root), np.int32), state.root.copy(), 1
    queue[0] = state.root.argmax()
    for position in range(len(queue)):
        if position == size:
            break
        for k in range(state.count[queue[position]]):
            source = contacts[queue[position], k] >> 2
            if not seen[source]:
                seen[source], queue[size], size = True, source, size + 1
    state.root[queue[0]] = False
    state.root[queue[int(rng.random() * size)]] = True


@jit
def _redraw_durations(rng: np.random.Generator, s: Structure, state: State, contacts: np.ndarray) -> None:
    susceptibility, made = _susceptibility(s, state.x), np.zeros(len(state.count))
    rate = np.zeros(len(s.route))
    for row in s.people:
        rate[row[0]] += row[2] * susceptibility[row[1]] * s.share[row[0]] * state.x[s.route[row[0]]]
    for i in range(len(made)):
        for k in range(state.count[i]):
            made[contacts[i, k] >> 2] += 1
    for i in range(len(made)):
        total = -state.x[0] * susceptibility[s.profile[i]]
        for level in range(3):
            total += rate[s.unit[i, level]] if s.unit[i, level] >= 0 else 0.0
        state.duration[i] = max(rng.gamma(s.shape + made[i], 1 / (s.shape / s.mean + total)), 1e-9 * s.mean)


@lean
def _rescale(
    rng: np.random.Generator, target: Target, k: int, value: float, count: float, load: np.ndarray, power: np.ndarray
) -> float:
    """Multiply ``value`` by a factor f, by a slice step on log f. Its likelihood is f^count · exp(-Σ load · f^power)."""

    def height(u: float) -> float:
        total = (count + 1) * u + log_prior(target, k, value * np.exp(u))
        for j in range(len(load)):
            total -= load[j] * np.exp(power[j] * u)
        return total

    if len(load) == 1 and count > 30 and rng.random() < 0.9:
        # Jumping to the far side of the mode, which the counts alone decide, halves the autocorrelation.
        mode, h = np.log(count / load[0]), count**-0.5
        for _ in range(2):
            before, at, after = height(mode - h), height(mode), height(mode + h)
            mode -= h * (after - before) / (after - 2 * at + before) / 2
        if np.isfinite(mode):
            return value * np.exp(2 * mode) if height(2 * mode) > height(0.0) - rng.exponential() else value
    level, width = height(0.0) - rng.exponential(), np.sqrt(len(power) / _dot(power, power))
    low = -width * rng.random()
    high = low + width
    while height(low) > level:
        low -= width
    while height(high) > level:
        high += width
    while high - low > 1e-14:
        u = low + (high - low) * rng.random()
        if height(u) > level:
            return value * np.exp(u)
        low, high = (u, high) if u < 0 else (low, u)
    return value


@jit
def _update(
    rng: np.random.Generator, s: Structure, target: Target, state: State, contacts: np.ndarray, exposure: np.ndarray
) -> None:
    """Update each parameter given the numbers of contacts."""
    x, routes = state.x, len(exposure)
    by_route, by_profile = np.zeros(routes), np.zeros(len(s.covariates))
    for i in range(len(state.count)):
        by_profile[s.profile[i]] += state.count[i]
        for k in range(state.count[i]):
            by_route[s.route[s.unit[i, contacts[i, k] & 3]]] += 1
    for _ in range(1 if len(x) == routes else 4):  # ratios and rates are correlated, and these steps are cheap
        for k in range(len(target.lower)):
            first, susceptibility = target.first_slot[k], _susceptibility(s, x)
            size = 1 if first < routes else len(susceptibility)
            count, load, power = 0.0, np.zeros(size), np.ones(size)
            for slot in range(routes):
                if target.index[slot] == k:
                    count += by_route[slot]
                    load[0] += x[slot] * _dot(exposure[slot], susceptibility)
            for profile in range(0 if first < routes else size):
                power[profile] = s.covariates[profile, first - routes]
                count += by_profile[profile] * power[profile]
                for slot in range(routes):
                    load[profile] += x[slot] * exposure[slot, profile] * susceptibility[profile]
            value = _rescale(rng, target, k, x[first], count, load, power)
            for slot in range(len(x)):
                if target.index[slot] == k:
                    x[slot] = value


@jit
def _means(s: Structure, x: np.ndarray, pressure: np.ndarray) -> np.ndarray:
    means, susceptibility, route, unit = np.empty_like(pressure), _susceptibility(s, x), s.route, s.unit
    for i in range(len(means)):
        for level in range(3):
            means[i, level] = x[route[unit[i, level]]] * pressure[i, level] * susceptibility[s.profile[i]]
    return means


@jit
def _slide(
    rng: np.random.Generator,
    s: Structure,
    target: Target,
    state: State,
    contacts: np.ndarray,
    totals: np.ndarray,
    pressure: np.ndarray,
    exposure: np.ndarray,
) -> bool:
    """Move along the λ_G-λ_C ridge. Each case keeps its number of outside contacts; as few as possible change level."""
    x, count, unit, first, members = state.x, state.count, s.unit, s.first, s.members
    proposal = x + target.ridge * state.stride[0] * rng.standard_normal() * np.exp(2 * rng.random() - 1)
    ratio, susceptibility = 0.0, _susceptibility(s, x)
    for k in range(len(target.lower)):
        slot = target.first_slot[k]
        ratio += log_prior(target, k, proposal[slot]) - log_prior(target, k, x[slot])
    if not ratio > -np.inf:
        return False
    for slot in range(len(exposure)):
        ratio -= (proposal[slot] - x[slot]) * _dot(exposure[slot], susceptibility)
    old, new = _means(s, x, pressure), _means(s, proposal, pressure)
    product = 1.0
    for i in range(len(count)):
        change = (new[i, 1] + new[i, 2]) / (old[i, 1] + old[i, 2])
        for k in range(count[i]):
            product *= change if contacts[i, k] & 3 else 1.0
            if not 1e-100 < product < 1e100:
                ratio, product = ratio + np.log(product), 1.0
    if ratio + np.log(product) < -rng.exponential():
        return False
    before = contacts.copy()
    for i in range(len(count)):
        was, now = old[i, 2] / (old[i, 1] + old[i, 2]), new[i, 2] / (new[i, 1] + new[i, 2])
        if now != was:
            level, chance = (2, (now - was) / (1 - was)) if now > was else (1, (was - now) / was)
            for k in range(count[i]):
                if contacts[i, k] & 3 == 3 - level and rng.random() < chance:
                    low, high = first[unit[i, level]], first[unit[i, level] + 1]
                    contacts[i, k] = 4 * _source(rng, members, low, high, totals, s.shape == 0, -1) + level
    if not span(contacts, count, state.root, state.parent, state.depth):
        _copy(before, contacts, count)
        return False
    for slot in range(len(x)):
        x[slot] = proposal[slot]
    return True


@jit
def seed_contacts(s: Structure, state: State) -> np.ndarray:
    """Give every case one contact, by a route whose rate is not 0, such that all can be reached."""
    contacts, opened = np.zeros((len(state.count) + 1, 8), np.int32), np.zeros(len(s.route), np.bool_)
    queue = [case for case in range(len(state.root)) if state.root[case]]
    for case in queue:
        for level in range(3):
            unit = s.unit[case, level]
            if unit >= 0 and not opened[unit] and state.x[s.route[unit]] > 0:
                opened[unit] = True
                for i in s.members[s.first[unit] : s.first[unit + 1]]:
                    if not state.root[i] and not state.count[i]:
                        contacts[i, 0], state.count[i] = 4 * case + level, 1
                        queue.append(i)
    span(contacts, state.count, state.root, state.parent, state.depth)
    return contacts


@jit
def sweep(
    rng: np.random.Generator,
    s: Structure,
    target: Target,
    state: State,
    contacts: np.ndarray,
    sweeps: int,
    tune: bool,
    hold: bool,
) -> tuple[np.ndarray, float]:
    """Advance the chain; with ``hold``, only the contacts. Returns them and the share of slides that were accepted."""
    routes, slides, accepted = len(state.x) - s.covariates.shape[1], 3 * target.ridge.any(), 0
    totals, pressure, exposure = _pressures(s, state.duration, routes)
    work = np.full((2, len(state.count)), -1, np.int32)
    for _ in range(sweeps):
        means = _means(s, state.x, pressure)
        numbers = _numbers(rng, state.root, means)
        if numbers.max() > contacts.shape[1]:
            narrow, contacts = contacts, np.empty((len(contacts), numbers.max() + 4), np.int32)
            _copy(narrow, contacts, state.count)
        _redraw(rng, s, state, contacts, totals, means, numbers, work)
        if s.find_index:
            _move_root(rng, state, contacts)
        if s.shape > 0:
            _redraw_durations(rng, s, state, contacts)
            totals, pressure, exposure = _pressures(s, state.duration, routes)
        spanned = False
        if not hold:
            _update(rng, s, target, state, contacts, exposure)
            for _ in range(slides):
                moved = _slide(rng, s, target, state, contacts, totals, pressure, exposure)
                accepted, spanned = accepted + moved, spanned or moved
                if tune:
                    state.stride[0] *= np.exp(0.05 * (moved - 0.35))
        if not spanned:
            span(contacts, state.count, state.root, state.parent, state.depth)
    return contacts, accepted / max(slides * sweeps, 1)
