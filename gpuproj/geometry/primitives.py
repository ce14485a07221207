"""The part of a backend that a constraint or a term needs. `backends/protocol.py` describes each primitive."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from gpuproj.helpers.arrays import Array, Namespace, NativeArray, Place


class BlockMap(Protocol):
    """It multiplies a vector for each item at once. Those are the rows, and the result may be written into `out`."""

    def products(self, x: Array, out: Array | None = None) -> Array: ...

    def transposed_products(self, y: Array, out: Array | None = None) -> Array: ...


class LinearMap(BlockMap, Protocol):
    shape: tuple[int, int]
    dtype: Any
    has_rows: bool

    def product(self, x: Array, out: Array | None = None) -> Array: ...

    def transposed(self, y: Array, out: Array | None = None) -> Array: ...

    def mapped(self, function: Callable[[Any, Array], Array]) -> "LinearMap": ...

    def row_norms(self) -> Array: ...

    def least_entries(self) -> Array: ...

    def column_squares(self, weights: Array) -> Array: ...


class Primitives(Protocol):
    place: Place
    xp: Namespace
    reads_are_free: bool
    has_sparse: bool
    entries_read: int

    def matrix(self, A: NativeArray, dtype: Any) -> LinearMap: ...

    def fused(self, function: Callable[..., Any], *arguments: Any, out: Sequence[Array] = ()) -> Sequence[Array]: ...

    def elementwise(self, function: Callable[..., Any], *arguments: Any) -> Any: ...

    def scalars(self, function: Callable[..., Any], *arguments: Any) -> Sequence[Array]: ...

    def indexed(self, values: Array, positions: Array) -> Any: ...

    def search(self, search: Any, keys: Array) -> Sequence[Array]: ...

    def read(self, *values: Any) -> list[float]: ...

    def dot(self, a: Array, b: Array) -> Array: ...

    def segments(self, starts: Sequence[int]) -> Any: ...


def copied(xp: Namespace, vector: Array) -> Any:
    """A pass for `fused`."""
    return (vector,), (), ()


def multiplied(xp: Namespace, vector: Array, factor: Array) -> Any:
    """A pass for `fused`."""
    return (factor * vector,), (), ()


def magnitudes(xp: Namespace, values: Array) -> Array:
    return xp.abs(values)


def absolute(matrix: LinearMap) -> LinearMap:
    """Return the map of the entries' magnitudes. For dose matrices and scans that is the map itself."""
    return matrix if getattr(matrix, "is_nonnegative", False) else matrix.mapped(magnitudes)


def absolute_product(backend: Primitives, matrix: LinearMap, x: Array) -> Array:
    """Σ_j |m_ij x_j| for each row. For an operator, the bound of Cauchy and Schwarz on that."""
    if matrix.has_rows:
        return absolute(matrix).product(backend.xp.abs(x))
    return matrix.row_norms() * backend.xp.sqrt(backend.dot(x, x))


def constant_rows(backend: Primitives, matrix: LinearMap, is_fixed: Array) -> Array:
    """Which rows touch no variable but the fixed ones."""
    xp = backend.xp
    if not bool(xp.any(is_fixed)):
        return matrix.row_norms() == 0
    return absolute_product(backend, matrix, xp.astype(~is_fixed, matrix.dtype)) == 0
