"""What a study does with each outbreak. A replicate depends on the plan and its own number, and on nothing else."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from epimix.data import CompleteData, Data
from epimix.errors import expecting
from epimix.inference.diagnostics import posterior_rows
from epimix.inference.layout import Derived
from epimix.inference.parameters import Parameters, Priors
from epimix.inference.sampling import fit
from epimix.likelihoods.setting import Setting
from epimix.periods import as_period
from epimix.population import Population
from epimix.rates import Rates
from epimix.results.tables import summary_table
from epimix.simulation.outbreak import MAX_ATTEMPTS, Introductions, Process
from epimix.studies.outcome import RANKS

VIEWS = ("complete", "onsets", "exact", "pseudo")
MAX_R_HAT, MIN_ESS, MAX_DIVERGING = 1.05, 100, 0.01  # a replicate's limits: over hundreds, 1.01 is passed by chance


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
    assumptions: dict[str, Any] = field(default_factory=dict)
    sampling: dict[str, int] = field(default_factory=dict)

    def parameters(self) -> Parameters:
        """The model of a finished outbreak in this population, whoever falls ill."""
        never, nobody = np.full(len(self.population), np.nan), np.zeros(len(self.population), bool)
        times: dict[str, Any] = {"infection": never, "onset": never, "removal": never}
        empty = CompleteData(population=self.population, case=nobody, index_case=nobody, **times)
        return Parameters(Setting.of(empty, self.assumptions), self.priors)

    def check(self) -> None:
        """Refuse now what would make every replicate fail."""
        setting = self.parameters().setting
        for name in ("latent", "infectious"):
            as_period(self.assumptions[name], name, known=True)
        for rates in self.rates or ():
            setting.vector(rates)
        for view in {"exact", "pseudo"} & set(self.views):
            Setting.of(setting.data.final_size(), self.assumptions | {"likelihood": view})

    def describe(self) -> dict[str, Any]:
        """Everything that affects the results, as plain values."""
        parameters = self.parameters()
        setting, people = parameters.setting, pd.util.hash_pandas_object(self.population.to_frame())
        return {
            "population": hashlib.sha256(people.to_numpy().tobytes()).hexdigest(),
            "rates": "prior" if self.rates is None else [vars(rates) for rates in self.rates],
            **{name: getattr(self, name) for name in ("views", "seed", "min_cases", "index_cases", "resolution")},
            "priors": parameters.describe(),
            "prior_numbers": [prior.numbers for prior in parameters.priors],
            "periods": [setting.period(name).record() for name in ("latent", "infectious")],
            "formulas": [setting.susceptibility.formula, setting.infectivity.formula],
            "closures": [closure.record() for closure in setting.closures],
            "sampling": self.sampling,
        }

    def simulate(self, scenario: int, number: int) -> tuple[CompleteData, dict[str, float]]:
        """An outbreak that took off, and the true value of each parameter."""
        parameters, rng = self.parameters(), np.random.default_rng([self.seed, scenario, number])
        setting = parameters.setting
        for _ in range(MAX_ATTEMPTS):
            if self.rates is None:  # drawn again after a rejection, so that the prior stays the right one
                x = parameters.layout.slots(parameters.quantiles(rng.random(len(parameters.names))))
            else:
                x = setting.vector(self.rates[scenario])
            periods = setting.period("latent"), setting.period("infectious")
            process = Process(
                self.population,
                setting.rates(x),
                *periods,
                setting.susceptibility,
                setting.infectivity,
                setting.closures,
            )
            index = Introductions.at_zero(rng.choice(len(self.population), self.index_cases, replace=False))
            if (outbreak := process.run(index, rng)).case.sum() >= self.min_cases:
                return outbreak, {name: float(v[0]) for name, v in Derived(setting).rows(x[None]).items()}
        raise ValueError(f"None of {MAX_ATTEMPTS:,} outbreaks reached min_cases={self.min_cases}.")

    def view(self, outbreak: CompleteData, view: str) -> Data:
        if view in ("exact", "pseudo"):
            return outbreak.final_size()
        return outbreak if view == "complete" else outbreak.onsets(self.resolution)

    def run(self, scenario: int, number: int, view: str) -> dict[str, Any]:
        """Simulate and fit one replicate. A failure is a result too."""
        found: dict[str, Any] = {"scenario": scenario, "outbreak": number, "view": view, "cases": None, "rows": []}
        seed = int(np.random.SeedSequence([self.seed, scenario, number, VIEWS.index(view)]).generate_state(2)[1])
        try:
            outbreak, truth = self.simulate(scenario, number)
            found["cases"] = int(outbreak.case.sum())
            with expecting():
                options = self.assumptions | self.sampling | {"priors": self.priors, "likelihood": view}
                result = fit(self.view(outbreak, view), **options, seed=seed, cores=1, progressbar=False)
        except Exception as error:  # whatever it is, it is counted and shown
            return found | {"status": "failed", "message": f"{type(error).__name__}: {error}", "correlation": None}
        table, draws = summary_table(result), {name: v.ravel() for name, v in posterior_rows(result).items()}
        for name, row in table.to_dict("index").items():
            spaced = draws[name][np.arange(RANKS - 1) * len(draws[name]) // (RANKS - 1)]
            found["rows"].append(
                {"parameter": name, "truth": truth[name], **row, "rank": int((spaced < truth[name]).sum())}
            )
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
