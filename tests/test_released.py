"""What the released version computed is computed again, and what it stored still opens."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import released
from support import DATA, allow_short_chains

import epimix as em


@pytest.mark.filterwarnings("ignore::epimix.errors.EpimixWarning")
def test_the_released_numbers():
    expected, found = json.loads((DATA / "released-0.1.0.json").read_text()), released.numbers()
    assert list(found) == list(expected)
    for name, values in expected.items():
        searched = name.startswith("MLE")  # an optimiser stops at a slightly different point on each machine
        np.testing.assert_allclose(
            found[name], values, rtol=1e-3 if searched else 1e-9, atol=1e-5 * searched, err_msg=name
        )


@allow_short_chains
def test_a_study_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "study", tmp_path / "study")
    stored, villages = em.Study.load(folder).table, em.Population.villages(households=20)
    options = {"views": "complete", "workers": 1, "seed": 1}
    resumed = em.study(villages, em.Rates(0.3, 0.8, 0.6), outbreaks=3, out=folder, **options).table
    pd.testing.assert_frame_equal(resumed[: len(stored)], stored)
    again = em.study(villages, em.Rates(0.3, 0.8, 0.6), outbreaks=2, **options).table
    assert (abs(again["mean"] - stored["mean"]) < 4 * stored["sd"] * np.sqrt(2 / stored["ess_bulk"])).all()
