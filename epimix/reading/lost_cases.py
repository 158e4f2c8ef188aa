"""Evidence, in any column, that someone who is taken to have stayed well was a case."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epimix.errors import listed
from epimix.reading.cells import by_value
from epimix.reading.values import BLANKS, NO, POSITIVE, UNKNOWN, YES, Values

# Headings and words that speak of a diagnosis, of illness, and of neither though they seem to.
DIAGNOSIS = re.compile(r"\b(pcr|positive|confirm\w*|diagnos\w*|seroconver\w*|onset|removal|infection|case)\b")
ILLNESS = re.compile(
    r"\b(ill|illness|sick|infected|symptom\w*|fever|rash|hospitali\w*|admi(ssion|tted)|test|result|lab|swab|status)\b"
)
NEITHER = re.compile(
    r"\b(prior|previous\w*|past|baseline|history|ever|contacts?|vacc\w*|hiv|done|taken|index|no|not)\b"
)
ILL = {"case", "ill", "sick", "infected", "confirmed", "probable", "suspected", "symptomatic", "asymptomatic"}


def lost_cases(column: pd.Series, values: Values, case: np.ndarray, well: np.ndarray, stated: bool) -> Iterator[str]:
    """If who was a case was ``stated``, only a diagnosis can put that in doubt."""
    heading = re.sub(r"[\W_\d]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name))).casefold()
    if NEITHER.search(heading) or not well.any():
        return
    blanks = BLANKS | UNKNOWN | values.codes(column)
    codes, words = pd.factorize(
        by_value(column, lambda cells: ["" if (c := x.casefold()) in blanks else c for x in cells])
    )
    named = bool(DIAGNOSIS.search(heading) or (ILLNESS.search(heading) and not stated))
    positive = pd.Index(words).isin(POSITIVE if stated else POSITIVE | ILL)[codes]
    filled = (words != "")[codes]
    if named and set(words) <= YES | NO | {""}:
        marked = pd.Index(words).isin(YES)[codes]
    elif positive.any():
        marked = positive
    elif re.search(r"\b(positive|onset|removal|infection|diagnos\w*)\b", heading) and filled[well].mean() < 0.5:
        marked = filled & ~pd.Index(words).isin(NO)[codes]  # such as the day of a positive test
    else:
        marked = np.zeros(len(case), dtype=bool) if stated else _like_the_cases(codes, filled, case, well)
    # A positive test for something else is no commoner among the cases than among the rest.
    of_cases = marked[case & filled].mean() if (case & filled).any() else 1.0
    if (doubt := marked & well).any() and (of_cases >= 0.5 or of_cases > 2 * marked[well].mean()):
        remedy = (
            "Check those rows."
            if stated
            else f"If that column says who was a case, give columns={{'case': {column.name!r}}}; such people "
            "then count as cases with unknown times."
        )
        yield (
            f"Row {listed(column.index[doubt])} {'is' if stated else 'has no onset, and is'} taken not to be a case, "
            f"but has {listed(column[doubt].unique(), 3)} in column {column.name!r}. So there may be "
            f"{case.sum() + doubt.sum():,} cases, not {case.sum():,}. {remedy}"
        )


def _like_the_cases(codes: np.ndarray, filled: np.ndarray, case: np.ndarray, well: np.ndarray) -> np.ndarray:
    """In any language: a value, or having any, that nearly every case has and most others lack, beyond chance."""
    answered, nobody = case & filled, np.zeros(len(case), dtype=bool)
    if answered.sum() < max(0.9 * case.sum(), 1):
        return nobody
    theirs = np.unique(codes[answered])
    # An outcome has few values. The first cases also share a few addresses, but out of many.
    marked = np.isin(codes, theirs) if len(theirs) <= 3 and codes.max() < 8 else filled
    by_chance = marked[case | well].mean() ** answered.sum()
    return marked if marked[well].mean() <= 0.6 and by_chance < 1e-4 else nobody


def coded_onsets(column: pd.Series, values: Values, well: np.ndarray) -> Iterator[str]:
    coded = column[well].str.casefold().isin(values.codes(column))
    if 0 < coded.mean() < 0.5:
        yield (
            f"Row {listed(coded.index[coded])} has a missing-value code for an onset, and is taken not to be a case. "
            "If such people were ill, add a column that says who was a case. If the code is for another column, "
            "give missing= by column."
        )
