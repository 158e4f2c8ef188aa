"""Measles in Hagelloch, 1861, from onset dates. Rates are per day."""

import pymc as pm

import epimix as em

data = em.datasets.load("hagelloch")

with pm.Model(coords={"group_type": data.population.group_types}) as model:
    em.OutbreakLikelihood(
        "outbreak",
        observed=data,
        latent=em.Gamma(mean=9, sd=2),
        lambda_H=pm.HalfNormal("lambda_H", 1),
        lambda_G=pm.HalfNormal("lambda_G", 10, dims="group_type"),
        lambda_C=pm.HalfNormal("lambda_C", 10),
    )

if __name__ == "__main__":
    idata = pm.sample(model=model, chains=4, random_seed=1)
    print(em.summary(idata))
