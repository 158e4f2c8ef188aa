"""PyMC step methods: the samplers of what is hidden, and the paper's Metropolis-Hastings."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.step_methods.arraystep import metrop_select
from pymc.step_methods.compound import BlockedStep

from epimix.analysis.parameters import PROBABILITIES, from_scale, parameter_of, to_scale
from epimix.model.joint_prior import PriorDistribution
from epimix.model.tensors import UNCOMPILED
from epimix.posterior.hidden import Hidden
from epimix.sampling.augmented import chain as augmented
from epimix.sampling.exact import chain as exact
from epimix.sampling.nuts import compiler
from epimix.sampling.target import target_of
from epimix.utils import compat
from epimix.utils.types import Tensor

Point = dict[str, np.ndarray]


class _ChainStep(BlockedStep):
    """Updates the vector of free parameters, and starts afresh whenever PyMC hands it a chain's generator."""

    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int]]]] = {
        "acceptance_rate": (float, []),
        **({} if compat.PYMC_6 else {"tune": (bool, [])}),
    }

    def __init__(self, vars: Sequence[Tensor], prior: PriorDistribution, **_: object) -> None:
        self.vars, self.free = vars, prior.joint.free
        self.rng, self._begun_with, self.tune = np.random.default_rng(), None, True

    def begin(self, free: np.ndarray) -> None:
        raise NotImplementedError

    def advance(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        raise NotImplementedError

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self._begun_with is not self.rng:
            self._begun_with, self.tune = self.rng, True  # type: ignore[assignment]
            self.begin(point["parameters"])
        free, accepted = self.advance(point["parameters"])
        statistics = {"acceptance_rate": accepted, "tune": self.tune}
        return {"parameters": free}, [{name: statistics[name] for name in self.stats_dtypes_shapes}]


class SweepStep(_ChainStep):
    """Takes a number of ``sweeps`` over hidden variables, which stay out of the trace."""

    sweeps = 1
    most_work: ClassVar[int]  # sweeps in a draw, times people, at most

    def infections(self) -> int | None:
        return None

    def hidden(self) -> Hidden | None:
        return None


class ExactStep(SweepStep):
    name, most_work = "exact final size", 2**17

    def __init__(self, vars: Sequence[Tensor], prior: PriorDistribution, **options: object) -> None:
        super().__init__(vars, prior)
        self.target = target_of(prior.joint)

    def begin(self, free: np.ndarray) -> None:
        self.chain = exact.Chain(self.free.analysis, self.free.vector(free), self.rng)

    def advance(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        accepted = self.chain.advance(self.target, self.sweeps, self.tune)
        return self.chain.x[self.free.place], accepted


class AugmentedStep(SweepStep):
    name, most_work = "augmented", 2**18

    def __init__(self, vars: Sequence[Tensor], prior: PriorDistribution, **options: object) -> None:
        super().__init__(vars, prior)
        self.joint, self.target = prior.joint, augmented.augmented_target(prior.joint)

    def begin(self, free: np.ndarray) -> None:
        kind = augmented.Chain if self.free.analysis.data.timed else augmented.FinalSizeChain
        self.chain = kind(self.joint, self.target, self.free.vector(free), self.rng)

    def advance(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        accepted = self.chain.advance(self.sweeps, self.tune)
        return self.chain.x[self.free.place], accepted

    def infections(self) -> int:
        return int(self.chain.infected.sum())

    def hidden(self) -> Hidden:
        return self.chain.hidden()


class PaperMetropolis(_ChainStep):
    """Section 4.3: one parameter at a time, with U(0, 1) proposals for final sizes and a Gaussian walk otherwise."""

    name = "one-at-a-time Metropolis-Hastings"
    sweeps = 20  # between the draws that are kept

    def __init__(self, vars: Sequence[Tensor], prior: PriorDistribution, of: pm.Model, **options: object) -> None:
        super().__init__(vars, prior)
        plain = remove_value_transforms(of)
        with compiler():
            self.logp = pm.compile(plain.value_vars, plain.logp(), mode="NUMBA", trust_input=True)
            self.logp(prior.start)  # compile once, before the workers start
        self.lower = prior.joint.lower.clip(max=0)
        uniform = self.free.analysis.data.kind == "final_size"
        self.scales = [PROBABILITIES.get(parameter_of(name)) if uniform else None for name in self.free.names]

    def begin(self, free: np.ndarray) -> None:
        self.stride = np.maximum(abs(free), 1.0 * (self.lower < 0)) / 10

    def advance(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        period, accepted = self.free.analysis.period("infectious"), np.zeros(len(free))
        uniform = {k: from_scale(s, self.rng.random(self.sweeps), period) for k, s in enumerate(self.scales) if s}
        # A uniform proposal's density on the scale of the rate is the slope of the map between them.
        density = {k: np.asarray(to_scale(self.scales[k] or "", rates, period)[1]) for k, rates in uniform.items()}
        own = {k: np.ravel(to_scale(self.scales[k] or "", free[k : k + 1], period)[1])[0] for k in uniform}
        logp = float(self.logp(free))
        for sweep in range(self.sweeps):
            for k in range(len(free)):
                proposal = free.copy()
                proposal[k] = uniform[k][sweep] if k in uniform else self.rng.normal(free[k], self.stride[k])
                proposed = float(self.logp(proposal)) if proposal[k] > self.lower[k] else -np.inf
                ratio = proposed - logp + (own[k] - density[k][sweep] if k in uniform else 0)
                free, moved = metrop_select(ratio, proposal, free, rng=self.rng)
                if moved:
                    logp, accepted[k] = proposed, accepted[k] + 1 / self.sweeps
                    if k in uniform:
                        own[k] = density[k][sweep]
        if self.tune:
            self.stride *= np.exp(0.5 * (accepted - 0.44))
        return free, accepted.mean()


def sample_metropolis(
    model: pm.Model, prior: PriorDistribution, seed: int, **options: int
) -> tuple[np.ndarray, xr.Dataset]:
    """The free parameters by chain and draw, and the sampler's statistics."""
    seeds = np.random.SeedSequence(seed).generate_state(options["chains"])
    starts = [{"parameters": prior.ridge.backward(prior.jittered(s))} for s in seeds]
    logger = logging.getLogger("pymc")
    level = logger.level
    # The step carries the posterior. PyMC needs only a bare variable to record, which costs no compiling.
    with pm.Model(model=None) as bare, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use of fork", DeprecationWarning)
        pm.Flat("parameters", shape=prior.shape)
        step = PaperMetropolis(bare.value_vars, prior=prior, of=model)
        logger.setLevel(logging.ERROR)
        try:
            with pytensor.config.change_flags(mode=UNCOMPILED):
                result = pm.sample(
                    step=step, initvals=starts, random_seed=seed, compute_convergence_checks=False, **options
                )
        finally:
            logger.setLevel(level)
    groups = compat.groups_of(result)
    return groups["posterior"]["parameters"].to_numpy(), groups["sample_stats"][["acceptance_rate"]].drop_attrs()
