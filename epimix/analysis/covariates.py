"""Formulas over a population's other columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from epimix.analysis.after import After, afters_in
from epimix.data.columns import times_in
from epimix.data.population import Population
from epimix.errors import DataError, listed
from epimix.utils.rows import RunningIndex


class Changes(NamedTuple):
    """From each ``time`` on, that ``person`` has that ``row``. They are sorted by person and then by time."""

    person: np.ndarray
    time: np.ndarray
    row: np.ndarray

    def rows_at(self, person: np.ndarray, time: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        """Return the row of each of these people at each time, or ``otherwise`` if they have not changed by then."""
        last = RunningIndex(self.person, self.time).last_up_to(person, time)
        has_changed = (last >= 0) & (self.person[last] == person)
        return np.where(has_changed, self.row[last], otherwise)


class Dated(NamedTuple):
    """A yes/no ``column`` that became yes during the outbreak for so many ``people``, at the times in ``when``."""

    column: str
    when: str
    people: int


@dataclass(frozen=True, eq=False)
class Covariates:
    """The values of a formula's terms for everyone.

    Attributes
    ----------
    formula
        The formula as it was typed, or None if there is none.
    terms
        The name of each column of ``matrix``.
    matrix, row
        The distinct rows of the design matrix, without its intercept, and the row of each person.
    borrowed
        How many non-cases have no values, and take a case's for R* and simulations.
    levels
        The levels of each column that has an order of its own, with the reference first.
    changes
        With ``after()`` in the formula, the rows that people have later. ``row`` is then that before any change.
    dated
        In a stored result, which lacks the columns to show it, what the formula wrongly takes to hold from the start.
    """

    formula: str | None
    terms: tuple[str, ...]
    matrix: np.ndarray
    row: np.ndarray
    borrowed: int = 0
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    changes: Changes | None = None
    dated: tuple[Dated, ...] = ()

    @staticmethod
    @lru_cache(1)
    def none(people: int) -> Covariates:
        """Return the covariates of that many people where there is no formula."""
        return Covariates(formula=None, terms=(), matrix=np.zeros((1, 0)), row=np.zeros(people, dtype=np.intp))

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __str__(self) -> str:
        text = f"{self.formula}"
        if self.levels:
            references = [f"{column} = {levels[0]}" for column, levels in self.levels.items()]
            text += f" (reference: {listed(references)})"
        if self.borrowed:
            text += f" (unknown for {self.borrowed:,} non-cases, who take the cases' values in R* and simulations)"
        return text

    @cached_property
    def spread(self) -> np.ndarray:
        """A typical difference in each term: the gap if it takes two values, and otherwise its sd over people."""
        rows = self.row if self.changes is None else np.append(self.row, self.changes.row)
        spreads = []
        for values in self.matrix.T:
            if len(np.unique(values)) == 2:
                spreads.append(np.ptp(values))
            else:
                spreads.append(values[rows].std())
        return np.array(spreads)


def evaluate(
    formula: str | None, population: Population, needed: np.ndarray | None = None, origin: pd.Timestamp | None = None
) -> Covariates:
    """Return a formula's terms for everyone. Given the people for whom they are ``needed``, others may lack values.

    ``origin`` is the date of time 0, if times are dates.
    """
    if formula is None:
        return Covariates.none(len(population))
    columns = FormulaColumns(formula, population, origin)
    known = np.ones(len(population), dtype=bool)
    if needed is not None and needed.any():
        known = columns.has_values | needed
    design = columns.design_matrix(known)

    matrix, row_of_known = np.unique(design.to_numpy(), axis=0, return_inverse=True)
    row = np.zeros(len(population), dtype=np.intp)
    by_moment = row_of_known.reshape(np.count_nonzero(known), -1)
    row[known] = by_moment[:, 0]
    borrowed = int(np.count_nonzero(~known))
    if borrowed:
        row[~known] = _spread_over(row[needed], borrowed)

    person, moment = np.nonzero(np.diff(by_moment))
    changes = None
    if person.size:
        time = columns.moments[known][person, moment + 1]
        changes = Changes(np.flatnonzero(known)[person], time, by_moment[person, moment + 1])
    return Covariates(formula, tuple(design.columns), matrix, row, borrowed, columns.levels(known), changes)


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    """Return ``count`` of these rows, in the same proportions, and in a random order that is always the same."""
    evenly_spaced = (np.arange(count) + 0.5) * len(rows) / count
    chosen = np.sort(rows)[evenly_spaced.astype(int)]
    return np.random.default_rng(0).permutation(chosen)


class FormulaColumns:
    """The columns of a population that a formula uses, under the formula's own spelling of their names.

    ``moments`` has a row for each person, with the times at which the formula is worked out for them: -inf, and then
    one for each ``after()`` in it, in order.
    """

    def __init__(self, formula: str, population: Population, origin: pd.Timestamp | None = None) -> None:
        import formulaic

        self.formula = formula
        self.population = population
        # A column that keys a group, such as a grade, keeps the values that it had in the file.
        covariates = {str(name): column for name, column in population.covariates.items()}
        self.frame = population.to_frame().assign(**covariates)
        if "group_type" in self.frame:
            self.frame["group_type"] = self.frame["group_type"].fillna("no group")
        try:
            self.parsed = formulaic.Formula(formula)
            variables = set(self.parsed.required_variables)
        except formulaic.errors.FormulaicError as error:
            raise self._unusable(error) from None
        if "~" in formula or "1" not in map(str, self.parsed):  # type: ignore[call-overload]
            raise ValueError(f"Write {formula!r} as terms alone, like 'age + sex'. The rates are the intercept.")

        # formulaic does not report the variables inside transforms that learn from the data, such as center(age).
        variables |= set(re.findall(r"\((\w+)", formula))
        self.afters = afters_in(formula)
        self.times = {after.column: times_in(population, after.column, origin, after.text) for after in self.afters}
        self.moments = _moments(self.afters, self.times, len(population))
        self.heading_of = {}
        for name in sorted(map(str, variables)):
            heading = self._heading_for(name)
            if heading is not None and not self._only_in_after(name):
                self.heading_of[name] = heading
        self.frame = self.frame.assign(**{name: self.frame[heading] for name, heading in self.heading_of.items()})

    def _only_in_after(self, name: str) -> bool:
        """Say whether a column only gives the times of ``after()``, where a blank means never."""
        rest = self.formula
        for after in self.afters:
            rest = rest.replace(after.text, "")
        return name in self.times and not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rest)

    def _heading_for(self, name: str) -> str | None:
        """Return the heading that is spelt like this or, failing that, the only one that differs just in case."""
        if name in self.frame:
            return name
        alike = [heading for heading in self.frame if str(heading).casefold() == name.casefold()]
        return alike[0] if len(alike) == 1 else None

    @property
    def has_values(self) -> np.ndarray:
        """Whether each person has a value in every column that is used."""
        return self.frame[list(self.heading_of)].notna().all(axis=1).to_numpy()

    def design_matrix(self, people: np.ndarray) -> pd.DataFrame:
        """Return the terms' values for some people at each of their `moments`, or raise if they cannot be used.

        The intercept is left out.
        """
        import formulaic

        frame = self.frame[people].infer_objects()
        problems = self._blank_problems(frame) + self._text_problems(frame)
        if problems:
            raise DataError(*problems)
        frame = frame.assign(**{name: self._prepared(name, frame[name]) for name in self.heading_of})
        now = self.moments[people].ravel()
        if self.afters:
            frame = frame.assign(**{name: times[people] for name, times in self.times.items()})
            frame = frame.iloc[np.arange(len(frame)).repeat(self.moments.shape[1])].reset_index(drop=True)

        def after(times: pd.Series, delay: float = 0.0) -> pd.Series:
            return (times + delay <= now).astype(float)

        try:
            design = formulaic.model_matrix(self.parsed, frame, na_action="raise", context={"after": after})
        except formulaic.errors.FormulaicError as error:
            raise self._unusable(error) from None

        values = np.asarray(design, dtype=float)
        not_finite = ~np.isfinite(values).all(axis=1)
        if not_finite.any():
            raise DataError(f"The formula {self.formula!r} is not finite for person {listed(frame['id'][not_finite])}.")
        if np.linalg.matrix_rank(values) < values.shape[1]:
            raise DataError(
                f"The terms of {self.formula!r} cannot be told apart: one is the same for everyone, or follows from "
                "the others. Take it out."
            )
        return pd.DataFrame(values[:, 1:], columns=[self._as_typed(term) for term in design.columns[1:]])

    def _as_typed(self, term: str) -> str:
        """Return a term's name with each ``after()`` as it was typed. formulaic changes the spaces."""
        import formulaic

        for after in self.afters:
            (parsed,) = formulaic.Formula(f"0 + {after.text}")
            term = term.replace(str(parsed), after.text)
        return term

    def levels(self, people: np.ndarray) -> dict[str, tuple[str, ...]]:
        """Return the levels among some people of each column whose own order decides the reference."""
        levels = {}
        for name in self.heading_of:
            uses = self._uses(name)
            if uses and uses <= {name, f"C({name})", f"C(`{name}`)"}:
                column = self._prepared(name, self.frame[name][people])
                if isinstance(column.dtype, pd.CategoricalDtype):
                    levels[name] = tuple(map(str, column.cat.categories))
        return levels

    def _uses(self, name: str) -> set[str]:
        """Return the expressions in which a column appears, such as ``dose`` and ``I(dose > 1)``."""
        expressions = {factor.expr for term in self.parsed for factor in term.factors}  # type: ignore[attr-defined]
        mention = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
        return set(filter(mention.search, expressions))

    def _prepared(self, name: str, column: pd.Series) -> pd.Series:
        """Return a column as formulaic should see it: flags as numbers, and levels in their own order."""
        if pd.api.types.is_bool_dtype(column):
            return column.astype(float)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories()
        order = self.population.level_order.get(self.heading_of[name])
        if order is None:
            return column

        uses = self._uses(name)
        as_categories = {use for use in uses if use == name or _is_categorised(name, use)}
        is_numeric = pd.api.types.is_numeric_dtype(column)
        is_used_as_number = is_numeric and as_categories != uses
        if not as_categories or is_used_as_number:
            return column
        present = set(column.unique())
        levels = [value for value in order if value in present] + sorted(present - set(order))
        categories = column.astype(pd.CategoricalDtype(levels))
        # Inside C(), a reference may be named by its number, so only a column that stands alone takes its names.
        if is_numeric and uses == {name}:
            return categories.cat.rename_categories(order)
        return categories

    def _blank_problems(self, frame: pd.DataFrame) -> list[str]:
        return [
            f"Person {listed(frame['id'][frame[name].isna()])} has no {name!r}, which the formula {self.formula!r} "
            "uses. Fill it in, or give such people a category of their own."
            for name in self.heading_of
            if frame[name].hasnans
        ]

    def _text_problems(self, frame: pd.DataFrame) -> list[str]:
        """Return what is wrong with columns that mix numbers and text, unless they are asked for as categories."""
        problems = []
        for name, heading in self.heading_of.items():
            column = frame[name]
            is_text = pd.to_numeric(column, errors="coerce").isna() & column.notna()
            is_mostly_numbers = 0 < is_text.mean() < 0.5 and column[~is_text].nunique() > 5
            is_categorised = _is_categorised(name, self.formula)
            fault = self.population.faults.get(heading, "")
            if is_mostly_numbers and not is_categorised:
                problems.append(
                    f"Person {listed(frame['id'][is_text])} has text in {name!r} where others have numbers. "
                    f"Correct it, or write C({name}) for categories."
                )
            elif fault and (not is_categorised or "spreadsheet's error" in fault):
                problems.append(
                    f"{fault} The formula {self.formula!r} uses that column: correct it, or "
                    f"write C({name}) for categories."
                )
        return problems

    def _unusable(self, error: Exception) -> DataError:
        """Return the error to raise for one of formulaic's."""
        cause = str(error).splitlines()[0]
        odd_names = [name for name in map(str, self.frame) if name in self.formula and not name.isidentifier()]
        if odd_names:
            cause += f" Put such a name in backticks: `{odd_names[0]}`. In a shell's double quotes, write each as \\`."
        return DataError(f"Cannot use the formula {self.formula!r}: {cause} Columns: {listed(self.frame, 30)}.")


def _moments(afters: list[After], times: Mapping[str, np.ndarray], people: int) -> np.ndarray:
    """Return, for each person, -inf and then the rising times at which the ``afters`` switch on.

    One that never does repeats -inf, so that everyone counts alike in a transform such as ``center(age)``.
    """
    never = np.full(people, -np.inf)
    switches = [np.fmax(times[after.column] + after.delay, never) for after in afters]
    return np.sort(np.column_stack([never, *switches]), axis=1)


def _is_categorised(name: str, expression: str) -> bool:
    """Return whether an expression asks for a column as categories, with ``C(name)``."""
    return re.search(rf"C\(\s*`?{re.escape(name)}`?\s*[,)]", expression) is not None
