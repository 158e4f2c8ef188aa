"""Running chains that sweep over hidden variables, with more sweeps for each draw until they converge.

When the draws fall short, the first third is dropped, every second one of the rest is kept, and the chains go on with
twice the sweeps in a draw. So little work is lost, and the share of the run that is warm-up never shrinks.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from epimix.model.joint_prior import PriorDistribution
from epimix.posterior.diagnostics import MAX_R_HAT, MIN_ESS, convergence
from epimix.posterior.hidden import Hidden, HiddenDraws, spacing
from epimix.sampling.steps import SweepStep
from epimix.theory.derived import Derived

FIRST_SWEEPS, SWEEP_LIMITS = 2, (32, 1024)
FEWEST_DRAWS = 50  # in a chain, from which convergence can be judged


class Draw(NamedTuple):
    sweep: int
    free: np.ndarray
    accepted: float
    infections: int | None
    hidden: Hidden | None


class _Run:
    """One chain. Its draws are taken at multiples of the sweeps in a draw, counted from the end of tuning."""

    def __init__(self, step: SweepStep, prior: PriorDistribution, seed: np.random.SeedSequence, every: int) -> None:
        self.step, self.every, self.draws, self.done = copy(step), every, list[Draw](), 0
        self.step.rng = np.random.default_rng(seed)
        self.point = {"parameters": prior.ridge.backward(prior.jittered(int(seed.generate_state(1)[0])))}

    def extend(self, tune: int, draws: int, sweeps: int, tick: Callable[[], bool]) -> None:
        self.step.sweeps = sweeps
        for _ in range(tune):
            self.point = self.step.step(self.point)[0]
            if not tick():
                return
        self.step.tune = False
        while len(self.draws) < draws and tick():
            self.step.sweeps = sweeps - self.done % sweeps
            (self.point, (statistics,)), self.done = self.step.step(self.point), self.done + self.step.sweeps
            hidden = None if self.done % (sweeps * self.every) else self.step.hidden()
            found = (self.point["parameters"], statistics["acceptance_rate"], self.step.infections(), hidden)
            self.draws.append(Draw(self.done, *found))

    def thin(self, sweeps: int) -> None:
        kept = (draw for draw in self.draws[len(self.draws) // 3 :] if draw.sweep % sweeps == 0)
        self.draws = [draw._replace(hidden=None) if draw.sweep % (sweeps * self.every) else draw for draw in kept]


def most_sweeps(step: type[SweepStep], people: int) -> int:
    return int(np.clip(2 ** np.floor(np.log2(step.most_work / people)), *SWEEP_LIMITS))


def _converged(prior: PriorDistribution, runs: list[_Run]) -> bool:
    """As `convergence_notes` would have it. A short run cannot reach that, and aims for one effective draw in six."""
    free = np.array([[draw.free for draw in run.draws] for run in runs])
    if free.shape[1] < FEWEST_DRAWS:
        return True
    wanted = min(MIN_ESS, free[..., 0].size / 6)

    def enough(values: np.ndarray) -> bool:
        found = convergence(values)
        return not (found["ess_bulk"] < wanted or found["r_hat"] > 1 + (MAX_R_HAT - 1) * MIN_ESS / wanted)

    infections = np.array([[draw.infections or 0 for draw in run.draws] for run in runs])
    if not all(map(enough, [*np.moveaxis(free, -1, 0), infections])):
        return False
    analysis, x = prior.joint.analysis, prior.joint.free.vector(free.reshape(-1, free.shape[-1]))
    return not analysis.has_r_star or all(enough(r.reshape(free.shape[:2])) for r in Derived(analysis).r_star(x).T)


def sample_sweeps(
    step_type: type[SweepStep],
    prior: PriorDistribution,
    seed: int,
    progressbar: bool,
    draws: int,
    tune: int,
    chains: int,
    cores: int,
) -> tuple[np.ndarray, xr.Dataset, HiddenDraws | None]:
    """The free parameters by chain and draw, the sampler's statistics, and what was hidden."""
    people, stop = len(prior.joint.analysis.population), threading.Event()
    with pm.Model(model=None) as bare:  # the step carries the posterior, and needs only a variable to update
        pm.Flat("parameters", shape=prior.shape)
        step = step_type(bare.value_vars, prior=prior)
    runs = [
        _Run(step, prior, own, spacing((chains, draws), people)) for own in np.random.SeedSequence(seed).spawn(chains)
    ]
    columns, sweeps = (*Progress.get_default_columns(), MofNCompleteColumn()), FIRST_SWEEPS
    # The kernels free the GIL, so the chains are threads.
    with (
        Progress(*columns, console=Console(stderr=True), disable=not progressbar) as bar,
        ThreadPoolExecutor(cores) as pool,
    ):

        def tick() -> bool:
            bar.advance(line)
            return not stop.is_set()

        try:
            while True:
                left = sum(tune + draws - len(run.draws) for run in runs)
                line = bar.add_task(f"{sweeps} sweeps a draw", total=left)
                list(pool.map(partial(_Run.extend, tune=tune, draws=draws, sweeps=sweeps, tick=tick), runs))
                if sweeps >= most_sweeps(step_type, people) or _converged(prior, runs):
                    break
                sweeps, tune = 2 * sweeps, 0
                for run in runs:
                    run.thin(sweeps)
        finally:
            stop.set()
    free, accepted, infections = (
        np.array([[getattr(draw, name) for draw in run.draws] for run in runs])
        for name in ("free", "accepted", "infections")
    )
    dims = ("chain", "draw")
    statistics = xr.Dataset({"acceptance_rate": (dims, accepted), "sweeps": (dims, np.full(accepted.shape, sweeps))})
    histories = {(c, k): d.hidden for c, run in enumerate(runs) for k, d in enumerate(run.draws) if d.hidden}
    return free, statistics, HiddenDraws(infections, histories) if histories else None
