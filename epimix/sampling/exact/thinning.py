"""Thinning the contacts, given that every case can still be reached."""

import numpy as np

from epimix.sampling.exact.contacts import BITS, COLUMN, below, reconnect
from epimix.utils.jit import inner, lean


@lean
def _reached_without(
    contacts: np.ndarray, count: np.ndarray, parent: np.ndarray, case: int, i: int, work: np.ndarray
) -> bool:
    """Whether an index case reaches this case by a chain that avoids case i."""
    if not below(parent, case, i):
        return True
    seen, queue, size, found = work[0], work[1], 1, False
    seen[i] = seen[case] = queue[0] = case
    for position in range(len(count)):
        if position == size or found:
            break
        for k in range(count[queue[position]]):
            source = contacts[queue[position], k] >> BITS
            if seen[source] < 0 and not found:
                seen[source], queue[size], size = case, source, size + 1
                found = not below(parent, source, i)
    for position in range(size):
        seen[queue[position]] = -1
    seen[i] = -1
    return found


@inner
def thin(
    rng: np.random.Generator,
    contacts: np.ndarray,
    count: np.ndarray,
    root: np.ndarray,
    parent: np.ndarray,
    wanted: np.ndarray,
    means: np.ndarray,
    left: np.ndarray,
    work: np.ndarray,
) -> float:
    """Thin each case's contacts in turn, from ``means`` to ``wanted``, keeping one that connects them to an index case.

    Returns the log of the product of the chances that plain thinning would have kept one. If ``left`` is not empty, it
    says how many of each case's first contacts survive, and only ``count`` changes.
    """
    total, useful = 0.0, np.empty(contacts.shape[1], np.bool_)
    for i in range(len(count)):
        lost, exposed = 1.0, False
        for k in range(count[i]):
            exposed |= wanted[i, contacts[i, k] & COLUMN] < means[i, contacts[i, k] & COLUMN]
        if not exposed:
            continue
        for k in range(count[i]):
            useful[k] = (
                lost > 0 and not root[i] and _reached_without(contacts, count, parent, contacts[i, k] >> BITS, i, work)
            )
            lost *= 1 - wanted[i, contacts[i, k] & COLUMN] / means[i, contacts[i, k] & COLUMN] if useful[k] else 1.0
        lost = 0.0 if root[i] else lost
        total += np.log1p(-lost) if lost else 0.0
        if len(left):
            count[i] = left[i]
            continue
        kept, hung = 0, root[i]
        for k in range(count[i]):
            chance = wanted[i, contacts[i, k] & COLUMN] / means[i, contacts[i, k] & COLUMN]
            # Until a useful contact has been kept, `lost` is the chance of losing all those that remain.
            needed = useful[k] and lost > 0
            if chance == 1 or rng.random() * (1 - lost if needed else 1.0) < chance:
                hung |= contacts[i, k] >> BITS == parent[i]
                contacts[i, kept], kept, lost = contacts[i, k], kept + 1, 0.0 if needed else lost
            elif needed:
                lost /= 1 - chance
        count[i] = kept
        if not hung and not reconnect(contacts, count, parent, i, work):
            return -np.inf  # only by rounding
    return total
