"""Running an observed outbreak again in the simulator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epimix.data import CompleteData, Data, TimedData
from epimix.likelihoods.setting import Setting
from epimix.simulation.outbreak import Introductions, Process


def is_household_sample(setting: Setting) -> bool:
    """Ungrouped final sizes with no index case may be a sample of a town, not an outbreak of their own."""
    data = setting.data
    return setting.likelihood == "pseudo" and not data.population.group_types and not data.index_case.any()


def process(setting: Setting, x: np.ndarray) -> Process:
    data, rates, infectious = setting.data, setting.rates(x), setting.period("infectious", x)
    common = (setting.period("latent", x), infectious, setting.susceptibility, setting.infectivity, setting.closures)
    if isinstance(data, TimedData):
        until = data.end + data.infectious_after
        return Process(data.population, rates, *common, since=data.since or 0.0, until=until, origin=data.origin)
    if is_household_sample(setting):
        # The town's pressure is spread over a window so long that the order of infections does not matter.
        window = 1e9 * infectious.mean
        hazard = rates.lambda_C * infectious.mean * data.case.mean() / window
        return Process(data.population, replace(rates, lambda_C=0.0, background=hazard), *common, until=window)
    return Process(data.population, rates, *common)


def introductions(setting: Setting, rng: np.random.Generator) -> Introductions:
    """The observed index cases with their times or, if the one index case is unknown, a case at random."""
    data = setting.data
    people = np.flatnonzero(data.index_case)
    if not isinstance(data, TimedData):
        known = people.size or is_household_sample(setting)
        return Introductions.at_zero(people if known else rng.choice(np.flatnonzero(data.case), 1))
    onset, removal, infection = (t[people] + data.resolution / 2 for t in (data.start, data.stop, _infection(data)))
    return Introductions(people, np.where(np.isnan(infection), onset, infection), onset, removal)


def _infection(data: TimedData) -> np.ndarray:
    return data.infection if isinstance(data, CompleteData) else data.start


def as_value(data: Data) -> np.ndarray:
    """Data as a PyMC value, with one row a person: whether they were a case, or their times with inf for none."""
    if not isinstance(data, TimedData):
        return data.case[:, None].astype(float)
    return np.nan_to_num(np.column_stack([getattr(data, name) for name in data.events]), nan=np.inf)


def recorded(setting: Setting, outbreak: CompleteData, end: float | None = None) -> np.ndarray:
    """The value that would have been recorded, had ``outbreak`` been observed as the real one was, or up to ``end``."""
    data = setting.data
    if not isinstance(data, TimedData):
        return outbreak.case[:, None].astype(float)
    onset = outbreak.onset + data.infectious_before
    removal = np.maximum(outbreak.removal - data.infectious_after, onset)
    if data.fill_removal and np.isnan(data.removal).all():
        removal = data.removal
    times = np.column_stack([outbreak.infection, onset, removal])[:, -len(data.events) :]
    seen = times <= (data.end if end is None else end)
    if data.resolution:
        times = np.floor(times / data.resolution) * data.resolution
    return np.where(seen, times, np.inf)


def cases_in(setting: Setting, value: np.ndarray) -> np.ndarray:
    return np.isfinite(value[:, 0]) if isinstance(setting.data, TimedData) else value[:, 0] > 0


def replicate(setting: Setting, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return recorded(setting, process(setting, x).run(introductions(setting, rng), rng))
