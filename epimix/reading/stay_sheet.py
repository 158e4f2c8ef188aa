"""Opening a table of stays, and finding its columns."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from epimix.errors import DataError, listed
from epimix.reading.cells import Cells
from epimix.reading.dates import zone_named
from epimix.reading.files import Source, load_cells, sheet_or_file
from epimix.reading.headers import STAY_ROLES, Headers, Roles, headings_in, matching, plain, role_spelt
from epimix.reading.sheet import Sheet
from epimix.reading.stray_rows import drop_stray_rows
from epimix.reading.table import Style
from epimix.reading.values import Values
from epimix.reading.words import missing_by_heading, translate

ARRIVES = "admission|admitted|admit|arrival|arrived|checkin|movein|movedin|joined"
LEAVES = "discharge|discharged|departure|departed|exit|left|checkout|moveout|movedout"
_WHEN = "(?:datetime|timestamp|date|time|day|dttm|dt|on|at)?"
_STAY = "(?:stay|spell|episode|ward)?"


def time_heading(words: str) -> re.Pattern[str]:
    """Return the pattern of the plain headings for the time of one of these words, such as ``dateofadmission``."""
    return re.compile(f"{_WHEN}(?:of)?{_STAY}(?:{words})(?:of)?{_STAY}{_WHEN}")


# The plainest words come first: beside the start and end of a ward stay, admission is to the hospital.
_HEADINGS = {
    "start": (time_heading("start|started|begin|from|in|since|entry"), time_heading(ARRIVES)),
    "end": (time_heading("end|ended|stop|finish|to|out|until"), time_heading(LEAVES)),
}


class StaySheet(NamedTuple):
    """The cells of a table of stays with their roles, and what converts them."""

    sheet: Sheet
    values: Values


def sheets_of(stays: StaySheet | None) -> list[Sheet]:
    """Return the sheet of stays in a list, which is empty if there is none."""
    if stays is None:
        return []
    return [stays.sheet]


@contextmanager
def in_stays() -> Iterator[None]:
    """Say that an error is about the table of stays."""
    try:
        yield
    except DataError as error:
        problems = [problem.replace("one row a person", "one row a stay") for problem in error.problems]
        raise DataError(*[f"In stays=: {problem}" for problem in problems]) from None


def open_stays(stays: Source | None, source: Source, headers: Headers, style: Style) -> StaySheet | None:
    """Open the stays that go with a line list, and tell ``headers`` of their columns."""
    if stays is None:
        return None
    stays, sheet_name = sheet_or_file("stays", stays, source)

    def score(row: list[str]) -> int:
        return headers.score(row) + sum(bool(_time_columns(role, row)) for role in _HEADINGS)

    with in_stays():
        cells = load_cells(stays, score, style.encoding, sheet_name)
        sheet = _sheet_of(cells, headers)
        translate(sheet, style.values)
    missing = missing_by_heading(sheet, style.missing)
    values = Values(cells, missing, style.dates, style.decimal, zone_named(style.timezone))
    drop_stray_rows(sheet, values)
    headers.of_stays = list(sheet.table.columns)
    return StaySheet(sheet, values)


def _sheet_of(cells: Cells, headers: Headers) -> Sheet:
    """Return the cells with the roles that their headings give them."""
    headings = list(cells.table.columns)
    groups: Roles = {}
    for group_type, names in headers.groups.items():
        found = [_only(matching(name, headings), name) for name in names if matching(name, headings)]
        if found:
            groups[group_type] = found

    roles: Roles = {}
    for role in ("id", "outbreak", *STAY_ROLES):
        found = label_columns(role, headers, headings, "stays")
        is_a_key = role != "id" and role not in headers.given and set(found) & set(headings_in(groups))
        if found and not is_a_key:
            roles[role] = found
    for role in _HEADINGS:
        found = _time_columns(role, headings)
        if found:
            roles[role] = [_only(found, role)]

    absent = [role for role in ("id", "start", "end") if role not in roles]
    if absent:
        remedy = "Head them id, start and end."
        if absent == ["id"]:
            remedy = "Name the column that both tables have, as in columns={'id': 'COLUMN'}."
        raise DataError(f"No column is the {' or the '.join(absent)}. The columns are {listed(headings, 40)}. {remedy}")
    return Sheet(cells.table, roles, groups, (), cells.missing_labels, dict(cells.notes), list(cells.hints))


def label_columns(role: str, headers: Headers, headings: list[str], what: str) -> list[str]:
    """Return the columns that the user named for a role in the line list or, failing those, one that is spelt so."""
    names = headers.given.get(role)
    if names == [] and role != "id":
        return []
    named = _named(names or [], headings)
    if named:
        return named
    if names and len(names) > 1 and role == "id":
        raise DataError(f"The ids are keyed by {listed(names)}, so the {what} need those columns too.")
    spelt = matching(role, headings) or [heading for heading in headings if role_spelt(heading) == role]
    if not spelt:
        return []
    return [_only(spelt, role)]


def _named(names: list[str], headings: list[str]) -> list[str]:
    """Return the columns that have these names, or none if any is absent."""
    if not all(matching(name, headings) for name in names):
        return []
    return [_only(matching(name, headings), name) for name in names]


def _time_columns(role: str, headings: list[str]) -> list[str]:
    """Return the headings that best say that a column is the start, or the end."""
    if matching(role, headings):
        return matching(role, headings)
    for pattern in _HEADINGS[role]:
        found = [heading for heading in headings if pattern.fullmatch(plain(heading))]
        if found:
            return found
    return []


def _only(found: list[str], role: str) -> str:
    if len(found) > 1:
        raise DataError(f"{listed(found)} could each be the {role} column. Head one of them {role}, and only one.")
    return found[0]
