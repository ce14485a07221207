"""A whole problem in conic form on the host, and the way back from its duals to the multipliers."""

import numpy as np
import scipy.sparse

from gpuproj.geometry.block import Block
from gpuproj.geometry.conic import Conic, between, on_host, picks
from gpuproj.geometry.maps import as_sparse
from gpuproj.helpers.arrays import HOST, NativeArray, to_host
from gpuproj.helpers.matrices import stacked_rows, with_scaled_rows
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedTerm


def has_conic_form(system: System) -> bool:
    is_stored = Stack(system, with_terms=True).is_stored
    return is_stored and all(each.has_conic_form for each in system.convex + system.terms)


def conic_blocks(system: System) -> list[Block]:
    """List the sets and the terms that have a form of their own. The others are a cost and a diagonal."""
    return [*system.sets, *(term for term in system.terms if _has_own_form(term))]


def _has_own_form(term: PlacedTerm) -> bool:
    return term.has_map or term.has_many_cones


class ConicModel:
    """Minimise ½ vᵀPv + qᵀv with b − A v in the cones. v is x, and then the own variables of each set and term."""

    def __init__(self, system: System) -> None:
        self._system, (m, n) = system, system.matrix.shape
        rows = with_scaled_rows(as_sparse(system.matrix), to_host(system.matrix.scale), float)
        blocks = [
            (None, Conic(between(on_host(system.low, n), on_host(system.high, n)))),
            (rows, Conic(between(on_host(system.lower, m), on_host(system.upper, m)))),
        ]
        blocks += [(as_sparse(each.matrix), each.conic_form()) for each in conic_blocks(system)]
        self._forms = [(n if M is None else M.shape[0], form) for M, form in blocks]
        firsts = np.cumsum([n, *(form.costs.size for _, form in blocks)])
        width, pieces = int(firsts[-1]), []
        for (M, form), first in zip(blocks, firsts, strict=False):
            for each in form.rows:
                both = [(each.of_z if each.of_z is None or M is None else each.of_z @ M, 0), (each.of_own, int(first))]
                found = [_moved(part, start, width) for part, start in both if part is not None]
                pieces.append(sum(found[1:], found[0]))
        self.rows = [each for _, form in blocks for each in form.rows]
        self.A = (stacked_rows(HOST, pieces) if pieces else scipy.sparse.csr_array((0, width))).tocsc()
        self.b = np.concatenate([[], *(each.sides for each in self.rows)])

        weights, centre = (on_host(each, n) for each in (system.separable.weights, system.separable.centre))
        self.q = np.concatenate([on_host(system.cost, n) - weights * centre, *(form.costs for _, form in blocks)])
        diagonal = np.concatenate([weights, *(on_host(form.curvatures, form.costs.size) for _, form in blocks)])
        P = picks(np.arange(width), width, diagonal)
        for M, form in blocks:
            if form.slopes is not None:
                self.q[:n] += form.slopes @ M
            if form.quadratic:
                upper = scipy.sparse.triu(M, format="csr")
                upper.resize(P.shape)
                P = P + form.quadratic * upper
        # Its tolerances are partly absolute, so it gets an objective of a typical size of 1.
        sizes = np.abs(np.concatenate([self.q, P.diagonal()]))
        self._unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.q, self.P = self.q / self._unit, P.tocsc()
        self.P.data /= self._unit
        self.P.eliminate_zeros()
        self.A.eliminate_zeros()

    def triangle(self) -> NativeArray:
        """Return one triangle of [[P, Aᵀ], [A, 0]], which is what gets factorised."""
        return scipy.sparse.block_array(
            [[self.P, None], [self.A, scipy.sparse.csc_array((self.b.size,) * 2)]], format="csc"
        )

    def multipliers(
        self, duals: NativeArray, is_certificate: bool
    ) -> tuple[NativeArray, list[NativeArray], list[NativeArray | None]]:
        """Return those of the unit rows, of each block of sets, and of each term. A term with no rows gets `None`."""
        found, start, system, duals = [], 0, self._system, self._unit * duals
        for size, form in self._forms:
            found.append(np.zeros(size) + on_host(None if is_certificate else form.slopes, size))
            for each in form.rows:
                own, start = duals[start : start + each.sides.size], start + each.sides.size
                found[-1] += 0 if each.of_z is None else each.of_z.T @ own
        pairs = zip(found, self._forms, strict=True)
        of_terms = iter([own if form.rows else None for own, (_, form) in pairs][2 + len(system.sets) :])
        tangents = [next(of_terms) if _has_own_form(term) else None for term in system.terms]
        return found[1], found[2 : 2 + len(system.sets)], tangents


def _moved(rows: NativeArray, start: int, width: int) -> NativeArray:
    rows = rows.tocsr()
    if rows.shape[1] == width:
        return rows
    return scipy.sparse.csr_array((rows.data, rows.indices + start, rows.indptr), shape=(rows.shape[0], width))
