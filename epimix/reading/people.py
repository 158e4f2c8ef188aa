"""From a table of text to one clean row a person: labels, a census joined on, or a table of counts expanded."""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epimix.data.labels import MAX_HOUSEHOLD, OUTCOME_COLUMNS, STRUCTURE_COLUMNS, keyed, labels_outbreaks
from epimix.errors import DataError, listed
from epimix.reading.cells import MAX_ROWS
from epimix.reading.headers import COUNTS, OPTIONAL_ROLES
from epimix.reading.stray_rows import without_stray_rows
from epimix.reading.values import BLANKS, ZEROS, Values

_CODES = {"-1", "-9", "-99", "-999", "-9999", "99", "999", "9999"}
LABELS = ("id", "household", "group", "group_type")


@dataclass
class Sheet:
    """A table of text, and which of its columns play which roles or key which group types."""

    table: pd.DataFrame
    roles: dict[str, list[str]]
    groups: dict[str, list[str]]
    faults: dict[str, str] = field(default_factory=dict)  # of covariates, which matter only if a formula uses them
    hints: list[str] = field(default_factory=list)  # what may have been misunderstood

    @property
    def group_keys(self) -> dict[str, list[str]]:
        """Where `people` puts those labels: after a space, since the columns themselves stay as covariates."""
        return {name: [f" {column}" for column in columns] for name, columns in self.groups.items()}

    def column(self, role: str) -> pd.Series:
        return self.table[self.roles[role][0]]

    @property
    def is_counts(self) -> bool:
        return all(role in self.roles for role in COUNTS) and "household" not in self.roles


def people(sheet: Sheet, values: Values, no_group: Iterable[str], named: Container[str]) -> pd.DataFrame:
    """The labels, immunity and covariates, indexed by row number. ``named`` holds the roles that the user gave."""
    ids = [name for role in ("id", "household") for name in sheet.roles.get(role, ())]
    sheet.table = without_stray_rows(sheet.table, sheet.table.columns if sheet.is_counts else ids, values)
    needed = [names for role, names in sheet.roles.items() if role not in OPTIONAL_ROLES[1:]] + [*sheet.groups.values()]
    if sum(
        values.refuse_errors(sheet.table[name]) for name in dict.fromkeys(name for names in needed for name in names)
    ):
        raise DataError(*values.problems)
    frame = pd.DataFrame(index=sheet.table.index)
    none = {str(label).casefold() for label in ([no_group] if isinstance(no_group, str) else no_group)}
    for role in (role for role in LABELS if role in sheet.roles):
        parts = []
        for name in sheet.roles[role]:
            column = sheet.table[name]
            blank = (column == "").to_numpy() if role == "id" else _unlabelled(column, values, role)  # Nan is a name
            if role.startswith("group") and none:
                blank = blank | column.str.casefold().isin(none).to_numpy()
            parts.append(values.labels(column, blank, compare=role != "id"))
            if role in ("id", "household"):
                values.complain(
                    column,
                    blank,
                    f"everyone needs a{'n' * (role == 'id')} {role}. Fill it in, or take out the row if it is nobody.",
                )
        frame[role] = parts[0].str.cat(parts[1:], sep=" / ") if len(parts) > 1 else parts[0]
        if len(parts) > 1 and role == "group":
            some = pd.concat(parts, axis=1).notna().any(axis=1) & frame[role].isna()
            says_none = sheet.table[sheet.roles[role]].map(str.casefold).isin(none).any(axis=1)
            values.complain(
                sheet.column(role),
                some & ~says_none,
                f"the group is keyed by {listed(sheet.roles[role])}, and only some are filled in.",
            )
    for name in dict.fromkeys(name for names in sheet.groups.values() for name in names):
        column = sheet.table[name]
        blank = _unlabelled(column, values, "group") | column.str.casefold().isin(none).to_numpy()
        frame[f" {name}"] = values.labels(column, blank)
    outbreak = _outbreaks(sheet, values, "outbreak" in named)
    if "id" in frame:
        repeated = keyed([*outbreak, frame["id"]]).duplicated(keep=False) & frame["id"].notna()
        values.complain(
            frame["id"].rename(listed(sheet.roles["id"])),
            repeated,
            "the id is repeated. Keep one row a person or, if ids repeat across households, "
            "key them by both: columns={'id': ['household', 'id']}.",
        )
    keys = [name for names in (*sheet.groups.values(), *map(sheet.roles.get, LABELS[2:])) for name in names or ()]
    if keys and (unused := none - BLANKS - {cell.casefold() for name in keys for cell in sheet.table[name].unique()}):
        groups = frame["group"] if "group" in frame else frame[f" {keys[-1]}"]
        values.problems.append(
            f"no_group names {listed(unused)}, but the groups are {listed(groups.dropna().unique())}."
        )
    if "group" in frame and "group_type" in frame and none:
        frame["group"] = frame["group"].mask(sheet.column("group_type").str.casefold().isin(none))
    if "immune" in sheet.roles:
        frame["immune"] = values.flags(sheet.column("immune"), "immune") == 1
    used = {
        names[0] for role, names in sheet.roles.items() if len(names) == 1 and role not in (*COUNTS, *OPTIONAL_ROLES)
    }
    used -= {name for role in ("household", "group") for name in sheet.roles.get(role, ())}
    covariates = {}
    for name in sheet.table.columns.drop_duplicates(keep=False):
        if name not in used and name.casefold() not in (*STRUCTURE_COLUMNS, *OUTCOME_COLUMNS):
            covariates[name] = (own := values.quiet()).covariate(sheet.table[name])
            sheet.faults |= {name: " ".join(own.problems)} if own.problems else {}
    frame = pd.concat([frame, pd.DataFrame(covariates, frame.index)], axis=1)
    if outbreak and sheet.roles["outbreak"] != ["outbreak"]:
        frame["outbreak"] = outbreak[0]
    return frame


def _outbreaks(sheet: Sheet, values: Values, named: bool) -> list[pd.Series]:
    """The column of outbreaks, if there is one with that role."""
    if "outbreak" not in sheet.roles:
        return []
    column = sheet.column("outbreak")
    blank = _unlabelled(column, values, "outbreak")
    if named:
        values.complain(column, blank, "everyone needs an outbreak. Fill it in.")
    if (named or labels_outbreaks(column.mask(blank))) and column[~blank].nunique() > 1:
        return [values.labels(column, blank)]
    del sheet.roles["outbreak"]
    return []


def codes_among(labels: Iterable[str]) -> set[str]:
    """The labels, such as -9 or 999, that lie far outside the others' numbering."""
    if not (suspects := (labels := set(labels)) & _CODES):
        return set()
    numbers = pd.to_numeric(pd.Series(list(labels - suspects), dtype=object), errors="coerce").dropna()
    least, most = (numbers.min(), numbers.max()) if len(numbers) else (0, 0)
    return {code for code in suspects if least >= 0 > int(code) or int(code) > 2 * most}


def _unlabelled(column: pd.Series, values: Values, role: str) -> np.ndarray:
    """A code for every column spares a label that is just a number among others, such as house 0 or household 9."""
    labels = set(column.unique())
    numbers = {code for code in values.codes(column) & labels if code.isascii() and code.isdigit()}
    if role.startswith("group"):  # where blank is allowed, a code is a label only if the numbering runs up to it
        numbers = {code for code in numbers if str(int(code) - 1) in labels}
    return values.blank(column, keep=[*ZEROS, *numbers - codes_among(labels)])


def join_census(census: pd.DataFrame, cases: pd.DataFrame, outcomes: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Everyone in the census, and the outcomes of those in the list of cases."""
    if "id" not in census or "id" not in cases:
        raise DataError(
            "To join a list of cases to a census, both need an id column. Name it with columns={'id': ...}."
        )
    keys = ["id"] if census["id"].is_unique else ["outbreak", "id"]
    if keys[0] not in cases:
        raise DataError("The census repeats ids across outbreaks, so the list of cases needs an outbreak column too.")
    place = pd.Index(keyed([census[key] for key in keys])).get_indexer(keyed([cases[key] for key in keys]))
    if (place < 0).any():
        absent = [f"{name} (row {row})" for row, name in cases["id"][place < 0].items()]
        raise DataError(
            f"These cases' ids are not in the census: {listed(absent, 200)}. Correct them, or add them to it."
        )
    cases, outcomes = (table.set_axis(census.index[place]) for table in (cases, outcomes))
    problems = []
    for name in cases.columns.intersection([*LABELS[1:], "immune", *(c for c in cases if c[0] == " ")]).intersection(
        census.columns
    ):
        if (differs := cases[name].notna() & (cases[name] != census[name].loc[cases.index])).any():
            problems.append(
                f"Person {listed(cases['id'][differs])} has another {name.strip()} in the census. Correct one."
            )
    if only := [name for name in LABELS[1:] if name in cases and name not in census]:
        problems.append(f"Only the list of cases has {listed(only)}. The census needs it for everyone.")
    if problems:
        raise DataError(*problems)
    return census.join(cases[cases.columns.difference(census.columns)]), outcomes.reindex(census.index)


def expand_counts(sheet: Sheet, labels: pd.DataFrame, values: Values) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One row a person, and their outcomes, from numbers of households by size and cases."""
    counts = {}
    for role, low, high in (("size", 1, MAX_HOUSEHOLD), ("cases", 0, MAX_HOUSEHOLD), ("households", 0, MAX_ROWS)):
        column = sheet.column(role)
        number = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float)
        wrong = ~((low <= number) & (number <= high) & (np.floor(number) == number))
        wrong |= column.str.fullmatch(r"\d+\.000").to_numpy(dtype=bool)
        values.complain(column, wrong, f"expected a whole number from {low} to {high:,}, without separators.")
        counts[role] = np.where(wrong, low, number).astype(int)
    size, cases, households = counts.values()
    if not values.problems:
        values.complain(sheet.column("cases"), cases > size, "more cases than the household has people.")
    if size @ households > MAX_ROWS:
        values.problems.append(f"The counts add up to {size @ households:,} people, and the limit is {MAX_ROWS:,}.")
    if values.problems:
        raise DataError(*values.problems)
    row = np.repeat(np.arange(len(size)), households)
    household = np.repeat(np.arange(len(row)), size[row])
    member = np.arange(len(household)) - (size[row].cumsum() - size[row])[household]
    frame = labels.drop(columns=["id", *(sheet.roles[role][0] for role in COUNTS)], errors="ignore")
    frame = frame.iloc[row[household]].reset_index(drop=True).assign(household=household + 1)
    return frame, pd.DataFrame({"case": 1.0 * (member < cases[row][household])})
