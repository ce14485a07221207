"""The squares that CVXPY spells with helper variables, and Huber's loss."""

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.helpers.arrays import NativeArray
from gpuproj.integrations.conic.structure import NO_ROWS, Spelling, Structure


def _is_square(structure: Structure) -> NativeArray:
    """Mark the variables that are in one row, and cost their square and nothing else."""
    c, P = structure.model.c, structure.model.P
    is_square: NativeArray = (structure.uses == 1) & (np.diff(P.indptr) == 1) & (P.diagonal() > 0) & (c == 0)
    return is_square


def residuals(structure: Structure) -> Spelling:
    """The square of an expression of several variables is that of a helper, with an equation that defines it."""
    (S, b, c, P, dims), is_square = structure.model, _is_square(structure)
    rows = np.flatnonzero(structure.lengths[: dims.zero] > 2)
    helpers = structure.pick(rows, lambda j, _: is_square[j])
    rows, helpers = rows[helpers.columns >= 0], helpers.at(helpers.columns >= 0)
    B, weights = S[rows], P.diagonal()[helpers.columns] / helpers.values**2
    return Spelling(
        helpers.columns, rows, B, lambda B: (1.0, gpuproj.Squares(B, -b[rows], weights=weights)), cost=0 * c,
        constant=0.0, values=lambda x: -(B @ x + b[rows]) / helpers.values, slope=lambda z: weights * (z + b[rows]),
        duals=np.negative,
    )  # fmt: skip


def huber_losses(structure: Structure) -> Spelling:
    """An equation splits a residual into a part that costs its square, and a rest that costs its size."""
    (S, b, c, P, dims), uses, is_square = structure.model, structure.uses, _is_square(structure)
    sizes = structure.maxima((uses == 2) & (c > 0))
    is_rest = (uses == 3) & (c == 0) & ~structure.is_curved
    above, below = (structure.pick(each, lambda j, _: is_rest[j]) for each in sizes.rows)
    slopes = above.values / sizes.values[0]
    is_size = ((structure.lengths[sizes.rows] == 2) & (b[sizes.rows] == 0)).all(axis=0)
    is_size &= (above.columns >= 0) & (above.columns == below.columns) & (slopes == -below.values / sizes.values[1])
    size_of = np.full(c.size, -1)
    size_of[above.columns[is_size]] = np.flatnonzero(is_size)

    # Each pick is a pass over the equations, which are most of a large model.
    rows = np.flatnonzero(structure.lengths[: dims.zero] > 2) if is_size.any() else NO_ROWS
    parts, rests = structure.pick(rows, lambda j, _: is_square[j]), structure.pick(rows, lambda j, _: size_of[j] >= 0)
    chosen = (parts.columns >= 0) & (rests.columns >= 0)
    rows, parts, rests = rows[chosen], parts.at(chosen), rests.at(chosen)
    sizes, slopes = sizes.at(size_of[rests.columns]), slopes[size_of[rests.columns]]
    roots, costs = np.sqrt(P.diagonal()[parts.columns]) / abs(parts.values), c[sizes.columns]
    B, target = scipy.sparse.diags_array(roots) @ S[rows], -roots * b[rows]
    delta = costs * abs(slopes / rests.values) / roots

    def slope(z: NativeArray) -> NativeArray:
        return np.clip(z - target, -delta, delta)

    def values(x: NativeArray) -> NativeArray:
        z = B @ x
        rest = (slope(z) - z + target) / (roots * rests.values)
        return np.concatenate([-slope(z) / (roots * parts.values), rest, abs(slopes * rest)])

    def duals(tangent: NativeArray) -> NativeArray:
        difference = rests.values * roots * tangent / slopes
        return np.append(-roots * tangent, np.array([costs + difference, costs - difference]) / (2 * sizes.values))

    return Spelling(
        np.r_[parts.columns, rests.columns, sizes.columns], np.r_[rows, sizes.rows.ravel()], B,
        lambda B: (1.0, gpuproj.Huber(B, target, delta)), cost=0 * c, constant=0.0, values=values, slope=slope,
        duals=duals,
    )  # fmt: skip


def distances(structure: Structure) -> Spelling:
    """A square of x_j − target is spelled as that of a helper, with an equation that defines it."""
    (_, b, c, P, dims), is_square = structure.model, _is_square(structure)
    curvatures = P.diagonal()
    rows = np.flatnonzero(structure.lengths[: dims.zero] == 2)
    helpers, own = structure.pick(rows, lambda j, _: is_square[j]), structure.pick(rows, lambda j, _: ~is_square[j])
    chosen = (helpers.columns >= 0) & (own.columns >= 0)
    rows, helpers, own = rows[chosen], helpers.at(chosen), own.at(chosen)
    slopes, targets = -own.values / helpers.values, -b[rows] / own.values
    weights = curvatures[helpers.columns] * slopes**2
    B = scipy.sparse.csr_array((np.ones(rows.size), (np.arange(rows.size), own.columns)), shape=(rows.size, c.size))
    totals = weights @ B
    means = (weights * targets) @ B / np.where(totals > 0, totals, 1)
    return Spelling(
        helpers.columns, rows, B, lambda B: (1.0, gpuproj.Distance(_placed(B, means[own.columns]), weights @ B)),
        cost=0 * c, constant=weights @ (targets - means[own.columns]) ** 2 / 2,
        values=lambda x: slopes * (x[own.columns] - targets), slope=lambda z: weights * (z - targets),
        duals=lambda tangent: -tangent / own.values,
    )  # fmt: skip


def _placed(B: NativeArray, values: NativeArray) -> NativeArray:
    """Put each row's value in the column of its one entry."""
    vector = np.zeros(B.shape[1])
    vector[B.indices] = values
    return vector
