"""Histories from final sizes: the sampled contacts are given times, and the earliest with each case infects them."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from epimix.analysis.analysis import Analysis
from epimix.analysis.periods import Period
from epimix.histories.history import History
from epimix.sampling.contacts import BITS
from epimix.sampling.exact import Chain
from epimix.simulation.process import FOR_EVER


def histories(analysis: Analysis, xs: np.ndarray, rng: np.random.Generator, latent: Period) -> Iterator[History]:
    chain = Chain(analysis, xs[0], rng)
    chain.hold_at(xs[0], 50)
    state, structure, mean = chain.state, chain.structure, analysis.period("infectious").mean
    n, person = len(state.number), np.append(np.flatnonzero(analysis.data.case), -1)
    for x in xs:
        chain.hold_at(x, 6)
        target, place = np.nonzero(np.arange(chain.contacts.shape[1]) < state.number[:, None])
        source, column = np.divmod(chain.contacts[target, place], 1 << BITS)
        lasts = state.duration * (mean / structure.mean)
        lasts[structure.cases :] *= FOR_EVER
        delay = np.broadcast_to(latent.draw(rng, n), n)[source] + rng.random(len(source)) * lasts[source]
        order = np.argsort(source, kind="stable")
        starts = np.append(0, np.bincount(source, minlength=n).cumsum())
        graph = csr_array((delay[order], target[order].astype(np.int32), starts.astype(np.int32)), shape=(n, n))
        infected = dijkstra(graph, indices=np.flatnonzero(state.root), min_only=True)
        first = np.lexsort((infected[source] + delay, target))[np.flatnonzero(place == 0)]
        first = first[~state.root[target[first]]]
        case = target[first]
        route = structure.route[structure.unit[case, column[first]]]
        yield History(person[case], infected[case], route, person[source[first]])
