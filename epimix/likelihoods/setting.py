"""Data together with the assumptions under which they are analysed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, TypedDict

import numpy as np

from epimix.closures import Calendar, Closure, as_closures, closure_factors
from epimix.covariates import Design, design
from epimix.data import Data, TimedData
from epimix.data.final_size import require_data
from epimix.errors import DataError, listed, unknown
from epimix.periods import Gamma, Period, as_period, fixed, observed_period
from epimix.rates import Rates

DIMS = {
    "lambda_G": "group_type",
    "pi_G": "group_type",
    "susceptibility_ratio": "susceptibility_term",
    "infectivity_ratio": "infectivity_term",
    "closure_factor": "closure",
}
LIKELIHOODS = {"complete": ("complete",), "onsets": ("onsets",), "final_size": ("exact", "pseudo")}


class Assumptions(TypedDict, total=False):
    """The keywords that `loglik`, `mle`, `build_model`, `fit`, `rate_priors` and `OutbreakLikelihood` share."""

    latent: Any
    infectious: Any
    likelihood: str | None
    susceptibility: str | None
    infectivity: str | None
    closures: Closure | Iterable[Closure]


@dataclass(frozen=True, eq=False)
class Setting:
    """Data and assumptions. They decide the *slots*: the entries of the vector that a likelihood takes.

    ``latent`` and ``infectious`` are as the user gave them, None included; `period` gives the ones in force.
    """

    data: Data
    likelihood: str
    latent: Period | None
    infectious: Period | None
    susceptibility: Design
    infectivity: Design
    closures: tuple[Closure, ...]

    @classmethod
    def of(cls, data: Data, given: Mapping[str, Any], without_exact: str | None = None) -> Setting:
        """Check and complete a user's assumptions. ``without_exact`` says why 'exact' cannot be the default."""
        require_data(data)
        for name in given:
            if name not in Assumptions.__annotations__:
                raise TypeError(str(unknown("assumption", name, list(Assumptions.__annotations__))))
        given = {**data.defaults, **{name: value for name, value in given.items() if value is not None}}
        valid, likelihood = LIKELIHOODS[data.kind], given.get("likelihood")
        if likelihood is None:
            likelihood = valid[0] if data.population.group_types else valid[-1]
            if likelihood == "exact" and without_exact:
                raise ValueError(f"For final sizes with groups, name the likelihood. {without_exact}")
        elif likelihood not in valid:
            hint = " For final sizes, pass data.final_size()." if likelihood in LIKELIHOODS["final_size"] else ""
            raise ValueError(f"{unknown(f'likelihood for {data.kind} data:', likelihood, valid)}{hint}")
        if data.kind == "final_size":
            for name in ("infectivity", "closures"):
                if given.get(name):
                    raise ValueError(f"{name}= is not supported for final-size data. It needs times.")
        latent, infectious = (
            as_period(given[name], name, known=data.kind == "final_size") if name in given else None
            for name in ("latent", "infectious")
        )
        return cls(
            data,
            likelihood,
            latent,
            infectious,
            design(given.get("susceptibility"), data.population),
            design(given.get("infectivity"), data.population),
            as_closures(given.get("closures", ())),
        )

    def __post_init__(self) -> None:
        names = [closure.name for closure in self.closures]
        if len(set(names)) < len(names):
            raise ValueError(f"Closures need different names, but these are {listed(names)}. Give each a name=.")
        if getattr(self.data, "fill_removal", False) and (self.infectious is None or self.infectious.estimated):
            raise ValueError(
                "Removal times are not recorded, so the infectious period must be given, with known parameters: "
                "for example infectious=3 or infectious=em.Gamma(mean=3, sd=1) (--infectious 3)."
            )

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.closures, self.data.population, getattr(self.data, "origin", None))

    @cached_property
    def blocks(self) -> dict[str, tuple[str, ...] | None]:
        """Each parameter's labels (None for a scalar), in slot order. The routes' rates come first."""
        blocks: dict[str, tuple[str, ...] | None] = {
            "lambda_H": None,
            "lambda_G": self.data.population.group_types,
            "lambda_C": None,
            "background": () if getattr(self.data, "since", None) is None else None,
            "susceptibility_ratio": self.susceptibility.terms,
            "infectivity_ratio": self.infectivity.terms,
            "closure_factor": tuple(closure.name for closure in self.closures),
        }
        for name in ("latent", "infectious"):
            if getattr(getattr(self, name), "estimated", False):
                blocks |= {f"{name}_mean": None, f"{name}_sd": None}
        return {name: labels for name, labels in blocks.items() if labels != ()}

    @cached_property
    def slots(self) -> list[str]:
        return [slot for name, labels in self.blocks.items() for slot in row_names(name, labels)]

    @cached_property
    def routes(self) -> tuple[str, ...]:
        """The routes in use, whose rates fill the first slots."""
        return self.data.population.routes[: None if "background" in self.blocks else -1]

    @cached_property
    def where(self) -> dict[str, int | slice]:
        """Each parameter's place among the slots; an empty slice if it is not in the model."""
        places: dict[str, int | slice] = dict.fromkeys(DIMS, slice(0, 0))
        for name, labels in self.blocks.items():
            first = self.slots.index(row_names(name, labels)[0])
            places[name] = first if labels is None else slice(first, first + len(labels))
        return places

    @cached_property
    def stated(self) -> dict[str, Any]:
        """The numbers and priors that closures and periods carry, by slot."""
        stated = {f"closure_factor[{c.name}]": c.factor for c in self.closures if not isinstance(c.factor, str)}
        for slot in self.slots:
            name, _, part = slot.partition("_")
            if name in ("latent", "infectious") and (value := getattr(getattr(self, name), part)) is not None:
                stated[slot] = value
        return stated

    def period(self, name: str, x: Any = None) -> Period:
        """The latent or infectious period in force at slots ``x``. Without ``x``, an estimated one is as observed."""
        given = getattr(self, name)
        if given is not None and given.estimated and x is not None:
            return Gamma(mean=x[..., self.where[f"{name}_mean"]], sd=x[..., self.where[f"{name}_sd"]])
        if given is not None and not given.estimated:
            return given
        if not isinstance(self.data, TimedData):
            return fixed(1.0 if name == "infectious" else self.period("infectious").mean)
        if (observed := self.observed[name]) is None:
            raise DataError(f"No {name} period was seen to its end, so its length is unknown. Give {name}=.")
        return observed

    @cached_property
    def observed(self) -> dict[str, Period | None]:
        assert isinstance(self.data, TimedData)
        seen = {name: self.data.durations(name)[1:] for name in ("latent", "infectious")}
        return {name: observed_period(length, ended) if ended.any() else None for name, (length, ended) in seen.items()}

    def vector(self, rates: Rates) -> np.ndarray:
        """The slots for these rates."""
        if estimated := [name for name in ("latent", "infectious") if f"{name}_mean" in self.blocks]:
            raise ValueError(f"The {estimated[0]} period must be known here: give em.Gamma numbers, not priors.")
        if rates.background and "background" not in self.blocks:
            raise ValueError("A background hazard needs timed data that were read with since= and until=.")
        return np.array(
            [
                rates.lambda_H,
                *rates.vector("lambda_G", self.data.population.group_types),
                rates.lambda_C,
                *[rates.background][: "background" in self.blocks],
                *rates.vector("susceptibility_ratio", self.susceptibility.terms),
                *rates.vector("infectivity_ratio", self.infectivity.terms),
                *closure_factors(self.closures, rates),
            ]
        )

    def rates(self, x: np.ndarray) -> Rates:
        """The rates in slots ``x``."""
        values: dict[str, Any] = {}
        for name in {f.name for f in fields(Rates)} & set(self.blocks):
            labels, value = self.blocks[name], x[self.where[name]]
            values[name] = value if labels is None else dict(zip(labels, value, strict=True))
        for closure in self.closures:
            if isinstance(closure.factor, Real):
                del values["closure_factor"][closure.name]
        return Rates(**values)

    def describe(self) -> dict[str, str]:
        """The assumptions, as headings and short texts."""
        facts = {"likelihood": self.likelihood}
        for name in ("latent", "infectious") if isinstance(self.data, TimedData) else ("infectious",):
            try:
                facts[f"{name} period"] = str(getattr(self, name) or self.period(name))
            except DataError:
                facts[f"{name} period"] = "unknown"
        for name in ("susceptibility", "infectivity"):
            if getattr(self, name):
                facts[name] = getattr(self, name).formula
        if self.closures:
            facts["closures"] = "; ".join(map(str, self.closures))
        return facts


def row_names(name: str, labels: Sequence[str] | None) -> list[str]:
    return [name] if labels is None else [f"{name}[{label}]" for label in labels]
