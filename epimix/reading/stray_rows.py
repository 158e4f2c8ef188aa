"""Rows that are not people: totals, and units under the headings."""

from __future__ import annotations

import re
from collections.abc import Container

import numpy as np
import pandas as pd

from epimix.reading.values import BLANKS, Values

TOTAL = re.compile(r"(.* |sub-?)?(totals?|totale|totaal|gesamt|summe):?|sum:?", re.IGNORECASE)
UNIT = re.compile(
    r"text|string|number|numeric|integer|code|categor\w+|date|days|years|[dmy]{2,4}([-/.][dmy]{2,4}){2}|\w+ ?/ ?\w+"
    r"|\(.*\)|\[.*\]",
    re.IGNORECASE,
)


def without_stray_rows(table: pd.DataFrame, keys: Container[str], values: Values) -> pd.DataFrame:
    """Complain of them, and take them out so that nothing else is blamed. Among ``keys``, 'Total' is never a label."""
    stray, totals = list[int](), "this looks like a row of totals. Take it out, or relabel it."
    for place, (name, column) in enumerate(table.items()):
        if name not in keys:
            column = column.iloc[-1:] if place == 0 else column.iloc[:0]  # elsewhere the word may be a real label
        words = [cell for cell in column.unique() if cell[-1:] in "lLsSeEtTmM:" and TOTAL.fullmatch(cell)]
        found = column.isin(words) | ((column.index == table.index[-1]) & _is_all(column, table))
        values.complain(column, found, totals)
        stray += list(column.index[found])
    if len(table) > 3 and table.index[-1] not in stray and _adds_up(table):
        values.problems.append(f"Row {table.index[-1]} looks like a row of totals. Take it out.")
        stray.append(table.index[-1])
    if len(table) > 2 and _describes(table.iloc[:200]):
        values.problems.append(f"Row {table.index[0]} looks like units or descriptions, and not a person. Take it out.")
        stray.append(table.index[0])
    return table.drop(index=stray) if 0 < len(set(stray)) < len(table) else table


def _is_all(column: pd.Series, table: pd.DataFrame) -> bool:
    """'All' labels the last row alone, and the rest of that row is numbers."""
    if column.empty or column.iloc[-1].casefold() not in ("all", "overall"):
        return False
    words = [cell for cell in table.iloc[-1] if not re.fullmatch(r"[\d.,%]*", cell)]
    return len(words) == 1 == (column == column.iloc[-1]).sum()


def _adds_up(table: pd.DataFrame) -> bool:
    """The last row counts or sums the columns above it, and lacks what every other row has."""
    last, above = table.iloc[-1].to_numpy(), table.iloc[:-1]
    if not all(re.fullmatch(r"[\d.]*", cell) for cell in last):
        return False
    if not any((above.iloc[:, k] != "").all() for k in np.flatnonzero(last == "")):
        return False
    matches = []
    for k in np.flatnonzero(last != ""):
        column = above.iloc[:, k]
        total = pd.to_numeric(column, errors="coerce").sum()
        matches.append(np.isclose(pd.to_numeric(last[k], errors="coerce"), [total, (column != "").sum()]).any())
    # Someone's id, counted from 0, is also the number of rows above.
    return all(matches) and (len(matches) > 1 or last[0] == "")


def _describes(table: pd.DataFrame) -> bool:
    """The first row has words where the others have numbers or dates, and shares nothing with them."""
    first, below = table.iloc[0].to_numpy(), table.iloc[1:]
    own = [k for k, cell in enumerate(first) if cell.casefold() not in BLANKS]
    if set(first) <= {"", "-"} | {first[k] for k in own if re.fullmatch(r"\(.*\)|\[.*\]", first[k])}:
        return True
    if any((below.iloc[:, k] == first[k]).any() or first[k][0].isdigit() for k in own):
        return False
    cells = {k: [cell for cell in below.iloc[:, k] if cell.casefold() not in BLANKS] for k in own}
    wordy = [
        k
        for k in own
        if cells[k] and all(re.fullmatch(r"[\d\W]+", c) for c in cells[k]) and re.search(r"[^\W\d]", first[k])
    ]
    return len(wordy) > 2 or any(UNIT.fullmatch(first[k]) for k in wordy)
