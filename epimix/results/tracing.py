"""The Numba kernel that draws infectors."""

import numpy as np

from epimix.jit import jit


@jit
def pick_sources(
    rng: np.random.Generator,
    cases: np.ndarray,
    level: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    units: np.ndarray,
    person: np.ndarray,
    time: np.ndarray,
    jump: np.ndarray,
    infectivity: np.ndarray,
) -> np.ndarray:
    """For each case, infected at a ``level`` between two times, a source in proportion to their pressure; -1 for none.

    ``person``, ``time`` and ``jump`` are `Profiles`, in the order in which the cases became infectious.
    """
    picked, starts, longest = np.full(len(cases), -1), time[:, 0].copy(), 0.0
    for j in range(len(person)):
        longest = max(longest, time[j].max() - starts[j])
    for i, case in enumerate(cases):
        seen = 0.0
        for j in range(np.searchsorted(starts, early[i] - longest * (1 + 1e-9)), len(person)):
            if level[i] < 0 or starts[j] >= late[i]:
                break
            if person[j] != case and units[level[i], person[j]] == units[level[i], case]:
                weight = 0.0
                for k in range(time.shape[1]):
                    if time[j, k] < late[i]:
                        weight += jump[j, k] * (late[i] - max(time[j, k], early[i]) if late[i] > early[i] else 1.0)
                weight *= infectivity[j]
                seen += weight
                if weight > 0 and rng.random() * seen < weight:
                    picked[i] = person[j]
    return picked
