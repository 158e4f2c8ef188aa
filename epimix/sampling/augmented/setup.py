"""From an analysis to the arrays that the kernels take."""

from __future__ import annotations

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.incidence import Series
from epimix.analysis.infectiousness import Profile
from epimix.analysis.periods import Discrete, Gamma, Period, fixed, is_fixed
from epimix.data import CompleteData, TimedData
from epimix.data.final_size import may_be_index
from epimix.likelihoods.base import Ascertainment
from epimix.sampling.augmented.people import OTHER_MOVES
from epimix.sampling.augmented.state import (
    CASE,
    INFECTION,
    NON_CASE,
    RECORD,
    START,
    STOP,
    UNKNOWN,
    Duration,
    Illness,
    Mixing,
)
from epimix.sampling.augmented.sweep import Selection
from epimix.utils.rows import distinct

EVENTS = {"infection": INFECTION, "start": START, "stop": STOP}
PIECES = 32  # of an infectiousness profile that is a distribution
RARE = 1e-7  # a first history has no period that is rarer than this
_FLAT = np.array([[0.0], [0.0], [1.0]])


def _curve(knots: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """It is 0 from the last knot on."""
    return np.stack([knots, areas, np.append(np.diff(areas) / np.maximum(np.diff(knots), 1e-300), 0)])


def _duration(period: Period, resolution: float = 0.0) -> Duration:
    tails = np.array([RARE, 1 - RARE])
    if isinstance(period, Gamma):
        ends = (0, np.inf) if period.estimated else period.quantile(tails, tails[::-1])
        numbers = (
            (period.shape if period.sd is None else 1, 1, 1)
            if period.estimated
            else (period.shape, period.scale, period.mean)
        )
        return Duration(np.array([*numbers, *ends], dtype=float), _FLAT, False)
    numbers_of = np.array([0, 0, period.mean, *period.quantile(tails, tails[::-1])])
    if not isinstance(period, Discrete):
        profile = Profile.of(period, 256)
        return Duration(numbers_of, _curve(profile.times, profile.share), False)
    if not (resolution and period.label == "as observed"):
        below = period.weights.cumsum() - period.weights
        return Duration(numbers_of, np.stack([period.values, below, np.full(len(below), np.inf)]), True)
    # Whole days between two rounded times stand for the lengths around them.
    low, high = (period.values - resolution / 2).clip(0), period.values + resolution / 2
    knots = np.union1d(low, high)
    return Duration(
        numbers_of, _curve(knots, ((knots[:, None] - low) / (high - low)).clip(0, 1) @ period.weights), False
    )


def periods(analysis: Analysis) -> tuple[Period, Period]:
    """The latent and infectious periods, which may be estimated. With a profile, people are infectious to its end."""
    before = getattr(analysis.data, "infectious_before", 0.0)
    latent, infectious = (
        analysis.assumptions.period(name, before=before) or analysis.period(name) for name in ("latent", "infectious")
    )
    if not analysis.data.timed:
        return fixed(0), infectious
    profile = analysis.assumptions.profile(pieces=PIECES)
    return latent, infectious if profile is None else fixed(profile.times[-1])


def illness_of(analysis: Analysis) -> Illness:
    data, assumptions = analysis.data, analysis.assumptions
    latent, infectious = (_duration(period, getattr(data, "resolution", 0)) for period in periods(analysis))
    if whole_days := assumptions.whole_days and data.timed:
        latent = Duration(np.array([0, 0, -0.5, 0, 0]), _curve(np.array([-1.0, 0]), np.array([0.0, 1])), False)
    event = {"infection": INFECTION, "onset": START, "removal": STOP}[getattr(data, "recorded_at", "infection")]
    return Illness(latent, infectious, whole_days, event, np.ones(len(assumptions.infectivity.matrix)), np.ones(2))


def mixing_of(analysis: Analysis) -> Mixing:
    units, assumptions, routes = analysis.population.units, analysis.assumptions, len(analysis.routes)
    used = np.append((units.level < len(analysis.levels)) & (units.size > 1), False)[units.of_person]
    of_person = np.where(used, units.of_person, -1)[:, used.any(0)]
    profile = assumptions.profile(pieces=PIECES) if analysis.data.timed else None
    course = _FLAT if profile is None else _curve(np.append(0, profile.times), np.append(0, profile.share))
    incidence, series, calendar = _FLAT, assumptions.background_incidence, assumptions.calendar
    if isinstance(series, Series):
        incidence = np.stack([series.edges[:-1], series.integral(series.edges[:-1]), series.values])
    return Mixing(
        np.ascontiguousarray(of_person, dtype=np.int32),
        units.table,
        units.members,
        course,
        incidence,
        routes - 1 if analysis.has_background else -1,
        calendar.edges,
        calendar.kind_of(np.arange(len(units.size))),
        np.ones(calendar.closed.shape[:2]),
        np.ones(len(calendar.closed)),
        np.zeros((routes, len(assumptions.strata.terms))),
        np.zeros(routes),
        np.ones(1),
    )


def records_of(analysis: Analysis, illness: Illness) -> np.ndarray:
    data, records = analysis.data, np.zeros(len(analysis.population), RECORD)
    for name in RECORD.names or ():
        if RECORD[name].kind == "f":
            records[name] = -np.inf if name.endswith("_from") or name in ("entry", "since") else np.inf
    records["outcome"] = np.select([data.case, data.unknown_outcome], [CASE, UNKNOWN], NON_CASE)
    records["row"] = analysis.assumptions.infectivity.row
    # Where observation ends, someone with no onset may be still latent.
    unseen = analysis.assumptions.misses_cases or getattr(data, "until", None) is not None
    enrolled = getattr(data, "entry", None) is not None
    records["renewable"] = data.case | data.unknown_outcome | unseen | enrolled
    if isinstance(data, TimedData):
        _add_times(records, analysis, data, illness)
    return records


def _add_times(records: np.ndarray, analysis: Analysis, data: TimedData, illness: Illness) -> None:
    width, end = 0.0 if illness.whole_days else data.resolution, data.each(data.end)
    times = {
        "infection": data.infection if isinstance(data, CompleteData) else np.full(len(end), np.nan),
        "start": data.start,
        "stop": data.removal + data.infectious_after,
    }
    horizons = {"infection": end, "start": end - data.infectious_before, "stop": end + data.infectious_after}
    timeless = data.case & np.isnan(list(times.values())).all(0)
    if data.until is not None:  # the event after someone's last recorded one had not happened yet
        records["start_from"] = np.where(np.isnan(times["infection"]), -np.inf, horizons["start"])
        if not (data.fill_removal or analysis.assumptions.profile()):
            records["stop_from"] = np.where(np.isnan(data.start), -np.inf, horizons["stop"])
    for name, event in EVENTS.items():
        seen = ~np.isnan(times[name])
        records[f"{name}_from"][seen], records[f"{name}_to"][seen] = times[name][seen], times[name][seen] + width
        if event == illness.recorded_at:
            records["horizon"] = horizons[name]
            records[f"{name}_to"][data.case & ~seen] = horizons[name][data.case & ~seen]
    records["end"], records["renewable"] = end, records["renewable"] & (timeless | ~data.case)
    if data.since is not None:
        records["since"] = data.since
        records["start_from"][timeless & data.index_case] = records["since"][timeless & data.index_case]
    if data.entry is not None:
        records["entry"] = data.entry + data.resolution - data.infectious_before

    exact = sum(event * (records[f"{name}_from"] == records[f"{name}_to"]) for name, event in EVENTS.items())
    latent, infectious = periods(analysis)
    for events in (INFECTION, STOP, *OTHER_MOVES):
        on_latent, on_length = (bool(events & START) != bool(events & other) for other in (INFECTION, STOP))
        changed = [illness.latent] * on_latent + [illness.infectious] * on_length
        stuck = (on_length and is_fixed(infectious)) or (on_latent and is_fixed(latent) and not illness.whole_days)
        if illness.whole_days and on_latent and events != INFECTION:
            continue
        if not stuck and not (len(changed) == 2 and any(period.discrete for period in changed)):
            records["moves"] |= ((exact & events) == 0) << events


def rough_times(records: np.ndarray, illness: Illness) -> np.ndarray:
    """About when each dated case was infected; inf for everyone else."""
    latent, length = illness.latent.numbers[2], illness.infectious.numbers[2]
    times = np.full(len(records), np.inf)
    for name, lag in (("stop", latent + length), ("start", latent), ("infection", 0)):
        seen = np.isfinite(records[f"{name}_to"] - records[f"{name}_from"]) & ~records["renewable"]
        times[seen] = records[f"{name}_from"][seen] - lag
    return times


def selection_of(analysis: Analysis, records: np.ndarray, illness: Illness, rng: np.random.Generator) -> Selection:
    whole, real = np.zeros(0, np.intp), np.zeros(0)
    exposed, weights, stratum, members, households = np.zeros((0, 0)), real, whole, np.zeros((0, 2), np.intp), real
    if analysis.design.needs_a_case:
        strata, incidence = analysis.assumptions.strata.of_person, analysis.assumptions.background_incidence
        example, row = distinct(strata, records["since"], records["horizon"])
        lags, weights = (periods(analysis)[0] if illness.recorded_at == START else fixed(0)).nodes()
        since, patterns = records["since"][example, None], Ascertainment(analysis.population, row)
        exposed = incidence.integral(np.maximum(records["horizon"][example, None] - lags, since)) - incidence.integral(
            since
        )
        stratum, members, households = (
            strata[example],
            np.column_stack([patterns.pattern, patterns.member]),
            patterns.rows.count,
        )

    # An unknown index case is likely to be among the first.
    candidates = rng.permutation(np.flatnonzero(may_be_index(analysis.data)))
    times, outbreak = rough_times(records, illness)[candidates], analysis.population.community[candidates]
    order = np.lexsort((times, outbreak))
    _, index, outbreak = np.unique(outbreak[order], return_index=True, return_inverse=True)
    rank, undated = np.arange(len(order)) - index[outbreak], np.isinf(times[order])
    chances = np.append(0, np.where(undated, 0.25 / max(undated.sum(), 1), (2.0 + rank) ** -2).cumsum())
    pairs = np.column_stack([candidates[order], outbreak])
    return Selection(exposed, weights, stratum, members, households, pairs, chances / (chances[-1] or 1), index)
