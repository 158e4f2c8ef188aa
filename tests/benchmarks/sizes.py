"""How fits, answers and studies grow with the people, the levels and the outbreaks."""

import functools
import time

import numpy as np
import pandas as pd
from measuring import (
    DAILY_RATES,
    DRAWS_A_SECOND,
    FIRST_RELEASE,
    FLU,
    FLU_KEYWORDS,
    PAPER,
    RATES,
    SCHOOLS,
    SET_UP,
    TINY,
    compare,
    process,
    repeated,
    saved,
    shared_file,
    sized,
    timed,
    town,
)

import epimix as em

HHDYNAMICS = (
    "serial_interval=[0.0587, 0.3155, 0.4864, 0.1369, 0.0025], infectivity='sex', susceptibility='C(age)', cores=1"
)
SERIAL_INTERVAL = [0.06, 0.32, 0.48, 0.14]


@functools.cache
def complete_file(people):
    return saved(people, em.simulate(town(sized(people)), RATES, index_cases=10, seed=1).to_frame())


def households_file(count):
    size = 2 + np.arange(sized(count)) % 5
    homes = em.Population.from_frame(pd.DataFrame({"household": np.repeat(np.arange(len(size)), size)}))
    rates = em.Rates(0.3, background=0.002, size_exponent=0.8)
    study = em.simulate(homes, rates, design="index", follow_up=14, serial_interval=SERIAL_INTERVAL, seed=1)
    return saved("homes", study.to_frame())


def hhdynamics_example():
    """The arguments of its fit, as code."""
    return f"em.read({str(shared_file('hhdynamics_example.csv'))!r}), {HHDYNAMICS}"


def missed_file(people):
    people = sized(people)
    outbreak = em.simulate(town(people), DAILY_RATES, **FLU, detection=0.7, min_cases=people // 4, seed=1)
    columns = [*town(200).to_frame(), "index_case", "onset", "removal"]
    return saved(f"missed-{people}", outbreak.onsets(resolution=1).to_frame()[columns])


def scale():
    found = {}
    for people in (10**5, 10**5, 10**6):  # the first run fills the caches
        found[people] = process(f"import epimix as em; em.fit(em.read({complete_file(people)!r}), seed=1)")
    what = f"File to posterior, a million ({found[10**6].gigabytes:.2f} GB) beside 100,000"
    compare(what, found[10**6].seconds, found[10**5].seconds, "12, and 1.5 GB")


def exact():
    from epimix.model.build import ModelParts
    from epimix.sampling.exact.chain import Chain
    from epimix.sampling.target import target_of

    for name, source in (
        ("Dataset 1.2", "em.datasets.load('paper-1.2')"),
        ("town", f"em.read({str(SCHOOLS)!r})"),
    ):
        code = f"import epimix as em; t = em.summary(em.fit({source}.final_size(), likelihood=%r, seed=1))"
        code += "; print(t.ess_bulk.min(), t.r_hat.max())"
        process(code % "pseudo")
        (ours, _, output), theirs = process(code % "exact"), process(code % "pseudo")[0]
        compare(
            "{}: exact (ESS {:.0f}, R-hat {:.3f}) beside pseudo, whole process".format(
                name, *map(float, output.split())
            ),
            ours,
            theirs,
            "10",
        )
    for people in (sized(2000), sized(20_000)):
        data = em.simulate(town(people), RATES, min_cases=people // 2, seed=1).final_size()
        prior = ModelParts.of(em.build_model(data)).prior
        chain, target = (
            Chain(prior.joint.analysis, prior.start, np.random.default_rng(1)),
            target_of(prior.joint),
        )
        chain.advance(target, 200, tune=True)
        seconds, cases = timed(lambda c=chain, t=target: c.advance(t, 200))[0] / 200, data.case.sum()
        size = sum(getattr(a, "nbytes", 0) for a in (chain.contacts, *chain.state, *chain.structure))
        print(f"{cases} cases: {1e6 * seconds / cases:.2f} µs and {size / cases:.0f} bytes a case in a sweep")


def priors():
    import pymc as pm

    data = em.datasets.load("paper-1.2")
    cold = process(
        "import epimix as em; em.fit(em.datasets.load('paper-1.2'), likelihood='pseudo', seed=1)", cold=True
    )[0]
    fit = em.fit(data, likelihood="pseudo", priors={"p_H": pm.Beta.dist(2, 2)}, seed=1)
    compare(
        "Refit beside the cold fit",
        timed(lambda: em.with_priors(fit, {"p_H": pm.Beta.dist(400, 600)}), 3)[0],
        cold,
        "1/5",
    )
    explorer = em.PriorExplorer(fit)
    changes = []
    controls = explorer.controls["lambda_C"]
    controls["family"].value = "Exponential"
    explorer._numbers.observe(lambda _: changes.append(time.perf_counter()), "value")
    numbers = []
    pictures = []
    for mean in (0.6, 0.8, 1.2, 1.5, 2):
        start = time.perf_counter()
        controls["mean"].value = mean
        pictures.append(time.perf_counter() - start)
        numbers.append(changes[-1] - start)
    print(f"Slider: numbers {np.median(numbers):.3f} s of 0.2, picture {np.median(pictures):.3f} s of 1")


def levels():
    """Crossed group types that everyone belongs to, sharing one total rate."""
    rng, people, found = np.random.default_rng(1), sized(100_000), {}
    for types in (1, 2, 4, 8, 16):
        columns = {f"type {k}": rng.integers(people // 50, size=people) for k in range(types)}
        frame = pd.DataFrame({"household": np.arange(people) // 4, **columns})
        population, rates = (
            em.Population.from_frame(frame, groups={k: k for k in columns}),
            em.Rates(0.3, 1 / types, 0.5),
        )
        simulating, outbreak = timed(lambda p=population, r=rates: em.simulate(p, r, index_cases=10, seed=1), 5)
        found[types] = simulating, timed(lambda o=outbreak, r=rates: em.loglik(o, r), 5)[0]
        print("{} levels: simulating {:.3f} s, log-likelihood from scratch {:.3f} s".format(types + 2, *found[types]))
    for k, what in enumerate(("Simulating", "Log-likelihood")):
        compare(f"{what}, 18 levels beside 3", found[16][k], found[1][k], "6")


def households():
    def rate(code, old):
        return float(process(DRAWS_A_SECOND.format(code), old=old).output)

    ours = hhdynamics_example()
    theirs = f"{PAPER}, likelihood='pseudo'"
    runs = np.median([(rate(ours, None), rate(theirs, FIRST_RELEASE)) for _ in repeated(3)], axis=0)
    compare("hhdynamics' example, beside 0.1.0 on Dataset 1.2", *runs, "0.5, and 1,100 a second", "/s")
    found = {}
    for count in (10**4, 10**4, 10**5):  # the first run fills the caches
        assumptions = f"size_exponent='estimate', serial_interval={SERIAL_INTERVAL}"
        found[count] = process(
            f"import epimix as em; em.fit(em.read({households_file(count)!r}), {assumptions}, seed=1)"
        )
    what = f"100,000 households ({found[10**5].gigabytes:.2f} GB) beside 10,000"
    compare(what, found[10**5].seconds, found[10**4].seconds, "12, and 2 GB")


def hidden():
    from epimix.model.build import ModelParts
    from epimix.sampling.steps import steps_of

    def sweep(path):
        model = em.build_model(em.read(path, resolution=1), **FLU, detection="estimate")
        new_step, _ = steps_of(ModelParts.of(model).prior)
        chain = new_step(np.random.SeedSequence(1)).chain
        chain.advance(300, tune=True)
        return timed(lambda: chain.advance(50), 5)[0] / 50

    small = missed_file(2000)
    large = missed_file(20_000)
    code = f"import epimix as em; t = em.summary(em.fit(em.read(%r, resolution=1), {FLU_KEYWORDS}, seed=1, %s))"
    code += "; print(t.ess_bulk.min(), t.r_hat.max())"
    memory = process(code % (large, "detection='estimate', draws=40, tune=40")).gigabytes
    compare(f"A sweep of 20,000 people ({memory:.2f} GB) beside 2,000", sweep(large), sweep(small), "15, and 1 GB")
    process(code % (small, ""), old=FIRST_RELEASE)
    theirs = process(code % (small, ""), old=FIRST_RELEASE)
    ours = process(code % (small, "detection='estimate'"))
    what = "30% missed (ESS {:.0f}, R-hat {:.3f}), beside a plain fit by 0.1.0, whole process"
    compare(what.format(*map(float, ours.output.split())), ours.seconds, theirs.seconds, "10")


def answers():
    """400 draws of a forecast and of a counterfactual, beside a warm fit by 0.1.0 of the same onsets."""
    code = (
        SET_UP
        + """import timeit
periods = {"latent": em.Gamma(mean=1, sd=0.5), "infectious": em.Gamma(mean=1, sd=0.5)}
def days(people, **options):
    options |= {"index_cases": people // 400, "min_cases": people // 10, "seed": 1}
    return em.simulate(town(people), RATES, **periods, **options).onsets(1)
def best(work):
    print(min(timeit.repeat(work, number=1, repeat=2)))
"""
    )
    fitting = f"d = days({sized(2000)}); best(lambda: em.fit(d, **periods, seed=1))"
    warm = float(process(code + fitting, old=FIRST_RELEASE).output)
    code += f"for people in ({sized(2000)}, {sized(20_000)}):"
    code += """
    over, running = (em.fit(days(people, **o), **periods, draws=100, seed=1) for o in ({}, {"until": 10}))
    best(lambda: em.forecast(running, 14))
    best(lambda: em.counterfactual(over, em.Isolation(0.5, compliance=0.8)))
"""
    seconds = np.array(process(code)[2].split(), dtype=float).reshape(2, 2)
    for name, (small, large) in zip(("forecast", "counterfactual"), seconds.T, strict=True):
        compare(f"{name}, 2,000 people, beside the fit by 0.1.0", small, warm, "1")
        compare(f"{name}, 20,000 people beside 2,000", large, small, "15")


def varying():
    """A rate for each of 500 schools, beside one rate for all."""
    people = em.Population.schools_and_workplaces(*((100, 10, 8) if TINY else (5000, 500, 400)))
    rates = em.Rates(0.3, {"school": 1.2, "workplace": 0.6}, 0.5, group_sd=0.4)
    data = em.simulate(people, rates, varying="school", index_cases=10, seed=1)
    em.fit(data, varying="school", draws=5, tune=5)
    start, table = time.perf_counter(), em.summary(em.fit(data, varying="school", seed=1))
    what = f"500 schools (group_sd {table.loc['group_sd', 'mean']:.2f}, least ESS {table['ess_bulk'].min():.0f})"
    compare(what, time.perf_counter() - start, timed(lambda: em.fit(data, seed=1), 3)[0], "none")


def study():
    people = f"town({sized(2000)})"
    cold = process(f"{SET_UP}em.fit(em.simulate({people}, RATES, min_cases=200, seed=1), seed=1)", cold=True)
    code = f"{SET_UP}em.study({people}, RATES, views=['complete'], outbreaks=%d, workers=%d, seed=1)"
    few = process(code % (len(repeated(20)), 1))
    one = process(code % (len(repeated(200)), 1))
    two = process(code % (len(repeated(200)), 2))
    compare("200 outbreaks beside one cold fit", two.seconds, cold.seconds, "20")
    compare("Two workers beside one", two.seconds, one.seconds, "1/1.7")
    compare("Memory, 200 outbreaks beside 20", one.gigabytes, few.gigabytes, "about 1", "GB")


BENCHMARKS = [scale, exact, priors, levels, households, hidden, answers, varying, study]
