"""Finding what is alike in tables of numbers."""

import numpy as np
import pandas as pd


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, and the number of each row's set. NaN equals NaN."""
    which = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) > 1:
            which = pd.factorize(which * len(values) + codes)[0] if which.any() else codes
    first = np.empty(which.max(initial=-1) + 1, dtype=np.intp)
    first[which[::-1]] = np.arange(len(which))[::-1]
    return first, which


def least_by(part: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the least value in its part, ignoring NaN; NaN if there is none."""
    least = np.full(part.max(initial=0) + 1, np.nan)
    np.fmin.at(least, part, values)
    return least[part]


def any_by(part: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """For each row, whether any in its part is flagged."""
    return (np.bincount(part[flags], minlength=part.max(initial=0) + 1) > 0)[part]
