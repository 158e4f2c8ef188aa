"""Writing files so that nothing is lost, half-written or mistaken for a formula."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

FORMULA = r"[=+\-@\t\r]"


def refuse_existing(*paths: str | os.PathLike[str]) -> None:
    for path in paths:
        if Path(path).exists():
            raise FileExistsError(
                f"{path} exists. Choose another place, or replace it with overwrite=True (--overwrite)."
            )


def require_folder(path: Path) -> None:
    """Find out before a long run, not after it, that its results could not be written."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OSError(f"Cannot write in {path}: {nearest} is not a writable folder. Choose another place.")


@contextmanager
def writing(path: str | os.PathLike[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, which becomes ``path`` once it is complete."""
    path = Path(path)
    if not overwrite:
        refuse_existing(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would run."""

    def defuse(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA, cell) else cell

    table = table.rename(columns=defuse)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[name] = table[name].astype(object).map(defuse)
    with writing(path, overwrite) as partial:
        table.to_csv(partial, index=False)
