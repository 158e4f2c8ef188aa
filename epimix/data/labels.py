"""From a clean table's labels to the numbers that a `Population` holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from epimix.errors import DataError, listed, warn
from epimix.utils.rows import distinct

MAX_HOUSEHOLD, MAX_GROUPS = 200, 30  # people in a household, and groups that one person is in
STRUCTURE_COLUMNS = ("id", "household", "group", "group_type", "immune")
OUTCOME_COLUMNS = ("case", "index_case", "infection", "onset", "removal", "infector", "route")
GroupColumns: TypeAlias = Mapping[str, str | Sequence[str]]
_FLAGS = {"0", "1", "0.0", "1.0", "yes", "no", "y", "n", "true", "false"}


class Fields(TypedDict):
    ids: np.ndarray
    household: np.ndarray
    household_labels: np.ndarray
    group: np.ndarray
    group_labels: np.ndarray
    type_of_group: np.ndarray
    group_types: tuple[str, ...]
    covariates: pd.DataFrame
    immune: int
    immune_ids: tuple[str, ...]
    has_households: bool
    outbreak: np.ndarray | None
    outbreak_labels: tuple[str, ...]
    immune_by_household: np.ndarray | None


class _Groups(NamedTuple):
    number: np.ndarray  # each person's, or -1
    labels: np.ndarray
    types: np.ndarray  # each group's, by name


def blank(column: pd.Series) -> pd.Series:
    return column.isna() | (column == "")


def group_columns(groups: GroupColumns | None) -> dict[str, list[str]]:
    if not isinstance(groups, Mapping | None):
        raise TypeError(
            f"groups= takes a dict from group types to columns, like {{'school': 'school'}}; not {groups!r}."
        )
    columns = {str(name): [of] if isinstance(of, str) else list(of) for name, of in (groups or {}).items()}
    if empty := [name for name, of in columns.items() if not of]:
        raise DataError(f"groups= names no column for {listed(empty)}.")
    return columns


def labels_outbreaks(column: pd.Series) -> bool:
    """Whether a column headed ``outbreak`` says which outbreak everyone is in, and is not just a covariate."""
    if {str(value).casefold() for value in column[~blank(column)].unique()} <= _FLAGS:
        return False
    if blank(column).any():
        warn(
            f"Column 'outbreak' is blank for {blank(column).sum():,} people, so it is an ordinary covariate, and "
            "everyone is taken as one population. If these are separate outbreaks, fill it in for everyone. If not, "
            "say so with columns={'outbreak': None}."
        )
    return not blank(column).any()


def keyed(parts: Sequence[pd.Series]) -> pd.Series:
    """One label from several columns; blank if any is."""
    if len(parts) == 1 or parts[0].empty:
        return parts[0].mask(blank(parts[0]))
    first, which = distinct(*(part.to_numpy() for part in parts))
    texts = [part.iloc[first].mask(blank(part.iloc[first])).map(label_text, na_action="ignore") for part in parts]
    labels = texts[0].astype(object).str.cat([text.to_numpy(object) for text in texts[1:]], sep=" / ")
    return pd.Series(labels.to_numpy(object)[which], parts[0].index, dtype=object)


def label_text(label: object) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def within(outbreak: pd.Series | None, column: pd.Series) -> pd.Series:
    """Each outbreak's labels are its own. Where they recur in another, all are written 'outbreak / label'."""
    if outbreak is None:
        return keyed([column])
    both = keyed([outbreak, column])
    return both if both.nunique() > keyed([column]).nunique() else keyed([column])


def population_fields(frame: pd.DataFrame, groups: GroupColumns, by_outbreak: bool | None = None) -> Fields:
    """``by_outbreak`` says whether the column ``outbreak`` has that role; by default its values decide."""
    frame, keys = frame.reset_index(drop=True), group_columns(groups)
    used = {name for names in keys.values() for name in names}
    if absent := used - set(frame):
        raise DataError(f"groups= names {listed(sorted(absent))}, but the columns are {listed(frame.columns, 40)}.")
    if by_outbreak is None:
        by_outbreak = "outbreak" in frame and "outbreak" not in used and labels_outbreaks(frame["outbreak"])
    outbreak = frame["outbreak"] if by_outbreak and frame["outbreak"].nunique() > 1 else None
    ids = frame["id"] if "id" in frame else pd.Series(np.arange(1, len(frame) + 1))
    ids = ids if outbreak is None else within(outbreak, ids)
    homes = within(outbreak, frame["household"]) if "household" in frame else None
    problems = _label_problems(ids, homes)
    if "immune" in frame and not frame["immune"].isin([0, 1, False, True]).all():
        raise DataError("'immune' must hold True or False for everyone; em.read also takes yes and no.")
    immune = frame["immune"].to_numpy(bool) if "immune" in frame else np.zeros(len(frame), dtype=bool)
    if immune.all():
        raise DataError("The table holds nobody who could be infected. It needs one row a person.")
    immune_ids = tuple(map(str, ids[immune]))
    if immune.any():
        frame, ids, outbreak = frame[~immune], ids[~immune], None if outbreak is None else outbreak[~immune]

    household, household_labels = pd.factorize(ids if homes is None else homes[~immune])
    sizes = np.bincount(household[household >= 0], minlength=1)
    if sizes.max() > MAX_HOUSEHOLD:
        problems.append(
            f"Household {household_labels[sizes.argmax()]} has {sizes.max():,} people, and the limit is "
            f"{MAX_HOUSEHOLD}. If that label means 'unknown', give each such person a household of their own; "
            "if it is an institution, make it a group."
        )
    found = [] if "group" in used else [_one_each(frame, ids, outbreak, problems)]
    for name, columns in keys.items():
        found.append(_of_type(name, [frame[column] for column in columns], ids, outbreak, problems))
    types = [name for each in found for name in pd.unique(each.types)]
    if twice := {name for name in types if types.count(name) > 1}:
        problems.append(f"The group type {listed(twice)} is given by both groups= and the group column. Keep one.")
    group = _memberships(found, sorted(types))
    if group.shape[1] > MAX_GROUPS:
        problems.append(f"Someone is in {group.shape[1]} groups, and the limit is {MAX_GROUPS}.")
    if problems:
        raise DataError(*problems)
    number, outbreaks = (None, ()) if outbreak is None else pd.factorize(outbreak.map(label_text), sort=True)
    immune_at_home = None
    if homes is not None and immune.any():
        immune_at_home = homes[immune].value_counts().reindex(household_labels, fill_value=0).to_numpy()
    return Fields(
        ids=ids.to_numpy(copy=True),
        household=household,
        household_labels=np.asarray(household_labels),
        group=group[:, 0].copy() if group.shape[1] == 1 else group,
        group_labels=np.concatenate([each.labels for each in found if len(each.labels)] or [np.empty(0, object)]),
        type_of_group=pd.Index(sorted(types)).get_indexer(np.concatenate([each.types for each in found])),
        group_types=tuple(sorted(types)),
        covariates=frame.drop(columns=[*STRUCTURE_COLUMNS, *OUTCOME_COLUMNS], errors="ignore").reset_index(drop=True),
        immune=int(immune.sum()),
        immune_ids=immune_ids,
        has_households=homes is not None,
        outbreak=number if len(outbreaks) > 1 else None,
        outbreak_labels=tuple(outbreaks) if len(outbreaks) > 1 else (),
        immune_by_household=immune_at_home,
    )


def _label_problems(ids: pd.Series, homes: pd.Series | None) -> list[str]:
    problems = []
    if (none := blank(ids)).any():
        problems.append(f"People at positions {listed(np.flatnonzero(none) + 1)} have no id. Give each one.")
    if (repeated := ids.duplicated() & ~none).any():
        problems.append(f"The id {listed(ids[repeated].unique())} is repeated. Keep one row a person.")
    if homes is not None and (none := homes.isna()).any():
        problems.append(f"Person {listed(ids[none])} has no household. Someone who lives alone needs a label too.")
    return problems


def _one_each(frame: pd.DataFrame, ids: pd.Series, outbreak: pd.Series | None, problems: list[str]) -> _Groups:
    """The groups in the columns ``group`` and ``group_type``."""
    if "group" not in frame:
        if "group_type" in frame:
            problems.append(
                "There is a 'group_type' column but no 'group' column. If each type is a single group, "
                "use the column for both: columns={'group': 'group_type', 'group_type': 'group_type'}."
            )
        return _Groups(np.full(len(frame), -1), np.empty(0, object), np.empty(0, object))
    number, labels = pd.factorize(within(outbreak, frame["group"]))
    grouped = number >= 0
    given = frame.get("group_type", pd.Series("group", index=frame.index))[grouped]
    if (none := blank(given)).any():
        problems.append(f"Person {listed(ids[grouped][none])} has a group but no group_type. Fill it in.")
    code, types = pd.factorize(given.mask(none, "").astype(str))
    type_of_group = np.zeros(len(labels), dtype=np.intp)
    type_of_group[number[grouped]] = code
    if not none.any() and (mixed := number[grouped][type_of_group[number[grouped]] != code]).size:
        problems.append(
            f"Group {listed(labels[np.unique(mixed)])} has more than one group_type. Correct the type or, if labels "
            "repeat across types, key groups by both: columns={'group': ['group_type', 'group']}."
        )
    return _Groups(number, np.asarray(labels), np.asarray(types, dtype=object)[type_of_group])


def _of_type(
    name: str, parts: list[pd.Series], ids: pd.Series, outbreak: pd.Series | None, problems: list[str]
) -> _Groups:
    column, names = keyed(parts), [str(part.name).strip() for part in parts]
    # A teacher has a school and no class. A class without its school cannot be placed.
    if (adrift := column.isna() & ~blank(parts[-1])).any():
        problems.append(
            f"Person {listed(ids[adrift])} has a {names[-1]} but lacks another part of its key "
            f"({listed(names)}). Fill it in, or leave {names[-1]} blank."
        )
    number, labels = pd.factorize(within(outbreak, column))
    if not len(labels):
        problems.append(f"Nobody is in a group of type {name!r}: {listed(names)} is empty.")
    return _Groups(
        number, np.array([label_text(label) for label in labels], object), np.full(len(labels), name, object)
    )


def _memberships(found: list[_Groups], types: list[str]) -> np.ndarray:
    """Each person's groups in the order of their types, in as few columns as will hold them."""
    starts = np.cumsum([0, *(len(each.labels) for each in found)])
    group = np.column_stack([np.where(g.number >= 0, g.number + s, -1) for g, s in zip(found, starts, strict=False)])
    if group.shape[1] > 1:
        rank = np.array([*(types.index(name) for each in found for name in each.types), len(types)])
        group = np.take_along_axis(group, np.argsort(rank[group], axis=1), axis=1)
    return group[:, : max((group >= 0).any(0).sum(), 1)]
