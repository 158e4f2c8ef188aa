"""What a study does with each outbreak. A replicate depends on the plan and its own number, and on nothing else."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.assumptions import ESTIMABLE, FORMULAS, AssumptionKeywords, Assumptions, of_rates, with_defaults
from epimix.analysis.incidence import Series
from epimix.analysis.rates import Rates
from epimix.data import Data, TimedData
from epimix.data.population import Population
from epimix.errors import expecting
from epimix.model.joint_prior import JointPrior, prior_dict
from epimix.posterior.diagnostics import posterior_rows
from epimix.posterior.tables import summary_table
from epimix.sampling.exact.chain import structure
from epimix.sampling.run import FitKeywords, fit
from epimix.simulation.observation import Simulation
from epimix.simulation.outbreak import MAX_ATTEMPTS, with_group_ratios
from epimix.studies.folder import Replicate
from epimix.studies.outcome import RANKS
from epimix.theory.derived import Derived
from epimix.utils.types import Json, Priors

FINAL_SIZES = ("exact", "pseudo")
VIEWS = ("complete", "onsets", *FINAL_SIZES, "augmented", "removals")
MAX_R_HAT, MIN_ESS, MAX_DIVERGING = 1.05, 100, 0.01  # a replicate's limits: over hundreds, 1.01 is passed by chance


def _digest(values: np.ndarray) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()


def failure(task: tuple[int, int, str], message: str) -> Replicate:
    return Replicate(
        scenario=task[0],
        outbreak=task[1],
        view=task[2],
        cases=None,
        rows=[],
        status="failed",
        message=message,
        correlation=None,
    )


@dataclass(frozen=True)
class Plan:
    population: Population
    rates: list[Rates] | None  # None: drawn from the prior
    views: tuple[str, ...]
    seed: int
    min_cases: int
    index_cases: int
    resolution: float | None
    priors: Priors
    assumptions: AssumptionKeywords
    sampling: dict[str, int]
    design: str = "population"
    until: float | None = None
    follow_up: float | None = None
    undated: float = 0.0
    untested: float = 0.0

    def simulation(self, rates: Rates) -> Simulation:
        # What is estimated is simulated at its value in the rates.
        given = with_defaults(of_rates(rates), self.assumptions)
        assumptions = Assumptions.of(self.population, given, known=True)
        simulation = Simulation.of(assumptions, rates, self.design, self.until, self.follow_up)
        return simulation.seeded(None if self.index_cases == 1 else self.index_cases).hiding(
            self.undated, self.untested
        )

    def keywords(self, view: str) -> AssumptionKeywords:
        """Timed data choose their own likelihood, which is the augmented one if anything is hidden."""
        return self.assumptions | {"likelihood": view if view in (*FINAL_SIZES, "augmented") else None}

    def joint_prior(self) -> JointPrior:
        """The model of data like those simulated, whoever falls ill."""
        background = any(rates.background for rates in self.rates or ()) or "background" in prior_dict(self.priors)
        assumptions = Assumptions.of(self.population, self.assumptions, known=True)
        ratios = {FORMULAS[name]: dict.fromkeys(c.terms, 1.0) for name, c in assumptions.covariates.items()}
        ratios["closure_factor"] = {c.name: 1.0 for c in assumptions.closures if not isinstance(c.factor, Real)}
        numbers = {name: 1.0 for name, value in assumptions.estimable.items() if not isinstance(value, Real)}
        quiet = Rates(background=1e-300 * background, **numbers, **ratios)  # type: ignore[arg-type]
        example = self.simulation(quiet).run(np.random.default_rng(0))
        return JointPrior(Analysis.of(example, self.assumptions), self.priors)

    def check(self) -> None:
        """Refuse now what would make every replicate fail."""
        if self.resolution is not None and not 0 <= self.resolution < np.inf:
            raise ValueError(f"resolution must be a finite number of at least 0, not {self.resolution}.")
        analysis = self.joint_prior().analysis
        for rates in self.rates or ():
            analysis.vector(rates)
        for view in self.views:
            if view in FINAL_SIZES and analysis.data.timed and analysis.has_background:
                raise ValueError(
                    f"The view {view!r} is of final sizes, whose background is per outbreak and not per unit of time. "
                    "Study them apart, without until= or follow_up=."
                )
            if view not in FINAL_SIZES and not (
                analysis.data.timed and (view != "complete" or analysis.data.kind == view)
            ):
                raise ValueError(
                    f"The view {view!r} needs times that this study does not record. A serial interval gives "
                    "only onsets, "
                    "and infection from outside needs until= or follow_up=."
                )
            with expecting():
                Analysis.of(self.view(analysis.data, view), self.keywords(view))
        for scenario in range(len(self.rates or [None])):
            with expecting():
                outbreak = self.simulate(scenario, 0)[0]
                for view in self.views:
                    own = Analysis.of(self.view(outbreak, view), self.keywords(view))
                    if own.likelihood in ("exact", "augmented") and not (own.has_density or own.data.timed):
                        structure(own, own.data.case)  # which takes only some periods

    def describe(self) -> dict[str, Json]:
        """Everything that affects the results, as plain values. What format 1 lacked is left out if unused."""
        joint, people = self.joint_prior(), pd.util.hash_pandas_object(self.population.to_frame())
        analysis, assumptions = joint.analysis, joint.analysis.assumptions
        series, later = assumptions.background_incidence, ("background_ratio", "group_ratio", *ESTIMABLE)
        extras: dict[str, Json] = {
            "design": self.design if self.design != "population" else None,
            "until": self.until,
            "follow_up": self.follow_up,
            "undated": self.undated or None,
            "varying": assumptions.varying,
            "untested": self.untested or None,
            "background_risk": assumptions.covariates["background_risk"].formula,
            "background_incidence": [series.edges.tolist(), series.values.tolist()]
            if isinstance(series, Series)
            else None,
            "immune": None if assumptions.size_exponent is None else _digest(self.population.residents),
            **{name: p.record() for name, p in assumptions.periods.items() if name not in ("latent", "infectious")},
        }
        scenarios = [
            {k: v for k, v in vars(r).items() if (k not in later or v not in (None, {})) and (k, v) != ("group_sd", 0)}
            for r in self.rates or ()
        ]
        return {
            "population": _digest(people.to_numpy()),
            "rates": scenarios or "prior",
            **{name: getattr(self, name) for name in ("views", "seed", "min_cases", "index_cases", "resolution")},
            "priors": joint.describe(),
            "prior_numbers": [prior.numbers for prior in joint.priors],
            "periods": [analysis.period(name).record() for name in ("latent", "infectious")],
            "formulas": [assumptions.covariates[name].formula for name in ("susceptibility", "infectivity")],
            "closures": [closure.record() for closure in assumptions.closures],
            "sampling": self.sampling,
            **{name: value for name, value in extras.items() if value is not None},
        }

    def simulate(self, scenario: int, number: int) -> tuple[Data, dict[str, float], Priors]:
        """Data with enough cases, the true value of each parameter, and the priors under which to fit them."""
        joint, rng = self.joint_prior(), np.random.default_rng([self.seed, scenario, number])
        analysis, priors = joint.analysis, prior_dict(self.priors)
        if "background" in joint.names and "background" not in priors:
            # Its default prior depends on the follow-up, which must not change from the one that it was drawn from.
            priors["background"] = joint.priors[joint.names.index("background")].dist
        if self.rates is not None:
            x = analysis.vector(with_group_ratios(self.rates[scenario], analysis.assumptions, rng))
        fixed = None if self.rates is None else self.simulation(analysis.rates(x))
        for _ in range(MAX_ATTEMPTS):
            if self.rates is None:  # drawn again after a rejection, so that the prior stays the right one
                x = joint.pooled(joint.quantiles(rng.random(len(joint.names))), rng.normal(size=joint.groups))
            if (outbreak := (fixed or self.simulation(analysis.rates(x))).run(rng)).case.sum() >= self.min_cases:
                truth = {name: float(v[0]) for name, v in Derived(analysis).rows(x[None]).items()}
                return outbreak, truth | {"infections": float(np.asarray(outbreak.infected).sum())}, priors
        raise ValueError(
            f"None of {MAX_ATTEMPTS:,} outbreaks reached min_cases={self.min_cases}"
            f"{f' with {self.rates[scenario]}' if self.rates else ''}. "
            "Raise the rates or the index cases, or lower min_cases."
        )

    def view(self, outbreak: Data, view: str) -> Data:
        if view in FINAL_SIZES:
            return outbreak.final_size()
        assert isinstance(outbreak, TimedData)
        if view == "removals":
            return outbreak.removals(self.resolution)
        return outbreak if view == "complete" else outbreak.onsets(self.resolution)

    def run(self, scenario: int, number: int, view: str) -> Replicate:
        """Simulate and fit one replicate. A failure is a result too."""
        found = failure((scenario, number, view), "")
        seed = int(np.random.SeedSequence([self.seed, scenario, number, VIEWS.index(view)]).generate_state(2)[1])
        try:
            outbreak, truth, priors = self.simulate(scenario, number)
            found["cases"] = int(outbreak.case.sum())
            with expecting():
                options: FitKeywords = {**self.keywords(view), **self.sampling} | {
                    "priors": priors,
                    "seed": seed,
                    "cores": 1,
                }  # type: ignore[assignment]
                result = fit(self.view(outbreak, view), **options | {"progressbar": False})
        except Exception as error:  # whatever it is, it is counted and shown
            return found | {"message": f"{type(error).__name__}: {error}"}
        table, draws = summary_table(result), {name: v.ravel() for name, v in posterior_rows(result).items()}
        ties = np.random.default_rng(seed).random()  # counts can equal the truth
        for name, row in table[table.index.isin(truth)].to_dict("index").items():
            spaced = draws[name][np.arange(RANKS - 1) * len(draws[name]) // (RANKS - 1)]
            rank = (spaced < truth[name]).sum() + (name == "infections") * ties * ((spaced == truth[name]).sum() + 1)
            found["rows"].append({"parameter": name, "truth": truth[name], **row, "rank": int(rank)})
        diverging = float(result.sample_stats["diverging"].mean()) if "diverging" in result.sample_stats else 0.0
        r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
        sound = r_hat <= MAX_R_HAT and ess >= MIN_ESS and diverging <= MAX_DIVERGING
        message = "" if sound else f"R-hat {r_hat:.3f}, ESS {ess:.0f}, {diverging:.1%} divergent"
        ridge = [
            np.corrcoef(v, draws["lambda_C"])[0, 1]
            for name, v in draws.items()
            if name.startswith("lambda_G") and np.ptp(v) and np.ptp(draws["lambda_C"])
        ]
        correlation = float(np.mean(ridge)) if ridge else None
        return found | {"status": "ok" if sound else "unconverged", "message": message, "correlation": correlation}
