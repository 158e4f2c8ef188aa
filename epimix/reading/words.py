"""What the user says of a column's own words: what they mean, and which are blank."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from epimix.errors import DataError, listed
from epimix.reading.cells import as_text, by_value
from epimix.reading.headers import matching
from epimix.reading.people import Sheet
from epimix.reading.values import Missing

ValueMaps: TypeAlias = Mapping[str, Mapping[object, object]]


def headings_of(sheet: Sheet, name: str) -> list[str]:
    """A column may be named by its heading or by its role."""
    return sheet.roles.get(name) or sheet.groups.get(name) or matching(name, list(sheet.table))


def missing_by_heading(sheet: Sheet, missing: Missing) -> Missing:
    if not isinstance(missing, Mapping):
        return missing
    return {h: codes for name, codes in missing.items() for h in (["*"] if name == "*" else headings_of(sheet, name))}


def translate(sheet: Sheet, values: ValueMaps | None) -> None:
    if not isinstance(values, Mapping | None) or not all(isinstance(v, Mapping) for v in (values or {}).values()):
        raise TypeError(f"values= takes a dict for each column, like {{'case': {{'POS': 'yes'}}}}; not {values!r}.")
    for name, words in (values or {}).items():
        meaning = {as_text(word).strip().casefold(): as_text(to) for word, to in words.items()}
        for heading in headings_of(sheet, name):
            if (column := sheet.table[heading]).ndim > 1:
                raise DataError(f"More than one column is called {heading}. Rename one.")
            sheet.table[heading] = by_value(column, lambda cells, to=meaning: [to.get(c.casefold(), c) for c in cells])  # type: ignore[misc]
            sheet.table[heading] = sheet.table[heading].astype(object)


def require_columns(sheets: list[Sheet], **options: object) -> None:
    """Refuse a misspelt column, which would otherwise be ignored."""
    for keyword, given in options.items():
        for name in given if isinstance(given, Mapping) else ():
            if name != "*" and not any(headings_of(sheet, name) for sheet in sheets):
                columns = listed((heading for sheet in sheets for heading in sheet.table), 40)
                raise DataError(f"{keyword}= names the column {name!r}, but the columns are {columns}.")
