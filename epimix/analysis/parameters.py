"""Every parameter, declared once. Priors, MLE, summaries, plots, storage and the report all read this table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from epimix.analysis.periods import Period
from epimix.utils.types import Array, Namespace, Scalar

if TYPE_CHECKING:
    from epimix.analysis.analysis import Analysis

Labels: TypeAlias = tuple[str, ...] | None  # None for a scalar, and () if it is not in the model
MEAN_CONTACTS = {"paper": 1.0, "wide": 100.0}  # each named set of priors has its mean for λμ


class DefaultPrior(NamedTuple):
    """A PyMC distribution by name. With ``contacts``, it is for the rate times the mean infectious period."""

    family: str
    arguments: Mapping[str, float]
    contacts: bool = False


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A variable of the posterior. ``dim`` names its labels, if it has any."""

    name: str
    meaning: str
    symbol: str = ""
    dim: str | None = None
    domain: Literal["non-negative", "positive", "real", "probability"] = "non-negative"

    @property
    def bounds(self) -> tuple[float, float]:
        """An exponent of 10 is beyond any that is meant, and far beyond it rates overflow."""
        return {"real": (-10.0, 10.0), "probability": (0.0, 1.0)}.get(self.domain, (0.0, np.inf))


@dataclass(frozen=True, kw_only=True)
class Parameter(Quantity):
    """A quantity that is estimated or fixed.

    Attributes
    ----------
    labels
        Whether an analysis has it, and under which labels.
    prior
        The default for one label, under a named set of priors; None if the user must give one.
    typical
        Its natural size, from which searches start.
    step
        For one label, a change (of its log, if it is positive) that the data may notice. None for a route's rate,
        whose information can be worked out.
    probability
        The same parameter on the paper's other scale.
    off
        The value at which it has no effect.
    off_by_default
        Whether it is fixed there unless it is given a prior.
    """

    labels: Callable[[Analysis], Labels]
    prior: Callable[[Analysis, int, str], DefaultPrior | None]
    typical: Callable[[Analysis], float] = lambda _: 1.0
    step: Callable[[Analysis, int], float] | None = lambda *_: 0.1
    probability: Quantity | None = None
    off: float | None = None
    off_by_default: Callable[[Analysis], bool] = lambda _: False


def _scalar(present: bool) -> Labels:
    return None if present else ()


def _contact_rate(name: str, symbol: str, meaning: str, probability: Quantity) -> Parameter:
    def labels(analysis: Analysis) -> Labels:
        rates = [level.rate for level in analysis.levels if parameter_of(level.rate) == name]
        return tuple(rate[len(name) + 1 : -1] for rate in rates) if probability.dim else _scalar(bool(rates))

    return Parameter(
        name=name,
        symbol=symbol,
        meaning=meaning,
        dim=probability.dim,
        labels=labels,
        prior=lambda _, __, named: DefaultPrior("Exponential", {"scale": MEAN_CONTACTS[named]}, contacts=True),
        typical=lambda analysis: 1 / analysis.period("infectious").mean,
        step=None,
        probability=probability,
        off=0.0,
    )


def _ratio(name: str, formula: str, meaning: str) -> Parameter:
    def spread(analysis: Analysis, k: int) -> float:
        return analysis.assumptions.covariates[formula].spread[k]

    return Parameter(
        name=name,
        meaning=meaning,
        dim=name.replace("_ratio", "_term"),
        domain="positive",
        labels=lambda analysis: analysis.assumptions.covariates[formula].terms,
        prior=lambda analysis, k, _: DefaultPrior("LogNormal", {"mu": 0.0, "sigma": 1 / spread(analysis, k)}),
        step=lambda analysis, k: 0.1 / spread(analysis, k),
        off=1.0,
    )


def _gamma(period: str, what: str, median: float | None = None) -> tuple[Parameter, ...]:
    """The mean and the sd of an estimated period. With a ``median`` for its mean, they have default priors."""

    def length(analysis: Analysis) -> float:
        if isinstance(mean := analysis.assumptions.periods[period].mean, Real) or median:
            return float(mean) if isinstance(mean, Real) else median or 0.0
        return analysis.typical_length(
            "latent" if period != "infectious" and analysis.data.kind == "complete" else "infectious"
        )

    def labels(analysis: Analysis, name: str) -> Labels:
        given = analysis.assumptions.periods.get(period)
        return _scalar(given is not None and given.estimated and getattr(given, name) is not None)

    def part(name: str, share: float) -> Parameter:
        default = DefaultPrior("LogNormal", {"mu": np.log(median * share), "sigma": 1.0}) if median else None
        return Parameter(
            name=f"{period}_{name}",
            meaning=f"{name} of the {what}",
            domain="positive",
            labels=lambda analysis: labels(analysis, name),
            prior=lambda *_: default,
            typical=lambda analysis: share * length(analysis),
        )

    return part("mean", 1), part("sd", 0.5)


def _chance(name: str, symbol: str, meaning: str, dim: str | None = None) -> Quantity:
    return Quantity(name=name, symbol=symbol, meaning=meaning, dim=dim, domain="probability")


# The routes' rates come first, in the order of the routes.
_DECLARED = (
    _contact_rate(
        "lambda_H",
        "λ_H",
        "rate of contact with each housemate",
        _chance("p_H", "p_H", "chance that a case directly infects a given housemate"),
    ),
    _contact_rate(
        "lambda_G",
        "λ_G",
        "rate of contact with one's group",
        _chance("pi_G", "π_G", "chance of escaping infection in a group if all its members were cases", "group_type"),
    ),
    _contact_rate(
        "lambda_C",
        "λ_C",
        "rate of contact with the community",
        _chance("pi_C", "π_C", "chance of escaping infection in the community if everyone were a case"),
    ),
    Parameter(
        name="background",
        meaning="hazard of infection from outside",
        labels=lambda analysis: _scalar(analysis.has_background),
        prior=lambda analysis, *_: DefaultPrior("Exponential", {"scale": 1 / analysis.time_at_risk}),
        typical=lambda analysis: 1 / analysis.time_at_risk,
        step=None,
        off=0.0,
        # Final sizes hardly tell an index case's housemates' infections from those caught outside.
        off_by_default=lambda analysis: analysis.design.has_index_cases and not analysis.data.timed,
    ),
    _ratio("susceptibility_ratio", "susceptibility", "rate ratio for being infected"),
    _ratio("infectivity_ratio", "infectivity", "rate ratio for infecting others"),
    _ratio("background_ratio", "background_risk", "rate ratio for being infected from outside"),
    Parameter(
        name="size_exponent",
        meaning="how the rate for each pair falls with household size: 0 is not at all, 1 is as 1 / housemates",
        domain="real",
        labels=lambda analysis: _scalar(analysis.assumptions.size_exponent is not None),
        prior=lambda *_: DefaultPrior("Normal", {"mu": 0.5, "sigma": 1.0}),
        typical=lambda _: 0.5,
        off=0.0,
    ),
    Parameter(
        name="group_ratio",
        meaning="the group's own rate, over the typical rate for its type",
        dim="group",
        domain="positive",
        labels=lambda analysis: analysis.assumptions.varied_labels,
        prior=lambda *_: None,  # it follows from group_sd: see `JointPrior.pooled`
        off=1.0,
        off_by_default=lambda _: True,
    ),
    Parameter(
        name="group_sd",
        meaning="how much the groups' rates differ: the sd of their logs",
        labels=lambda analysis: _scalar(bool(analysis.assumptions.varying)),
        prior=lambda *_: DefaultPrior("HalfNormal", {"sigma": 0.5}),
        typical=lambda _: 0.3,
        off=0.0,
    ),
    Parameter(
        name="closure_factor",
        meaning="multiplies the rate during the closure",
        dim="closure",
        labels=lambda analysis: tuple(closure.name for closure in analysis.assumptions.closures),
        prior=lambda *_: DefaultPrior("Exponential", {"scale": 1.0}),
        off=1.0,
    ),
    Parameter(
        name="detection",
        meaning="chance that an infection is recorded as a case",
        domain="probability",
        labels=lambda analysis: _scalar("detection" in analysis.assumptions.estimable),
        prior=lambda *_: DefaultPrior("Uniform", {"lower": 0.0, "upper": 1.0}),
        typical=lambda _: 0.7,
        step=lambda *_: 0.05,
        off=1.0,
    ),
    Parameter(
        name="undetected_infectivity",
        meaning="how infectious a missed case is, beside a recorded one",
        labels=lambda analysis: _scalar("undetected_infectivity" in analysis.assumptions.estimable),
        prior=lambda *_: DefaultPrior("LogNormal", {"mu": 0.0, "sigma": 1.0}),
        off=1.0,
    ),
    *_gamma("latent", "time from infection to becoming infectious"),
    *_gamma("incubation", "time from infection to symptoms"),
    *_gamma("infectious", "infectious period"),
    *_gamma("serial_interval", "days from a case's onset to that of someone they infect", median=5.0),
)
R_STAR = Quantity(
    name="R_star",
    symbol="R*",
    meaning="households (or, without them, people) that each one infects, early on",
    dim="population",
)
INFECTIONS = Quantity(name="infections", meaning="people infected, recorded or not, index cases included")
GROUP_RATE = Quantity(name="group_rate", meaning="rate of contact with this very group", dim="group")
PARAMETERS = {parameter.name: parameter for parameter in _DECLARED}
PROBABILITIES = {p.name: p.probability.name for p in _DECLARED if p.probability}
QUANTITIES = {
    q.name: q
    for q in (*_DECLARED, *(p.probability for p in _DECLARED if p.probability), R_STAR, INFECTIONS, GROUP_RATE)
}


def parameter_of(row: str) -> str:
    """``lambda_G`` for ``lambda_G[school]``."""
    return row.partition("[")[0]


def row_names(name: str, labels: Sequence[str] | None) -> list[str]:
    return [name] if labels is None else [f"{name}[{label}]" for label in labels]


def is_probability(row: str) -> bool:
    """Whether a row only repeats a rate on the other scale."""
    return parameter_of(row) in PROBABILITIES.values()


def is_headline(row: str) -> bool:
    """Whether a row belongs in a short table, or in a figure with a panel for each. The user's own do not."""
    return parameter_of(row) in QUANTITIES.keys() - {"group_ratio", "group_rate"}


def on_scale(row: str, scale: str) -> str:
    """A row's name on another scale: ``pi_G[school]`` for ``lambda_G[school]``."""
    return scale + row.removeprefix(parameter_of(row))


def to_scale(
    scale: str, rate: Array, period: Period, xp: Namespace = np, mean: Scalar | None = None
) -> tuple[Array, Scalar]:
    """A rate on another scale, and the log of the size of that map's slope. 'contacts' is λμ."""
    mean = period.mean if mean is None else mean
    if scale == "p_H":
        log_escape = period.log_laplace(rate, xp)
        return -xp.expm1(log_escape), log_escape + xp.log(period.tilted_mean(rate, xp))
    if scale in ("pi_G", "pi_C"):
        return xp.exp(-rate * mean), xp.log(mean) - rate * mean
    return (rate * mean, xp.log(mean)) if scale == "contacts" else (rate, 0.0)


def from_scale(scale: str, value: np.ndarray, period: Period) -> np.ndarray:
    """The rate that has this value on another scale."""
    with np.errstate(divide="ignore"):
        if scale in ("pi_G", "pi_C"):
            return abs(np.log(value)) / period.mean
        if scale != "p_H":
            return value / period.mean if scale == "contacts" else value
    # The log Laplace transform is convex, so Newton's method climbs to the root from 0.
    target, rate = np.log1p(-np.where(value < 1, value, 0)), np.zeros(np.shape(value))
    for _ in range(500):
        step = (period.log_laplace(rate) - target) / period.tilted_mean(rate)
        rate = rate + step
        if (step <= 1e-13 * rate).all():
            break
    return np.where(value < 1, rate, np.inf)
