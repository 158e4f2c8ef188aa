"""Dates as numbers of days from an origin, and back."""

import datetime
import re
from numbers import Real

import numpy as np
import pandas as pd

from epimix.errors import DataError

DAY = pd.Timedelta(days=1)
Moment = float | str | datetime.date


def as_moment(value: object, what: str) -> float | pd.Timestamp:
    """A number, or a date. Text must be a number or year-month-day, so that nothing is guessed."""
    try:
        if isinstance(value, datetime.date | np.datetime64) or re.match(r"\d{4}-\d\d?-\d\d?", str(value)):
            return pd.Timestamp(value)
        if isinstance(value, Real | str) and not np.isnan(float(value)):
            return float(value)
    except ValueError:
        pass
    raise DataError(f"{what} must be a number or a date written like 2024-03-31, not {value!r}.")


def to_time(value: object, origin: pd.Timestamp | None, what: str) -> float:
    """Put a number or date on the clock of data that start at ``origin`` (None if they hold numbers)."""
    moment = as_moment(value, what)
    if isinstance(moment, float):
        if origin is None or np.isinf(moment):
            return moment
        raise DataError(f"{what} is the number {value}, but the times are dates. Give a date like 2024-03-31.")
    if origin is None:
        raise DataError(f"{what} is the date {value}, but the times are numbers. Give a number.")
    return (moment - origin) / DAY


def from_time(times: np.ndarray | float, origin: pd.Timestamp | None) -> np.ndarray | float | pd.DatetimeIndex:
    """Times as the user wrote them: dates if there is an origin."""
    if origin is None:
        return times
    return origin + pd.to_timedelta(np.round(np.multiply(times, 86400)), unit="s")


def show_time(time: float, origin: pd.Timestamp | None) -> str:
    return f"{time:.6g}" if origin is None else str(from_time(time, origin)).removesuffix(" 00:00:00")
