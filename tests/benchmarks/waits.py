"""How long ``epimix fit`` takes, report included, in imports of PyMC. The targets are for PyMC 6."""

from pathlib import Path

import numpy as np
import pandas as pd
from measuring import (
    DELAY,
    EPIMIX,
    SCRATCH,
    TINY,
    compare,
    influenza,
    median_seconds,
    process,
    repeated,
    saved,
    shared_file,
    sized,
)

RESULTS = Path(SCRATCH.name, "results")
TO_DAY_27 = ["--until", "27", "--resolution", "1"]
TO_DAY_27 += ["--latent", "Gamma(mean=2, sd=1)", "--infectious", "Gamma(mean=3, sd=1.5)"]
ALL_ESTIMATED = ["--trend", "estimate", "--reporting-delay", "estimate", "--dispersion", "estimate"]
MATSUMOTO = ["--since", "0", "--until", "151", "--serial-interval", "Gamma(mean=1.7,sd=1)"]
MATSUMOTO += ["--groups", "class=school+grade+class", "--groups", "grade=school+grade", "--groups", "school"]
LIBRARIES = "import pymc, nutpie, numba, arviz_stats, h5netcdf, h5py, jinja2, typer, matplotlib.figure"


def fitting(source, *flags, seed=1):
    return [*EPIMIX, "fit", source, *flags, "--out", RESULTS, "--overwrite", "--seed", str(seed)]


def wait(what, arguments, target, cold=False):
    """Print the median of three seeds, each timed beside two imports."""
    if not cold:
        process(fitting(*arguments, "--draws", "20", "--tune", "20"))  # which fills the caches
    fits = []
    imports = []
    for seed in repeated(3):
        imports.append(median_seconds("import pymc", 2))
        fits.append(process(fitting(*arguments, seed=seed + 1), cold).seconds)
        table = pd.read_csv(RESULTS / "summary.csv")
        print(f"  {fits[-1]:.1f} s, ESS {table['ess_bulk'].min():.0f}, R-hat {table['r_hat'].max():.3f}")
    compare(f"{what}, {'empty caches' if cold else 'second run'}", np.median(fits), np.median(imports), target)


def running(name, **truth):
    """The arguments for a file of 1,000 people's whole-day onsets, of whom a fifth or more are cases by day 27."""
    return [saved(name, influenza(sized(1000), until=27, share=0.2, **truth).to_frame()), *TO_DAY_27]


def morning():
    plain = running("plain")
    wait("A running outbreak", plain, "15", cold=True)
    wait("A running outbreak", plain, "5")
    wait("With --detection 0.7", [*running("missed", detection=0.7), "--detection", "0.7"], "10")
    everything = [*running("late", reporting_delay=DELAY, dispersion=0.5), *ALL_ESTIMATED]
    wait("With a trend, late reports and dispersion", everything, "20")


def first_fit():
    """A newcomer's wait. The floor imports the libraries that the command needs, and does nothing."""
    for name, (cold, second) in {"hagelloch": ("8", "4"), "uk-covid": ("15", "6")}.items():
        wait(name, [name], cold, cold=True)
        wait(name, [name], second)
    floor = f"import gc; gc.set_threshold(100_000); {LIBRARIES}; gc.freeze()"
    compare("The floor", median_seconds(floor, 5), median_seconds("import pymc", 5), "none")
    code = """import time, epimix as em
for name in ("hagelloch", "common-cold"):
    start = time.perf_counter()
    em.fit(em.datasets.load(name), seed=1)
    print(time.perf_counter() - start)
"""
    first, second = map(float, process(code, cold=True).output.split())
    compare("A household study's final sizes after Hagelloch's onsets, cold", second, first, "1/3")


def pupils():
    """Matsumoto's file or, in a tiny run, an eighth of it."""
    path = shared_file("matsumoto_students.csv")
    if not TINY:
        return path
    frame = pd.read_csv(path)
    return saved("pupils", frame[::8])


def matsumoto():
    run = process(fitting(pupils(), *MATSUMOTO), cold=True)
    print(f"Matsumoto, cold, report included: {run.seconds:.0f} s and {run.gigabytes:.2f} GB (targets 120 and 2)")


BENCHMARKS = [morning, first_fit, matsumoto]
