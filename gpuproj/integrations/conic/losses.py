"""The losses that CVXPY spells with exponential cones. A loss has a third of their rows, and no helper variables."""

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

import gpuproj
from gpuproj.helpers.arrays import NativeArray
from gpuproj.integrations.conic.structure import Spelling, Structure
from gpuproj.objectives import Term

_TINY = np.finfo(float).tiny


def _on_dual_boundary(first: NativeArray, last: NativeArray) -> NativeArray:
    """Complete the duals of exponential cones from their first and last entries."""
    middle = first + xlogy(first, np.maximum(last, _TINY) / np.maximum(-first, _TINY))
    return np.c_[first, middle, last].ravel()


def logarithms(structure: Structure) -> Spelling:
    """With a constant s, the most that r can be is s log(t / s). That is a Poisson loss, less a linear term."""
    (S, b, c, *_), cones = structure.model, structure.cones
    is_suitable = structure.is_positive_constant(cones[:, 1]) & (structure.lengths[cones[:, 2]] > 0)
    cones, helpers = structure.pushed_up(is_suitable & (b[cones[:, 2]] >= 0), or_idle=True)
    (r, s, t), weights = cones.T, -c[helpers.columns] / helpers.values
    counts, sums = weights * b[s], np.ones(t.size) @ S[t]
    # If the model has the sum of the means as well, the loss takes it in. Otherwise any scale will do.
    share = c @ sums / max(sums @ sums, _TINY)
    has_means = share > 0 and abs(c - share * sums) @ abs(sums) < abs(c) @ abs(sums) / 2
    scale = np.full(t.size, share) if has_means else np.where(weights > 0, weights, weights.max(initial=0))
    B, background = scipy.sparse.diags_array(scale) @ S[t], scale * b[t]
    return Spelling(
        helpers.columns, cones.ravel(), B, lambda B: (1.0, gpuproj.Poisson(B, counts, background)),
        cost=weights @ S[r] - scale @ S[t],
        constant=weights @ b[r] + np.sum(counts - background - xlogy(counts, weights / scale)),
        values=lambda x: (b[s] * np.log(np.maximum(S[t] @ x + b[t], _TINY) / b[s]) - S[r] @ x - b[r]) / helpers.values,
        slope=lambda z: 1 - counts / np.maximum(z + background, _TINY),
        duals=lambda tangent: _on_dual_boundary(-weights, scale * (1 - tangent)), domain=t, scale=scale,
    )  # fmt: skip


def entropies(structure: Structure) -> Spelling:
    """With a constant t, the most that r can be is −s log(s / t)."""
    (S, b, c, *_), cones = structure.model, structure.cones
    is_suitable = structure.is_positive_constant(cones[:, 2]) & (structure.lengths[cones[:, 1]] > 0)
    cones, helpers = structure.pushed_up(is_suitable & (b[cones[:, 1]] == 0))
    (r, s, t), weights = cones.T, -c[helpers.columns] / helpers.values
    prior = weights * b[t]

    def term(B: NativeArray) -> tuple[float, Term]:
        """An entropy of x itself has a far quicker method."""
        is_of_x = B.nnz == B.shape[0] == B.shape[1] == np.unique(B.indices).size and (B.data == B.data.max()).all()
        if not (is_of_x and B.data[0] > 0):
            return 1.0, gpuproj.RelativeEntropy(prior, B)
        return float(B.data[0]), gpuproj.RelativeEntropy(prior[np.argsort(B.indices)] / B.data[0])

    def values(x: NativeArray) -> NativeArray:
        z = np.maximum(S[s] @ x, 0)
        return (-xlogy(z, z / b[t]) - S[r] @ x - b[r]) / helpers.values

    return Spelling(
        helpers.columns, cones.ravel(), scipy.sparse.diags_array(weights) @ S[s], term, cost=weights @ (S[r] + S[s]),
        constant=weights @ b[r] - prior.sum(), values=values, slope=lambda z: np.log(np.maximum(z / prior, _TINY)),
        duals=lambda tangent: _on_dual_boundary(-weights, weights * np.exp(tangent)), domain=s, scale=weights,
    )  # fmt: skip


def logistic_pairs(structure: Structure) -> Spelling:
    """log(exp p + exp q) <= t is spelled as exp(p − t) <= u and exp(q − t) <= v, with u + v <= 1."""
    (S, b, c, _, dims), lengths = structure.model, structure.lengths
    is_helper, (r, s, t) = (structure.uses == 2) & ~structure.is_curved, structure.cones.T
    above = structure.pick(t, lambda j, a: is_helper[j] & (c[j] == 0) & (a == 1)).columns
    total = structure.pick(r, lambda j, a: is_helper[j] & (c[j] > 0) & (a == -1)).columns
    is_plain = (lengths[s] == 0) & (b[s] == 1) & (lengths[t] == 1) & (b[t] == 0) & (above >= 0) & (total >= 0)
    cone_of = np.full(S.shape[1], -1)
    cone_of[above[is_plain]] = np.flatnonzero(is_plain)

    rows = dims.zero + np.arange(dims.nonneg)
    rows = rows[(lengths[rows] == 2) & (b[rows] == 1)]
    places = S.indptr[rows, None] + [0, 1]
    pairs = cone_of[S.indices[places]]
    is_pair = ((pairs >= 0) & (S.data[places] == -1)).all(axis=1)
    rows, pairs = rows[is_pair], pairs[is_pair]
    is_pair = (total[pairs[:, 0]] == total[pairs[:, 1]]) & (b[r[pairs[:, 0]]] == b[r[pairs[:, 1]]])
    rows, (first, second) = rows[is_pair], pairs[is_pair].T
    p, q, weights = r[first], r[second], c[total[first]]

    def values(x: NativeArray) -> NativeArray:
        both = np.array([S[p] @ x + b[p], S[q] @ x + b[q]])
        return np.concatenate([(top := np.logaddexp(*both)), *np.exp(both - top)])

    def duals(tangent: NativeArray) -> NativeArray:
        return np.concatenate([weights, *(_on_dual_boundary(-each, weights) for each in (weights - tangent, tangent))])

    return Spelling(
        np.r_[total[first], above[first], above[second]], np.r_[rows, structure.cones[np.r_[first, second]].ravel()],
        S[q] - S[p], lambda B: (1.0, gpuproj.Logistic(B, 0, weights)), cost=weights @ S[p], constant=weights @ b[p],
        values=values, slope=lambda z: weights * expit(z), duals=duals,
    )  # fmt: skip
