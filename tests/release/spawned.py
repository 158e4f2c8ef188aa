"""Everything that starts processes gives the same numbers when they start as on macOS and Windows."""

import multiprocessing

import pandas as pd

import epimix as em

if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    town, rates = em.Population.schools_and_workplaces(25, 2, 4), em.Rates(0.3, 0.9, 0.5)
    outbreak = em.simulate(town, rates, min_cases=40, seed=1)
    for data, options in ((outbreak.final_size(), {"draws": 2000}), (outbreak, {"sampler": "metropolis"})):
        pd.testing.assert_frame_equal(*(em.summary(em.fit(data, cores=n, seed=1, **options)) for n in (1, 2)))
    pd.testing.assert_frame_equal(
        *(em.study(town, rates, views=["exact"], outbreaks=2, workers=n, seed=1).table for n in (1, 2))
    )
