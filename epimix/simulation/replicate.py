"""Running an observed outbreak or study again in the simulator, as its design says."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.hidden import infectious_share
from epimix.data import CompleteData, Data, TimedData
from epimix.data.final_size import attack_rate, draw_index_cases, may_be_index
from epimix.simulation.process import MAX_RUNS, Events, Introductions, Process
from epimix.utils.rows import distinct, least_by


def process(analysis: Analysis, x: np.ndarray) -> Process:
    data, design, values = analysis.data, analysis.design, analysis.all_values(x)
    analysis.population.require_known("A simulation")
    levels = analysis.levels if design.closed else analysis.levels[:1]
    periods = (analysis.period(name, x) for name in ("latent", "infectious"))
    base = Process.of(analysis.assumptions, values, levels, *periods)
    base = replace(base, needs_a_case=design.needs_a_case, untested=data.unknown_outcome)
    if isinstance(data, TimedData):
        since = data.since if data.since is not None else -np.inf
        return replace(base, since=since, until=data.end + data.infectious_after)
    if design.closed:
        return base
    # A sample stands for a town, whose pressure on it is λ_C times the attack rate.
    infectivity = data.case * analysis.assumptions.infectivity.by_person(values["infectivity_ratio"])
    town = analysis.population.levels[-1]
    share = infectious_share(attack_rate(data, town), analysis.values(x))
    pressure = share * town.count(infectivity) / town.count(data.case).clip(1) * analysis.period("infectious").mean
    return base.per_outbreak(values["background"] + values["lambda_C"] * pressure)


def introductions(analysis: Analysis, rng: np.random.Generator) -> Introductions:
    """The cases who are conditioned on, with their times. An unknown index case is the first, or one at random."""
    data = analysis.data
    if not isinstance(data, TimedData):
        return Introductions.at_zero(np.flatnonzero(draw_index_cases(data, rng)))
    start, people = data.start, np.flatnonzero(data.conditioned_on)
    if data.undated.any():  # someone with no onset starts a mean period before their removal, or with the first case
        start = np.where(np.isnan(start), data.stop - analysis.period("infectious").mean, start)
        first = np.nan_to_num(least_by(analysis.population.community, start))
        start = np.where(np.isnan(start), first, start)
        candidates = np.flatnonzero(may_be_index(data) & (start == first))
        people = np.append(people, candidates[distinct(analysis.population.community[candidates])[0]])
    infected = data.infection if isinstance(data, CompleteData) else start
    within_day = 0 if analysis.assumptions.whole_days else data.resolution / 2
    start, stop, infection = (times[people] + within_day for times in (start, data.stop, infected))
    entry = None if data.entry is None else data.entry + data.resolution - data.infectious_before
    return Introductions(people, np.where(np.isnan(infection), start, infection), start, stop, entry)


def as_value(data: Data) -> np.ndarray:
    """Data as a PyMC value, with one row a person: whether they were a case, or their times.

    A time that had not come is inf. A case's first time is -inf if it was not recorded.
    """
    if not isinstance(data, TimedData):
        return data.case[:, None].astype(float)
    value = np.nan_to_num(np.column_stack([getattr(data, name) for name in data.events]), nan=np.inf)
    value[data.undated, 0] = -np.inf
    return value


def recorded(analysis: Analysis, events: Events, end: float | np.ndarray | None = None) -> np.ndarray:
    """The value that would have been recorded, had ``events`` been observed as the real ones were, or up to ``end``."""
    data = analysis.data
    noticed = ~(events.missed | data.unknown_outcome)[:, None]
    if not isinstance(data, TimedData):
        return 1.0 * (~np.isnan(events.infection[:, None]) & noticed)
    onset = events.start + data.infectious_before
    removal = np.maximum(events.stop - data.infectious_after, onset)
    if data.fill_removal and np.isnan(data.removal).all():
        removal = data.removal
    times = np.column_stack([events.infection, onset, removal])[:, -len(data.events) :]
    last = np.reshape(data.end if end is None else end, (-1, 1))
    seen = times < last if data.resolution else times <= last
    if data.resolution:
        times = np.floor(times / data.resolution) * data.resolution
    value = np.where(seen & noticed, times, np.inf)
    if data.recorded_at == "removal":
        value[:, 0] = np.where(value[:, -1] < np.inf, -np.inf, np.inf)
    return value


def cases_in(analysis: Analysis, value: np.ndarray) -> np.ndarray:
    return value[:, 0] < np.inf if analysis.data.timed else value[:, 0] > 0


def replicate(analysis: Analysis, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The value of one more outbreak or study like this one."""
    base = process(analysis, x)

    def once() -> np.ndarray:
        return recorded(analysis, base.run(introductions(analysis, rng), rng))

    if not analysis.design.needs_a_case:
        return once()
    home = analysis.population.household
    return spliced(once, home, lambda value: np.bincount(home, cases_in(analysis, value)) > 0, MAX_RUNS)[0]


def spliced(
    once: Callable[[], np.ndarray], cluster: np.ndarray, kept: Callable[[np.ndarray], np.ndarray], runs: int
) -> tuple[np.ndarray, bool]:
    """Clusters are independent, so each takes its rows from the first run in which it is ``kept``. Were they all?"""
    value = once()
    done = kept(value)
    for _ in range(runs - 1):
        if done.all():
            break
        again = once()
        value[~done[cluster]] = again[~done[cluster]]
        done = kept(value)
    return value, bool(done.all())


def continued(analysis: Analysis, x: np.ndarray, past: Events) -> tuple[Process, Introductions]:
    """The process that goes as ``past`` did for as long as that was observed, and its index cases."""
    data, roots = analysis.data, np.flatnonzero(~np.isnan(past.infection) & (past.route < 0))
    entry = getattr(data, "entry", None)
    if isinstance(data, TimedData) and entry is not None:
        entry = entry + data.resolution - data.infectious_before
    base = replace(process(analysis, x), past=past, past_end=getattr(data, "end", np.inf), needs_a_case=False)
    return base, Introductions(roots, past.infection[roots], past.start[roots], past.stop[roots], entry)
