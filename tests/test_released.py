"""What the released version computed is computed again, and what it stored still opens."""

import json

import numpy as np
import pytest
import released
from support import DATA


@pytest.mark.filterwarnings("ignore::epimix.errors.EpimixWarning")
def test_the_released_numbers():
    expected, found = json.loads((DATA / "released-0.1.0.json").read_text()), released.numbers()
    assert list(found) == list(expected)
    for name, values in expected.items():
        searched = name.startswith("MLE")  # an optimiser stops at a slightly different point on each machine
        np.testing.assert_allclose(
            found[name], values, rtol=1e-3 if searched else 1e-9, atol=1e-5 * searched, err_msg=name
        )
