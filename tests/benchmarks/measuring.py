"""What the benchmarks share: their outbreaks, and ways to time a call or a whole process.

With EPIMIX_TINY set, sizes are small, chains are short, and no process is started. The times then mean nothing.
"""

import compileall
import contextlib
import functools
import io
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import epimix as em

TINY = bool(os.environ.get("EPIMIX_TINY"))
BRIEF = {"draws": 10, "tune": 20, "chains": 2}
HERE = Path(__file__).parent
SHARED = HERE.parents[2] / "shared" / "data"
SCHOOLS = HERE.parent / "data" / "schools_workplaces.csv"
SCRATCH = tempfile.TemporaryDirectory()
FIRST_RELEASE = "3f457b1"
EPIMIX = [sys.executable, "-m", "epimix"]

RATES = em.Rates(0.3, {"school": 1.2, "workplace": 0.6}, 0.5)
DAILY_RATES = em.Rates(0.1, {"school": 0.4, "workplace": 0.2}, 0.5 / 3)
FLU = {"latent": em.Gamma(mean=2, sd=1), "infectious": em.Gamma(mean=3, sd=1.5)}
DELAY = em.Gamma(mean=3, sd=2)

# Parts of the programs that are timed as whole processes.
SET_UP = f"""
import epimix as em
RATES = em.{RATES}
town = lambda n: em.Population.schools_and_workplaces(n // 4, n // 200, n // 50)
"""
PAPER = "em.datasets.load('paper-1.2')"
FLU_KEYWORDS = "latent=em.Gamma(mean=2, sd=1), infectious=em.Gamma(mean=3, sd=1.5)"
DRAWS_A_SECOND = """
import time, numpy as np, epimix as em
def rate(seed):
    start, result = time.perf_counter(), em.fit({}, seed=seed)
    return 1 / (time.perf_counter() - start) * em.summary(result)["ess_bulk"].min()
print(np.median([rate(seed) for seed in range(6)][1:]))
"""
# A child's peak memory starts at its parent's, so each process is started by a small one.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print("", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


class Unavailable(Exception):
    """A benchmark needs a peer or a file that this machine lacks."""


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def sized(people):
    """That many, or in a tiny run a few hundred that still rise with the number."""
    return 200 * (len(str(people)) - 2) if TINY else people


def repeated(count):
    return range(1 if TINY else count)


def shared_file(name):
    if not (SHARED / name).exists():
        raise Unavailable(f"{SHARED / name} is absent.")
    return SHARED / name


def saved(name, frame):
    """Write a line list without the simulator's truth, and return its path."""
    path = Path(SCRATCH.name) / f"{name}.csv"
    frame.drop(columns=["infector", "route"], errors="ignore").to_csv(path, index=False)
    return str(path)


def town(people):
    return em.Population.schools_and_workplaces(people // 4, people // 200, people // 50)


def influenza(people, until, share=0.1, **observation):
    """Whole-day onsets, of an outbreak in which at least that share of the people are cases."""
    start = {"index_cases": max(people // 400, 1), "min_cases": int(share * people)}
    return em.simulate(town(people), DAILY_RATES, **FLU, **start, until=until, seed=1, **observation).onsets(1)


def timed(work, repeats=1):
    """The median seconds, and the last result."""
    times = []
    for _ in repeated(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


@functools.cache
def package_at(commit):
    """The folder that holds a released commit's package, or this checkout's, with its bytecode as when installed."""
    folder = HERE.parents[1]
    if commit:
        archive = subprocess.run(["git", "archive", commit, "epimix"], cwd=folder, capture_output=True, check=True)
        folder = tempfile.mkdtemp(dir=SCRATCH.name)
        subprocess.run(["tar", "x"], input=archive.stdout, cwd=folder, check=True)
    compileall.compile_dir(Path(folder, "epimix"), quiet=1)
    return folder


def process(program, cold=False, old=None):
    """Run Python code or a command as a whole process.

    ``cold`` gives it empty compilation caches. ``old`` is a released commit to run, in place of this checkout.
    """
    if TINY:
        return _in_this_process(program)
    command = [sys.executable, "-c", program] if isinstance(program, str) else program
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(package_at(old)), str(HERE)])}
    if cold:
        caches = tempfile.mkdtemp(dir=SCRATCH.name)
        env |= {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, *command], cwd=SCRATCH.name, env=env, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, kilobytes = map(float, done.stderr.split()[-2:])
    return Run(seconds, kilobytes / 2**20, done.stdout)


def _in_this_process(program):
    from epimix.cli import app

    output = io.StringIO()
    with contextlib.chdir(SCRATCH.name), contextlib.redirect_stdout(output):
        if isinstance(program, str):
            exec(program, {})
        elif program[: len(EPIMIX)] == EPIMIX:
            arguments = [str(argument) for argument in program[len(EPIMIX) :]]
            if arguments[0] == "fit":
                arguments += [f"--{name}={value}" for name, value in BRIEF.items()]
            assert not app(arguments, standalone_mode=False), "The command failed."
        else:
            print(subprocess.run(program, check=True, capture_output=True, text=True).stdout)
    return Run(1.0, 1.0, output.getvalue())


def median_seconds(program, repeats, cold=False):
    return np.median([process(program, cold).seconds for _ in repeated(repeats)])


def compare(what, ours, theirs, target, unit="s"):
    print(
        f"{what}: {ours:.4g} {unit} against {theirs:.4g} {unit}, "
        f"ratio {ours / theirs:.3g} (1/{theirs / ours:.4g}); target {target}",
        flush=True,
    )
