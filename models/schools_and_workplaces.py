"""The paper's Example 2, from the complete data of an outbreak simulated at the rates of Dataset 2.1."""

import pymc as pm

import epimix as em

town = em.Population.schools_and_workplaces()
truth = em.Rates(lambda_H=0.3, lambda_G={"school": 1.2, "workplace": 0.6}, lambda_C=0.05)
outbreak = em.simulate(town, truth, min_cases=1000, seed=1)

with pm.Model(coords={"group_type": town.group_types}) as model:
    em.OutbreakLikelihood(
        "outbreak",
        observed=outbreak,
        lambda_H=pm.Exponential("lambda_H", 1),
        lambda_G=pm.Exponential("lambda_G", 1, dims="group_type"),
        lambda_C=pm.Exponential("lambda_C", 1),
    )

if __name__ == "__main__":
    idata = pm.sample(model=model, chains=4, random_seed=1)
    print(em.summary(idata))
