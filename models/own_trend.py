"""Contacts that fall along a logistic curve, from simulated onsets. When they fell, and how far, are estimated.

With a random walk in place of the curve, em.fit(data, trend="estimate") does this in one line.
"""

import numpy as np
import pymc as pm

import epimix as em

STEP = 3  # days, within which the curve is taken to be flat
UNTIL = 42
WIDTH = 2  # days. Most of the fall takes four times as long.
middles = np.arange(0, UNTIL, STEP) + STEP / 2


def curve(midpoint, remaining):
    """Return the factor on contacts in each step. It works on numbers and on PyMC's variables alike."""
    fallen = 1 / (1 + np.exp((midpoint - middles) / WIDTH))
    return 1 - (1 - remaining) * fallen


town = em.Population.schools_and_workplaces(households=250, schools=5, workplaces=20)
periods = {"latent": em.Gamma(mean=2, sd=1), "infectious": 3}
true_factors = curve(midpoint=20, remaining=0.3)
true_trend = em.Trend(step=STEP, start=0, factors=true_factors / true_factors[0])
rates = em.Rates(0.1, {"school": 0.4, "workplace": 0.2}, 0.15)
data = em.simulate(town, rates, **periods, trend=true_trend, index_cases=8, until=UNTIL, seed=1).onsets(1)

with pm.Model() as model:
    midpoint = pm.Normal("midpoint", 21, 7)
    remaining = pm.LogNormal("remaining", 0, 1)
    em.OutbreakLikelihood(
        "outbreak",
        observed=data,
        **periods,
        trend=em.Trend(step=STEP, start=0),
        trend_factor=curve(midpoint, remaining),
        trend_sd=0,  # so a forecast holds the last factor
        **em.rate_priors(data, **periods),
    )

if __name__ == "__main__":
    idata = em.sample(model, seed=1)
    print(em.summary(idata).loc[["midpoint", "remaining"]])
    print(em.forecast(idata, horizon=7).groupby("draw")["cases"].sum().describe())
