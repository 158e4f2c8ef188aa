"""Stored results are checked, outputs are whole, and the process is left as it was found."""

import json
import logging
import os
import shutil
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import DATA, allow_short_chains

import epimix as em
from epimix.analysis.analysis import Analysis
from epimix.likelihoods.evaluate import likelihood_of
from epimix.model.priors import Prior, restore_dist
from epimix.posterior.fit import Fit
from epimix.studies import workers
from epimix.studies.plan import failure
from epimix.utils import compat
from epimix.utils.files import writing_together

TOWN, RATES = em.Population.villages(2, 20, 2), em.Rates(0.3, 1, 0.6)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("household", lambda v: v[:3]),
        ("group", lambda v: v[:3]),
        ("household", lambda v: v + 1),
        ("group", lambda v: v - 5),
        ("group", lambda v: v + 0.5),
        ("type_of_group", lambda v: v + 9),
        ("onset", lambda v: v.astype(str)),
        ("case", lambda v: v[1:]),
    ],
)
def test_arrays_that_do_not_fit_are_refused(fits, tmp_path, name, change):
    groups = compat.groups_of(fits["complete"])
    groups["constant_data"] = groups["constant_data"].assign(
        {name: ("other", change(groups["constant_data"][name].to_numpy()))}
    )
    em.save(damaged := compat.make_result(groups), tmp_path / "posterior.nc")
    with pytest.raises(em.DataError, match=f"is damaged.*{name}"):
        em.load(tmp_path)
    with pytest.raises(em.DataError, match=name):
        em.what_if(damaged, em.Closure((0, None)))


@pytest.mark.parametrize("kind", ["external", "link", "virtual", "huge", "heap", "text"])
def test_files_that_reach_beyond_themselves(tmp_path, kind):
    path = shutil.copy(next(DATA.glob("format-1/*.nc")), tmp_path / "posterior.nc")
    (tmp_path / "private").write_bytes(b"12345678")
    with h5py.File(path, "r+") as file:
        if kind == "external":
            file["posterior"].create_dataset("x", (8,), "u1", external=[(str(tmp_path / "private"), 0, 8)])
        elif kind == "link":
            file["x"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "/")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((8,), "u1")
            layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "x", (8,))
            file.create_virtual_dataset("x", layout)
        elif kind == "huge":
            file.create_dataset("x", (10**12,), "f8", chunks=(8,))
    if kind == "heap":  # on which HDF5 would never return
        raw = bytearray(path.read_bytes())
        struct.pack_into("<16x", raw, raw.index(b"GCOL") + 16)
        path.write_bytes(raw)
    if kind == "text":  # for which it would fill 4 GB
        with h5py.File(path) as file:
            offset = file["posterior/group_type"].id.get_offset()
        raw = bytearray(path.read_bytes())
        struct.pack_into("<I", raw, offset, 2**32 - 2)
        path.write_bytes(raw)
    with pytest.raises(em.DataError, match=r"other files|claims to hold|text is corrupt"):
        em.load(path)


@pytest.mark.parametrize(
    "dist",
    [
        pm.HalfCauchy.dist(1),
        pm.Weibull.dist(2, 1),
        pm.Truncated.dist(pm.Gamma.dist(2, 4), upper=2),
        pm.Mixture.dist([0.3, 0.7], [pm.Gamma.dist(20, 100), pm.LogNormal.dist(0, 1)]),
    ],
)
def test_every_prior_survives_a_file(dist):
    prior = Prior.of(dist, "lambda_H", "lambda_H")
    restored = Prior.of(restore_dist(json.loads(json.dumps(prior.record()))), "lambda_H", "lambda_H")
    values = prior.quantile(np.linspace(1e-4, 1 - 1e-4, 99))
    assert (str(restored), restored.lower, restored.upper) == (str(prior), 0, prior.upper)
    np.testing.assert_allclose(restored.logp(values), prior.logp(values), atol=2e-4)


@pytest.mark.slow
def test_a_stored_prior_is_kept_while_another_changes(small, tmp_path):
    em.save(em.fit(small, priors={"lambda_H": pm.Weibull.dist(3, 0.2)}, seed=1), tmp_path / "posterior.nc")
    idata = em.load(tmp_path)
    for change, how in ((pm.Exponential.dist(1.1), "reweighted"), (0.5, "refitted")):
        result = em.with_priors(idata, {"lambda_C": change})
        assert how in result.posterior.attrs["update"]
        assert Fit.of(result).record["priors"]["lambda_H"] == Fit.of(idata).record["priors"]["lambda_H"]
        assert float(result.posterior["lambda_H"].mean()) == pytest.approx(
            float(idata.posterior["lambda_H"].mean()), abs=0.01
        )


@pytest.mark.parametrize("failing", ["writing", "moving"])
def test_a_folder_is_all_old_or_all_new(tmp_path, failing):
    def write(text, fail=False):
        with writing_together(tmp_path, ["a", "b"], overwrite=True) as new:
            for name in "ab":
                (new / name).write_text(text)
                if fail:
                    raise OSError("No space left on device")

    def replace(source, target, real=os.replace):
        if target == tmp_path / "b" and source.name == "b":
            raise PermissionError("The file is open in Excel")
        real(source, target)

    (tmp_path / "mine").write_text("old")
    write("old")
    with mock.patch("pathlib.Path.replace", replace), pytest.raises(OSError, match=r"space|Excel"):
        write("new", failing == "writing")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == dict.fromkeys(["a", "b", "mine"], "old")


def test_a_failed_replicate_is_tried_again(tmp_path):
    options = {"views": "complete", "outbreaks": 1, "workers": 1, "seed": 1, "out": tmp_path, "draws": np.int64(400)}
    with (
        mock.patch("epimix.studies.plan.fit", side_effect=MemoryError),
        pytest.warns(em.EpimixWarning, match="1 failed"),
    ):
        em.study(TOWN, RATES, resolution=np.int64(1), **options)
    assert em.study(TOWN, RATES, resolution=1, **options).replicates["status"].tolist() == ["ok"]


def test_a_hopeless_study_is_refused_at_the_start(tmp_path):
    with pytest.raises(ValueError, match="None of 10,000 outbreaks"):
        em.study(TOWN, em.Rates(0, 0, 0), views="complete", out=tmp_path / "study")
    with pytest.raises(ValueError, match="resolution must be"):
        em.study(TOWN, RATES, views="onsets", resolution=-1, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_replicate():
    class Fatal:
        def run(self, *task):
            return os._exit(9) if task[1] == 1 else failure(task, "ran")

    found = workers.locally(Fatal(), [(0, k, "complete") for k in range(3)], 2)
    assert {r["outbreak"]: r["message"] for r in found} == {0: "ran", 1: workers.KILLED, 2: "ran"}


@pytest.mark.slow
@allow_short_chains
def test_overlapping_fits_leave_the_process_as_it_was():
    def settings():
        return str(pytensor.config.mode), pytensor.config.numba__fastmath, logging.getLogger("pymc").level

    outbreak, before, together = em.simulate(TOWN, RATES, min_cases=30, seed=1), settings(), threading.Barrier(3)

    def fit(sampler, draws):
        together.wait()
        em.fit(
            outbreak.final_size() if sampler == "exact" else outbreak, sampler=sampler, draws=draws, chains=1, seed=1
        )

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fit, ["exact", "metropolis", "metropolis"], [500, 200, 900]))
    assert settings() == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epimix.errors.EpimixWarning")
@pytest.mark.parametrize("kind", ["final_size", "complete"])
def test_bayes_factors_match_quadrature(kind):
    table, person = em.Population.villages(3, 6, 2).to_frame(), np.arange(36)
    data = em.read(table.assign(case=np.isin(person, [0, 1, 2, 4, 5, 6, 8]), index_case=person == 0))
    if kind == "complete":
        data = em.simulate(em.Population.villages(3, 10, 2), em.Rates(0.5, 0.6, 0.6), min_cases=15, seed=2)
    step = 0.5 if kind == "final_size" else 0.2
    grid, likelihood = np.exp(np.arange(-11, 4.1, step)), likelihood_of(Analysis.of(data, {}))
    with np.errstate(divide="ignore"):
        loglik = np.array([[likelihood.logp(np.array([0.5, g, c])) for c in grid] for g in [0, *grid]])
    for mean in (1, 100, 1e5):
        weights = np.log(step * grid) + stats.expon(scale=mean).logpdf(grid)
        by_group = logsumexp(loglik + weights, axis=1)
        priors = {"lambda_H": 0.5} | dict.fromkeys(["lambda_G", "lambda_C"], pm.Exponential.dist(1 / mean))
        row = em.compare(data, priors=priors, seed=1).loc["three levels"]
        true = logsumexp(by_group[1:] + weights) - by_group[0]
        print(kind, mean, true, row["log_bayes_factor"], row["mc_error"])
        assert abs(row["log_bayes_factor"] - true) < 3 * row["mc_error"] < 0.6
    with pytest.raises(ValueError, match="over 1% of its mass"):
        em.compare(data, priors={"lambda_G": pm.Gamma.dist(0.01, 0.01)}, seed=1)


def test_the_profile_of_r_star_with_a_large_household():
    people = pd.DataFrame({"household": [0] * 10 + list(np.arange(40) // 2 + 1), "age": np.arange(50) * 7 % 50 / 50})
    rates = em.Rates(0.2, 0, 1.2, susceptibility_ratio={"age": 1.5})
    outbreak = em.simulate(em.Population.from_frame(people), rates, susceptibility="age", min_cases=20, seed=1)
    found = em.mle(outbreak, susceptibility="age").table.loc["R_star", ["estimate", "lower", "upper"]]
    with mock.patch("epimix.theory.reach.MAX_UNLIKE", 10):  # exact, and slower
        exact = em.mle(outbreak, susceptibility="age").table.loc["R_star", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found.astype(float), exact.astype(float), rtol=0.01)


def test_tracebacks_that_are_now_answers(fits):
    frame = pd.read_csv(DATA / "awkward" / "clean.csv")
    same_day = frame.assign(
        onset=frame["onset"].where(frame["onset"].isna(), "2024-03-09"), index_case=frame["id"] == "a"
    )
    assert em.mle(em.read(same_day.assign(removal=same_day["onset"])), latent=0).loglik > -np.inf
    people = em.Population.from_frame(frame.assign(immune=frame["id"] == "a"))
    with pytest.raises(em.DataError, match="Person a is marked immune"):
        em.simulate(people, RATES, index_ids=["a"])
    with pytest.raises(TypeError, match=r"whole result is needed.*idata\.sel"):
        em.attribution(fits["complete"].posterior)
    with pytest.raises(TypeError, match=r"Expected em\.Rates.*em\.summary"):
        em.r_star(TOWN, fits["complete"])
