"""Each benchmark still runs. At a tiny size its times mean nothing, so none is asserted."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "benchmarks"
MAY_BE_UNAVAILABLE = {"twinsir", "matsumoto", "households", "household_types", "release"}  # they need R or ../shared


def names_in(module):
    (listed,) = re.findall(r"^BENCHMARKS = \[(.*)\]", (FOLDER / f"{module}.py").read_text(), re.MULTILINE)
    return listed.split(", ")


@pytest.mark.examples
@pytest.mark.parametrize("module", ["waits", "peers", "sizes", "features", "release"])
def test_every_benchmark_runs_at_a_tiny_size(module):
    names = ["release"] if module == "release" else names_in(module)
    command = [sys.executable, FOLDER / "run.py", *names]
    done = subprocess.run(command, env=os.environ | {"EPIMIX_TINY": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    _, *sections = re.split(rf"^(?:{'|'.join(names)})$", done.stdout, flags=re.MULTILINE)
    for name, section in zip(names, sections, strict=True):
        was_excused = name in MAY_BE_UNAVAILABLE and "Not run" in section
        assert was_excused or "target" in section, f"{name} printed no result"
