"""The rows of a workbook, as a person sees them: with merged cells filled in, and errors as their text."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, TypeAlias
from xml.etree import ElementTree

import pandas as pd

from epimix.errors import DataError, listed
from epimix.reading.cells import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    TITLE_ROWS,
    Cells,
    Rows,
    Score,
    as_text,
    limit,
    tabulate,
)
from epimix.utils import compat

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd.sheet import Sheet


class Row(NamedTuple):
    """The cells that hold something, by column from 0. ``spans`` has the rows and columns of those that are merged."""

    number: int
    cells: dict[int, str]
    spans: dict[int, tuple[int, int]]
    hidden: bool = False
    unsaved: bool = False  # whether it has a formula with no value


Book: TypeAlias = dict[str, Callable[[], Iterator[Row]]]  # hidden sheets come last


def from_workbook(raw: bytes, score: Score, sheet: str | None) -> Cells:
    book, chosen = _zipped(raw) if raw.startswith(b"PK") else _xls(raw), sheet
    if chosen is None:
        tops = {name: [row for _, row in islice(_filled(rows()), TITLE_ROWS)] for name, rows in book.items()}
        scores = {name: max(map(score, top), default=-1) for name, top in tops.items()}
        if len(likely := [name for name in book if scores[name] > 1]) > 1:
            raise DataError(f"The sheets {listed(likely)} all look like line lists. Choose one with sheet=.")
        chosen = (likely or [name for name in book if tops[name]] or list(book))[0]
    elif chosen not in book:
        raise DataError(f"There is no sheet {sheet!r}. The workbook has {listed(book)}.")
    others, hidden = [name for name in book if name != chosen], list[int]()
    advice = f"The sheet {chosen!r} was read. To read {listed(others)}, give sheet=." * (sheet is None and bool(others))

    def checked() -> Iterator[Row]:
        for row in book[chosen]():
            if row.unsaved:
                raise DataError(
                    f"Row {row.number} has a formula with no saved value. Open the file in Excel and save it."
                )
            hidden.extend([row.number] * (row.hidden and bool(row.cells)))
            yield row

    try:
        cells = tabulate(_filled(checked()), score)
    except DataError as error:
        raise DataError(*error.problems, *[advice] * bool(advice)) from None
    if hidden := [number for number in hidden if number in cells.table.index]:
        cells.hints.append(
            f"Row {listed(hidden)} is hidden or filtered out, and is read like the rest. To leave it out, delete it."
        )
    cells.notes, cells.other_sheets, cells.spreadsheet = {"sheet": chosen} if others else {}, advice, True
    return cells


def _filled(rows: Iterator[Row]) -> Rows:
    """Every cell of a merged range shows its value, though a range alone makes no new row or column."""
    merged, width = dict[int, tuple[int, str]](), 0  # by column: the last row, and the text
    for row in rows:
        if not row.cells:
            continue
        limit(width := max(width, max(row.cells) + 1), MAX_COLUMNS, "columns")
        for first, (down, across) in row.spans.items():
            for column in range(first, min(first + across, width)) if first in row.cells else ():
                merged[column] = row.number + down - 1, row.cells[first]
        merged = {column: span for column, span in merged.items() if span[0] >= row.number}
        cells = row.cells | {column: text for column, (_, text) in merged.items()}
        yield row.number, [cells.get(column, "") for column in range(max(cells) + 1)]


def _zipped(raw: bytes) -> Book:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    limit(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes unpacked")
    if "content.xml" in (names := archive.namelist()):
        return _ods(archive)
    if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
        raise DataError("The file is a zip archive, .xlsb or .numbers. Unpack it, or save it as .xlsx or CSV.")
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not needed
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
    stale = "xl/workbook.xml" in names and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    pages = sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
    return {page.title: partial(_xlsx_rows, page, stale) for page in pages}


def _xlsx_rows(page: ReadOnlyWorksheet, stale: bool) -> Iterator[Row]:
    from openpyxl.utils import range_boundaries

    xml, spans = compat.sheet_xml(page), dict[int, dict[int, tuple[int, int]]]()
    for found in re.finditer(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", xml):  # they come after the rows
        left, top, right, bottom = range_boundaries(found[1].decode())
        spans.setdefault(top, {})[left - 1] = bottom - top + 1, right - left + 1
    # Some programs save 0 as the value of every formula, and ask Excel to work them out on opening.
    zeros = stale and set(re.findall(rb"</f><v>([^<]*)", xml)) == {b"0"}
    for number, hidden, cells in compat.sheet_rows(page, xml):
        # Only a formula that gives text can have saved an empty value.
        unsaved = any(formula and (zeros or (value is None and not text)) for _, value, formula, text in cells)
        texts = {column: as_text(value) for column, value, *_ in cells if value not in (None, "")}
        yield Row(number, texts, spans.get(number, {}), hidden, unsaved)


def _xls(raw: bytes) -> Book:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in raw:
        raise DataError("The workbook is protected by a password. Save a copy without one.")
    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def text(kind: int, value: float) -> str:
        if kind == xlrd.XL_CELL_DATE:
            return as_text(xlrd.xldate_as_datetime(value, book.datemode))
        if kind == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[value]
        return as_text(bool(value) if kind == xlrd.XL_CELL_BOOLEAN else value)

    def rows(page: Sheet) -> Iterator[Row]:
        spans = dict[int, dict[int, tuple[int, int]]]()
        for top, bottom, left, right in page.merged_cells:
            spans.setdefault(top, {})[left] = bottom - top, right - left
        for k in range(page.nrows):
            cells = enumerate(zip(page.row_types(k), page.row_values(k), strict=True))
            hidden = k in page.rowinfo_map and bool(page.rowinfo_map[k].hidden)
            yield Row(k + 1, {i: text(kind, v) for i, (kind, v) in cells if v != ""}, spans.get(k, {}), hidden)

    return {page.name: partial(rows, page) for page in sorted(book.sheets(), key=lambda page: page.visibility)}


_TABLE, _OFFICE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("table", "office", "text")
)


def _ods(archive: zipfile.ZipFile) -> Book:
    """Read as a stream, since no library for this format both shows merged cells and leaves repeated ones packed."""

    def elements() -> Iterator[tuple[str, ElementTree.Element]]:
        name = ""
        for event, element in ElementTree.iterparse(archive.open("content.xml"), ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                name = element.get(f"{_TABLE}name", "")
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                yield name, element
                element.clear()

    def rows(sheet: str) -> Iterator[Row]:
        number = 1
        for element in (element for name, element in elements() if name == sheet):
            row, repeats = _ods_row(element), int(element.get(f"{_TABLE}number-rows-repeated", 1))
            if row.cells or row.unsaved:
                limit(number + repeats - 1, MAX_ROWS, "rows")
                limit(repeats * len(row.cells), MAX_ROWS, "repeated cells")
                yield from (row._replace(number=number + k) for k in range(repeats))
            number += repeats

    return {name: partial(rows, name) for name in dict.fromkeys(name for name, _ in elements())}


def _ods_row(element: ElementTree.Element) -> Row:
    cells, spans, column, unsaved = dict[int, str](), dict[int, tuple[int, int]](), 0, False
    for cell in element:
        repeats, text = int(cell.get(f"{_TABLE}number-columns-repeated", 1)), _ods_text(cell)
        unsaved |= f"{_TABLE}formula" in cell.attrib and not (
            text or len(cell) or f"{_OFFICE}value-type" in cell.attrib
        )
        if text and cell.tag == f"{_TABLE}table-cell":
            limit(column + repeats, MAX_COLUMNS, "columns")
            cells |= dict.fromkeys(range(column, column + repeats), text)
            down, across = (int(cell.get(f"{_TABLE}number-{what}-spanned", 1)) or 1 for what in ("rows", "columns"))
            spans |= {column: (down, across)} if down * across > 1 else {}
        column += repeats
    return Row(0, cells, spans, element.get(f"{_TABLE}visibility", "visible") != "visible", unsaved)


def _ods_text(cell: ElementTree.Element) -> str:
    for space in cell.iter(f"{_TEXT}s"):
        space.text = " "
    shown = "\n".join("".join(line.itertext()) for line in cell.findall(f"{_TEXT}p"))
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in (None, "string") or "error" in cell.attrib.values():
        return shown or cell.get(f"{_OFFICE}string-value", "")
    if kind == "date":
        return as_text(pd.Timestamp(cell.attrib[f"{_OFFICE}date-value"]))
    value = cell.get(f"{_OFFICE}value")
    return cell.get(f"{_OFFICE}boolean-value", shown) if value is None else as_text(float(value))
