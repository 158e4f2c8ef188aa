"""The rows of a text file, in any usual encoding and with any usual separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from epimix.errors import DataError
from epimix.reading.cells import FORMATS, MAX_ROWS, TITLE_ROWS, Cells, Rows, Score, limit, tabulate


def from_text(raw: bytes, score: Score, encoding: str | None) -> Cells:
    text, notes = decode(raw, encoding)
    limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    if re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise DataError("The file is a web page or XML, whatever its name. Open it in Excel, and save it as .xlsx.")
    try:
        delimiter = _delimiter(text[:1_000_000], score)
        cells = tabulate(_rows(text, delimiter), score)
    except csv.Error as error:
        raise DataError(
            f"The file is not a well-formed table ({error}). Look for an unclosed quotation mark."
        ) from None
    cells.decimal, cells.notes = "." if delimiter == "," else None, notes | cells.notes
    if delimiter == " " and cells.short:
        raise DataError(
            f"Row {cells.short[0]} has too few cells. With spaces as separators, it is not known which is empty: "
            "write NA there, or save the file as CSV."
        )
    # Some programs leave off trailing empty cells on every row. One short row at the end is a file that was cut off.
    if cells.short == [cells.table.index[-1]] and len(cells.table) > 2 and not text.endswith(("\n", "\r")):
        raise DataError(
            f"Row {cells.short[0]}, the last, has too few cells, so the file may have been cut off. Check it."
        )
    return cells


def _delimiter(top: str, score: Score) -> str:
    def merit(delimiter: str) -> tuple[int, int]:
        rows = [row for _, row in islice(_rows(top, delimiter, strict=False), TITLE_ROWS)]
        return max(((score(row), len(row)) for row in rows), default=(0, 0))

    best = max(",;\t|", key=merit)
    if merit(best)[0] > 1 or merit(" ")[0] < 2:
        return best
    # A title has spaces too, but no row of its own width below it.
    rows = [row for _, row in islice(_rows(top, " ", strict=False), TITLE_ROWS)]
    return " " if merit(best)[1] < 2 or sum(len(row) == merit(" ")[1] for row in rows) > len(rows) / 2 else best


def _rows(text: str, delimiter: str, strict: bool = True) -> Rows:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    rows = csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)
    for number, row in enumerate(rows, 1):
        if strict and rows.line_num > number > 0 and row and row[-1].count("\n") > 1 and delimiter in row[-1]:
            first = rows.line_num - row[-1].count("\n")
            if all(line.count(delimiter) >= len(row) - 1 for line in row[-1].splitlines()[1:]):
                raise csv.Error(f"the cell that starts near line {first} swallows the rows after it")
        if row:
            yield number, row


def decode(raw: bytes, encoding: str | None) -> tuple[str, dict[str, str]]:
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
        raise DataError(f"The file is not text, nor of another kind that can be read. Give {FORMATS}.")
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


_WINDOWS = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))
