"""The table in a workbook, as a person sees it: with merged cells filled in, and errors as their text."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

from epimix.errors import DataError, listed
from epimix.reading.cells import MAX_BYTES, MAX_COLUMNS, Cells, Score, limit
from epimix.reading.excel import open_xls, open_xlsx
from epimix.reading.ods import open_ods
from epimix.reading.tabulating import TITLE_ROWS, Rows, tabulate
from epimix.reading.worksheets import Row, Workbook


class _Merged(NamedTuple):
    """The text that a merged range shows in one column, and the last row in which it does."""

    text: str
    last_row: int


def from_workbook(raw: bytes, score: Score, sheet: str | None) -> Cells:
    """Return the table on a sheet, which by default is the one that looks like a line list."""
    book = _open(raw)
    if sheet is not None and sheet not in book.sheets:
        raise DataError(f"There is no sheet {sheet!r}. The workbook has {listed(book.sheets)}.")
    chosen = sheet or _likeliest_sheet(book, score)
    others = [name for name in book.sheets if name != chosen]
    advice = ""
    if others and sheet is None:
        advice = f"The sheet {chosen!r} was read. To read {listed(others)}, give sheet=."
        advice += " A sheet of moves goes in stays=, and one of test results in tests=."

    try:
        cells = _read_sheet(book.sheets[chosen](), score)
    except DataError as error:
        if advice:
            raise DataError(*error.problems, advice) from None
        raise
    if others:
        cells.notes["sheet"] = chosen
    cells.other_sheets = advice
    cells.epoch = book.epoch
    return cells


def sheets_in(raw: bytes) -> list[str]:
    """Return the names of a workbook's sheets."""
    return list(_open(raw).sheets)


def _open(raw: bytes) -> Workbook:
    if not raw.startswith(b"PK"):
        return open_xls(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limit(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes unpacked")
    names = archive.namelist()
    if "content.xml" in names:
        return open_ods(archive)
    if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
        raise DataError("The file is a zip archive, .xlsb or .numbers. Unpack it, or save it as .xlsx or CSV.")
    return open_xlsx(raw, archive)


def _likeliest_sheet(book: Workbook, score: Score) -> str:
    """Return the only sheet with the headings of a line list, or else the first that is not empty."""
    with_headings = []
    not_empty = []
    for name, read_rows in book.sheets.items():
        top = [row for _, row in islice(_as_shown(read_rows()), TITLE_ROWS)]
        if top:
            not_empty.append(name)
        if any(score(row) > 1 for row in top):
            with_headings.append(name)
    if len(with_headings) > 1:
        raise DataError(f"The sheets {listed(with_headings)} all look like line lists. Choose one with sheet=.")
    candidates = with_headings or not_empty or list(book.sheets)
    return candidates[0]


def _read_sheet(rows: Iterator[Row], score: Score) -> Cells:
    """Return a sheet's table. Refuse formulas with no value, and warn of hidden rows."""
    hidden_rows = []

    def checked_rows() -> Iterator[Row]:
        for row in rows:
            if row.unsaved:
                raise DataError(
                    f"Row {row.number} has a formula with no saved value. Open the file in Excel and save it."
                )
            if row.hidden:
                hidden_rows.append(row.number)
            yield row

    cells = tabulate(_as_shown(checked_rows()), score, spreadsheet=True)
    hidden_data = [number for number in hidden_rows if number in cells.table.index]
    if hidden_data:
        cells.hints.append(
            f"Row {listed(hidden_data)} is hidden or filtered out, and is read like the rest. "
            "To leave it out, delete it."
        )
    return cells


def _as_shown(rows: Iterator[Row]) -> Rows:
    """Yield the rows with each merged range's value in all its cells. A range alone makes no new row or column."""
    rows = (row for row in rows if row.cells)
    # A merged heading may reach over a last column that only the rows below it fill.
    top = list(islice(rows, TITLE_ROWS))
    width = max((max(row.cells) + 1 for row in top), default=0)
    merged: dict[int, _Merged] = {}
    for row in chain(top, rows):
        width = max(width, max(row.cells) + 1)
        limit(width, MAX_COLUMNS, "columns")
        merged = {column: cell for column, cell in merged.items() if cell.last_row >= row.number}
        merged |= _merged_from(row, width)
        cells = row.cells | {column: cell.text for column, cell in merged.items()}
        yield row.number, [cells.get(column, "") for column in range(max(cells) + 1)]


def _merged_from(row: Row, width: int) -> dict[int, _Merged]:
    """Return, by column up to ``width``, what the merged ranges that start in this row show."""
    merged: dict[int, _Merged] = {}
    for first, span in row.spans.items():
        if first in row.cells:
            columns = range(first, min(first + span.columns, width))
            merged |= dict.fromkeys(columns, _Merged(row.cells[first], last_row=row.number + span.rows - 1))
    return merged
