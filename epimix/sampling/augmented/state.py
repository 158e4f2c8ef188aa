"""What the kernels know of each person and of the model."""

from typing import NamedTuple, Protocol

import numpy as np

from epimix.utils.jit import inlined

CASE, NON_CASE, UNKNOWN = range(3)
INFECTION, START, STOP = 1, 2, 4  # events, as bits
BACKGROUND = -1  # as an infector, and as a unit


class Person(Protocol):
    """Someone's present history. Times are inf for the uninfected."""

    infection: float
    start: float
    stop: float
    latent: float  # in an enrolled household everyone has one, and is at risk from the entry less that
    at_risk: float  # people can be infected from then ...
    end: float  # ... to then, which is -inf for a root
    infectivity: float
    infector: int
    unit: int
    infectees: int
    stratum: int
    missed: bool
    root: bool  # conditioned on


class Record(Protocol):
    """What the data say of someone. Each event lies between its ``_from`` and ``_to``."""

    infection_from: float
    infection_to: float
    start_from: float
    start_to: float
    stop_from: float
    stop_to: float
    entry: float
    since: float
    end: float
    horizon: float  # a case would have been recorded if it came by then
    outcome: int
    row: int  # of the infectivity covariates
    moves: int  # bit k is set if the set of events k can move together
    renewable: bool


_KINDS = {float: np.float64, int: np.int32, bool: np.bool_}
PERSON, RECORD = (
    np.dtype([(name, _KINDS[kind]) for name, kind in row.__annotations__.items()], align=True)
    for row in (Person, Record)
)


class Mixing(NamedTuple):
    """Who meets whom, and how often. The first three are those of `Units`, and the last five follow the parameters."""

    of_person: np.ndarray
    table: np.ndarray
    members: np.ndarray
    profile: np.ndarray  # a curve over the time since becoming infectious
    incidence: np.ndarray  # a curve over the calendar
    background: int  # its route, or -1
    edges: np.ndarray
    kind: np.ndarray  # of each unit, for closures
    multipliers: np.ndarray  # by kind and spell
    most_open: np.ndarray  # each kind's largest multiplier
    rates: np.ndarray  # by route and stratum
    most: np.ndarray  # each route's largest rate
    heaviest: np.ndarray  # one number: a bound on anyone's total infectiousness


class Duration(NamedTuple):
    """A gamma distribution if its shape is positive, and otherwise the ``curve`` of its density."""

    numbers: np.ndarray  # shape, scale, mean, shortest, longest
    curve: np.ndarray
    discrete: bool


class Illness(NamedTuple):
    latent: Duration
    infectious: Duration
    whole_days: bool  # infectiousness counts from the start of the day of infection, so the latent period is negative
    recorded_at: int  # the event by which a case becomes known
    infectivity: np.ndarray  # by row of the covariates
    detection: np.ndarray  # the chance, and a missed case's infectivity


# A curve is a step function. Its three rows are the knots, its integral up to each, and its height after each.


@inlined
def _piece(curve: np.ndarray, row: int, value: float) -> int:
    low, high = 0, curve.shape[1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve[row, middle] <= value else (low, middle)
    return low


@inlined
def height(curve: np.ndarray, time: float) -> float:
    return curve[2, _piece(curve, 0, time)]


@inlined
def area(curve: np.ndarray, time: float) -> float:
    k = _piece(curve, 0, time)
    return curve[1, k] + curve[2, k] * (time - curve[0, k])


@inlined
def time_of(curve: np.ndarray, integral: float) -> float:
    k = _piece(curve, 1, integral)
    return curve[0, k] + (integral - curve[1, k]) / curve[2, k]


@inlined
def draw(rng: np.random.Generator, duration: Duration) -> float:
    if duration.numbers[0] > 0:
        return max(rng.gamma(duration.numbers[0], duration.numbers[1]), 1e-9 * duration.numbers[2])
    return time_of(duration.curve, rng.random())


@inlined
def log_density(duration: Duration, length: float) -> float:
    """Up to a constant. A recorded length may lie where the distribution has no mass."""
    if duration.numbers[0] > 0:
        return (duration.numbers[0] - 1) * np.log(length) - length / duration.numbers[1] if length > 0 else -np.inf
    return np.log(max(height(duration.curve, length), 1e-300)) if length >= duration.curve[0, 0] else -np.inf


@inlined
def openness(m: Mixing, unit: int, time: float) -> float:
    """What the closures multiply a unit's rate by."""
    low, high = 0, len(m.edges)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if m.edges[middle] <= time else (low, middle)
    return m.multipliers[m.kind[unit], low]


@inlined
def infectiousness(profile: np.ndarray, start: float, stop: float, time: float) -> float:
    return height(profile, time - start) if start < time <= stop else 0.0


@inlined
def fits(record: Record, infection: float, start: float, stop: float) -> bool:
    return (
        record.infection_from <= infection <= min(record.infection_to, record.end)
        and record.start_from <= start <= record.start_to
        and record.stop_from <= stop <= record.stop_to
    )


@inlined
def noticeable(illness: Illness, record: Record, infection: float, start: float, stop: float) -> bool:
    """Whether a non-case with these times must have been missed."""
    time = infection if illness.recorded_at == INFECTION else start if illness.recorded_at == START else stop
    return record.outcome == NON_CASE and time <= record.horizon and time < np.inf


@inlined
def set_times(person: Person, record: Record, infection: float, start: float, stop: float) -> None:
    person.infection, person.start, person.stop = infection, start, stop
    if infection < np.inf:
        person.latent = start - infection
    person.at_risk = record.entry - max(person.latent, 0.0)
