import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import reference
from scipy import stats
from support import GAMMA, GROUPS, PERIODS, RATES, SMALL, assert_mean, mixed_population

import epimix as em


def test_example_two_is_laid_out_as_in_the_paper():
    frame = em.Population.schools_and_workplaces().to_frame()
    assert frame["group"][frame["household"] == 26].tolist() == ["school 1", "school 1", "workplace 2", "workplace 22"]
    sizes = frame.groupby(["group_type", "group"]).size()
    assert (sizes["school"].tolist(), sizes["workplace"].tolist()) == ([100] * 10, [25] * 40)


@pytest.mark.parametrize(("period", "laplace"), PERIODS)
def test_final_sizes_follow_the_exact_law(period, laplace):
    population, rng = mixed_population(8), np.random.default_rng(1)
    rates = reference.pair_rates(population.to_frame(), 0.3, GROUPS, 0.5).sum(0)
    law = np.zeros(9)
    for rest in reference.subsets(range(1, 8)):
        law[len(rest) + 1] += reference.final_size_chance(rates, rest | {0}, [0], laplace)
    sizes = [
        em.simulate(population, RATES, infectious=period, index_ids=["p0"], seed=rng).case.sum() for _ in range(4000)
    ]
    assert stats.chisquare(np.bincount(sizes, minlength=9)[1:], 4000 * law[1:]).pvalue > 0.001


@pytest.mark.parametrize("latent", [0.0, stats.lognorm(0.5)])
@pytest.mark.slow
def test_sizes_times_and_routes_agree_with_the_pairwise_simulator(latent):
    population, rng = mixed_population(), np.random.default_rng(2)
    frame = population.to_frame()
    pairs = reference.pair_rates(frame, 0.3, GROUPS, 0.5) * np.outer(1.5 ** frame["load"], 0.5 ** frame["vaccinated"])
    rates = em.Rates(0.3, GROUPS, 0.5, susceptibility_ratio={"vaccinated": 0.5}, infectivity_ratio={"load": 1.5})
    options = {"latent": latent, "infectious": GAMMA, "susceptibility": "vaccinated", "infectivity": "load"}
    draw_latent = np.zeros if latent == 0 else lambda n: rng.lognormal(0, 0.5, n)
    ours, theirs = [], []
    for _ in range(700):
        outbreak = em.simulate(population, rates, index_ids=["p0", "p1"], seed=rng, **options)
        level = np.array([0, 1, 1, 2, -1])[outbreak.route]
        ours.append([np.nanmax(outbreak.infection), *((level == k).sum() for k in range(3))])
        time, level = reference.simulate(pairs, draw_latent, lambda n: rng.gamma(2, 0.5, n), [0, 1], rng)
        theirs.append([time[np.isfinite(time)].max(), *((level == k).sum() for k in range(3))])
    assert_mean(np.array(ours) - theirs, 0)
    assert stats.ks_2samp(np.array(ours)[:, 0], np.array(theirs)[:, 0]).pvalue > 0.001


def test_each_infector_could_have_done_it(small):
    frame = small.to_frame().set_index("id")
    cases = frame[frame["case"] & ~frame["index_case"]]
    sources = frame.loc[cases["infector"]].set_axis(cases.index)
    assert ((sources["onset"] < cases["infection"]) & (cases["infection"] <= sources["removal"])).all()
    assert (cases["household"] == sources["household"])[cases["route"] == "household"].all()
    in_group = cases["route"].isin(GROUPS)
    assert ((cases["group"] == sources["group"]) & (cases["route"] == cases["group_type"]))[in_group].all()


def test_the_same_seed_gives_the_same_outbreak_in_another_process():
    call = "em.simulate(em.Population.villages(), em.Rates(.3, .6, .6), "
    call += "latent=em.Gamma(mean=1, sd=1), min_cases=99, seed=7)"
    code = f"import sys, epimix as em; print({call}.to_frame().to_csv(), 'pymc' in sys.modules)"
    there = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert there == f"{eval(call).to_frame().to_csv()} False\n"


def test_until_cuts_the_same_outbreak_short():
    whole, cut = (em.simulate(SMALL, RATES, index_cases=5, until=until, seed=4) for until in (None, 4))
    assert 5 < cut.case.sum() < whole.case.sum()
    for name in ("infection", "onset", "removal"):
        times = getattr(whole, name)
        np.testing.assert_array_equal(getattr(cut, name), np.where(times <= 4, times, np.nan))


def test_background_alone_infects_at_its_hazard():
    outbreak = em.simulate(em.Population.villages(), em.Rates(0, background=0.1), index_cases=0, until=3, seed=1)
    assert_mean(outbreak.case, -np.expm1(-0.3))
    assert set(outbreak.to_frame()["route"].dropna()) == {"background"}


@pytest.mark.parametrize("factor", [0.0, 0.4, 2.5])
def test_a_closure_multiplies_the_rate_inside_its_interval(factor):
    pairs = em.Population.villages(1, 4000)
    closure = em.Closure((1.25, 1.75), household=True, factor=factor)
    outbreak = em.simulate(pairs, em.Rates(0.8), index_ids=pairs.ids[::2], closures=closure, seed=1)
    assert_mean(outbreak.case[1::2], -np.expm1(-0.8 * (0.5 + 0.5 * factor)))
    assert_mean(outbreak.infection[1::2] < 1.75, -np.expm1(-0.8 * (0.25 + 0.5 * factor)))


@pytest.mark.parametrize("factor", [0.0, 0.5, 3.0])
def test_an_outbreak_is_unchanged_until_a_closure_starts(factor):
    options = {"latent": GAMMA, "infectious": GAMMA, "index_cases": 5, "seed": 5}
    base = em.simulate(SMALL, RATES, **options).infection
    other = em.simulate(SMALL, RATES, closures=em.Closure((4, None), factor=factor), **options).infection
    assert (base < 4).sum() > 10
    np.testing.assert_array_equal(np.where(base < 4, base, 0), np.where(other < 4, other, 0))
    assert not np.array_equal(base, other, equal_nan=True)


def test_weekends_and_dates():
    weekends = em.Closure.weekends("2024-01-01", "2024-06-30")
    frame = em.simulate(SMALL, RATES, closures=weekends, start="2024-01-01", min_cases=100, seed=1).to_frame()
    days = frame["infection"].dt.day_of_week
    assert set(days[frame["route"].isin(GROUPS)]) == {0, 1, 2, 3, 4}
    assert {5, 6} <= set(days[frame["route"] == "household"])
    assert em.Closure.weekends(5, 20).intervals == ((5, 7), (12, 14), (19, 20))


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        (em.Rates(0), {"min_cases": 2}, "None of 10,000 outbreaks"),
        (RATES, {"min_cases": 201}, "only 200 people"),
        (RATES, {"index_ids": [999]}, "no person with the id 999"),
        (RATES, {"index_cases": [1, 2]}, "use index_ids"),
        (RATES, {"infectious": stats.norm()}, "positive values"),
        (RATES, {"infectious": 0}, "positive, finite mean"),
        (RATES, {"closures": em.Closure((1, 2), group_type="shool")}, "Did you mean 'school'"),
        (RATES, {"closures": em.Closure(("2024-01-01", "2024-01-02"))}, "the times are numbers"),
        (em.Rates(0.3, {"school": 1}), {}, "no lambda_G for workplace"),
        (em.Rates(0.3, background=1), {}, "Give until="),
        (em.Rates(0.3, susceptibility_ratio={"age": 2}), {}, "Unknown name in susceptibility_ratio"),
    ],
)
def test_bad_requests_are_refused(rates, options, message):
    with pytest.raises(ValueError, match=message):
        em.simulate(SMALL, rates, seed=1, **options)


def test_a_population_does_not_share_its_table():
    frame = pd.DataFrame({"id": [1, 2], "household": [1, 1], "age": [3, 4]})
    population = em.Population.from_frame(frame)
    frame.loc[0] = 9
    assert population.to_frame().to_numpy().tolist() == [[1, 1, 3], [2, 1, 4]]
