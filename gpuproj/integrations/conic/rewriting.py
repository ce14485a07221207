"""Take out the helper variables with which CVXPY spells the terms that gpuproj has, and put them back afterwards."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.helpers.arrays import NativeArray
from gpuproj.integrations.conic import losses, norms, squares
from gpuproj.integrations.conic.structure import NO_ROWS, Model, Spelling, Structure

# A sum with this part of its terms left is zero.
_CANCELLED = 1e-14
# The simplex method needs a linear program in CVXPY's form. It is slow once that has so many entries, in all and a row.
_MANY_ENTRIES, _LONG_ROW = 50_000, 20


def spellings(structure: Structure) -> list[Spelling]:
    """Apply the rules."""
    S, dims, found = structure.model.S, structure.model.dims, []
    if dims.exp:
        found += [rule(structure) for rule in (losses.logarithms, losses.entropies, losses.logistic_pairs)]
    if len(dims.p3d):
        found += norms.power_norms(structure)
    if len(dims.soc):
        found += norms.lengths(structure)
    if structure.is_curved.any():
        found.append(structure.take(squares.huber_losses(structure)))
        found += [squares.residuals(structure), squares.distances(structure)]
    is_dense = S.nnz >= max(_MANY_ENTRIES, _LONG_ROW * S.shape[0])
    if is_dense or structure.is_curved.any() or any(each.helpers.size for each in found):
        found.append(norms.absolute_values(structure))
    # A problem needs a variable.
    is_any_left = sum(each.helpers.size for each in found) < S.shape[1]
    return [each for each in found if each.helpers.size and is_any_left]


class Rewriting:
    """A model without the helpers and the rows that spell its terms, and the way back."""

    def __init__(self, whole: Model) -> None:
        (S, b, c, P, dims), structure = whole, Structure(whole)
        self._found = spellings(structure)
        self._shape, is_kept, is_left = S.shape, np.ones(b.size, bool), np.ones(c.size, bool)
        for each in self._found:
            is_kept[each.rows], is_left[each.helpers] = False, False
        self.columns, kept = np.flatnonzero(is_left), np.flatnonzero(is_kept)
        self.terms = [each.term(scipy.sparse.csr_array(each.B[:, self.columns])) for each in self._found]
        self.constant = float(sum(each.constant for each in self._found))
        # A domain of one variable is a bound.
        domains = np.concatenate([NO_ROWS, *(each.domain[structure.lengths[each.domain] == 1] for each in self._found)])
        zero, linear = np.searchsorted(kept, [dims.zero, dims.zero + dims.nonneg])
        self._rows = np.r_[kept[:linear], domains, kept[linear:]]
        soc = structure.soc_sizes[is_kept[structure.soc_heads]].tolist()
        left = SimpleNamespace(
            zero=zero, nonneg=linear - zero + domains.size, soc=soc, psd=dims.psd,
            p3d=np.array(dims.p3d)[is_kept[b.size - 3 * len(dims.p3d) :: 3]],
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
