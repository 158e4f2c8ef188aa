"""Formulas over a population's other columns."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from epimix.data.population import Population
from epimix.errors import DataError, listed
from epimix.utils.types import Array, Namespace


@dataclass(frozen=True, eq=False)
class Covariates:
    """A formula's terms. Each person has a ``row`` of the ``matrix``, which people with equal values share."""

    formula: str | None
    terms: tuple[str, ...]
    matrix: np.ndarray
    row: np.ndarray
    borrowed: int = 0  # how many non-cases have no values, and take a case's for R* and simulations

    @staticmethod
    @lru_cache(1)
    def none(people: int) -> Covariates:
        return Covariates(None, (), np.zeros((1, 0)), np.zeros(people, dtype=np.intp))

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __str__(self) -> str:
        more = f" (unknown for {self.borrowed:,} non-cases, who take the cases' values in R* and simulations)"
        return f"{self.formula}{more * bool(self.borrowed)}"

    def by_row(self, ratios: Array, xp: Namespace = np) -> Array:
        """Each row's multiplier; ``ratios`` may have leading dimensions."""
        return xp.exp(xp.log(ratios) @ self.matrix.T)

    def by_person(self, ratios: np.ndarray) -> np.ndarray:
        """Each person's multiplier, or a single 1 if there are no covariates."""
        return self.by_row(ratios)[self.row] if self else np.ones(1)

    @cached_property
    def spread(self) -> np.ndarray:
        """A typical difference in each term: the gap if it takes two values, otherwise its sd over people."""
        columns = self.matrix.T
        return np.array([np.ptp(c) if len(np.unique(c)) == 2 else c[self.row].std() for c in columns])


def evaluate(formula: str | None, population: Population, needed: np.ndarray | None = None) -> Covariates:
    """Evaluate a formula. Given the people for whom it is ``needed``, the others may lack values."""
    if formula is None:
        return Covariates.none(len(population))
    import formulaic

    # A column that keys a group, such as a grade, keeps the values that it had in the file.
    frame = population.to_frame().assign(**{str(name): column for name, column in population.covariates.items()})
    if "group_type" in frame:
        frame["group_type"] = frame["group_type"].fillna("no group")
    try:
        parsed = formulaic.Formula(formula)
        if "~" in formula or "1" not in map(str, parsed):  # type: ignore[call-overload]
            raise ValueError(f"Write {formula!r} as terms alone, like 'age + sex'. The rates are the intercept.")
        faults = dict(population.faults)
        for name in parsed.required_variables | set(re.findall(r"\((\w+)", formula)):  # headings match in any case
            if name not in frame and len(alike := [c for c in frame if str(c).casefold() == name.casefold()]) == 1:
                frame[name], faults[name] = frame[alike[0]], faults.get(alike[0], "")
        used = [name for name in frame if name in parsed.required_variables or f"({name}" in formula]
        known = frame[used].notna().all(axis=1).to_numpy() | (True if needed is None or not needed.any() else needed)
        frame = frame[known].infer_objects()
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
            elif faults.get(name) and (f"C({name}" not in formula or "spreadsheet's error" in faults[name]):
                problems.append(
                    f"{faults[name]} The formula {formula!r} uses that column: correct it, or "
                    f"write C({name}) for categories."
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
    matrix, found = np.unique(values[:, 1:], axis=0, return_inverse=True)
    row = np.zeros(len(population), dtype=np.intp)
    row[known] = found.ravel()
    if borrowed := np.count_nonzero(
        ~known
    ):  # spread evenly over the cases' values, in an order that is always the same
        of_cases = np.sort(row[needed])
        evenly = of_cases[((np.arange(borrowed) + 0.5) * len(of_cases) / borrowed).astype(int)]
        row[~known] = np.random.default_rng(0).permutation(evenly)
    return Covariates(formula, tuple(table.columns[1:]), matrix, row, int(borrowed))
