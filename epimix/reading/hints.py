"""What was made of a table, and what in it may have been misunderstood."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from epimix.data.population import Population
from epimix.errors import listed
from epimix.reading.people import Sheet
from epimix.reading.values import Values

NO_GROUP = re.compile(r"no|no[t ].*\b(school|work\w*|group|class|applicable|known)|unknown|unemployed|retired|at home")


def column_facts(sheet: Sheet) -> dict[str, str]:
    roles = sheet.roles | {f"groups ({name})": names for name, names in sheet.groups.items()}
    pairs = ((role, " + ".join(names)) for role, names in roles.items())
    facts = {"columns": ", ".join(role if name == role else f"{role} ← {name}" for role, name in pairs)}
    if others := _others(sheet):
        facts["other columns"] = listed(others, 20)
    return facts


def group_facts(population: Population) -> dict[str, str]:
    """The labels, among which a misspelt one, or one that is no group, stands out by its size."""
    if not population.group_types:
        return {}
    facts, several = {}, population.group.ndim > 1
    kinds = {f"sizes ({name})": level.units for name, level in population.group_levels.items()}
    for heading, own in (kinds if several else {"group sizes": np.arange(len(population.group_labels))}).items():
        order = own[np.argsort(-population.group_sizes[own], kind="stable")]
        shown = [f"{population.group_labels[i]} ({population.group_sizes[i]:,})" for i in order]
        facts[heading] = ", ".join(shown if len(shown) <= 10 else [*shown[:4], "...", *shown[-4:]])
    return facts


def false_groups(population: Population) -> Iterator[str]:
    sizes = population.group_sizes
    for i, label in enumerate(map(str, population.group_labels)):
        # Groups may be numbered from 0, so that label is suspect only if it is by far the largest.
        others = (
            sizes[(population.type_of_group == population.type_of_group[i]) | (population.group.ndim == 1)]
            if label == "0"
            else sizes[:0]
        )
        if NO_GROUP.fullmatch(label.casefold()) or (len(others) > 2 and sizes[i] > 2 * np.sort(others)[-2]):
            yield (
                f"The {sizes[i]:,} people labelled {label!r} are taken to mix as one group. "
                f"If it means that they have none, give no_group=[{label!r}]."
            )


def hidden_cases(sheet: Sheet, values: Values, case: pd.Series) -> Iterator[str]:
    """With no column of cases, whoever has no time stayed well. The table may say otherwise."""
    if "onset" in sheet.roles:
        onset = sheet.column("onset")[~case]
        coded = onset.str.casefold().isin(values.codes)
        if 0 < coded.mean() < 0.5:
            yield (
                f"Row {listed(onset.index[coded])} has a missing-value code for an onset, and is taken not to be a "
                "case. If such people were ill, fill in their onsets, or add a column that says who was a case."
            )
    if case.sum() < 10:
        return
    for name in _others(sheet):
        marks = sheet.table[name][case].unique()
        alike = sheet.table[name][~case].isin(marks) if len(marks) <= 3 and "" not in marks else pd.Series([False])
        if 0 < alike.mean() < 0.5:
            yield (
                f"Row {listed(alike.index[alike])} has no onset, and is taken not to be a case, but is like every "
                f"case in column {name!r} ({listed(marks)}). If that column says who was ill, make it yes or no and "
                f"give columns={{'case': {name!r}}}."
            )


def _others(sheet: Sheet) -> list[str]:
    used = {name for names in (*sheet.roles.values(), *sheet.groups.values()) for name in names}
    return [name for name in sheet.table.columns.drop_duplicates(keep=False) if name not in used]
