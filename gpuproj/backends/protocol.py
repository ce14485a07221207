"""What a method may ask of a backend.

Each primitive has a reference form here, in the array API. A backend supplies the products and overrides whatever it
can do faster.
"""

import contextlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar, cast

from gpuproj.geometry.curvature import RankOne
from gpuproj.geometry.maps import as_sparse, on_base
from gpuproj.geometry.primitives import LinearMap
from gpuproj.geometry.searches import Search
from gpuproj.helpers.arrays import (
    Array,
    Namespace,
    NativeArray,
    Operand,
    Place,
    along_rows,
    clip,
    is_sparse,
    largest,
    to_host,
)
from gpuproj.helpers.matrices import checksum, dense_part, with_scaled_rows

# Squares are summed again at this scale, or its inverse, for rows whose squares vanish or overflow.
_RESCALE = 2.0**600
_SAFE_SQUARES = 1e280
_CHUNK_ENTRIES = 1 << 20
_SEPARATELY = contextlib.nullcontext()
_Fact = TypeVar("_Fact")


def row_chunks(m: int, n: int, entries: int = 0) -> list[slice]:
    """Runs of rows that are few enough to hold as a dense temporary, which may have that many `entries` in any case."""
    edges = [*range(0, max(m, 1), max(1, max(entries, _CHUNK_ENTRIES) // n)), m]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


class StopRequest(IntEnum):
    """Whether a process wants to go on, and if not, why. Among processes, the largest wins."""

    NONE, OUT_OF_TIME, STOP, INTERRUPT, FAIL = range(5)


Pass: TypeAlias = tuple[Sequence[Array], Sequence[Array], Sequence[Array]]
"""What a function for `Backend.fused` returns: vectors to keep, terms for sums, and magnitudes for maxima."""


class Residual(NamedTuple):
    """r = clip(z) − z, the move that would bring each value within its sides."""

    r: Array
    squares: Array
    distance: Array
    """max |r|"""
    violation: Array
    """max |r| / max(floor, |violated side|), where a row's floor is 1 unless it is given."""


class Selection(NamedTuple):
    """Some rows of a matrix, cut into consecutive blocks."""

    rows: NativeArray
    """Their indices, ascending."""
    starts: tuple[int, ...]
    """Block b is `rows[starts[b]:starts[b + 1]]`. A block may be empty."""
    entries: int


class Segments:
    """Reductions over consecutive runs of a vector, done as the rows of a padded 2-D array."""

    def __init__(self, place: Place, starts: Sequence[int]) -> None:
        self.xp: Namespace = place.xp
        xp = self.xp
        edges = place.put(starts, xp.int64)
        positions = edges[:-1, None] + place.arange(max(1, *(b - a for a, b in itertools.pairwise(starts))))
        # Positions past a segment's end point at a zero appended to the values.
        self._positions = xp.where(positions < edges[1:, None], positions, starts[-1])
        self._place = place

    def _padded(self, values: Array) -> Array:
        xp = self.xp
        values = xp.concat([values, self._place.full(1, 0, values.dtype)])
        return xp.reshape(xp.take(values, xp.reshape(self._positions, (-1,))), self._positions.shape)

    def sum(self, values: Array) -> Array:
        return along_rows(self.xp.sum, self._padded(values))

    def max(self, magnitudes: Array) -> Array:
        """The maximum of nonnegative values in each segment, and zero for an empty one."""
        return along_rows(self.xp.max, self._padded(magnitudes))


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

    def products(self, x: Array) -> Array:
        """With each row of x, as the rows of the result."""
        return self._for_each(self.product, x)

    def transposed_products(self, y: Array) -> Array:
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
        solve = self.factorise(free, shift)
        return pinned if solve is None else pinned + solve(right - self.times(pinned))


class Backend(ABC):
    """The primitives on vectors. An instance serves one solve, and counts its work."""

    kernels = "library"
    reads_are_free = False
    """Whether the host can look at a scalar without waiting for a device."""
    has_sparse = False
    dense_variables = 2560
    """The most for a dense Hessian, which then takes 50 MiB."""
    is_alone = True
    """Whether this process has all the rows."""
    holds_last_rows = True
    """Whether this process has the last rows of the problem, which the variables' bounds follow."""

    def __init__(self, place: Place) -> None:
        self.place, self.name = place, place.library
        self.xp: Namespace = place.xp
        self.entries_read = 0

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

    def read(self, *values: Operand) -> list[float]:
        """Bring scalars, and the entries of short vectors, to the host, all in one wait."""
        found: list[float] = []
        for value in values:
            found += to_host(value).tolist() if getattr(value, "ndim", 0) else [float(value)]
        return found

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(xp, *arguments)`, which a backend may run as a single kernel.

        The function uses only operators and `where`, `minimum`, `maximum`, `abs` and `sqrt`. It returns an array or a
        tuple of them, all as large as the largest argument. Beside a stack of vectors, a vector has a scalar for each.
        """
        if any(getattr(argument, "ndim", 0) == 2 for argument in arguments):
            arguments = tuple(value[:, None] if getattr(value, "ndim", 0) == 1 else value for value in arguments)
        return function(self.xp, *arguments)

    def fused(self, function: Callable[..., Pass], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]:
        """One pass of an elementwise function over vectors, with no allocation. The first argument is a vector.

        Its vectors are written into `out`, and its sums and then its maxima are returned. On a device these scalars,
        like those of `scalars` and `dots`, are soon overwritten: read them within the step.
        """
        xp = self.xp
        vectors, sums, maxima = function(xp, *arguments)
        reduced = [*(xp.sum(terms) for terms in sums), *(largest(xp, magnitudes) for magnitudes in maxima)]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = xp.astype(vector, target.dtype, copy=False)
        # Whatever else went into them, so that all processes round their totals alike.
        return [xp.astype(value, arguments[0].dtype, copy=False) for value in reduced]

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[Array]:
        """An elementwise function from scalars to a tuple of numbers."""
        return tuple(function(self.xp, *arguments))

    def one_launch(self) -> contextlib.AbstractContextManager[None]:
        """Within it, `fused` and `scalars` may be put off until its end or a `read`, to be run as one kernel.

        So nothing else may use their results before then, and no pass may use those of another. `scalars` may use any.
        """
        return _SEPARATELY

    def indexed(self, values: Array, positions: Array) -> Any:
        """`values[positions]`, as an argument for `fused`."""
        return self.xp.take(values, positions)

    def search(self, search: Search, keys: Array) -> Sequence[Array]:
        """Its levels for these float64 keys, which hold until the next call for the same search."""
        return search.by_sorting(keys)

    def dot(self, a: Array, b: Array) -> Array:
        """The inner product along the last axis."""
        return along_rows(self.xp.sum, a * b)

    def dots(self, rows: Array, first: int, second: int) -> Array:
        """The inner products of a few long rows with two of their own, as one vector: two entries for each row."""
        xp = self.xp
        return xp.reshape(rows @ xp.stack([rows[first, :], rows[second, :]]).T, (-1,))

    def combine(self, factors: NativeArray, rows: Array, out: Array) -> Array:
        """`factors @ rows`, for a few long rows and factors on the host."""
        return self.xp.asarray(self.place.put(factors, rows.dtype)) @ rows

    def fused_items(self, function: Callable[..., Pass], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]:
        """`fused` for arrays with a row for each item, beside vectors that all share, and columns of numbers.

        The first argument is such an array, and the sums and the maxima are columns.
        """
        xp = self.xp
        vectors, sums, maxima = function(xp, *arguments)
        reduced = [along_rows(xp.sum, terms)[:, None] for terms in sums]
        reduced += [along_rows(xp.max if each.shape[1] else xp.sum, each)[:, None] for each in maxima]
        for target, vector in zip(out, vectors, strict=True):
            target[...] = xp.astype(vector, target.dtype, copy=False)
        return reduced

    def item_scalars(self, function: Callable[..., Any], *columns: Array) -> Sequence[Array]:
        """`scalars` for columns with a number for each item."""
        return tuple(function(self.xp, *columns))

    def dots_of_items(self, rows: Array, first: int, second: int) -> Array:
        """`dots` for `rows[:, k, :]` as entry k of the result, in float64."""
        xp = self.xp
        pairs = xp.stack([rows[first, ...], rows[second, ...]], axis=2)
        return xp.astype(xp.permute_dims(rows, (1, 0, 2)) @ pairs, xp.float64)

    def combine_items(self, factors: Array, rows: Array) -> Array:
        """`factors[k] @ rows[:, k, :]` as row k of the result."""
        xp = self.xp
        return (xp.astype(factors, rows.dtype)[:, None, :] @ xp.permute_dims(rows, (1, 0, 2)))[:, 0, :]

    def residual(self, z: Array, lower: Array, upper: Array, floor: Array | None = None) -> Residual:
        xp = self.xp
        inside = clip(xp, z, lower, upper)
        r = inside - z
        size, unit = xp.abs(r), xp.maximum(xp.abs(inside), 1.0 if floor is None else floor)
        return Residual(r, self.dot(r, r), largest(xp, size), largest(xp, size / unit))

    @abstractmethod
    def solver(self, terms: Sequence[HessianTerm], outer: "Backend", may_be_large: bool) -> LinearSolver:
        """For Hessians with the pattern of these terms. `outer` is this backend, or the one that wraps it."""

    def stored(self, matrix: LinearMap) -> Matrix:
        """A map that has rows as a `Matrix`, which is a copy unless it is one."""
        if isinstance(matrix, Matrix):
            return matrix
        A = as_sparse(matrix)
        return self.matrix(A if self.has_sparse else A.toarray(), matrix.dtype)

    def indices(self, mask: Array, count: int) -> Array:
        """The positions where `mask` holds. Knowing their `count` spares a device a wait."""
        ranks = self.xp.cumulative_sum(self.xp.astype(mask, self.xp.int64))
        return self.xp.searchsorted(ranks, self.place.arange(count), side="right")

    def positions(self, mask: Array) -> Array:
        return self.indices(mask, int(self.read(self.xp.count_nonzero(mask))[0]))

    def expand(self, values: Array, mask: Array) -> Array:
        """The values at the positions where `mask` holds, and zero at the others."""
        xp = self.xp
        ranks = xp.where(mask, xp.cumulative_sum(xp.astype(mask, xp.int64)), 0)
        return xp.take(xp.concat([self.place.full(1, 0, values.dtype), values]), ranks)

    def segments(self, starts: Sequence[int]) -> Segments:
        return Segments(self.place, starts)

    def total(
        self, vector: NativeArray = None, sums: Sequence[NativeArray] = (), maxima: Sequence[NativeArray] = ()
    ) -> tuple[Array, Sequence[Array], Sequence[Array]]:
        """Complete reductions over rows. There is nothing to add unless other processes hold rows too."""
        return vector, sums, maxima

    def same(self, vector: Array) -> Array:
        """A vector that every process computed for itself, made identical to the last bit."""
        return vector

    def tally(self, counts: Sequence[int]) -> Sequence[int]:
        """Sum counts on the host over all processes."""
        return counts

    def anywhere(self, fact: bool) -> bool:
        """Whether a fact on the host holds for any process."""
        return fact

    def agree(self, request: StopRequest) -> StopRequest:
        """Turn this process's request to stop into a decision that all processes take in the same iteration."""
        return request
