"""Our side of each benchmark, in turn with the same work done by a released commit. Run it on a quiet machine.

    python tests/benchmarks/release.py [PATTERN [COMMIT]]

PATTERN is a regular expression that chooses rows by name. Each figure is the best of its repeats. The work uses only
public names, so that any release can do it.
"""

import re
import sys
from typing import NamedTuple

import numpy as np
from measuring import (
    DRAWS_A_SECOND,
    EPIMIX,
    FLU_KEYWORDS,
    PAPER,
    SCHOOLS,
    SET_UP,
    TINY,
    compare,
    process,
    repeated,
    shared_file,
    sized,
)
from sizes import SERIAL_INTERVAL, complete_file, hhdynamics_example, households_file, missed_file
from waits import MATSUMOTO, pupils

LAST_RELEASE = "bdc1018"
PRIORS = f"import pymc as pm; f = em.fit({PAPER}, likelihood='pseudo', priors={{'p_H': pm.Beta.dist(2, 2)}}, seed=1)"
AS_FINISHED = ["--column", "household=school+grade+class", "--column", "group=school", "--resolution", "1"]
AS_FINISHED += ["--infectious", "2", "--latent", "Gamma(mean=2, sd=1)", "--seed", "1"]
CROSSED = f"""
import numpy as np, pandas as pd
rng = np.random.default_rng(1)
size = {sized(100_000)}
columns = {{f"type {{k}}": rng.integers(size // 50, size=size) for k in range(16)}}
frame = pd.DataFrame({{"household": np.arange(size) // 4, **columns}})
people = em.Population.from_frame(frame, groups={{name: name for name in columns}})
rates = em.Rates(0.3, 1 / 16, 0.5)
outbreak = em.simulate(people, rates, index_cases=10, seed=1)
"""
FITTED = """
periods = {{"latent": em.Gamma(mean=1, sd=0.5), "infectious": em.Gamma(mean=1, sd=0.5)}}
outbreak = em.simulate(town({0}), RATES, **periods, index_cases={0} // 400, min_cases={0} // 10, until={1}, seed=1)
fit = em.fit(outbreak.onsets(1), **periods, draws=100, seed=1)
"""
VARYING = f"""
people = em.Population.schools_and_workplaces(*{(100, 10, 8) if TINY else (5000, 500, 400)})
rates = em.Rates(0.3, {{"school": 1.2, "workplace": 0.6}}, 0.5, group_sd=0.4)
em.fit(em.simulate(people, rates, varying="school", index_cases=10, seed=1), varying="school", seed=1)
"""
# One short run of each kernel, so that no row but a cold one pays for compiling.
WARM_UP = f"""
outbreak = em.simulate(town(400), RATES, {FLU_KEYWORDS}, until=12, min_cases=50, seed=1)
brief = dict(draws=5, tune=5, chains=1, seed=1)
fit = em.fit(outbreak.onsets(1), {FLU_KEYWORDS}, **brief)
em.forecast(fit, draws=2), em.infectors(fit, draws=2)
em.fit(outbreak.onsets(1), {FLU_KEYWORDS}, detection="estimate", **brief)
em.fit({PAPER}, **brief)
"""


class Work(NamedTuple):
    """A program, as code or as a command. If it is ``self_timed``, what it prints counts in place of its own time."""

    program: str | list
    repeats: int = 1
    self_timed: bool = False
    target: str = "1.15"


def warm(ready, call, repeats=5):
    code = f"{SET_UP}import timeit\n{ready}\nprint(min(timeit.repeat(lambda: {call}, number=1, repeat={repeats})))"
    return Work(code, min(repeats, 2), self_timed=True)


def per_thousand_draws(arguments):
    return Work(DRAWS_A_SECOND.format(arguments).replace("print(", "print(1000 / "), 2, self_timed=True)


def complete(people):
    return repr(complete_file(people))


def households(count):
    assumptions = f"size_exponent='estimate', serial_interval={SERIAL_INTERVAL}"
    return Work(f"{SET_UP}em.fit(em.read({households_file(count)!r}), {assumptions}, seed=1)")


def missed(people, sampling=""):
    data = f"em.read({missed_file(people)!r}, resolution=1)"
    return Work(f"{SET_UP}em.fit({data}, {FLU_KEYWORDS}, detection='estimate', seed=1, {sampling})")


def fit_command(*arguments, repeats=1):
    return Work([*EPIMIX, "fit", *arguments, "--overwrite"], repeats)


SMALL_OUTBREAKS = """
people, exponential = town(2000), em.Gamma(mean=1, sd=1)
run = lambda seed: em.simulate(people, RATES, latent=0, infectious=exponential, seed=seed)
large = [seed for seed in range(300) if run(seed).case.sum() > 500]
"""
MILLION = f"em.simulate(town({sized(10**6)}), RATES, index_cases=10, seed=1)"
SLIDER = f"{PRIORS}; controls = em.PriorExplorer(f).controls['lambda_C']; controls['family'].value = 'Exponential'"
STUDY = f"em.study(town(2000), RATES, views='complete', outbreaks={len(repeated(200))}, workers=2, seed=1)"
ISOLATING = "em.counterfactual(fit, em.Isolation(0.5, compliance=0.8))"
# Each row is made only if it is chosen, since some need large files.
ROWS = {
    "reading": lambda: Work(f"{SET_UP}em.read({complete(10**6)})", 3, target="1.2, in time and in memory"),
    "eon": lambda: warm(SMALL_OUTBREAKS, "[run(seed) for seed in large]"),
    "million": lambda: warm(f"people = town({sized(10**6)})", "em.simulate(people, RATES, index_cases=10, seed=1)"),
    "million, reduced": lambda: Work(f"{SET_UP}em.loglik({MILLION}, RATES)", 2),
    "twinsir": lambda: Work(f"{SET_UP}em.mle(em.read({complete(1000)})).table", 3),
    "twinsir, fit": lambda: warm(f"data = em.read({complete(1000)})", "[em.mle(data) for _ in range(20)]"),
    "twinsir, intervals": lambda: warm(f"data = em.read({complete(1000)})", "em.mle(data).table"),
    "effective_draws": lambda: per_thousand_draws(f"{PAPER}, likelihood='pseudo'"),
    "command_line, fit": lambda: fit_command("paper-1.2", "--likelihood", "pseudo", "--seed", "1", repeats=2),
    "command_line, import": lambda: Work("import epimix", 9),
    "command_line, help": lambda: Work([*EPIMIX, "--help"], 9),
    "command_line, check": lambda: Work([*EPIMIX, "check", SCHOOLS], 9),
    "first_fit, cold": lambda: fit_command("hagelloch", "--seed", "1", repeats=2),
    "first_fit, second run": lambda: fit_command("hagelloch", "--seed", "1", repeats=3),
    "scale": lambda: Work(f"{SET_UP}em.fit(em.read({complete(10**6)}), seed=1)"),
    "exact, Dataset 1.2": lambda: Work(f"{SET_UP}em.fit({PAPER}, seed=1)"),
    "exact, town": lambda: Work(f"{SET_UP}em.fit(em.read({str(SCHOOLS)!r}).final_size(), seed=1)"),
    "priors, refit": lambda: warm(PRIORS, "em.with_priors(f, {'p_H': pm.Beta.dist(400, 600)})"),
    "priors, slider": lambda: warm(SLIDER, "[controls['mean'].set_trait('value', m) for m in (0.6, 0.8, 1.2)]"),
    "matsumoto, cold": lambda: fit_command(pupils(), *MATSUMOTO, "--seed", "1"),
    "matsumoto, taken as over, cold": lambda: fit_command(shared_file("matsumoto_students.csv"), *AS_FINISHED),
    "study": lambda: Work(SET_UP + STUDY),
    "levels, simulating": lambda: warm(CROSSED, "em.simulate(people, rates, index_cases=10, seed=1)"),
    "levels, log-likelihood": lambda: warm(CROSSED, "em.loglik(outbreak, rates)", 3),
    "households, draws": lambda: per_thousand_draws(hhdynamics_example()),
    "households, 100,000": lambda: households(10**5),
    "hidden": lambda: missed(2000),
    "hidden, 20,000": lambda: missed(20_000, "draws=40, tune=40"),
    "varying": lambda: Work(SET_UP + VARYING),
    "answers, forecast": lambda: warm(FITTED.format(sized(2000), 10), "em.forecast(fit, 14)", 2),
    "answers, counterfactual": lambda: warm(FITTED.format(sized(2000), None), ISOLATING, 2),
    "answers, forecast, 20,000": lambda: warm(FITTED.format(sized(20_000), 10), "em.forecast(fit, 14)", 1),
    "answers, counterfactual, 20,000": lambda: warm(FITTED.format(sized(20_000), None), ISOLATING, 1),
}


def measure(work, cold, commit):
    """The seconds and the peak GB of one run, of this checkout or of a commit."""
    seconds, memory, output = process(work.program, cold, commit)
    return float(output) if work.self_timed else seconds, memory


def release(pattern="", commit=LAST_RELEASE):
    sides = (None,) if TINY else (None, commit)
    for side in sides:
        process(SET_UP + WARM_UP, old=side)
    for name, make in ROWS.items():
        if re.search(pattern, name):
            work = make()
            runs = [[measure(work, "cold" in name, side) for side in sides] for _ in repeated(work.repeats)]
            best = np.min(runs, axis=0)
            ours, our_memory = best[0]
            theirs, their_memory = best[-1]
            compare(f"{name} ({our_memory:.2f} GB against {their_memory:.2f})", ours, theirs, work.target)


if __name__ == "__main__":
    release(*sys.argv[1:])
