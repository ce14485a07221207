"""The size of a sparse factor, estimated in a few passes, before any ordering is paid for."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from gpuproj.helpers.arrays import NativeArray

# A node with so many times the median's neighbours may do better eliminated last.
_DENSE = 10
# The ordering takes the square of a node's degree, so a dense node with more neighbours than this always goes last.
_MOST_ORDERED = 200
# A good ordering of a grid leaves about so many entries a node, and so many times the square of its widest front.
_ENTRIES_A_NODE, _FRONT_SQUARES = 30, 4
# But a node with only two neighbours beside itself, such as the row of a difference, goes first and fills nothing in.
_FREE_DEGREE = 3


class Fill(NamedTuple):
    entries: float
    multiplications: float


def estimated_fill(triangle: NativeArray) -> Fill:
    """Of a symmetric matrix: the less of two banded orderings, which have its dense nodes last."""
    graph = (triangle + triangle.T).T.tocsr()
    degrees = np.diff(graph.indptr)
    is_dense = degrees > _DENSE * max(1, np.median(degrees))
    # Of a dense block, the longer side goes first.
    is_longer = degrees > np.sum(degrees**2.0) / max(1, graph.nnz)
    choices = {each.tobytes(): each for each in (is_dense, is_longer | is_dense & (degrees > _MOST_ORDERED))}
    return min((_banded(graph, is_last) for is_last in choices.values()), key=lambda fill: fill.multiplications)


def _banded(graph: NativeArray, is_last: NativeArray) -> Fill:
    last, first = float(is_last.sum()), np.flatnonzero(~is_last)
    rows = graph[first] if last else graph
    inner, size = rows[:, first] if last else rows, first.size
    position = np.empty(size, int)
    position[reverse_cuthill_mckee(inner, symmetric_mode=True)] = np.arange(size)
    degrees = np.diff(inner.indptr)
    earliest, is_filled = position.copy(), degrees > 0
    earliest[is_filled] = np.minimum.reduceat(position[inner.indices], inner.indptr[:-1][is_filled])
    # The rows that reach back to each column.
    fronts = (np.cumsum(np.bincount(np.minimum(earliest, position), minlength=size)) - np.arange(1, size + 1))[position]
    widest = float(fronts.max(initial=0))
    by_nodes = np.where(degrees > _FREE_DEGREE, _ENTRIES_A_NODE, degrees).sum()
    fronts = fronts * min(1.0, (by_nodes + _FRONT_SQUARES * widest**2) / max(1, fronts.sum()))
    if last:
        # A column also gets the dense nodes that its component touches.
        components = connected_components(inner, directed=False)[1]
        touched = np.bincount(components, np.diff(rows.indptr) - degrees)
        fronts = fronts + np.minimum(touched, last)[components]
    return Fill(float(fronts.sum() + last**2 / 2), max(float(np.sum(fronts**2.0)), widest**3 / 3) + last**3 / 3)
