"""Chains run on until they converge and little longer, and their kernels compile once."""

import numpy as np
import pytest

import epimix as em
from epimix.analysis.analysis import Analysis
from epimix.cli import precompiling
from epimix.posterior.diagnostics import MAX_R_HAT, MIN_ESS, convergence
from epimix.sampling.augmented.chain import chain_of
from epimix.sampling.augmented.sweep import sweep
from epimix.sampling.settings import Settings
from epimix.sampling.sweeps import Sampler, each_entry, sample_sweeps

MEMORY = 0.95
SWEEPS_FOR_AN_EFFECTIVE_DRAW = (1 + MEMORY) / (1 - MEMORY)
SETTINGS = Settings(draws=1000, tune=50, chains=4, cores=1, sampler="", target_accept=0.8, progressbar=False, seed=1)


class Autoregression:
    """A chain on the standard normal, which starts far out. Its values are its place, and its count of sweeps."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.place = 30.0
        self.done = 0

    def advance(self, sweeps, tune):
        kept = MEMORY**sweeps
        self.place = kept * self.place + np.sqrt(1 - kept**2) * self.rng.standard_normal()
        self.done += sweeps
        return np.array([self.place, self.done]), {}

    def infections(self):
        return [0]

    def hidden(self):
        return [{"done": self.done}]


def run(most_sweeps=1024):
    sampler = Sampler(Autoregression, lambda values: each_entry(values)[:1], 1000, 1, most_sweeps)
    return sample_sweeps(sampler, SETTINGS)


def test_a_slow_chain_runs_until_it_has_converged():
    draws = run()
    place, done = each_entry(draws.values)
    found = convergence(place)
    assert place.shape == (4, 1000)
    assert found["ess_bulk"] >= MIN_ESS
    assert found["r_hat"] <= MAX_R_HAT
    assert abs(place.mean()) < 4 / np.sqrt(MIN_ESS)
    assert abs(place.std() - 1) < 4 / np.sqrt(2 * MIN_ESS)
    # R-hat is above 1.01 with a chance of 0.0002 at 1,600 effective draws, and the run may be a step longer.
    assert done[:, -1].sum() < 1600 * SWEEPS_FOR_AN_EFFECTIVE_DRAW * 1.4 * 8 / 7


def test_the_draws_that_are_kept_are_spread_over_the_run_and_keep_their_histories():
    draws = run()
    done = draws.values[..., 1]
    sweeps = draws.statistics["sweeps"].to_numpy()[0, 0]
    assert (np.diff(done) > 0).all()
    assert np.diff(done).mean() == pytest.approx(sweeps, rel=0.02)
    assert np.diff(done).max() <= 3 * sweeps
    assert (done[:, 0] > done[:, -1] / 12).all()
    histories = draws.hidden[0].histories
    assert len(histories) == 1000
    assert all(history["done"] == done[place] for place, history in histories.items())
    by_quarter = np.bincount([draw // 250 for _, draw in histories])
    assert by_quarter == pytest.approx([250] * 4, rel=0.1)


def test_a_chain_stops_at_its_cap():
    assert (run(most_sweeps=2).statistics["sweeps"] == 2).all()


def test_the_sweep_that_is_compiled_ahead_serves_every_analysis():
    precompiling.compile_sweep()
    periods = {"latent": em.Gamma(mean=2, sd=1), "infectious": 3}
    town = em.Population.villages(2, 20)
    outbreak = em.simulate(town, em.Rates(0.2, 0.3, 0.2), **periods, min_cases=10, seed=1)
    analyses = [
        (outbreak.onsets(1), {**periods, "detection": "estimate", "trend": "estimate", "reporting_delay": [0.5, 0.5]}),
        (outbreak.onsets(1), {"serial_interval": [0.1] * 10, "detection": 0.8}),
        (outbreak.final_size(), {"detection": 0.8}),
        (em.datasets.load("uk-covid"), {}),
    ]
    for data, assumptions in analyses:
        analysis = Analysis.of(data, assumptions)
        chain_of(analysis, np.full(len(analysis.rows), 0.5), np.random.default_rng(1))
    assert len(sweep.signatures) == 1
