"""Writing files so that nothing is lost, half-written or mistaken for a formula."""

import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

# Where a cell could start, under any separator, and go on as a formula. After a space, only = does.
_FORMULA = re.compile(r"""(?:^|(?<=[;|\t\r\n]))(?=['"\s]*[=+\-@])|^(?='*[\t\r])|(?<= )(?=['"]*=)""")
_DEFUSED = re.compile(f"(?:{_FORMULA.pattern})'")


def undefused(cell: str) -> str:
    """The text that `write_csv` was given."""
    return _DEFUSED.sub("", cell)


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


@contextmanager
def writing_together(folder: Path, names: Sequence[str], overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary folder, whose files of these ``names`` all go into ``folder`` at the end, or none does."""
    require_folder(folder)
    refuse_existing(*(folder / name for name in names if not overwrite))
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(".partial", ".", folder) as scratch:
        yield (new := Path(scratch))
        refuse_existing(*(folder / name for name in names if not overwrite or (folder / name).is_dir()))
        # The old ones go first, so that even a run that is killed here leaves none beside a new one.
        moves = [(folder / name, new / f"{name}.old") for name in names if (folder / name).exists()]
        moves += [(new / name, folder / name) for name in names if (new / name).exists()]
        with ExitStack() as undo:
            for source, target in moves:
                source.replace(target)
                undo.callback(target.replace, source)
            undo.pop_all()


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would run."""

    def defuse(cell: object) -> object:
        return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell

    table = table.rename(columns=defuse)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[name] = table[name].astype(object).map(defuse)
    text = table.to_csv(index=False)
    with writing(path, overwrite) as partial:  # Excel takes a file for UTF-8 only if it has the mark
        partial.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
