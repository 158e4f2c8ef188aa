"""How finely times were recorded, judged from whole columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from epimix.data.clock import from_time
from epimix.errors import listed

HOUR = 1.001 / 24


def in_days(times: Mapping[str, np.ndarray], rows: pd.Index) -> tuple[dict[str, np.ndarray], str] | None:
    """Dates without their times of day, and a warning; or None if those times are real records."""
    if not any(_only_days(values[~np.isnan(values)]) for values in times.values()):
        return None
    clock = np.concatenate([values[~np.isnan(values)] % 1 for values in times.values()])
    # Midnights that were written in another time zone can fall on both sides of it, in summer and in winter.
    early = HOUR * (set(np.round(clock * 24, 3)) == {0, 23})
    timed = np.any([values % 1 > 0 for values in times.values()], axis=0)
    return {role: np.floor(values + early) for role, values in times.items()}, (
        f"Row {listed(rows[timed])} has a time of day, but the column as a whole shows only days, so all times are "
        "taken as whole days. To take them as exact, with bare dates at midnight, give resolution=0."
    )


def _only_days(values: np.ndarray) -> bool:
    """Many bare dates, or one time of day throughout. One date may be that of all the index cases."""
    bare, distinct = values[values % 1 == 0], np.unique(values)
    if len(np.unique(bare)) > 1 and len(bare) >= len(values) / 5:
        return True
    clocks = np.unique(np.round(distinct % 1, 6))
    return len(distinct) > 2 and (len(clocks) == 1 or (len(clocks) == 2 and abs(np.ptp(clocks) - 1 / 24) < 1e-5))


def coarser(times: Mapping[str, np.ndarray], origin: pd.Timestamp | None, resolution: float) -> Iterator[str]:
    """Signs that whole days stand for weeks or months."""
    for role, values in times.items():
        days, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        if len(days) < 3 or (days % 1).any():
            continue
        counts[counts.argmax()] = 1  # many may share a day for other reasons, such as being the index cases
        cycles = {"week": (7, days % 7)}
        if origin is not None:
            cycles["month"] = 30, pd.DatetimeIndex(from_time(days, origin)).day.to_numpy()  # type: ignore[arg-type]
        for name, (length, place) in cycles.items():
            alike = place == np.bincount(place.astype(int), counts).argmax()
            if resolution < length and alike.sum() > 2 and counts[alike].sum() >= max(6, 0.8 * counts.sum()):
                yield (
                    f"{'Every' if alike.all() else 'Nearly every'} {role} falls on the same day of the {name}, so "
                    f"these look like {name}s. Taken as days, they hide who could have infected whom, and the rates "
                    f"will be wrong. If each is the first day of its {name}, give resolution={length}."
                )
                return
