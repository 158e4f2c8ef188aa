"""Histories from timed data. Given the parameters, cases' times, routes and infectors are independent."""

from collections.abc import Iterator

import numpy as np

from epimix.histories.history import History
from epimix.likelihoods.timed import TimedLikelihood
from epimix.utils.jit import jit


def origins(model: TimedLikelihood, x: np.ndarray) -> np.ndarray:
    """The chance of each cell of time and channel of infection, for each of ``model.cases``."""
    if model.instants is not None:
        chance = model.instants.by_channel(x).clip(0)[:, None]
    else:
        window = model.windows[0]
        hazard = window.by_cell(window.exposure.by_channel(x)).clip(0)
        cells = window.infected(x)[0].clip(0) * window.weights(x) / np.maximum(hazard.sum(2), 1e-300)
        chance = (hazard * cells[..., None])[window.rows.row]
    return chance / chance.sum((1, 2), keepdims=True)


def histories(model: TimedLikelihood, xs: np.ndarray, rng: np.random.Generator, infectors: bool) -> Iterator[History]:
    cases, steps, each = model.cases, model.pressure.steps, np.arange(len(model.cases))
    if model.instants is not None:
        edges = np.repeat(model.instants.times, 2, axis=1)
    else:
        edges = model.windows[0].exposure.times[model.windows[0].rows.row]
    units = np.stack([*(level.unit for level in model.analysis.levels), np.full(len(model.population), -1)])
    # The possible sources, by unit and then in the order in which they became infectious.
    level, source = np.nonzero(units[:, steps.person] >= 0)
    unit, starts = units[level, steps.person[source]], steps.time.min(1)[source]
    order = np.lexsort((starts, unit))
    sources = (unit[order], starts[order], source[order], steps.person, steps.time)
    for x in xs:
        chance = origins(model, x)
        running = chance.reshape(len(cases), -1).cumsum(1)
        chosen = (running < running[:, -1:] * (1 - rng.random((len(cases), 1)))).sum(1)
        cell, channel = np.divmod(chosen, chance.shape[2])
        early, late, route = edges[each, cell], edges[each, cell + 1], model.pressure.route[channel]
        infector = None
        if infectors:
            jump = steps.jump * model.strength(x)[steps.kind]
            infector = _pick_sources(rng, cases, units[route, cases], early, late, *sources, jump)
        yield History(cases, early + (late - early) * rng.random(len(cases)), route, infector)


@jit
def _pick_sources(
    rng: np.random.Generator,
    cases: np.ndarray,
    where: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    unit: np.ndarray,
    starts: np.ndarray,
    source: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    jump: np.ndarray,
) -> np.ndarray:
    """For each case, infected in a unit between two times, a source in proportion to their pressure; -1 for none."""
    picked, longest, top = np.full(len(cases), -1), 0.0, 0.0
    for j in range(len(person)):
        longest = max(longest, time[j].max() - time[j].min())
        top = max(top, np.maximum(jump[j], 0.0).sum())
    for i, case in enumerate(cases):
        low, high, seen = np.searchsorted(unit, where[i]), np.searchsorted(unit, where[i] + 1), 0.0
        first = low + np.searchsorted(starts[low:high], early[i] - longest * (1 + 1e-9))
        count, span = low + np.searchsorted(starts[low:high], late[i]) - first, late[i] - early[i]
        # Rejection is quick among many. If it has not succeeded in that many tries, everyone is weighed in turn.
        for attempt in range(2 * count):
            trying = attempt < count
            j, weight = source[first + (int(rng.random() * count) if trying else attempt - count)], 0.0
            for k in range(time.shape[1]):
                if time[j, k] < late[i] and person[j] != case:
                    weight += jump[j, k] * (late[i] - max(time[j, k], early[i]) if span > 0 else 1.0)
            seen += 0.0 if trying else weight
            if weight > 0 and rng.random() * (top * (span if span > 0 else 1.0) if trying else seen) < weight:
                picked[i] = person[j]
                if trying:
                    break
    return picked
