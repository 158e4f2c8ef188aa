"""Which column plays which role."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from epimix.data.labels import GroupColumns, group_columns
from epimix.errors import DataError, listed, unknown

Columns = Mapping[str, str | Sequence[str] | None]

_TIMES = ("{}", "{} date", "date {}", "date of {}", "{} day", "day of {}", "{} time", "time of {}", "t {}", "dt {}")
_LABELS = ("{}", "{} id", "{} no", "{} nr", "{} number", "{} code", "{} name", "id {}")
_FLAGS = ("{}", "is {}")
_SPELLINGS = {
    "id": (_LABELS, "id, person, individual, participant, subject, patient, resident"),
    "household": (_LABELS, "household, hh, house, family"),
    "group": (_LABELS, "group"),
    "group_type": (("{}",), "group type, type of group, group kind"),
    "infection": (_TIMES, "infection"),
    "onset": (_TIMES, "onset, symptom onset, symptoms onset, onset of symptoms, illness onset"),
    "removal": (_TIMES, "removal, removed, recovery, recovered"),
    "case": (_FLAGS, "case, ill, sick, infected, case status"),
    "index_case": (_FLAGS, "index case, index patient, primary case"),
    "immune": (_FLAGS, "immune, prior immunity"),
    "size": (("{}",), "size, household size"),
    "cases": (("{}",), "cases, number of cases, n cases"),
    "households": (("{}",), "households, number of households, n households"),
}
COUNTS = ("size", "cases", "households")
OPTIONAL_ROLES = ("outbreak", "household_size", "since", "until")  # these have no other spellings


def _plain(heading: str) -> str:
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", heading.casefold())


_ROLE = {
    _plain(form.format(word)): role
    for role, (forms, words) in _SPELLINGS.items()
    for word in words.split(", ")
    for form in forms
} | {"caseid": "id"}


class Headers:
    """Finds roles by the user's ``columns`` first, then by a role's own name, then by a common spelling."""

    def __init__(self, columns: Columns | None, groups: GroupColumns | None = None) -> None:
        self.groups = group_columns(groups)
        self.given = {
            role: [name] if isinstance(name, str) else list(name or ()) for role, name in (columns or {}).items()
        }
        for role, names in self.given.items():
            if role not in (*_SPELLINGS, *OPTIONAL_ROLES):
                error = unknown("role in columns=:", role, [*_SPELLINGS, *OPTIONAL_ROLES])
                raise DataError(f"{error} The role comes first, as in columns={{'household': 'house'}}.")
            if len(names) > 1 and role not in ("id", "household", "group"):
                raise DataError(f"Only id, household and group can be keyed by several columns, not {role}.")

    def score(self, row: list[str]) -> int:
        """How many roles a row's cells name. A codebook's row names one at most, however often."""
        named = {_plain(name) for names in (*self.given.values(), *self.groups.values()) for name in names}
        return len({cell if cell in named else _ROLE.get(cell) for cell in map(_plain, row)} - {None})

    def find(self, headings: list[str], strict: bool = True) -> dict[str, list[str]]:
        """Each role's columns. Unless ``strict``, a named column may be absent."""
        found: dict[str, list[str]] = {}
        problems = []
        for role, names in self.given.items():
            matches = [matching(name, headings) for name in names]
            if names and all(len(match) == 1 for match in matches):
                found[role] = [match[0] for match in matches]
            elif any(len(match) > 1 for match in matches):
                problems.append(f"More than one column is called {listed(names)}. Rename one.")
            elif names and strict:
                problems.append(
                    f"columns= names {listed(names)} for {role}, but the columns are {listed(headings, 40)}."
                )
        # A part of a key may play a role of its own, as the household does in a person's id.
        taken = {names[0] for names in found.values() if len(names) == 1}
        labels = {name for role in ("id", "household", "group") for name in found.get(role, ())}
        parts = {name for names in found.values() for name in names}
        for role in _SPELLINGS:
            if role in found or (role in self.given and (strict or not self.given[role])):
                continue
            likely = [h for h in headings if _ROLE.get(_plain(h)) == role and (h not in taken or h == role)]
            likely = [
                h
                for h in likely
                if h not in (labels if role == "case" else ()) and (h not in parts or h == role or role == "household")
            ]
            likely = [h for h in likely if _plain(h) == _plain(role)] or likely
            if len(likely) > 1:
                problems.append(
                    f"{listed(likely)} could each be the {role} column. Choose with columns={{{role!r}: ...}}."
                )
            elif likely:
                found[role] = likely
        if {"size", "cases"} <= set(found) and not {"household", "households"} & {*found, *self.given}:
            counts = [h for h in headings if _plain(h) in ("frequency", "freq", "count", "n", "number")]
            found |= {"households": counts} if len(counts) == 1 else {}
        if problems:
            raise DataError(*problems)
        optional = {role: matching(role, headings) for role in OPTIONAL_ROLES if role not in self.given}
        found |= {role: names for role, names in optional.items() if len(names) == 1}
        keys = {heading for names in self.find_groups(headings, strict).values() for heading in names}
        spare = [role for role in ("group", "group_type", "outbreak") if role not in self.given]
        return {role: names for role, names in found.items() if role not in spare or names[0] not in keys}

    def find_groups(self, headings: list[str], strict: bool = True) -> dict[str, list[str]]:
        """The columns that key each group type."""
        matches = {name: matching(name, headings) for names in self.groups.values() for name in names}
        if strict and (absent := [name for name, match in matches.items() if len(match) != 1]):
            raise DataError(
                f"groups= needs one column called {listed(absent)}. The columns are {listed(headings, 40)}."
            )
        found = {group_type: [h for name in names for h in matches[name]] for group_type, names in self.groups.items()}
        return {name: columns for name, columns in found.items() if len(columns) == len(self.groups[name])}


def matching(name: str, headings: list[str]) -> list[str]:
    return [h for h in headings if h == name] or [h for h in headings if _plain(h) == _plain(name)]


def likely_groups(headings: Sequence[str]) -> list[str]:
    """Columns that may well be groups. That is a modelling choice, so it is pointed out and not made."""
    words = ("school", "class", "work", "village", "office", "ward", "nursery", "daycare", "group")
    return [h for h in headings if _plain(h).startswith(words)]
