"""Reading a line list."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epimix.data import KINDS, Data
from epimix.data.cautions import design_doubt
from epimix.data.clock import Moment
from epimix.data.designs import design_named
from epimix.data.labels import GroupColumns
from epimix.data.population import Population
from epimix.errors import DataError, expecting, listed, unknown, warn
from epimix.reading import optional_roles
from epimix.reading.files import Source
from epimix.reading.headers import Columns, Headers
from epimix.reading.hints import false_groups
from epimix.reading.notes import notes_and_hints
from epimix.reading.outcomes import LineList, Timing, build_data, population_of, read_outcomes
from epimix.reading.people import expand_counts, join_census
from epimix.reading.size_table import read_group_sizes
from epimix.reading.table import Style, Table, naming_sheets, open_census, open_table, require_mixing
from epimix.reading.unlisted import GroupSizes, HouseholdSizes, PopulationSize, Sizes, add_unlisted
from epimix.reading.values import Missing
from epimix.reading.words import ValueMaps, require_columns
from epimix.utils.progress import announced


@announced("Reading")
def read_population(
    source: Source,
    *,
    columns: Columns | None = None,
    no_group: Iterable[str] = (),
    missing: Missing = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    groups: GroupColumns | None = None,
    values: ValueMaps | None = None,
) -> Population:
    """Read a list of residents, ignoring any outcomes.

    Parameters
    ----------
    source
        A DataFrame or a file, as for `read`.
    columns, groups, no_group
        The column for each role, the columns that label each type of group, and the labels that mean no group, as for
        `read`.
    missing, values
        The codes that mean blank, and what a column's own words mean, as for `read`.
    decimal, encoding, sheet
        The decimal mark, the text encoding and the worksheet, where the file is ambiguous.

    Returns
    -------
    Population
        Everyone who is not immune, for `simulate`, `study` or `r_star`.

    Examples
    --------
    >>> people = pd.DataFrame({"household": [1, 1, 2, 2, 2], "school": ["North", None, "North", "South", "South"]})
    >>> town = em.read_population(people, groups={"school": "school"})
    >>> town.household_sizes.tolist(), town.group_types
    ([2, 3], ('school',))
    """
    headers = Headers(columns, groups)
    table = open_table(source, headers, True, Style(no_group, missing, None, decimal, encoding, sheet, values))
    require_columns([table.sheet], missing=missing, values=values)
    if table.sheet.is_counts:
        table.people = expand_counts(table.sheet, table.people, table.values)[0]
    else:
        with naming_sheets(table.other_sheets):
            require_mixing(table, headers)
    if table.values.problems:
        raise DataError(*table.values.problems)
    population = population_of(
        table.people, table.sheet.group_keys, "outbreak" in table.sheet.roles, table.sheet.faults
    )
    for hint in [*table.sheet.hints, *false_groups(population, bool(no_group))]:
        warn(hint)
    return population


@announced("Reading")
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
    missing: Missing = (),
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    census_sheet: str | None = None,
    groups: GroupColumns | None = None,
    design: str | None = None,
    follow_up: float | None = None,
    coprimary: float = 0.0,
    group_sizes: GroupSizes | Source | None = None,
    population_size: PopulationSize | None = None,
    household_sizes: HouseholdSizes | None = None,
    values: ValueMaps | None = None,
    ignore_non_case_times: bool = False,
) -> Data:
    """Read a line list, with one row a person, or a table of household counts.

    Parameters
    ----------
    source
        A DataFrame, or a file: CSV, TSV, Excel, .ods, Stata or, with the ``formats`` extra, SPSS, Parquet or .rds.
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
        A column headed ``until`` gives it for each person, and likewise ``since``.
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
        Codes that mean blank, such as ``-99``; or a dict of them by column or role, with ``"*"`` for all.
        A code for all columns spares a label that is just a number among others, and a 0 applies to times only.
    dates
        ``"day-first"``, ``"month-first"``, ``"excel"`` (serial dates) or ``"numbers"``, where the file is ambiguous.
    decimal, encoding, sheet, census_sheet
        The decimal mark, the text encoding and the worksheets, where the file is ambiguous.
    groups
        For each group type, the column or columns that label its groups, as in
        ``{"class": ["school", "class"], "school": "school"}``. Types may nest or cross. Households are then optional.
    design
        How people came to be listed: a whole ``"population"``, a ``"sample"`` of households, households enrolled
        through an ``"index"`` case, or only the ``"affected"`` ones. It is ``"index"`` by default if most of ten or
        more households have an index case marked, and there are no groups.
    follow_up, coprimary
        With ``design="index"``, times from the index case's onset: the end of observation, and the time up to which
        onsets are conditioned on, as the index case's is.
    group_sizes, population_size, household_sizes
        For a file that lists only cases: ``{type: {label: n}}``, a number, and ``{size: count}`` for the whole
        population. The rest stayed well. A ``household_size`` column gives the sizes of the cases' own households.
        With several outbreaks, the last two take a dict by outbreak, and a group's label starts with its outbreak.
        ``group_sizes`` may also be a file or a DataFrame, with the line list's columns for groups, and one of sizes.
    values
        What a column's own words mean, by column or role, as in ``{"case": {"R": "yes", "NR": "no"}}``.
    ignore_non_case_times
        Where ``case`` says no or unknown, ignore any times, such as the onset of an illness that tested negative.

    Returns
    -------
    CompleteData, OnsetData or FinalSizeData
        Its ``source`` says which columns were used.

    Raises
    ------
    DataError
        With every problem that was found, by row.

    Examples
    --------
    >>> people = pd.DataFrame({"house": [1, 1, 2, 2], "onset": ["2024-03-01", "2024-03-05", "2024-03-06", None]})
    >>> data = em.read(people, columns={"household": "house"})  # or the name of a file
    >>> data.kind, data.case.tolist()
    ('onsets', [True, True, True, False])
    """
    if kind not in (None, *KINDS):
        raise unknown("kind of data", kind, list(KINDS))
    if census is None and census_sheet is not None:
        raise DataError("census_sheet= needs a census=, which may be the same workbook.")
    closed = design is None or design_named(design).closed
    headers, style = Headers(columns, groups), Style(no_group, missing, dates, decimal, encoding, sheet, values)
    timing = Timing(until, since, resolution, fill_removal, infectious_before, infectious_after, follow_up, coprimary)
    with expecting() as early:
        table = open_table(source, headers, census is None, style)
        if not (group_sizes is None or isinstance(group_sizes, Mapping)):
            group_sizes = read_group_sizes(group_sizes, table.sheet)
        sizes = Sizes(group_sizes, population_size, household_sizes)
        everyone = table if census is None else open_census(table, census, headers, replace(style, sheet=census_sheet))
        require_columns([table.sheet, everyone.sheet], missing=missing, values=values)
        with naming_sheets(table.other_sheets):
            lines = _line_list(table, everyone, headers, kind, timing, bool(sizes), ignore_non_case_times)
        lines.faults = table.sheet.faults | everyone.sheet.faults
        size = optional_roles.household_size(
            everyone.sheet, table.values, everyone.people, "household_size" in headers.given
        )
        lines.notes, hints = notes_and_hints(table, everyone, lines, kind)
        problems = list(table.values.problems)
        if not problems:
            add_unlisted(lines, sizes, size, closed, "case" in table.sheet.roles or everyone is not table)
    try:
        data = build_data(lines, kind, design, index_ids, timing, skip=bool(problems))
    except DataError as error:
        problems += (_with_rows(problem, lines.people["id"], lines.outcomes["row"]) for problem in error.problems)
    if problems:
        raise DataError(*problems)
    assert data is not None
    hints = [*early, *hints, *false_groups(data.population, bool(no_group))]
    data = replace(data, warnings=tuple(hints)) if hints else data
    for hint in [*hints, *([design_doubt(data)] if data.design_basis == "doubtful" else [])]:
        warn(hint)
    if data.case.all():
        warn(
            "Everyone in the file is a case. If people who stayed well are missing, every rate will be far too high: "
            "add them, or give a census=, a household_size column, group_sizes= or population_size=."
        )
    return data


def _line_list(
    table: Table,
    everyone: Table,
    headers: Headers,
    kind: str | None,
    timing: Timing,
    counted: bool,
    follow_case: bool,
) -> LineList:
    clock, frame = None, everyone.people
    if table.sheet.is_counts and everyone is table:
        frame, outcomes = expand_counts(table.sheet, frame, table.values)
        outcomes["row"] = np.nan
    else:
        require_mixing(everyone, headers, counted)
        timed = any(
            role in table.sheet.roles for role in ("case", "onset")
        )  # or else being listed is what marks a case
        outcomes, clock = read_outcomes(
            table.sheet, table.values, kind, everyone is not table or (counted and not timed), timing, follow_case
        )
        if everyone is not table:
            if table.values.problems:
                raise DataError(*table.values.problems)
            frame, outcomes = join_census(frame, table.people, outcomes)
    ends = timing.until is not None or timing.follow_up is not None
    for role in ("until", "since"):
        named, times = role in headers.given, None
        # A keyword overrides the column, and a start of follow-up is no use without an end.
        if clock and "onset" in clock.columns and getattr(timing, role) is None and (named or ends or role == "until"):
            sheet, values = everyone.sheet, table.values
            times = optional_roles.follow_up(
                role, sheet, values, everyone.people, clock.columns, clock.origin, named, bool(clock.resolution)
            )
        if times is None:
            everyone.sheet.roles.pop(role, None)
        else:
            frame, ends = frame.assign(**{f" {role}": times}), True
    if "id" not in frame:
        frame = frame.assign(id=np.arange(1, len(frame) + 1))
    return LineList(frame, outcomes, everyone.sheet.group_keys, "outbreak" in everyone.sheet.roles, clock, counted)


def _with_rows(problem: str, ids: pd.Series, rows: pd.Series) -> str:
    """Add the row numbers of the people whom a message names."""
    if not (named := re.match(r"Person (.*?) (?:and [\d,]+ more )?(?:has|is|was) ", re.sub(r" \(.*?\)", "", problem))):
        return problem
    found = rows[ids.astype(str).isin(named[1].split(", "))].dropna().astype(int)
    return f"Row {listed(found)}: {problem}" if len(found) else problem
