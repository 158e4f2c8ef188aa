"""Attribution and model comparison, against the routes that the simulator recorded and against enumeration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reference
from scipy import stats
from support import DATA, GAMMA, GROUPS, RATES, SMALL, allow_short_chains, assert_mean, fixed_laplace

import epimix as em

VIEWS = {"complete": lambda o: o, "onsets": lambda o: o.onsets(0.5), "final_size": lambda o: o.final_size()}
QUICK = {"draws": 200, "tune": 200, "chains": 2, "cores": 1}
pytestmark = [allow_short_chains, pytest.mark.filterwarnings("ignore:.*(conflicts|diverged|under 400|not converged)")]


@pytest.mark.parametrize("kind", VIEWS)
@pytest.mark.slow
def test_shares_match_the_recorded_routes_on_average(kind):
    """The priors are close about the truth, so that any gap is the attribution's own."""
    truth = {"lambda_H": 0.3, "lambda_G[school]": 1.2, "lambda_G[workplace]": 0.6, "lambda_C": 0.5}
    priors, errors = {name: pm.Gamma.dist(mu=value, sigma=value / 50) for name, value in truth.items()}, []
    for seed in range(15):
        outbreak = em.simulate(SMALL, RATES, latent=GAMMA, infectious=GAMMA, min_cases=80, seed=seed)
        idata = em.fit(VIEWS[kind](outbreak), latent=GAMMA, infectious=GAMMA, priors=priors, seed=seed, **QUICK)
        shares = em.attribution(idata, draws=40)["mean"]
        assert shares.sum() == pytest.approx(1)
        errors.append(
            shares - np.bincount(outbreak.route[outbreak.route >= 0], minlength=4) / (outbreak.case.sum() - 1)
        )
    assert_mean(errors, 0)


def test_the_number_by_route_is_the_sum_of_each_case_s_chances(small, fits):
    counts = em.attribution(fits["complete"], share=False)
    assert counts["mean"].sum() == pytest.approx(small.case.sum() - small.index_case.sum())
    expected = em.case_sources(fits["complete"])[counts.index].sum()
    assert (abs(counts["mean"] - expected) <= 4 * counts["sd"] / np.sqrt(400)).all()
    assert em.plots.attribution(counts).get_xlabel() == "people infected"


def test_sources_and_infectors_pair_by_pair(small, fits):
    frame, draws = small.to_frame(), fits["complete"].posterior["parameters"].to_numpy().reshape(-1, 4)[::10]
    unit = reference.pair_rates(frame, 1, dict.fromkeys(GROUPS, 1), 1)
    routes, infectors = em.case_sources(fits["complete"]), em.infectors(fits["complete"], top=None, draws=2000)
    for j in np.flatnonzero(small.case & ~small.index_case)[::8]:
        active = (small.onset < small.infection[j]) & (small.infection[j] <= small.removal)
        own = frame["group_type"][j]
        weights = draws[:, [0, 1 + (own == "workplace"), 3], None] * unit[:, :, j] * active
        chance = (weights / weights.sum((1, 2), keepdims=True)).mean(0)
        np.testing.assert_allclose(routes.loc[j + 1, ["household", own, "community"]], chance.sum(1), atol=1e-9)
        found = (
            infectors[infectors["id"] == j + 1].set_index("infector")["probability"].reindex(frame["id"], fill_value=0)
        )
        np.testing.assert_allclose(found, chance.sum(0), atol=4 * 0.5 / 2000**0.5)


def test_infectors_from_onsets_are_as_often_right_as_they_claim(small, fits):
    best = em.infectors(fits["onsets"], top=1).set_index("id")
    assert_mean((best["infector"] == small.to_frame().set_index("id")["infector"][best.index]) - best["probability"], 0)


def test_shares_sum_to_one_with_ties_and_background():
    outbreak = em.simulate(SMALL, em.Rates(0.3, GROUPS, 0.2, background=0.02), until=9, min_cases=80, seed=1)
    idata = em.fit(outbreak.onsets(1), latent=1, seed=1, **QUICK)
    shares = em.attribution(idata)["mean"]
    assert shares.sum() == pytest.approx(1)
    assert shares["background"] > 0.05
    np.testing.assert_allclose(em.case_sources(idata).sum(axis=1), 1)
    assert em.infectors(idata)["infector"].isna().any()


@pytest.mark.parametrize("kind", ["complete", "final_size"])
def test_bayes_factors_against_quadrature(kind):
    frame = pd.read_csv(DATA / "twelve_people.csv")
    frame["group_type"] = frame["group"].map({"g1": "school", "g2": "school", "g3": "workplace"})
    data = (
        em.read(frame) if kind == "final_size" else em.simulate(em.read(frame).population, RATES, min_cases=7, seed=1)
    )
    unit = [reference.pair_rates(frame, 1, {"school": a, "workplace": 1 - a}, 1) for a in (1, 0)]
    unit = np.array([unit[0][0], unit[0][1], unit[1][1], unit[0][2]])
    x = -np.log(stats.qmc.Sobol(4, seed=0).random(2**14))

    def evidence(x):
        if kind == "final_size":
            return reference.final_size_chance(
                np.einsum("dl,lij->dij", x, unit), np.flatnonzero(data.case), [0], fixed_laplace
            ).mean()
        parts, times = (
            [reference.Hazards(data.to_frame(), np.array([u, 0 * u, 0 * u])) for u in unit],
            np.nan_to_num(data.infection, nan=99),
        )
        others = np.flatnonzero(~data.index_case)
        exposure = [sum(part.curve(j, times[j])[1][-1] for j in others) for part in parts]
        pressure = [[part.at(j, times[j]) for j in others if data.case[j]] for part in parts]
        return ((x @ pressure).prod(1) * np.exp(-x @ exposure)).mean()

    expected = np.log([evidence(x * [1, 0, 0, 1]), evidence(x[:, [0, 1, 1, 3]]), evidence(x)])
    table = em.compare(data, seed=1)
    assert (abs(table["log_bayes_factor"] - expected + expected[0]) <= 4 * table["mc_error"] + 0.02).all()
    assert table["probability"].sum() == pytest.approx(1)


@pytest.mark.parametrize("kind", VIEWS)
@pytest.mark.slow
@pytest.mark.longest
def test_two_levels_are_favoured_when_true_and_not_otherwise(kind):
    villages = em.Population.villages(10, 10)

    def favours_two(rates, seed):
        data = VIEWS[kind](em.simulate(villages, rates, min_cases=40, seed=seed))
        return em.compare(data, latent=1, seed=seed, **QUICK)["probability"].idxmax() == "two levels"

    assert sum(favours_two(em.Rates(0.3, 0, 1.3), seed) for seed in range(5)) >= 3
    assert not favours_two(em.Rates(0.3, 2.5, 0.1), 0)


def test_the_pseudolikelihood_never_chooses(small):
    with pytest.raises(ValueError, match="prefers three levels"):
        em.compare(small.final_size(), likelihood="pseudo")
