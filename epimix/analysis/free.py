"""Which parameters are estimated and which are fixed, from the names that a user gives on either scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np

from epimix.analysis.analysis import NO_BACKGROUND, Analysis
from epimix.analysis.assumptions import ESTIMABLE
from epimix.analysis.parameters import (
    PARAMETERS,
    PROBABILITIES,
    QUANTITIES,
    Parameter,
    from_scale,
    is_probability,
    on_scale,
    parameter_of,
    row_names,
)
from epimix.errors import unknown
from epimix.utils.types import Estimable


class Choice(NamedTuple):
    """A number or a prior, and the scale that it is on: ``lambda_H`` or ``p_H``."""

    scale: str
    value: Estimable


def choices(
    analysis: Analysis, given: Mapping[str, Estimable | Mapping[str, Estimable]], what: str
) -> dict[str, Choice]:
    """What was chosen for each row. A name with a label overrides that of the whole parameter."""
    valid: dict[str, list[str]] = {}
    for name, labels in analysis.labels.items():
        for scale in dict.fromkeys([name, PROBABILITIES.get(name, name)]):
            valid[scale] = row_names(name, labels)
            valid |= {on_scale(row, scale): [row] for row in valid[scale]}
    flat: dict[str, Estimable] = {}
    for name, value in given.items():
        flat |= {f"{name}[{label}]": v for label, v in value.items()} if isinstance(value, Mapping) else {name: value}
    chosen: dict[tuple[bool, str], Choice] = {}
    for name, value in flat.items():
        if parameter_of(name) == "group_ratio":
            raise ValueError("group_ratio takes its prior from group_sd. For another, write the model yourself.")
        if name not in valid:
            _require_absent(analysis, name, value, what, list(valid))
        for row in valid.get(name, ()):
            if ("[" in name, row) in chosen:
                raise ValueError(f"{row} is given twice, on two scales. Keep one.")
            chosen["[" in name, row] = Choice(parameter_of(name), value)
    found = {row: Choice(parameter_of(row), value) for row, value in analysis.stated.items()}
    for (_, row), choice in sorted(chosen.items(), key=lambda item: item[0]):
        if isinstance(stated := analysis.stated.get(row), Real) and choice.value != stated:
            raise ValueError(f"{row} is already fixed at {stated} by its Closure, Gamma or keyword. Change it there.")
        found[row] = choice
    return found


def _require_absent(analysis: Analysis, name: str, value: Estimable, what: str, valid: list[str]) -> None:
    """A parameter that is not in the model may only be switched off."""
    if name in PARAMETERS and isinstance(value, Real) and value == PARAMETERS[name].off == 0:
        return
    if name == "background":
        raise ValueError(NO_BACKGROUND)
    if name in ESTIMABLE:
        raise ValueError(f"Give that number or prior as the keyword {name}=.")
    why = f" With design={analysis.design.name!r} there is no such rate." * (not analysis.design.closed)
    raise ValueError(f"{unknown(what, name, valid)}{why * (parameter_of(name) in QUANTITIES)}")


@dataclass(frozen=True, eq=False)
class FreeParameters:
    """Entry i of ``x`` is ``fixed[i]`` if ``index[i]`` is -1, and otherwise the free parameter ``names[index[i]]``."""

    analysis: Analysis
    chosen: Mapping[str, Choice]
    names: list[str]
    index: np.ndarray
    fixed: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis, chosen: Mapping[str, Choice], shared_group_rate: bool = False) -> FreeParameters:
        names: list[str] = []
        index, fixed, chosen = np.full(len(analysis.rows), -1), np.zeros(len(analysis.rows)), dict(chosen)
        for i, row in enumerate(analysis.rows):
            parameter = PARAMETERS[parameter_of(row)]
            if row not in chosen and parameter.off is not None and parameter.off_by_default(analysis):
                chosen[row] = Choice(parameter.name, parameter.off)
            if row in chosen and isinstance(value := chosen[row].value, Real):
                fixed[i] = _fixed_value(analysis, row, chosen[row].scale, float(value))
                continue
            name = "lambda_G" if shared_group_rate and parameter.name == "lambda_G" else row
            if name not in names:
                names.append(name)
            index[i] = names.index(name)
        return cls(analysis, chosen, names, index, fixed)

    @cached_property
    def place(self) -> np.ndarray:
        """For each free parameter, the first entry of ``x`` that it fills."""
        return np.array([np.flatnonzero(self.index == k)[0] for k in range(len(self.names))], dtype=int)

    @cached_property
    def declared(self) -> list[tuple[Parameter, int]]:
        """Each free parameter's declaration, and the position of its label."""
        parameters = [PARAMETERS[parameter_of(name)] for name in self.names]
        first = [self.analysis.rows.index(row_names(p.name, self.analysis.labels[p.name])[0]) for p in parameters]
        return list(zip(parameters, (self.place - np.array(first, dtype=int)).tolist(), strict=True))

    def vector(self, free: np.ndarray) -> np.ndarray:
        """``x``, given the free parameters in the last dimension."""
        return np.where(self.index >= 0, free[..., self.index], self.fixed) if self.names else self.fixed

    @cached_property
    def typical(self) -> np.ndarray:
        """A natural size for each entry of ``x``."""
        return np.array([PARAMETERS[parameter_of(row)].typical(self.analysis) for row in self.analysis.rows])


def _fixed_value(analysis: Analysis, row: str, scale: str, value: float) -> float:
    if is_probability(scale) and "infectious_mean" in analysis.labels:
        raise ValueError(f"With an estimated infectious period, fix {row} and not {scale}.")
    lower, upper = QUANTITIES[scale].bounds
    if lower <= value <= upper:
        rate = (
            float(from_scale(scale, np.array(value), analysis.period("infectious"))) if is_probability(scale) else value
        )
        if np.isfinite(rate) and (rate > 0 or PARAMETERS[parameter_of(row)].domain not in ("positive", "probability")):
            return rate
    raise ValueError(
        f"{on_scale(row, scale)} cannot be fixed at {value}. Valid: 0 <= p_H < 1, 0 < pi <= 1, 0 < detection <= 1, "
        "rates and factors of at least 0, and positive ratios and periods."
    )
