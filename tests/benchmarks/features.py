"""What each assumption costs, beside a fit without it."""

import functools

import numpy as np
import pandas as pd
from measuring import (
    DAILY_RATES,
    DELAY,
    FLU,
    TINY,
    compare,
    influenza,
    median_seconds,
    process,
    repeated,
    shared_file,
    sized,
    timed,
    town,
)

import epimix as em
from epimix.analysis.analysis import Analysis
from epimix.sampling.augmented.chain import chain_of

DAYS = 100  # of the hospital
PCR = em.Assay([0, 0.2, 0.7, 0.9, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0], specificity=0.998)
WEEKS = 7 * np.arange(1, 9)


def apart(function, *arguments):
    """Call one of this module's functions in a process of its own, whose memory is then the function's."""
    quiet = "import warnings; warnings.simplefilter('ignore')"
    return process(f"{quiet}; import features; features.{function.__name__}(*{arguments!r})")


def cost(data, **assumptions):
    """The seconds of a warm fit with the default settings, scaled up if it has under 400 effective draws."""
    em.fit(data, **FLU, **assumptions, draws=5, tune=5, seed=1)
    seconds, idata = timed(lambda: em.fit(data, **FLU, **assumptions, seed=1))
    effective = em.summary(idata)["ess_bulk"].min()
    print(f"  {data.case.sum()} cases, {', '.join(assumptions) or 'plain'}: {seconds:.1f} s, ESS {effective:.0f}")
    return seconds * max(400 / effective, 1)


def trend():
    """Seconds for each effective draw of the slowest rate, from whole-day onsets in 2,000 people."""
    rates = em.Rates(0.1, {"school": 0.3, "workplace": 0.15}, 0.08)
    walk = em.Trend(start=0, factors=[1, 1.1, 1.2, 1, 0.9, 0.8, 0.9, 1, 1.1, 1, 1.1, 1.2])
    data = em.simulate(town(sized(2000)), rates, **FLU, trend=walk, index_cases=10, until=84, seed=1).onsets(1)

    def cost(trend):
        costs = []
        for seed in range(len(repeated(3)) + 1):
            seconds, idata = timed(lambda: em.fit(data, **FLU, trend=trend, seed=seed))  # noqa: B023
            costs.append(seconds / em.summary(idata).filter(like="lambda_", axis=0)["ess_bulk"].min())
        return 1000 * np.median(costs[1:])

    compare("A trend of 12 steps, for 1,000 effective draws", cost(em.Trend(start=0)), cost(None), "3")


def patients(people, move):
    """Onsets among patients, on a ward for every 200. They each have four stays or else, as many cases, none."""
    rng = np.random.default_rng(2025)
    wards = people // 200
    lengths = rng.gamma(2, 1.5, (people, 4))
    ends = rng.uniform(-10, DAYS, (people, 1)) + lengths.cumsum(1)
    starts = np.column_stack([ends[:, 0] - lengths[:, 0], ends[:, :-1]])
    ward = rng.integers(wards, size=(people, 4))
    stays = pd.DataFrame(
        {"id": np.arange(people).repeat(4), "start": starts.ravel(), "end": ends.ravel(), "ward": ward.ravel()}
    )
    frame = pd.DataFrame({"id": np.arange(people), "ward": ward[:, 0]})
    population = em.Population.from_frame(frame, groups={"ward": "ward"}, stays=stays)
    rates = em.Rates(lambda_G=0.45, lambda_C=0.15, background=0.0002)
    outbreak = em.simulate(population, rates, **FLU, until=DAYS, index_cases=0, seed=1).onsets(1)
    frame = frame.assign(onset=outbreak.onset, removal=outbreak.removal)
    return em.read(frame, groups={"ward": "ward"}, stays=stays if move else None, since=0, until=DAYS - 1, resolution=1)


def fit_patients(people, move):
    """Print the seconds that one fit takes, once the kernels are loaded."""
    em.fit(patients(1000, move), **FLU, draws=5, tune=5, seed=1)
    data = patients(people, move)
    print(timed(lambda: em.fit(data, **FLU, seed=1))[0], data.case.sum())


def hospital():
    def measure(people, move):
        run = apart(fit_patients, max(sized(people), 1000), move)
        seconds, cases = run.output.split()
        return float(seconds), run.gigabytes, cases

    seconds, _, cases = measure(5000, True)
    compare(f"5,000 people, 20,000 stays and {cases} cases, beside no stays", seconds, measure(5000, False)[0], "3")
    tenfold, memory, cases = measure(50_000, True)
    compare(f"Ten times as many, with {cases} cases ({memory:.2f} GB)", tenfold, seconds, "15, in under 1.5 GB")


def swabbed(people):
    return influenza(people, 57, tests=WEEKS, assays=PCR).tests_only()


def reports():
    late = cost(influenza(sized(1000), 27, reporting_delay=DELAY), reporting_delay="estimate")
    compare("1,000 people with late reports, beside the plain onset fit", late, cost(influenza(sized(1000), 27)), "3")


def swabs():
    missed = cost(influenza(sized(2000), 57, detection=0.7), detection="estimate")
    compare("2,000 people swabbed weekly, beside 30% missed", cost(swabbed(sized(2000)), assays=PCR), missed, "3")


def time_sweep(people, what):
    """Print the seconds that one sweep takes at the true parameters."""
    if what == "swabs":
        analysis = Analysis.of(swabbed(people), FLU | {"assays": PCR})
    else:
        analysis = Analysis.of(influenza(people, 27, reporting_delay=DELAY), FLU | {"reporting_delay": DELAY})
    x = analysis.vector(DAILY_RATES)
    chain = chain_of(analysis, x, np.random.default_rng(1))
    print(timed(lambda: chain.settle(x, 20), repeats=5)[0] / 20)


def sweeps():
    for what, people in (("reports", 1000), ("swabs", 2000)):
        small = apart(time_sweep, sized(people), what)
        large = apart(time_sweep, sized(10 * people), what)
        name = f"A sweep with {what} and ten times the people ({large.gigabytes:.2f} GB)"
        compare(name, float(large.output), float(small.output), "15, under 1 GB")


def dispersion():
    for k in (0.3, None):
        data = influenza(sized(1000), until=None, dispersion=k)
        what = f"1,000 people's onsets with an estimated dispersion (truly {k}), beside the plain fit"
        compare(what, cost(data, dispersion="estimate"), cost(data), "5")


def with_types(data):
    """The same data, in which everyone has one of two types and one of ten."""
    rng = np.random.default_rng(1)
    frame = data.to_frame().drop(columns=["infector", "route"], errors="ignore")
    return em.read(frame.assign(two=rng.integers(2, size=len(frame)), ten=rng.integers(10, size=len(frame))))


def types():
    people = sized(1000)
    complete = em.simulate(town(people), DAILY_RATES, **FLU, index_cases=5, min_cases=people // 4, seed=1)
    fits = {
        "complete data": (with_types(complete), {}),
        "whole-day onsets": (with_types(complete.onsets(1)), {}),
        "the augmented sampler": (with_types(complete.onsets(1)), {"likelihood": "augmented"}),
    }
    for name, (data, options) in fits.items():
        compare(
            f"Ten types beside two, {name}",
            cost(data, mixing="ten", **options),
            cost(data, mixing="two", **options),
            "5",
        )


def matsumoto_model(column):
    """Matsumoto's households. ``band`` splits children and adults at random into five types each."""
    frame = pd.read_csv(shared_file("matsumoto_households.csv"))
    if TINY:
        frame = frame[frame["household"].isin(frame["household"].unique()[::100])]
    fifth = np.random.default_rng(1).integers(5, size=len(frame))
    data = em.read(frame.assign(band=frame["age_group"] + fifth.astype(str)), design="sample")
    return em.build_model(data, mixing={"household": column}, background_risk="role", size_exponent="estimate")


def fit_matsumoto():
    em.sample(matsumoto_model("age_group"), seed=1)


def household_types():
    from epimix.model.build import ModelParts
    from epimix.model.coordinates import Coordinates
    from epimix.sampling.nuts import sampled_density

    def gradient(column):
        model = matsumoto_model(column)
        coordinates = Coordinates(ModelParts.of(model).prior)
        evaluate = functools.partial(sampled_density(model, coordinates).new_function(), coordinates.start(0))
        return timed(evaluate, 50)[0]

    compare("A gradient with ten types at home, beside two", gradient("band"), gradient("age_group"), "5")
    run = apart(fit_matsumoto)
    what = f"Two types and outside risk by role ({run.gigabytes:.2f} GB), beside import pymc"
    compare(what, run.seconds, median_seconds("import pymc", 5), "20, in under 1 GB")


def checks():
    def costs(people, until):
        """The seconds of a warm fit with the default settings, and of its checks."""
        data = influenza(sized(people), until)
        em.check_assumptions(em.fit(data, **FLU, draws=50, tune=50, seed=1), data=data, draws=20)
        fitting, idata = timed(lambda: em.fit(data, **FLU, seed=1))
        checking, _ = timed(lambda: em.check_assumptions(idata, data=data), 3)
        return fitting, checking

    for kind, until in {"finished": None, "running": 27}.items():
        fitting, checking = costs(1000, until)
        compare(f"Checking a {kind} outbreak in 1,000 people, beside its fit", checking, fitting, "1")
        compare("The same with ten times the people", costs(10_000, until)[1], checking, "15")


BENCHMARKS = [trend, hospital, reports, swabs, sweeps, dispersion, types, household_types, checks]
