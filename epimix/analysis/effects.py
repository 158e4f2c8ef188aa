"""What multiplies the rate at which a person is infected: their covariates, household size and group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epimix.analysis.covariates import Covariates
from epimix.utils.rows import distinct
from epimix.utils.types import Array, Namespace


@dataclass(frozen=True)
class Effect:
    """A parameter that multiplies one ``rate``, or all, by ratio ** covariate. A ``logarithmic`` one is log(ratio)."""

    parameter: str
    covariates: Covariates
    rate: str | None = None
    logarithmic: bool = False


class Strata:
    """People on whom every effect is the same.

    Attributes
    ----------
    of_person
        Each person's stratum.
    terms
        The covariates, by stratum, route and term. They are 0 for the routes that a term leaves alone.
    """

    def __init__(self, effects: Sequence[Effect], rates: Sequence[str], people: int) -> None:
        self.effects = [effect for effect in effects if effect.covariates]
        self.of_person, example = np.zeros(people, dtype=np.intp), np.zeros(1, dtype=np.intp)
        if self.effects:
            example, self.of_person = distinct(*(effect.covariates.row for effect in self.effects))
        parts = [np.zeros((len(example), len(rates), 0))]
        for effect in self.effects:
            applies = np.array([effect.rate in (None, rate) for rate in rates])
            parts.append(effect.covariates.matrix[effect.covariates.row[example], None, :] * applies[:, None])
        self.terms = np.concatenate(parts, axis=2)

    def __bool__(self) -> bool:
        return bool(self.effects)

    def log_ratios(self, values: Mapping[str, Array], xp: Namespace = np) -> Array:
        """One for each term, in the last dimension."""
        parts = [values[e.parameter][..., None] if e.logarithmic else xp.log(values[e.parameter]) for e in self.effects]
        return xp.concatenate(parts, axis=-1)

    def multipliers(self, values: Mapping[str, np.ndarray], strata: np.ndarray | slice = slice(None)) -> np.ndarray:
        """By stratum and route, after any leading dimensions of the values."""
        terms = self.terms[strata]
        if not self:
            return np.ones((*np.shape(values["lambda_H"]), *terms.shape[:2]))
        log_ratios = self.log_ratios(values)
        return np.exp(log_ratios @ terms.reshape(-1, terms.shape[2]).T).reshape(
            *log_ratios.shape[:-1], *terms.shape[:2]
        )
