"""Chains that sweep over hidden variables, which stay out of the trace."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from epimix.model.joint_prior import PriorLayout
from epimix.posterior.hidden import Hidden
from epimix.sampling.augmented import chain as augmented
from epimix.sampling.exact import chain as exact
from epimix.sampling.target import Target, target_of


class Step(Protocol):
    def advance(self, sweeps: int, tune: bool) -> tuple[np.ndarray, dict[str, float]]:
        """The values that are sampled, and the sampler's statistics."""

    def infections(self) -> list[int]:
        """For each outbreak whose infections are hidden."""

    def hidden(self) -> list[Hidden]:
        """Likewise."""


def _start(prior: PriorLayout, seed: np.random.SeedSequence) -> np.ndarray:
    return prior.joint.free.vector(prior.ridge.backward(prior.jittered(int(seed.generate_state(1)[0]))))


class ExactStep:
    def __init__(self, prior: PriorLayout, target: Target, seed: np.random.SeedSequence) -> None:
        self.target, self.chain = (
            target,
            exact.Chain(prior.joint.analysis, _start(prior, seed), np.random.default_rng(seed)),
        )

    def advance(self, sweeps: int, tune: bool) -> tuple[np.ndarray, dict[str, float]]:
        accepted = self.chain.advance(self.target, sweeps, tune)
        return self.chain.x, {"acceptance_rate": accepted}

    def infections(self) -> list[int]:
        return []

    def hidden(self) -> list[Hidden]:
        return []


class AugmentedStep:
    def __init__(self, prior: PriorLayout, target: Target, seed: np.random.SeedSequence) -> None:
        analysis, scales = prior.joint.analysis, [own.scale for own in prior.joint.priors]
        self.chain = augmented.chain_of(analysis, _start(prior, seed), np.random.default_rng(seed), target, scales)

    def advance(self, sweeps: int, tune: bool) -> tuple[np.ndarray, dict[str, float]]:
        accepted = self.chain.advance(sweeps, tune)
        return self.chain.x, {"acceptance_rate": accepted}

    def infections(self) -> list[int]:
        return [int(self.chain.infected.sum())]

    def hidden(self) -> list[Hidden]:
        return [self.chain.hidden()]


def steps_of(prior: PriorLayout) -> tuple[Callable[[np.random.SeedSequence], Step], int]:
    """What makes a chain for a built model, and the most sweeps in a draw times people."""
    if prior.joint.analysis.likelihood == "exact":
        return partial(ExactStep, prior, target_of(prior.joint)), 2**17
    return partial(AugmentedStep, prior, augmented.augmented_target(prior.joint)), 2**18
