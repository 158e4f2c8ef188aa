"""Opening a table, by what a file holds and not by its name."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from epimix.errors import DataError
from epimix.reading.cells import MAX_BYTES, Cells, Score, limit
from epimix.reading.frames import from_frame, from_program, program_of
from epimix.reading.text import from_text
from epimix.reading.workbooks import from_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def load_cells(source: Source, score: Score, encoding: str | None, sheet: str | None) -> Cells:
    """Read a table. The header is the first row with the highest ``score``."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Expected a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    limit(path.stat().st_size, MAX_BYTES, "bytes")
    raw = path.read_bytes()
    workbook, program = raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")), program_of(raw)
    if sheet is not None and not workbook:
        raise DataError(f"sheet= is for workbooks, and {path.name} is not one.")
    if not (workbook or program):
        return from_text(raw, score, encoding)
    try:
        return from_program(program, raw) if program else from_workbook(raw, score, sheet)
    except (DataError, ImportError):
        raise
    except Exception as error:  # each library fails in ways of its own
        raise DataError(
            f"The {f'{program} file' if program else 'workbook'} {path.name} is damaged, or cannot be read "
            f"({type(error).__name__}: {str(error)[:200]}). Open it in the program that made it, and save it again, "
            "or as CSV."
        ) from error
