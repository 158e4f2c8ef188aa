"""Reading a line list."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epimix.clock import Moment
from epimix.data import KINDS, Data
from epimix.errors import DataError, listed, unknown, warn
from epimix.population import Population
from epimix.reading.cells import Source, load_cells
from epimix.reading.headers import COUNTS, Columns, Headers, likely_groups
from epimix.reading.hints import column_facts, false_groups, hidden_cases
from epimix.reading.outcomes import build_data, read_outcomes
from epimix.reading.people import Sheet, expand_counts, join_census, people
from epimix.reading.values import DATE_STYLES, Values


@dataclass
class _Table:
    """A file, with its labels read."""

    sheet: Sheet
    values: Values
    people: pd.DataFrame
    notes: dict[str, str]


def _open(source: Source, headers: Headers, strict: bool, options: dict[str, Any]) -> _Table:
    if options["dates"] not in (None, *DATE_STYLES):
        raise unknown("style of dates", options["dates"], DATE_STYLES)
    if options["decimal"] not in (None, ".", ","):
        raise unknown("decimal mark", options["decimal"], [".", ","])
    cells = load_cells(source, headers.score, options["encoding"], options["sheet"])
    sheet = Sheet(cells.table, headers.find(list(cells.table.columns), strict))
    if not sheet.is_counts:
        sheet.roles = {role: names for role, names in sheet.roles.items() if role not in COUNTS}
    values = Values(options["missing"], options["dates"], options["decimal"] or cells.decimal)
    return _Table(sheet, values, people(sheet, values, options["no_group"]), cells.notes)


def _require_household(table: _Table) -> None:
    if "household" not in table.sheet.roles:
        raise DataError(
            f"No column says which household each person is in. The columns are {listed(table.sheet.table, 40)}. "
            "Name it with columns={'household': ...}, or give a census=.",
            *table.values.problems,
        )


def read_population(
    source: Source,
    *,
    columns: Columns | None = None,
    no_group: Iterable[str] = (),
    missing: Iterable[object] = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Population:
    """Read a list of residents, ignoring any outcomes. The arguments are those of `read`."""
    options = {"no_group": no_group, "missing": missing, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    table = _open(source, Headers(columns), True, options | {"dates": None})
    if table.sheet.is_counts:
        return Population.from_frame(expand_counts(table.sheet, table.people, table.values)[0])
    _require_household(table)
    if table.values.problems:
        raise DataError(*table.values.problems)
    population = Population.from_frame(table.people)
    for hint in false_groups(population):
        warn(hint)
    return population


def read(
    source: Source,
    *,
    columns: Columns | None = None,
    census: Source | None = None,
    kind: str | None = None,
    index_ids: Iterable[object] | None = None,
    until: Moment | None = None,
    since: Moment | None = None,
    resolution: float | None = None,
    infectious_before: float = 0.0,
    infectious_after: float = 0.0,
    fill_removal: bool = False,
    no_group: Iterable[str] = (),
    missing: Iterable[object] = (),
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    census_sheet: str | None = None,
) -> Data:
    """Read a line list, with one row a person, or a table of household counts.

    Parameters
    ----------
    source
        A CSV, TSV or Excel file, or a DataFrame.
    columns
        The column for each role that is not found by its name, as in ``{"household": "house"}``. ``id``,
        ``household`` and ``group`` may be keyed by a list of columns. None ignores a column.
    census
        A list of everyone, when ``source`` lists only the cases. They are joined by id.
    kind
        ``"complete"``, ``"onsets"`` or ``"final_size"``; by default the richest that the columns allow.
    index_ids
        The index cases, in place of the ``index_case`` column. With neither, timed data take the earliest cases.
    until
        When observation ended; an empty time had not happened by then. With rounded times, the last day observed.
    since
        When a background hazard of infection from outside starts. Giving it adds that hazard, and needs ``until``.
    resolution
        Times are rounded down to this. It is one day for dates; numbers are exact unless it is given.
    infectious_before, infectious_after
        Infectiousness starts this long before ``onset``, and ends this long after ``removal``.
    fill_removal
        Take a case's empty ``removal`` from the infectious period. That is always done if there is no such column.
    no_group
        Labels that mean no group, such as ``"preschool"``.
    missing
        Codes that mean blank, such as ``-99``. A 0 here applies to times only.
    dates
        ``"day-first"``, ``"month-first"``, ``"excel"`` (serial dates) or ``"numbers"``, where the file is ambiguous.
    decimal, encoding, sheet, census_sheet
        The decimal mark, the text encoding and the worksheets, where the file is ambiguous.

    Returns
    -------
    CompleteData, OnsetData or FinalSizeData
        Its ``source`` says which columns were used.

    Raises
    ------
    DataError
        With every problem that was found, by row.
    """
    if kind not in (None, *KINDS):
        raise unknown("kind of data", kind, list(KINDS))
    if census is None and census_sheet is not None:
        raise DataError("census_sheet= needs a census=, which may be the same workbook.")
    headers = Headers(columns)
    options = {"no_group": no_group, "missing": missing, "dates": dates, "decimal": decimal, "encoding": encoding}
    table = _open(source, headers, census is None, options | {"sheet": sheet})
    clock: dict[str, Any] = {}
    if table.sheet.is_counts and census is None:
        frame, outcomes = expand_counts(table.sheet, table.people, table.values)
        rows = pd.Series(np.nan, frame.index)
    else:
        if census is None:
            _require_household(table)
        frame, (outcomes, clock) = table.people, read_outcomes(table.sheet, table.values, kind, census is not None)
        rows = outcomes.pop("row")
        if census is not None:
            options["sheet"] = census_sheet
            frame, outcomes = _with_census(table, outcomes.assign(row=rows), census, headers, options)
            rows = outcomes.pop("row")
    if "id" not in frame:
        frame = frame.assign(id=np.arange(1, len(frame) + 1))

    timing = {"until": until, "since": since, "resolution": resolution, "fill_removal": fill_removal}
    timing |= {"infectious_before": infectious_before, "infectious_after": infectious_after}
    notes = table.notes | column_facts(table.sheet)
    hints: list[str] = []
    if not table.sheet.is_counts and "case" not in table.sheet.roles:
        notes["taken as cases"] = "everyone with a time" if census is None else "everyone in the list of cases"
        if census is None:
            hints += hidden_cases(table.sheet, table.values, outcomes["case"] == 1)
    if "group" not in frame and (maybe := likely_groups(list(table.sheet.table))):
        notes["no groups"] = f"to use {listed(maybe)} as groups, give columns={{'group': ...}}"
    problems = list(table.values.problems)
    try:
        data = build_data(frame, outcomes, kind, index_ids, clock, timing, notes, skip=bool(problems))
    except DataError as error:
        problems += (_with_rows(problem, frame["id"], rows) for problem in error.problems)
    if problems:
        raise DataError(*problems)
    for hint in [*hints, *false_groups(data.population)]:
        warn(hint)
    if data.case.all():
        warn(
            "Everyone in the file is a case. If people who stayed well are missing, every rate will be far too high: "
            "add them, or give a census=."
        )
    return data


def _with_census(
    table: _Table, outcomes: pd.DataFrame, census: Source, headers: Headers, options: dict[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    try:
        everyone = _open(census, headers, False, options)
    except DataError as error:
        problems = [f"In the census: {problem.replace('sheet=', 'census_sheet=')}" for problem in error.problems]
        raise DataError(*problems) from None
    _require_household(everyone)
    if absent := [
        role
        for role, names in headers.given.items()
        if names
        and not any(
            len(t.sheet.roles.get(role, ())) == len(names) and headers.score(t.sheet.roles[role])
            for t in (table, everyone)
        )
    ]:
        raise DataError(f"columns= names a column for {listed(absent)} that is in neither file.")
    if problems := table.values.problems + [f"In the census: {problem}" for problem in everyone.values.problems]:
        raise DataError(*problems)
    table.notes |= {f"census, {name}": text for name, text in (everyone.notes | column_facts(everyone.sheet)).items()}
    return join_census(everyone.people, table.people, outcomes)


def _with_rows(problem: str, ids: pd.Series, rows: pd.Series) -> str:
    """Add the row numbers of the people whom a message names."""
    if not (named := re.match(r"Person (.*?) (?:and [\d,]+ more )?(?:has|is|was) ", re.sub(r" \(.*?\)", "", problem))):
        return problem
    found = rows[ids.astype(str).isin(named[1].split(", "))].dropna().astype(int)
    return f"Row {listed(found)}: {problem}" if len(found) else problem
