"""Histories from final sizes: the sampled contacts are given times, and the earliest with each case infects them."""

from collections.abc import Iterable, Iterator

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Period
from epimix.histories.history import History
from epimix.sampling.exact.chain import Chain


def histories(
    analysis: Analysis, draws: Iterable[tuple[np.ndarray, np.ndarray]], rng: np.random.Generator, latent: Period
) -> Iterator[History]:
    """Each of the ``draws`` has the parameters, and who was infected."""
    chain = None
    for x, infected in draws:
        if chain is None or not np.array_equal(chain.infected, infected):
            chain = Chain(analysis, x, rng, infected)
            chain.hold_at(x, 8 if analysis.hides_infections else 50)
        chain.hold_at(x, 6)
        n, person, explained = len(chain.state.root), np.append(np.flatnonzero(infected), -1), ~chain.state.root
        infection, _, infector, route = chain.timeline(np.broadcast_to(latent.draw(rng, n), n))
        yield History(person[:n][explained], infection[explained], route, person[infector])
