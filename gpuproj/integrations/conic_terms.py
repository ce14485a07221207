"""Find the terms that CVXPY has spelled with helper variables, and take those variables out again.

A loss has a third of the rows of its exponential cones, and no helper variables. Each rule here finds one spelling. The
conic form is z = S x + b in the cones, and a dual u adds −Sᵀu to the gradient.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

import gpuproj
from gpuproj.helpers.arrays import NativeArray
from gpuproj.objectives import Term

_TINY = np.finfo(float).tiny
# A sum with this part of its terms left is zero.
_CANCELLED = 1e-14
_NONE = np.zeros(0, int)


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
    domain: NativeArray = _NONE
    scale: NativeArray = 1.0
    """The rows that may not be negative, if the term has a domain. B is those, times the scale."""


class _Structure:
    def __init__(self, model: Model) -> None:
        S, dims = model.S, model.dims
        self.model, self.lengths = model, np.diff(S.indptr)
        self.is_curved = np.diff(model.P.indptr) > 0
        self.uses = np.bincount(S.indices, minlength=S.shape[1])
        end = S.shape[0] - 3 * len(dims.p3d)
        self.cones = np.arange(end - 3 * dims.exp, end).reshape(-1, 3)
        """The rows of each exponential cone."""

    def pick(self, rows: NativeArray, is_wanted: Callable[[NativeArray, NativeArray], NativeArray]) -> "_Entries":
        """Find in each row the last entry whose column and value are wanted."""
        entries = self.model.S[rows].tocoo()
        chosen = is_wanted(entries.col, entries.data)
        columns, values = np.full(rows.size, -1), np.zeros(rows.size)
        columns[entries.row[chosen]], values[entries.row[chosen]] = entries.col[chosen], entries.data[chosen]
        return _Entries(columns, values)

    def is_positive_constant(self, rows: NativeArray) -> NativeArray:
        return (self.lengths[rows] == 0) & (self.model.b[rows] > 0)

    def pushed_up(self, is_suitable: NativeArray) -> tuple[NativeArray, "_Entries"]:
        """Of those cones, find each whose first entry has a variable of its own, whose cost makes that entry rise."""
        c, cones = self.model.c, self.cones[is_suitable]
        found = self.pick(cones[:, 0], lambda j, a: (self.uses[j] == 1) & ~self.is_curved[j] & (c[j] * a < 0))
        return cones[found.columns >= 0], found.at(found.columns >= 0)


class _Entries(NamedTuple):
    columns: NativeArray
    """−1 for a row that has none."""
    values: NativeArray

    def at(self, chosen: NativeArray) -> "_Entries":
        return _Entries(self.columns[chosen], self.values[chosen])


def _on_dual_boundary(first: NativeArray, last: NativeArray) -> NativeArray:
    """Complete the duals of exponential cones from their first and last entries."""
    middle = first + xlogy(first, np.maximum(last, _TINY) / np.maximum(-first, _TINY))
    return np.c_[first, middle, last].ravel()


def _logarithms(structure: _Structure) -> Spelling:
    """With a constant s, the most that r can be is s log(t / s). That is a Poisson loss, less a linear term."""
    (S, b, c, *_), cones = structure.model, structure.cones
    is_suitable = structure.is_positive_constant(cones[:, 1]) & (structure.lengths[cones[:, 2]] > 0)
    cones, helpers = structure.pushed_up(is_suitable & (b[cones[:, 2]] >= 0))
    (r, s, t), weights = cones.T, -c[helpers.columns] / helpers.values
    counts, sums = weights * b[s], np.ones(t.size) @ S[t]
    # If the model has the sum of the means as well, the loss takes it in. Otherwise any scale will do.
    share = c @ sums / max(sums @ sums, _TINY)
    scale = (
        np.full(t.size, share) if share > 0 and abs(c - share * sums) @ abs(sums) < abs(c) @ abs(sums) / 2 else weights
    )
    B, background = scipy.sparse.diags_array(scale) @ S[t], scale * b[t]
    return Spelling(
        helpers.columns, cones.ravel(), B, lambda B: (1.0, gpuproj.Poisson(B, counts, background)),
        cost=weights @ S[r] - scale @ S[t],
        constant=weights @ b[r] + np.sum(counts - background - counts * np.log(weights / scale)),
        values=lambda x: (b[s] * np.log(np.maximum(S[t] @ x + b[t], _TINY) / b[s]) - S[r] @ x - b[r]) / helpers.values,
        slope=lambda z: 1 - counts / np.maximum(z + background, _TINY),
        duals=lambda tangent: _on_dual_boundary(-weights, scale * (1 - tangent)), domain=t, scale=scale,
    )  # fmt: skip


def _entropies(structure: _Structure) -> Spelling:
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


def _logistic_pairs(structure: _Structure) -> Spelling:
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


def _distances(structure: _Structure) -> Spelling:
    """A square of x_j − target is spelled as that of a helper, with an equation that defines it."""
    S, b, c, P, dims = structure.model
    curvatures = P.diagonal()
    is_square = (structure.uses == 1) & (np.diff(P.indptr) == 1) & (curvatures > 0) & (c == 0)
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


RULES = [_logarithms, _entropies, _logistic_pairs, _distances]


class Rewriting:
    """A model without the helpers and the rows that spell its terms, and the way back."""

    def __init__(self, whole: Model) -> None:
        (S, b, c, P, dims), structure = whole, _Structure(whole)
        self._found = [each for rule in RULES if (each := rule(structure)).helpers.size]
        self._shape, is_kept, is_left = S.shape, np.ones(b.size, bool), np.ones(c.size, bool)
        for each in self._found:
            is_kept[each.rows], is_left[each.helpers] = False, False
        self.columns, kept = np.flatnonzero(is_left), np.flatnonzero(is_kept)
        self.terms = [each.term(scipy.sparse.csr_array(each.B[:, self.columns])) for each in self._found]
        self.constant = float(sum(each.constant for each in self._found))
        # A domain of one variable is a bound.
        domains = np.concatenate([_NONE, *(each.domain[structure.lengths[each.domain] == 1] for each in self._found)])
        zero, linear = np.searchsorted(kept, [dims.zero, dims.zero + dims.nonneg])
        self._rows = np.r_[kept[:linear], domains, kept[linear:]]
        left = SimpleNamespace(
            zero=zero, nonneg=linear - zero + domains.size, soc=dims.soc, psd=dims.psd, p3d=dims.p3d,
            exp=np.count_nonzero(is_kept[structure.cones[:, 0]]),
        )  # fmt: skip
        self.model = whole
        if self._found:
            rows, columns, cost = self._rows, self.columns, c + sum(each.cost for each in self._found)
            # A cost that the term has taken in leaves only rounding.
            cost[abs(cost) <= _CANCELLED * (abs(c) + sum(abs(each.cost) for each in self._found))] = 0
            self.model = Model(S[rows][:, columns], b[rows], cost[columns], P[columns][:, columns], left)

    def _with_zeros(self, x: NativeArray) -> NativeArray:
        whole = np.zeros(self._shape[1])
        whole[self.columns] = x
        return whole

    def point(self, x: NativeArray) -> NativeArray:
        """Return x with the helper variables."""
        whole, without = self._with_zeros(x), self._with_zeros(x)
        for each in self._found:
            whole[each.helpers] = each.values(without)
        return whole

    def tangents(self, x: NativeArray, proved: Any) -> list[NativeArray]:
        """Complete the tangents of a result, which has none for a term of x itself."""
        pairs = zip(self._found, proved or [None] * len(self._found), strict=False)
        return [each.slope(each.B @ self._with_zeros(x)) if u is None else u for each, u in pairs]

    def gradient(self, tangents: list[NativeArray | None]) -> NativeArray:
        shares = (u @ each.B for each, u in zip(self._found, tangents, strict=False) if u is not None)
        return sum(shares, np.zeros(self._shape[1]))[self.columns]

    def duals(self, of_rows: NativeArray, tangents: list[NativeArray | None], is_certificate: bool) -> NativeArray:
        """Return those of the whole model. A certificate's tangents are the multipliers of the domains."""
        duals = np.zeros(self._shape[0])
        duals[self._rows] = of_rows
        for each, u in zip(self._found, tangents, strict=False):
            if not is_certificate:
                duals[each.rows] += each.duals(u)
            elif u is not None:
                duals[each.domain] -= each.scale * u
        return duals
