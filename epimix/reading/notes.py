"""What `read` says of a file and its census."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epimix.errors import listed
from epimix.reading.headers import likely_groups
from epimix.reading.hints import column_facts, others, unused_dates
from epimix.reading.lost_cases import coded_onsets, lost_cases
from epimix.reading.outcomes import LineList
from epimix.reading.table import Table


def notes_and_hints(
    table: Table, everyone: Table, lines: LineList, kind: str | None
) -> tuple[dict[str, str], list[str]]:
    """What was understood, and what may have been misunderstood."""
    notes, hints = table.notes | column_facts(table.sheet), list(table.sheet.hints)
    if everyone is not table:
        notes |= {f"census, {name}": text for name, text in (everyone.notes | column_facts(everyone.sheet)).items()}
        hints += [f"In the census: {hint}" for hint in everyone.sheet.hints]
    if not table.sheet.is_counts and "case" not in table.sheet.roles:
        listed_only = everyone is not table or ("onset" not in table.sheet.roles and lines.counted)
        notes["taken as cases"] = "everyone in the list of cases" if listed_only else "everyone with a time"
    if not table.sheet.is_counts:
        if lines.clock is None and kind is None:
            case = (lines.outcomes["case"] == 1).reindex(table.sheet.table.index, fill_value=True).to_numpy()
            hints += unused_dates(table.sheet, table.values, case | (everyone is not table))
        hints += _lost_cases(everyone, lines, "case" in table.sheet.roles, is_census=everyone is not table)
    if "group" in lines.people and lines.people["group"].isna().all():
        notes["no groups"] = "the column of groups is empty"
    if not ("group" in lines.people or lines.groups) and (maybe := likely_groups(list(table.sheet.table))):
        notes["no groups"] = f"to use {listed(maybe)} as groups, give columns={{'group': ...}} or groups="
    return notes, hints


def _lost_cases(table: Table, lines: LineList, stated: bool, is_census: bool) -> Iterator[str]:
    sheet, outcomes = table.sheet, lines.outcomes
    case = (outcomes["case"] == 1).to_numpy()
    well = ~case & np.asarray(outcomes.get("unknown", 0) != 1) & ~np.asarray(lines.people.get("immune", False) == 1)
    if "onset" in sheet.roles and not (stated or is_census):
        yield from coded_onsets(sheet.column("onset"), table.values, well)
    # A census's own outcomes are not read, so they are evidence like any other.
    unread = [sheet.roles[role][0] for role in ("case", "onset", "removal") if is_census and role in sheet.roles]
    for name in [*others(sheet), *unread]:
        for hint in lost_cases(sheet.table[name], table.values, case, well, stated):
            yield f"In the census: {hint}" if is_census else hint
