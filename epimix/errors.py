"""The package's one error and one warning."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar


class DataError(ValueError):
    """The data cannot be right, or cannot be used as asked.

    Attributes
    ----------
    problems
        One message for each thing that is wrong.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:\n" + "\n".join(f"- {p}" for p in self.problems)


class EpimixWarning(UserWarning):
    """An answer was given, but should be read with care."""


_expected: ContextVar[tuple[str, list[str]] | None] = ContextVar("expected", default=None)


@contextmanager
def expecting(start: str = "") -> Iterator[list[str]]:
    """Collect, and do not show, the package's warnings that begin with ``start``. It is safe in threads."""
    token = _expected.set((start, collected := list[str]()))
    try:
        yield collected
    finally:
        _expected.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first line outside the package."""
    if (expected := _expected.get()) and message.startswith(expected[0]):
        expected[1].append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "epimix":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, EpimixWarning, stacklevel=level)


def listed(items: Iterable[object], most: int = 10) -> str:
    """Join items for a message, counting those that do not fit."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def unknown(what: str, given: object, valid: Sequence[str]) -> ValueError:
    """The error for a name that is not among the valid ones."""
    close = difflib.get_close_matches(str(given), valid, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"Unknown {what} {given!r}.{hint} Valid: {listed(valid, 60) or 'none'}.")


def require_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.95; not {prob}.")
