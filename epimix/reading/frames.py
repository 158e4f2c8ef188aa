"""DataFrames, and the files of statistical programs, with their value labels and dates."""

from __future__ import annotations

import importlib
import io
import warnings
from collections.abc import Callable
from types import ModuleType

import numpy as np
import pandas as pd

from epimix.errors import DataError
from epimix.reading.cells import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, Cells, as_text, by_value, from_columns, limit

MAX_CELLS = 100_000_000  # these formats are compressed, so a file's size says little


def from_frame(frame: pd.DataFrame) -> Cells:
    limit(len(frame), MAX_ROWS, "rows")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return from_columns(frame.columns, (_texts(column) for _, column in frame.items()), len(frame))


def _texts(column: pd.Series) -> np.ndarray:
    if column.dtype == np.float32:  # 7.1 is not 7.099999904632568
        column = pd.Series(column.to_numpy().astype(str).astype(float))
    try:
        return by_value(column, lambda cells: [as_text(cell) for cell in cells])
    except (TypeError, ValueError):  # lists, which have no hash
        return np.array([str(cell) for cell in column], dtype=object)


def _library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise ImportError(
            f"This kind of file needs {package}: pip install {package}, or install epimix with its 'formats' extra."
        ) from None


def _limit_shape(rows: int, columns: int) -> None:
    limit(rows, MAX_ROWS, "rows")
    limit(columns, MAX_COLUMNS, "columns")
    limit(rows * columns, MAX_CELLS, "cells")


def _stata(raw: bytes) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        return reader.read(MAX_ROWS + 1)


def _spss(raw: bytes) -> pd.DataFrame:
    read = _library("pyreadstat").read_sav
    about = read(io.BytesIO(raw), metadataonly=True)[1]
    _limit_shape(about.number_rows or 0, about.number_columns)
    return read(io.BytesIO(raw), apply_value_formats=True, formats_as_category=False)[0]


def _parquet(raw: bytes) -> pd.DataFrame:
    file = _library("pyarrow.parquet").ParquetFile(io.BytesIO(raw))
    _limit_shape(file.metadata.num_rows, file.metadata.num_columns)
    return file.read(use_threads=False).to_pandas(use_threads=False)


def _rds(raw: bytes) -> pd.DataFrame:
    if packing := next((name for start, name in _PACKINGS.items() if raw.startswith(start)), None):
        with importlib.import_module(packing).open(io.BytesIO(raw)) as file:
            start = file.read(2)
            if start != b"X\n":
                raise DataError("The file is compressed, and is not an .rds. Unpack it or, in R, use saveRDS.")
            limit(file.seek(0, io.SEEK_END), MAX_BYTES // 4, "bytes unpacked")
    rdata = _library("rdata")

    def moments(unit: str) -> Callable[[np.ndarray, object], object]:
        return lambda numbers, _: pd.to_datetime(np.ma.filled(np.ma.array(numbers, dtype=float), np.nan), unit=unit)

    def local(seconds: np.ndarray, about: dict[str, np.ndarray]) -> object:
        zone = str(np.ravel(about.get("tzone", ""))[0]) or "UTC"
        return pd.DatetimeIndex(moments("s")(seconds, about), tz="UTC").tz_convert(zone).tz_localize(None)  # type: ignore[arg-type]

    def labelled(values: np.ndarray, about: dict[str, pd.Series]) -> object:
        """From Stata or SPSS, by way of haven."""
        labels = about["labels"].to_series() if "labels" in about else pd.Series()
        return pd.Series(np.asarray(values), dtype=object).replace(dict(zip(labels, labels.index, strict=True))).array

    classes = {"Date": moments("D"), "IDate": moments("D"), "POSIXct": local, "haven_labelled": labelled}
    parsed = rdata.parser.parse_data(raw, extension=".rds")
    frame = rdata.conversion.convert(
        parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}, default_encoding="utf-8"
    )
    if not isinstance(frame, pd.DataFrame):
        raise DataError("The .rds file does not hold a data frame. Save the line list alone, with saveRDS.")
    return frame


_PACKINGS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
_STARTS: dict[str, tuple[tuple[bytes, ...], Callable[[bytes], pd.DataFrame]]] = {
    "Stata": ((b"<stata_dta>", *(bytes([v, order, 1, 0]) for v in range(104, 116) for order in (1, 2))), _stata),
    "SPSS": ((b"$FL2", b"$FL3"), _spss),
    "Parquet": ((b"PAR1\x15",), _parquet),
    "R": ((*_PACKINGS, b"X\n\0\0"), _rds),
}


def program_of(raw: bytes) -> str | None:
    """Whose file this is, by its first bytes."""
    return next((name for name, (starts, _) in _STARTS.items() if raw.startswith(starts)), None)


def from_program(name: str, raw: bytes) -> Cells:
    with warnings.catch_warnings(action="ignore"):  # about attributes that are not needed
        frame = _STARTS[name][1](raw)
    _limit_shape(*frame.shape)
    return from_frame(frame)
