"""What a method may ask of a backend.

The matrices and the factors are here. `kernels.py` has the primitives on vectors and on batches, and `ranks.py` those
between processes. Each has a reference form in the array API, which a backend overrides if it can do better.
"""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

from gpuproj.backends.kept import Kept
from gpuproj.backends.kernels import ItemKernels
from gpuproj.backends.kernels import Pass as Pass
from gpuproj.backends.kernels import Residual as Residual
from gpuproj.backends.kernels import Segments as Segments
from gpuproj.backends.ranks import Ranks
from gpuproj.backends.ranks import StopRequest as StopRequest
from gpuproj.geometry.curvature import RankOne
from gpuproj.geometry.maps import as_sparse, on_base
from gpuproj.geometry.primitives import LinearMap
from gpuproj.helpers.arrays import (
    Array,
    Namespace,
    NativeArray,
    Place,
    is_sparse,
    largest,
)
from gpuproj.helpers.matrices import checksum, dense_part, with_scaled_rows

# Squares are summed again at this scale, or its inverse, for rows whose squares vanish or overflow.
_RESCALE = 2.0**600
_SAFE_SQUARES = 1e280
_CHUNK_ENTRIES = 1 << 20
_Fact = TypeVar("_Fact")


def row_chunks(m: int, n: int, entries: int = 0) -> list[slice]:
    """Runs of rows that are few enough to hold as a dense temporary, which may have that many `entries` in any case."""
    edges = [*range(0, max(m, 1), max(1, max(entries, _CHUNK_ENTRIES) // n)), m]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


class Selection(NamedTuple):
    """Some rows of a matrix, cut into consecutive blocks."""

    rows: NativeArray
    """Their indices, ascending."""
    starts: tuple[int, ...]
    """Block b is `rows[starts[b]:starts[b + 1]]`. A block may be empty."""
    entries: int


class Matrix(ABC):
    """diag(scale) · A. The scale is applied to vectors, so that A itself is never copied for it."""

    has_rows = True
    """False for an operator, whose rows cannot be picked out."""
    lengths: NativeArray
    """The entries in each row."""
    stored: NativeArray
    """A itself, dense or CSR, at the backend's place. Not for a selection or an operator."""
    is_scaled = False

    def __init__(self, backend: "Backend", shape: tuple[int, int], entries: int, dtype: Any) -> None:
        self.backend, self.shape, self.entries, self.dtype = backend, shape, entries, dtype
        self.scale = backend.place.full(shape[0], 1, dtype)
        self.renew()

    def renew(self) -> None:
        """For a view that has been given other rows or other values."""
        self.identity = object()
        """The same for all views of these entries."""
        self._facts: dict[str, Any] = {}

    def _once(self, name: str, find: Callable[[], _Fact]) -> _Fact:
        """For all views, since each of these takes a pass."""
        if name not in self._facts:
            self._facts[name] = find()
        return cast(_Fact, self._facts[name])

    @property
    def is_nonnegative(self) -> bool:
        """Whether it is known that no entry is negative."""
        if not (self.has_rows and self.entries):
            return self.has_rows
        values = self.stored.data if is_sparse(self.stored) else self.stored
        return self._once("is_nonnegative", lambda: bool(self.backend.xp.min(values) >= 0))

    @abstractmethod
    def product(self, x: Array, out: Array | None = None) -> Array:
        """The result may be written into `out`, which saves an allocation."""

    @abstractmethod
    def transposed(self, y: Array, out: Array | None = None) -> Array: ...

    def products(self, x: Array, out: Array | None = None) -> Array:
        """With each row of x, as the rows of the result. That may be written into `out`."""
        return self._for_each(self.product, x)

    def transposed_products(self, y: Array, out: Array | None = None) -> Array:
        return self._for_each(self.transposed, y)

    def _for_each(self, multiply: Callable[[Array], Array], rows: Array) -> Array:
        found = [multiply(rows[k, :]) for k in range(rows.shape[0])]
        return self.backend.xp.stack(found) if found[1:] else found[0][None, :]

    @abstractmethod
    def select(self, selection: Selection) -> "Matrix":
        """The block-diagonal matrix of the selected rows. With q blocks it acts on q vectors laid end to end."""

    @abstractmethod
    def row_squares(self, factor: float) -> Array:
        """Σ_j (factor · A_ij)², in float64 and without the scale."""

    @abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Σ_i weights_i (scale_i · A_ij)²"""

    def least_entries(self) -> Array:
        """The smallest nonzero |A_ij| of each row, without the scale. Not for a selection or an operator."""
        return self._once("least_entries", self._least_entries)

    def _least_entries(self) -> Array:
        raise NotImplementedError

    def mapped(self, function: Callable[[Any, Array], Array]) -> "Matrix":
        """With `function(xp, values)` for the values of A, which it must keep at zero. Not for an operator."""
        raise NotImplementedError

    def least_reach(self, y: Array) -> Array:
        """For an operator: a lower bound on Σ_i |scale_i · A_ij · y_i|."""
        raise NotImplementedError

    def dense_block(self, rows: NativeArray, columns: NativeArray, factors: NativeArray) -> NativeArray:
        """Those rows and columns of A, with the factors in place of the scale. Not for a selection or an operator."""
        xp = self.backend.xp
        if is_sparse(self.stored):
            return with_scaled_rows(dense_part(self.stored, rows, columns, self.longest_row), factors, self.dtype)
        return with_scaled_rows(xp.take(xp.take(self.stored, rows, axis=0), columns, axis=1), factors, self.dtype)

    @cached_property
    def longest_row(self) -> int:
        return int(largest(self.backend.xp, self.lengths))

    def sweep(self, x: Array, lower: Array, upper: Array, floor: Array | None = None) -> tuple[Array, Residual]:
        """One pass: the residual r of the rows at x, and the transposed product with r."""
        residual = self.backend.residual(self.product(x), lower, upper, floor)
        return self.transposed(residual.r), residual

    def row_norms(self) -> Array:
        """Without the scale."""
        return self._once("row_norms", self._row_norms)

    def _row_norms(self) -> Array:
        xp = self.backend.xp
        squares = self.row_squares(1.0)
        norms = xp.sqrt(squares)
        tiny = (squares < 1 / _SAFE_SQUARES) & (self.lengths > 0)
        for unsafe, factor in ((tiny, _RESCALE), (squares > _SAFE_SQUARES, 1 / _RESCALE)):
            if bool(xp.any(unsafe)):
                norms = xp.where(unsafe, xp.sqrt(self.row_squares(factor)) / factor, norms)
        return norms

    def view(self, backend: "Backend", scale: Array | None = None) -> Self:
        """The same stored data, counting its work on `backend`, and with another scale if one is given."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), backend=backend)
        if scale is not None:
            other.scale, other.is_scaled = scale, True
        return other

    def without_scale(self) -> Self:
        if not self.is_scaled:
            return self
        other = self.view(self.backend, self.backend.xp.ones_like(self.scale))
        other.is_scaled = False
        return other


class HessianTerm(NamedTuple):
    """Of a Hessian: Mᵀ diag(weights) M; or with a number for the weights, that times M; or with no M, a diagonal."""

    matrix: Matrix | None
    weights: NativeArray
    updates: Sequence[RankOne] = ()
    """Added to diag(weights), which stays positive semidefinite."""


def gram_of(matrix: LinearMap, weights: Array) -> HessianTerm:
    """Mᵀ diag(weights) M. For a map with no stored entries, only its diagonal."""
    base, weights = on_base(matrix, weights)
    if isinstance(base, Matrix) and base.has_rows:
        return HessianTerm(base, weights)
    return HessianTerm(None, base.column_squares(weights))


def grams(terms: Sequence[HessianTerm]) -> list[tuple[Matrix, NativeArray]]:
    return [(matrix, weights) for matrix, weights, _ in terms if matrix and not isinstance(weights, float)]


class LinearSolver(ABC):
    """Newton's equations, for Hessians whose terms keep their matrices and change their weights."""

    @abstractmethod
    def time(self, terms: Sequence[HessianTerm], free: Array) -> float:
        """Of a step, roughly and in nanoseconds. A model, so that no iterate depends on the machine."""

    @abstractmethod
    def load(self, terms: Sequence[HessianTerm], free: Array) -> None:
        """Until the next load, only the `free` variables move. It takes one read by the host."""

    @abstractmethod
    def factorise(self, free: Array, shift: Array) -> Callable[[Array], Array] | None:
        """A function that solves the `free` rows and columns of hessian + diag(shift), and leaves the rest zero.

        `None` if that matrix is seen not to be positive definite.
        """

    @abstractmethod
    def times(self, p: Array) -> Array:
        """The Hessian's product, among the variables that were free at the load."""

    def solve_on(self, free: Array, shift: Array, right: Array, pinned: Array) -> Array:
        """Solve the `free` rows of (hessian + diag(shift)) p = right. The rest of p is `pinned`, elsewhere zero."""
        solve = self._unchecked(free, shift)
        return pinned if solve is None else pinned + solve(right - self.times(pinned))

    def _unchecked(self, free: Array, shift: Array) -> Callable[[Array], Array] | None:
        """`factorise` for a step, which may skip a costly check: the line search survives a poor direction."""
        return self.factorise(free, shift)


class Factors(ABC):
    """How a backend solves the linear equations of Newton's method and of a proof's repair."""

    dense_variables = 2560
    """The most for a dense Hessian, which then takes 50 MiB."""

    @abstractmethod
    def solver(self, terms: Sequence[HessianTerm], outer: "Backend", may_be_large: bool) -> LinearSolver:
        """Make a solver for Hessians with the pattern of these terms. `outer` is this backend, or its wrapper."""


class Backend(ItemKernels, Factors, Ranks):
    """It loads matrices, and joins the four protocols. An instance serves one solve, and counts its work."""

    kernels = "library"
    has_sparse = False

    def __init__(self, place: Place) -> None:
        self.place, self.name = place, place.library
        self.xp: Namespace = place.xp
        self.entries_read, self.kept = 0, Kept()

    @abstractmethod
    def matrix(self, A: NativeArray, dtype: Any) -> Matrix:
        """Load a checked matrix, for products with vectors of `dtype`."""

    @property
    def storage(self) -> tuple[Any, ...]:
        """Backends with the same `storage` can use each other's matrices."""
        return type(self), self.name, str(self.place.device)

    @contextlib.contextmanager
    def running(self, A: NativeArray, dtype: str) -> Iterator[None]:
        """Surrounds all the work of a solve with the matrix A in precision `dtype`."""
        yield

    def leave_cores_to_blas(self) -> None:
        """From now on, since threads of its own would spin beside the BLAS's and slow both."""
        return

    def checksum(self, array: Array) -> int:
        """Of one of the caller's arrays, wherever that lives."""
        return checksum(array)

    def stored(self, matrix: LinearMap) -> Matrix:
        """A map that has rows as a `Matrix`, which is a copy unless it is one."""
        if isinstance(matrix, Matrix):
            return matrix
        A = as_sparse(matrix)
        return self.matrix(A if self.has_sparse else A.toarray(), matrix.dtype)
