"""Columns that are ordinary covariates, and also take a role if their values fit it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epimix.data.clock import DAY
from epimix.data.labels import MAX_HOUSEHOLD, keyed
from epimix.errors import listed, warn
from epimix.reading.people import Sheet
from epimix.reading.values import Values


def _unfit(sheet: Sheet, values: Values, role: str, why: str, named: bool, quietly: bool = False) -> None:
    """A column that the user named must fit. One that was found by its heading stays a covariate."""
    column = sheet.roles.pop(role)[0]
    if named:
        values.problems.append(f"Column {column!r} cannot be {role}: {why}")
    elif not quietly:
        warn(f"Column {column!r} is only a covariate, since {why} If that is right, give columns={{{role!r}: None}}.")


def _homes(sheet: Sheet, people: pd.DataFrame) -> pd.Series:
    if "household" not in people:
        return people.index.to_series()
    return keyed([people[name] for name in ["outbreak"] * ("outbreak" in sheet.roles) + ["household"]])


def household_size(sheet: Sheet, values: Values, people: pd.DataFrame, named: bool) -> pd.Series | None:
    if "household_size" not in sheet.roles:
        return None
    size = values.quiet().covariate(sheet.column("household_size"))
    if (
        "household" not in people
        or size.dtype.kind not in "if"
        or not size.dropna().isin(range(1, MAX_HOUSEHOLD + 1)).all()
    ):
        why = f"it needs a household column, and whole numbers from 1 to {MAX_HOUSEHOLD}."
        _unfit(sheet, values, "household_size", why, named, quietly=True)
    elif (differs := size.groupby(_homes(sheet, people)).transform("nunique") > 1).any():
        why = f"it differs within household {listed(people['household'][differs].unique())}."
        _unfit(sheet, values, "household_size", why, named)
    return size if "household_size" in sheet.roles else None


def follow_up(
    role: str,
    sheet: Sheet,
    values: Values,
    people: pd.DataFrame,
    events: Mapping[str, pd.Series],
    origin: pd.Timestamp | None,
    named: bool,
    whole_days: bool,
) -> pd.Series | None:
    """Each person's ``since`` or ``until``, on the clock of the ``events``. A blank takes the household's one value."""
    if role not in sheet.roles:
        return None
    column, trial = sheet.column(role), values.quiet()
    trial.dates = "numbers" if origin is None else values.dates
    times, own_origin, _ = trial.times({**events, role: column})
    if trial.problems or (origin is None) != (own_origin is None) or np.isnan(times[role]).all():
        _unfit(sheet, values, role, "it does not hold times in the style of the onsets.", named, quietly=True)
        return None
    found = pd.Series(times[role] + (0 if origin is None else (own_origin - origin) / DAY), column.index)
    found = np.floor(found) if whole_days else found
    by_home = found.groupby(_homes(sheet, people))
    found = found.fillna(by_home.transform("max").where(by_home.transform("nunique") == 1))
    onsets = pd.Series(times["onset"])
    if np.nanmax(times[role]) < onsets.min() if role == "until" else np.nanmin(times[role]) > onsets.max():
        _unfit(sheet, values, role, "no onset falls within the follow-up that it would give.", named)
    elif found.isna().any():
        _unfit(sheet, values, role, f"row {listed(found.index[found.isna()])} is blank.", named)
    return found if role in sheet.roles else None
