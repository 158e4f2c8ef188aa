"""The likelihood of data that hide part of the history. It cannot be evaluated, only sampled."""

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.hidden import what_is_hidden
from epimix.data import TimedData
from epimix.likelihoods.backend import NUMPY, Backend
from epimix.likelihoods.base import Likelihood
from epimix.likelihoods.durations import Durations
from epimix.likelihoods.timed import NEEDS_LATENT
from epimix.utils.types import Array


def no_density(analysis: Analysis) -> str:
    hidden = what_is_hidden(analysis.data, analysis.assumptions.misses_cases)
    return (
        f"The augmented likelihood{f', which {hidden} need here,' if hidden else ''} has no density to evaluate or "
        "maximise, or for pm.sample to use. Use em.fit or em.sample(model), which also sample what is hidden. "
        "The final sizes of separate households do have one."
    )


class AugmentedLikelihood(Likelihood):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(analysis)
        if isinstance(data := analysis.data, TimedData):
            if data.kind == "onsets" and analysis.assumptions.period("latent") is None:
                raise ValueError(NEEDS_LATENT)
            for name in ("latent", "infectious"):
                analysis.period(name)  # it must be given, or have been seen
                if getattr(analysis.assumptions.period(name), "estimated", False):
                    Durations(data, name)  # refuses periods of 0

    def logp(self, x: Array, b: Backend = NUMPY, households: int | None = None) -> Array:
        raise ValueError(no_density(self.analysis))

    def require_sources(self, x: np.ndarray) -> None:
        """The sampler finds out, when it looks for a first history."""
