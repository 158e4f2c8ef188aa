"""Testing each assumption of a fit, and weighing the causes together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from epimix.analysis.analysis import Analysis
from epimix.answers.checks import FEWEST_REPLICATES, replicates
from epimix.answers.diagnosis.advice import advice
from epimix.answers.diagnosis.columns import require_same_data
from epimix.answers.diagnosis.departures import Examined, Examiner
from epimix.answers.diagnosis.regression import Term
from epimix.answers.diagnosis.results import LOOKS_FOR, Check, Diagnosis
from epimix.answers.diagnosis.scope import Scope
from epimix.answers.diagnosis.weighing import STILL_NEEDED, Null, Sign, Weighing
from epimix.data import Data, TimedData
from epimix.posterior.fit import Fit
from epimix.simulation.replicate import as_value, cases_in
from epimix.utils.progress import announced
from epimix.utils.types import Result, Seed

DRAWS = 100
OFTEN_SEEN = 3.5  # standard errors, at which a change in contacts is flagged about half the time
FALL_THAT_MATTERS = 0.4
FEW_TOOK_OFF = "too few simulated outbreaks took off"


@announced("Checking the assumptions")
def check_assumptions(
    idata: Result, *, data: Data | None = None, draws: int = DRAWS, seed: Seed = 0, var_name: str | None = None
) -> pd.DataFrame:
    """Say which assumption of a fit the data contradict, and which keyword relaxes it. Nothing is fitted again.

    It looks for a change in contacts, superspreading, missed cases, late reports, a common source, an effect of
    household size, kinds of people or groups that differ, and a wrong time between cases. Each sign is judged against
    outbreaks simulated from the posterior. One fault gives several signs, so the strongest is flagged first, and
    another only if the first cannot explain it. If the model is right, the chance that anything is flagged is under 5%.

    Parameters
    ----------
    idata
        A result from `fit`, `sample` or `from_pymc`.
    data
        The data that were fitted. A result stores only the columns that the fit used, so without this the others are
        not tried for ``susceptibility``, ``mixing`` or who was exposed to a common source.
    draws, seed
        The number of simulated outbreaks, and the seed.
    var_name
        Which outbreak, if the model has several.

    Returns
    -------
    pandas.DataFrame
        One row for each assumption that these data can test, named for the keyword that relaxes it, the likeliest
        cause first. ``evidence`` is a z-score for that assumption alone, from 0 up; it is infinite if the data show
        the fault outright. ``flagged`` says whether to act, ``finding`` what was seen and which way the answers err,
        and ``remedy`` what to give. ``attrs["unchecked"]`` says why each of the others could not be tested.

    Examples
    --------
    >>> data = em.datasets.load("common-cold")
    >>> checks = em.check_assumptions(em.fit(data, seed=1), data=data)
    >>> list(checks.columns)
    ['evidence', 'flagged', 'finding', 'remedy']
    """
    return diagnose(Fit.of(idata, var_name), data, draws, seed).table()


def diagnose(fit: Fit, data: Data | None = None, draws: int = DRAWS, seed: Seed = 0) -> Diagnosis:
    """Test the assumptions. ``data`` are those that were fitted, with the columns that a result does not store."""
    if draws < FEWEST_REPLICATES:
        raise ValueError(f"draws must be at least {FEWEST_REPLICATES}, not {draws}.")
    if data is not None:
        require_same_data(fit, data)
    analysis = fit.analysis
    scope = Scope.of(analysis, data)
    if not scope.tested:
        return Diagnosis([], scope.unchecked)
    examiner = Examiner(analysis, fit.median, scope)
    real = examiner.examine(as_value(analysis.data))
    if real is None:
        return Diagnosis([], scope.given_up("there are too few cases").unchecked)
    roots = _roots_of_replicates(fit, examiner, draws, np.random.default_rng(seed))
    if len(roots) < FEWEST_REPLICATES:
        return Diagnosis([], scope.given_up(FEW_TOOK_OFF).unchecked)
    weighing = Weighing(real.departures, Null.of(np.array(roots), real.departures))
    return Diagnosis(_checks(analysis, real, weighing), scope.unchecked)


def _roots_of_replicates(fit: Fit, examiner: Examiner, draws: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the root of each departure in each replicate."""
    try:
        values = replicates(fit, draws, rng)
    except ValueError:
        return []
    roots = []
    for value in values:
        examined = examiner.examine(_as_poorly_dated(fit.analysis, value, rng))
        if examined is not None:
            terms = Term.stacked([departure.term for departure in examined.departures])
            roots.append(examined.regression.tried(terms))
    return roots


def _as_poorly_dated(analysis: Analysis, value: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Take the times from as large a share of a replicate's cases as lack them in the data."""
    data = analysis.data
    if not isinstance(data, TimedData):
        return value
    times = data.removal if data.recorded_at == "removal" else data.onset
    share = np.isnan(times[data.case & ~data.conditioned_on]).mean()
    is_undated = cases_in(analysis, value) & ~data.conditioned_on & (rng.random(len(value)) < share)
    value[is_undated] = np.inf
    value[is_undated, 0] = -np.inf
    return value


def _checks(analysis: Analysis, real: Examined, weighing: Weighing) -> list[Check]:
    """Flag the causes one at a time, each beside those before it, and then list the other assumptions."""
    regression = real.regression
    signs = weighing.signs(regression)
    checks: dict[str, Check] = {}
    rivals: dict[str, str] = {}
    cause = _reports_to_come(analysis, signs) or weighing.next_cause(regression, {})
    while cause is not None:
        name = cause.departure.assumption
        departure = cause.departure
        said = advice(analysis, departure)
        evidence = max(cause.evidence, signs[name].evidence)
        check = Check(name, evidence, True, f"{said.seen} {said.consequence}", said.remedy, said.keywords)
        others = [other for other in signs if other != name and other not in checks]
        rival = weighing.rival(regression, name, others)
        if rival is not None and np.isfinite(evidence):
            check = _with_rival(analysis, check, rival)
            rivals[rival.departure.assumption] = name
        checks[name] = check
        regression = regression.including(departure.term)
        cause = weighing.next_cause(regression, {name: check.evidence for name, check in checks.items()})

    causes = list(checks)
    for name, sign in signs.items():
        if name not in causes:
            checks[name] = _unflagged(analysis, sign, causes, rivals.get(name))
    if "trend" in checks and not checks["trend"].flagged:
        checks["trend"] = _with_blind_spot(analysis, checks["trend"], len(real.cases))
    return list(checks.values())


def _reports_to_come(analysis: Analysis, signs: Mapping[str, Sign]) -> Sign | None:
    """Return late reports as a sure cause, if the dates of report say that at least one more is due."""
    data = analysis.data
    if "reporting_delay" not in signs or "reporting_delay" in analysis.assumptions.periods:
        return None
    if not isinstance(data, TimedData) or data.reported is None:
        return None
    is_known = ~np.isnan(data.reported - data.onset)
    delays = np.sort((data.reported - data.onset)[is_known])
    in_time = np.searchsorted(delays, (data.until - data.onset)[is_known], side="right") / max(len(delays), 1)
    if (1 / in_time - 1).sum() < 1:
        return None
    return Sign(signs["reporting_delay"].departure._replace(time=np.nan), np.inf)


def _with_rival(analysis: Analysis, check: Check, rival: Sign) -> Check:
    """Name another cause that would explain the same."""
    other = LOOKS_FOR[rival.departure.assumption]
    remedy = advice(analysis, rival.departure).remedy
    return replace(
        check,
        finding=f"{check.finding} These data cannot tell that from {other}.",
        remedy=f"{check.remedy} Try the other too. {remedy}",
    )


def _unflagged(analysis: Analysis, sign: Sign, causes: Sequence[str], rival_of: str | None) -> Check:
    """Return the check of an assumption that is not flagged."""
    name = sign.departure.assumption
    said = advice(analysis, sign.departure)
    remedy = ""
    if sign.evidence < STILL_NEEDED:
        return Check(name, sign.evidence, False, f"No sign of {LOOKS_FOR[name]}.", remedy)
    if rival_of is not None:
        finding = f"{said.seen} These data cannot tell that from {LOOKS_FOR[rival_of]}, which fits a little better."
        remedy = said.remedy
    elif causes:
        finding = f"A sign of {LOOKS_FOR[name]}, which may be due to what is flagged. Check again once that is mended."
    else:
        finding = f"A weak sign of {LOOKS_FOR[name]}, which may be chance."
    return Check(name, sign.evidence, False, finding, remedy, said.keywords)


def _with_blind_spot(analysis: Analysis, check: Check, cases: int) -> Check:
    """Say how large a change in contacts could go unseen in a running outbreak, since a forecast assumes none.

    With half of the cases on either side of a change, the log of its factor has a standard error of 2 / √cases.
    """
    unseen_fall = -np.expm1(-OFTEN_SEEN * 2 / np.sqrt(cases))
    is_running = analysis.design.closed and getattr(analysis.data, "until", None) is not None
    if not is_running or unseen_fall < FALL_THAT_MATTERS:
        return check
    return replace(
        check,
        finding=f"{check.finding} With so few cases, even a fall of {unseen_fall:.0%} in contacts could go unseen, "
        "and a forecast rests on there being no change.",
        remedy="If people may have changed their ways, give trend='estimate' or, for a measure with a known date, "
        "closures=.",
        keywords={"trend": "estimate"},
        is_weak=True,
    )
