"""Everything that the report and the terminal say about a fit: its main answers, and what casts doubt on them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.analysis.parameters import is_headline
from epimix.analysis.timeframe import Timeframe
from epimix.answers import checks
from epimix.answers.attack_rates import commonest_sizes, secondary_attack_rate
from epimix.answers.by_type import mixing_types, who_infected_whom
from epimix.answers.diagnosis.checking import DRAWS, diagnose
from epimix.answers.diagnosis.columns import require_same_data
from epimix.answers.diagnosis.results import Diagnosis
from epimix.answers.diagnosis.scope import Scope
from epimix.answers.ending import end_of_outbreak
from epimix.answers.forecast import counterfactual, forecast
from epimix.answers.instantaneous import instantaneous_reproduction_number
from epimix.answers.nowcast import nowcast
from epimix.answers.offspring import superspreading
from epimix.answers.present import recent_infections
from epimix.answers.reproduction import secondary_cases
from epimix.answers.residuals import residual_drift
from epimix.answers.sources import by_route, infections_by_route
from epimix.answers.statistics import SIZE_TREND
from epimix.data import Data
from epimix.errors import Finding, Severity, expecting
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summarise, summary_table
from epimix.reporting import calendar, sentences, trust
from epimix.reporting.wording import MOST_EFFECTS, meaning, number
from epimix.simulation.interventions import Lift
from epimix.utils.types import Result

MOST_DRAWS = 200  # for an answer
FEWEST_DRAWS = 20
MOST_PEOPLE_DRAWS = 4_000_000  # which bounds the time that a large population takes
REPLICATES = 250  # for the predictive check; under 200 could flag nothing
# Up to this many people, a forecast has as many draws as `forecast` takes by default, and so the same figures.
FULL_FORECAST_PEOPLE = 5000
FULL_FORECAST_DRAWS = 400
ENDING_DRAWS = 5  # for each of the forecast's, which again makes the default
NEAR_THE_END = 0.05  # the chance of no case in the forecast, from which the outbreak's end is worked out
FEWEST_ENDINGS = 100  # draws, which can show that the chance of being over is small
FEWEST_RECENT = 3  # infections, in most draws, of which shares by route are given
MOST_PEOPLE_EXAMINED = 2_000_000  # in all the replicates with which the assumptions are checked
MOST_WINDOWS = 150  # of R_t. An outbreak of more days than this is followed by the week.
MOST_TYPES = 5  # whose pairs get a row each in a table
DRIFT_LIMIT = 1.2  # times the residuals' 95% band, which makes it their 99% band


@dataclass
class Findings:
    """A fit's main answers and its findings. An answer that this kind of fit cannot give is an empty table.

    Attributes
    ----------
    estimates
        The headline rows of `summary`, each with its ``meaning``.
    findings
        What a reader should know, the gravest first. Flagged checks lead their equals, the likeliest first.
    shares, attack_rates, secondary, forecast, predicted
        The tables of `attribution`, `secondary_attack_rate`, `secondary_cases`, `forecast` and `predictive_check`.
    nowcast, ending
        Those of `nowcast`, with late reports, and of `end_of_outbreak`, if there may well be no further case.
    over_time, weekly
        That of `instantaneous_reproduction_number`, if more than closures is on the calendar or reports come late, and
        the same by week if the outbreak is running.
    recent, recent_shares
        In a running outbreak, the last week's infections by draw and route, and their shares unless they are very few.
    lifted
        The rows of `counterfactual` that lift each closure in turn, if those are few.
    counts
        The number of infections by draw and route.
    superspreading
        With ``dispersion=``, the table of `superspreading`.
    by_type
        The table of `who_infected_whom` for each column in ``mixing=``.
    attack_rates_by_type
        That of `secondary_attack_rate` by pair of types, if ``mixing=`` acts at home and the pairs are few.
    diagnosis
        The checks of the assumptions.
    robustness
        The table of `robustness`, if the caller has one.
    changes
        Sentences on what changed since earlier results, if the caller has those.
    """

    fit: Fit
    estimates: pd.DataFrame
    findings: list[Finding]
    shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    attack_rates: pd.DataFrame = field(default_factory=pd.DataFrame)
    secondary: pd.DataFrame = field(default_factory=pd.DataFrame)
    forecast: pd.DataFrame = field(default_factory=pd.DataFrame)
    nowcast: pd.DataFrame = field(default_factory=pd.DataFrame)
    ending: pd.DataFrame = field(default_factory=pd.DataFrame)
    predicted: pd.DataFrame = field(default_factory=pd.DataFrame)
    over_time: pd.DataFrame = field(default_factory=pd.DataFrame)
    weekly: pd.DataFrame = field(default_factory=pd.DataFrame)
    recent: pd.DataFrame = field(default_factory=pd.DataFrame)
    recent_shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    lifted: pd.DataFrame = field(default_factory=pd.DataFrame)
    counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    superspreading: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_type: list[pd.DataFrame] = field(default_factory=list)
    attack_rates_by_type: pd.DataFrame = field(default_factory=pd.DataFrame)
    diagnosis: Diagnosis = field(default_factory=lambda: Diagnosis([], {}))
    robustness: pd.DataFrame = field(default_factory=pd.DataFrame)
    changes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, idata: Result, var_name: str | None = None, *, data: Data | None = None) -> Findings:
        """Work out the answers for a result, and check it. ``data`` are as for `diagnose`."""
        fit = Fit.of(idata, var_name)
        table = summary_table(fit.result)
        estimates = table.loc[[row for row in table.index if is_headline(row)]]
        estimates = estimates.assign(meaning=[meaning(row, fit.analysis) for row in estimates.index])
        # A mere note is no warning, and the sentences say the same.
        warnings = [finding for finding in checks.findings(idata, fit) if finding.severity > Severity.NOTE]
        found = cls(fit, estimates, warnings)
        with expecting():  # their warnings are among the findings already
            found._check_assumptions(data)
            found._attribute()
            found._attribute_lately()
            found._lift_closures()
            found._count_infections()
            found._compare_people()
            found._follow_over_time()
            found._nowcast()
            found._forecast()
            found._check_timing()
            found._check_by_simulation()
        found.findings = trust.weighed(found.findings, found.diagnosis)
        return found

    @property
    def notes(self) -> list[str]:
        """The findings, as people read them."""
        return [str(finding) for finding in self.findings]

    @property
    def draws(self) -> int:
        """How many draws an answer may use, if each costs time for every person."""
        affordable = MOST_PEOPLE_DRAWS // len(self.fit.analysis.population)
        return int(np.clip(affordable, FEWEST_DRAWS, MOST_DRAWS))

    @property
    def forecast_draws(self) -> int:
        """How many draws a nowcast or a forecast may use."""
        if len(self.fit.analysis.population) <= FULL_FORECAST_PEOPLE:
            return FULL_FORECAST_DRAWS
        return self.draws

    @property
    def chance_of_no_case(self) -> float:
        """The share of the forecast's draws that have no case."""
        return float((self.forecast.groupby("draw")["cases"].sum() == 0).mean())

    @property
    def main_attack_rates(self) -> pd.DataFrame:
        """The rows of ``attack_rates`` that are shown: those for the sizes in which most people live."""
        return commonest_sizes(self.attack_rates, self.fit.analysis.snapshot.population)

    @property
    def shows_little_spread(self) -> bool:
        """Whether common sources or importation may explain next to all the infections."""
        return calendar.shows_little_spread(self.fit.analysis, self.counts)

    def _check_assumptions(self, data: Data | None) -> None:
        """Test the assumptions, with fewer replicates in a large population, and not at all in a vast one."""
        analysis = self.fit.analysis
        affordable = MOST_PEOPLE_EXAMINED // len(analysis.population)
        if affordable < checks.FEWEST_REPLICATES:
            reason = "with so many people it takes minutes, so it is left to em.check_assumptions"
            self.diagnosis = Diagnosis([], Scope.of(analysis, data).given_up(reason).unchecked)
            return
        if data is not None:
            require_same_data(self.fit, data)
        try:
            self.diagnosis = diagnose(self.fit, data, draws=min(affordable, DRAWS))
        except ValueError as error:  # which must not cost the fit its report
            self.findings.append(Finding("no_diagnosis", f"The assumptions were not checked. {error}"))

    def _attribute(self) -> None:
        """Work out the shares by route, if more than one route is open."""
        rates = self.fit.x[:, self.fit.analysis.route_entries]
        open_routes = np.count_nonzero(rates.any(axis=0))
        if open_routes < 2:
            return
        analysis = self.fit.analysis
        latent = None if analysis.data.timed else analysis.period("latent")
        try:
            counts = infections_by_route(self.fit, self.draws, seed=0, latent=latent)
            self.shares = by_route(analysis, counts, 0.95, latent, share=True)
        except ValueError as error:
            self.findings.append(Finding("no_attribution", f"Infections were not attributed to routes. {error}"))
            return
        self.counts = pd.DataFrame(counts, columns=analysis.route_names)

    def _attribute_lately(self) -> None:
        """Work out the routes of the last week's infections, if the outbreak is running."""
        if self.shares.empty or not calendar.is_running(self.fit.analysis):
            return
        try:
            self.recent = recent_infections(self.fit, calendar.WEEK, self.draws)
        except ValueError as error:
            self.findings.append(Finding("no_attribution", f"Recent infections were not attributed. {error}"))
            return
        totals = self.recent.sum(axis=1)
        if totals.median() >= FEWEST_RECENT:
            shares = self.recent.div(totals, axis=0).dropna()
            draws = {route: shares[route].to_numpy() for route in shares.columns}
            self.recent_shares = summarise(draws, 0.95).rename_axis("route")

    def _lift_closures(self) -> None:
        """Work out the cases that this outbreak would have had without each closure."""
        analysis = self.fit.analysis
        closures = analysis.assumptions.closures
        if not (0 < len(closures) <= MOST_EFFECTS and analysis.design.closed) or analysis.population.unknown:
            return
        scenarios = {f"without {closure.name}": Lift(closure.name) for closure in closures}
        try:
            self.lifted = counterfactual(self.fit.result, scenarios, draws=self.draws).drop("baseline")
        except ValueError as error:
            self.findings.append(Finding("no_counterfactual", f"The cases averted were not worked out. {error}"))

    def _count_infections(self) -> None:
        """Work out how many people one case infects, at home and in all."""
        population = self.fit.analysis.snapshot.population
        if population.household_sizes.max() > 1:
            self.attack_rates = secondary_attack_rate(self.fit.result, draws=MOST_DRAWS)
            column = _few_types_at_home(self.fit.analysis)
            if column is not None:
                self.attack_rates_by_type = secondary_attack_rate(self.fit.result, draws=MOST_DRAWS, by=column)
        if not population.unknown:
            self.secondary = secondary_cases(self.fit.result, draws=MOST_DRAWS)

    def _compare_people(self) -> None:
        """Work out how unequal the cases were, and which types infected which, if the model lets people differ."""
        analysis = self.fit.analysis
        try:
            for column in mixing_types(analysis):
                self.by_type.append(who_infected_whom(self.fit.result, by=column, draws=self.draws))
            if analysis.assumptions.dispersed:
                self.superspreading = superspreading(self.fit.result, draws=self.draws)
        except ValueError as error:
            self.findings.append(Finding("no_infectors", f"Who infected whom was not worked out. {error}"))

    def _follow_over_time(self) -> None:
        """Work out R_t by week if the outbreak is running, and in detail if more than closures change it or hide it."""
        analysis = self.fit.analysis
        changes = set(analysis.assumptions.on_calendar) - {"closures", "background_incidence"}
        try:
            if changes or analysis.assumptions.delays_reports:
                width = _window(analysis)
                self.over_time = instantaneous_reproduction_number(self.fit.result, width=width, draws=self.draws)
            if calendar.is_running(analysis):
                self.weekly = instantaneous_reproduction_number(self.fit.result, width=calendar.WEEK, draws=self.draws)
        except ValueError as error:
            self.findings.append(Finding("no_r_t", f"The reproduction number was not followed over time. {error}"))

    def _nowcast(self) -> None:
        """Work out the onsets that are still to be reported."""
        analysis = self.fit.analysis
        end = getattr(analysis.data, "end", np.inf)
        if not analysis.assumptions.delays_reports or np.ndim(end) or np.isinf(end):
            return
        try:
            self.nowcast = nowcast(self.fit.result, draws=self.forecast_draws)
        except ValueError as error:
            self.findings.append(Finding("no_nowcast", f"No nowcast could be made. {error}"))

    def _forecast(self) -> None:
        """Forecast a running outbreak, and its end if that may be near."""
        analysis = self.fit.analysis
        if analysis.population.unknown or not calendar.is_running(analysis):
            return
        try:
            self.forecast = forecast(self.fit.result, sentences.HORIZON, draws=self.forecast_draws)
        except ValueError as error:
            self.findings.append(Finding("no_forecast", f"No forecast could be made. {error}"))
            return
        assumptions = analysis.assumptions
        if self.chance_of_no_case >= NEAR_THE_END:
            self.ending = end_of_outbreak(self.fit.result, draws=ENDING_DRAWS * self.forecast_draws)
        elif analysis.has_background or assumptions.imports or assumptions.common_sources:
            # The forecast's cases may all be new introductions, in which case it is over though it is not quiet.
            self.ending = end_of_outbreak(self.fit.result, draws=FEWEST_ENDINGS)

    def _check_timing(self) -> None:
        """Add a finding if the residuals stray from what the model expects."""
        if not has_residuals(self.fit.analysis):
            return
        residuals = residual_drift(self.fit.result)
        if abs(residuals.drift).max(initial=0) > DRIFT_LIMIT * residuals.band:
            text = "The timing of cases does not fit the model well (see the residuals), so ranges may be too narrow."
            self.findings.append(Finding("timing_misfit", text, severity=Severity.MISFIT))

    def _check_by_simulation(self) -> None:
        """Make the predictive check, and add a finding if it flags anything."""
        analysis = self.fit.analysis
        try:
            self.predicted = checks.predictive_check(self.fit.result, draws=REPLICATES)
        except ValueError as error:
            if not analysis.population.unknown:  # that has its own finding
                self.findings.append(Finding("no_predictive_check", str(error)))
            return
        flagged = self.predicted[self.predicted["flagged"]]
        if flagged.empty:
            return
        features = [_beside_simulations(str(name), row) for name, row in flagged.head(MOST_EFFECTS).iterrows()]
        if len(flagged) > MOST_EFFECTS:
            features.append(f"{len(flagged) - MOST_EFFECTS} more, in the table of checks")
        text = f"The model does not reproduce these features of the data: {'; '.join(features)}."
        remedy = ""
        if SIZE_TREND in flagged.index and "size_exponent" not in analysis.labels:
            remedy = "To let the pair rate depend on household size, give size_exponent='estimate'."
        self.findings.append(Finding("predictive_misfit", text, remedy, Severity.MISFIT))


def _window(analysis: Analysis) -> float:
    """Return the length of R_t's windows: a day, or as few weeks as will keep them within `MOST_WINDOWS`."""
    timeframe = Timeframe.of(analysis.data)
    span = timeframe.end.max() - timeframe.first.min()
    if span <= MOST_WINDOWS:
        return 1.0
    return calendar.WEEK * np.ceil(span / calendar.WEEK / MOST_WINDOWS)


def _beside_simulations(name: str, row: pd.Series) -> str:
    """Name a row of the predictive check, with its figures."""
    simulated = f"{number(row['lower'])} to {number(row['upper'])}"
    return f"{name} ({number(row['observed'])}, where simulations give {simulated})"


def _few_types_at_home(analysis: Analysis) -> str | None:
    """Return the column of types on which the rate at home depends, if a table of their pairs would be short."""
    mixing = analysis.assumptions.mixing
    if mixing is None:
        return None
    for part in mixing.parts:
        if "household" in part.routes and len(part.types.labels) <= MOST_TYPES:
            return part.types.column
    return None


def has_residuals(analysis: Analysis) -> bool:
    """Say whether the timing of any infection can be checked by rescaling."""
    data = analysis.data
    return data.timed and analysis.has_density and bool((data.case & ~data.conditioned_on).any())
