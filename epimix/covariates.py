"""Formulas over a population's other columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epimix.errors import DataError, listed
from epimix.population import Population


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's terms. People with equal covariates share a ``profile``, which is a row of ``matrix``."""

    formula: str | None
    terms: tuple[str, ...]
    matrix: np.ndarray
    profile: np.ndarray

    @classmethod
    def none(cls, people: int) -> Design:
        return cls(None, (), np.zeros((1, 0)), np.zeros(people, dtype=np.intp))

    def __bool__(self) -> bool:
        return bool(self.terms)

    def by_profile(self, ratios: Any, xp: Any = np) -> Any:
        """Each profile's multiplier; ``ratios`` may have leading dimensions."""
        return xp.exp(xp.log(ratios) @ self.matrix.T)

    def by_person(self, ratios: np.ndarray) -> np.ndarray:
        """Each person's multiplier, or a single 1 if there are no covariates."""
        return self.by_profile(ratios)[self.profile] if self else np.ones(1)

    @cached_property
    def spread(self) -> np.ndarray:
        """A typical difference in each term: the gap if it takes two values, otherwise its sd over people."""
        columns = self.matrix.T
        return np.array([np.ptp(c) if len(np.unique(c)) == 2 else c[self.profile].std() for c in columns])


def design(formula: str | None, population: Population) -> Design:
    """Evaluate a formula."""
    if formula is None:
        return Design.none(len(population))
    import formulaic

    frame = population.to_frame()
    if "group_type" in frame:
        frame["group_type"] = frame["group_type"].fillna("no group")
    try:
        parsed = formulaic.Formula(formula)
        if "~" in formula or "1" not in map(str, parsed):  # type: ignore[call-overload]
            raise ValueError(f"Write {formula!r} as terms alone, like 'age + sex'. The rates are the intercept.")
        used = [name for name in frame if name in parsed.required_variables or f"({name}" in formula]
        problems = [
            f"Person {listed(frame['id'][blank])} has no {name!r}, which the formula {formula!r} uses. "
            "Fill it in, or give such people a category of their own."
            for name in used
            if (blank := frame[name].isna()).any()
        ]
        for name in used:
            words = pd.to_numeric(frame[name], errors="coerce").isna() & frame[name].notna()
            if 0 < words.mean() < 0.5 and frame[name][~words].nunique() > 5 and f"C({name}" not in formula:
                problems.append(
                    f"Person {listed(frame['id'][words])} has text in {name!r} where others have numbers. "
                    f"Correct it, or write C({name}) for categories."
                )
        if problems:
            raise DataError(*problems)
        frame = frame.astype({name: float for name in used if pd.api.types.is_bool_dtype(frame[name])})
        table = formulaic.model_matrix(parsed, frame, na_action="raise", context={})
    except formulaic.errors.FormulaicError as error:
        cause = str(error).splitlines()[0]
        if odd := [name for name in map(str, frame) if name in formula and not name.isidentifier()]:
            cause = f"{cause} Put such a name in backticks: `{odd[0]}`."
        raise DataError(f"Cannot use the formula {formula!r}: {cause} Columns: {listed(frame, 30)}.") from None

    values = np.asarray(table, dtype=float)
    if (bad := ~np.isfinite(values).all(1)).any():
        raise DataError(f"The formula {formula!r} is not finite for person {listed(frame['id'][bad])}.")
    if np.linalg.matrix_rank(values) < values.shape[1]:
        raise DataError(
            f"The terms of {formula!r} cannot be told apart: one is the same for everyone, or follows from the "
            "others. Take it out."
        )
    matrix, profile = np.unique(values[:, 1:], axis=0, return_inverse=True)
    return Design(formula, tuple(table.columns[1:]), matrix, profile.ravel())
