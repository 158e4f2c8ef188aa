"""Two outbreaks that share the household rate, and nothing else."""

import pymc as pm

import epimix as em

outbreaks = {
    "villages": em.simulate(em.Population.villages(4, 50, 3), em.Rates(0.3, 1.0, 0.2), min_cases=100, seed=1),
    "town": em.simulate(
        em.Population.schools_and_workplaces(100, 4, 8), em.Rates(0.3, 0.3, 0.8), min_cases=100, seed=2
    ),
}

with pm.Model() as model:
    at_home = pm.Exponential("lambda_H", 1)
    for name, data in outbreaks.items():
        in_groups = pm.Exponential(f"{name}_lambda_G", 1)
        outside = pm.Exponential(f"{name}_lambda_C", 1)
        em.OutbreakLikelihood(name, observed=data, lambda_H=at_home, lambda_G=in_groups, lambda_C=outside)

if __name__ == "__main__":
    idata = em.sample(model, target_accept=0.9, seed=1)
    print(em.summary(idata))
    for name in outbreaks:
        print(name, em.attribution(idata, var_name=name), sep="\n")
