"""Histories from final sizes: the sampled contacts are given times, and the earliest with each case infects them."""

from collections.abc import Iterable, Iterator

import numpy as np

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Period
from epimix.sampling.exact.chain import Chain
from epimix.simulation.process import Events


def courses(
    analysis: Analysis, draws: Iterable[tuple[np.ndarray, np.ndarray]], rng: np.random.Generator, latent: Period
) -> Iterator[Events]:
    """Each of the ``draws`` has the parameters, and who was infected."""
    chain, data = None, analysis.data
    for x, infected in draws:
        if chain is None or not np.array_equal(chain.infected, infected):
            chain = Chain(analysis, x, rng, infected)
            chain.hold_at(x, 8 if analysis.hides_infections else 50)
        chain.hold_at(x, 6)
        n, person = len(chain.state.root), np.append(np.flatnonzero(infected), -1)  # the last is the background
        infection, lasts, infector, route = chain.timeline(waits := np.broadcast_to(latent.draw(rng, n), n))
        times, links = np.full((3, len(infected) + 1), np.nan), np.full((2, len(infected)), -1)
        times[:, person[:n]] = infection, infection + waits, infection + waits + lasts
        links[:, person[:n][~chain.state.root]] = person[infector], analysis.routes[route]
        yield Events._make([*times[:, :-1], *links, infected & ~(data.case | data.unknown_outcome)])
