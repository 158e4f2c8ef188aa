"""Opening a line list or a census, and reading who is where."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from epimix.errors import DataError, listed, unknown, warn
from epimix.reading.files import Source, load_cells
from epimix.reading.headers import COUNTS, OPTIONAL_ROLES, Headers
from epimix.reading.outcomes import numbered_cases
from epimix.reading.people import Sheet, people
from epimix.reading.values import DATE_STYLES, Missing, Values
from epimix.reading.words import ValueMaps, missing_by_heading, translate


@dataclass(frozen=True)
class Style:
    """The keywords of `read` that say how a file is written."""

    no_group: Iterable[str]
    missing: Missing
    dates: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    values: ValueMaps | None


@dataclass
class Table:
    """A file, with its labels read."""

    sheet: Sheet
    values: Values
    people: pd.DataFrame
    notes: dict[str, str]
    other_sheets: str


def open_table(source: Source, headers: Headers, strict: bool, style: Style) -> Table:
    if style.dates not in (None, *DATE_STYLES):
        raise unknown("style of dates", style.dates, DATE_STYLES)
    if style.decimal not in (None, ".", ","):
        raise unknown("decimal mark", style.decimal, [".", ","])
    cells = load_cells(source, headers.score, style.encoding, style.sheet)
    headings = list(cells.table.columns)
    with naming_sheets(cells.other_sheets):
        sheet = Sheet(
            cells.table, headers.find(headings, strict), headers.find_groups(headings, strict), {}, cells.hints
        )
        unused = OPTIONAL_ROLES[1:] if sheet.is_counts else COUNTS
        sheet.roles = {role: names for role, names in sheet.roles.items() if role not in unused}
        translate(sheet, style.values)
        numbered_cases(sheet, headers.given)
        missing = missing_by_heading(sheet, style.missing)
        values = Values(missing, style.dates, style.decimal or cells.decimal, cells.spreadsheet)
        frame = people(sheet, values, style.no_group, headers.given)
    return Table(sheet, values, frame, cells.notes, cells.other_sheets)


def open_census(table: Table, census: Source, headers: Headers, style: Style) -> Table:
    try:
        everyone = open_table(census, headers, False, style)
        headers.find_groups(list(everyone.sheet.table.columns))
    except DataError as error:
        problems = [f"In the census: {problem.replace('sheet=', 'census_sheet=')}" for problem in error.problems]
        raise DataError(*problems) from None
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
    table.values.problems += [f"In the census: {problem}" for problem in everyone.values.problems]
    return everyone


@contextmanager
def naming_sheets(other_sheets: str) -> Iterator[None]:
    """A column that cannot be found may be on another sheet."""
    try:
        yield
    except DataError as error:
        if other_sheets and "columns are" in str(error):
            raise DataError(*error.problems[:-1], f"{error.problems[-1]} {other_sheets}") from None
        raise


def require_mixing(table: Table, headers: Headers, counted: bool = False) -> None:
    """Households may be absent, but not merely overlooked."""
    if "household" in table.sheet.roles or headers.groups or counted:
        return
    absent = f"No column says which household each person is in. The columns are {listed(table.sheet.table, 40)}."
    if {"size", "cases"} <= set(headers.find(list(table.sheet.table), strict=False)):
        absent += " A table of counts needs a third column, households, that says how many were of each kind."
    if "group" not in table.sheet.roles:
        raise DataError(
            f"{absent} Name it with columns={{'household': ...}}, or give a census=. If households were not recorded, "
            "give groups= or population_size=.",
            *table.values.problems,
        )
    if not {"household", "group"} & set(headers.given):
        warn(
            f"{absent} Everyone is taken to live alone. Name it with columns={{'household': ...}} or, if households "
            "were not recorded, say so with columns={'household': None}."
        )
