"""A hospital in which patients arrive, move between wards and leave, and are all swabbed once a week.

The data are simulated. Most infections have no symptoms, so only a swab can find them.
"""

import numpy as np
import pandas as pd
import pymc as pm

import epimix as em

PATIENTS = 240
rng = np.random.default_rng(1)
admitted = rng.uniform(-15, 35, PATIENTS)
moved = admitted + rng.gamma(3, 3, PATIENTS)
discharged = moved + rng.gamma(3, 3, PATIENTS)
moves = pd.DataFrame(
    {
        "id": np.tile(np.arange(PATIENTS), 2),
        "start": np.append(admitted, moved),
        "end": np.append(moved, discharged),
        "ward": rng.choice(["A", "B", "C"], 2 * PATIENTS),
    }
)
hospital = em.Population.from_frame(pd.DataFrame({"id": np.arange(PATIENTS)}), groups={"ward": "ward"}, stays=moves)

periods = {"latent": em.Gamma(mean=2, sd=1), "infectious": em.Gamma(mean=5, sd=2)}
swab = em.Assay(sensitivity=[0, 0.3, 0.8, 0.9, 0.9, 0.9, 0.8, 0.6, 0.4, 0.2, 0], specificity=0.998)
truth = em.Rates(lambda_G=0.3, lambda_C=0.05, importation=0.05, detection=0.4)
screening = {"assays": swab, "tests": range(3, 42, 7)}
data = em.simulate(hospital, truth, **periods, **screening, until=42, min_cases=15, seed=1).onsets(1)

with pm.Model() as model:
    em.OutbreakLikelihood(
        "outbreak",
        observed=data,
        **periods,
        assays=swab,
        lambda_G=pm.Gamma("lambda_G", mu=0.3, sigma=0.2),
        lambda_C=pm.Gamma("lambda_C", mu=0.1, sigma=0.07),
        importation=pm.Beta("importation", 2, 38),  # about 5% of the town is infected
        detection=pm.Beta("detection", 2, 2),  # the chance of symptoms
    )

if __name__ == "__main__":
    idata = em.sample(model, chains=2, target_accept=0.9, seed=1)  # hidden infections need em.sample
    print(em.summary(idata))
    print(em.attribution(idata))  # on the ward, elsewhere in the hospital, or before admission
