"""A rate for each school, drawn from a common distribution. Each school is made a group type of its own."""

import numpy as np
import pymc as pm

import epimix as em

people = em.Population.schools_and_workplaces().to_frame()
people["group_type"] = people["group"].where(people["group_type"] == "school", "workplace")
town = em.Population.from_frame(people)
schools = list(town.group_types[:-1])  # sorted by name, so "workplace" is last

by_school = dict(zip(schools, np.random.default_rng(1).lognormal(0.2, 0.4, len(schools)), strict=True))
truth = em.Rates(lambda_H=0.3, lambda_G=by_school | {"workplace": 0.6}, lambda_C=0.2)
outbreak = em.simulate(town, truth, min_cases=1000, seed=1)

with pm.Model(coords={"school": schools}) as model:
    typical = pm.Normal("log_typical", 0, 1)
    spread = pm.HalfNormal("spread", 0.5)
    in_school = pm.LogNormal("lambda_school", typical, spread, dims="school")
    at_work = pm.Exponential("lambda_workplace", 1)
    em.OutbreakLikelihood(
        "outbreak",
        observed=outbreak,
        lambda_H=pm.Exponential("lambda_H", 1),
        lambda_G=pm.math.concatenate([in_school, at_work[None]]),
        lambda_C=pm.Exponential("lambda_C", 1),
    )

if __name__ == "__main__":
    idata = pm.sample(model=model, chains=4, target_accept=0.9, random_seed=1)
    print(em.summary(idata))
