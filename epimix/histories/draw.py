"""Drawing histories from any kind of fit."""

from collections.abc import Iterator

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Period
from epimix.errors import DataError
from epimix.histories import final_size, timed
from epimix.histories.history import History
from epimix.likelihoods.timed import TimedLikelihood
from epimix.posterior.fit import Fit
from epimix.sampling.exact import chain_starts


def require_infections(analysis: Analysis) -> None:
    data, (cluster, unknown) = analysis.data, chain_starts(analysis)
    if (data.case & ~data.conditioned_on).sum() <= (0 if data.timed else len(np.unique(cluster[unknown]))):
        raise DataError("Only index cases were infected, so there is nothing to attribute.")


def histories(
    fit: Fit, draws: int, rng: np.random.Generator, infectors: bool = False, latent: Period | None = None
) -> Iterator[History]:
    """One history for each of that many posterior draws. Final sizes take a ``latent`` period, to order their cases."""
    analysis, xs = fit.analysis, fit.thinned(draws)
    require_infections(analysis)
    if analysis.data.timed:
        return timed.histories(TimedLikelihood(analysis), xs, rng, infectors)
    return final_size.histories(analysis, xs, rng, latent or analysis.period("latent"))
