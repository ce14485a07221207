"""A basis of the equations' null space that is orthonormal in the metric, and the other rows and the bounds in it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import Array, Namespace, NativeArray, along_rows, is_sparse, ratio, to_host
from gpuproj.helpers.checks import is_rounded
from gpuproj.helpers.matrices import host_csr, with_scaled_rows
from gpuproj.methods.item_metric import ItemMetric, inverse_root
from gpuproj.run.batch.equations import Equations, factorised
from gpuproj.run.prepare import Original
from gpuproj.run.settings import BATCH

# A row with less than this length in the null space is fixed by the equations. The verifier sees if it is met.
_CONSTANT = 1e-9
# Rows in float32 that are dependent to this part were meant to be so.
_FLOAT32_ROUNDING = 5e-7


class Elimination(NamedTuple):
    """What the items share. The method's rows are the other rows and then the bounds, in the null space."""

    equations: Equations
    of_equations: Array
    of_rows: Array
    of_bounds: Array
    """These three are indices."""
    basis: Array
    matrix: Array
    scale: Array
    """That gives the method's rows a length of 1."""
    order: Array
    """Of the user's rows, among the equations and then the others."""
    is_bounded: Array
    """The mask that `of_bounds` lists."""

    def in_metric(self, xp: Namespace, metric: ItemMetric) -> "Elimination":
        """Change the basis, so that a metric that the items share becomes the Euclidean one."""
        if metric.is_euclidean or not self.basis.shape[1]:
            return self
        change = inverse_root(xp, metric.times(self.basis.T) @ self.basis)[0]
        matrix = self.matrix @ change
        factors = ratio(xp, 1.0, xp.sqrt(along_rows(xp.sum, matrix * matrix)))
        return self._replace(basis=self.basis @ change, matrix=factors[:, None] * matrix, scale=factors * self.scale)


def eliminated(
    original: Original, is_equation: NativeArray, is_bounded: NativeArray, budget: float
) -> Elimination | None:
    """Factorise the equations, if that is predicted to take at most so many nanoseconds. The masks are on the host."""
    system = original.system
    matrix, put = system.matrix, system.backend.place.put
    if not matrix.has_rows or matrix.entries > BATCH.most_reduced:
        return None
    rows = with_scaled_rows(host_csr(matrix.stored), to_host(matrix.scale), float)
    of_equations, of_rows, of_bounds = map(np.flatnonzero, (is_equation, ~is_equation, is_bounded))
    precision = _FLOAT32_ROUNDING if is_rounded(original.loaded.A) else 0.0
    equations = factorised(rows[of_equations], of_rows.size + of_bounds.size, system.backend, precision, budget)
    if equations is None:
        return None
    others = rows[of_rows] if is_sparse(matrix.stored) else scipy.sparse.csr_array(rows[of_rows]).toarray()
    reduced = np.vstack([others @ equations.basis, equations.basis[of_bounds]])
    lengths = np.sqrt(np.einsum("ij,ij->i", reduced, reduced))
    scale = 1 / np.where(lengths > max(_CONSTANT, precision), lengths, np.inf)
    arrays = of_equations, of_rows, of_bounds, equations.basis, scale[:, None] * reduced, scale
    order = np.argsort(np.append(of_equations, of_rows))
    return Elimination(equations, *map(put, (*map(np.ascontiguousarray, arrays), order, is_bounded)))
