"""A rate for each school from final sizes alone, with a regression of your own on the schools' ventilation.

Without the regression, em.fit(data, varying="school") does this in one line.
"""

import numpy as np
import pymc as pm

import epimix as em

town = em.Population.schools_and_workplaces(households=120, schools=8, workplaces=12)
schools = [f"school {k + 1}" for k in range(8)]
stuffy = np.arange(8) % 2
truth = em.Rates(0.2, {"school": 0.7, "workplace": 0.3}, 0.3, group_ratio=dict(zip(schools, 2.5**stuffy, strict=True)))
data = em.simulate(town, truth, varying="school", min_cases=150, seed=1).final_size()

with pm.Model(coords={"school": schools}) as model:
    effect = pm.LogNormal("stuffy_ratio", 0, 1)
    spread = pm.HalfNormal("spread", 0.3)
    ratio = effect**stuffy * pm.math.exp(spread * pm.Normal("score", dims="school"))
    em.OutbreakLikelihood(
        "outbreak",
        observed=data,
        varying="school",
        group_ratio=ratio,
        lambda_H=pm.Exponential("lambda_H", 1),
        lambda_G={"school": pm.Exponential("at_school", 1), "workplace": pm.Exponential("at_work", 1)},
        lambda_C=pm.Exponential("lambda_C", 1),
    )

if __name__ == "__main__":
    idata = em.sample(model, chains=2, draws=500, seed=1)  # the exact likelihood needs em.sample
    print(em.summary(idata).loc[["stuffy_ratio", "spread", "R_star"]])
    print(em.attribution(idata))
