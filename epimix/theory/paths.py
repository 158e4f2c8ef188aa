"""The log of the total weight of all paths through an acyclic graph, and its gradient.

Node 0 is the end. Edges ``first[n]:first[n + 1]`` lead from node n to earlier nodes ``child``.
Every term is positive, so nothing cancels.
"""

import numpy as np

from epimix.utils.jit import jit

# Stands in for log 0 where -inf would meet a count of 0. `path_sum` turns it back into -inf.
LOG_ZERO = np.float64(-1e200)  # PyTensor 2 would try a plain float as float32, and warn of overflow


@jit
def path_sum(log_weight: np.ndarray, first: np.ndarray, child: np.ndarray) -> np.ndarray:
    value = np.zeros(len(first) - 1)
    for node in range(1, len(value)):
        top, total = -np.inf, 0.0
        for edge in range(first[node], first[node + 1]):
            term = log_weight[edge] + value[child[edge]]
            if term < LOG_ZERO / 2:
                continue
            if term > top:
                top, total = term, (total * np.exp(top - term) if total else 0.0) + 1
            else:
                total += np.exp(term - top)
        value[node] = top if total == 1 else top + np.log(total)
    return value


@jit
def path_sum_gradient(
    log_weight: np.ndarray, first: np.ndarray, child: np.ndarray, value: np.ndarray, value_gradient: np.ndarray
) -> np.ndarray:
    flow, gradient = value_gradient.copy(), np.zeros(len(log_weight))
    for node in range(len(value) - 1, 0, -1):
        if value[node] > -np.inf:
            for edge in range(first[node], first[node + 1]):
                gradient[edge] = flow[node] * np.exp(log_weight[edge] + value[child[edge]] - value[node])
                flow[child[edge]] += gradient[edge]
    return gradient
