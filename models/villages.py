"""The paper's Example 1: households of two in villages, from the final sizes of Dataset 1.2.

The data pin down the sum of the village and community rates but hardly their split, so those are what is sampled.
Independent Exponential(1) rates are the same as a Gamma(2, 1) total with a uniform share.
"""

import pymc as pm

import epimix as em

data = em.datasets.load("paper-1.2")

with pm.Model() as model:
    total = pm.Gamma("total", alpha=2, beta=1)
    share = pm.Uniform("village_share")
    lambda_H = pm.Exponential("lambda_H", 1)
    em.OutbreakLikelihood(
        "outbreak",
        observed=data,
        likelihood="pseudo",
        lambda_H=lambda_H,
        lambda_G=total * share,
        lambda_C=total * (1 - share),
    )
    p_H = pm.Deterministic("p_H", 1 - pm.math.exp(-lambda_H))
    pm.Deterministic("pi_G", pm.math.exp(-total * share))
    pm.Deterministic("pi_C", pm.math.exp(-total * (1 - share)))
    pm.Deterministic("R_star", total * (1 + p_H))

if __name__ == "__main__":
    idata = pm.sample(model=model, chains=4, random_seed=1)
    print(em.summary(idata))
