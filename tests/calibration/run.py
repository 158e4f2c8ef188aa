"""The long calibration runs behind docs/calibration.md and docs/studies.md.

    python tests/calibration/run.py FOLDER [NAME ...]

Each study is saved under FOLDER, so an interrupted run resumes.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import epimix as em

TOWN = em.Population.schools_and_workplaces()
TINY = em.Population.schools_and_workplaces(households=25, schools=2, workplaces=4)
MEDIUM = em.Population.schools_and_workplaces(households=150, schools=3, workplaces=12)
GROUPS = {"school": 1.2, "workplace": 0.6}
FLU = {"latent": em.Gamma(mean=2, sd=1), "infectious": em.Gamma(mean=3, sd=1.5)}
FLU_RATES = em.Rates(0.1, {"school": 0.4, "workplace": 0.2}, 0.1)


def with_covariates(population):
    rng = np.random.default_rng(0)
    columns = {"vaccinated": rng.integers(2, size=len(population)), "load": rng.normal(size=len(population))}
    return em.Population.from_frame(population.to_frame().assign(**columns))


STUDIES = {
    "prior": {"population": TOWN, "rates": "prior", "views": ["complete", "exact", "pseudo"]},
    "prior-second": {"population": TOWN, "rates": "prior", "views": ["exact"], "seed": 2},
    "prior-onsets": {"population": TINY, "rates": "prior", "views": ["onsets"], "latent": em.Gamma(mean=2, sd=1)},
    "prior-covariates": {
        "population": with_covariates(TINY),
        "rates": "prior",
        "views": ["complete"],
        "susceptibility": "vaccinated",
        "infectivity": "load",
        "closures": em.Closure((3, 6), group_type="school", factor="estimate"),
    },
    "whole-days": {"population": TOWN, "rates": FLU_RATES, "views": ["onsets"], "resolution": 1, **FLU},
    "whole-days-small": {
        "population": MEDIUM,
        "rates": FLU_RATES,
        "views": ["complete", "onsets"],
        "resolution": 1,
        **FLU,
    },
    "villages": {
        "population": em.Population.villages(households=60),
        "rates": [em.Rates(0.3, 1.4, 0.008), em.Rates(0.3, 0.6, 0.6)],
        "views": ["complete", "exact"],
    },
    "villages-large": {
        "population": em.Population.villages(households=240),
        "rates": em.Rates(0.3, 0.6, 0.6),
        "views": ["complete"],
    },
    "villages-two-levels": {
        "population": em.Population.villages(households=60),
        "rates": em.Rates(0.3, 1.4, 0.008),
        "views": ["complete"],
        "priors": {"lambda_G": 0},
    },
}


def without_removals(outbreaks=200):
    """What rounding and unrecorded removals do to the MLE, against the same outbreaks' complete data."""
    estimates = {}
    for seed in range(outbreaks):
        outbreak = em.simulate(MEDIUM, FLU_RATES, **FLU, min_cases=60, seed=seed)
        days = outbreak.onsets(resolution=1)
        views = {
            "complete": outbreak,
            "exact onsets": outbreak.onsets(),
            "whole days": days,
            "whole days, no removals": em.read(days.to_frame().drop(columns="removal"), resolution=1),
        }
        for name, data in views.items():
            rates = em.mle(data, **FLU).rates
            estimates[name, seed] = {"lambda_H": rates.lambda_H, **rates.lambda_G, "lambda_C": rates.lambda_C}
    table = pd.DataFrame.from_dict(estimates, "index")
    shifts = {name: (table.loc[name] - table.loc["complete"]) / table.loc[name].std() for name in list(views)[1:]}
    print(
        "Shift of the MLE, in its own sds\n",
        pd.concat(shifts).groupby(level=0, sort=False).agg(["mean", "sem"]).round(2),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", em.EpimixWarning)  # the tables count what they would say
    pd.set_option("display.width", 200, "display.max_columns", 30, "display.max_rows", 200)
    for name in sys.argv[2:] or [*STUDIES, "approximations"]:
        print(f"\n{name}", flush=True)
        if name == "approximations":
            without_removals()
            continue
        options = {"outbreaks": 200, "draws": 400, "tune": 200, "seed": 1} | STUDIES[name]
        print(em.study(**options, out=Path(sys.argv[1]) / name).summary.round(3), flush=True)
