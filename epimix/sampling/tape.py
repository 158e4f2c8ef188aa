"""One kernel that gives any log-density and its gradient, so that a new model needs no compiling.

A tape is a list of scalar nodes. Each applies one operation to its edges, and an edge is an earlier node's value times
a constant. Node 0 is 1, the inputs follow it, and the last node is the result.

Most of the work with onset data is Σ_k weight_k · expm1(-pressure_k · rates), for each case. Its nodes are ONSETs,
whose edges are the rates. They come in blocks, which suit the processor's vector instructions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from epimix.theory.paths import LOG_ZERO
from epimix.utils.jit import lean, lean_jit

SUM, PRODUCT, WHERE, LESS, EQUAL, POWER, LOGSUMEXP, ONSET = range(8)
EXP, EXPM1, LOG, LOG1P, GAMMALN, ERFC, COS, ARCCOS, ARCSINH = range(8, 17)  # each is applied to the sum of its edges
BLOCK = 256  # the most nodes in one


class Tape(NamedTuple):
    operation: np.ndarray
    first: np.ndarray  # node n has the edges first[n]:first[n + 1]
    source: np.ndarray
    scale: np.ndarray
    blocks: np.ndarray  # each one's number of nodes, and of terms
    tables: np.ndarray  # by block and term: the weight, and then the pressures by edge and node

    def shortened(self, inputs: int) -> Tape:
        """The same function, with each sum that feeds only one other sum written into it, and without idle nodes."""
        operation, first, source, scale, *blocks = self
        size, user = len(operation), np.repeat(np.arange(len(operation)), np.diff(first))
        adds, kept = (operation == SUM) | (operation >= EXP), np.ones(size, bool)
        linear = adds[user]
        sums = csr_array((scale[linear], (user[linear], source[linear])), (size, size))
        pinned = np.bincount(np.r_[: inputs + 1, size - 1, source[~linear]], minlength=size) > 0
        for _ in range(3):
            merged = kept & ~pinned & (np.bincount(sums.indices, minlength=size) <= np.where(operation == SUM, 1, 0))
            merged &= adds & (sums.astype(bool) @ merged == 0)  # one step of a chain at a time
            kept &= ~merged
            sums = _rows(kept) @ sums @ (_rows(kept) + _rows(merged) @ sums)
        sums = sums.tocoo()
        user, source, scale = (
            np.append(old[~linear], new) for old, new in ((user, sums.row), (source, sums.col), (scale, sums.data))
        )
        order, number = np.argsort(user, kind="stable"), kept.cumsum() - 1
        first = np.append(0, np.bincount(user, minlength=size)[kept].cumsum())
        source = number[source[order]].astype(np.uint32)
        return Tape(operation[kept], first.astype(np.uint64), source, scale[order], *blocks)

    def function(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """From the inputs to the result and its gradient. Each thread needs its own."""
        edges = int(np.diff(self.first)[self.operation == ONSET].max(initial=0))
        arrays = (*self, np.empty((2 * edges + 2, BLOCK)), self.scale.copy(), *np.ones((3, len(self.operation))))

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            gradient = np.empty(len(point))
            return run(point, gradient, *arrays), gradient

        return evaluate


def _rows(chosen: np.ndarray) -> csr_array:
    return diags_array(1.0 * chosen).tocsr()


@lean
def _digamma(x: float) -> float:
    if not x > 0:
        return np.nan
    total = 0.0
    while x < 16:
        total, x = total - 1 / x, x + 1
    y = 1 / (x * x)
    return total + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))


@lean
def _onsets(tables: np.ndarray, at: int, size: int, terms: int, edges: int, work: np.ndarray) -> int:
    """The rows of ``work`` are scratch, the sums, the rates and the slopes. Returns where the next table starts."""
    for _ in range(terms):
        weight, at = tables[at], at + 1
        for edge in range(edges):
            pressure = tables[at + edge * size :]
            for i in range(size):
                work[0, i] = (work[0, i] if edge else 0.0) - pressure[i] * work[2 + edge, i]
        for i in range(size):  # a series for expm1(x / 512), doubled nine times, as the C library has no vector form
            x = (-40.0 if work[0, i] < -40 else work[0, i]) / 512
            y = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
            work[0, i] = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * y))))
        for i in range(size):  # in a loop of its own, more of the steps overlap
            y = work[0, i]
            for _ in range(9):
                y *= y + 2
            work[0, i], work[1, i] = weight * (y + 1), work[1, i] + weight * y
        for edge in range(edges):
            pressure, at = tables[at:], at + size
            for i in range(size):
                work[2 + edges + edge, i] -= work[0, i] * pressure[i]
    return at


@lean_jit
def run(
    point: np.ndarray,
    gradient: np.ndarray,
    operation: np.ndarray,
    first: np.ndarray,
    source: np.ndarray,
    scale: np.ndarray,
    blocks: np.ndarray,
    tables: np.ndarray,
    work: np.ndarray,
    slope: np.ndarray,
    value: np.ndarray,
    steep: np.ndarray,
    flow: np.ndarray,
) -> float:
    """Work out each node's value, and then the gradient by the chain rule, backwards.

    A node's derivative along an edge is its ``steep`` times the edge's ``slope``, which for a sum stays ``scale``.
    """
    inputs, one, two = len(point), np.uint64(1), np.uint64(2)  # unsigned indices need no check for wrapping around
    block = table = begun = ended = inputs - inputs  # a plain 0 has a type of its own, which would be compiled for too
    for k in range(inputs):
        value[k + 1], flow[k + 1] = point[k], 0.0
    for node in range(inputs + 1, len(operation)):
        kind, start, stop = operation[node], first[node], first[node + 1]
        steepness = 1.0
        if kind == SUM or kind >= EXP:
            x = 0.0
            for edge in range(start, stop):
                x += scale[edge] * value[source[edge]]
            y = x
            if kind != SUM:
                if kind == EXPM1 and abs(x) < 0.02:  # the C library's takes three times as long
                    y = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
                    steepness = y + 1
                elif kind <= EXPM1:
                    steepness = math.exp(x)
                    y = steepness if kind == EXP else steepness - 1
                elif kind == LOG:
                    y, steepness = math.log(x), 1 / x
                elif kind == LOG1P:
                    y, steepness = math.log1p(x), 1 / (1 + x)
                elif kind == GAMMALN:
                    y, steepness = math.lgamma(x), _digamma(x)
                elif kind == ERFC:
                    y, steepness = math.erfc(x), -2 / math.sqrt(math.pi) * math.exp(-x * x)
                elif kind == COS:
                    y, steepness = math.cos(x), -math.sin(x)
                elif kind == ARCCOS:
                    y, steepness = math.acos(x), -1 / math.sqrt(1 - x * x)
                else:
                    y, steepness = math.asinh(x), 1 / math.sqrt(1 + x * x)
        elif kind == ONSET:
            edges, here = np.int64(stop - start), np.int64(start)
            if node >= ended:
                begun, ended = node, node + blocks[block, 0]
                for i in range(ended - begun):
                    work[1, i] = 0.0
                    for k in range(edges):
                        work[2 + k, i] = scale[here + i * edges + k] * value[source[here + i * edges + k]]
                        work[2 + edges + k, i] = 0.0
                table, block = _onsets(tables, table, ended - begun, blocks[block, 1], edges, work), block + 1
            y = work[1, node - begun]
            for k in range(edges):
                slope[here + k] = scale[here + k] * work[2 + edges + k, node - begun]
        elif kind == LOGSUMEXP:  # as in `path_sum`, anything near LOG_ZERO is log 0
            top, total = -np.inf, 0.0
            for edge in range(start, stop):
                slope[edge] = term = scale[edge] * value[source[edge]]
                top = term if term > max(top, LOG_ZERO / 2) or term != term else top
            for edge in range(start, stop):
                slope[edge] = 0.0 if top == -np.inf else 1.0 if slope[edge] == top else math.exp(slope[edge] - top)
                total += slope[edge]
            y = top if total == 1 else top + math.log(total)
            for edge in range(start, stop):
                slope[edge] *= scale[edge] / max(total, 1.0)
        else:
            a, b = scale[start] * value[source[start]], scale[start + one] * value[source[start + one]]
            if kind == PRODUCT:
                y, by_a, by_b = a * b, b, a
            elif kind == POWER:  # of a constant
                y = 1 / a if b == -1 else a**b
                by_a, by_b = b * (y / a if a else a ** (b - 1)), 0.0
            elif kind == WHERE:
                y, by_a, by_b = b if a else scale[start + two] * value[source[start + two]], 0.0, 1.0 if a else 0.0
                slope[start + two] = 0.0 if a else scale[start + two]
            else:
                y, by_a, by_b = 1.0 if (a < b if kind == LESS else a == b) else 0.0, 0.0, 0.0
            slope[start], slope[start + one] = (
                by_a * scale[start] if by_a else 0.0,
                by_b * scale[start + one] if by_b else 0.0,
            )
        value[node], steep[node], flow[node] = y, steepness, 0.0

    flow[-1] = 1.0
    for node in range(len(operation) - 1, inputs, -1):
        if flow[node] != 0:  # a branch that was not taken may hold NaN
            through = flow[node] * steep[node]
            for edge in range(first[node], first[node + 1]):
                flow[source[edge]] += through * slope[edge]
    for k in range(inputs):
        gradient[k] = flow[k + 1]
    return value[-1]
