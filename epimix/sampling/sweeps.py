"""Running chains that sweep over hidden variables, with more sweeps for each draw until they converge.

When the draws fall short, the chains go on with about a quarter more sweeps in a draw, and their draws so far are
thinned to match. So a run is little longer than it had to be. The earliest draws become warm-up as the run grows.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from epimix.model.joint_prior import JointPrior, PriorLayout
from epimix.model.ridge import unsquash
from epimix.posterior.diagnostics import MAX_R_HAT, MIN_ESS, convergence
from epimix.posterior.hidden import Hidden, HiddenDraws, spacing
from epimix.sampling.settings import Draws, Settings
from epimix.sampling.steps import Step, steps_of
from epimix.theory.derived import Derived
from epimix.utils.progress import doing

SWEEP_LIMITS = (32, 1024)  # between which the cap on the sweeps in a draw is kept
GROWTH = 1.25  # of the sweeps in a draw, each time that the draws fall short
LEAST_WARM_UP = 1 / 8  # as a share of the sweeps so far, each time that a run is made longer
FEWEST_DRAWS = 50  # in a chain, from which convergence can be judged
TABLE_STEP = 0.01  # the kernels' tables of the priors are a little finer than this, on the log scale


class Sampler(NamedTuple):
    """What makes a chain, what must converge, and how many sweeps a draw takes at first and at most."""

    new_step: Callable[[np.random.SeedSequence], Step]
    watched: Callable[[np.ndarray], Iterable[np.ndarray]]  # from values by chain and draw, to quantities likewise
    people: int
    first_sweeps: int
    most_sweeps: int


class Draw(NamedTuple):
    """A chain's state after ``sweep`` sweeps. ``hidden`` is empty for a draw whose histories are not stored."""

    sweep: int
    values: np.ndarray
    statistics: dict[str, float]
    infections: list[int]
    hidden: list[Hidden]


def fits_in_tables(joint: JointPrior) -> bool:
    """Say whether the tables of the exact and augmented kernels can hold these priors.

    They hold no pooled prior for varying groups, and no prior whose middle half would fall between two of their points.
    """
    if joint.analysis.assumptions.varying:
        return False
    lower_quartile, upper_quartile = unsquash(np.array(joint.central_range(tails=0.25)) - joint.lower, joint.width)
    return not (upper_quartile - lower_quartile < TABLE_STEP).any()


def sample_in_kernels(layout: PriorLayout, settings: Settings) -> Draws:
    """Return draws of ``x`` from the exact or the augmented sampler, whose kernels move the parameters too."""
    new_step, most_work = steps_of(layout)
    analysis = layout.joint.analysis
    people = len(analysis.population)
    power_of_two = 2 ** np.floor(np.log2(most_work / people))
    sampler = Sampler(
        new_step=new_step,
        watched=partial(_parameters_and_r_star, layout.joint),
        people=people,
        first_sweeps=1 if analysis.assumptions.dispersed else 2,  # a sweep then does twice the work
        most_sweeps=int(np.clip(power_of_two, *SWEEP_LIMITS)),
    )
    return sample_sweeps(sampler, settings)


def each_entry(values: np.ndarray) -> list[np.ndarray]:
    """Return the draws of each entry along the last axis."""
    return list(np.moveaxis(values, -1, 0))


def _parameters_and_r_star(joint: JointPrior, x: np.ndarray) -> Iterable[np.ndarray]:
    """Yield the draws of each estimated parameter and then of R*, which is dear, and not needed if one fails."""
    yield from each_entry(x[..., joint.free.place])
    for pool in joint.pools:
        yield from each_entry(x[..., joint.analysis.where[pool.name]])
    if joint.analysis.has_r_star:
        chains, draws, entries = x.shape
        r_star = Derived(joint.analysis).r_star(x.reshape(-1, entries))
        yield from each_entry(r_star.reshape(chains, draws, -1))


class _Chain:
    """One chain, and the draws that it has kept."""

    def __init__(self, step: Step, draws_per_history: int) -> None:
        self.draws: list[Draw] = []
        self._step = step
        self._draws_per_history = draws_per_history
        self._sweeps_done = 0

    def extend(self, tune: int, draws: int, sweeps: int, go_on: Callable[[], bool]) -> None:
        """Tune, and then sample until the chain has that many draws. ``go_on`` is asked once for each step."""
        for _ in range(tune):
            self._step.advance(sweeps, True)
            self._sweeps_done += sweeps
            if not go_on():
                return
        while len(self.draws) < draws and go_on():
            values, statistics = self._step.advance(sweeps, False)
            self._sweeps_done += sweeps
            hidden = []
            if len(self.draws) % self._draws_per_history == 0:
                hidden = self._step.hidden()
            self.draws.append(Draw(self._sweeps_done, values, statistics, self._step.infections(), hidden))

    def thin(self, sweeps: int) -> None:
        """Drop the draws that are now warm-up, and keep of the rest one for about this many sweeps."""
        late = [draw for draw in self.draws if draw.sweep > LEAST_WARM_UP * self._sweeps_done]
        count = (late[-1].sweep - late[0].sweep) // sweeps + 1
        with_history = [draw for draw in late if draw.hidden]
        kept = {draw.sweep: draw for draw in _spread(with_history, math.ceil(count / self._draws_per_history))}
        others = [draw._replace(hidden=[]) for draw in late if draw.sweep not in kept]
        kept |= {draw.sweep: draw for draw in _spread(others, count - len(kept))}
        self.draws = [kept[sweep] for sweep in sorted(kept)]

    def values(self) -> list[np.ndarray]:
        return [draw.values for draw in self.draws]

    def infections(self) -> list[list[int]]:
        return [draw.infections for draw in self.draws]

    def statistic(self, name: str) -> list[float]:
        return [draw.statistics[name] for draw in self.draws]


def _spread(draws: list[Draw], count: int) -> list[Draw]:
    """Return up to that many of the draws, evenly spaced."""
    count = min(count, len(draws))
    return [draws[k * len(draws) // count] for k in range(count)]


def sample_sweeps(sampler: Sampler, settings: Settings) -> Draws:
    """Run the chains until they converge, or until a draw takes the most sweeps that it may."""
    draws_per_history = spacing((settings.chains, settings.draws), sampler.people)
    seeds = np.random.SeedSequence(settings.seed).spawn(settings.chains)
    with doing("Preparing the sampler"):
        chains = [_Chain(sampler.new_step(seed), draws_per_history) for seed in seeds]
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), disable=not settings.progressbar)
    stop = threading.Event()

    def go_on(line: TaskID) -> bool:
        bar.advance(line)
        return not stop.is_set()

    sweeps = sampler.first_sweeps
    tune = settings.tune
    with bar, ThreadPoolExecutor(settings.cores) as pool:  # the kernels free the GIL, so the chains are threads
        try:
            while True:
                steps_left = sum(tune + settings.draws - len(chain.draws) for chain in chains)
                line = bar.add_task(f"{sweeps} sweeps a draw", total=steps_left)
                running = [
                    pool.submit(chain.extend, tune, settings.draws, sweeps, partial(go_on, line)) for chain in chains
                ]
                for future in running:
                    future.result()
                if sweeps >= sampler.most_sweeps or _have_converged(sampler, chains):
                    return _gathered(chains, sweeps)
                sweeps = min(math.ceil(GROWTH * sweeps), sampler.most_sweeps)
                tune = 0
                for chain in chains:
                    chain.thin(sweeps)
        finally:
            stop.set()  # after an interrupt, the pool would otherwise wait for the chains to finish


def _have_converged(sampler: Sampler, chains: list[_Chain]) -> bool:
    """Judge as `convergence_notes` would. A short run cannot reach that, and aims for one effective draw in six."""
    draws = len(chains[0].draws)
    if draws < FEWEST_DRAWS:
        return True
    least_ess = min(MIN_ESS, len(chains) * draws / 6)
    most_r_hat = 1 + (MAX_R_HAT - 1) * MIN_ESS / least_ess

    def falls_short(quantity: np.ndarray) -> bool:
        found = convergence(quantity)  # NaN for a quantity that is fixed
        return found["ess_bulk"] < least_ess or found["r_hat"] > most_r_hat

    infections = np.array([chain.infections() for chain in chains])
    if any(map(falls_short, each_entry(infections))):
        return False
    values = np.array([chain.values() for chain in chains])
    return not any(map(falls_short, sampler.watched(values)))


def _gathered(chains: list[_Chain], sweeps: int) -> Draws:
    """Return the chains' draws as arrays."""
    values = np.array([chain.values() for chain in chains])
    dims = ("chain", "draw")
    statistics = xr.Dataset({"sweeps": (dims, np.full(values.shape[:2], sweeps))})
    for name in chains[0].draws[0].statistics:
        statistics[name] = dims, [chain.statistic(name) for chain in chains]
    infections = np.array([chain.infections() for chain in chains])
    by_outbreak = tuple(HiddenDraws(counts, {}) for counts in each_entry(infections))
    for chain_number, chain in enumerate(chains):
        for draw_number, draw in enumerate(chain.draws):
            for outbreak, history in enumerate(draw.hidden):
                by_outbreak[outbreak].histories[chain_number, draw_number] = history
    return Draws(values, statistics, by_outbreak)
