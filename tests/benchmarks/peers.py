"""Beside other tools that do the same work."""

import functools
import importlib.util
import shutil
import subprocess

import numpy as np
from measuring import (
    BRIEF,
    EPIMIX,
    HERE,
    RATES,
    SCHOOLS,
    SET_UP,
    TINY,
    Unavailable,
    compare,
    median_seconds,
    process,
    repeated,
    saved,
    sized,
    timed,
    town,
)

import epimix as em

PLAIN_MODEL = """
import numpy as np, pymc as pm
counts = np.array([(137, 180, 183), (114, 182, 204), (128, 177, 195), (126, 188, 186)])
attack = counts @ [0, 1, 2] / 1000
with pm.Model() as model:
    home, group, community = (pm.Exponential(name, 1) for name in ("lambda_H", "lambda_G", "lambda_C"))
    p, q = 1 - pm.math.exp(-home), pm.math.exp(-group * attack - community * attack.mean())
    chances = pm.math.stack([q**2, 2 * q * (1 - q) * (1 - p), 2 * q * (1 - q) * p + (1 - q) ** 2], axis=1)
    pm.Potential("outbreak", (counts * pm.math.log(chances)).sum())
def sample(seed, **sizes):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(model=model, cores=2, random_seed=seed, **quiet, **({"chains": 4} | sizes))
"""
PLAIN_SIZES = BRIEF if TINY else {}


def eon():
    if not importlib.util.find_spec("EoN"):
        raise Unavailable("It needs pip install EoN.")
    import EoN
    import networkx as nx

    people = town(sized(2000))
    per_member = (RATES.vector("lambda_G", people.group_types)[people.type_of_group] / people.group_sizes)[people.group]
    pairs = (
        0.3 * (people.household[:, None] == people.household)
        + per_member * (people.group[:, None] == people.group)
        + 0.5 / len(people)
    )
    np.fill_diagonal(pairs, 0)
    graph, times = nx.from_numpy_array(pairs), []
    while len(times) < len(repeated(3)):
        seconds, (*_, removed) = timed(
            lambda: EoN.fast_SIR(graph, 1, 1, initial_infecteds=[0], transmission_weight="weight")
        )
        times += [seconds] * int(removed[-1] > len(people) / 4)
    exponential = em.Gamma(mean=1, sd=1)
    for method, what, seeds, target in (
        ("fast", "One large outbreak, beside EoN", 300, "1/5000"),
        ("gillespie", "The same by Gillespie's method", 30, "1/10"),
    ):
        simulate = functools.partial(em.simulate, people, RATES, latent=0, infectious=exponential, method=method)
        runs = [timed(functools.partial(simulate, seed=seed)) for seed in range(seeds)]
        large = [seconds for seconds, outbreak in runs if outbreak.case.sum() > len(people) / 4]
        compare(what, np.median(large), np.median(times), target)


def dijkstra_on_contacts(people, rng):
    """Everyone's time of infection, as the shortest path through contacts that come already sorted by source."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    n = len(people)
    by_group = np.argsort(people.group, kind="stable")
    first = (people.group_sizes.cumsum() - people.group_sizes)[people.group]
    size = people.group_sizes[people.group]
    at_home = 4 * 0.3
    in_group = np.array([1.2, 0.6])[people.group_type]
    total = at_home + in_group + 0.5
    contacts = rng.poisson(total)
    source = np.repeat(np.arange(n), contacts)
    level = rng.random(len(source)) * total[source]
    place = rng.random(len(source))
    target = (place * n).astype(np.int32)
    is_near = level < at_home + in_group[source]
    is_home = level < at_home
    target[is_home] = source[is_home] // 4 * 4 + 4 * place[is_home]
    is_group = is_near & ~is_home
    member = source[is_group]
    target[is_group] = by_group[first[member] + (place[is_group] * size[member]).astype(int)]
    starts = np.append(0, contacts.cumsum()).astype(np.int32)
    graph = csr_array((1 + rng.random(len(source)), target, starts), (n, n))
    return dijkstra(graph, indices=range(0, n, n // 10), min_only=True)


def million():
    people = town(sized(10**6))
    rng = np.random.default_rng(1)
    ours = []
    theirs = []
    for _ in repeated(9):
        seconds, outbreak = timed(lambda: em.simulate(people, RATES, index_cases=10, seed=1))
        ours.append(seconds)
        seconds, times = timed(lambda: dijkstra_on_contacts(people, rng))
        theirs.append(seconds)
    print(f"Attack rates {outbreak.case.mean():.3f} and {np.isfinite(times).mean():.3f}")
    compare("Simulating a million, beside dijkstra", np.median(ours), np.median(theirs), "1/2")
    simulate = f"{SET_UP}outbreak = em.simulate(town({len(people)}), RATES, index_cases=10, seed=1)\n"
    for what, code in (("simulating", simulate), ("and reducing", simulate + "em.loglik(outbreak, RATES)")):
        run = process(code)
        print(f"Whole process, {what}: {run.seconds:.1f} s, {run.gigabytes:.2f} GB")


def twinsir():
    loading = ["Rscript", "-e", "library(surveillance)"]
    if not shutil.which("Rscript") or subprocess.run(loading, capture_output=True).returncode:
        raise Unavailable("It needs R's surveillance package.")
    people = sized(1000)
    path = saved("thousand", em.simulate(town(people), RATES, latent=0, min_cases=people // 2, seed=1).to_frame())
    theirs, _, output = process(["Rscript", HERE / "twinsir.R", path])
    preparing, fitting, *estimates = map(float, output.split()[-6:])
    data, code = em.read(path), f"import epimix as em; print(em.mle(em.read({path!r})).table)"
    np.testing.assert_allclose(em.mle(data).table["estimate"][:4], estimates, rtol=1e-3)
    print(f"twinSIR: as.epidata {preparing:.1f} s, fit {fitting:.1f} s, the same estimates: {estimates}")
    process(code)
    compare("Line list to MLE and intervals, whole process", process(code)[0], theirs, "1/30")
    compare("The fit alone, warm", timed(lambda: em.mle(data), 9)[0], fitting, "1/20")
    compare("The same with profile intervals", timed(lambda: em.mle(data).table, 5)[0], fitting, "none")


def effective_draws():
    from epimix.posterior.tables import summary_table

    plain = {}
    exec(PLAIN_MODEL, plain)
    data, rates = em.datasets.load("paper-1.2"), {}
    samplers = {
        "ours": lambda seed: em.fit(data, likelihood="pseudo", seed=seed),
        "plain": functools.partial(plain["sample"], **PLAIN_SIZES),
    }
    for name, sample in samplers.items():
        sample(0)
        runs = [timed(lambda s=seed, f=sample: f(s + 1)) for seed in repeated(5)]
        sizes = [summary_table(result)["ess_bulk"].min() for _, result in runs]
        rates[name] = np.median([size / seconds for size, (seconds, _) in zip(sizes, runs, strict=True)])
        print(f"{name}: median ESS {np.median(sizes):.0f} in {np.median([seconds for seconds, _ in runs]):.2f} s")
    compare("Effective draws a second", rates["ours"], rates["plain"], "30", "/s")


def command_line():
    ours = [*EPIMIX, "fit", "paper-1.2", "--likelihood", "pseudo", "--overwrite"]
    theirs = f"{PLAIN_MODEL}sample(1, **{PLAIN_SIZES})"
    process(ours)
    process(theirs)
    compare("epimix fit, second run", median_seconds(ours, 3), median_seconds(theirs, 3), "1.5")
    pymc = median_seconds("import pymc", 5)
    quick = {"import epimix": "import epimix", "--help": [*EPIMIX, "--help"], "check": [*EPIMIX, "check", SCHOOLS]}
    for name, command in quick.items():
        compare(name, median_seconds(command, 5), pymc, "none" if name == "check" else "1/3")


BENCHMARKS = [eon, million, twinsir, effective_draws, command_line]
