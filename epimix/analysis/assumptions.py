"""The assumptions that simulating and fitting share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TypedDict, cast

import numpy as np
import pandas as pd

from epimix.analysis.closures import Calendar, Closure, as_closures
from epimix.analysis.covariates import Covariates, evaluate
from epimix.analysis.distributions import Parametric
from epimix.analysis.effects import Effect, Strata
from epimix.analysis.incidence import Incidence, IncidenceLike, as_incidence
from epimix.analysis.infectiousness import Profile, in_whole_days
from epimix.analysis.parameters import PARAMETERS, parameter_of
from epimix.analysis.periods import Gamma, Period, PeriodLike, as_period, as_weights, fixed, shortened
from epimix.analysis.rates import Rates
from epimix.data.population import Population
from epimix.errors import listed, unknown
from epimix.utils.types import Array, Estimable

PERIODS = ("latent", "incubation", "infectious", "infectiousness_profile", "serial_interval")
FORMULAS = {"susceptibility": "susceptibility_ratio", "infectivity": "infectivity_ratio"}
FORMULAS |= {"background_risk": "background_ratio"}
ESTIMABLE = {"size_exponent": 0.8, "detection": 0.7, "undetected_infectivity": 0.5}  # each with an example
MAX_VARYING = 2_000
REPLACES = {"incubation": ("latent",), "infectiousness_profile": ("infectious",), "serial_interval": PERIODS[:-1]}


class SharedKeywords(TypedDict, total=False):
    """The assumptions that `simulate` does not list by name."""

    size_exponent: Estimable | None
    serial_interval: PeriodLike | Sequence[float] | str | None
    infectiousness_profile: PeriodLike | Sequence[float] | None
    incubation: PeriodLike | None
    background_incidence: IncidenceLike | None
    background_risk: str | None
    detection: Estimable | None
    undetected_infectivity: Estimable | None
    varying: str | None


class AssumptionKeywords(SharedKeywords, total=False):
    """The keywords that `loglik`, `mle`, `build_model`, `fit`, `rate_priors` and `OutbreakLikelihood` share."""

    latent: PeriodLike | None
    infectious: PeriodLike | None
    likelihood: str | None
    susceptibility: str | None
    infectivity: str | None
    closures: Closure | Iterable[Closure]


KEYWORDS = tuple(AssumptionKeywords.__annotations__)


def with_defaults(given: Mapping[str, object], defaults: Mapping[str, object]) -> AssumptionKeywords:
    """Check the keywords, and add the defaults that none of them replaces."""
    for name in given:
        if name not in KEYWORDS:
            raise TypeError(str(unknown("assumption", name, KEYWORDS)))
    given = {name: value for name, value in given.items() if value is not None}
    replaced = set[str]()
    for name, others in REPLACES.items():
        if name in given and (both := [f"{other}=" for other in others if other in given]):
            raise ValueError(f"{name}= takes the place of {listed(both)}. Give one or the other.")
        replaced |= set(others) if name in given else {name} if given.keys() & others else set()
    return {**{name: value for name, value in defaults.items() if name not in replaced}, **given}  # type: ignore[typeddict-item]


@dataclass(frozen=True, eq=False)
class Assumptions:
    """The keywords, checked and laid over a population and its clock. The mappings hold only what was given."""

    population: Population
    origin: pd.Timestamp | None
    periods: Mapping[str, Period]
    covariates: Mapping[str, Covariates]
    closures: tuple[Closure, ...]
    estimable: Mapping[str, Estimable]
    background_incidence: Incidence
    varying: str | None = None  # the type whose groups have rates of their own

    @classmethod
    def of(
        cls,
        population: Population,
        given: AssumptionKeywords,
        origin: pd.Timestamp | None = None,
        case: np.ndarray | None = None,
        known: bool = False,
    ) -> Assumptions:
        """With ``case``, infectivity need be known only for those people. ``known`` refuses periods with priors."""
        keywords = dict(given)
        if isinstance(interval := keywords.get("serial_interval"), str) and interval == "estimate":
            keywords["serial_interval"] = Gamma(mean="estimate", sd="estimate")
        periods = {name: _period(keywords[name], name, known) for name in PERIODS if name in keywords}
        covariates = {
            name: evaluate(cast("str | None", keywords.get(name)), population, case if name == "infectivity" else None)
            for name in FORMULAS
        }
        estimable = {name: _estimable(keywords[name], name) for name in ESTIMABLE if name in keywords}
        if "size_exponent" in estimable and not population.has_households:
            raise ValueError("size_exponent= is for households, and the population has none.")
        if "undetected_infectivity" in estimable and "detection" not in estimable:
            raise ValueError("undetected_infectivity= is for the cases that are missed, so it needs detection=.")
        incidence = as_incidence(given.get("background_incidence"), origin)
        closures = as_closures(given.get("closures", ()))
        return cls(population, origin, periods, covariates, closures, estimable, incidence, given.get("varying"))

    def __post_init__(self) -> None:
        if not isinstance(self.varying, str | None):
            raise TypeError(f"varying= takes the name of one group type, not {self.varying!r}.")
        if self.varying is not None and self.varying not in self.population.group_types:
            raise unknown("group type in varying=:", self.varying, self.population.group_types)
        if len(self.varied) > MAX_VARYING:
            raise ValueError(f"varying= takes up to {MAX_VARYING:,} groups, and there are {len(self.varied):,}.")

    @cached_property
    def varied(self) -> np.ndarray:
        """The groups that have rates of their own."""
        return self.population.group_levels[self.varying].units if self.varying else np.zeros(0, int)

    @cached_property
    def varied_labels(self) -> tuple[str, ...]:
        return tuple(map(str, self.population.group_labels[self.varied]))

    @property
    def size_exponent(self) -> Estimable | None:
        return self.estimable.get("size_exponent")

    @property
    def misses_cases(self) -> bool:
        return misses_cases(self.estimable)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.closures, self.population, self.origin)

    @cached_property
    def strata(self) -> Strata:
        """Its routes are the population's."""
        population = self.population
        effects = [
            Effect("susceptibility_ratio", self.covariates["susceptibility"]),
            Effect("background_ratio", self.covariates["background_risk"], "background"),
        ]
        if self.size_exponent is not None:
            sizes, row = np.unique(population.residents.clip(2), return_inverse=True)
            crowding = Covariates(None, ("size",), -np.log(sizes - 1.0)[:, None], row[population.household])
            effects.append(Effect("size_exponent", crowding, "lambda_H", logarithmic=True))
        if self.varying:
            level, count = population.group_levels[self.varying], len(self.varied)
            row = np.where(level.unit >= 0, np.searchsorted(self.varied, level.unit), count)
            effects.append(
                Effect("group_ratio", Covariates(None, self.varied_labels, np.eye(count + 1, count), row), level.rate)
            )
        return Strata(effects, [*(level.rate for level in population.levels), "background"], len(population))

    @property
    def infectivity(self) -> Covariates:
        return self.covariates["infectivity"]

    @property
    def whole_days(self) -> bool:
        """Whether onsets follow onsets, by a serial interval, with no periods between."""
        return "serial_interval" in self.periods

    def given(self, name: str, values: Mapping[str, Array] | None = None) -> Period | None:
        """A period as it was given; if it is estimated, at these values of the parameters."""
        period = self.periods.get(name)
        if isinstance(period, Parametric) and period.estimated and values is not None:
            return period.at(values[f"{name}_mean"], values.get(f"{name}_sd"))
        return period

    def period(self, name: str, values: Mapping[str, Array] | None = None, before: float = 0.0) -> Period | None:
        """The latent or infectious period, from whichever keyword stands for it. Symptoms come ``before`` later."""
        if self.whole_days or (name == "infectious" and "infectiousness_profile" in self.periods):
            return fixed(1 if name == "infectious" else 0)  # rates are per case
        if name == "latent" and (incubation := self.given("incubation", values)) is not None:
            return shortened(incubation, before)
        return self.given(name, values)

    def profile(self, values: Mapping[str, Array] | None = None, pieces: int = 128) -> Profile | None:
        """How infectiousness is spread over time; None if it is constant over the infectious period."""
        if (interval := self.given("serial_interval", values)) is not None:
            return Profile.of(in_whole_days(interval))
        shape = self.periods.get("infectiousness_profile")
        return None if shape is None else Profile.of(shape, pieces)

    def values(self, rates: Rates) -> dict[str, np.ndarray]:
        """Every parameter that has a number, from the rates and from the assumptions that carry their own."""
        own = {c.name: float(c.factor) for c in self.closures if isinstance(c.factor, Real)}
        others = [closure.name for closure in self.closures if closure.name not in own]
        factors = own | dict(zip(others, rates.vector("closure_factor", others), strict=True))
        return {
            **{name: np.array(value) for name, value in vars(rates).items() if not PARAMETERS[name].dim},
            **{name: np.array(self._number(name, getattr(rates, name))) for name in ESTIMABLE},
            "lambda_G": rates.vector("lambda_G", self.population.group_types),
            **{ratio: rates.vector(ratio, self.covariates[name].terms) for name, ratio in FORMULAS.items()},
            "group_ratio": rates.vector("group_ratio", self.varied_labels)
            if rates.group_ratio
            else np.ones(len(self.varied)),
            "closure_factor": np.array(
                [c.factor if isinstance(c.factor, Real) else factors[c.name] for c in self.closures], dtype=float
            ),
        }

    def _number(self, name: str, in_rates: float | None) -> float | None:
        given = self.estimable.get(name)
        if isinstance(given, Real) and in_rates not in (None, given):
            raise ValueError(f"{name} is {given}, but {in_rates} in the rates. Give it once.")
        if not isinstance(given, Real | None) and in_rates is None:
            raise ValueError(f"{name}= needs a number here, or Rates({name}=) must give one.")
        return float(given) if isinstance(given, Real) else PARAMETERS[name].off if in_rates is None else in_rates

    def by_route(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The rates in the order of the population's routes, in the last dimension."""
        names = dict.fromkeys([*(parameter_of(level.rate) for level in self.population.levels), "background"])
        return np.concatenate([values[n] if PARAMETERS[n].dim else values[n][..., None] for n in names], axis=-1)


def of_rates(rates: Rates) -> dict[str, object]:
    """The assumptions that rates imply, as defaults: an MLE's rates then give its log-likelihood again."""
    if not isinstance(rates, Rates):
        hint = " em.summary has a fit's estimates and its R*." if hasattr(rates, "posterior") else ""
        raise TypeError(f"Expected em.Rates, not {type(rates).__name__}.{hint}")
    return {name: value for name in ESTIMABLE if (value := getattr(rates, name)) is not None}


def misses_cases(keywords: Mapping[str, object]) -> bool:
    """Whether ``detection`` is, or may be, under 1."""
    return not (isinstance(detection := keywords.get("detection", 1), Real) and detection == 1)


def _estimable(value: Estimable, name: str) -> Estimable:
    lower, upper = PARAMETERS[name].bounds
    wrong = isinstance(value, Real) and not (lower <= float(value) <= upper and abs(float(value)) < np.inf)
    if (
        wrong
        or (isinstance(value, str) and value != "estimate")
        or (name == "detection" and isinstance(value, Real) and not value)
    ):
        raise ValueError(f"{name}= takes a number such as {ESTIMABLE[name]}, 'estimate' or a prior; not {value!r}.")
    return value


def _period(value: object, name: str, known: bool) -> Period:
    if name in ("serial_interval", "infectiousness_profile") and isinstance(value, Sequence | np.ndarray | pd.Series):
        return as_weights(value, name, first=int(name == "serial_interval"))
    if name == "infectiousness_profile" and isinstance(value, Real):
        raise TypeError(
            "infectiousness_profile= takes weights for each day, or a distribution. For a length, use infectious=."
        )
    return as_period(value, name, known or name == "infectiousness_profile")
