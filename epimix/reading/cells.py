"""From a file or DataFrame to a table of trimmed text, indexed by the row numbers that a spreadsheet shows."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from epimix.errors import DataError, listed
from epimix.utils.files import FORMULA

if TYPE_CHECKING:
    from openpyxl import Workbook

MAX_BYTES, MAX_ROWS, MAX_COLUMNS = 2**30, 5_000_000, 1_000
TITLE_ROWS = 50  # how far down the header may be
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Score = Callable[[list[str]], int]


@dataclass
class Cells:
    """A table of text. Its decimal mark is ',' or '.', or None if the file does not show which."""

    table: pd.DataFrame
    decimal: str | None = "."
    notes: dict[str, str] = field(default_factory=dict)


def load_cells(source: Source, score: Score, encoding: str | None, sheet: str | None) -> Cells:
    """Read a table. The header is the first row with the highest ``score``."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    _limit(path.stat().st_size, MAX_BYTES, "bytes")
    raw = path.read_bytes()
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, score, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path.name} is an old or password-protected Excel file. Save it as .xlsx or CSV.")
    if sheet is not None:
        raise DataError(f"sheet= is for Excel workbooks, and {path.name} is not one.")
    return _from_text(*_decode(raw, encoding), score)


def _limit(size: int, most: int, what: str) -> None:
    if size > most:
        raise DataError(f"The table has {size:,} {what}, and the limit is {most:,}. Keep only what the outbreak needs.")


def _decode(raw: bytes, encoding: str | None) -> tuple[str, dict[str, str]]:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if raw.startswith(mark)), encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 5:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    notes = {}
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            # Accented letters among plain ones suggest a Western code page. Other scripts come in runs, and UTF-8
            # mixed with a code page could spell one label in two ways.
            if b"\0" not in raw and (odd := re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", raw)):
                line = raw.count(b"\n", 0, odd.start()) + 1
                raise DataError(
                    f"The file is neither UTF-8 nor Western European text (see line {line}). Save it as UTF-8, or "
                    "name its code page, as in encoding='cp1251'."
                ) from None
            text = codecs.charmap_decode(raw, "strict", _WINDOWS)[0]
            notes["encoding"] = "not UTF-8, so read as Windows-1252; if labels look wrong, give encoding="
    except (UnicodeDecodeError, LookupError) as error:
        raise DataError(f"The file cannot be read as {encoding} text ({error}). Check encoding=.") from None
    if "\0" in text:
        raise DataError("The file is not text. Give a CSV, TSV or .xlsx file.")
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


_WINDOWS = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))


def _from_text(text: str, notes: dict[str, str], score: Score) -> Cells:
    _limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    try:
        tops = {d: list(islice(_rows(text[:1_000_000], d, strict=False), TITLE_ROWS)) for d in ",;\t|"}
        delimiter = max(tops, key=lambda d: max(((score(row), len(row)) for row in tops[d]), default=(0, 0)))
        header = _header_row(tops[delimiter], score)
        widths = np.fromiter(map(len, _rows(text, delimiter)), int)
    except csv.Error as error:
        raise DataError(
            f"The file is not a well-formed table ({error}). Look for an unclosed quotation mark."
        ) from None
    _limit(int(widths.max()), MAX_COLUMNS, "columns")
    table = pd.read_csv(
        io.StringIO(text, newline=None),
        sep=delimiter,
        names=range(widths.max()),
        dtype=object,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )
    cells = _below_header(table, header, Cells(table, "." if delimiter == "," else None, notes))
    named = max(i for i, name in enumerate(tops[delimiter][header]) if name.strip()) + 1
    # Some programs leave off trailing empty cells on every row. One short row at the end is a file that was cut off.
    short = cells.table.index[widths[cells.table.index - 1] < named]
    if list(short) == [len(widths)] and len(cells.table) > 2 and not text.endswith(("\n", "\r")):
        raise DataError(f"Row {short[0]}, the last, has too few cells, so the file may have been cut off. Check it.")
    return cells


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[list[str]]:
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    for row in rows:
        if strict and rows.line_num > 1 and row and row[-1].count("\n") > 1 and delimiter in row[-1]:
            first = rows.line_num - row[-1].count("\n")
            if all(line.count(delimiter) >= len(row) - 1 for line in row[-1].splitlines()[1:]):
                raise csv.Error(f"the cell that starts near line {first} swallows the rows after it")
        yield row


def _header_row(rows: list[list[str]], score: Score) -> int:
    if not any(cell.strip() for row in rows for cell in row):
        raise DataError("The table is empty. It needs a row of headings, and then one row a person.")
    return max(range(len(rows)), key=lambda i: (score(rows[i]), any(cell.strip() for cell in rows[i])))


def _from_workbook(raw: bytes, score: Score, sheet: str | None) -> Cells:
    import openpyxl

    try:
        _limit(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()), MAX_BYTES, "bytes unpacked")
        book, formulas = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=v) for v in (True, False))
    except (zipfile.BadZipFile, KeyError, OSError) as error:
        raise DataError(f"The file is not an Excel workbook ({error}). Save it as .xlsx or CSV.") from None

    def rows(of: Workbook, name: str, most: int | None = None) -> list[list[str]]:
        of[name].reset_dimensions()
        return [[_text(cell) for cell in row] for row in islice(of[name].iter_rows(values_only=True), most)]

    names = [page.title for page in book.worksheets]
    if sheet is None:
        likely = [name for name in names if max(map(score, rows(book, name, TITLE_ROWS)), default=0) > 1] or names[:1]
        if len(likely) > 1:
            raise DataError(f"The sheets {listed(likely)} all look like line lists. Choose one with sheet=.")
        sheet = likely[0]
    elif sheet not in names:
        raise DataError(f"There is no sheet {sheet!r}. The workbook has {listed(names)}.")
    values = rows(book, sheet)
    if _never_calculated(raw):
        for number, (seen, typed) in enumerate(zip(values, rows(formulas, sheet), strict=False), 1):
            if any(not value and formula.startswith("=") for value, formula in zip(seen, typed, strict=False)):
                raise DataError(f"Row {number} has a formula with no saved value. Open the file in Excel and save it.")
    _limit(width := max(map(len, values), default=0), MAX_COLUMNS, "columns")
    header = _header_row(values[:TITLE_ROWS], score)
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in values], dtype=object)
    notes = {"sheet": sheet} if len(names) > 1 else {}
    return _below_header(table, header, Cells(table, ".", notes))


def _never_calculated(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
        return any(re.search(rb'<c r="\w+"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)', xml) for xml in sheets)


def _text(cell: object) -> str:
    if cell is None or cell is pd.NaT or cell is pd.NA or cell != cell:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell).removesuffix(" 00:00:00")


def _from_frame(frame: pd.DataFrame) -> Cells:
    _limit(len(frame), MAX_ROWS, "rows")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = {
        i: by_value(frame.iloc[:, i], lambda cells: [_text(cell) for cell in cells]) for i in range(frame.shape[1])
    }
    table = pd.DataFrame({i: np.append(str(frame.columns[i]), cells) for i, cells in columns.items()}, dtype=object)
    cells = _below_header(table, _header_row([[str(name) for name in frame.columns]], len), Cells(table))
    cells.table.index -= 1
    return cells


def by_value(column: pd.Series, convert: Callable[[list[str]], object]) -> np.ndarray:
    """Convert each distinct value once."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return np.array(convert(values.tolist()), dtype=object)[codes]


_LOOKALIKES = str.maketrans("\xa0\u202f０１２３４５６７８９．−", "  0123456789.-", "\u200b\ufeff")
_DEFUSED = re.compile(f"'{FORMULA}")


def _tidy(cell: str) -> str:
    """One spelling for text that looks the same: composed accents, ordinary spaces and ordinary digits."""
    return unicodedata.normalize("NFC", cell).translate(_LOOKALIKES).strip()


def _trim(cells: list[str]) -> list[str]:
    trimmed = (cell.strip() if cell.isascii() else _tidy(cell) for cell in cells)
    return [cell[1:] if cell[:1] == "'" and _DEFUSED.match(cell) else cell for cell in trimmed]


def _below_header(table: pd.DataFrame, header: int, cells: Cells) -> Cells:
    table = pd.DataFrame({i: by_value(table[i], _trim) for i in table}, index=table.index + 1, dtype=object)
    names, body = table.iloc[header], table.iloc[header + 1 :]
    filled = body.to_numpy() != ""
    beyond = filled[:, np.flatnonzero(names != "")[-1] + 1 :].any(1)
    if beyond.any():
        raise DataError(
            f"Row {listed(body.index[beyond])} has more cells than there are headings. "
            "Look for a stray separator, or a decimal comma that is not in quotation marks."
        )
    kept = filled.any(1) & (body.to_numpy() != names.to_numpy()).any(1)  # neither empty nor the header again
    cells.table = body.set_axis(list(names), axis=1).loc[kept, (names != "").to_numpy()]
    if cells.table.empty:
        raise DataError("The table has headings but no rows. It needs one row a person.")
    return cells
