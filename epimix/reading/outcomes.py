"""What happened to each person: from a table's flags and times to one of the three kinds of data."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epimix.clock import to_time
from epimix.data import KINDS, CompleteData
from epimix.errors import DataError, listed
from epimix.population import Population
from epimix.reading.hints import group_facts
from epimix.reading.people import Sheet
from epimix.reading.values import Values

EVENTS = CompleteData.events


def read_outcomes(
    sheet: Sheet, values: Values, kind: str | None, only_cases: bool
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Flags (NaN for blank) and times, by row, and the clock that the times are on."""
    roles = sheet.roles
    if "case" in roles and not values.is_flags(column := sheet.column("case")) and _holds_times(column):
        if "infection" in roles or ("onset" not in roles and kind != "final_size"):
            raise DataError(
                f"Column {column.name!r} holds times. If they are when people fell ill, give "
                f"columns={{'onset': {column.name!r}}}. Infection times need an onset column beside them."
            )
        roles["infection"] = roles.pop("case")
    if "removal" in roles and "yes" in {cell.casefold() for cell in sheet.column("removal").unique()}:
        del roles["removal"]  # such as recovered: yes or no
    outcomes = pd.DataFrame({"row": sheet.table.index}, sheet.table.index)
    for role in ("case", "index_case"):
        if role in roles:
            outcomes[role] = values.flags(sheet.column(role))
    columns = {role: sheet.column(role) for role in EVENTS if role in roles}
    if not (columns or "case" in roles or only_cases):
        raise DataError(
            f"No column says who was a case. The columns are {listed(sheet.table, 40)}. "
            "Name one with columns={'case': ...} or columns={'onset': ...}.",
            *values.problems,
        )
    timed = np.any([~values.blank(column) for column in columns.values()], axis=0) | np.zeros(len(outcomes), bool)
    if "case" in roles:
        flags, column = outcomes["case"], sheet.column("case")
        values.complain(
            column,
            (flags == 0) & timed,
            "not a case, but has a time. Correct one, or name a code for 'no time' in missing=.",
        )
        # Where nobody is marked "no", a blank means no. Among explicit answers it means unknown.
        unanswered = flags.isna() & ~timed & ((flags == 0).any() | (column != "") | only_cases)
        values.complain(column, unanswered, "it is not known whether this person was a case. Fill in yes or no.")
    outcomes["case"] = 1.0 * (timed | (outcomes["case"] == 1 if "case" in roles else only_cases))
    if not columns or kind == "final_size":
        return outcomes, {}
    times, origin, resolution = values.times(columns)
    return outcomes.assign(**times), {"origin": origin, "resolution": resolution}


def _holds_times(column: pd.Series) -> bool:
    """More than a stray 2 among yes and no."""
    return sum(bool(re.search(r"\d", cell)) and cell not in ("0", "1") for cell in column.unique()) > 1


def build_data(
    frame: pd.DataFrame,
    outcomes: pd.DataFrame,
    kind: str | None,
    index_ids: Iterable[object] | None,
    clock: dict[str, Any],
    timing: dict[str, Any],
    notes: dict[str, str],
    skip: bool,
) -> Any:
    """The data, or a `DataError`. With ``skip``, only the order of the times is checked, and nothing is returned."""
    problems = []
    if "immune" in frame:
        immune = frame["immune"].fillna(False).astype(bool)
        if (both := immune & (outcomes["case"] == 1)).any():
            problems.append(f"Person {listed(frame['id'][both])} is marked immune but is a case. Correct one.")
        frame, outcomes = frame.assign(immune=immune & ~both), outcomes[~immune | both]
    richest = "final_size" if "onset" not in outcomes else "complete" if "infection" in outcomes else "onsets"
    if (
        kind is None
        and richest == "complete"
        and outcomes["infection"].isna().all()
        and outcomes["onset"].notna().any()
    ):
        richest = "onsets"
    if kind is None and richest == "final_size" and clock:
        raise DataError(
            "There are times but no onset column. Name it with columns={'onset': ...}, or give kind='final_size'."
        )
    kind = kind or richest
    if list(KINDS).index(kind) < list(KINDS).index(richest):
        raise DataError(
            f"kind={kind!r} needs {'infection and ' * (kind == 'complete')}onset times, and none were found."
        )
    try:
        if skip:  # some cells are known to be wrong, but the order of the times can still be checked
            population = replace(Population.villages(1, len(outcomes), 1), ids=frame["id"][outcomes.index].to_numpy())
        else:
            population = Population.from_frame(frame)
        case = (outcomes["case"] == 1).to_numpy()
        index_case = (outcomes["index_case"] == 1).to_numpy() if "index_case" in outcomes else None
        if index_ids is not None:
            index_case = np.isin(np.arange(len(case)), population.locate(index_ids))
        if kind == "final_size":
            if given := [name for name, value in timing.items() if value not in (None, False)]:
                raise DataError(f"{listed(given)} cannot be used with final-size data, which have no times.")
            extra: dict[str, Any] = {"index_case": np.zeros(len(case), bool) if index_case is None else index_case}
        else:
            extra = _timed(outcomes, KINDS[kind].events, index_case, clock, timing, notes)  # type: ignore[attr-defined]
        data = KINDS[kind](population=population, case=case, source=notes | group_facts(population), **extra)
    except DataError as error:
        problems += [problem for problem in error.problems if not skip or " before " in problem]
    if problems:
        raise DataError(*problems)
    return None if skip else data


def _timed(
    outcomes: pd.DataFrame,
    events: tuple[str, ...],
    index_case: np.ndarray | None,
    clock: dict[str, Any],
    timing: dict[str, Any],
    notes: dict[str, str],
) -> dict[str, Any]:
    times = {name: outcomes[name].to_numpy() if name in outcomes else np.full(len(outcomes), np.nan) for name in events}
    first = times[events[0]]
    if index_case is None or (not index_case.any() and timing["since"] is None):
        index_case = first == np.nanmin(first, initial=np.inf)
    options = clock | {name: value for name, value in timing.items() if value is not None}
    for name in ("until", "since"):
        if name in options:
            options[name] = to_time(options[name], clock["origin"], name)
    options["fill_removal"] |= "removal" not in outcomes
    seen = first[~np.isnan(first)]
    if timing["resolution"] is None and not options["resolution"] and seen.size > 5 and (seen % 1 == 0).all():
        notes["whole numbers"] = "the times are taken as exact; if they are days, give resolution=1"
    return times | options | {"index_case": index_case}
