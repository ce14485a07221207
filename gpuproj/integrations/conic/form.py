"""From the conic form that CVXPY hands over to a `Problem`, and back for the duals.

The form is A x + s = b, with s zero, then nonnegative, then in cones of each kind in turn.
"""

from typing import Any

import numpy as np
import scipy.sparse

import gpuproj
from gpuproj.constraints.cones import ConeConstraint, FromCvxpy
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import NativeArray
from gpuproj.integrations.conic.rewriting import Rewriting
from gpuproj.integrations.conic.structure import Model
from gpuproj.objectives import Objective, Term
from gpuproj.result import Result, Status

# CVXPY takes a matrix for semidefinite if it is within about this part of one.
_ROUNDING = 1e-10
_ORDER_OF_CONES = ("SOC", "SvecPSD", "ExpCone", "PowCone3D")


def kinds_of_cone() -> dict[str, type[ConeConstraint]]:
    """Find the kinds that take one of CVXPY's constraints, by its name and in the order of its rows."""
    kinds: list[type[ConeConstraint]] = [ConeConstraint]
    for kind in kinds:
        kinds += kind.__subclasses__()
    found = {vars(kind).get("_in_cvxpy"): kind for kind in kinds}
    return {name: found[name] for name in _ORDER_OF_CONES if name in found}


class ConicForm:
    def __init__(self, A: NativeArray, b: NativeArray, c: NativeArray, P: NativeArray, dims: Any) -> None:
        """`dims` is CVXPY's record of how many rows each kind of cone has."""
        S = -scipy.sparse.csr_array(A)
        S.eliminate_zeros()
        self.rewriting = Rewriting(Model(S, b, c, P, dims))
        S, b, self._c, self._P, dims = self.rewriting.model
        self._A, self._b = -S, b
        equations, inequalities = dims.zero, dims.nonneg
        m = equations + inequalities
        self._lower = np.where(np.arange(m) < equations, b[:m], -np.inf)
        self._bounds, self._behind_bounds, as_bounds = _bounds_among(self._A[:m], self._lower, b[:m])
        first, second = _opposite_pairs(self._A[:m], b[:m], (np.arange(m) >= equations) & ~as_bounds)
        self._lower[first], self._pairs = -b[second], (first, second)
        self._kept = np.setdiff1d(np.flatnonzero(~as_bounds), second)
        self._cones: list[tuple[slice, FromCvxpy]] = []
        for kind in kinds_of_cone().values():
            if found := [each for each in kind._from_cvxpy(dims) if each.rows.shape[0]]:
                own = slice(m, m := m + found[0].rows.shape[1])
                self._cones += [(own, each) for each in found]

    def problem(self, offset: float) -> gpuproj.Problem:
        A, b, kept = self._A, self._b, self._kept
        cones = [each.make(-each.rows @ A[own], each.rows @ b[own]) for own, each in self._cones]
        return gpuproj.Problem(
            A[kept], b[kept], lower=self._lower[kept], bounds=self._bounds, constraints=cones,
            minimize=_objective(self.rewriting, self._c, self._P, offset),
        )  # fmt: skip

    def duals(self, result: Result) -> NativeArray:
        """One for each row of A: from the multipliers, or from a certificate of infeasibility."""
        is_infeasible, duals, (first, second) = result.status is Status.INFEASIBLE, np.zeros(self._b.size), self._pairs
        if (y := result.certificate if is_infeasible else result.multipliers) is None:
            return self.rewriting.duals(duals, [], is_certificate=True)
        duals[self._kept], y = np.split(y, [self._kept.size])
        for own, each in self._cones:
            of_cones, y = np.split(y, [each.rows.shape[0]])
            duals[own] -= of_cones @ each.rows
        duals[first], duals[second] = np.maximum(duals[first], 0), np.maximum(-duals[first], 0)
        tangents = list(result.tangents or ()) if is_infeasible else self.rewriting.tangents(result.x, result.tangents)
        reduced = self._A.T @ duals + self.rewriting.gradient(tangents)
        reduced += 0 if is_infeasible else self._c + self._P @ result.x
        for sign, rows in zip((1, -1), self._behind_bounds, strict=True):
            columns = np.flatnonzero((sign * reduced > 0) & (rows >= 0))
            duals[rows[columns]] = -reduced[columns] / self._A.data[self._A.indptr[rows[columns]]]
        return self.rewriting.duals(duals, tangents, is_infeasible)


def _objective(rewriting: Rewriting, c: NativeArray, P: NativeArray, offset: float) -> Objective | None:
    terms: list[Term] = [gpuproj.Linear(c)] if c.any() else []
    P = _without_rounded_rows(P)
    if P.count_nonzero() > np.count_nonzero(P.diagonal()) or (P.diagonal() < 0).any():
        terms = [gpuproj.Quadratic((P + P.T) / 2, c)]
    elif P.count_nonzero():
        terms.append(gpuproj.Distance(0, P.diagonal()))
    weighted = (*rewriting.terms, *((1.0, term) for term in terms))
    return Objective(weighted, offset + rewriting.constant, _shift=rewriting.constant) if weighted else None


def _without_rounded_rows(P: NativeArray) -> NativeArray:
    """Put zeros for each row and column that has no positive diagonal, and is mere rounding beside the largest."""
    diagonal, sizes = P.diagonal(), abs(P).sum(axis=1)
    is_rounding = (diagonal <= 0) & (sizes > 0) & (sizes <= _ROUNDING * diagonal.max())
    if not is_rounding.any():
        return P
    kept = scipy.sparse.diags_array(1.0 - is_rounding)
    return scipy.sparse.csr_array(kept @ P @ kept)


def _bounds_among(
    A: NativeArray, lower: NativeArray, upper: NativeArray
) -> tuple[tuple[NativeArray, NativeArray], list[NativeArray], NativeArray]:
    """The bounds that the rows with one entry make, the row behind each or −1, and which rows they replace.

    Where bounds would cross, their rows stay, and give a proof.
    """
    rows, n = np.flatnonzero(np.diff(A.indptr) == 1), A.shape[1]
    columns, entries = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    ends = np.sort([lower[rows] / entries, upper[rows] / entries], axis=0)
    bounds, behind = np.full((2, n), -np.inf), np.full((2, n), -1)
    for side, implied in enumerate((ends[0], -ends[1])):
        np.maximum.at(bounds[side], columns, implied)
        is_tightest = (implied == bounds[side][columns]) & np.isfinite(implied)
        behind[side][columns[is_tightest]] = rows[is_tightest]
    # So large a bound would count as none.
    stays = ~(bounds[0] <= -bounds[1]) | (np.isfinite(bounds) & (abs(bounds) >= checks.NO_LIMIT)).any(axis=0)
    bounds[:, stays], behind[:, stays] = -np.inf, -1
    return (bounds[0], -bounds[1]), list(behind), np.isin(np.arange(A.shape[0]), rows[~stays[columns]])


def _opposite_pairs(A: NativeArray, b: NativeArray, may_pair: NativeArray) -> tuple[NativeArray, NativeArray]:
    """A row with two sides arrives as a row and its negative. Their products with any vector are exact opposites."""
    keys = may_pair * (A @ np.random.default_rng(0).uniform(1, 2, A.shape[1]))
    positive, negative = np.flatnonzero(keys > 0), np.flatnonzero(keys < 0)
    _, i, j = np.intersect1d(keys[positive], -keys[negative], return_indices=True)
    first, second = positive[i], negative[j]
    # Sides that cross stay apart, and give a proof.
    is_pair = (abs(A[first] + A[second]).sum(axis=1) == 0) & (-b[second] <= b[first])
    return first[is_pair], second[is_pair]
