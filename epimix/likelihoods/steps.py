"""Each case's expected infectiousness over time, as steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.infectiousness import Profile
from epimix.analysis.periods import Period, is_fixed
from epimix.data import TimedData
from epimix.utils.rows import least_by

QUARTERS = (np.arange(4) + 0.5) / 4
LONGEST_GAP = 120  # days that an estimated serial interval can span
# Powers of two add up exactly, so pressure returns to exactly zero.
_SHARES = np.concatenate([np.full(15, 1 / 16), 0.5 ** np.arange(5, 15), [0.5**14]])


@dataclass(frozen=True)
class Steps:
    """At ``time[i, k]``, case ``person[i]`` changes by ``jump[i, k]`` times the strength of that step's kind.

    A rounded onset is spread over its day. An unrecorded removal is spread over the infectious period's distribution.
    A step's kind is its case's row of infectivity and, for an estimated serial interval, which of ``days`` it bounds.
    """

    person: np.ndarray
    time: np.ndarray
    jump: np.ndarray
    kind: np.ndarray
    days: int = 1

    @classmethod
    def of(cls, analysis: Analysis) -> Steps:
        data, assumptions = analysis.data, analysis.assumptions
        assert isinstance(data, TimedData)
        person = np.flatnonzero(~np.isnan(data.start))
        start, stop, row = (values[person, None] for values in (data.start, data.stop, assumptions.infectivity.row))
        offsets = QUARTERS * data.resolution if data.resolution and not assumptions.whole_days else np.zeros(1)
        if "serial_interval_mean" in analysis.labels:
            days = _days_in_view(data)
            day, ends = np.divmod(np.arange(2 * days), 2)
            return cls(person, start + 1 + day + ends, 1 - 2 * ends + 0 * start, row * days + day, days)
        if (profile := assumptions.profile(pieces=128 // len(offsets))) is not None:
            time, jump = _varying(profile, start, stop, offsets)
        else:
            time, jump = _constant(data, assumptions.period("infectious"), start, stop, offsets)
        return cls(person, time, jump, np.broadcast_to(row, time.shape))

    def none(self) -> Steps:
        return Steps(self.person[:0], self.time[:0], self.jump[:0], self.kind[:0], self.days)


def _days_in_view(data: TimedData) -> int:
    """Gaps beyond the longest that could have been seen are all alike, and the last day stands for them."""
    cluster = data.study_design.clusters(data.population)
    last = -least_by(cluster, -(data.onset if data.until is None else data.each(data.until)))
    return int(min(np.nanmax(last - least_by(cluster, data.onset), initial=0) + 1, LONGEST_GAP))


def _varying(
    profile: Profile, start: np.ndarray, stop: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A recorded removal cuts the profile short: all its later steps are taken then."""
    within_day = np.tile(offsets, len(profile.times))
    time = np.fmin(start + np.repeat(profile.times, len(offsets)), stop) + within_day
    return time, np.repeat(profile.jumps, len(offsets)) / len(offsets) + 0 * start


def _constant(
    data: TimedData, infectious: Period | None, start: np.ndarray, stop: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    shares, unseen = np.full(len(offsets), 1 / len(offsets)), np.isnan(stop)
    steps = [(start + offsets, shares + 0 * start)]
    if data.fill_removal and unseen.any():
        assert infectious is not None
        lags, weights = (offsets + infectious.mean, shares) if is_fixed(infectious) else _lags(infectious, offsets)
        steps.append((start + lags, -weights * unseen))
        if not unseen.all():
            steps.append((np.where(unseen, start, stop) + offsets, -shares * ~unseen))
    else:
        steps.append((np.where(unseen, np.max(data.end) + 1, stop) + offsets, -shares + 0 * start))
    time, jump = (np.hstack(part) for part in zip(*steps, strict=True))
    return time, jump


def _lags(infectious: Period, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few times from recorded onset to removal that stand for all, each the mean of a band of probability."""
    below = (np.arange(2**14) + 0.5) / 2**14
    lags = np.sort((infectious.quantile(below, 1 - below)[:, None] + offsets).ravel())
    bounds = (np.append(0, _SHARES.cumsum()) * len(lags)).astype(int)
    means = np.add.reduceat(lags, bounds[:-1]) / np.diff(bounds)
    return np.maximum(means, offsets[(bounds[1:] - 1) * len(offsets) // len(lags)]), _SHARES
