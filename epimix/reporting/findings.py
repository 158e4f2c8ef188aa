"""What a fit found, in plain sentences, for the top of the report and for the terminal."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from epimix.analysis.parameters import is_headline, parameter_of
from epimix.answers import checks
from epimix.answers.attack_rates import secondary_attack_rate
from epimix.answers.forecast import forecast, forecast_summary
from epimix.answers.reproduction import secondary_cases
from epimix.answers.residuals import residual_drift
from epimix.answers.sources import attribution
from epimix.data import TimedData
from epimix.data.clock import show_time
from epimix.errors import expecting
from epimix.posterior.diagnostics import posterior_rows
from epimix.posterior.fit import Fit
from epimix.posterior.tables import summary_table
from epimix.reporting.wording import count, meaning, percent, rounded, term
from epimix.utils.types import Result

HORIZON = 14
FULL_FORECAST = 5000  # people, up to which it has as many draws as `forecast` takes by default, and so the same figures
EFFECTS = {"susceptibility_ratio": "The rate of catching it", "infectivity_ratio": "The rate of passing it on"}
MOST_EFFECTS = 4  # more are left to the table
SMALL_SHARE = 0.1  # of a group or of the households, that one generation may infect if R* is to be believed


@dataclass
class Findings:
    """Whatever cannot be worked out for this kind of fit is an empty table."""

    fit: Fit
    estimates: pd.DataFrame
    notes: list[str]
    shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    attack_rates: pd.DataFrame = field(default_factory=pd.DataFrame)
    secondary: pd.DataFrame = field(default_factory=pd.DataFrame)
    predicted: pd.DataFrame = field(default_factory=pd.DataFrame)
    forecast: pd.DataFrame = field(default_factory=pd.DataFrame)
    misfit: bool = False

    @property
    def draws(self) -> int:
        return int(np.clip(4e6 / len(self.fit.analysis.population), 20, 200))

    @classmethod
    def of(cls, idata: Result, var_name: str | None = None) -> Findings:
        fit = Fit.of(idata, var_name)
        table = summary_table(fit.result)
        table = table[table.index.map(is_headline).to_numpy(bool)]
        meanings = [meaning(row, fit.analysis) for row in table.index]
        found = cls(fit, table.assign(meaning=meanings), checks.notes(idata, var_name=var_name))
        with expecting():  # their warnings are among the notes
            found._answer()
            found._check()
        return found

    def _answer(self) -> None:
        analysis, idata, draws = self.fit.analysis, self.fit.result, self.draws
        try:
            if np.count_nonzero(self.fit.x[:, : len(analysis.routes)].any(0)) > 1:  # or else there is only one answer
                self.shares = attribution(idata, draws=draws)
        except ValueError as error:
            self.notes.append(f"Infections were not attributed to routes. {error}")
        if analysis.population.household_sizes.max() > 1:
            self.attack_rates = secondary_attack_rate(idata, draws=200)
        if analysis.population.unknown:
            return
        self.secondary = secondary_cases(idata, draws=200)
        data = analysis.data
        if (
            isinstance(data, TimedData)
            and analysis.design.closed
            and data.until is not None
            and not np.ndim(data.until)
        ):
            try:
                table = forecast(idata, HORIZON, draws=400 if len(analysis.population) <= FULL_FORECAST else draws)
                self.forecast = table if table["cases"].any() else self.forecast
            except ValueError as error:
                self.notes.append(f"No forecast could be made. {error}")

    def _check(self) -> None:
        analysis, idata = self.fit.analysis, self.fit.result
        if analysis.data.timed and analysis.has_density and (analysis.data.case & ~analysis.data.conditioned_on).any():
            _, drift, band = residual_drift(idata)
            if abs(drift).max(initial=0) > 1.2 * band:  # the 99% limit
                self.misfit = True
                self.notes.append(
                    "The timing of cases does not fit the model well (see the residuals). People may differ more "
                    "than it allows, or the periods may be wrong, so the intervals may be too narrow."
                )
        try:
            self.predicted = checks.predictive_check(idata, draws=250)  # under 200 could flag nothing
        except ValueError as error:
            self.notes += [] if analysis.population.unknown else [str(error)]
            return
        if flagged := list(self.predicted.index[self.predicted["flagged"]]):
            self.misfit = True
            self.notes.append(f"The model does not reproduce these features of the outbreak: {'; '.join(flagged)}.")
            if any("resident" in name for name in flagged) and "size_exponent" not in analysis.labels:
                self.notes[-1] += " To let the pair rate depend on household size, give size_exponent='estimate'."

    def sentences(self) -> list[str]:
        parts = (self._where, self._at_home, self._effects, self._how_many, self._next, self._trust)
        return [text for part in parts if (text := part())]

    def _where(self) -> str:
        analysis, cases, text = self.fit.analysis, int(self.fit.analysis.data.case.sum()), ""
        if "infections" in self.estimates.index and self.estimates.loc["infections", "upper"] > cases:
            infected = count(self.estimates.loc["infections"])  # type: ignore[arg-type]
            text = f"About {infected} people were infected, of whom {cases:,} were recorded. "
            if isinstance(analysis.data, TimedData) and analysis.data.until is not None and analysis.design.closed:
                text += "The total includes those who were not yet ill. "
        if self.shares.empty:
            return text.strip()
        places = {
            "household": "at home",
            "background": f"outside the {'population' if analysis.design.closed else 'home'}",
        }
        homes = analysis.population.has_households or not analysis.population.group_types
        places["community"] = "in the wider community" if homes else "elsewhere in the same population"
        ranked = self.shares.sort_values("mean", ascending=False)
        parts = [f"{percent(row)} {places.get(str(route), f'in {route}')}" for route, row in ranked.iloc[:5].iterrows()]
        parts[0] = parts[0].replace(") ", ") happened ", 1)
        parts += [f"the rest in {len(ranked) - 5} other settings"] * (len(ranked) > 5)
        aside = " (index cases aside)" * analysis.design.has_index_cases
        return f"{text}Of the infections{aside}, {', '.join(parts[:-1])} and {parts[-1]}."

    def _at_home(self) -> str:
        population = self.fit.analysis.population
        if self.attack_rates.empty:
            return (
                ""
                if population.has_households or self.shares.empty
                else "Households are not known, so those shares include any spread at home."
            )
        sizes = population.residents[population.household_sizes > 1]
        size = int(np.quantile(sizes, 0.5, method="lower"))
        return (
            f"When one person brings it into a typical household, of {size}, spread at home infects "
            f"{percent(self.attack_rates.loc[size])} of the others: the secondary attack rate."  # type: ignore[arg-type]
        )

    def _effects(self) -> str:
        sentences = []
        for name, what in EFFECTS.items():
            rows = self.estimates[self.estimates.index.str.startswith(f"{name}[")].query("lower < upper")
            if 0 < len(rows) <= MOST_EFFECTS:
                parts = (f"by {rounded(row)} {term(str(label))}" for label, row in rows.iterrows())
                sentences.append(f"{what} is multiplied {', and '.join(parts)}.")
        return " ".join(sentences)

    def _how_many(self) -> str:
        analysis, text = self.fit.analysis, ""
        if len(self.secondary):
            where = "" if "lambda_C" in analysis.labels else " at home"
            text = (
                f"If nobody is immune, one case directly infects {rounded(self.secondary.loc['total'])} people{where}. "  # type: ignore[arg-type]
            )
        rows = {row: v for row, v in posterior_rows(self.fit.result).items() if parameter_of(row) == "R_star"}
        if not rows:
            return (
                text + "These data say nothing of spread between households." * ("lambda_C" not in analysis.labels)
            ).strip()
        if not self.r_star_holds:
            return f"{text}The groups or the population are too small for the threshold R* to mean much here."
        if len(rows) > 1:
            above = sum((v > 1).mean() > 0.5 for v in rows.values())
            return (
                f"{text}Large outbreaks can probably happen (R* is above 1) in {above} of the {len(rows)} populations."
            )
        chance, each = (
            (next(iter(rows.values())) > 1).mean(),
            "affected household" if analysis.population.has_households else "case",
        )
        new = "" if analysis.population.has_households else ", if every contact was with someone new"
        odds = "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
        return (
            f"{text}Early on, each {each} led to {rounded(self.estimates.loc[next(iter(rows))])} more (R*){new}. "  # type: ignore[arg-type]
            f"Large outbreaks need that to be above 1, which has a probability of {odds}."
        )

    @property
    def r_star_holds(self) -> bool:
        """R* takes every contact outside the home to be with someone new."""
        analysis, x = self.fit.analysis, np.median(self.fit.x, axis=0)
        population, r_star = (
            analysis.population,
            self.estimates["median"][self.estimates.index.str.startswith("R_star")].max(),
        )
        homes = len(population.household_labels) / max(len(population.outbreak_labels), 1)
        contacts = x[: len(analysis.levels)] * analysis.period("infectious", x).mean
        crowding = [
            made * level.weight[level.unit >= 0].mean()
            for made, level in zip(contacts, analysis.levels, strict=True)
            if level.rate != "lambda_H" and analysis.design.closed
        ]
        return bool(max([r_star / homes, *crowding]) <= SMALL_SHARE)

    def _next(self) -> str:
        if self.forecast.empty:
            return ""
        data, row = self.fit.analysis.data, forecast_summary(self.forecast).loc["baseline"]
        assert isinstance(data, TimedData)
        days = "days after day" if self.fit.analysis.assumptions.whole_days else "units of time after time"
        last = show_time(float(np.max(data.end)) - data.resolution, data.origin)
        span = f"{HORIZON} {days if data.origin is None else 'days after'} {last}"
        expected = "{median:,.0f} ({lower:,.0f} to {upper:,.0f})".format_map(dict(row))
        return f"If nothing changes, expect {expected} new cases in the {span}."

    def _trust(self) -> str:
        analysis = self.fit.analysis
        among = " among those whose outcome is known" if analysis.data.unknown_outcome.any() else ""
        missed = "" if analysis.assumptions.misses_cases else f", and assume that no case was missed{among}"
        text = f"Ranges are 95% credible intervals{missed}."
        if any("Do not rely" in note or "do not rely" in note for note in self.notes):
            return f"Do not rely on these numbers: the sampler has not converged. {text}"
        if self.misfit:
            return f"{text} Treat them as rough: the model does not fit these data in every respect (see the warnings)."
        verdict = "" if self.predicted.empty else " The model passes its checks against these data."
        return (
            text
            + verdict
            + f" Read the {len(self.notes)} warnings.".replace(" 1 warnings", " warning") * bool(self.notes)
        )
