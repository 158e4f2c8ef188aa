"""Compiling kernels on both of two cores, in the first fit after installing.

Another process takes the slowest kernel that the fit will need, and leaves it in the disk cache. If that process fails,
nothing is lost but time.
"""

import atexit
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.rates import Rates
from epimix.data import Data
from epimix.data.population import Population
from epimix.errors import expecting
from epimix.sampling.augmented.chain import Chain
from epimix.sampling.augmented.sweep import sweep
from epimix.sampling.target import HELD
from epimix.simulation import engine
from epimix.simulation.outbreak import simulate
from epimix.simulation.reactions import NO_REACTIONS
from epimix.simulation.replicate import process
from epimix.simulation.setting import Introductions
from epimix.utils import compat
from epimix.utils.progress import doing

RATES = Rates(1, 1, 1)


class Precompiling:
    """The compiling that goes on beside a fit."""

    def __init__(self) -> None:
        self._sweep: subprocess.Popen[bytes] | None = None
        self._samples_with_sweeps = False

    def start(self, data: Data, assumptions: Mapping[str, object]) -> None:
        """Start the other process, if any kernel for this analysis awaits compiling."""
        if compat.awaits_compiling(sweep):
            with expecting():  # building the model gives its warnings
                analysis = Analysis.of(data, assumptions)
            self._samples_with_sweeps = analysis.likelihood == "augmented"
            if self._samples_with_sweeps or _answers_need_sweeps(analysis):
                self._sweep = _in_another_process("compile_sweep")
                return
        if compat.awaits_compiling(engine.run):
            _in_another_process("compile_simulator")

    def before_sampling(self) -> None:
        """Have the sweep ready, if the sampler needs it."""
        if self._samples_with_sweeps:
            self.finish()

    def finish(self) -> None:
        """Compile here what is needed along with the sweep, and then wait for that."""
        if self._sweep is None:
            return
        with doing("Compiling, once"):
            _example_chain(_Unswept)
            compile_simulator()
            _compile_replay()
            self._sweep.wait()
        self._sweep = None


def _answers_need_sweeps(analysis: Analysis) -> bool:
    """Say whether the report has a forecast or a counterfactual, which start from the augmented sampler's histories."""
    is_running = isinstance(getattr(analysis.data, "until", None), float)
    return analysis.data.timed and analysis.design.closed and (is_running or bool(analysis.assumptions.closures))


class _Unswept(Chain):
    """A chain that compiles all but the sweep."""

    def _sweep(self, sweeps: int, tune: bool = False, hold: bool = False) -> float:
        return 0.0


class _Unstarted(Chain):
    """A chain that looks for no first history, and so compiles little but the sweep."""

    def _start(self, *_: object) -> None:
        self.advance(0)


def compile_sweep() -> None:
    """Compile the augmented sampler's sweep, which has the same argument types for every analysis."""
    _example_chain(_Unstarted)


def compile_simulator() -> None:
    """Compile the fast simulator for a fixed population."""
    simulate(Population.villages(2, 2), RATES, seed=1)


def _compile_replay() -> None:
    """Compile the simulator that forecasts and scenarios use."""
    analysis = _example()
    reacting = replace(process(analysis, analysis.vector(RATES)), reactions=NO_REACTIONS)
    reacting.run(Introductions.at_zero(np.arange(1)), np.random.default_rng(1))


def _example() -> Analysis:
    """Return the analysis of a tiny outbreak, which takes no kernel to make."""
    return Analysis.of(simulate(Population.villages(2, 2), RATES, method="gillespie", seed=1), {})


def _example_chain(kind: type[Chain]) -> None:
    analysis = _example()
    kind(analysis, analysis.vector(RATES), np.random.default_rng(1), HELD, ())


def _in_another_process(function: str) -> subprocess.Popen[bytes]:
    """Call one of this module's functions in a process that ends when this one does."""
    # Compiling makes many objects and little garbage.
    program = f"import gc; gc.disable(); from {__name__} import {function}; {function}()"
    command = [sys.executable, "-P", "-c", program]
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    # At exit, the one that was registered last runs first.
    atexit.register(child.wait)
    atexit.register(child.kill)
    return child
