"""Data together with the assumptions under which they are analysed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Real

import numpy as np

from epimix.analysis.assumptions import FORMULAS, PERIODS, Assumptions, misses_cases, with_defaults
from epimix.analysis.hidden import refuse_unsupported, what_is_hidden
from epimix.analysis.parameters import PARAMETERS, Labels, row_names
from epimix.analysis.periods import Period, fixed, observed_period
from epimix.analysis.rates import Rates
from epimix.data import Data, OnsetData, TimedData
from epimix.data.designs import Design
from epimix.data.final_size import require_data
from epimix.data.levels import Level
from epimix.data.population import Population
from epimix.errors import DataError, listed, unknown, warn
from epimix.utils.rows import least_by
from epimix.utils.types import Array, Estimable

LIKELIHOODS = {"complete": ("complete",), "onsets": ("onsets",), "final_size": ("exact", "pseudo")}
NO_BACKGROUND = (
    "A background hazard needs timed data that were read with since= and until= (with design='index', follow_up= "
    "or until=), or final sizes with design='index' or design='affected'."
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """Data and assumptions. They decide the parameters, whose values are passed around as one vector, ``x``."""

    data: Data
    likelihood: str
    assumptions: Assumptions

    @classmethod
    def of(
        cls,
        data: Data,
        given: Mapping[str, object],
        without_exact: str | None = None,
        defaults: Mapping[str, object] | None = None,
    ) -> Analysis:
        """Check and complete a user's assumptions. ``without_exact`` says why 'exact' cannot be the default."""
        require_data(data)
        keywords = with_defaults(given, {**data.defaults, **(defaults or {})})
        hidden = what_is_hidden(data, misses_cases(keywords))
        data, likelihood = _choose_likelihood(data, keywords.get("likelihood"), without_exact, hidden)
        if not data.timed:
            unsupported = ["closures", "background_incidence", *["infectivity"] * data.study_design.closed]
            for name in unsupported:
                if np.size(np.array(dict(keywords).get(name, ()), dtype=object)):
                    also = ", or a household study's design=" * (name == "infectivity")
                    raise ValueError(f"{name}= is not supported for these final-size data. It needs times{also}.")
        elif "serial_interval" in keywords:
            data = whole_day_onsets(data)
        origin = getattr(data, "origin", None)
        sources = data.case | data.unknown_outcome | misses_cases(keywords)
        return cls(data, likelihood, Assumptions.of(data.population, keywords, origin, sources, not data.timed))

    def __post_init__(self) -> None:
        assumptions, data = self.assumptions, self.data
        names = [closure.name for closure in assumptions.closures]
        if len(set(names)) < len(names):
            raise ValueError(f"Closures need different names, but these are {listed(names)}. Give each a name=.")
        if assumptions.varying and not self.design.closed:
            raise ValueError(f"varying= is for groups, which design={self.design.name!r} does not use.")
        infectious = assumptions.period("infectious")
        if self.likelihood == "augmented":
            refuse_unsupported(self)
        unknown_length = infectious is None or (infectious.estimated and self.likelihood != "augmented")
        if getattr(data, "fill_removal", False) and unknown_length:
            raise ValueError(
                "Removal times are not recorded, so the infectious period must be given, with known parameters: "
                "for example infectious=3 or infectious=em.Gamma(mean=3, sd=1) (--infectious 3). "
                "For whole days, serial_interval= takes the place of both periods. Only likelihood='augmented' can "
                "estimate the period."
            )
        for name, given in (
            ("risk", assumptions.covariates["background_risk"]),
            ("incidence", assumptions.background_incidence),
        ):
            if given and not self.has_background:
                raise ValueError(f"background_{name}= multiplies the background, and there is none. {NO_BACKGROUND}")
        if isinstance(data, TimedData) and self.has_background:
            assumptions.background_incidence.require_covers(self.at_risk_from.min(), np.max(data.end), data.origin)

    @property
    def population(self) -> Population:
        return self.data.population

    @cached_property
    def design(self) -> Design:
        return self.data.study_design

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return self.design.levels(self.population, self.data.timed)

    @property
    def has_background(self) -> bool:
        return self.design.has_background(self.data)

    @property
    def has_density(self) -> bool:
        """Whether the likelihood can be evaluated at any size. If not, what is hidden is sampled."""
        return self.likelihood != "augmented" and not (self.likelihood == "exact" and self.design.closed)

    @property
    def hides_infections(self) -> bool:
        """Whether someone who is not a case may have been infected, other than by being still latent."""
        return self.assumptions.misses_cases or bool(self.data.unknown_outcome.any())

    @property
    def has_r_star(self) -> bool:
        return "lambda_C" in self.labels and not self.population.unknown

    @cached_property
    def routes(self) -> np.ndarray:
        """The routes in use, as positions in ``population.routes``. Their rates are the first entries of ``x``."""
        every = self.population.levels
        return np.array([*map(every.index, self.levels), *[len(every)] * self.has_background])

    @property
    def route_names(self) -> list[str]:
        return [self.population.routes[route] for route in self.routes]

    @cached_property
    def at_risk_from(self) -> np.ndarray:
        """For each person, when the background hazard starts to count."""
        assert isinstance(self.data, TimedData)
        since = self.data.each(-np.inf if self.data.since is None else self.data.since)
        return since if self.data.entry is None else np.maximum(since, self.data.entry + self.data.resolution)

    @cached_property
    def time_at_risk(self) -> float:
        """How long people were exposed to the background, on average. For final sizes, it is per outbreak."""
        if not isinstance(self.data, TimedData):
            return 1.0
        return float(f"{(self.data.end - self.at_risk_from).clip(0).mean():.12g}") or 1.0

    @cached_property
    def labels(self) -> dict[str, Labels]:
        """The parameters of this analysis, each with its labels or None."""
        every = {name: parameter.labels(self) for name, parameter in PARAMETERS.items()}
        return {name: labels for name, labels in every.items() if labels != ()}

    @cached_property
    def rows(self) -> list[str]:
        """The name of each entry of ``x``, as a summary has it."""
        return [row for name, labels in self.labels.items() for row in row_names(name, labels)]

    @cached_property
    def where(self) -> dict[str, int | slice]:
        """Each parameter's place in ``x``."""
        places: dict[str, int | slice] = {}
        for name, labels in self.labels.items():
            first = self.rows.index(row_names(name, labels)[0])
            places[name] = first if labels is None else slice(first, first + len(labels))
        return places

    def values(self, x: Array) -> dict[str, Array]:
        """The parameters by name, for ``x`` in the last dimension."""
        return {name: x[..., place] for name, place in self.where.items()}

    def all_values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """`values`, and also the parameters that this analysis lacks, where they have no effect."""
        absent = {
            name: np.full(
                (*x.shape[:-1], *[len(self.population.group_types) * (name == "lambda_G")] * bool(p.dim)), p.off
            )
            for name, p in PARAMETERS.items()
            if name not in self.labels and p.off is not None
        }
        return absent | self.values(x)

    @cached_property
    def stated(self) -> dict[str, Estimable]:
        """The numbers and priors that the assumptions carry, by row."""
        given = {f"closure_factor[{closure.name}]": closure.factor for closure in self.assumptions.closures}
        given |= self.assumptions.estimable
        for name, period in self.assumptions.periods.items():
            given |= {f"{name}_{part}": getattr(period, part) for part in ("mean", "sd") if period.estimated}
        return {row: value for row, value in given.items() if not isinstance(value, str | None)}

    def period(self, name: str, x: Array | None = None) -> Period:
        """The latent or infectious period in force at ``x``. Without ``x``, an estimated one is as observed."""
        before = getattr(self.data, "infectious_before", 0.0)
        given = self.assumptions.period(name, None if x is None else self.values(x), before)
        if given is not None and not (given.estimated and x is None):
            return given
        if not isinstance(self.data, TimedData):
            return fixed(1.0 if name == "infectious" else self.period("infectious").mean)
        if (observed := self.observed[name]) is None and given is not None and self.likelihood == "augmented":
            return fixed(self.typical_length(name))
        if observed is None:
            raise DataError(f"No {name} period was seen to its end, so its length is unknown. Give {name}=.")
        return observed

    def typical_length(self, name: str) -> float:
        """A rough length for a period, from which to start. If none was seen, the outbreak's length is a guide."""
        if (
            self.likelihood != "augmented"
            or self.observed[name]
            or not getattr(self.assumptions.period(name), "estimated", False)
        ):
            return self.period(name).mean
        times = getattr(self.data, getattr(self.data, "recorded_at", ""))
        return float(np.nanmax(times - least_by(self.design.clusters(self.population), times))) / 8 or 1.0

    @cached_property
    def observed(self) -> dict[str, Period | None]:
        assert isinstance(self.data, TimedData)
        seen = {name: self.data.durations(name)[1:] for name in ("latent", "infectious")}
        length, ended = seen["infectious"]
        if ended.any() and not length.any():
            if not self.data.resolution:
                raise DataError(
                    "Every removal is at the instant of its onset, so nobody was ever infectious. If the times are "
                    "days, give resolution=1; if the removals are not known, give columns={'removal': None}."
                )
            seen["infectious"] = length + self.data.resolution / 3, ended  # as for `stop`
        return {name: observed_period(length, ended) if ended.any() else None for name, (length, ended) in seen.items()}

    def vector(self, rates: Rates) -> np.ndarray:
        """The ``x`` of these rates."""
        if estimated := [name for name, period in self.assumptions.periods.items() if period.estimated]:
            raise ValueError(f"The {estimated[0]} period must be known here: give em.Gamma numbers, not priors.")
        if rates.background and not self.has_background:
            raise ValueError(NO_BACKGROUND)
        values = self.assumptions.values(rates)
        warn_of_unused(self.design, self.levels, self.assumptions, values)
        return np.concatenate([np.ravel(values[name]) for name in self.labels])

    def rates(self, x: np.ndarray) -> Rates:
        """The rates in ``x``, without the numbers that the assumptions carry themselves."""
        found: dict[str, object] = {}
        for name in {f.name for f in fields(Rates)} & set(self.labels):
            labels, value = self.labels[name], x[self.where[name]]
            own = {row for row, stated in self.stated.items() if isinstance(stated, Real)}
            if labels is None:
                found[name] = value
            else:
                found[name] = {k: v for k, v in zip(labels, value, strict=True) if f"{name}[{k}]" not in own}
        return Rates(**found)  # type: ignore[arg-type]

    def describe(self) -> dict[str, str]:
        """The assumptions, as headings and short texts."""
        assumptions, design = self.assumptions, self.design
        facts = {"design": f"{design.name}: {design.meaning}", "likelihood": self.likelihood}
        if not self.population.has_households:
            facts["households"] = "none, so everyone lives alone"
        for name in ("latent", "infectious") if self.data.timed else ("infectious",):
            stand_ins = {"serial_interval", "incubation" if name == "latent" else "infectiousness_profile"}
            if not stand_ins & set(assumptions.periods):
                try:
                    facts[f"{name} period"] = str(assumptions.periods.get(name) or self.period(name))
                except DataError:
                    facts[f"{name} period"] = "unknown"
        for name in PERIODS:
            if name in assumptions.periods and name not in ("latent", "infectious"):
                per_case = "; rates are per case" * (name != "incubation")
                facts[name.replace("_", " ")] = f"{assumptions.periods[name]}{per_case}"
        facts |= {
            name.replace("_", " "): str(assumptions.covariates[name])
            for name in FORMULAS
            if assumptions.covariates[name]
        }
        if (exponent := assumptions.size_exponent) is not None:
            how = f"{exponent:g}" if isinstance(exponent, Real) else "estimated"
            facts["size exponent"] = f"{how}; lambda_H and p_H are for households of two"
        for name in ("detection", "undetected_infectivity"):
            if (value := assumptions.estimable.get(name)) is not None:
                facts[name.replace("_", " ")] = f"{value:g}" if isinstance(value, Real) else "estimated"
        if self.likelihood == "augmented" and design.has_index_cases and not self.has_background:
            facts["first case"] = (
                "nobody is taken to have been infected before the index case, who was recorded"
                if design.closed
                else "whoever brought the infection home is taken to have been recorded"
            )
        if assumptions.varying:
            facts["varying"] = f"each {assumptions.varying} has its own rate, and lambda_G is their median"
        if assumptions.background_incidence:
            facts["background incidence"] = "follows the series given, scaled to a mean of 1"
        if assumptions.closures:
            facts["closures"] = assumptions.calendar.describe()
        return facts


def warn_of_unused(
    design: Design, levels: tuple[Level, ...], assumptions: Assumptions, values: Mapping[str, np.ndarray]
) -> None:
    every = zip(assumptions.population.levels, assumptions.by_route(values), strict=False)
    if unused := [level.rate for level, rate in every if rate and level not in levels]:
        warn(
            f"{listed(unused)} is not used with design={design.name!r}, where households do not infect each other. "
            "Infection from outside is Rates(background=)."
        )


def _choose_likelihood(data: Data, name: str | None, without_exact: str | None, hidden: str) -> tuple[Data, str]:
    valid = (*LIKELIHOODS[data.kind], "augmented")
    if name not in (None, *valid):
        hint = " For final sizes, pass data.final_size()." if name in LIKELIHOODS["final_size"] else ""
        raise ValueError(f"{unknown(f'likelihood for {data.kind} data:', name, valid)}{hint}")
    if data.timed and hidden and name == valid[0]:
        raise ValueError(f"likelihood={name!r} cannot allow for {hidden}. Leave it out, or give 'augmented'.")
    if data.timed:
        return data, "augmented" if hidden else name or valid[0]
    data, name = _for_final_sizes(data, "exact" if name == "augmented" else name, without_exact)
    return data, "augmented" if hidden and name == "exact" and data.study_design.closed else name


def _for_final_sizes(data: Data, name: str | None, without_exact: str | None) -> tuple[Data, str]:
    if len(data.study_design.levels(data.population, timed=False)) == 1 and not data.study_design.closed:
        return data, "exact"  # separate households, for which nothing needs approximating
    if data.study_design.closed:
        if name is None and data.population.group_types and without_exact:
            raise ValueError(f"For final sizes with groups, name the likelihood. {without_exact}")
        return data, name or ("exact" if data.population.group_types else "pseudo")
    if name == "exact" and data.design_basis == "stated":
        raise ValueError("likelihood='exact' needs a whole population, and design='sample' is not one. Leave it out.")
    return (replace(data, design="population"), name) if name == "exact" else (data, "pseudo")


def whole_day_onsets(data: Data) -> OnsetData:
    """The onsets alone, which are all that a serial interval uses."""
    if not isinstance(data, OnsetData):
        raise ValueError(
            "serial_interval= is for onsets alone. Pass data.onsets(resolution=1), or read with kind='onsets'."
        )
    times = [t for t in (data.onset, data.since, data.until, data.coprimary) if t is not None]
    if data.resolution not in (0, 1) or any((np.nan_to_num(t) % 1).any() for t in times):
        raise DataError(
            "serial_interval= is for times in whole days, and these are not. Round them down "
            "(data.onsets(resolution=1)), "
            "or give latent= and infectious=."
        )
    if data.recorded_at == "removal":
        raise DataError(
            "serial_interval= needs onsets, and these data have only removals. Give latent= and infectious=."
        )
    unrecorded = np.full(len(data.population), np.nan)
    data = replace(data, source={name: text for name, text in data.source.items() if name != "whole numbers"})
    return replace(
        data, resolution=1.0, removal=unrecorded, fill_removal=True, infectious_before=0.0, infectious_after=0.0
    )
