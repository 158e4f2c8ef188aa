"""The next-reaction loop.

When someone is infected, all the contacts that they will make are drawn, and each person's earliest is queued.
Every person has random streams of their own, keyed by one number from the caller's generator. Two runs with the same
key therefore make the same contacts wherever their rates agree, which is what lets scenarios share random numbers.
"""

from typing import NamedTuple

import numpy as np

from epimix.utils.jit import inner, jit, lean, lean_jit, prefetch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
LONG_QUEUE = 2000


class Mixing(NamedTuple):
    """Who meets whom. The first three are those of `Units`."""

    of_person: np.ndarray
    table: np.ndarray
    members: np.ndarray
    rates: np.ndarray  # by route
    stratum: np.ndarray
    risk: np.ndarray  # the multiplier of a person's hazard, by stratum and route
    most: np.ndarray  # its largest, by route


class Illness(NamedTuple):
    latent: np.ndarray
    infectious: np.ndarray
    infectivity: np.ndarray
    profile: np.ndarray  # rows of shares and times; empty if infectiousness is constant
    whole_days: bool


class Closures(NamedTuple):
    edges: np.ndarray
    multipliers: np.ndarray  # by kind of unit and spell
    kind: np.ndarray
    layers: np.ndarray  # each kind's largest multiplier, rounded up


@inner
def _scramble(z: np.uint64) -> np.uint64:
    """The SplitMix64 output function."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inner
def stream(key: np.uint64, person: int, number: int) -> np.uint64:
    return _scramble(_scramble(key + np.uint64(person) * _GOLDEN) + np.uint64(number) * _GOLDEN)


@inner
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state += _GOLDEN
    return state, ((_scramble(state) >> np.uint64(12)) + 0.5) / 2.0**52


@lean
def of(values: np.ndarray, person: int) -> float:
    """A value that everyone shares is passed only once."""
    return values[person if len(values) > 1 else 0]


@lean
def spell(edges: np.ndarray, time: float) -> int:
    low, high = 0, len(edges)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if edges[middle] <= time else (low, middle)
    return low


@lean
def _queue(times: np.ndarray, people: np.ndarray, size: int, time: float, person: int) -> None:
    """Put an infection at position ``size`` of a binary heap, and let it rise."""
    while size > 0 and times[(size - 1) // 2] > time:
        parent = (size - 1) // 2
        times[size], people[size] = times[parent], people[parent]
        size = parent
    times[size], people[size] = time, person


@lean
def _dequeue(times: np.ndarray, people: np.ndarray, size: int) -> None:
    """Remove the first of ``size + 1`` infections."""
    hole = 0
    while 2 * hole + 2 <= size:
        child = 2 * hole + 1
        prefetch(times, 8 * hole + 7)  # three levels down
        prefetch(times, 8 * hole + 14)
        prefetch(people, 8 * hole + 10)
        child += times[child + 1] < times[child]
        times[hole], people[hole] = times[child], people[child]
        hole = child
    _queue(times, people, hole, times[size], people[size])


@lean
def _take_settled(
    times: np.ndarray, people: np.ndarray, size: int, infection: np.ndarray, latent: np.ndarray, settled: np.ndarray
) -> tuple[int, int]:
    """Move the infections that come before anyone in the heap is infectious into ``settled``, if there are many.

    No contact can forestall them, so they can be taken in any order, and that of the people is kindest to the memory.
    Returns the heap's size, and their number.
    """
    horizon, count, left = np.inf, 0, np.int64(0)  # a plain 0 has a type of its own, which would be compiled for too
    for k in range(size):
        start = times[k] + of(latent, people[k])
        horizon = start if start < horizon else horizon
    for k in range(size):
        count += times[k] < horizon
    if count < size // 16 or count < len(settled) // 256:
        return size, 0
    for person in range(len(settled)):
        settled[person] = 0
    for k in range(size):
        if times[k] < horizon and times[k] == infection[people[k]]:
            settled[people[k]] = 1
        elif times[k] >= horizon or infection[people[k]] == -np.inf:
            _queue(times, people, left, times[k], people[k])
            left += 1
    count = 0
    for person in range(len(settled)):
        marked, settled[count] = settled[person], person
        count += marked
    return int(left), count


@lean
def _pruned(times: np.ndarray, people: np.ndarray, infection: np.ndarray) -> int:
    """Drop the superseded infections from a full heap, which leaves at most one a person. Returns its size."""
    size = np.int64(0)
    for k in range(len(times)):
        if not times[k] > infection[people[k]] > -np.inf:
            _queue(times, people, size, times[k], people[k])
            size += 1
    return int(size)


def workspace(n: int) -> tuple[np.ndarray, ...]:
    """The arrays that `run` writes. NumPy, unlike Numba, asks for huge pages, which suit scattered access."""
    outcomes = np.full(n, np.inf), np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    return *outcomes, np.empty(2 * n + 1), np.empty(2 * n + 1, np.int32), np.empty(n, np.int32)


@jit
def exponentials(key: np.uint64, n: int) -> np.ndarray:
    """Each person's resistance to the background."""
    values = np.empty(n)
    for person in range(n):
        values[person] = -np.log(uniform(stream(key, person, 0))[1])
    return values


@lean
def time_of(profile: np.ndarray, share: float) -> float:
    """When that share of a case's infectiousness has passed."""
    k = spell(profile[0], share)
    if k == profile.shape[1]:
        return np.inf
    part = (share - profile[0, k - 1]) / (profile[0, k] - profile[0, k - 1])
    return profile[1, k - 1] + part * (profile[1, k] - profile[1, k - 1])


@lean_jit
def run(
    key: np.uint64,
    mixing: Mixing,
    illness: Illness,
    closures: Closures,
    index: np.ndarray,
    index_times: np.ndarray,
    background: np.ndarray,
    exposed: np.ndarray,
    protected: np.ndarray,
    until: float,
    space: tuple[np.ndarray, ...],
) -> None:
    """Fill a `workspace` with infection times (inf for none), infectors and routes.

    People can be infected from ``exposed`` to ``protected``, and from outside at their time in ``background``.
    """
    (of_person, table, members, rates, stratum, risk, most), (edges, multipliers, kinds, layers) = mixing, closures
    latent, infectious, infectivity, profile, whole_days = illness
    (n, columns), (infection, infector, route, times, people, settled), size = of_person.shape, space, len(index)
    thinned, varying = len(edges) > 0 or len(stratum) > 1, profile.shape[1] > 0

    for k, person in enumerate(index):
        infection[person] = -np.inf  # conditioned on, so nobody infects them earlier
        _queue(times, people, k, index_times[k], person)
    for person, time in enumerate(background):
        if time <= until and time < min(infection[person], of(protected, person)):
            infection[person], route[person] = time, len(rates) - 1
            _queue(times, people, size, time, person)
            size += 1

    taken = ready = wait = 0
    while size or taken < ready:
        if taken == ready and size > LONG_QUEUE and wait <= 0 and not whole_days:
            (size, ready), taken = _take_settled(times, people, size, infection, latent, settled), 0
            wait = 0 if ready else size // 2
            continue
        if taken < ready:
            source, taken = np.int64(settled[taken]), taken + 1
            time = infection[source]
        else:
            time, source, size, wait = times[0], people[0], size - 1, wait - 1
            _dequeue(times, people, size)
            for k in range(min(size, 3)):  # in a large population, most of the time goes on waiting for memory
                prefetch(infection, people[k])
                prefetch(of_person, people[k] * columns)
            if size:
                prefetch(table, of_person[people[0], 0] * table.shape[1])
            if time > infection[source] > -np.inf:
                continue  # superseded by an earlier contact
            prefetch(members, table[of_person[source, 0], 0])
        onset = np.floor(time) if whole_days else time + of(latent, source)
        stop = min(onset + of(infectious, source), until)
        for column in range(columns):
            unit = of_person[source, column]
            if unit < 0 or table[unit, 1] == 1:
                continue
            low, count, way, kind = table[unit, 0], table[unit, 1], table[unit, 3], kinds[unit if len(kinds) > 1 else 0]
            rate = rates[way] * (count / table[unit, 2]) * (most[way] * of(infectivity, source))
            # A factor above 1 adds layers of contacts, and leaves those of the first layer as they were.
            for layer in range(layers[kind] if rate > 0 else 0):
                state, clock = stream(key, source, 1 + column + columns * layer), 0.0 if varying else onset
                while True:
                    state, u = uniform(state)
                    state, v = uniform(state)
                    target = int(v * count) if count == n else members[low + int(v * count)]
                    prefetch(infection, target)  # it arrives while the time is worked out
                    clock -= np.log(u) / rate
                    time = onset + time_of(profile, clock) if varying else clock
                    if time > stop:
                        break
                    state += _GOLDEN  # reserved for thinning, whether or not it is needed
                    if time >= infection[target] or not of(exposed, target) < time < of(protected, target):
                        continue
                    if thinned:
                        keep = min(multipliers[kind, spell(edges, time)] - layer, 1.0)
                        keep = keep * risk[stratum[target if len(stratum) > 1 else 0], way] / most[way]
                        if uniform(state - _GOLDEN)[1] >= keep:
                            continue
                    infection[target], infector[target], route[target] = time, source, way
                    if size == len(times):
                        size = _pruned(times, people, infection)
                    _queue(times, people, size, time, target)
                    size += 1
    for k, person in enumerate(index):
        infection[person] = index_times[k]
