"""A whole problem in conic form on the host, and the way back from its duals to the multipliers."""

import copy
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuproj.geometry.block import Block
from gpuproj.geometry.conic import NONNEGATIVE, ZERO, Conic, between, on_host, picks
from gpuproj.geometry.maps import as_sparse
from gpuproj.helpers.arrays import HOST, NativeArray, to_host
from gpuproj.helpers.matrices import checksum, stacked_rows, stored_arrays, with_scaled_rows
from gpuproj.methods.base import Duals
from gpuproj.methods.stack import Stack
from gpuproj.methods.system import System
from gpuproj.objectives import PlacedTerm
from gpuproj.problem import cache_of
from gpuproj.run.prepare import Prepared
from gpuproj.run.solvers.base import Candidate


def has_conic_form(system: System) -> bool:
    is_stored = Stack(system, with_terms=True).is_stored
    return is_stored and all(each.has_conic_form for each in system.convex + system.terms)


def conic_blocks(system: System) -> list[Block]:
    """List the sets and the terms that have a form of their own. The others are a cost and a diagonal."""
    return [*system.sets, *(term for term in system.terms if _has_own_form(term))]


def _has_own_form(term: PlacedTerm) -> bool:
    return term.has_map or term.has_many_cones


class _Matrices(NamedTuple):
    """The part of a model that other sides, bounds and costs leave as it is."""

    signature: Hashable
    A: NativeArray
    P: NativeArray
    kept: dict[str, Any]


class ConicModel:
    """Minimise ½ vᵀPv + qᵀv with b − A v in the cones. v is x, and then the own variables of each set and term."""

    def __init__(self, prepared: Prepared) -> None:
        system = self._system = prepared.original.system
        self._prepared, (m, n), blocks = prepared, system.matrix.shape, conic_blocks(system)
        self._maps = [as_sparse(each.matrix) for each in blocks]
        self._forms = [
            Conic(between(on_host(system.low, n), on_host(system.high, n))),
            Conic(between(on_host(system.lower, m), on_host(system.upper, m))),
            *(each.conic_form() for each in blocks),
        ]
        self.rows = [each for form in self._forms for each in form.rows]
        self.bounds_rows = sum(each.sides.size for each in self._forms[0].rows)
        """So many of the first rows are the bounds of x."""
        self.b = np.concatenate([[], *(each.sides for each in self.rows)])

        weights, centre = (on_host(each, n) for each in (system.separable.weights, system.separable.centre))
        q = np.concatenate([on_host(system.cost, n) - weights * centre, *(form.costs for form in self._forms)])
        for M, form in zip(self._maps, self._forms[2:], strict=True):
            if form.slopes is not None:
                q[:n] += form.slopes @ M
        diagonal = np.concatenate([weights, *(on_host(form.curvatures, form.costs.size) for form in self._forms)])
        self._matrices = self._matrices_with(diagonal)
        self.A, self.kept = self._matrices.A, self._matrices.kept
        """The second holds what solvers have made of these very matrices, by their names."""

        # Tolerances are partly absolute, so the objective gets a typical size of 1.
        sizes = np.abs(np.concatenate([q, self._matrices.P.diagonal()]))
        self.unit = math.ldexp(0.5, math.frexp(np.median(sizes[sizes > 0]))[1]) if sizes.any() else 1.0
        """It is a power of two, so that most changes of the costs leave P as it is."""
        self.q, self.P = q / self.unit, copy.copy(self._matrices.P)
        self.P.data = self.P.data / self.unit

    @property
    def pattern(self) -> tuple[int, ...]:
        """Its sizes. A model with the same can start from this one's answer."""
        return *self.A.shape, self.A.nnz, self.P.nnz

    @property
    def is_polyhedral(self) -> bool:
        return all(each.cones in (ZERO, NONNEGATIVE) for each in self.rows)

    @property
    def is_second_order(self) -> bool:
        """Whether it has second-order cones, and no other curved ones."""
        return {each.cones.name for each in self.rows} - {ZERO.name, NONNEGATIVE.name} == {"SecondOrder"}

    @property
    def is_equation(self) -> NativeArray:
        kinds = np.array([each.cones == ZERO for each in self.rows], bool)
        return np.repeat(kinds, np.array([each.sides.size for each in self.rows], int))

    def keep(self) -> None:
        """Leave the matrices with the problem, for its next solve."""
        if self._prepared.options.reusable:
            cache_of(self._prepared.problem)["conic"] = self._matrices

    def _matrices_with(self, diagonal: NativeArray) -> _Matrices:
        prepared, signature = self._prepared, None
        if prepared.options.reusable:
            signature = prepared.original.loaded.version, checksum(diagonal), *self._describe()
            before: _Matrices | None = cache_of(prepared.problem).get("conic")
            if before is not None and before.signature == signature:
                return before
        return _Matrices(signature, self._assemble_rows(diagonal.size), self._assemble_curvature(diagonal), {})

    def _describe(self) -> Iterator[Hashable]:
        """Yield all else that the matrices and the cones depend on."""
        yield from map(_checksums, self._maps)
        yield from ((form.quadratic, form.costs.size, len(form.rows)) for form in self._forms)
        for each in self.rows:
            yield each.cones.name, tuple(each.cones.arguments or ()), _checksums(each.of_z), _checksums(each.of_own)

    def _assemble_rows(self, width: int) -> NativeArray:
        matrix, pieces = self._system.matrix, []
        maps = [None, with_scaled_rows(as_sparse(matrix), to_host(matrix.scale), float), *self._maps]
        firsts = np.cumsum([matrix.shape[1], *(form.costs.size for form in self._forms)])
        for M, form, first in zip(maps, self._forms, firsts, strict=False):
            for each in form.rows:
                both = [(each.of_z if each.of_z is None or M is None else each.of_z @ M, 0), (each.of_own, int(first))]
                found = [_moved(part, start, width) for part, start in both if part is not None]
                pieces.append(sum(found[1:], found[0]))
        A = (stacked_rows(HOST, pieces) if pieces else scipy.sparse.csr_array((0, width))).tocsc()
        A.eliminate_zeros()
        return A

    def _assemble_curvature(self, diagonal: NativeArray) -> NativeArray:
        """Return the upper triangle of P."""
        P = picks(np.arange(diagonal.size), diagonal.size, diagonal)
        for M, form in zip(self._maps, self._forms[2:], strict=True):
            if form.quadratic:
                upper = scipy.sparse.triu(M, format="csr")
                upper.resize(P.shape)
                P = P + form.quadratic * upper
        P = P.tocsc()
        P.eliminate_zeros()
        return P

    def triangle(self) -> NativeArray:
        """Return one triangle of [[P, Aᵀ], [A, 0]], which is what gets factorised."""
        return scipy.sparse.block_array(
            [[self.P, None], [self.A, scipy.sparse.csc_array((self.b.size,) * 2)]], format="csc"
        )

    def solution(self, v: NativeArray, duals: NativeArray) -> Candidate:
        """Translate an optimum and its duals."""
        system, working, x = self._system, self._prepared.system, v[: self._system.matrix.shape[1]]
        of_rows, of_sets, of_terms = self._multipliers(duals, is_certificate=False)
        tangents = [
            None if u is None or not term.has_map else system.adopt(u)
            for term, u in zip(system.terms, of_terms, strict=True)
        ]
        found = Duals(x, self._joined(of_rows, of_sets), tangents) if system.terms else None
        # The user gets x in the working precision, so that is what has to be verified.
        return Candidate(working.within_bounds(working.adopt(x)), None, found, is_final=True)

    def certificate(self, duals: NativeArray) -> Candidate:
        """Translate duals that show the model to be infeasible."""
        of_rows, of_sets, of_terms = self._multipliers(duals, is_certificate=True)
        # The cones of a loss keep to its domain as well.
        pairs = zip(self._system.sets, of_sets, strict=True)
        of_sets = [own if each.of_term is None else own + of_terms[each.of_term] for each, own in pairs]
        return Candidate(None, self._joined(of_rows, of_sets))

    def _joined(self, of_rows: NativeArray, of_sets: list[NativeArray]) -> NativeArray:
        system = self._system
        return Stack(system).join(system.adopt(of_rows), [*map(system.adopt, of_sets)])

    def _multipliers(
        self, duals: NativeArray, is_certificate: bool
    ) -> tuple[NativeArray, list[NativeArray], list[NativeArray | None]]:
        """Return those of the unit rows, of each block of sets, and of each term. A term with no rows gets `None`."""
        found, start, system, duals = [], self.bounds_rows, self._system, self.unit * duals
        sizes = [each.shape[0] for each in (system.matrix, *self._maps)]
        for size, form in zip(sizes, self._forms[1:], strict=True):
            found.append(np.zeros(size) + on_host(None if is_certificate else form.slopes, size))
            for each in form.rows:
                own, start = duals[start : start + each.sides.size], start + each.sides.size
                found[-1] += 0 if each.of_z is None else each.of_z.T @ own
        pairs = zip(found, self._forms[1:], strict=True)
        of_terms = iter([own if form.rows else None for own, form in pairs][1 + len(system.sets) :])
        tangents = [next(of_terms) if _has_own_form(term) else None for term in system.terms]
        return found[0], found[1 : 1 + len(system.sets)], tangents


def _checksums(matrix: NativeArray | None) -> Hashable:
    return None if matrix is None else (matrix.shape, *map(checksum, stored_arrays(matrix.tocsr())))


def _moved(rows: NativeArray, start: int, width: int) -> NativeArray:
    rows = rows.tocsr()
    if rows.shape[1] == width:
        return rows
    return scipy.sparse.csr_array((rows.data, rows.indices + start, rows.indptr), shape=(rows.shape[0], width))
