"""Drawing histories from any kind of fit."""

from collections.abc import Iterator

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Period
from epimix.data.final_size import may_be_index
from epimix.errors import DataError
from epimix.histories import timed
from epimix.histories.course import courses
from epimix.histories.history import History
from epimix.likelihoods.timed import TimedLikelihood
from epimix.posterior.fit import Fit
from epimix.posterior.hidden import Hidden
from epimix.sampling.exact.chain import chain_starts
from epimix.simulation.process import Events


def require_infections(analysis: Analysis) -> None:
    data, (cluster, unknown) = analysis.data, chain_starts(analysis)
    unmarked = may_be_index(data) if data.timed else unknown
    if (data.case & ~data.conditioned_on).sum() <= len(np.unique(cluster[unmarked])):
        raise DataError("Only index cases were infected, so there is nothing to attribute.")


def histories(
    fit: Fit, draws: int, rng: np.random.Generator, infectors: bool = False, latent: Period | None = None
) -> Iterator[History]:
    """One history for each of that many posterior draws. Final sizes take a ``latent`` period, to order their cases.

    Where infections are hidden, there are no more than the result has stored.
    """
    analysis = fit.analysis
    require_infections(analysis)
    if not analysis.data.timed:
        return (_explained(analysis, events) for _, events in courses(fit, draws, rng, latent))
    if analysis.likelihood == "augmented":
        return (_stored(hidden) for _, hidden in fit.kept(draws))
    return timed.histories(TimedLikelihood(analysis), fit.thinned(draws), rng, infectors)


def _explained(analysis: Analysis, events: Events) -> History:
    person = np.flatnonzero(events.route >= 0)
    return History(
        person,
        events.infection[person],
        np.searchsorted(analysis.routes, events.route[person]),
        events.infector[person],
    )


def _stored(hidden: Hidden) -> History:
    person = np.flatnonzero(hidden["route"] >= 0)
    return History(person, *(hidden[name][person] for name in ("infection", "route", "infector")))
