"""Numbers that every release must give again. To record those of another checkout:

PYTHONPATH=CHECKOUT python tests/released.py > tests/data/released-VERSION.json
"""

import hashlib
import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import epimix as em

GAMMA = em.Gamma(mean=1, sd=0.7)
RATES = em.Rates(0.3, {"school": 1.2, "workplace": 0.6}, 0.5)
RICH = replace(RATES, background=0.01, susceptibility_ratio={"vaccinated": 0.6}, infectivity_ratio={"load": 1.4})
FORMULAS = {"susceptibility": "vaccinated", "infectivity": "load"}
CLOSURES = [
    em.Closure([(1.5, 2.5), (4, 5)], group_type="school", factor=0.2, name="holiday"),
    em.Closure((2, 4.5), groups=["s1", "w2"], household=True, factor=0.7, name="order"),
    em.Closure((3, None), community=True, factor=2.5, name="fair"),
]


def people(n=150):
    rng = np.random.default_rng(0)
    group = pd.Series(rng.permutation(np.resize(["s1", "s2", "w1", "w2", "w3", None], n)))
    return pd.DataFrame(
        {
            "household": rng.permutation(np.repeat(np.arange(n), np.resize([3, 1, 4, 2, 5], n))[:n]),
            "group": group,
            "group_type": group.str[0].map({"s": "school", "w": "workplace"}),
            "vaccinated": rng.integers(2, size=n),
            "load": rng.normal(size=n).round(3),
        }
    )


def fingerprint(outbreak):
    """Who was infected by whom and how, exactly; and the sums of the times."""
    tree = np.column_stack([outbreak.infector, outbreak.route]).astype("<i8")
    digest = int(hashlib.sha256(tree.tobytes()).hexdigest()[:6], 16)
    return [digest, *(np.nansum(getattr(outbreak, name)) for name in outbreak.events)]


def numbers():
    mixed = em.Population.from_frame(people())
    homes = em.Population.from_frame(people()[["household"]])
    settings = {
        "town": (em.Population.schools_and_workplaces(), RATES, {"latent": 1.0, "infectious": 1.0}, None),
        "villages": (em.Population.villages(4, 50), em.Rates(0.3, 1.4, 0.1), {"latent": 0, "infectious": GAMMA}, None),
        "homes": (homes, em.Rates(0.4, 0, 1.1), {"latent": stats.lognorm(0.5), "infectious": 1.5}, None),
        "running": (mixed, RATES, {"latent": GAMMA, "infectious": GAMMA}, 6.0),
        "rich": (mixed, RICH, {"latent": GAMMA, "infectious": GAMMA, "closures": CLOSURES, **FORMULAS}, 7.0),
    }
    found = {}
    for name, (population, rates, options, until) in settings.items():
        runs = [em.simulate(population, rates, until=until, min_cases=50, seed=s, **options) for s in (1, 2, 3)]
        outbreak, days = runs[0], runs[0].onsets(0.5)
        found[f"outbreak, {name}"] = [value for run in runs for value in fingerprint(run)]
        shared = {key: value for key, value in options.items() if key in ("infectious", *FORMULAS)}
        found[f"R*, {name}"] = [em.r_star(population, rates, **shared)]
        timing = {"resolution": 0.5, "until": days.until, "since": days.since}
        views = {
            "complete": (outbreak, {}),
            "onsets": (outbreak.onsets(), {}),
            "rounded": (days, {}),
            "no removals": (em.read(days.to_frame().drop(columns="removal"), **timing), {}),
        }
        if until is None:
            views["pseudo"] = outbreak.final_size(), {"likelihood": "pseudo"}
        for view, (data, more) in views.items():
            found[f"loglik, {name}, {view}"] = [em.loglik(data, rates, **options, **more)]
            if view in ("complete", "rounded", "pseudo"):
                best = em.mle(data, **options, **more)
                estimates = [best.rates.lambda_H, best.rates.lambda_C, best.rates.background]
                found[f"MLE, {name}, {view}"] = [best.loglik, *estimates, *dict(best.rates.lambda_G or {}).values()]
    few = em.read(people(24).assign(case=np.arange(24) < 8))
    found["loglik, exact"] = [em.loglik(few, RATES, likelihood="exact", infectious=GAMMA)]
    for name in ("hagelloch", "paper-1.2", "tecumseh-1980"):
        table = em.mle(em.datasets.load(name), likelihood=None if name == "hagelloch" else "pseudo").table
        found[f"MLE, {name}"] = table[["estimate", "lower", "upper"]].to_numpy().ravel().tolist()
    return {name: [float(value) for value in values] for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", em.EpimixWarning)
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in numbers().items()) + "\n}")
