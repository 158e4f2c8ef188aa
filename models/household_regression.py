"""A household study in which susceptibility falls steadily with the number of doses: a constraint of your own."""

import numpy as np
import pandas as pd
import pymc as pm

import epimix as em

doses = np.random.default_rng(1).integers(4, size=1600)
homes = em.Population.from_frame(pd.DataFrame({"household": np.arange(1600) // 4, "doses": doses}))
terms = [f"C(doses)[T.{k}]" for k in (1, 2, 3)]
truth = em.Rates(0.5, background=0.002, susceptibility_ratio=dict(zip(terms, [0.7, 0.4, 0.35], strict=True)))
assumed = {"serial_interval": [0.2, 0.4, 0.3, 0.1], "susceptibility": "C(doses)"}
study = em.simulate(homes, truth, design="index", follow_up=14, **assumed, seed=1)

with pm.Model() as model:
    left_by_each_dose = pm.Beta("left_by_each_dose", 3, 1, shape=3)
    em.OutbreakLikelihood(
        "study",
        observed=study,
        lambda_H=pm.Exponential("lambda_H", 1),
        background=pm.Exponential("background", 14),
        susceptibility_ratio=pm.math.exp(pm.math.log(left_by_each_dose).cumsum()),
        **assumed,
    )

if __name__ == "__main__":
    idata = em.from_pymc(pm.sample(model=model, chains=4, cores=1, random_seed=1), model)
    print(em.summary(idata))
    print(em.attribution(idata))
