"""The norms that CVXPY spells with helper variables."""

import numpy as np
import scipy.linalg
import scipy.sparse

import gpuproj
from gpuproj.helpers.arrays import NativeArray
from gpuproj.integrations.conic.structure import Entries, Maxima, Spelling, Structure
from gpuproj.objectives.norm import Lengths

# Each takes a pass over the model. More are left as cones, which are stacked.
_MOST_NORMS = 20
# Enough for the gradient of a colour image. A kernel has a line for each entry, and longer vectors do better as cones.
_MOST_AXES = 6


def absolute_values(structure: Structure) -> Spelling:
    """The larger of two expressions is their mean plus the size of half their difference."""
    c = structure.model.c
    helpers, rows, values = structure.maxima((structure.uses == 2) & (c > 0))
    (P, p), (Q, q) = (structure.held_up_by(*each) for each in zip(rows, values, strict=True))
    halves = c[helpers] / 2
    B, center = scipy.sparse.diags_array(halves) @ (P - Q), halves * (q - p)
    # As a factor, a small cost leaves the rows in the model's own units.
    factor = float(np.median(c[helpers])) if helpers.size else 1.0
    return Spelling(
        helpers, rows.ravel(), B, lambda B: (factor, gpuproj.Norm(B / factor, center / factor, 1)),
        cost=halves @ (P + Q), constant=halves @ (p + q), values=lambda x: np.maximum(P @ x + p, Q @ x + q),
        slope=lambda z: np.sign(z - center),
        duals=lambda tangent: (halves * np.array([1 + tangent, 1 - tangent]) / values).ravel(),
    )  # fmt: skip


def lengths(structure: Structure) -> list[Spelling]:
    """The length of a vector is spelled as a helper at the head of a cone. Those of one size make up one term."""
    b, c, sizes, firsts = structure.model.b, structure.model.c, structure.soc_sizes, structure.soc_heads
    is_own = (structure.uses == 1) & ~structure.is_curved
    heads = structure.pick(firsts, lambda j, a: is_own[j] & (c[j] > 0) & (a > 0))
    is_length = (heads.columns >= 0) & (structure.lengths[firsts] == 1) & (b[firsts] == 0)
    groups = [(axes, is_length & (sizes == axes + 1)) for axes in range(2, _MOST_AXES + 1)]
    return [_lengths(structure, firsts[own], heads.at(own), axes) for axes, own in groups if own.any()]


def _lengths(structure: Structure, firsts: NativeArray, heads: Entries, axes: int) -> Spelling:
    S, b, c, *_ = structure.model
    rows, costs = (firsts + np.arange(1, axes + 1)[:, None]).ravel(), c[heads.columns] / heads.values
    factor, scale = float(np.median(costs)), np.tile(costs, axes)
    B, center = scipy.sparse.diags_array(scale) @ S[rows], -scale * b[rows]

    def sizes(z: NativeArray) -> NativeArray:
        return np.linalg.norm((z - center).reshape(axes, -1), axis=0)

    return Spelling(
        heads.columns, np.r_[firsts, rows], B, lambda B: (factor, Lengths(B / factor, center / factor, axes)),
        cost=0 * c, constant=0.0, values=lambda x: sizes(B @ x) / c[heads.columns],
        slope=lambda z: (z - center) / np.tile(np.maximum(sizes(z), np.finfo(float).tiny), axes),
        duals=lambda tangent: np.r_[costs, -scale * tangent],
    )  # fmt: skip


def power_norms(structure: Structure) -> list[Spelling]:
    """A norm t is spelled with sizes a >= |v|, the cones r^(1/order) t^(1 − 1/order) >= a, and Σ r = t."""
    (S, b, c, _, dims), uses = structure.model, structure.uses
    cones = np.arange(b.size - 3 * len(dims.p3d), b.size).reshape(-1, 3)
    is_plain = ((structure.lengths[cones] == 1) & (b[cones] == 0)).all(axis=1)
    cones, exponents = cones[is_plain], np.array(dims.p3d, float)[is_plain]
    columns, is_unit = S.indices[S.indptr[cones]], (S.data[S.indptr[cones]] == 1).all(axis=1)
    sizes, found = structure.maxima((uses == 3) & (c == 0)), []
    place_of = np.full(c.size, -1)
    place_of[sizes.columns] = np.arange(sizes.columns.size)
    shares = columns[:, 0]
    is_plain = (
        is_unit & (place_of[columns[:, 2]] >= 0) & (uses[shares] == 2) & (c[shares] == 0) & ~structure.is_curved[shares]
    )
    for norm in np.unique(columns[is_plain & (c[columns[:, 1]] > 0), 1])[:_MOST_NORMS]:
        own = is_plain & (columns[:, 1] == norm)
        total = np.bincount(np.append(shares[own], norm), np.append(np.ones(own.sum()), -1), c.size)
        rows = np.flatnonzero(S[: dims.zero, [norm]].toarray())
        is_sum = rows.size == 1 and b[rows[0]] == 0 and (S[rows].toarray() == -S[rows[0], norm] * total).all()
        if is_sum and uses[norm] == own.sum() + 1 and not structure.is_curved[norm] and np.ptp(exponents[own]) == 0:
            own_sizes = sizes.at(place_of[columns[own, 2]])
            found.append(_power_norm(structure, cones[own], rows[0], own_sizes, exponents[own][0]))
    return [each for each in found if each is not None]


def _power_norm(
    structure: Structure, cones: NativeArray, total: int, sizes: Maxima, exponent: float
) -> Spelling | None:
    S, _, c, *_ = structure.model
    shares, norm = S.indices[S.indptr[cones[:, 0]]], S.indices[S.indptr[cones[0, 1]]]
    (P, p), (Q, q) = (structure.held_up_by(*each) for each in zip(sizes.rows, sizes.values, strict=True))
    B, order, factor = (P - Q) / 2, 1 / exponent, float(c[norm])
    if (P + Q).nnz != p.size or (p + q).any():
        return None

    def parts(v: NativeArray) -> NativeArray:
        return abs(v) / (scipy.linalg.norm(v, order) or 1.0)

    def values(x: NativeArray) -> NativeArray:
        v = B @ x + p
        return np.concatenate([[size := scipy.linalg.norm(v, order)], size * parts(v) ** order, abs(v)])

    def duals(tangent: NativeArray) -> NativeArray:
        powers = abs(tangent) ** (1 / (1 - exponent))
        of_cones = np.c_[exponent + 0 * tangent, (1 - exponent) * (powers + (1 - powers.sum()) / p.size), -abs(tangent)]
        of_sizes = np.maximum([tangent, -tangent], 0) / sizes.values
        return factor * np.concatenate([[exponent / S[total, norm]], of_cones.ravel(), of_sizes.ravel()])

    return Spelling(
        np.r_[norm, shares, sizes.columns], np.r_[total, cones.ravel(), sizes.rows.ravel()], factor * B,
        lambda B: (1.0, gpuproj.Norm(B, -factor * p, order)), cost=0 * c, constant=0.0, values=values,
        slope=lambda z: np.sign(z + factor * p) * parts(z + factor * p) ** (order - 1), duals=duals,
    )  # fmt: skip
