"""Are forecasts and histories calibrated? The figures are in docs/calibration.md.

    python tests/calibration/answers.py [histories | forecast | forecast-missed ...]

Rates are drawn from the priors that the fits use, so the truth should have uniform ranks among the draws.
"""

import sys
import warnings

import loky
import numpy as np
import pandas as pd
from run import FLU, MODERATE, THOUSAND
from scipy import stats

import epimix as em
from epimix.answers.reproduction import _offspring
from epimix.histories.course import courses
from epimix.posterior.fit import Fit

OUTBREAKS, DRAWS = 1000, 99
SAMPLING = {"priors": MODERATE, "chains": 2, "draws": 200, "tune": 150, "cores": 1, **FLU}


def outbreak(rng, least, **options):
    while True:
        rates = em.Rates(
            rng.gamma(3, 1 / 30), {name: rng.gamma(2, 1 / 9) for name in THOUSAND.group_types}, rng.gamma(2, 1 / 18)
        )
        if (found := em.simulate(THOUSAND, rates, **FLU, **options, seed=rng)).case.sum() >= least:
            return found


def rank(draws, truth, rng):
    draws = np.asarray(draws)
    return ((draws < truth - 1e-9).sum() + rng.random() * ((abs(draws - truth) <= 1e-9).sum() + 1)) / (len(draws) + 1)


def histories(number):
    """Whole days. R_t is for the week of the middle onset or, in a cut outbreak, for its last week."""
    rng = np.random.default_rng([1, number])
    whole, found = outbreak(rng, 40), {}
    data, person = whole.onsets(1), np.flatnonzero(whole.infector >= 0)
    fit = Fit.of(em.fit(data, **SAMPLING, seed=number))

    def gaps(events, home):
        own = (events.infector >= 0) & ((events.route == 0) | (not home))
        return np.mean((events.infection - events.infection[events.infector])[own]) if own.any() else 0.0

    drawn = [events for _, events in courses(fit, DRAWS, rng, sweeps=6)]
    for name, home in (("generation time, all", False), ("generation time, household", True)):
        found[name] = rank([gaps(events, home) for events in drawn], gaps(whole, home), rng)
    day = np.sort(data.onset)[29]
    cut = Fit.of(em.fit(up_to(data, day), **SAMPLING, seed=number))
    for name, own, week in (
        ("R_t, finished", fit, data.onset // 7 == np.nanmedian(data.onset) // 7),
        ("R_t, last week of a running outbreak", cut, (day - 7 < data.onset) & (data.onset <= day)),
    ):
        made = [week[infector[infector >= 0]].sum() for _, infector, *_ in _offspring(own, DRAWS, rng)]
        found[name] = rank(made, week[whole.infector[person]].sum(), rng)
    return found


def up_to(data, day):
    """The onsets as they stood at the end of that day, with no removals."""
    frame = data.to_frame().drop(columns=["removal", "case"])
    return em.read(frame.assign(onset=frame["onset"].where(frame["onset"] <= day)), until=day, resolution=1)


def crps(draws, truth):
    return abs(draws - truth).mean() - abs(draws[:, None] - draws).sum() / (2 * len(draws) * (len(draws) - 1))


def renewal(counts, rng):
    """R over the last week, carried forward by a Poisson branching process with the true serial interval."""
    period = rng.gamma(4 + 1, 3 / 4, 100_000)  # a contact picks its source's period in proportion to its length
    gaps = np.floor(rng.random(100_000) + period * rng.random(100_000) + FLU["latent"].draw(rng, 100_000))
    weights = np.bincount(gaps.clip(1, 30).astype(int), minlength=31) / 100_000
    pressure = np.convolve(counts, weights)[: len(counts)]
    r = rng.gamma(1 + counts[-7:].sum(), 1 / (0.2 + pressure[-7:].sum()), DRAWS)
    series = np.tile(np.append(np.zeros(30), counts), (DRAWS, 1))
    for _ in range(14):
        series = np.column_stack([series, rng.poisson(r * (series[:, -30:] @ weights[:0:-1]))])
    return series[:, -14:]


def forecast(number, detection=None):
    """The cut is on the day of the 20th, 30th or 40th recorded onset, which is known on that day."""
    rng, least = np.random.default_rng([2, number]), (20, 30, 40)[number % 3]
    data = outbreak(rng, least, detection=detection).onsets(1)
    day = np.sort(data.onset)[least - 1]
    idata = em.fit(up_to(data, day), **SAMPLING, detection=detection, seed=number)
    ours = em.forecast(idata, 14, draws=DRAWS, seed=number)["cases"].to_numpy().reshape(DRAWS, 14)
    counts = np.bincount(data.onset[data.case].astype(int), minlength=int(day) + 15)
    past, future, found = counts[: int(day) + 1], counts[int(day) + 1 :], {}
    others = {"renewal": renewal(past, rng), "last week": rng.poisson(past[-7:].sum() / 7, (DRAWS, 14))}
    for days in (7, 14):
        found[f"next {days} days"] = rank(ours[:, :days].sum(1), future[:days].sum(), rng)
        for name, draws in {"epimix": ours, **others}.items():
            found[f"CRPS {days}, {name}"] = crps(draws[:, :days].sum(1), future[:days].sum())
    return found


def quietly(name, number):
    with warnings.catch_warnings(action="ignore"):
        return histories(number) if name == "histories" else forecast(number, 0.7 if name.endswith("missed") else None)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["histories", "forecast", "forecast-missed"]:
        with loky.ProcessPoolExecutor(loky.cpu_count(), env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
            table = pd.DataFrame(pool.map(quietly, [name] * OUTBREAKS, range(OUTBREAKS)))
        print(f"\n{name}, {len(table)} outbreaks", flush=True)
        for column, values in table.items():
            test = stats.chisquare(np.histogram(values, 10, (0, 1))[0]).pvalue if "CRPS" not in column else None
            more = (
                "" if test is None else f", p {test:.3f}, in the central 90%: {values.between(0.05, 0.95).mean():.3f}"
            )
            print(f"{column}: mean {values.mean():.3f} ± {values.sem():.3f}{more}", flush=True)
