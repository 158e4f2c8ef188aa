"""What the records leave out, and what cannot be combined with inferring it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from epimix.analysis.distributions import Gamma
from epimix.data import Data, TimedData
from epimix.utils.types import Array, Namespace

if TYPE_CHECKING:
    from epimix.analysis.analysis import Analysis


def what_is_hidden(data: Data, misses_cases: bool) -> str:
    """In words; empty if the records are whole."""
    found = {
        "missed cases (detection=)": misses_cases,
        "unknown outcomes": data.unknown_outcome.any(),
        "cases with no onset" if data.kind != "complete" else "cases with no infection time": data.undated.any(),
    }
    return " and ".join(name for name, present in found.items() if present)


def infectious_share(recorded: Array, values: Mapping[str, Array], xp: Namespace = np) -> Array:
    """From the share of people recorded as cases, that of all the infected, each weighted by their infectivity."""
    if "detection" not in values:
        return recorded
    missed = xp.minimum(recorded / values["detection"], 1.0) - recorded
    return recorded + missed * values.get("undetected_infectivity", 1.0)


def refuse_unsupported(analysis: Analysis) -> None:
    """Refuse what the augmented likelihood cannot do."""
    data, periods = analysis.data, analysis.assumptions.periods
    if not isinstance(data, TimedData):
        return
    estimated = {name for name, period in periods.items() if period.estimated}
    removal_alone = (data.undated & np.isnan(data.onset) & ~np.isnan(data.removal)).any()
    affected, untimed = analysis.design.needs_a_case, "Use who was a case, without the times: kind='final_size'."
    refusals = {
        "An estimated serial_interval=": (
            "serial_interval" in estimated,
            "Give it, or estimate latent= and infectious=.",
        ),
        "An estimated period that is not em.Gamma": (
            any(not isinstance(periods[name], Gamma) for name in estimated),
            "Give its mean and sd as numbers, or use em.Gamma.",
        ),
        "An estimated incubation= beside infectious_before=": (
            "incubation" in estimated and data.infectious_before,
            "Estimate latent= in its place.",
        ),
        "infectiousness_profile= beside removals with no onset": (
            "infectiousness_profile" in periods and removal_alone,
            "Give infectious=.",
        ),
        "design='affected' with times, beside missed cases, unknown outcomes or removals alone,": (
            affected and (analysis.hides_infections or data.recorded_at == "removal"),
            untimed,
        ),
        "design='affected' beside an estimated latent period": (
            affected and data.recorded_at == "onset" and estimated & {"latent", "incubation"},
            "Give the period.",
        ),
    }
    for what, (applies, remedy) in refusals.items():
        if applies:
            hidden = what_is_hidden(data, analysis.assumptions.misses_cases)
            why = f", which {hidden} need" if hidden else ""
            raise ValueError(f"{what} is not supported by likelihood='augmented'{why}. {remedy}")
