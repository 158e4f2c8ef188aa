"""The next-reaction loop.

When someone is infected, all the contacts that they will make are drawn, and each person's earliest is queued.
Every person has random streams of their own, keyed by one number from the caller's generator. Two runs with the same
key therefore make the same contacts wherever their rates agree, which is what lets scenarios share random numbers.
"""

import numpy as np

from epimix.jit import jit, lean, prefetch

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@jit
def _scramble(z: np.uint64) -> np.uint64:
    """The SplitMix64 output function."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit
def _stream(key: np.uint64, person: int, number: int) -> np.uint64:
    return _scramble(_scramble(key + np.uint64(person) * _GOLDEN) + np.uint64(number) * _GOLDEN)


@jit
def _uniform(state: np.uint64) -> tuple[np.uint64, float]:
    state += _GOLDEN
    return state, ((_scramble(state) >> np.uint64(12)) + 0.5) / 2.0**52


@lean
def _of(values: np.ndarray, person: int) -> float:
    """A value that everyone shares is passed only once."""
    return values[person if len(values) > 1 else 0]


@lean
def _spell(edges: np.ndarray, time: float) -> int:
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


@jit
def _doubled(values: np.ndarray) -> np.ndarray:
    longer = np.empty(2 * len(values), values.dtype)
    for i, value in enumerate(values):
        longer[i] = value
    return longer


def workspace(n: int) -> tuple[np.ndarray, ...]:
    """The arrays that `run` writes. NumPy, unlike Numba, asks for huge pages, which suit scattered access."""
    outcomes = np.full(n, np.inf), np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    return *outcomes, np.empty(2 * n + 1), np.empty(2 * n + 1, np.int32)


@jit
def run(
    key: np.uint64,
    household: np.ndarray,
    group: np.ndarray,
    members: np.ndarray,
    first: np.ndarray,
    group_route: np.ndarray,
    rates: np.ndarray,
    latent: np.ndarray,
    infectious: np.ndarray,
    susceptibility: np.ndarray,
    infectivity: np.ndarray,
    protected: np.ndarray,
    index: np.ndarray,
    index_times: np.ndarray,
    since: float,
    until: float,
    edges: np.ndarray,
    multipliers: np.ndarray,
    group_kind: np.ndarray,
    layers: np.ndarray,
    most: float,
    space: tuple[np.ndarray, ...],
) -> None:
    """Fill a `workspace` with infection times (inf for none), infectors and routes.

    ``rates`` is in the order of the routes. ``layers`` is each kind's largest multiplier, rounded up, and ``most``
    the largest susceptibility.
    """
    n, households, community = len(household), len(first) - 1 - len(group_route), len(rates) - 2
    (infection, infector, route, times, people), size = space, 0
    thinned = len(edges) > 0 or len(susceptibility) > 1

    for k, person in enumerate(index):
        infection[person] = -np.inf  # conditioned on, so nobody infects them earlier
        _queue(times, people, size, index_times[k], person)
        size += 1
    if rates[-1] > 0:
        for person in range(n):
            time = since - np.log(_uniform(_stream(key, person, 0))[1]) / (rates[-1] * _of(susceptibility, person))
            if time <= until and time < min(infection[person], _of(protected, person)):
                infection[person], route[person] = time, community + 1
                _queue(times, people, size, time, person)
                size += 1

    while size:
        time, source = times[0], people[0]
        size -= 1
        _dequeue(times, people, size)
        for k in range(min(size, 3)):  # in a large population, most of the time goes on waiting for memory
            prefetch(infection, people[k])
            prefetch(household, people[k])
            prefetch(group, people[k])
        if size:
            prefetch(first, household[people[0]])
        if time > infection[source] > -np.inf:
            continue  # superseded by an earlier contact
        prefetch(members, first[household[source]])
        onset = time + _of(latent, source)
        stop = min(onset + _of(infectious, source), until)
        for level in range(3):
            if level == 0:
                low = first[household[source]]
                count = first[household[source] + 1] - low
                way, kind, rate = 0, 0, rates[0] * count * (count > 1)
            elif level == 2:
                low, count, way, kind, rate = 0, n, community, 1, rates[community]
            elif group[source] >= 0:
                low = first[households + group[source]]
                count = first[households + group[source] + 1] - low
                way, kind = group_route[group[source]], group_kind[group[source]]
                rate = rates[way]
            else:
                continue
            rate *= most * _of(infectivity, source)
            # A factor above 1 adds layers of contacts, and leaves those of the first layer as they were.
            for layer in range(layers[kind] if rate > 0 else 0):
                state, time = _stream(key, source, 1 + level + 3 * layer), onset
                while True:
                    state, u = _uniform(state)
                    time -= np.log(u) / rate
                    if time > stop:
                        break
                    state, u = _uniform(state)
                    target = int(u * count) if level == 2 else members[low + int(u * count)]
                    state += _GOLDEN  # reserved for thinning, whether or not it is needed
                    if time >= infection[target] or time >= _of(protected, target):
                        continue
                    if thinned:
                        factor = multipliers[kind, _spell(edges, time)]
                        keep = min(factor - layer, 1.0) * _of(susceptibility, target) / most
                        if _uniform(state - _GOLDEN)[1] >= keep:
                            continue
                    infection[target], infector[target], route[target] = time, source, way
                    if size == len(times):
                        times, people = _doubled(times), _doubled(people)
                    _queue(times, people, size, time, target)
                    size += 1
    for k, person in enumerate(index):
        infection[person] = index_times[k]
