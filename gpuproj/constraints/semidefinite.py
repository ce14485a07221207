"""Cones of symmetric matrices with no negative eigenvalue."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from gpuproj.constraints.cones import ConeConstraint, Cones, FromCvxpy
from gpuproj.geometry.conic import ZERO, Conic, ConicRows, StandardCones, on_host, picks
from gpuproj.geometry.maps import as_sparse
from gpuproj.geometry.metric import Metric
from gpuproj.geometry.projection import Projection, in_units
from gpuproj.geometry.spectra import OntoSemidefinite, Spectra, Spectrum, diagonals, symmetric_part, tamed
from gpuproj.geometry.stacking import Group, Part
from gpuproj.helpers import checks
from gpuproj.helpers.arrays import Array, NativeArray, Operand, along_rows, place_of, ratio
from gpuproj.helpers.foreign import tensor_device

# The error of an eigenvalue, in roundings of the largest.
_ROUNDINGS = 4
# That of the difference between two entries of a ray's image, in roundings of their terms.
_MIRROR_ROUNDINGS = 16
# Multipliers that are this near to their cone get there by their diagonal alone, so that a zero elsewhere stays.
_NEAR = 1e-12
# With a diagonal of ones, a repair moves an eigenvalue freely if it is above this, and else in proportion.
_FREE = 1e-2
# The nanoseconds of a projection: for its calls, for each entry, and for the cube of the order.
_CALLS_TIME, _ENTRY_TIME, _CUBE_TIME = 1e5, 80, 0.12


def _triangle(order: int, count: int) -> tuple[NativeArray, NativeArray]:
    """Return the places of the lower triangles of so many matrices, row by row, and those of their mirror images."""
    rows, columns = np.tril_indices(order)
    firsts = order * order * np.arange(count)[:, None]
    return (firsts + order * rows + columns).ravel(), (firsts + order * columns + rows).ravel()


def _packing(order: int, count: int) -> NativeArray:
    """Return the map from matrices to their triangles that keeps lengths. Its transpose unpacks them."""
    below, above = _triangle(order, count)
    factors, width = np.where(below == above, 0.5, math.sqrt(0.5)), count * order * order
    return picks(below, width, factors) + picks(above, width, factors)


class _Matrices(Cones):
    """The cone has only symmetric matrices. So its multipliers need not be symmetric: only that part of them counts."""

    has_metric = True

    def __init__(self, group: Group) -> None:
        self._order = group.owners[0].order
        super().__init__(group)
        self._spectra = Spectra(self.backend, self._order)
        self._eps = float(self.xp.finfo(group.dtype).eps)
        self.projection_time = _CALLS_TIME + self.runs.total * (_ENTRY_TIME + _CUBE_TIME * self._order)
        self.dense_blocks = [self._order * (self._order + 1) // 2] * self.runs.count

    def _sizes(self, group: Group) -> list[NativeArray]:
        return [np.full(rows // self._order**2, self._order**2) for rows in group.runs.sizes]

    @cached_property
    def projection(self) -> Projection:
        return OntoSemidefinite(self.runs, self.center, self._spectra)

    def project(self, v: Array) -> Array:
        return v + self.projection.moves(v)

    def interior(self) -> NativeArray:
        return np.tile(np.eye(self._order).ravel(), self.runs.count) / math.sqrt(self._order)

    def standard_form(self) -> StandardCones:
        return StandardCones("PSDTriangle", [(self._order,)] * self.runs.count)

    def conic_form(self) -> Conic:
        """Mirror images have to be equal too, unless the data makes them so."""
        size, (below, above) = self.runs.total, _triangle(self._order, self.runs.count)
        offset, B, packing = -on_host(self.center, size), as_sparse(self.matrix), _packing(self._order, self.runs.count)
        differs = (abs(B[below] - B[above]).sum(axis=1) > 0) | (offset[below] != offset[above])
        skew = picks(below[differs], size) - picks(above[differs], size)
        rows = [ConicRows(self.standard_form(), packing @ offset, -packing)]
        return Conic(rows + [ConicRows(ZERO, skew @ offset, -skew)] * bool(differs.any()))

    def _with_diagonal(self, matrices: Array, values: Array) -> Array:
        places = self.backend.place.arange(self._order)
        return self.xp.where(places[:, None] == places, values[:, :, None], matrices)

    def _pairs(self, diagonal: Array) -> Array:
        """Return √(d_i d_j), which is the most that an entry can be beside that diagonal."""
        roots = self.xp.sqrt(self.xp.maximum(diagonal, 0.0))
        return roots[:, :, None] * roots[:, None, :]

    def _equilibrated(self, matrices: Array) -> Array:
        """Scale the symmetric parts to a diagonal of ones. A row of zeros gets that 1 too, and any other stays bad."""
        xp, symmetric = self.xp, symmetric_part(matrices)
        diagonal = diagonals(self.backend, symmetric)
        pairs = self._pairs(diagonal)
        scaled = xp.where(
            symmetric == 0, 0.0, xp.where(xp.abs(symmetric) < 2 * pairs, ratio(xp, symmetric, pairs), 2.0)
        )
        return self._with_diagonal(scaled, xp.where(diagonal >= 0, xp.ones_like(diagonal), -1.0))

    def _least_values(self, matrices: Array) -> tuple[Array, Array]:
        """Return the least eigenvalue of each equilibrated matrix, and the most that rounding has changed it by."""
        values = self.xp.linalg.eigvalsh(tamed(self.xp, self._equilibrated(matrices)))
        return values[:, 0], self._eps * (_ROUNDINGS * values[:, -1] + math.sqrt(self._order))

    def contains(self, v: Array, errors: Array) -> Array:
        xp, matrices = self.xp, self._spectra.matrices(v)
        diagonal = diagonals(self.backend, matrices)
        is_symmetric = self.runs.max(xp.reshape(xp.abs(matrices - matrices.mT), (-1,))) <= 2 * errors
        lowered = self._with_diagonal(matrices, xp.where(diagonal == 0, 0.0, diagonal - errors[:, None]))
        least, rounding = self._least_values(lowered)
        return is_symmetric & (least >= rounding)

    def holds_ray(self, z: Array, sizes: Array, tolerance: float) -> Array:
        """Mirror images have to agree by their own terms, since a large diagonal would hide any difference."""
        xp, matrices, own = self.xp, self._spectra.matrices(z), self._spectra.matrices(sizes)
        is_symmetric = xp.all(xp.abs(matrices - matrices.mT) <= _MIRROR_ROUNDINGS * self._eps * (own + own.mT))
        return is_symmetric & super().holds_ray(z, sizes, tolerance)

    def admissible(self, y: Array) -> Array:
        xp, dual = self.xp, self._spectra.matrices(-y)
        least, rounding = self._least_values(dual)
        is_far = ~(least >= -max(_NEAR, self._order * self._eps))
        if bool(xp.any(is_far)):
            # In exact arithmetic a row of zeros would stay so.
            filled = xp.astype(xp.max(xp.abs(symmetric_part(dual)), axis=2) > 0, y.dtype)
            nearest = self._pairs(filled) * self._spectra.of(y).negative_part() + (dual - dual.mT) / 2
            dual = xp.where(is_far[:, None, None], nearest, dual)
            least, rounding = self._least_values(dual)
        rounding = rounding + self._rounding_of_skew_part(dual)
        growth = xp.where(least >= rounding, 0.0, 2 * rounding - least)[:, None]
        return -xp.reshape(self._with_diagonal(dual, (1 + growth) * diagonals(self.backend, dual)), (-1,))

    def _rounding_of_skew_part(self, matrices: Array) -> Array:
        """Bound the change of an equilibrated eigenvalue when mirror images that nearly cancel are rounded."""
        xp = self.xp
        skew = xp.where(matrices == -matrices.mT, 0.0, xp.abs(matrices - matrices.mT))
        parts = ratio(xp, skew, self._pairs(diagonals(self.backend, matrices)))
        return self._eps * _ROUNDINGS * xp.max(xp.sum(parts, axis=2), axis=1)

    def change_sizes(self, u: Array) -> Array:
        matrices = self._spectra.matrices(self.xp.abs(u))
        return self.xp.reshape(self._pairs(diagonals(self.backend, matrices)), (-1,))

    def metric(self, y: Array) -> Metric:
        """The range of the multipliers may turn. Only within their null space is a change held back."""
        xp, spectrum = self.xp, Spectrum.of(self.backend, self._equilibrated(self._spectra.matrices(-y)))
        small = int(xp.count_nonzero(xp.min(spectrum.values, axis=0) < _FREE))
        held = spectrum.weighted(lambda a, b: xp.maximum(1 - (a * a + b * b) / _FREE**2, 0.0), slice(0, max(1, small)))

        def along(w: Array) -> Array:
            return w - xp.reshape(held(symmetric_part(self._spectra.matrices(w))), (-1,))

        return Metric(self.change_sizes(y), along)

    @cached_property
    def _diagonal_units(self) -> Array:
        return self.xp.asarray(diagonals(self.backend, self._spectra.matrices(self._entry_units())), copy=True)

    @cached_property
    def unit(self) -> Operand:
        """Each entry goes by the diagonal, so that the tolerance is a limit on an eigenvalue."""
        xp, units = self.xp, self._diagonal_units
        least, most = self.backend.read(xp.min(units), xp.max(units))
        return least if least == most else xp.reshape(self._pairs(units), (-1,))

    def _misses(self, z: Array, residual: Array) -> tuple[Array, Array]:
        """The excess is the size of the least eigenvalue, or half the difference of two mirror images.

        In those units, either that or the length of the whole residual bounds the violation.
        """
        xp, runs, matrices = self.xp, self.runs, self._spectra.matrices(residual)
        skew = runs.max(xp.reshape(xp.abs(matrices - matrices.mT), (-1,))) / 2
        excess = xp.maximum(skew, -self._spectra.of(self.projection.offset(z)).values[:, 0])
        by_length = xp.sqrt(runs.sum(in_units(xp, xp.abs(residual), self.unit) ** 2))
        by_excess = in_units(xp, excess, along_rows(xp.min, self._diagonal_units))
        return excess, xp.minimum(by_length, by_excess) + 0 * by_length

    def price(self, y: Array) -> Array:
        """It is that of adding a multiple of the identity."""
        return -self.members.sum(along_rows(self.xp.sum, diagonals(self.backend, self._spectra.matrices(y))))


class Semidefinite(ConeConstraint):
    """Each run of `size²` entries of `B @ x + offset` is, in C order, a symmetric matrix with no negative eigenvalue.

    Parameters
    ----------
    size
        The number of rows of each matrix.
    B
        The matrix or operator, in any form that `A` may take. By default x itself has the matrices.
    offset
        A number for each entry, or one for all. It may be shaped as the matrices are.
    name
        What the report calls it.

    Examples
    --------
    >>> near = gpuproj.Distance([[1, 2], [2, 1]])
    >>> print(gpuproj.solve(constraints=[gpuproj.Semidefinite(2)], minimize=near).x.round(2))
    [1.5 1.5 1.5 1.5]
    """

    _kind, _in_cvxpy = _Matrices, "SvecPSD"

    def __init__(self, size: int, B: Any = None, offset: Any = 0, *, name: str = "semidefinite cone") -> None:
        self.order = checks.whole_number("size", size, 1)
        if B is not None:
            self._take(B, offset, name)
            self._require_whole_matrices("B has", int(self.B.shape[0]), "rows")
            return
        given = checks.real_array("offset", offset)
        self.B, self.name, self.tensor_device, self._usual_size = None, name, tensor_device(offset), self.order**2
        with (place := place_of(given)).active():
            entries = checks.finite_vector("offset", given, math.prod(given.shape), "entry of x", place)
        self.offset = self.data = entries if given.ndim else place.xp.reshape(entries, ())
        if given.ndim:
            self.size = int(entries.shape[0])
            self._require_whole_matrices("offset has", self.size, "entries")

    def _require_whole_matrices(self, subject: str, count: int, unit: str) -> None:
        if count % self.order**2:
            raise ValueError(
                f"each matrix of Semidefinite({self.order}) takes {self.order**2} {unit}, with both triangles, "
                f"but {subject} {count}"
            )

    def _require_size(self, name: str, n: int) -> None:
        super()._require_size(name, n)
        if self.B is None:
            self._require_whole_matrices("the problem has", n, "variables")

    def as_parts(self) -> list[Part]:
        return [Part(self._kind, self, self.B, variant=self.order)] if self.B is None or self.B.shape[0] else []

    @classmethod
    def _from_cvxpy(cls, dims: Any) -> list[FromCvxpy]:
        orders = np.array(dims.psd, int)
        of_rows, found = np.repeat(orders, orders * (orders + 1) // 2), []
        for order, count in zip(*np.unique(orders, return_counts=True), strict=True):
            chosen = picks(np.flatnonzero(of_rows == order), of_rows.size)
            found.append(FromCvxpy(scipy.sparse.csr_array(_packing(order, count).T @ chosen), partial(cls, int(order))))
        return found
