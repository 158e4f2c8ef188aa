"""Benchmarks, as ratios to a peer or a baseline within one run. Run them on a quiet machine.

    python tests/benchmarks/run.py [NAME ...]

With no name, it runs all but ``release``. One that lacks its peer or its data says so, and the rest go on. Those beside
a release need a git clone. With EPIMIX_TINY=1 each runs once at a tiny size, which shows only that it still works.
"""

import sys
import warnings

import features
import peers
import release
import sizes
import waits
from measuring import BRIEF, TINY, Unavailable

import epimix as em

USUAL = [*waits.BENCHMARKS, *peers.BENCHMARKS, *sizes.BENCHMARKS, *features.BENCHMARKS]
BY_NAME = {benchmark.__name__: benchmark for benchmark in [*USUAL, release.release]}

if __name__ == "__main__":
    warnings.simplefilter("ignore", em.EpimixWarning)
    if TINY:
        em.sample.__kwdefaults__.update(BRIEF)
    for name in sys.argv[1:] or [benchmark.__name__ for benchmark in USUAL]:
        print(f"\n{name}", flush=True)
        try:
            BY_NAME[name]()
        except Unavailable as reason:
            print(f"Not run: {reason}")
