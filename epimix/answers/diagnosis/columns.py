"""The columns of a line list by which people might differ, though the fit treats them alike."""

from contextlib import suppress

import numpy as np

from epimix.analysis.calendar_cautions import dated_by
from epimix.analysis.types import BLANK, Types
from epimix.data import Data, TimedData
from epimix.data.answers import words_in
from epimix.data.columns import flags_in
from epimix.data.final_size import require_data
from epimix.errors import DataError
from epimix.posterior.fit import Fit
from epimix.reading.lost_cases import TIME_OF_ILLNESS
from epimix.reading.unused import ABOUT_SOMETHING_ELSE, CLASSIFICATION_HEADING, TEST_HEADING

MOST_VALUES = 5
FEWEST_PEOPLE = 10  # with each value
MOST_COLUMNS = 8


def require_same_data(fit: Fit, data: Data) -> None:
    """Refuse data that are not those of the fit, by their people, their cases and their onsets."""
    require_data(data)
    fitted = fit.analysis.data
    remedy = "data= is for the very data that were fitted, whose other columns a result does not store."
    if not np.array_equal(data.population.ids.astype(str), fitted.population.ids.astype(str)):
        raise ValueError(f"These data list other people than the fit's, or the same in another order. {remedy}")
    if data.kind != fitted.kind or not np.array_equal(data.case, fitted.case):
        raise ValueError(f"These data have other cases than the fit's, or are of another kind. {remedy}")
    onset = getattr(data, "onset", 0.0)
    if not np.array_equal(onset, getattr(fitted, "onset", 0.0), equal_nan=True):
        raise ValueError(f"These data have other onsets than the fit's. {remedy}")


def kinds_of_people(data: Data) -> list[Types]:
    """Return the first few columns that sort everyone into a few kinds, none of them rare or only of cases."""
    population = data.population
    is_well = ~data.case & ~data.unknown_outcome
    found = []
    for column in _settled_columns(data):
        types = Types.of("mixing", column, population, needed=False)
        if (types.label_of == BLANK).any() or np.bincount(types.label_of).min() < FEWEST_PEOPLE:
            continue
        if np.bincount(types.label_of, is_well).all() or not is_well.any():
            found.append(types)
    return found[:MOST_COLUMNS]


def exposures(data: Data) -> dict[str, np.ndarray]:
    """Return the first few columns that a common source's ``exposed`` could name, as flags."""
    found = {}
    for column in _settled_columns(data):
        with suppress(DataError):
            found[column] = flags_in(data.population, column, "exposed=")
    return dict(list(found.items())[:MOST_COLUMNS])


def _settled_columns(data: Data) -> list[str]:
    """Return the columns with a few values that seem to have been settled before the outbreak.

    A symptom or a test's result goes with illness, and is no cause of it. Nor does a vaccine that was given during the
    outbreak protect just because those who got it had stayed well until then.
    """
    population = data.population
    columns = [column for column in population.covariates if isinstance(column, str)]
    # Keywords read this frame. In it, the column of a group type has the groups' labels, such as school and class.
    frame = population.to_frame()
    settled = []
    for column in columns:
        has_few_values = column in frame and 2 <= frame[column].nunique() <= MOST_VALUES
        if not has_few_values or column in population.dates or _heads_an_outcome(words_in(column)):
            continue
        if not (isinstance(data, TimedData) and dated_by(data, column, columns)):
            settled.append(column)
    return settled


def _heads_an_outcome(heading: str) -> bool:
    if ABOUT_SOMETHING_ELSE.search(heading):
        return False
    return any(pattern.search(heading) for pattern in (TIME_OF_ILLNESS, TEST_HEADING, CLASSIFICATION_HEADING))
