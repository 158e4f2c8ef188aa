"""Sentences on how a fit differs from the earlier one whose analysis file it was made from."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.answers.instantaneous import instantaneous_reproduction_number
from epimix.cli.analysis_file.keys import flag_name
from epimix.cli.analysis_file.recipe import Recipe
from epimix.cli.analysis_file.text import ATTRIBUTE, parse_recipe
from epimix.errors import expecting
from epimix.posterior.fit import Fit
from epimix.posterior.storage import load
from epimix.posterior.tables import summarise, summary_table
from epimix.reporting import calendar, sentences, wording
from epimix.reporting.findings import Findings
from epimix.utils.files import undefused

MOST_ROUTES = 3
_ESTIMATES = {
    "R_star": ("R*", wording.rounded),
    "p_H": ("The chance that a case infects a given housemate", wording.percent),
}


@dataclass
class Earlier:
    """What is known of an earlier fit. A table that it did not leave is empty."""

    recipe: Recipe | None = None
    cases: int | None = None
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)
    shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    forecast: pd.DataFrame = field(default_factory=pd.DataFrame)
    nowcast: pd.DataFrame = field(default_factory=pd.DataFrame)
    fit: Fit | None = None
    gaps: list[str] = field(default_factory=list)  # sentences on what cannot be compared

    @classmethod
    def beside(cls, written: Recipe) -> Earlier:
        """Read the results in an analysis file's folder. If they are damaged, that must not cost the new fit."""
        earlier = cls()
        if written.version is not None and set(written.all_files()) <= set(written.checksums):  # as a fit writes it
            earlier.recipe = written
        if not (written.folder / "posterior.nc").is_file():
            return earlier
        try:
            earlier._read_results(written)
        except (ValueError, KeyError, OSError):
            return cls(earlier.recipe, gaps=["The earlier results could not be read, so the answers are not compared."])
        return earlier

    def _read_results(self, written: Recipe) -> None:
        folder = written.folder
        fit = Fit.of(load(folder))
        # The file may have been edited since. The result's own copy says what was really fitted.
        stored = fit.groups["posterior"].attrs.get(ATTRIBUTE)
        if stored is None:
            self.recipe = None
            self.gaps.append("The earlier results do not record their files and options, so those are not compared.")
        else:
            self.recipe = parse_recipe(stored, written.keys, folder)
        self.fit = fit
        self.cases = _cases(fit)
        self.estimates = summary_table(fit.result)
        if (folder / "attribution.csv").is_file():
            shares = pd.read_csv(folder / "attribution.csv", converters={"route": undefused}, index_col="route")
            self.shares = shares[["mean", "sd", "lower", "upper"]].astype(float)
        if (folder / "forecast.csv").is_file():
            self.forecast = _forecast_total(pd.read_csv(folder / "forecast.csv"))
        if (folder / "nowcast.csv").is_file():
            self.nowcast = _total(pd.read_csv(folder / "nowcast.csv"))


def changes(earlier: Earlier, recipe: Recipe, findings: Findings) -> list[str]:
    """Return the headline answers beside the earlier ones, and then what is new in the files and the options."""
    said = []
    if earlier.cases is not None:
        said += _changed_answers(earlier, findings) or ["The headline answers are the same as before."]
    if earlier.recipe is not None:
        inputs = _changed_inputs(earlier.recipe, recipe.seen_from(earlier.recipe.folder))
        said += inputs or ["The files and the options are the same as before."]
    return said + earlier.gaps


def _changed_inputs(earlier: Recipe, now: Recipe) -> list[str]:
    """Return a sentence for each option or file that differs between two recipes in one folder."""
    said = []
    for name in dict.fromkeys(["data", *now.keys]):
        if _shown(earlier, name) != _shown(now, name):
            said.append(_changed_option(name, earlier, now))
        for old_path, new_path in zip(earlier.files(name), now.files(name), strict=False):
            file = Path(new_path).name
            if file == Path(old_path).name and earlier.checksums.get(old_path) != now.checksums[new_path]:
                said.append(f"The contents of {file} have changed.")
    if earlier.version != now.version:
        said.append(f"This is epimix {now.version}, and the earlier results are from {earlier.version}.")
    return list(dict.fromkeys(said))


def _shown(recipe: Recipe, name: str) -> str | None:
    """Return an option as a reader sees it, or None if it is not given. Files go by name, wherever they are kept."""
    if name not in recipe.values:
        return None
    named = recipe.with_paths(lambda path: Path(path).name)
    return " and ".join(named.texts(name))


def _changed_option(name: str, earlier: Recipe, now: Recipe) -> str:
    old = _shown(earlier, name)
    new = _shown(now, name)
    flag = flag_name(name)
    if name == "data":
        return f"The data are now {new}, and were {old}."
    if old is not None and new is not None:
        return f"{flag} is now {new}, and was {old}."
    if now.keys[name].kind is not bool:
        flag += f" {new or old}"
    if old is None:
        return f"{flag} was added."
    return f"{flag} was taken away."


def _changed_answers(earlier: Earlier, findings: Findings) -> list[str]:
    """Return a sentence for each headline answer that both fits give, unless it reads the same."""
    said = []
    cases = _cases(findings.fit)
    if cases != earlier.cases:
        said.append(f"There are now {cases:,} cases in the data, and there were {earlier.cases:,}.")
    said += _changed_outlook(earlier, findings)
    said += _changed_shares(earlier.shares, findings)
    for name, (subject, written) in _ESTIMATES.items():
        if name in earlier.estimates.index and name in findings.estimates.index:
            old = written(wording.row_of(earlier.estimates, name))
            new = written(wording.row_of(findings.estimates, name))
            if old != new:
                said.append(f"{subject} is now {new}, and was {old}.")
            break  # the first that they have is the headline
    return said


def _changed_outlook(earlier: Earlier, findings: Findings) -> list[str]:
    """Return sentences on a running outbreak's cases so far, its growth and its forecast."""
    analysis = findings.fit.analysis
    then_and_now = {
        "The number ill so far": (_range(earlier.nowcast), _range(_total(findings.nowcast))),
        "R_t": (_earlier_growth(earlier.fit, findings), _growth(analysis, findings.weekly)),
        f"The forecast for the next {wording.span(sentences.HORIZON, analysis)}": (
            _range(earlier.forecast),
            _range(_forecast_total(findings.forecast)),
        ),
    }
    return [
        f"{subject} is now {new}, and was {old}."
        for subject, (old, new) in then_and_now.items()
        if old and new and old != new
    ]


def _earlier_growth(earlier: Fit | None, findings: Findings) -> str:
    """Work out the earlier fit's R_t again, just as its report did. No file holds it."""
    if earlier is None or findings.weekly.empty or not calendar.is_running(earlier.analysis):
        return ""
    try:
        with expecting():  # the earlier report gave its warnings
            weekly = instantaneous_reproduction_number(earlier.result, width=calendar.WEEK, draws=findings.draws)
    except ValueError:
        return ""
    return _growth(earlier.analysis, weekly)


def _growth(analysis: Analysis, weekly: pd.DataFrame) -> str:
    latest = None if weekly.empty else calendar.last_week(analysis, weekly)
    if latest is None:
        return ""
    return wording.rounded(latest)


def _changed_shares(earlier: pd.DataFrame, findings: Findings) -> list[str]:
    """Return a sentence on the routes that now have the largest shares, if any of those has changed."""
    if earlier.empty or findings.shares.empty:
        return []
    largest = findings.shares.sort_values("mean", ascending=False).head(MOST_ROUTES)
    parts = []
    has_changed = False
    for route, row in largest.iterrows():
        new = wording.percent(row)
        old = "not counted"
        if route in earlier.index:
            old = wording.percent(wording.row_of(earlier, route))
        has_changed |= old != new
        parts.append(f"{sentences.place(findings.fit.analysis, str(route))} is now {new}, and was {old}")
    if not has_changed:
        return []
    return [f"The share of infections {'; '.join(parts)}."]


def _cases(fit: Fit) -> int:
    return int(fit.analysis.data.case.sum())


def _forecast_total(table: pd.DataFrame) -> pd.DataFrame:
    """Return the cases forecast with no intervention, as one row. ``epimix forecast`` may have used another horizon."""
    if table.empty or table["time"].nunique() != sentences.HORIZON:
        return pd.DataFrame()
    return _total(table[table["scenario"] == "baseline"])


def _total(table: pd.DataFrame) -> pd.DataFrame:
    """Summarise the cases of a forecast or a nowcast over all its days, as one row."""
    if table.empty:
        return pd.DataFrame()
    totals = table.groupby("draw")["cases"].sum().to_numpy()
    return summarise({"total": totals}, 0.95)[["median", "lower", "upper"]].round().astype(int)


def _range(total: pd.DataFrame) -> str:
    if total.empty:
        return ""
    row = wording.row_of(total, "total")
    return f"{row['median']:,} ({row['lower']:,} to {row['upper']:,})"
