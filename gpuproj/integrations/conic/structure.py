"""What the rules for CVXPY's helper variables look at, and what they find.

The conic form has z = S x + b in the cones, and a dual u adds −Sᵀu to the gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import NativeArray
from gpuproj.objectives import Term

NO_ROWS = np.zeros(0, int)


class Model(NamedTuple):
    """The least cᵀx + ½ xᵀPx with S x + b in the cones that `dims` lists."""

    S: NativeArray
    b: NativeArray
    c: NativeArray
    P: NativeArray
    dims: Any


class Spelling(NamedTuple):
    """Some helper variables and rows, and the term that they stand for. All is in the whole model's numbering."""

    helpers: NativeArray
    rows: NativeArray
    B: NativeArray
    """The term is a function of B x."""
    term: Callable[[NativeArray], tuple[float, Term]]
    """Makes it and its factor, from B on the columns that are left."""
    cost: NativeArray
    constant: float
    """What the helpers' share of the objective has beside the term."""
    values: Callable[[NativeArray], NativeArray]
    """Gives the helpers, from an x in which they are zero."""
    slope: Callable[[NativeArray], NativeArray]
    """Gives the term's tangent at B x."""
    duals: Callable[[NativeArray], NativeArray]
    """Gives those of the rows, from the tangent."""
    domain: NativeArray = NO_ROWS
    scale: NativeArray = 1.0
    """The rows that may not be negative, if the term has a domain. B is those, times the scale."""


class Structure:
    def __init__(self, model: Model) -> None:
        S, dims = model.S, model.dims
        self.model, self.lengths = model, np.diff(S.indptr)
        self.is_curved = np.diff(model.P.indptr) > 0
        self.uses = np.bincount(S.indices, minlength=S.shape[1])
        end = S.shape[0] - 3 * len(dims.p3d)
        self.cones = np.arange(end - 3 * dims.exp, end).reshape(-1, 3)
        """The rows of each exponential cone."""
        self.soc_sizes = np.array(dims.soc, int)
        self.soc_heads = dims.zero + dims.nonneg + np.cumsum(self.soc_sizes) - self.soc_sizes
        """The first row of each second-order cone."""

    def take(self, found: Spelling) -> Spelling:
        """Keep its helpers from the rules that follow."""
        self.uses[found.helpers] = 0
        return found

    def pick(self, rows: NativeArray, is_wanted: Callable[[NativeArray, NativeArray], NativeArray]) -> "Entries":
        """Find in each row the last entry whose column and value are wanted."""
        entries = self.model.S[rows].tocoo()
        chosen = is_wanted(entries.col, entries.data)
        columns, values = np.full(rows.size, -1), np.zeros(rows.size)
        columns[entries.row[chosen]], values[entries.row[chosen]] = entries.col[chosen], entries.data[chosen]
        return Entries(columns, values)

    def is_positive_constant(self, rows: NativeArray) -> NativeArray:
        return (self.lengths[rows] == 0) & (self.model.b[rows] > 0)

    def pushed_up(self, is_suitable: NativeArray, *, or_idle: bool = False) -> tuple[NativeArray, "Entries"]:
        """Of those cones, find each whose first entry has a variable of its own, whose cost makes that entry rise.

        With `or_idle`, one with no cost will do beside those.
        """
        c, cones, is_own = self.model.c, self.cones[is_suitable], (self.uses == 1) & ~self.is_curved
        found = self.pick(cones[:, 0], lambda j, a: is_own[j] & (c[j] * a < 0))
        if or_idle and (found.columns >= 0).any():
            idle = self.pick(cones[:, 0], lambda j, _: is_own[j] & (c[j] == 0))
            found = Entries(*(np.where(found.columns >= 0, *pair) for pair in zip(found, idle, strict=True)))
        return cones[found.columns >= 0], found.at(found.columns >= 0)

    def maxima(self, is_wanted: NativeArray) -> "Maxima":
        """Find those of the wanted variables that exactly two inequalities hold up, each of which has no other."""
        S, _, _, _, dims = self.model
        entries = S[dims.zero : dims.zero + dims.nonneg].tocsc()
        is_wanted = is_wanted & ~self.is_curved & (np.diff(entries.indptr) == 2)
        columns = np.flatnonzero(is_wanted)
        places = entries.indptr[columns, None] + [0, 1]
        rows, values = entries.indices[places], entries.data[places]
        is_own = (values > 0).all(axis=1) & (np.bincount(rows.ravel())[rows] == 1).all(axis=1)
        return Maxima(columns[is_own], dims.zero + rows[is_own].T, values[is_own].T)

    def held_up_by(self, rows: NativeArray, values: NativeArray) -> tuple[NativeArray, NativeArray]:
        """Return the matrix and the offset of what a variable with those entries is at least, while it is zero."""
        return scipy.sparse.diags_array(-1 / values) @ self.model.S[rows], -self.model.b[rows] / values


class Maxima(NamedTuple):
    """Variables that are each at least two affine expressions."""

    columns: NativeArray
    rows: NativeArray
    values: NativeArray
    """These two have a line for the first expression, and one for the second."""

    def at(self, chosen: NativeArray) -> "Maxima":
        return Maxima(self.columns[chosen], self.rows[:, chosen], self.values[:, chosen])


class Entries(NamedTuple):
    columns: NativeArray
    """−1 for a row that has none."""
    values: NativeArray

    def at(self, chosen: NativeArray) -> "Entries":
        return Entries(self.columns[chosen], self.values[chosen])
